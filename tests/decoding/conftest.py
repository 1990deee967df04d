"""Labelled trials whose responses are known."""

import numpy as np
import pytest

from mne_kron3._simulation.eeg import cap, realistic_eeg

pytest.importorskip("sklearn", "1.6")


@pytest.fixture(scope="session")
def oddball():
    """Return 400 trials of 16 EEG channels with blinks, their labels, and the truth."""
    info, times = cap("biosemi16", 64.0), np.arange(32) / 64
    trials = realistic_eeg(info, 400, len(times), rng=0)
    labels = (np.random.default_rng(0).random(400) < 0.3).astype(int)
    places = np.array([ch["loc"][:3] for ch in info["chs"]])
    pattern = np.exp(-np.sum((places - [0, -0.05, 0.12]) ** 2, axis=1) / 0.08**2)
    wave = np.exp(-0.5 * ((times - 0.3) / 0.05) ** 2)
    response = 16e-6 * np.outer(pattern - pattern.mean(), wave)
    trials += labels[:, None, None] * response
    trials.flags.writeable = False  # no estimator may change its input
    return trials, labels, response


@pytest.fixture(scope="session")
def fitted(oddball):
    """Return the classifier of the first half of those trials."""
    from mne_kron3.decoding import EvokedClassifier

    return EvokedClassifier().fit(oddball[0][:200], oddball[1][:200])


@pytest.fixture(params=["components", "kronecker"])
def model(request):
    return request.param
