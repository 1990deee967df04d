"""The covariance of a Raw, against MNE's."""

import mne
import numpy as np
import pytest
from scipy.signal import lfilter

import mne_kron3
from mne_kron3 import compute_raw_covariance


def recording(seed=0, n_times=4000):
    """Return noise with offsets, and sources that are far slower than a step."""
    rng = np.random.default_rng(seed)
    sources = rng.standard_normal((6, n_times))
    sources[:2] = lfilter([0.3], [1, -0.995], sources[:2])
    data = (np.eye(6) + 0.2) @ sources + 100 * rng.standard_normal((6, 1))
    info = mne.create_info(6, 100.0, ["eeg"] * 5 + ["eog"])
    return mne.io.RawArray(1e-6 * data, info, first_samp=37)


def distance(ours, theirs):
    return np.linalg.norm(ours.data - theirs.data) / np.linalg.norm(theirs.data)


@pytest.mark.parametrize(
    "options", [{}, {"tmin": 3.3, "tmax": 30, "tstep": 0.5}, {"picks": ["0", "1", "3"]}]
)
def test_agrees_with_mne(options):
    raw = recording()
    ours = compute_raw_covariance(raw, **options)
    theirs = mne.compute_raw_covariance(raw, **options)
    assert (ours.ch_names, ours.nfree) == (theirs.ch_names, theirs.nfree)
    assert distance(ours, theirs) < 0.03
    np.testing.assert_array_equal(raw.get_data(), recording().get_data())


def test_steps_may_be_as_long_as_possible():
    raw = recording()
    ours = compute_raw_covariance(raw, tstep=None)
    assert len(ours.times) == 400
    assert distance(ours, mne.compute_raw_covariance(raw, tstep=None)) < 0.05


@pytest.mark.parametrize("model", ["kronecker", "components"])
def test_projectors_wait_as_in_mne_and_it_serves_an_average(model):
    raw = recording().set_eeg_reference(projection=True)
    cov = compute_raw_covariance(raw, tstep=0.4, model=model)
    assert distance(cov, mne.compute_raw_covariance(raw)) < 0.03
    other = recording(1).set_eeg_reference(projection=True)
    other.apply_function(lambda x: x - x.mean())
    epochs = mne.make_fixed_length_epochs(other, 0.4, preload=True)
    white = mne_kron3.whiten(epochs, cov).get_data("data")
    assert np.sum(white**2, axis=1).mean() == pytest.approx(4, rel=0.15)
    assert 20 < mne_kron3.average(epochs, cov).nave < 300


def test_bad_spans_reject_and_flat_are_mnes(tmp_path):
    raw = recording()
    raw[:, 500:600] = np.nan
    raw.set_annotations(mne.Annotations(4.95, 1.1, "bad"))
    raw[5, 1010], raw[2, 2000:2100] = 1e-2, 0
    raw.save(tmp_path / "raw.fif")
    raw = mne.io.read_raw_fif(tmp_path / "raw.fif")
    limits = {"reject": {"eog": 1e-3}, "flat": {"eeg": 1e-9}}
    ours = compute_raw_covariance(raw, **limits)
    theirs = mne.compute_raw_covariance(raw, **limits)
    assert ours.nfree == theirs.nfree == 20 * (200 - 7 - 1 - 5) - 1
    assert distance(ours, theirs) < 0.03
    assert not raw.preload
    with pytest.raises(ValueError, match="NaN or infinity.* at 5 s"):
        compute_raw_covariance(raw, reject_by_annotation=False)


def test_a_jump_at_a_pause_is_no_noise():
    raws = [recording(0, 2010), recording(1, 1990)]
    raw = mne.io.RawArray(np.hstack([x.get_data() for x in raws]), raws[0].info)
    raw.set_annotations(mne.Annotations(20.095, 3, "boundary"))  # as EEGLAB marks it
    ours = compute_raw_covariance(raw)
    assert len(ours.delta) == 199
    first, second = map(mne.compute_raw_covariance, raws)
    assert distance(ours, first + second) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tstep": 50}, "tstep=50 means 5000 samples"),
        ({"tmin": 99}, "tmin must be"),
        ({"reject": {"eeg": 1e-9}}, "All 200 steps were rejected"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        compute_raw_covariance(recording(), **options)


def test_each_function_names_the_other():
    with pytest.raises(TypeError, match="compute_raw_covariance"):
        mne_kron3.compute_covariance(recording())
    with pytest.raises(TypeError, match="use compute_covariance"):
        compute_raw_covariance(mne.make_fixed_length_epochs(recording()))
