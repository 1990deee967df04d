"""Amplitudes and latencies of a waveform, with their intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

from mne_kron3._support.types import Array

# The unit of each kind of measure, where {} is that of the data.
UNITS = {
    "mean": "{}",
    "area": "{}·s",
    "peak_amplitude": "{}",
    "peak_latency": "s",
    "fractional_area_latency": "s",
}
# What each mode, named as in MNE, leaves of a waveform.
MODES: dict[str, Callable[[Array], Array]] = {
    "intg": lambda x: x,
    "abs": np.abs,
    "pos": lambda x: np.maximum(x, 0),
    "neg": lambda x: np.minimum(x, 0),
}
_N_RESAMPLES = 2000


@dataclass(frozen=True)
class Measure:
    """One number of an effect with its uncertainty, from :meth:`Effect.measure`.

    ``pandas.DataFrame(measures)`` makes a table of a list of them.

    Attributes
    ----------
    effect, kind, channels : str
        What was measured, and the channels that were averaged.
    tmin, tmax : float
        The first and last time of the window, in seconds.
    value, stderr, low, high : float
        The estimate, its standard error and its confidence interval, in ``unit``.
    p : float | None
        Two-sided, against zero. Only the mean and the signed area have one.
    sme : float | None
        The standardised measurement error (Luck et al. 2021), which is the usual name
        for the standard error of a mean amplitude.
    unit : str
        An SI unit, such as "V" or "s". A slope is per unit of its covariate too.
    confidence : float
        The level of the interval.
    dof : float
        The degrees of freedom of the standard error.
    n_trials : int
        The number of trials, events or subjects that the effect rests on.
    """

    effect: str
    kind: str
    channels: str
    tmin: float
    tmax: float
    value: float
    stderr: float
    low: float
    high: float
    p: float | None
    sme: float | None
    unit: str
    confidence: float
    dof: float
    n_trials: int

    def __str__(self) -> str:
        factor, unit = readable_unit(self.unit)
        value, low, high = (factor * x for x in (self.value, self.low, self.high))
        p = "" if self.p is None else f", p = {self.p:.2g}"
        return (
            f"{self.effect}: {self.kind.replace('_', ' ')} at {self.channels} from "
            f"{self.tmin:.3g} to {self.tmax:.3g} s is {value:.3g} {unit} "
            f"({100 * self.confidence:g}% CI {low:.3g} to {high:.3g}){p}"
        )


class Interval(NamedTuple):
    """An estimate with its uncertainty."""

    value: float
    stderr: float
    low: float
    high: float
    p: float | None


@dataclass(frozen=True)
class Score:
    """A kind of measure, as a function of waveforms over ``times``."""

    kind: str
    mode: str
    fraction: float
    times: Array

    def __call__(self, waves: Array) -> Array:
        """Return the measure of each of (n, q) waveforms."""
        if self.kind == "mean":
            return waves.mean(axis=1)
        if self.kind.startswith("peak"):
            heights = {"pos": waves, "neg": -waves}.get(self.mode, np.abs(waves))
            peaks = heights.argmax(axis=1)
            if self.kind == "peak_latency":
                return self.times[peaks]
            return waves[np.arange(len(waves)), peaks]
        areas = integrate.cumulative_trapezoid(
            MODES[self.mode](waves), self.times, initial=0
        )
        if self.kind == "area":
            return areas[:, -1]
        totals = areas[:, -1:]
        reached = np.argmax(areas * totals >= self.fraction * totals**2, axis=1)
        return np.where(totals[:, 0] != 0, self.times[reached], np.nan)

    def interval(
        self,
        wave: Array,
        errors: Array,
        dof: float,
        confidence: float,
        rng: np.random.Generator,
    ) -> Interval:
        """Measure a (q,) waveform, whose error has the independent (r, q) parts."""
        value, tail = float(self(wave[None])[0]), (1 - confidence) / 2
        if self.kind == "mean" or (self.kind, self.mode) == ("area", "intg"):
            stderr = float(np.linalg.norm(self(errors)))
            reach = float(stats.t.isf(tail, dof)) * stderr
            p = float(2 * stats.t.sf(abs(t_values(value, stderr)), dof))
            return Interval(value, stderr, value - reach, value + reach, p)

        # A wild bootstrap with normal multipliers, which the triangular factor draws
        # more cheaply. The χ² allows for the error of the parts' own size.
        root = np.linalg.qr(errors, mode="r")
        noise = rng.standard_normal((_N_RESAMPLES, len(root))) @ root
        noise /= np.sqrt(rng.chisquare(dof, (_N_RESAMPLES, 1)) / dof)
        scores = self(wave + noise)
        if not (scores := scores[~np.isnan(scores)]).size:
            return Interval(value, np.nan, np.nan, np.nan, None)
        low, high = np.quantile(scores, [tail, 1 - tail]).tolist()
        if UNITS[self.kind] == "s":
            half_step = float(np.ptp(self.times[:2])) / 2
            low, high = low - half_step, high + half_step
        else:
            # Noise raises a peak or a rectified area, in the data as in the resamples.
            # The basic bootstrap interval takes that bias out.
            low, high = min(2 * value - high, value), max(2 * value - low, value)
        return Interval(value, float(scores.std()), low, high, None)


def t_values(values: Array | float, stderr: Array | float) -> Array:
    """Divide, with 0 where both are 0, as at a reference electrode."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(values == 0, 0.0, np.divide(values, stderr))


def readable_unit(unit: str) -> tuple[float, str]:
    """Return the factor from an SI unit to the usual one, and that one's name."""
    usual = {"V": (1e6, "µV"), "T": (1e15, "fT"), "T/m": (1e13, "fT/cm")}
    base, dot, rest = unit.partition("·")
    factor, name = usual.get(base, (1.0, base))
    return factor, name + dot + rest
