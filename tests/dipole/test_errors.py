"""What fit_dipoles refuses, and what it says."""

import mne
import numpy as np
import pytest

from mne_kron3 import compute_covariance, fit_dipoles


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_dipoles": 0}, ValueError, "n_dipoles must be at least 1"),
        ({"n_dipoles": 1.5}, TypeError, "n_dipoles must be an integer"),
        ({"n_dipoles": 8, "orientation": "free"}, ValueError, "data of rank 23"),
        ({"orientation": "loose"}, ValueError, "one of 'fixed', 'free'"),
        ({"symmetric": "x"}, ValueError, "symmetric must be one of False, True"),
        ({"head_error": "usual"}, ValueError, "None, 'typical' or a dict, got 'usual'"),
        ({"head_error": True}, TypeError, "None, 'typical' or a dict, got True"),
        ({"head_error": {"scalp": 1}}, ValueError, "no key 'scalp'.*'electrodes'"),
        ({"head_error": {"electrodes": 3}}, ValueError, "'electrodes'.*metres.*got 3"),
        ({"head_error": {"gains": -0.1}}, ValueError, "'gains'.*from 0 to"),
        ({"head_error": {"skull": np.nan}}, ValueError, "'skull'.*finite"),
        ({"head_error": {"shift": "2 mm"}}, TypeError, "'shift'.*must be a number"),
        ({"tmin": 50, "tmax": 150}, ValueError, "data run from -0.2 to 0.3 s"),
        ({"cov": np.eye(24)}, TypeError, "cov must be a Covariance"),
        ({"bem": None}, TypeError, "bem must be a ConductorModel"),
        ({"bem": mne.make_sphere_model(head_radius=None)}, ValueError, "skull"),
        ({"evoked": []}, TypeError, "Expected an Evoked, got list"),
    ],
)
def test_arguments(scene, evoked, cov, options, error, message):
    with pytest.raises(error, match=message):
        fit_dipoles(**{"evoked": evoked, "cov": cov, "bem": scene.sphere, **options})


def test_covariance_must_cover_channels_rate_and_lags(scene, epochs, evoked, cov):
    with pytest.raises(ValueError, match="does not cover the channels C3, C4"):
        fewer = mne.pick_channels_cov(cov, exclude=["C3", "C4"])
        fit_dipoles(evoked, fewer, scene.sphere)
    with pytest.raises(ValueError, match="rate of 100 Hz, but the data have 200 Hz"):
        fit_dipoles(evoked.copy().resample(200), cov, scene.sphere)
    with pytest.raises(ValueError, match="lags of 21 samples.*window has 22 samples"):
        early = compute_covariance(epochs, tmax=0)
        fit_dipoles(evoked, early, scene.sphere, tmin=0.05, tmax=0.26)


@pytest.mark.filterwarnings("ignore:The dipole")
def test_covariance_of_a_narrower_band_gets_a_warning(scene, epochs, evoked):
    cov = compute_covariance(epochs[:20].filter(None, 30))
    with pytest.warns(RuntimeWarning, match="0 to 30 Hz, but the data span 0 to 50"):
        scene.fit(evoked, cov, pos=scene.position)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.data.fill(0), "zero throughout the window"),
        (lambda x: x.data[3].fill(np.inf), "NaN or infinity in channel F3"),
        (lambda x: setattr(x, "nave", 0), "evoked.nave must be above 0"),
        (lambda x: x.set_montage(None), "No position for channel Fp1.*set_montage"),
        (lambda x: x.info["bads"].extend(x.ch_names), "no good MEG or EEG channel"),
        (lambda x: x.pick(["Cz"]), "Use more channels"),
    ],
)
def test_unusable_average(scene, evoked, cov, spoil, message):
    spoil(evoked)
    with pytest.raises(ValueError, match=message):
        fit_dipoles(evoked, cov, scene.sphere)


def test_bipolar_channels_are_refused(scene, cov):
    evoked = mne.set_bipolar_reference(scene.evoked(scene.response()), "C3", "C4")
    with pytest.raises(ValueError, match="bipolar channels C3-C4"):
        fit_dipoles(evoked, cov, scene.sphere)
