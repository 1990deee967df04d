"""Random chains of ordinary steps on real EEG end in a sound covariance."""

import warnings

import mne
import pytest
from helpers import assert_sound, cut
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_kron3 import compute_covariance, preprocess


def mark_bad(inst, name):
    inst.info["bads"] = [*inst.info["bads"], name]
    return inst


def loud(epochs):
    epochs.get_data(copy=False)[1] *= 300
    return epochs


ON_RAW = {
    "projector": lambda raw: raw.set_eeg_reference(projection=True),
    "interpolate": lambda raw: mark_bad(raw, "P3").interpolate_bads(),
    "bad": lambda raw: mark_bad(raw, "FC1"),
    "average": lambda raw: raw.apply_proj().set_eeg_reference(),
    "ssp": lambda raw: raw.add_proj(mne.compute_proj_raw(raw, n_eeg=1)),
    "preprocess": preprocess,
    "fir": lambda raw: raw.filter(1, 30),
    "narrow": lambda raw: raw.filter(8, 12, method="iir"),
    "upsample": lambda raw: raw.resample(200),
}
ON_EPOCHS = {
    "projector": ON_RAW["projector"],
    "bad": lambda epochs: mark_bad(epochs, "O1"),
    "baseline": lambda epochs: epochs.apply_baseline((None, None)),
    "crop": lambda epochs: epochs.crop(0.0, 0.3),
    "decimate": lambda epochs: epochs.decimate(2),
    "filter": lambda epochs: epochs.filter(None, 12),
    "resample": lambda epochs: epochs.resample(90),
    "preprocess": preprocess,
    "few": lambda epochs: epochs[:4],
    "repeat": lambda epochs: epochs[[0, *range(len(epochs))]],
    "loud": loud,
}


def steps(table):
    return st.lists(st.sampled_from(sorted(table)), max_size=3, unique=True)


@pytest.fixture(scope="module")
def recording(_eeglab):
    return _eeglab.copy().crop(0, 70)


@settings(max_examples=12)
@given(
    on_raw=steps(ON_RAW),
    on_epochs=steps(ON_EPOCHS),
    baseline=st.sampled_from([(None, 0), None]),
    detrend=st.sampled_from([None, 0, 1]),
    window=st.sampled_from([{}, {"tmax": 0.1}, {"tmin": 0.2}]),
)
def test_random_chains(recording, on_raw, on_epochs, baseline, detrend, window):
    def prepare(raw, on_epochs):
        for name in on_raw:
            raw = ON_RAW[name](raw)
        epochs = cut(raw, baseline=baseline, detrend=detrend)
        for name in on_epochs:
            epochs = ON_EPOCHS[name](epochs)
        return epochs

    with mne.use_log_level("error"), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Epochs of|Too few samples|.*(a gap follows|far louder)"
        )
        epochs = prepare(recording.copy(), on_epochs)
        try:
            cov = compute_covariance(epochs, False, **window)
        except ValueError as error:
            assert "few" in on_epochs
            assert "Too few samples" in str(error)
            return
        # The true rank: all trials and samples, in float64, by MNE's own estimate.
        spatial = [x for x in on_epochs if x in ("projector", "bad", "preprocess")]
        whole = prepare(recording.copy(), spatial).pick(cov.ch_names)
        rank = mne.compute_rank(whole, tol=1e-8, tol_kind="relative")
    assert_sound(cov, epochs, rank, rtol=1e-3)
