"""A small simulated EEG experiment with one known source."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
import pytest
from helpers import montage_1005

import mne_kron3

_CHANNELS = (
    "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC6 T7 C3 Cz C4 T8 CP5 CP6 P7 P3 Pz P4 P8 O1 O2 Iz"
)


@dataclass
class Scene:
    info: mne.Info
    sphere: mne.bem.ConductorModel
    position = np.array([0.0313, -0.0127, 0.0841])
    orientation = np.array([0.6, 0.0, 0.8])
    times = np.arange(-20, 31) / 100
    wave = 80e-9 * np.exp(-0.5 * ((times - 0.15) / 0.03) ** 2)

    def field(self, position=position, info=None, bem=None, trans=None):
        """Return MNE's lead field (p, 3), with neither reference nor projectors."""
        source = mne.Dipole(
            np.arange(3), np.tile(position, (3, 1)), np.ones(3), np.eye(3), np.ones(3)
        )
        forward, _ = mne.make_forward_dipole(
            source, bem or self.sphere, info or self.info, trans, verbose="error"
        )
        return forward["sol"]["data"].astype(float)

    def response(self):
        return np.outer(self._pattern, self.wave)

    @cached_property
    def _pattern(self):
        return self.field() @ self.orientation

    def evoked(self, data, info=None, nave=1):
        return mne.EvokedArray(data, info or self.info, self.times[0], "tone", nave)

    def epochs(self, rng=0, **options):
        """Return noise and the response, before any reference is set."""
        noise = mne_kron3.simulate_epochs(self.info, tmax=0.3, rng=rng, **options)
        response = self.response()
        return noise.apply_function(lambda x: x + response, channel_wise=False)

    def fit(self, evoked, cov, **options):
        """Fit dipoles in the sphere, which is exact unless ``head_error`` is given."""
        options = {"head_error": None, **options}
        return mne_kron3.fit_dipoles(evoked, cov, self.sphere, **options)

    def miss(self, dipole, position=position):
        """Return the distance from the truth in millimetres."""
        return 1e3 * np.linalg.norm(dipole.pos[0] - position)


@pytest.fixture(scope="session")
def scene():
    info = mne.create_info(_CHANNELS.split(), 100.0, "eeg").set_montage(montage_1005())
    return Scene(info, mne.make_sphere_model((0.0, 0.015, 0.04), 0.095))


@pytest.fixture(scope="session")
def _experiment(scene):
    epochs = scene.epochs().set_eeg_reference(projection=True)
    epochs.apply_baseline((None, 0))
    return epochs, mne_kron3.compute_covariance(epochs)


@pytest.fixture
def epochs(_experiment):
    """Return 100 baseline-corrected trials, whose average reference is not applied."""
    return _experiment[0].copy()


@pytest.fixture
def cov(_experiment):
    return _experiment[1].copy()


@pytest.fixture
def evoked(epochs, cov):
    return mne_kron3.average(epochs, cov)
