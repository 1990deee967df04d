"""Small recordings in which the model holds, in the forms that users have."""

import mne
import numpy as np
import pytest

from mne_kron3 import simulate_epochs


def simulate(info=None, **options):
    info = info or mne.create_info(6, 100.0, "eeg")
    defaults = {"n_epochs": 48, "n_times": 16, "tmin": -0.05, "rng": 0}
    return simulate_epochs(info, **{**defaults, **options})


def with_conditions(codes):
    epochs = simulate(n_epochs=len(codes))
    responses = np.random.default_rng(1).standard_normal((max(codes) + 1, 6, 16))
    events = epochs.events.copy()
    events[:, 2] = codes
    data = epochs.get_data() + 3e-5 * responses[codes]
    return mne.EpochsArray(data, epochs.info, events)


def meg_and_eeg():
    info = mne.create_info(9, 100.0, ["mag", "grad", "eeg"] * 3)
    info["bads"] = ["0"]
    return simulate(info).set_eeg_reference(projection=True)


def lazy():
    epochs = simulate()
    raw = mne.io.RawArray(np.hstack(list(epochs.get_data())), epochs.info)
    events = mne.make_fixed_length_events(raw, duration=0.16)
    return mne.Epochs(raw, events, tmin=0, tmax=0.15, baseline=None, detrend=1)


def one_loud_trial():
    return simulate(delta=np.r_[np.linspace(0.5, 2, 47), 1e6])


# Each with the numbers of spatial and temporal dimensions that it has.
FORMS = {
    "baseline": (lambda: simulate().apply_baseline(), (6, 15)),
    "reference": (lambda: simulate().set_eeg_reference(), (5, 16)),
    "meg and eeg": (meg_and_eeg, (7, 16)),
    "lazy, detrended": (lazy, (6, 14)),
    "conditions": (lambda: with_conditions([1, 2, 3] * 15 + [4, 4, 4]), (6, 16)),
    "pairs": (lambda: with_conditions([*range(1, 25)] * 2), (6, 16)),
    "runs": (lambda: [simulate(n_epochs=24, rng=k) for k in (1, 2)], (6, 16)),
    "loud": (one_loud_trial, (6, 16)),
}


@pytest.fixture
def small():
    """Return a function that simulates 6 × 16 × 48 epochs."""
    return simulate


@pytest.fixture(params=FORMS)
def form(request):
    """Return epochs from the model, and their dimensions."""
    make, shape = FORMS[request.param]
    return make(), shape


@pytest.fixture
def low_passed():
    """Return epochs of 24 samples with nothing above a third of the Nyquist rate."""
    epochs = simulate(n_times=300, tmin=-1.5).filter(None, 12)
    return epochs.crop(0, 0.23)
