"""A design fitted to Epochs, as the `Fit` that effects are made of."""

from collections.abc import Iterator
from functools import cached_property
from typing import TypeAlias

import mne
import numpy as np

from mne_kron3._covariance.averages import effective_nave
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.spatial import current_model
from mne_kron3._epochs.channels import good_channels, indices_in_run
from mne_kron3._epochs.cropping import cropped
from mne_kron3._epochs.loading import load, time_window
from mne_kron3._epochs.screening import screen
from mne_kron3._evoked.estimating import weighted_estimate
from mne_kron3._models.baseline import (
    SharedError,
    subtract_baseline,
    subtract_predicted_baseline,
)
from mne_kron3._models.design import Design
from mne_kron3._models.estimate import Estimate
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.types import Array, Picks
from mne_kron3.stats._designs import Terms
from mne_kron3.stats._fit import Sample, covariance_of_errors, fit_own_noise

Interval: TypeAlias = tuple[float | None, float | None]


class EpochsFit:
    """The noise is fitted to the residuals of the design, and then weights the design.

    That happens on the good data channels. Picked channels beyond those, such as bad
    ones and EOG, get the trials' overall weights and lose their whole baseline.
    """

    unit = "trials"

    def __init__(
        self,
        runs: list[mne.BaseEpochs],
        terms: Terms,
        baseline: Interval | None,
        picks: Picks,
        model: str,
        weighted: bool,
        is_by_event: bool,
        on_mismatch: str,
        given_indices: Array,
    ) -> None:
        self.model, self.weighted = model, weighted
        evoked = runs[0].average(picks, lambda data: np.zeros(data.shape[1:]))
        names = channels_of_types(runs[0].info, evoked.get_channel_types())
        recording = load(runs, names, on_mismatch=on_mismatch)
        recording.given_indices = given_indices
        self._evoked = cropped(evoked, recording.times)
        self.baseline = baseline_samples(baseline, self._evoked)
        if baseline is None and recording.baseline is not None:
            logger.info(
                "    The epochs are baseline-corrected. For smaller errors, make them "
                "with baseline=None, and give the interval to linear_regression."
            )
        every = np.ones(len(recording.data), bool)
        self.design, self.scales = terms.design(every, "epochs")
        self._counts = every.astype(int)  # of the epochs that each trial stands for

        self._cov = None
        if weighted or self.baseline is not None:
            by_run = None if is_by_event else _in_each_run(self.design, recording.runs)
            self._cov = fit_own_noise(recording, model, by_run)
            del recording
            recording = load(runs, names, on_mismatch="ignore")
            recording.given_indices = given_indices
            recording.info["projs"][:] = self._cov["projs"]
        self.recording = recording  # Its data become the residuals.
        # For permutation tests, which must start from what has not seen the design.
        self.trials = recording.data.astype(np.float32)
        self._estimate = self._fit(terms)

        others = [name for name in evoked.ch_names if name not in names]
        data = _data(runs, others, self._evoked)
        # A bad channel may hold NaN, which must not reach the others' errors.
        self._is_broken = ~np.isfinite(data.sum(axis=(0, 2)))
        data[:, self._is_broken] = 0
        self._others = self._estimate.of_other_channels(data)
        selection = np.equal.outer(evoked.ch_names, [*names, *others]).astype(float)
        self._selection = np.split(selection, [len(names)], axis=1)
        self._shared: SharedError | None = None
        if self.baseline is not None:
            self._correct(self.baseline)

    def template(self, contrast: Array) -> mne.Evoked:
        """Return the picked channels at the times that the runs share."""
        return self._evoked

    def value(self, contrast: Array) -> Array:
        """Return the contrast, shape (p, q)."""
        own, other = self._selection
        values = own @ self._estimate.value(contrast)
        of_others = self._others.value(contrast)
        of_others[self._is_broken] = np.nan
        values[other.any(axis=1)] = of_others
        return values

    def errors(self, contrast: Array, mixing: Array | None = None) -> Iterator[Array]:
        """Yield each trial's part in its error, a block of trials at a time."""
        own, other = (x if mixing is None else mixing @ x for x in self._selection)
        for block in self._estimate.blocks(len(own)):
            parts = self._estimate.errors_in(block, contrast, own)
            if self._shared is not None:
                parts += self._shared.of(contrast, own @ self._estimate.patterns, block)
            if other.any():
                parts += self._others.errors_in(block, contrast, other)
            yield parts

    def dof(self, contrast: Array) -> float:
        """Return the degrees of freedom of the sum of their squares."""
        return self._estimate.dof(contrast)

    def count(self, contrast: Array) -> int:
        """Return the number of epochs that the contrast uses."""
        sizes = np.abs(self._estimate.influence(contrast)[0])
        return int(self._counts[sizes > 1e-12 * sizes.max()].sum())

    def nave(self, contrast: Array) -> float:
        """Return what `average` would, or without a noise model MNE's own."""
        if self._cov is None:
            return float(1 / np.sum(self._estimate.influence(contrast)[0] ** 2))
        errors, fitted = (
            self._estimate.errors(contrast),
            np.ones(len(self.trials), bool),
        )
        return effective_nave(errors, fitted, self._cov, self.recording)

    def noise(self, contrast: Array) -> Kron3Covariance:
        """Return the noise of the mean of all trials, which any contrast's is like."""
        return self._noise_of_mean

    def sample(self, contrast: Array) -> Sample:
        """Return the original trials; if weighted, without dead and repeated ones."""
        recording = self.recording
        live = slice(None) if self._counts.all() else self._counts > 0
        return Sample(
            self.trials[live],
            recording.info,
            recording.times,
            self.design.matrix[live],
            contrast,
            recording.runs[live],
            baseline=self.baseline,
            model=self.model,
            weighted=self.weighted,
            is_in_order=True,
        )

    @cached_property
    def _noise_of_mean(self) -> Kron3Covariance:
        mean = self._estimate.pooled(self._counts > 0)[0]
        errors = self.errors(mean if mean.any() else np.ones_like(mean))
        return covariance_of_errors(errors, self._evoked, self.model)

    def _fit(self, terms: Terms) -> Estimate:
        recording, data = self.recording, self.recording.data
        if self._cov is None:
            if not np.isfinite(data.sum()):
                screen(recording, self.design)  # It names the channel and the epoch.
            filters = np.empty((0, data.shape[1]))
        elif not self.weighted:
            filters = current_model(self._cov, recording.info).spatial.matrix
        else:
            screening = screen(recording, self.design)
            self._counts[:] = 0
            self._counts[screening.usable] = screening.counts
            terms.design(self._counts > 0, "epochs")  # Raises if too many are dead.
            return weighted_estimate(recording, screening, self.design, self._cov)
        return Estimate.of(data, self.design, np.ones((len(data), 1)), filters)

    def _correct(self, samples: slice) -> None:
        assert self._cov is not None
        subtract_baseline(self._others, samples)
        self._evoked.baseline = tuple(self._evoked.times[samples][[0, -1]].tolist())
        if self.recording.baseline is not None or self.recording.trend_order > 1:
            warn(
                "The epochs are baseline-corrected or detrended already, so they have "
                "lost the level that predicts their noise, and it is subtracted as "
                "usual. For smaller errors, make them with mne.Epochs(baseline=None)."
            )
            subtract_baseline(self._estimate, samples)
        else:
            noise = current_model(self._cov, self.recording.info)
            self._shared = subtract_predicted_baseline(self._estimate, noise, samples)


