"""The design matrix: lagged copies of the regressor, then the nuisance regressors.

Runs lie end to end. They share the columns of the lagged copies, and so the response,
but each has nuisance columns of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import linalg

from mne_kron3._support.checks import check_count, check_positive
from mne_kron3._support.types import Array
from mne_kron3.fmri._confounds.files import read_confounds

# Directions this much weaker than the strongest are rounding error.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Design:
    """A design of full rank, with columns of comparable size."""

    regressor: Array  # (n_volumes,), with mean 0 in each run and variance 1 overall
    scale: float  # its original standard deviation
    lags: Array
    nuisance: Array  # orthonormal columns, whose span holds each run's intercept
    run_starts: Array  # the index of each run's first volume

    @property
    def matrix(self) -> Array:
        """The (n_volumes, n_lags + n_nuisance) design matrix."""
        copies = [_lagged(run, self.lags).T for run in self.split(self.regressor)]
        return np.hstack([np.vstack(copies), self.nuisance])

    @property
    def dof(self) -> tuple[int, int]:
        """The degrees of freedom of the partial F-test."""
        n_volumes, n_nuisance = self.nuisance.shape
        return len(self.lags), n_volumes - n_nuisance - len(self.lags)

    def split(self, series: Array) -> list[Array]:
        """Cut (..., n_volumes) series into their runs."""
        return np.split(series, self.run_starts[1:], axis=-1)


def make_design(
    regressor: Any,
    run_lengths: Sequence[int],
    *,
    t_r: float,
    lags: Sequence[int] | Array,
    confounds: Any,
    adjust_for: Any,
    high_pass: float | None,
) -> Design:
    """Check the arguments of ``fit_glm`` that make the design, and build it."""
    lags = _check_lags(lags, min(run_lengths))
    regressors = _per_run("regressor", regressor, run_lengths)
    series = np.concatenate([_centred(*item) for item in regressors.items()])
    bases = [
        _nuisance_basis(own_confounds, others, lags, t_r, high_pass)
        for own_confounds, others in zip(
            _per_run("confounds", confounds, run_lengths).values(),
            _per_run("adjust_for", adjust_for, run_lengths).values(),
            strict=True,
        )
    ]
    design = Design(
        regressor=series / series.std(),
        scale=float(series.std()),
        lags=lags,
        nuisance=linalg.block_diag(*bases),
        run_starts=np.cumsum([0, *run_lengths[:-1]]),
    )
    _check_estimable(design)
    return design


def _centred(name: str, columns: Array) -> Array:
    """Return one run's regressor less its mean."""
    if columns.shape[1] != 1:
        raise ValueError(
            f"{name} must be one series, got {columns.shape[1]}. Pass the others as "
            "adjust_for."
        )
    if not _standardize(columns).size:
        raise ValueError(f"{name} is constant, so no voxel can follow it.")
    return columns[:, 0] - columns.mean()


def _nuisance_basis(
    confounds: Array, others: Array, lags: Array, t_r: float, high_pass: float | None
) -> Array:
    """Return an orthonormal basis of all the nuisance regressors of one run."""
    n_volumes = len(confounds)
    copies = _lagged(_standardize(others).T, lags).reshape(-1, n_volumes).T
    drifts = _drift(n_volumes, t_r, high_pass)
    varying = _standardize(np.hstack([confounds, copies, drifts]))
    if varying.size:
        varying = linalg.orth(varying, rcond=_RANK_TOLERANCE)
    intercept = np.full((n_volumes, 1), n_volumes**-0.5)
    return np.hstack([intercept, varying])


def _lagged(series: Array, lags: Array) -> Array:
    """Delay zero-mean series (..., n) of one run by each lag: (..., n_lags, n)."""
    n_volumes = series.shape[-1]
    source = np.arange(n_volumes) - lags[:, None]
    # Beyond the run the series is unknown, and its mean is the best guess.
    known = (source >= 0) & (source < n_volumes)
    return np.where(known, series[..., source % n_volumes], 0.0)


