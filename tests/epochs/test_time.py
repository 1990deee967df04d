"""Baseline correction, detrending, filters and short windows."""

import warnings

import mne
import numpy as np
import pytest
import stand_ins
from helpers import (
    as_epochs,
    assert_sound,
    cut,
    random_model,
    read_eegbci,
    squared_error,
)
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import spearmanr

from mne_kron3 import compute_covariance, preprocess

N_TIMES = 71
TRUTH = random_model(32, N_TIMES, 200, decay=0.95)
NOISE = TRUTH.sample(rng=0)


def corrected(X, steps, folder, **options):
    """Cut (p, q, r) from a Raw with MNE's own corrections, then apply ``steps``."""
    p, q, r = X.shape
    raw = mne.io.RawArray(
        X.transpose(0, 2, 1).reshape(p, -1), mne.create_info(p, 100.0, "eeg")
    )
    events = np.column_stack([20 + q * np.arange(r), np.zeros(r), np.ones(r)])
    with mne.use_log_level("error"):
        epochs = mne.Epochs(raw, events.astype(int), preload=True, **options)
        for step in steps:
            if step == "file":
                epochs.save(folder / "test-epo.fif", overwrite=True)
                epochs = mne.read_epochs(folder / "test-epo.fif")
            elif step == "array":
                epochs = mne.EpochsArray(epochs.get_data(), epochs.info, tmin=-0.2)
            else:
                epochs = step(epochs)
    return epochs


def psi_error(folder, options, steps, window, **fit):
    """Compare psi with the truth, pushed through the same steps as unit impulses."""
    epochs = corrected(NOISE, steps, folder, **options)
    cov = compute_covariance(epochs, False, **window, **fit, spatial="gamma")
    assert_sound(cov, epochs, {"eeg": 32})
    impulses = corrected(np.eye(N_TIMES)[None], steps, folder, **options)
    operator = impulses.crop(cov.times[0], cov.times[-1], verbose="error").get_data()[
        :, 0
    ]
    return squared_error(cov.psi, operator.T @ TRUTH.psi @ operator)


def late(epochs):
    return epochs.crop(0.1, None)


LINE = {"detrend": 1, "baseline": None}
EXACT = {
    "none": ({"baseline": None}, [], {}),
    "includes": ({}, [], {}),
    "equals": ({}, [], {"tmax": 0}),
    "excludes": ({}, [], {"tmin": 0.05}),
    "overlaps": ({}, [], {"tmin": -0.1}),
    "cropped": ({}, [late], {}),
    "cropped file": ({}, [late, "file"], {}),
    "decimated": ({"decim": 2}, [], {}),
    "unrecorded": ({}, ["array"], {}),
    "unrecorded window": ({}, ["array"], {"tmin": 0.05}),
    "unrecorded cropped": ({}, [late, "array"], {}),
    "one sample": ({"baseline": (0, 0)}, [], {}),
    "level": ({"detrend": 0, "baseline": None}, ["file"], {}),
    "line": (LINE, [], {}),
    "line file": (LINE, ["file"], {}),
    "line file window": (LINE, ["file"], {"tmax": 0}),
    "line cropped file": (LINE, [late, "file"], {}),
    "line decimated file": ({**LINE, "decim": 2}, ["file"], {}),
    "line and baseline": ({"detrend": 1}, ["file"], {}),
    "line and baseline window": ({"detrend": 1}, ["file"], {"tmax": 0}),
    "line and baseline cropped file": ({"detrend": 1}, [late, "file"], {}),
}


@pytest.mark.parametrize("case", EXACT)
def test_corrections_are_modelled_exactly(case, tmp_path):
    assert psi_error(tmp_path, *EXACT[case]) < 2e-3


@pytest.mark.parametrize("case", ["includes", "excludes", "line file"])
@pytest.mark.parametrize(
    "fit",
    [
        {"temporal": "persymmetric"},
        {"temporal": "unrestricted"},
        {"temporal": "unrestricted", "floor": 0},
        {"solver": "em"},
        {"floor": 0},
    ],
    ids=str,
)
def test_corrections_under_other_options(case, fit, tmp_path):
    assert psi_error(tmp_path, *EXACT[case], **fit) < 5e-3


APPROXIMATE = {
    "FIR low-pass": lambda epochs: epochs.filter(None, 30),
    "FIR band-pass": lambda epochs: epochs.filter(1, 30),
    "downsampled": lambda epochs: epochs.resample(50),
    "upsampled": lambda epochs: epochs.resample(200),
    "preprocess": lambda epochs: preprocess(epochs, reference=None),
}


@pytest.mark.filterwarnings("ignore:Epochs of")
@pytest.mark.parametrize("step", APPROXIMATE)
def test_filtering_after_the_correction(step, tmp_path):
    assert psi_error(tmp_path, {}, [APPROXIMATE[step]], {}) < 5e-3


