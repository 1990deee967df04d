"""A term or a contrast, with its errors."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from scipy import stats

from mne_kron3._covariance.averages import power_under
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._epochs.channels import indices
from mne_kron3._epochs.loading import time_window
from mne_kron3._support.checks import check_number, check_option
from mne_kron3._support.messages import listed
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Picks, Seed, Verbose
from mne_kron3.stats import _figures
from mne_kron3.stats._fit import Fit
from mne_kron3.stats._measures import MODES, UNITS, Measure, Score, t_values
from mne_kron3.stats._picks import channels_to_average, si_unit
from mne_kron3.stats._test import permutation_test
from mne_kron3.stats._test_result import PermutationTest
from mne_kron3.stats._test_scores import Band

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Effect:
    r"""A term or a contrast of a :class:`Regression`, at every channel and time.

    Its standard error comes from the trials themselves, so it holds where the noise
    model does not. Trial :math:`k` has the part :math:`a_k e_k / \sqrt{1 - h_k}` in the
    error, with :math:`a_k` its factor in the effect, :math:`e_k` its residual and
    :math:`h_k` its leverage. The squares of the parts sum to the variance, which is
    the HC2 sandwich estimate.

    Attributes
    ----------
    name : str
        The term, or the contrast as it was written.
    """

    def __init__(
        self, name: str, fit: Fit, contrast: Array, terms: Sequence["Effect"] = ()
    ) -> None:
        self.name = name
        self._fit, self._contrast, self._terms = fit, contrast, list(terms)

    def __repr__(self) -> str:
        times = self._template.times
        return (
            f"<Effect | {self.name!r}, {self.n_trials} {self._fit.unit}, "
            f"{len(self._template.ch_names)} channels, {times[0]:g} to {times[-1]:g} s>"
        )

    def __iter__(self) -> Any:
        """Unpack as the named tuple of `mne.stats.linear_regression` does."""
        return iter([self.beta, self.stderr, self.t_val, self.p_val, self.mlog10_p_val])

    def __getitem__(self, index: int) -> mne.Evoked:
        return list(self)[index]

    @cached_property
    def beta(self) -> mne.Evoked:
        """The estimate, in SI units; for a slope, per unit of its covariate."""
        return self._evoked(self._value)

    @cached_property
    def stderr(self) -> mne.Evoked:
        """Its standard error, in the same units."""
        return self._evoked(self._stderr)

    @cached_property
    def t_val(self) -> mne.Evoked:
        """The estimate over its standard error."""
        return self._evoked(self._t)

    @cached_property
    def p_val(self) -> mne.Evoked:
        """The two-sided p-value at each channel and time, not corrected."""
        return self._evoked(self._p)

    @cached_property
    def mlog10_p_val(self) -> mne.Evoked:
        """Minus the decimal logarithm of that p-value."""
        return self._evoked(-np.log10(self._p))

    @cached_property
    def dof(self) -> float:
        """Satterthwaite's degrees of freedom of the standard error.

        In a group, a channel that is bad in some subjects has fewer.
        """
        return float(self._dofs.max())

    @cached_property
    def n_trials(self) -> int:
        """The number of trials that it rests on; in a group, of subjects."""
        return self._fit.count(self._contrast)

    @cached_property
    def cov(self) -> Kron3Covariance:
        """The covariance for ``fit_dipoles`` and MNE's inverses of ``beta``.

        As those expect, the noise of ``beta`` is ``cov.data / beta.nave``.
        """
        with borrowed_threads():
            cov = self._fit.noise(self._contrast).copy()
            errors = self._fit.errors(self._contrast)
            cov["data"] *= self._nave * power_under(cov, errors, self._template.info)
        return cov

    def measure(
        self,
        kind: str,
        *,
        picks: Picks,
        tmin: float | None = None,
        tmax: float | None = None,
        mode: str | None = None,
        fraction: float = 0.5,
        confidence: float = 0.95,
        rng: Seed = 0,
    ) -> Measure:
        """Measure an amplitude or a latency, with its confidence interval.

        Parameters
        ----------
        kind : str
            "mean", "area", "peak_amplitude", "peak_latency" or
            "fractional_area_latency".
        picks : str | list | slice
            A channel, or several of one type, which are averaged first.
        tmin, tmax : float | None
            The window in seconds, both ends included. None is the effect's own end.
        mode : "pos" | "neg" | "abs" | "intg" | None
            Whether a peak or an area is that of the positive values, the negative ones,
            the absolute ones, or of all with their signs. None is "intg" for "area",
            and otherwise "abs".
        fraction : float
            The share of the area that lies before its latency.
        confidence : float
            The level of the interval.
        rng : int | numpy.random.Generator | None
            The source of randomness for the measures that are resampled.

        Returns
        -------
        measure : Measure
            The value with its standard error and interval, in SI units.

        Notes
        -----
        The mean and the signed area are linear, so their errors follow directly from
        the trials' parts, with Student's t. The others are taken of 2,000 waveforms,
        each the estimate plus a random combination of those parts: a wild bootstrap.
        Latencies are times of samples, as in :mod:`mne.stats.erp`, so their intervals
        reach half a sample further.
        """
        check_option("kind", kind, UNITS)
        mode = ("intg" if kind == "area" else "abs") if mode is None else mode
        check_option("mode", mode, MODES)
        check_number("fraction", fraction, 0, 1)
        check_number("confidence", confidence, 0, 1)
        info, times = self._template.info, self._template.times
        names = channels_to_average(info, picks)
        window = time_window(times, info["sfreq"], tmin, tmax)
        wave, errors = self._waveform(names)
        found = Score(kind, mode, fraction, times[window]).interval(
            wave[window],
            errors[:, window],
            dof := self._dof_at(names),
            confidence,
            np.random.default_rng(rng),
        )
        return Measure(
            effect=self.name,
            kind=kind,
            channels=listed(names, len(names)),
            tmin=float(times[window][0]),
            tmax=float(times[window][-1]),
            **found._asdict(),
            sme=found.stderr if kind == "mean" else None,
            unit=UNITS[kind].format(si_unit(info, names[0])),
            confidence=confidence,
            dof=dof,
            n_trials=self.n_trials,
        )

    @mne.verbose
    def test(
        self,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
        picks: Picks = None,
        band: Band | None = None,
        alpha: float = 0.05,
        n_permutations: int = 1000,
        rng: Seed = None,
        verbose: Verbose = None,
    ) -> PermutationTest:
        r"""Test by permutation whether there is an effect, and find when and where.

        Parameters
        ----------
        tmin, tmax : float | None
            The window in seconds, both ends included. None is the effect's own end.
        picks : str | list | slice | None
            The channels, of which the good data channels are tested together.
        band : tuple of float | None
            The frequencies in Hz at which the effect is expected, such as (30, 50).
            None favours slow responses. Choose it before you look at the effect.
        alpha : float
            The largest corrected p of a span that is listed.
        n_permutations : int
            The number of arrangements, the observed one included. If there are no more
            than that, each is taken once.
        rng : int | numpy.random.Generator | None
            The source of randomness. A number makes the result repeatable.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        test : PermutationTest
            One p-value for the window, and the spans of time that carry the effect.

        Notes
        -----
        A difference, a slope or an interaction is permuted within runs, with the other
        terms held. A response against zero has its signs flipped. The noise and the
        weights are fitted anew without the tested term. With its regressor :math:`a`
        and the weighted, whitened residuals :math:`u` of trial :math:`k`, component
        :math:`c` has the score

        .. math:: z_c(t) = \sum_k a_k u_{kc}(t) / \sqrt{V_c},

        where :math:`V_c` is the sandwich variance of the sum. The scores form a matrix
        :math:`Z`, in which strong spatial modes and slow waves count for more, and the
        window's statistic is :math:`\|Z Z^T\|_F^2`. The spans come from the sum of
        squares at each time, of data that are whitened in space only. Both are judged
        together, so that ``p`` is never above that of a span.
        """
        sample = self._fit.sample(self._contrast)
        return permutation_test(
            sample,
            self._evoked(self._t),
            sample.unit or self._fit.unit,
            tmin=tmin,
            tmax=tmax,
            picks=picks,
            band=band,
            alpha=alpha,
            n_permutations=n_permutations,
            rng=rng,
        )

    def plot(
        self,
        picks: Picks = None,
        *,
        times: float | Sequence[float] | None = None,
        confidence: float = 0.95,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Draw the waveform with its confidence band, and maps of t.

        A contrast of a few terms is drawn below those terms.

        Parameters
        ----------
        picks : str | list | slice | None
            A channel, or several of one type, which are averaged. None is the good
            channel with the largest t values.
        times : float | list of float | None
            The times of the maps, in seconds. None takes the strongest sample in each
            quarter after the event. Without sensor positions there are no maps.
        confidence : float
            The level of the band. It holds at each time, and not at all times at once.
        axes : matplotlib.axes.Axes | None
            Where to draw the effect's own waveform, with nothing else. None makes a
            new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        check_number("confidence", confidence, 0, 1)
        t_val = self._template.copy()
        t_val.data[:] = self._t
        picks = _figures.strongest_channel(t_val) if picks is None else picks
        names = channels_to_average(t_val.info, picks)
        own = self._curve(names, confidence)
        is_shown = axes is None and len(self._terms) <= _figures.MAX_TERMS
        terms = [x._curve(names, confidence) for x in self._terms if is_shown]
        return _figures.plot_effect(
            own, terms, t_val, names, times, confidence, axes, show
        )

    @cached_property
    def _template(self) -> mne.Evoked:
        return self._fit.template(self._contrast)

    @cached_property
    def _value(self) -> Array:
        return self._fit.value(self._contrast)

    @cached_property
    def _stderr(self) -> Array:
        squares = [
            np.einsum("rit,rit->it", x, x) for x in self._fit.errors(self._contrast)
        ]
        return np.sqrt(np.sum(squares, axis=0))

    @cached_property
    def _dofs(self) -> Array:
        return np.broadcast_to(self._fit.dof(self._contrast), len(self._value))

    def _dof_at(self, names: list[str]) -> float:
        return float(self._dofs[indices(self._template.info, names)].min())

    @cached_property
    def _nave(self) -> int:
        """A whole number of at least 1, as FIF files hold it."""
        return int(np.clip(round(self._fit.nave(self._contrast)), 1, 2**31 - 1))

    @property
    def _t(self) -> Array:
        return t_values(self._value, self._stderr)

    @cached_property
    def _p(self) -> Array:
        p = 2 * stats.t.sf(np.abs(self._t), self._dofs[:, None])
        return np.maximum(p, np.finfo(float).tiny)

    def _evoked(self, data: Array) -> mne.Evoked:
        evoked = self._template.copy()
        evoked.data[:], evoked.comment, evoked.nave = data, self.name, self._nave
        if data is not self._value:
            evoked.baseline = None  # MNE would subtract it again on reading a file.
        return evoked

    def _waveform(self, names: list[str]) -> tuple[Array, Array]:
        """Return the (q,) mean of some channels, and the (r, q) parts of its error."""
        rows = indices(self._template.info, names)
        mixing = np.zeros((1, len(self._value)))
        mixing[0, rows] = 1 / len(rows)
        errors = np.concatenate([*self._fit.errors(self._contrast, mixing)])
        return self._value[rows].mean(axis=0), errors[:, 0]

    def _curve(self, names: list[str], confidence: float) -> _figures.Curve:
        wave, errors = self._waveform(names)
        quantile = stats.t.isf((1 - confidence) / 2, self._dof_at(names))
        reach = quantile * np.linalg.norm(errors, axis=0)
        label = f"{self.name} ({self.n_trials} {self._fit.unit})"
        return _figures.Curve(label, self._template.times, wave, reach)