def _check_lags(lags: Sequence[int] | Array, n_volumes: int) -> Array:
    if np.ndim(lags) != 1 or not len(lags):
        raise ValueError(
            f"lags must list the shifts in volumes, such as range(-2, 8), got {lags!r}."
        )
    for lag in lags:
        check_count("Each lag, in volumes,", lag, low=1 - n_volumes)
        if lag >= n_volumes:
            raise ValueError(f"Lag {lag} lies beyond the run of {n_volumes} volumes.")
    if len(set(lags)) < len(lags):
        raise ValueError(f"lags must not repeat, got {np.array(lags).tolist()}.")
    return np.array(lags, dtype=int)


def _per_run(name: str, value: Any, run_lengths: Sequence[int]) -> dict[str, Array]:
    """Return each run's (n_volumes, n_columns) table, under its name for errors."""
    n_runs = len(run_lengths)
    if n_runs == 1:
        return {name: _columns(name, value, run_lengths[0])}
    if value is None or (isinstance(value, list | tuple) and not value):
        value = [None] * n_runs
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != n_runs:
        raise ValueError(
            f"bold has {n_runs} runs, so {name} must be a list of {n_runs} entries, "
            "one for each run and in the same order."
        )
    return {
        f"{name}[{run}]": _columns(f"{name}[{run}]", value[run], n_volumes)
        for run, n_volumes in enumerate(run_lengths)
    }


def _columns(name: str, value: Any, n_volumes: int) -> Array:
    """Turn a series, table, file or list of those into (n_volumes, n_columns)."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return np.empty((n_volumes, 0))
    if isinstance(value, str | PathLike):
        value = read_confounds(value)
    if isinstance(value, list | tuple) and not _is_rows(value, n_volumes):
        return np.hstack([_columns(name, part, n_volumes) for part in value])
    try:
        table = pd.DataFrame(value)
        columns = table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers, one row per volume: {error}"
        ) from error

    if len(columns) != n_volumes:
        raise ValueError(
            f"{name} has {len(columns)} volumes, but bold has {n_volumes}. Check that "
            "they are of the same run. If the scanner marked dummy scans that bold "
            "lacks, pass n_dummy to volume_epochs and heartbeat_confounds."
        )
    if not np.isfinite(columns).all():
        volume, column = np.argwhere(~np.isfinite(columns))[0]
        raise ValueError(
            f"{name} is not finite at volume {volume}, in column "
            f"{table.columns[column]!r}. Fill it in, as read_confounds does for a file."
        )
    return columns


def _is_rows(items: Sequence[Any], n_volumes: int) -> bool:
    """Tell a plain list of numbers or of rows from a list of tables."""
    first = items[0]
    if first is None or isinstance(first, str | PathLike):
        return False
    if isinstance(first, list | tuple) and len(items) != n_volumes:
        return False
    return np.ndim(first) == 0 or (np.ndim(first) == 1 and len(items) == n_volumes)


def _standardize(columns: Array) -> Array:
    """Give columns mean 0 and variance 1, and leave out the constant ones."""
    spread = columns.std(axis=0)
    varies = spread > 1e-13 * np.abs(columns).max(axis=0)
    return (columns - columns.mean(axis=0))[:, varies] / spread[varies]


def _drift(n_volumes: int, t_r: float, high_pass: float | None) -> Array:
    if high_pass is None:
        return np.empty((n_volumes, 0))
    check_positive("high_pass", high_pass)
    if high_pass >= 0.5 / t_r:
        raise ValueError(
            f"high_pass is in Hz and must be below {0.5 / t_r:g}, got {high_pass!r}. "
            "For a cut-off period of 128 s, pass 1 / 128."
        )
    times = t_r * np.arange(n_volumes)
    return make_first_level_design_matrix(times, high_pass=high_pass).to_numpy()


def _check_estimable(design: Design) -> None:
    n_volumes, n_nuisance = design.nuisance.shape
    n_lags, dof = design.dof
    if dof < 1:
        raise ValueError(
            f"{n_volumes} volumes are too few for {n_lags} lags and {n_nuisance} "
            "independent confounds. Use fewer lags or confounds."
        )
    copies = design.matrix[:, :n_lags] / np.sqrt(n_volumes)
    residuals = copies - design.nuisance @ (design.nuisance.T @ copies)
    if linalg.svdvals(residuals)[-1] < 1e-6:
        raise ValueError(
            "A shifted copy of the regressor is a combination of the other copies, the "
            "confounds and adjust_for, so its effect cannot be told from theirs. Take "
            "the regressor out of confounds and adjust_for, or use fewer lags."
        )
