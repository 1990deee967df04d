"""What the layers above may know about how a covariance was fitted."""

from dataclasses import dataclass
from typing import Any

import mne

from mne_kron3._covariance.record import Findings, record_of


@dataclass(frozen=True, eq=False)
class FitSummary:
    """The options and the outcome of a fit, without its arrays."""

    info: mne.Info  # of the channels that were fitted
    settings: dict[str, Any]  # the options of `compute_covariance`
    findings: Findings
    rank: int
    rank_reasons: dict[str, str]  # by block of channels
    n_trials: int  # that are alive and distinct
    n_sweeps: int
    trend_order: int  # 1 if each epoch's level was ignored, 2 if its slope was too
    has_floor: bool
    shrinkage: float
    is_gamma: bool  # whether ``cov.data`` is Γ̂ itself
    optimism: float  # ``cov.data`` over the power of the fitted epochs


def summarize(cov: mne.Covariance, caller: str = "This") -> FitSummary:
    """Return the summary of a Kron3Covariance's fit."""
    record = record_of(cov, caller)
    return FitSummary(
        info=record.info,
        settings=dict(record.settings),
        findings=record.findings,
        rank=len(record.solution.gamma),
        rank_reasons=record.rank_reasons,
        n_trials=len(record.trials),
        n_sweeps=len(record.solution.log_likelihoods),
        trend_order=record.temporal.trend_order,
        has_floor=bool(record.temporal.floor),
        shrinkage=record.solution.shrinkage,
        is_gamma=record.settings["spatial"] == "gamma" or not record.marginal.size,
        optimism=record.optimism,
    )
