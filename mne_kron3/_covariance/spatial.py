"""Whitening in space, always from what ``cov.data`` holds now."""

from dataclasses import dataclass

import mne
import numpy as np

from mne_kron3._epochs.channels import by_block, projector, type_scales
from mne_kron3._models.linalg import positive_eigh
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array


@dataclass
class Whitener:
    """A pseudo-inverse root of a covariance over n channels or samples, of rank k."""

    matrix: Array  # (k, n)
    axes: Array  # (n, k): orthonormal, from whitened components back to the n places

    @property
    def symmetric(self) -> Array:
        """The (n, n) whitener whose output stays closest to its input."""
        return self.axes @ self.matrix


def square(cov: mne.Covariance) -> Array:
    """Return the matrix of a full or a diagonal covariance."""
    return np.diag(cov.data) if cov.data.ndim == 1 else cov.data


def projected(cov: mne.Covariance, info: mne.Info) -> tuple[Array, Array]:
    """Return the covariance of ``info``'s channels under all projectors, and theirs."""
    row_of = {name: row for row, name in enumerate(cov.ch_names)}
    if missing := [x for x in info.ch_names if x not in row_of or x in cov["bads"]]:
        raise ValueError(
            f"The covariance does not cover the channels {listed(missing)}. Mark them "
            "as bad or drop them, or compute the covariance with them."
        )
    rows = [row_of[name] for name in info.ch_names]
    projection = projector([*info["projs"], *cov["projs"]], info.ch_names)
    return projection @ square(cov)[np.ix_(rows, rows)] @ projection, projection


def eigenpairs(matrix: Array, info: mne.Info, rows: Array) -> tuple[Array, ...]:
    """Decompose some rows with each type at unit amplitude; return the scales too."""
    scales = type_scales(info, np.diagonal(matrix))[rows]
    return *positive_eigh(matrix[np.ix_(rows, rows)] / np.outer(scales, scales)), scales


def spatial_whitener(
    cov: mne.Covariance, info: mne.Info, scales: dict[str, float] | None = None
) -> Whitener:
    """Whiten all channels of ``info`` jointly, Γ's blocks divided by ``scales``."""
    matrix, projection = projected(cov, info)
    if scales is not None:
        roots = np.sqrt([scales[kind] for kind in info.get_channel_types()])
        matrix = matrix / np.outer(roots, roots)
    values, vectors, units = eigenpairs(matrix, info, np.arange(len(matrix)))
    return Whitener((vectors / np.sqrt(values)).T / units @ projection, vectors)


def blockwise_whitener(cov: mne.Covariance, info: mne.Info) -> Array:
    """Return the (k, p) whitener that treats MEG and EEG apart, as MNE's does."""
    matrix, projection = projected(cov, info)
    parts = []
    for rows in by_block(info).values():
        values, vectors, units = eigenpairs(matrix, info, rows)
        parts.append((vectors / np.sqrt(values)).T / units @ projection[rows])
    return np.vstack(parts)