def test_an_iir_high_pass_on_epochs_needs_an_unrestricted_psi(tmp_path):
    """MNE's padding pins both ends of each epoch, which no stationary Ψ describes."""
    steps = [lambda epochs: epochs.filter(1, 30, method="iir")]
    assert psi_error(tmp_path, {}, steps, {}) < 0.2
    assert psi_error(tmp_path, {}, steps, {}, temporal="unrestricted") < 5e-3


def test_psi_is_singular_where_the_data_are(eeglab):
    epochs = cut(eeglab)
    cov = compute_covariance(epochs)
    assert np.abs(cov.psi @ (epochs.times <= 0)).max() < 1e-10
    assert np.linalg.matrix_rank(cov.psi) == len(cov.model.psi) == len(epochs.times) - 1
    assert_allclose(cov.model.psi, toeplitz(cov.model.psi[0]), atol=1e-10)
    stationary = compute_covariance(cut(eeglab, baseline=None)).psi
    assert_allclose(stationary, toeplitz(stationary[0]))


@pytest.mark.filterwarnings("ignore:The signal drops out")
def test_many_stationary_trials_give_a_toeplitz_psi(data_dir):
    raws = [preprocess(read_eegbci(data_dir, 1, run)) for run in range(3, 6)]
    real = mne.make_fixed_length_epochs(mne.concatenate_raws(raws))
    for epochs in (real, as_epochs(random_model(50, 32, 1000).sample(rng=0))):
        psi = compute_covariance(epochs).psi
        assert_allclose(psi, toeplitz(psi[0]))


def test_long_detrended_epochs(eeglab):
    raw = preprocess(eeglab.pick(range(2, 16)), sfreq=256)
    epochs = mne.make_fixed_length_epochs(raw, 4.0)
    epochs = mne.Epochs(raw, epochs.events, tmin=0, tmax=4, baseline=None, detrend=1)
    assert_sound(compute_covariance(epochs), epochs, {"eeg": 12})


def test_few_channels_and_long_epochs(eeglab):
    epochs = mne.make_fixed_length_epochs(eeglab.pick(["Fz", "Cz", "Pz", "Oz"]), 3.0)
    few = epochs.load_data()[:20]
    assert_sound(compute_covariance(few), few, {"eeg": 4})
    with pytest.raises(ValueError, match="⌈q/2⌉, but 76 < 192"):
        compute_covariance(few, floor=0)
    with pytest.raises(ValueError, match="⌈q/2⌉, but 8 < 192"):
        compute_covariance(few[:3], solver="newton")
    assert_sound(compute_covariance(few[:3]), few[:3], {"eeg": 4})


def with_offsets(raw):
    rng = np.random.default_rng(0)
    offsets, drifts, hums = rng.standard_normal((3, len(raw.ch_names), 1))
    hum = np.sin(2 * np.pi * 50.03 * raw.times)
    extra = 2e-2 * offsets + 1e-5 * drifts * raw.times + 3e-4 * hums * hum
    return raw.apply_function(lambda x: x + extra, picks="all", channel_wise=False)


@pytest.mark.parametrize("baseline", [None, (None, 0)])
@pytest.mark.parametrize(
    "step",
    [
        with_offsets,
        lambda raw: raw.filter(1, 40),
        lambda raw: raw.filter(1, 20, method="iir"),
        lambda raw: raw.filter(9, 11),
        lambda raw: raw.filter(None, 2),
        lambda raw: raw.resample(400),
        lambda raw: raw.resample(32),
    ],
)
def test_filters_and_offsets(eeglab, step, baseline):
    epochs = cut(step(eeglab.pick(range(8, 20)).crop(0, 120)), baseline=baseline)
    assert_sound(compute_covariance(epochs), epochs, {"eeg": 12})


@pytest.mark.parametrize("options", [{}, {"baseline": None}, {"detrend": 1}], ids=str)
@pytest.mark.parametrize("n_times", [1, 2, 3, 4, 7])
@pytest.mark.filterwarnings("ignore:.*far louder")
def test_very_short_windows(eeglab, n_times, options):
    epochs = cut(eeglab, **options)
    tmin, tmax = epochs.times[[40, 39 + n_times]]
    cov = compute_covariance(epochs, False, tmin, tmax, on_few_samples="ignore")
    assert cov.psi.shape == (n_times, n_times)
    assert_sound(cov, epochs, {"eeg": 30})


def test_the_floor_keeps_delta_in_the_pass_band(eeglab):
    epochs = cut(eeglab.filter(8, 13), baseline=None)
    residuals = epochs.copy().subtract_evoked().get_data("eeg")

    def agreement(cov):
        power = np.sum(residuals * (np.linalg.inv(cov.gamma) @ residuals), axis=(1, 2))
        return spearmanr(cov.delta, power).statistic

    with warnings.catch_warnings(action="ignore"):
        without = agreement(compute_covariance(epochs, floor=1e-12))
    least = 0.7 if stand_ins.IN_USE else 0.8
    assert agreement(compute_covariance(epochs)) > max(least, without + 0.1)
