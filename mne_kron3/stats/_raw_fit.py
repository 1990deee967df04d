"""A lagged design fitted to a Raw, as the `Fit` that effects are made of."""

from collections.abc import Iterator

import mne
import numpy as np

from mne_kron3._covariance.averages import power_under
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._epochs.channels import blank_evoked, pick_info
from mne_kron3._epochs.continuous import load_blocks
from mne_kron3._models.estimate import satterthwaite_dof
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array, Picks
from mne_kron3.stats._epochs_fit import Interval, baseline_samples, channels_of_types
from mne_kron3.stats._fit import Sample, covariance_of_errors
from mne_kron3.stats._raw_design import RawTerms
from mne_kron3.stats._raw_estimating import estimate_responses

# A contrast's leverages and variance are averaged over about this many of its lags.
_N_PROBED_LAGS = 8
# The usual bound on the variance inflation factor.
_COLLINEAR = 10


class RawFit:
    """A contrast has a factor for each term, and covers the lags that its terms share.

    The independent parts of its error are those of the clusters of blocks.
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
        self.terms, self.model = terms, model
        blank = blank_evoked(raw.info).apply_proj(verbose="error")
        blank.decimate(decim, verbose="error")
        picked = blank.copy().pick("data" if picks is None else picks, exclude="bads")
        names = channels_of_types(raw.info, picked.get_channel_types())
        self._info, self._picked = pick_info(blank.info, names), picked.info
        names += [name for name in picked.ch_names if name not in names]
        self._rows = [names.index(name) for name in picked.ch_names]
        samples = [
            baseline_samples(interval, self.template(term))
            for interval, term in zip(baselines, np.eye(len(baselines)), strict=True)
        ]
        data = load_blocks(raw, names, self._info["nchan"], terms.samples * decim)
        self._estimate = estimate_responses(
            data, self._info, terms, samples, model, weighted
        )
        self._known: dict[bytes, tuple[Array, Array]] = {}

    def template(self, contrast: Array) -> mne.Evoked:
        """Return the picked channels at the times that the contrast's terms share."""
        lags = self._lags(contrast)
        data = np.zeros((len(self._rows), len(lags)))
        tmin = lags.start / self._info["sfreq"]
        return mne.EvokedArray(data, self._picked, tmin, verbose="error")

    def value(self, contrast: Array) -> Array:
        """Return the contrast, shape (p, q)."""
        return self._combine(self._estimate.coefficients, contrast)[self._rows]

    def errors(self, contrast: Array, mixing: Array | None = None) -> Iterator[Array]:
        """Yield each cluster's part in its error."""
        parts = self._errors(contrast)[:, self._rows]
        if mixing is not None:
            used = mixing.any(axis=0)  # A bad channel may hold NaN.
            parts = mixing[:, used] @ parts[:, used]
        yield parts

    def dof(self, contrast: Array) -> float:
        """Return the degrees of freedom of the sum of their squares."""
        return satterthwaite_dof(*self._by_cluster(contrast))

    def count(self, contrast: Array) -> int:
        """Return the number of events of the contrast's terms that have a weight."""
        design, weights = self.terms.design, self._estimate.plain.weights
        used = [
            self.terms.events[x][
                np.any(design.at_lags(weights, design.terms[x]) > 0, 1)
            ]
            for x in np.flatnonzero(contrast)
        ]
        return len(np.unique(np.concatenate(used)))

    def nave(self, contrast: Array) -> float:
        """Return the noise of a sample of the recording over that of the contrast."""
        if (cov := self._estimate.cov) is None:
            return float(1 / self._by_cluster(contrast)[0].sum())
        return 1 / max(power_under(cov, [self._errors(contrast)], self._info), 1e-9)

    def noise(self, contrast: Array) -> Kron3Covariance:
        """Return the model of its own error, which the overlap has shaped."""
        errors, template = self.errors(contrast), self.template(contrast)
        return covariance_of_errors(errors, template, self.model)

    def sample(self, contrast: Array) -> Sample:
        """Return each cluster's part in the estimate, whose sign a test flips.

        That is its part in the error, plus its share of the value. The parts have their
        weights already. To weight them again would favour those that are little more
        than that share, and these all agree in sign.
        """
        (variances, kept), p = self._by_cluster(contrast), self._info["nchan"]
        used = variances > 1e-9 * variances.sum()
        roots = np.sqrt(variances[used] / variances.sum())[:, None, None]
        parts = self._combine(self._estimate.parts[:p], contrast).swapaxes(0, 1)[used]
        # As in the jackknife (HC3): a test pools so many numbers that it would take a
        # slight shortfall of the residuals for an effect.
        parts /= kept[used, None, None]
        value = self._combine(self._estimate.coefficients[:p], contrast)
        return Sample(
            *(parts / roots + roots * value, self._info, self.template(contrast).times),
            *(roots[:, 0], np.ones(1), np.zeros(len(parts), int)),
            model=self.model,
            weighted=False,
            unit="stretches",
        )

    def objection(self, contrast: Array) -> str | None:
        """Say why a contrast cannot be estimated, if it cannot.

        That is so if overlap inflates its variance tenfold, to more than two events of
        each term would leave. At a fixed pace, only the first and last tell anything.
        """
        names, fit = np.array(self.terms.names), self._estimate.plain
        if not self._lags(contrast):
            return f"The windows of {listed(names[contrast != 0])} share no time."
        rows = self._matrix(contrast)
        solved, apart = fit.solve(rows), rows**2 @ (1 / fit.diagonal)
        bounds = np.maximum(_COLLINEAR * apart, contrast @ contrast / 2)
        if (excess := np.sum(solved * rows, axis=1) / bounds).max() <= 1:
            return None
        worst = np.abs(solved[excess.argmax()])
        sizes = np.array([worst[x].max() for x in self.terms.design.columns])
        return (
            "The timing of the events does not separate the responses of "
            f"{listed(names[sizes > 0.1 * sizes.max()])} from one another or from "
            "their neighbours': that needs intervals that vary. A difference between "
            "terms may still be estimable. Otherwise shorten the windows, or leave a "
            "term out."
        )

    def _lags(self, contrast: Array) -> range:
        used = [self.terms.lags[term] for term in np.flatnonzero(contrast)]
        return range(max(x.start for x in used), min(x.stop for x in used))

    def _columns(self, contrast: Array) -> Iterator[tuple[float, slice]]:
        """Yield the factor of each term in a contrast, and its columns there."""
        lags = self._lags(contrast)
        for term in np.flatnonzero(contrast):
            first = self.terms.design.columns[term].start
            first += lags.start - self.terms.lags[term].start
            yield contrast[term], slice(first, first + len(lags))

    def _combine(self, coefficients: Array, contrast: Array) -> Array:
        """Turn a last axis of n columns into the contrast's lags."""
        terms = (
            x * coefficients[..., y].astype(float) for x, y in self._columns(contrast)
        )
        return np.asarray(sum(terms))

    def _matrix(self, contrast: Array) -> Array:
        """Return the contrast at each of its lags, shape (q, n)."""
        rows = np.zeros((len(self._lags(contrast)), self.terms.design.n_columns))
        for factor, columns in self._columns(contrast):
            np.fill_diagonal(rows[:, columns], factor)
        return rows

    def _by_cluster(self, contrast: Array) -> tuple[Array, Array]:
        """Return each cluster's variance, and the share that its residuals keep."""
        if (key := contrast.tobytes()) not in self._known:
            rows = self._matrix(contrast)
            probed = rows[:: -(-len(rows) // _N_PROBED_LAGS)]
            self._known[key] = self._estimate.fit.variances_by_cluster(probed)
        return self._known[key]

    def _errors(self, contrast: Array) -> Array:
        """Return the (b, P, q) parts at all fitted channels, corrected for leverage."""
        parts = self._combine(self._estimate.parts, contrast).swapaxes(0, 1)
        return parts / np.sqrt(self._by_cluster(contrast)[1])[:, None, None]
