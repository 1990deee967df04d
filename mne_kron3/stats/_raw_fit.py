"""A lagged design fitted to a Raw, as the `Fit` that effects are made of."""

from collections.abc import Iterator
from functools import cache

import mne
import numpy as np
from scipy import sparse
from tqdm import tqdm

from mne_kron3._covariance.applying import noise_of_epochs
from mne_kron3._covariance.averages import power_under
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.spatial import current_model, matrix_of
from mne_kron3._epochs.channels import blank_evoked, indices, pick_info, projector
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.screening import screen
from mne_kron3._models.design import Design
from mne_kron3._models.estimate import (
    inflate,
    overall_weights,
    patterns_of,
    satterthwaite_dof,
)
from mne_kron3._models.lagged_estimate import ComponentFit, subtract_predicted_baselines
from mne_kron3._models.weights import trial_weights
from mne_kron3._support.messages import listed, progress, warn
from mne_kron3._support.types import Array, Picks
from mne_kron3.stats._epochs_fit import Interval, baseline_samples, channels_of_types
from mne_kron3.stats._fit import Sample, covariance_of_errors, fit_own_noise, quietly
from mne_kron3.stats._raw_design import RawTerms

# The weights are found from the residuals of least squares, and then of their own fit.
_N_REWEIGHTINGS = 2
# The noise model only sets the weights, and gains nothing from more blocks than this.
_MOST_NOISE_BLOCKS = 600
# A contrast's leverages and variance are averaged over this many of its lags.
_N_PROBED_LAGS = 8
# The usual bound on the variance inflation factor.
_COLLINEAR = 10


