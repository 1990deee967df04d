"""The checks that all functions of a covariance and data share, and MNE's calls."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, random_model
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import average, compute_covariance, fit_dipoles, make_report, whiten

USES = {
    "average": average,
    "whiten": whiten,
    "whiten an average": lambda epochs, cov: whiten(epochs.average(), cov),
    "fit_dipoles": lambda epochs, cov: fit_dipoles(epochs.average(), cov, None),
    "make_report": lambda epochs, cov: make_report(cov, epochs),
}


def noise(kind="eeg", n_times=40, seed=0, **options):
    X = random_model(8, n_times, 60, decay=0.5).sample(rng=seed)
    return as_epochs(X, kind, **options)


@pytest.mark.parametrize("use", USES)
def test_another_compensation_grade_is_refused(use):
    epochs = noise("mag")
    cov = compute_covariance(epochs)
    for channel in epochs.info["chs"]:
        channel["coil_type"] += 3 << 16
    with pytest.raises(ValueError, match="grade 0, but the data have 3"):
        USES[use](epochs, cov)


@pytest.mark.parametrize("use", ["average", "whiten", "whiten an average"])
def test_a_wider_band_is_seen_in_the_data_whatever_the_header(use):
    wide = noise(n_times=120)
    narrow = wide.copy().filter(None, 10, verbose="error").get_data()[..., 40:80]
    cov = compute_covariance(mne.EpochsArray(narrow, wide.info))
    with pytest.warns(RuntimeWarning) as caught:
        USES[use](wide.crop(0, 0.39), cov)
    assert any("have power beyond that" in str(x.message) for x in caught)


@pytest.mark.parametrize("declared", [None, (0.2, 0.39)])
def test_the_data_tell_the_baseline(declared):
    cov = compute_covariance(noise(baseline=(0, 0.1)))
    evoked = noise(seed=1, baseline=(0, 0.1)).average()
    expected = whiten(evoked, cov).data
    evoked.baseline = declared
    assert_array_equal(whiten(evoked, cov).data, expected)


def test_a_baseline_that_no_longer_holds_is_not_trusted():
    cov = compute_covariance(noise(baseline=(0, 0.1)))
    evoked = noise(seed=1, baseline=(0, 0.1)).average()
    evoked.data += 1e-4 * np.arange(1, 9)[:, None]
    assert np.mean(whiten(evoked, cov).data ** 2) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("model", ["kronecker", "components"])
def test_the_covariances_bad_channels_are_left_out(model):
    epochs = noise()
    cov = compute_covariance(epochs, model=model)
    marked = epochs.copy()
    marked.info["bads"] = ["3"]
    expected = whiten(marked, cov).get_data("data")
    cov["bads"] = ["3"]
    assert "rank eeg 7" in repr(cov)
    epochs.apply_function(lambda x: 3 * x[::-1], "3")
    assert_allclose(whiten(epochs, cov).get_data("data"), expected, atol=1e-3)
    assert average(epochs, cov).nave == average(marked, cov).nave


def test_mnes_ways_to_call():
    epochs = noise(tmin=-0.2)
    expected = compute_covariance(epochs=epochs, keep_sample_mean=True, tmax=0).data
    assert_array_equal(compute_covariance(epochs, True, None, 0, None).data, expected)
    assert_array_equal(
        compute_covariance(inst=epochs, keep_sample_mean=True, tmax=0).data, expected
    )
    for arguments in ({}, {"inst": epochs, "epochs": epochs}):
        with pytest.raises(TypeError, match="Give the Epochs once"):
            compute_covariance(**arguments)


def test_runs_are_pooled_over_the_times_that_they_share():
    short, long = noise(tmin=-0.2), noise(n_times=70, seed=1, tmin=-0.3)
    expected = compute_covariance([short, long.copy().crop(-0.2, 0.19)], tmax=0)
    assert_array_equal(compute_covariance([short, long], tmax=0).data, expected.data)
    assert_array_equal(compute_covariance([short, long]).times, short.times)
    with pytest.raises(ValueError, match="share no times"):
        compute_covariance([short, noise(tmin=1.0)])


@pytest.mark.parametrize("cropped", [False, True])
def test_a_data_covariance_must_choose_its_mean(cropped):
    epochs = noise(tmin=-0.1, baseline=(None, 0))
    window = {} if cropped else {"tmin": 0.0}
    epochs = epochs.crop(0.05) if cropped else epochs
    with pytest.warns(RuntimeWarning, match="beamformer.*keep_sample_mean=True"):
        cov = compute_covariance(epochs, **window)
    assert_array_equal(compute_covariance(epochs, False, **window).data, cov.data)


@pytest.mark.parametrize("model", ["kronecker", "components"])
def test_whitening_follows_mnes_edits(eeglab, model):
    epochs = mne.make_fixed_length_epochs(eeglab.pick("eeg"), 0.5, preload=True)
    cov = compute_covariance(epochs, model=model)

    def spread(edited, epochs=epochs):
        series = np.hstack(whiten(epochs, edited).get_data())
        return np.linalg.cond(series @ series.T)

    names = epochs.ch_names[::3]
    assert spread(cov.copy().pick_channels(names), epochs.copy().pick(names)) < 3
    regularized = mne.cov.regularize(cov, epochs.info, verbose="error")
    assert spread(cov) < 3 < spread(regularized) < spread(cov.copy().as_diag())
