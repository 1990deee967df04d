"""What a covariance knows beyond MNE's spatial matrix."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from mne_kron3._epochs.cropping import samples_between
from mne_kron3._epochs.samples import shifted
from mne_kron3._models.kronecker.solution import Solution
from mne_kron3._models.options import check_dense
from mne_kron3._models.temporal.covariance import Baseline, TemporalCovariance, Window
from mne_kron3._support.types import Array


@dataclass(frozen=True)
class Findings:
    """What a fit found wrong with its data, and left out."""

    dead: tuple[int, ...] = ()  # epochs that are flat, or in which the signal drops out
    loud: tuple[int, ...] = ()  # epochs that would have set the scale
    railed: tuple[str, ...] = ()  # channels that are flat in most epochs
    blank: tuple[float, ...] = ()  # times without noise, anywhere in the epoch


@dataclass(frozen=True, eq=False)
class FittedComponents:
    """What k components add to the single product; see `Noise`."""

    patterns: Array  # (p, k)
    relative_psd: Array  # (k, f)
    frequencies: Array  # (f,)
    relative_delta: Array  # (r, k): over the single product's δ
    prior_dof: Array  # (k,)


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The facts of one fit. They stay true when MNE picks or regularises channels."""

    info: mne.Info  # of the p channels that were fitted
    sfreq: float
    times: Array
    events: Array
    selection: Array
    runs: Array
    source: Array  # for each epoch, its place among the model's trials; -1 if dead
    fingerprints: Array  # see `fingerprints_of`; empty in files of version 1

    solution: Solution
    temporal: TemporalCovariance
    first_fitted: int  # the sample of ``times`` at which ``temporal`` starts
    delta: Array
    # Γ̂ and the first ``cov.data``, (p, p). Both are empty if ``cov.data`` is Γ̂.
    gamma: Array
    marginal: Array
    scales: dict[str, float]  # by channel type: Γ̂ over the likelihood's own Γ
    optimism: float  # ``cov.data`` over the power of the fitted epochs
    inclusion: (
        Array  # how far each of the model's trials counts in ``cov.data``, 0 to 1
    )
    components: FittedComponents | None

    spectrum: Array  # the residuals' periodogram after Γ and Δ, on the scale of Ψ
    findings: Findings
    rank_reasons: dict[str, str]
    settings: dict[str, Any]

    @property
    def trial_variances(self) -> Array:
        """The diagonal of Δ, whatever its structure."""
        return self.delta if self.delta.ndim == 1 else self.delta.diagonal()

    @property
    def trials(self) -> Array:
        """For each of the model's trials, the first epoch that it stands for."""
        places, first = np.unique(self.source, return_index=True)
        return first[places >= 0]

    def window(self, times: Array, baseline: Baseline, **options: Any) -> Window:
        """Place samples at ``times``, with their baseline, among the fitted ones."""
        offset = samples_between(self.times[0], times[0], self.sfreq)
        blank = [
            samples_between(self.times[0], x, self.sfreq) for x in self.findings.blank
        ]
        options.setdefault("blank", np.isin(offset + np.arange(len(times)), blank))
        start = offset - self.first_fitted
        return Window(start, len(times), shifted(baseline, start), **options)

    def psi(self) -> Array:
        """Return Ψ over ``times``, with zeros for blank samples."""
        check_dense(len(self.times))
        baseline = shifted(self.temporal.baseline, self.first_fitted)
        window = self.window(self.times, baseline)
        psi = self.temporal.matrix(window)
        if len(self.times) > self.temporal.n_times and window.blank is not None:
            psi[window.blank] = psi[:, window.blank] = 0
        return psi


def record_of(cov: mne.Covariance, caller: str = "This") -> FitRecord:
    """Return the record of a Kron3Covariance, or explain why there is none."""
    if isinstance(record := getattr(cov, "_record", None), FitRecord):
        return record
    message = f"{caller} needs a Kron3Covariance, got {type(cov).__name__}."
    if isinstance(cov, mne.Covariance):
        message += (
            " A plain covariance has no Ψ and Δ; they are lost in a -cov.fif file and "
            "in a sum. Use mne_kron3.compute_covariance, and save to -cov.h5."
        )
    raise TypeError(message)
