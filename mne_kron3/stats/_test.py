"""The permutation test of an effect: from a `Sample` to its scores and p-values."""

from collections.abc import Iterator

import mne
import numpy as np
from scipy import stats

from mne_kron3._epochs.channels import good_channels
from mne_kron3._epochs.cropping import cropped
from mne_kron3._epochs.loading import time_window
from mne_kron3._models.clusters import Outcome, compare_with_null
from mne_kron3._models.permutation import Permutations, arrangements, batches
from mne_kron3._models.score import Hypothesis
from mne_kron3._support.checks import check_count, check_number
from mne_kron3._support.messages import progress, warn
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Picks, Seed
from mne_kron3.stats._fit import Sample
from mne_kron3.stats._test_result import PermutationTest, table_of_spans
from mne_kron3.stats._test_scores import Band, BlindScores

_BATCH_SIZE = 2**20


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
        scores = BlindScores.of(sample, hypothesis, names, window, band)
    outcome = permute(scores, hypothesis, n_permutations, np.random.default_rng(rng))

    t_val = cropped(t_val, sample.times[window]).pick(names)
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
        f"whitened score test{f' at {band[0]:g} to {band[1]:g} Hz' if band else ''}"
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
    if np.abs(regressor).max(initial=0) < 1e-6:
        raise ValueError(
            "The effect does not vary within any run, so it cannot be told from a "
            "difference between runs. If the Epochs are of one recording, join them "
            "with mne.concatenate_epochs."
        )
    if hypothesis.null.dof < 2:
        raise ValueError(
            f"The effect rests on {len(regressor)} of the {unit}, too few for a test."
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


def permute(
    scores: BlindScores,
    hypothesis: Hypothesis,
    n_permutations: int,
    rng: np.random.Generator,
) -> Outcome:
    """Rank the observed statistics among those of the rearranged regressor."""
    rows = arrangements(hypothesis.scheme, n_permutations, rng)
    r, k, q = scores.of_times.values.shape

    def statistics() -> Iterator[tuple[Array, Array]]:
        total = min(hypothesis.scheme.count, n_permutations)
        with progress(None, "Permuting", total) as bar:
            for batch in batches(rows, max(_BATCH_SIZE // (k * max(q, r)), 16)):
                yield scores.statistics(batch)
                bar.update(len(batch))

    return compare_with_null(statistics())
