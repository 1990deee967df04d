"""The notice of overlapping epochs, which must not trust the events' samples."""

import mne
import numpy as np
import pytest

from mne_kron3 import stats
from mne_kron3._epochs.overlap import overlap_notice


def epochs_every(seconds, hum=0.0, **options):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((3, 12000)) + hum * np.sin(np.arange(12000) * np.pi / 10)
    raw = mne.io.RawArray(1e-5 * data, mne.create_info(3, 200.0, "eeg")).filter(
        None, 15
    )
    samples = 100 + np.cumsum(200 * seconds * rng.uniform(0.9, 1.1, 40)).astype(int)
    events = np.column_stack(np.broadcast_arrays(samples, 0, 1))
    return mne.Epochs(raw, events, None, -0.2, 0.8, preload=True, **options)


CHANGES = {
    "none": lambda x: x,
    "decimated": lambda x: x.decimate(3),
    "downsampled": lambda x: x.resample(50),
    "upsampled": lambda x: x.resample(800),
    "joined": lambda x: mne.concatenate_epochs([x, x]),
    "repeated": lambda x: x[[*range(40), *range(40)][::-1]],
    "array": lambda x: mne.EpochsArray(x.get_data(), x.info),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_overlap_is_told_from_the_data(change):
    notice = overlap_notice([change(epochs_every(0.4))])
    assert any(f"shares {share}%" in notice for share in range(58, 65))
    for seconds, hum in ((1.2, 0), (1.2, 30), (0.9, 0)):
        assert overlap_notice([change(epochs_every(seconds, hum))]) is None


def test_linear_regression_names_the_cure():
    with pytest.warns(RuntimeWarning, match="overlap.*linear_regression_raw"):
        stats.linear_regression(epochs_every(0.4, detrend=1), weighted=False)