def channels_of_types(info: mne.Info, kinds: list[str]) -> list[str]:
    """Return the good data channels of these types, or else all."""
    names = good_channels(info)
    types = info.get_channel_types(names)
    return [x for x, kind in zip(names, types, strict=True) if kind in kinds] or names


def baseline_samples(baseline: Interval | None, evoked: mne.Evoked) -> slice | None:
    """Return the samples of ``evoked`` within an interval."""
    if baseline is None:
        return None
    if not isinstance(baseline, tuple | list) or len(baseline) != 2:
        raise TypeError(
            f"baseline must be None or two times, like (None, 0), got {baseline!r}."
        )
    times, sfreq = evoked.times, evoked.info["sfreq"]
    try:
        # Only samples within the interval, as in MNE's own baseline correction.
        start, stop = (
            None
            if x is None
            else times[0] + snap((x - times[0]) * sfreq + nudge) / sfreq
            for x, snap, nudge in zip(
                baseline, (np.ceil, np.floor), (-1e-3, 1e-3), strict=True
            )
        )
        return time_window(times, sfreq, start, stop)
    except ValueError as error:
        raise ValueError(
            f"No sample lies in baseline={baseline!r}: the epochs run from "
            f"{times[0]:g} to {times[-1]:g} s."
        ) from error


def _in_each_run(design: Design, runs: Array) -> Design:
    """Give each run its own coefficients, so that their differences are not noise."""
    blocks = [design.matrix * (runs == run)[:, None] for run in np.unique(runs)]
    return Design.spanning(np.hstack(blocks))


def _data(runs: list[mne.BaseEpochs], names: list[str], evoked: mne.Evoked) -> Array:
    """Return some channels of all runs, at the times of ``evoked``."""
    parts = []
    for index, run in enumerate(runs):
        rows = indices_in_run(run.info, names, index)
        start = round((evoked.times[0] - run.times[0]) * run.info["sfreq"])
        parts.append(
            run.get_data(copy=False)[:, rows, start : start + len(evoked.times)]
        )
    return np.concatenate(parts)
