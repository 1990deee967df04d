"""How far to trust each spatial direction of a single trial."""

from typing import NamedTuple

import numpy as np

from mne_kron3._support.types import Array


class Precision(NamedTuple):
    """Each trial's inverse noise covariance over k components: diag(d) − FᵀF."""

    diagonal: Array  # (r, k): d
    artefacts: Array  # (r, j, k): F, with a row for each direction of an artefact

    @classmethod
    def of_variances(cls, variances: Array) -> "Precision":
        """Take the components as independent, with (r, k) variances."""
        return cls(1 / variances, variances[:, None][:, :0])

    @classmethod
    def of_residuals(cls, residuals: Array, variances: Array) -> "Precision":
        """Estimate it from each trial's own (k, m) whitened residuals and variances.

        A blink or a loose electrode fills one spatial direction, which the fit may
        never have seen. White noise of unit variance has no squared singular value
        above (√k + √m)², the edge of the Marchenko-Pastur law. So a direction that
        lies some factor above that edge gets that factor more variance, and the rest
        of the trial keeps its weight.
        """
        _, k, m = residuals.shape
        variances = np.broadcast_to(variances, residuals.shape[:2])
        scaled = residuals / np.sqrt(variances)[..., None]
        _, sizes, directions = np.linalg.svd(scaled.swapaxes(1, 2), full_matrices=False)
        # If most directions are loud, the whole trial is.
        levels = np.maximum(sizes[:, [min(k, m) // 2]] ** 2 / max(k, m), 1)
        edge = (np.sqrt(k) + np.sqrt(m)) ** 2
        factors = np.maximum(sizes**2 / (levels * edge), 1)

        diagonal = 1 / (levels * variances)
        removed = 1 - 1 / factors
        artefacts = directions * np.sqrt(diagonal[:, None] * removed[..., None])
        return cls(diagonal, artefacts[:, removed.any(axis=0)])