class RawFit:
    """Least squares, then a noise model of its residuals, then weights by that model.

    A contrast has a factor for each term, and covers the lags that its terms share.
    """

    unit = "events"

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        terms: RawTerms,
        decim: int,
        baselines: list[Interval | None],
        picks: Picks,
        model: str,
        weighted: bool,
    ) -> None:
        self.terms, self.model, self.weighted = terms, model, weighted
        blank = blank_evoked(raw.info).decimate(decim, verbose="error")
        picked = blank.copy().pick("data" if picks is None else picks, exclude="bads")
        names = channels_of_types(raw.info, picked.get_channel_types())
        self._info = pick_info(blank.info, names)
        self._picked = picked.apply_proj(verbose="error").info
        others = [name for name in picked.ch_names if name not in names]
        self._rows = [[*names, *others].index(name) for name in picked.ch_names]
        self._baselines: list[slice | None] = [None] * len(baselines)
        self._baselines = [
            baseline_samples(interval, self.template(term))
            for interval, term in zip(baselines, np.eye(len(baselines)), strict=True)
        ]

        data = _read_blocks(raw, [*names, *others], terms.samples * decim, len(names))
        self._cov: Kron3Covariance | None = None
        with progress(None, "Fitting responses") as bar:
            estimates = self._fit(data, weighted, bar)
        self._coefficients = estimates[:, 0].copy()
        self._parts = estimates[:, 1:].astype(np.float32)
        self._by_cluster = cache(self._variances_by_cluster)

    def template(self, contrast: Array) -> mne.Evoked:
        """Return the picked channels at the times that the contrast's terms share."""
        lags = self._lags(contrast)
        data = np.zeros((len(self._rows), len(lags)))
        tmin = lags.start / self._info["sfreq"]
        return mne.EvokedArray(data, self._picked, tmin, verbose="error")

    def value(self, contrast: Array) -> Array:
        """Return the contrast, shape (p, q)."""
        return self._combine(self._coefficients, contrast)[self._rows]

    def errors(self, contrast: Array, mixing: Array | None = None) -> Iterator[Array]:
        """Yield each cluster's part in its error."""
        parts = self._errors(contrast)[:, self._rows]
        yield parts if mixing is None else mixing @ parts

    def dof(self, contrast: Array) -> float:
        """Return the degrees of freedom of the sum of their squares."""
        return satterthwaite_dof(*self._by_cluster(*contrast))

    def count(self, contrast: Array) -> int:
        """Return the number of events of the contrast's terms."""
        used = [self._events[term] for term in np.flatnonzero(contrast)]
        return len(np.unique(np.concatenate(used)))

    def nave(self, contrast: Array) -> float:
        """Return the noise of a sample of the recording over that of the contrast."""
        if self._cov is None:
            return float(1 / self._by_cluster(*contrast)[0].sum())
        noise = power_under(self._cov, [self._errors(contrast)], self._info)
        return 1 / max(noise, 1e-9)

    def noise(self, contrast: Array) -> Kron3Covariance:
        """Return the model of its own error, which the overlap has shaped."""
        errors, template = self.errors(contrast), self.template(contrast)
        return covariance_of_errors(errors, template, self.model)

    def sample(self, contrast: Array) -> Sample:
        """Return each cluster's part in the estimate, whose sign a test flips.

        That is its part in the error, plus its share of the value.
        """
        variances, p = self._by_cluster(*contrast)[0], self._info["nchan"]
        used = variances > 1e-9 * variances.sum()
        roots = np.sqrt(variances[used] / variances.sum())[:, None, None]
        parts = self._combine(self._parts[:p], contrast).swapaxes(0, 1)[used]
        data = parts / roots + roots * self._combine(self._coefficients[:p], contrast)
        return Sample(
            *(data, self._info, self.template(contrast).times),
            *(roots[:, 0], np.ones(1), np.zeros(len(data), int)),
            model=self.model,
            weighted=self.weighted,
        )

    def objection(self, contrast: Array) -> str | None:
        """Say why a contrast cannot be estimated, if it cannot.

        That is so if overlap inflates its variance tenfold, to more than two events of
        each term would leave. At a fixed pace, only the first and last tell anything.
        """
        names = np.array(self.terms.names)
        if not self._lags(contrast):
            return f"The windows of {listed(names[contrast != 0])} share no time."
        rows = self._matrix(contrast)
        solved, fit = self._overall.solve(rows), self._overall
        variances = np.sum(solved * rows, axis=1)
        bound = np.maximum(
            _COLLINEAR * rows**2 @ (1 / fit.diagonal),
            contrast @ contrast / 2 / np.mean(fit.weights),
        )
        if np.all(variances <= bound):
            return None
        worst = np.abs(solved[np.argmax(variances / bound)])
        sizes = np.array([worst[x].max() for x in self.terms.design.columns])
        return (
            "The timing of the events does not separate the responses of "
            f"{listed(names[sizes > 0.1 * sizes.max()])} from one another or from "
            "their neighbours': that needs intervals that vary. A difference between "
            "terms may still be estimable. Otherwise shorten the windows, or leave a "
            "term out."
        )

    def _fit(self, data: Array, weighted: bool, bar: tqdm) -> Array:
        """Return the coefficients and each cluster's part, shape (P, 1 + b, n)."""
        design, info, p = self.terms.design, self._info, self._info["nchan"]
        is_live = _live_blocks(data[:, :p], info, self.terms) if weighted else None
        is_live = np.ones(len(data), bool) if is_live is None else is_live
        live = np.flatnonzero(is_live)
        reached = zip(self.terms.events, design.reaches(is_live), strict=True)
        self._events = [rows[is_reached] for rows, is_reached in reached]
        offset = _subtract_offsets(data, self.terms.runs, is_live, any(self._baselines))

        weights, filters = is_live[:, None].astype(float), np.empty((0, p))
        fit = ComponentFit(design, weights, filters, filters.T, bar.update)
        coefficients = np.zeros((data.shape[1], design.n_columns))
        fit.update(data, coefficients)
        residuals = data[:, :p]
        if weighted or any(self._baselines):
            some = live[:: -(-len(live) // _MOST_NOISE_BLOCKS)]
            with quietly():
                recording = Recording.of_array(residuals[some], info.copy())
                cov = fit_own_noise(recording, self.model, Design.empty(len(some)))
                recording = Recording.of_array(residuals[some[:64]], recording.info)
                noise = noise_of_epochs(
                    cov, recording, any_length=True, ignore_trends=True
                )
            self._cov, filters = cov, noise.spatial.matrix
            patterns = patterns_of(residuals, weights[:, 0], filters)
            fit = ComponentFit(design, weights, filters, patterns, bar.update)
        if weighted:
            bar.total = 1 + (_N_REWEIGHTINGS + 1) * (1 + len(noise.prior_dof))
            for _ in range(_N_REWEIGHTINGS):
                no_design, sample_cov = Design.empty(len(live)), matrix_of(cov, info)
                found = trial_weights(noise, sample_cov, residuals, no_design, live)
                weights = np.zeros((len(data), found.values.shape[1]))
                weights[live] = found.values
                patterns = patterns_of(residuals, overall_weights(weights), filters)
                fit = ComponentFit(design, weights, filters, patterns, bar.update)
                fit.update(data, coefficients)
            inflate(residuals, patterns, noise, found.inflation)

        parts = fit.solve(data, by_cluster=True)
        estimates = np.concatenate([coefficients[:, None], parts], axis=1)
        if any(self._baselines):
            whole = current_model(cov, recording.info)
            subtract_predicted_baselines(estimates, fit, whole, self._baselines, offset)
        self._overall = fit.overall()
        return estimates

    def _lags(self, contrast: Array) -> range:
        used = [self.terms.lags[term] for term in np.flatnonzero(contrast)]
        return range(max(x.start for x in used), min(x.stop for x in used))

    def _pieces(self, contrast: Array) -> Iterator[tuple[float, slice]]:
        """Yield the factor of each term in a contrast, and its columns there."""
        lags = self._lags(contrast)
        for term in np.flatnonzero(contrast):
            first = self.terms.design.columns[term].start
            first += lags.start - self.terms.lags[term].start
            yield contrast[term], slice(first, first + len(lags))

    def _combine(self, coefficients: Array, contrast: Array) -> Array:
        """Turn a last axis of n columns into the contrast's lags."""
        pieces = self._pieces(contrast)
        return np.sum([x * coefficients[..., y].astype(float) for x, y in pieces], 0)

    def _matrix(self, contrast: Array) -> Array:
        """Return the contrast at each of its lags, shape (q, n)."""
        identity = sparse.eye_array(self.terms.design.n_columns, format="csc")
        pieces = self._pieces(contrast)
        return np.sum([x * identity[:, y].T.toarray() for x, y in pieces], axis=0)

    def _variances_by_cluster(self, *contrast: float) -> tuple[Array, Array]:
        rows = self._matrix(np.array(contrast))
        probed = rows[:: -(-len(rows) // _N_PROBED_LAGS)]
        return self._overall.variances_by_cluster(probed)

    def _errors(self, contrast: Array) -> Array:
        """Return the (b, P, q) parts at all fitted channels, corrected for leverage."""
        parts = self._combine(self._parts, contrast).swapaxes(0, 1)
        return parts / np.sqrt(self._by_cluster(*contrast)[1])[:, None, None]


def _read_blocks(
    raw: mne.io.BaseRaw, names: list[str], samples: Array, p: int
) -> Array:
    """Return (r, P, q) blocks, with the projectors applied to the first p channels."""
    rows, (r, q) = indices(raw.info, names), samples.shape
    data, step = np.empty((r, len(rows), q)), max(2**20 // (len(rows) * q), 1)
    projection = projector(raw.info["projs"], names[:p])
    is_projected = not all(proj["active"] for proj in raw.info["projs"])
    for first in range(0, r, step):
        own, out = samples[first : first + step], data[first : first + step]
        start, stop = int(own.min()), int(own.max()) + 1
        read = raw.get_data(rows, start, stop, verbose="error")
        if np.iscomplexobj(read):
            raise TypeError(
                "The data are complex. Give the real signal or its envelope."
            )
        out[:] = read[:, own - start].swapaxes(0, 1)
        if (broken := np.argwhere(~np.isfinite(out[:, :p]))).size:
            block, row, place = broken[0]
            raise ValueError(
                f"NaN or infinity in channel {names[row]}, at "
                f"{own[block, place] / raw.info['sfreq']:g} s. Mark the channel as "
                "bad, or annotate that span as bad."
            )
        if is_projected:
            out[:, :p] = projection @ out[:, :p]
    return data


def _live_blocks(data: Array, info: mne.Info, terms: RawTerms) -> Array:
    """Tell which blocks hold a signal. Weights would favour the others."""
    with quietly():
        recording = Recording.of_array(data, info)
        is_live = screen(recording, Design.empty(len(data))).source >= 0
    if not is_live.all():
        times = terms.samples[~is_live, 0] / info["sfreq"]
        warn(
            f"The signal drops out in {len(times)} of {len(data)} blocks, which get no "
            f"weight. They begin at {listed(f'{x:.1f}' for x in times)} s."
        )
    return is_live


def _subtract_offsets(data: Array, runs: Array, is_live: Array, wanted: bool) -> Array:
    if not wanted:
        return np.zeros(data.shape[1])
    offset = np.median(data.mean(axis=2)[is_live], axis=0)
    data -= offset[:, None]
    return offset
