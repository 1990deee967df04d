"""The design matrix: shifted copies of the regressor, and all that is nuisance."""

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

    regressor: Array  # (n_volumes,), with mean 0 and variance 1
    scale: float  # the standard deviation that it had
    lags: Array
    nuisance: Array  # orthonormal columns, whose span holds the constant

    @property
    def matrix(self) -> Array:
        """The shifted copies, then the nuisance."""
        return np.hstack([_shifted(self.regressor, self.lags).T, self.nuisance])

    @property
    def dof(self) -> tuple[int, int]:
        """The degrees of freedom of the partial F-test."""
        n_volumes, n_nuisance = self.nuisance.shape
        return len(self.lags), n_volumes - n_nuisance - len(self.lags)


def make_design(
    regressor: Any,
    n_volumes: int,
    *,
    t_r: float,
    lags: Sequence[int] | Array,
    confounds: Any,
    adjust_for: Any,
    high_pass: float | None,
) -> Design:
    """Check the arguments of ``fit_glm`` that make the design, and build it."""
    shifts = _check_lags(lags, n_volumes)
    columns = _columns("regressor", regressor, n_volumes)
    if columns.shape[1] != 1:
        raise ValueError(
            f"regressor must be one series, got {columns.shape[1]}. Pass the others "
            "as adjust_for."
        )
    standard = _standardize(columns)
    if not standard.size:
        raise ValueError("regressor is constant, so no voxel can follow it.")

    others = _standardize(_columns("adjust_for", adjust_for, n_volumes))
    nuisance = np.hstack(
        [
            _columns("confounds", confounds, n_volumes),
            _shifted(others.T, shifts).reshape(-1, n_volumes).T,
            _drift(n_volumes, t_r, high_pass),
        ]
    )
    constant = np.full((n_volumes, 1), n_volumes**-0.5)
    varying = _standardize(nuisance)
    if varying.size:
        varying = linalg.orth(varying, rcond=_RANK_TOLERANCE)
    basis = np.hstack([constant, varying])
    design = Design(standard[:, 0], float(columns.std()), shifts, basis)
    _check_estimable(design)
    return design


def _shifted(series: Array, lags: Array) -> Array:
    """Delay zero-mean series (..., n) by each lag, giving (..., n_lags, n)."""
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
    if isinstance(first, str | PathLike):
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
    own = copies - design.nuisance @ (design.nuisance.T @ copies)
    if linalg.svdvals(own)[-1] < 1e-6:
        raise ValueError(
            "A shifted copy of the regressor is a combination of the other copies, the "
            "confounds and adjust_for, so its effect cannot be told from theirs. Take "
            "the regressor out of confounds and adjust_for, or use fewer lags."
        )
