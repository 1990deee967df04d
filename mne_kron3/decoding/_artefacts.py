"""Artefacts in a single trial whose pattern the fit has never seen.

Such an artefact is loud in every component, yet fills one direction only. Ignoring that
direction leaves the rest of the trial its weight.
"""

import numpy as np

from mne_kron3._support.types import Array

# Up to this multiple of its usual variance, a component is loud on its own.
_ORDINARY = 2.0


def find_artefacts(
    residuals: Array, variances: Array, usual: Array
) -> tuple[Array, Array]:
    """Return (r, k) v and (r, k, j) F, for a trial's spatial precision diag(1/v) − F Fᵀ.

    ``residuals`` are (r, k, m) whitened numbers, ``variances`` their δ, and ``usual``
    that of most trials. Noise gives no singular value above √k + √m (Marchenko and
    Pastur), so a direction that has one is scaled down to that edge.
    """
    _, k, m = residuals.shape
    variances = np.minimum(variances, _ORDINARY * usual)
    scaled = residuals / np.sqrt(variances)[..., None]
    directions, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    # If most directions are loud, the whole trial is.
    middle = sizes[:, [sizes.shape[1] // 2]]
    levels = np.maximum(middle**2 / max(k, m), 1)
    edges = levels * (np.sqrt(k) + np.sqrt(m)) ** 2
    cuts = 1 - edges / np.maximum(sizes**2, edges)
    found = cuts.any(axis=0)
    variances = variances * levels
    weights = np.sqrt(cuts[:, None, found] / variances[..., None])
    return variances, directions[..., found] * weights
