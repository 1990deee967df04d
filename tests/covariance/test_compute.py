"""compute_covariance against MNE, a plain fit and its invariances."""

import subprocess
import sys

import mne
import numpy as np
import pytest
from helpers import (
    assert_sound,
    cut,
    read_eegbci,
    sample_epochs,
    squared_error,
)
from numpy.testing import assert_allclose, assert_array_equal
from plain import plain_fit
from scipy.linalg import eigvalsh

from mne_kron3 import compute_covariance, preprocess


@pytest.mark.parametrize("event", ["square", None])
@pytest.mark.parametrize(
    "window", [{}, {"tmax": 0}, {"tmin": -1, "tmax": 0.13}], ids=str
)
def test_space_only_is_mnes_estimate(eeglab, event, window):
    epochs = cut(preprocess(eeglab), event)
    cov = compute_covariance(epochs, temporal="identity", trial="identity", **window)
    expected = mne.compute_covariance(epochs, keep_sample_mean=False, **window)
    assert_allclose(cov.data, expected.data, atol=1e-10 * expected.data.max())
    assert (cov.ch_names, cov.nfree) == (expected.ch_names, expected.nfree)


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_tuned_fit_agrees_with_the_plain_one(eeglab, tol):
    epochs = cut(eeglab.filter(1, 20), baseline=None, tmin=0, tmax=0.25)
    cov = compute_covariance(epochs, tol=tol)
    gamma, psi, delta = plain_fit(epochs.get_data("eeg"), floor=1e-3)
    assert_allclose(cov.delta, delta, rtol=tol)
    assert_allclose(eigvalsh(cov.psi, psi), 1, rtol=tol)
    ratios = eigvalsh(cov.gamma, gamma)
    assert_allclose(ratios, ratios.mean(), rtol=tol)


@pytest.mark.parametrize(("h_freq", "duration"), [(None, 1.0), (10, 2.0)])
@pytest.mark.filterwarnings("ignore:.*(drops out|far louder)")
def test_large_fits_keep_the_tolerance(data_dir, h_freq, duration):
    """They may end in float32, unless a wide stop band makes that too coarse."""
    raw = mne.concatenate_raws([read_eegbci(data_dir, 26, run) for run in range(3, 7)])
    epochs = mne.make_fixed_length_epochs(raw.filter(None, h_freq), duration)
    cov, exact = compute_covariance(epochs), compute_covariance(epochs, tol=1e-7)
    assert_allclose(cov.delta, exact.delta, rtol=1e-4)
    # Ψ comes first in a sweep, so it is one update behind the other two.
    assert_allclose(eigvalsh(cov.psi, exact.psi), 1, rtol=2e-4)
    assert_allclose(eigvalsh(cov.gamma, exact.gamma), 1, rtol=1e-4)


def test_units_and_orders_do_not_matter():
    epochs = sample_epochs().pick(slice(0, None, 4))
    epochs.info.normalize_proj()
    rng = np.random.default_rng(0)
    trials = rng.permutation(len(epochs))
    other = epochs[trials].reorder_channels(list(rng.permutation(epochs.ch_names)))
    other.apply_function(lambda x: 1e6 * x, "eeg")
    expected = compute_covariance(epochs)
    cov = compute_covariance(other).pick_channels(expected.ch_names)
    units = np.where(np.array(epochs.get_channel_types(cov.ch_names)) == "eeg", 1e6, 1)
    scale = np.sqrt(np.diagonal(expected.data))
    back = cov.data / np.outer(units * scale, units * scale)
    assert_allclose(back, expected.data / np.outer(scale, scale), atol=1e-6)
    assert_allclose(cov.psi, expected.psi, atol=1e-6)
    assert_allclose(cov.delta, expected.delta[trials], rtol=1e-6)


def test_the_evoked_response_is_not_noise(eeglab):
    epochs = cut(eeglab, baseline=None)
    wave = 1e-4 * np.outer(np.arange(32), np.sin(30 * epochs.times))
    louder = epochs.copy().apply_function(lambda x: x + wave, "all", channel_wise=False)
    expected = compute_covariance(epochs)
    assert squared_error(compute_covariance(louder).data, expected.data) < 1e-8
    kept = compute_covariance(louder, keep_sample_mean=True)
    assert np.trace(kept.data) > 10 * np.trace(expected.data)


def test_a_call_written_for_mne(eeglab, log):
    epochs = cut(preprocess(eeglab))[:5]
    cov = compute_covariance(
        epochs, tmax=0, method=["shrunk", "empirical"], n_jobs=2, cv=3, rank="info"
    )
    assert "shrinkage='auto'" in log.text
    assert 0 < cov.model.shrinkage < 1
    assert_sound(cov, epochs, {"eeg": 29})
    assert_array_equal(
        cov.data, compute_covariance(epochs, tmax=0, shrinkage="auto").data
    )
    with pytest.raises(ValueError, match="method"):
        compute_covariance(epochs, method="shrank")
    with pytest.raises(ValueError, match="compare_models"):
        compute_covariance(epochs, method="auto", return_estimators=True)


def test_extra_projectors(eeglab):
    epochs = cut(eeglab)
    projs = mne.compute_proj_epochs(epochs, n_eeg=2)
    cov = compute_covariance(epochs.add_proj(projs[0]), projs=projs)
    assert len(cov["projs"]) == 2
    assert_sound(cov, epochs, {"eeg": 28})


def test_unrestricted_delta_needs_the_mean_kept(eeglab):
    epochs = cut(eeglab)[:20]
    with pytest.raises(ValueError, match="keep_sample_mean=True"):
        compute_covariance(epochs, trial="unrestricted")
    cov = compute_covariance(epochs, trial="unrestricted", keep_sample_mean=True)
    assert cov.converged
    assert_allclose(cov.plot_trials().axes[0].lines[0].get_ydata(), np.diag(cov.delta))


def test_an_empty_window(eeglab):
    with pytest.raises(
        ValueError, match="No sample lies between tmin=0.3 and tmax=0.1"
    ):
        compute_covariance(cut(eeglab), tmin=0.3, tmax=0.1)


def test_import_is_light():
    # Older versions of MNE load pyplot with Covariance, which we cannot help.
    code = (
        "import sys, mne; mne.Covariance; before = set(sys.modules); import mne_kron3;"
        "heavy = {'matplotlib.pyplot', 'nilearn', 'sklearn', 'pandas', 'formulaic'};"
        "print(heavy & (set(sys.modules) - before))"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"
