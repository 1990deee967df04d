"""The permutation test of an effect: from a `Sample` to its scores and p-values."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import mne
import numpy as np
from scipy import ndimage, stats

from mne_kron3._covariance.applying import noise_of_epochs
from mne_kron3._epochs.channels import good_channels, indices, pick_info
from mne_kron3._epochs.loading import Recording, time_window
from mne_kron3._epochs.samples import shifted
from mne_kron3._models.design import Design
from mne_kron3._models.permutation import Permutations, arrangements, batches
from mne_kron3._models.score import Hypothesis, Outcome, Scores, compare_with_null
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.checks import check_count, check_number
from mne_kron3._support.messages import progress, warn
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Picks, Seed
from mne_kron3.stats._fit import Sample, fit_own_noise
from mne_kron3.stats._test_result import PermutationTest, table_of_spans

Band: TypeAlias = tuple[float, float]

# Most evoked responses have most of their signal-to-noise ratio below this, in Hz.
_SLOW = 7.0
_BATCH_SIZE = 2**21


def permutation_test(
    sample: Sample,
    t_val: mne.Evoked,
    unit: str,
    *,
    tmin: float | None,
    tmax: float | None,
    picks: Picks,
    band: Band | None,
    alpha: float,
    n_permutations: int,
    rng: Seed,
) -> PermutationTest:
    """Test the effect whose t values are given, with the options of `Effect.test`."""
    sfreq = sample.info["sfreq"]
    check_number("alpha", alpha, 0, 1)
    check_count("n_permutations", n_permutations, 2)
    _check_band(band, sfreq)
    band = None if band is None else (band[0], band[1])
    names = _tested_channels(t_val.info, sample.info, picks)
    window = time_window(sample.times, sfreq, tmin, tmax)
    hypothesis = checked_hypothesis(sample, unit, n_permutations, alpha)
    with borrowed_threads():
        scores = blind_scores(sample, hypothesis, names, window, band)
    # The power of an oscillation falls to zero twice in each cycle.
    smoothing = max(round(sfreq / sum(band)), 1) if band and band[0] else 1
    generator = np.random.default_rng(rng)
    outcome = permute(scores, hypothesis, n_permutations, smoothing, generator)

    t_val = t_val.copy().pick(names).crop(*sample.times[window][[0, -1]])
    count = min(hypothesis.scheme.count, n_permutations)
    return PermutationTest(
        t_val.comment,
        outcome.p,
        table_of_spans(outcome, t_val, alpha),
        t_val.times.copy(),
        outcome.statistic,
        outcome.threshold,
        count,
        _method=_describe(hypothesis, count, unit, band),
        _alpha=alpha,
        _t_val=t_val,
    )


def _describe(hypothesis: Hypothesis, count: int, unit: str, band: Band | None) -> str:
    scheme = hypothesis.scheme
    kind = "permutations" if isinstance(scheme, Permutations) else "sign flips"
    has_runs = isinstance(scheme, Permutations) and np.ptp(scheme.runs) > 0
    return (
        f"whitened sum of squares{f' at {band[0]:g} to {band[1]:g} Hz' if band else ''}"
        f", {'all ' * (count == scheme.count)}{count} {kind} of {len(scheme.values)} "
        f"{unit}{' within runs' * bool(has_runs)}"
    )


def _tested_channels(info: mne.Info, fitted: mne.Info, picks: Picks) -> list[str]:
    names = [x for x in good_channels(info, picks) if x in fitted.ch_names]
    if not names:
        raise ValueError(f"picks={picks!r} holds no good data channel of the effect.")
    return names


def _check_band(band: Band | None, sfreq: float) -> None:
    if band is None:
        return
    if np.shape(band) != (2,):
        raise TypeError(f"band must be two frequencies, like (30, 50), got {band!r}.")
    for edge in band:
        check_number("Each edge of band", edge, 0, sfreq / 2)
    if band[0] >= band[1]:
        raise ValueError(f"band must run from low to high, got {band!r}.")


def checked_hypothesis(
    sample: Sample, unit: str, n_permutations: int, alpha: float
) -> Hypothesis:
    """Return what is to be rearranged, and say where that cannot give a true p."""
    hypothesis = Hypothesis.of(sample.matrix, sample.contrast, sample.runs)
    scheme, regressor = hypothesis.scheme, hypothesis.regressor
    if np.abs(regressor).max() < 1e-6:
        raise ValueError(
            "The effect does not vary within any run, so it cannot be told from a "
            "difference between runs. If the Epochs are of one recording, join them "
            "with mne.concatenate_epochs."
        )
    if (count := min(scheme.count, n_permutations)) * alpha < 1:
        cure = f"more {unit}" if scheme.count <= n_permutations else "more permutations"
        warn(
            f"With {count} arrangements of {len(regressor)} {unit}, p cannot fall to "
            f"{alpha:g}. That needs {cure}."
        )
    # A random order gives neighbours a correlation of 0, give or take 1 / √r.
    correlation = regressor[1:] @ regressor[:-1] / (regressor @ regressor)
    is_blocked = correlation * len(regressor) ** 0.5 > stats.norm.isf(0.001)
    if sample.is_in_order and isinstance(scheme, Permutations) and is_blocked:
        warn(
            f"Neighbouring {unit} are alike in the tested term (correlation "
            f"{correlation:.2f}), as when conditions come in blocks. Slow changes in "
            "the recording then pass for an effect, and p can be too small. Unless the "
            "epochs were merely sorted, test across subjects with group_regression."
        )
    return hypothesis


def blind_scores(
    sample: Sample,
    hypothesis: Hypothesis,
    names: list[str],
    window: slice,
    band: Band | None,
) -> Scores:
    """Whiten, weight and filter the sample, knowing only the null model."""
    info, null = pick_info(sample.info, names), hypothesis.null
    # The data show what was projected out. Over fewer channels it would be more.
    info["projs"].clear()
    picked = np.ix_(hypothesis.rows, indices(sample.info, names))

    def load() -> Recording:
        data = sample.data[picked].astype(float)
        if sample.baseline is not None:
            data -= data[..., sample.baseline].mean(axis=2, keepdims=True)
        return Recording.of_array(data, info, sample.times[0])

    # Whatever is wrong with the data has been said when they were fitted.
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore", RuntimeWarning)
        cov = fit_own_noise(load(), sample.model, null)
        recording = _cropped(load(), window)
        noise = noise_of_epochs(cov, recording, any_length=True)
    if not len(noise.temporal.frequencies):
        noise = replace(noise, temporal=noise.temporal.by_frequency())
    fit = null.least_squares()
    if sample.weighted:
        # A unit that the null model fits exactly has no residual to be weighted by.
        design = Design.spanning(null.matrix * ~null.is_exact[:, None])
        fit = null.inverse_variance(noise.variances(recording.data, design))
    white = noise.standardize(recording.data)
    del recording
    white *= _prior_gains(noise, info, band)
    sizes = np.linalg.norm(noise.spatial.colouring.T / noise.spatial.units, axis=1)
    return Scores.of(noise.temporal.to_samples(white), fit, sizes)


def permute(
    scores: Scores,
    hypothesis: Hypothesis,
    n_permutations: int,
    smoothing: int,
    rng: np.random.Generator,
) -> Outcome:
    """Rank the statistic, as a moving mean of some samples, among rearranged ones."""
    r, k, q = scores.values.shape
    rows = arrangements(hypothesis.scheme, n_permutations, rng)

    def statistics() -> Iterator[Array]:
        total = min(hypothesis.scheme.count, n_permutations)
        with progress(None, "Permuting", total) as bar:
            for batch in batches(rows, max(_BATCH_SIZE // (k * max(q, r)), 8)):
                yield ndimage.uniform_filter1d(scores.statistic(batch), smoothing)
                bar.update(len(batch))

    return compare_with_null(statistics())


def _cropped(recording: Recording, window: slice) -> Recording:
    return replace(
        recording,
        data=recording.data[..., window],
        times=recording.times[window],
        baseline=shifted(recording.baseline, -window.start),
        blank=recording.blank[window],
    )


def _prior_gains(noise: WindowNoise, info: mne.Info, band: Band | None) -> Array:
    """Return the (m,) amplitudes that a response is expected to have once whitened."""
    frequencies = noise.temporal.frequencies * info["sfreq"]
    low, high = band or (-max(_SLOW, info["highpass"]), max(_SLOW, info["highpass"]))
    distance = (2 * frequencies - low - high) / (high - low)
    return noise.temporal.variances / np.sqrt(1 + distance**4)
