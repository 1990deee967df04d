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
    """Return (r, k) v and (r, k, j) F of each trial's precision, diag(1/v) − F Fᵀ.

    ``residuals`` are (r, k, m) whitened numbers, ``variances`` their δ, and ``usual``
    that of most trials. Noise gives no singular value above √k + √m (Marchenko and
    Pastur), so a direction that has one is scaled down to that edge.
    """
    _, k, m = residuals.shape
    variances = np.minimum(variances, _ORDINARY * usual)
    scaled = residuals / np.sqrt(variances)[..., None]
    narrow = scaled if k < m else scaled.swapaxes(1, 2)
    powers = np.linalg.eigvalsh(narrow @ narrow.swapaxes(1, 2))[:, ::-1]
    # If most directions are loud, the whole trial is.
    levels = np.maximum(powers[:, min(k, m) // 2, None] / max(k, m), 1)
    variances, edges = variances * levels, levels * (k**0.5 + m**0.5) ** 2
    cuts = 1 - edges / np.maximum(powers, edges)
    if not (j := np.count_nonzero(cuts.any(axis=0))):
        return variances, scaled[..., :0]
    directions = np.linalg.svd(scaled, full_matrices=False)[0][..., :j]
    return variances, directions * np.sqrt(cuts[:, None, :j] / variances[..., None])
