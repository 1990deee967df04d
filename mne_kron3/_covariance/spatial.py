"""Γ and the noise model over any channels, after whatever was done to ``cov.data``.

MNE picks, projects, regularises and diagonalises ``cov.data`` in place. The change from
the fitted matrix to the present one is a linear map of the channels, and Γ and the
components go through the same map.
"""

from collections.abc import Sequence

import mne
import numpy as np

from mne_kron3._covariance.record import FitRecord, record_of
from mne_kron3._epochs.channels import by_block, indices, projector, type_scales
from mne_kron3._models.components.mapping import separation_of
from mne_kron3._models.components.model import with_components
from mne_kron3._models.linalg import Whitener
from mne_kron3._models.noise import Noise
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array


def square(cov: mne.Covariance) -> Array:
    """Return the matrix of a full or a diagonal covariance."""
    return np.diag(cov.data) if cov.data.ndim == 1 else cov.data


def rows_in(cov: mne.Covariance, names: Sequence[str]) -> list[int]:
    """Return where these channels stand in the covariance, or say which it lacks."""
    row_of = {name: row for row, name in enumerate(cov.ch_names)}
    if missing := [name for name in names if name not in row_of]:
        raise ValueError(
            f"The covariance does not cover the channels {listed(missing)}. Mark them "
            "as bad or drop them, or compute the covariance with them."
        )
    return [row_of[name] for name in names]


def matrix_of(cov: mne.Covariance, info: mne.Info) -> Array:
    """Return ``cov.data`` over the channels of ``info``."""
    rows = rows_in(cov, info.ch_names)
    return square(cov)[np.ix_(rows, rows)]


def projection_of(cov: mne.Covariance, info: mne.Info) -> Array:
    """Return all projectors over ``info``'s channels, less the covariance's bads."""
    good = ~np.isin(info.ch_names, cov["bads"])
    projection = np.zeros((len(good), len(good)))
    projs, names = (
        [*info["projs"], *cov["projs"]],
        np.array(info.ch_names)[good].tolist(),
    )
    projection[np.ix_(good, good)] = projector(projs, names)
    # Channels that were picked after a projection keep their signal, however few.
    if all(proj["active"] for proj in info["projs"]):
        for rows in by_block(info).values():
            if np.diagonal(projection)[rows].sum() < 0.5:
                projection[rows, rows] = good[rows]
    return projection


def spatial_whitener(
    cov: mne.Covariance, info: mne.Info, matrix: Array | None = None
) -> Whitener:
    """Whiten ``info``'s channels jointly, by ``cov.data`` or a matrix in its order."""
    rows = rows_in(cov, info.ch_names)
    matrix = (square(cov) if matrix is None else matrix)[np.ix_(rows, rows)]
    units = type_scales(info, np.diagonal(matrix))
    return Whitener.of(matrix, units, projection_of(cov, info))


def block_whiteners(cov: mne.Covariance, info: mne.Info) -> dict[str, Array]:
    """Return a (k, p) whitener for each block that MNE treats apart: MEG, EEG."""
    whiteners = {}
    for name, rows in by_block(info).items():
        block = spatial_whitener(cov, mne.pick_info(info, rows, verbose="error")).matrix
        whiteners[name] = block @ np.eye(info["nchan"])[rows]
    return whiteners


def current_gamma(cov: mne.Covariance, record: FitRecord) -> tuple[Array, Array | None]:
    """Return Γ̂ over ``cov.ch_names``, and the map to there from the fitted channels.

    The map is None for a diagonal covariance, which has lost its patterns.
    """
    if not record.gamma.size:
        return cov.data, None
    rows = indices(record.info, cov.ch_names)
    gamma, before = (x[np.ix_(rows, rows)] for x in (record.gamma, record.marginal))
    if cov.data.ndim == 1:
        ratios = np.diagonal(gamma) / np.maximum(np.diagonal(before), 1e-300)
        return cov.data * ratios, None
    picking = np.eye(record.info["nchan"])[rows]
    factor = np.trace(cov.data) / np.trace(before)
    roots = np.sqrt(np.diagonal(cov.data))
    if np.all(np.abs(cov.data - factor * before) <= 1e-12 * np.outer(roots, roots)):
        return factor * gamma, np.sqrt(factor) * picking
    units = type_scales(record.info, np.diagonal(record.marginal))[rows]
    projection = projector(cov["projs"], cov.ch_names)
    old, new = (Whitener.of(x, units, projection) for x in (before, cov.data))
    overlap = new.axes.T @ old.axes
    change = new.colouring @ overlap @ old.matrix
    # What the fitted data never had is taken as it is now.
    added = new.colouring @ (np.eye(len(overlap)) - overlap @ overlap.T)
    return change @ gamma @ change.T + added @ added.T, change @ picking


def current_model(cov: mne.Covariance, info: mne.Info) -> Noise:
    """Return the noise model over the channels of ``info``."""
    record = record_of(cov)
    gamma, change = current_gamma(cov, record)
    kinds = record.info.get_channel_types(indices(record.info, cov.ch_names))
    roots = np.sqrt([record.scales[kind] for kind in kinds])
    gamma = (np.diag(gamma) if gamma.ndim == 1 else gamma) / np.outer(roots, roots)
    spatial = spatial_whitener(cov, info, gamma)
    single = Noise(
        spatial, record.temporal, record.trial_variances[record.trials, None]
    )
    if (found := record.components) is None or change is None:
        return single
    # Picks and projectors apply to the patterns as they do to the data.
    fitted = np.sqrt([record.scales[x] for x in record.info.get_channel_types()])
    patterns = (change * fitted / roots[:, None]) @ found.patterns
    mixing = spatial.matrix @ patterns[rows_in(cov, info.ch_names)]
    separation = separation_of(
        mixing, found.relative_psd, found.prior_dof, found.relative_delta
    )
    return with_components(single, separation, found.frequencies)
