"""From the single product to a `Noise` with components."""

from dataclasses import replace

import numpy as np

from mne_kron3._models.components.fit import Separation, separate
from mne_kron3._models.kronecker.solution import KroneckerFit
from mne_kron3._models.linalg import float_type, nearest_orthogonal
from mne_kron3._models.noise import Noise
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array


def fit_components(fit: KroneckerFit) -> Noise:
    """Whiten the residuals by the single product, and find components in them.

    Only the pass band counts, with its whitened numbers sorted by frequency.
    """
    single, (r, k, q) = fit.noise, fit.data.shape
    window = replace(fit.temporal.window, ignore_trends=True, pass_band=True)
    temporal = fit.temporal.whitener(window).by_frequency()
    # The standard deviation of each trial's residual, under the single product.
    leverages = fit.design.inverse_variance(fit.delta).leverages[:, 0]
    deviations = np.sqrt(fit.delta * (1 - leverages))
    dtype = float_type(fit.data.size)
    white: Array = np.empty((r, k, len(temporal.variances)), dtype)

    def whiten(block: slice) -> None:
        series = temporal.whiten(fit.psi.restore(fit.data[block]).astype(dtype))
        series /= np.sqrt(temporal.variances)
        spatial = single.spatial.matrix / deviations[block, None, None]
        np.matmul(spatial.astype(dtype), series, out=white[block])

    sum_over_blocks(whiten, r, k * q, least=min(q, 1024) // k)
    found = separate(white, temporal.powers, fit.design.dof)
    return with_components(single, found, temporal.frequencies)


def with_components(single: Noise, found: Separation, frequencies: Array) -> Noise:
    """Refine a single product by a separation of the channels that it has whitened."""
    pooled, mixing = single.spatial, np.linalg.inv(found.unmixing)
    spatial = replace(
        pooled,
        matrix=found.unmixing @ pooled.matrix,
        colouring=pooled.colouring @ mixing,
        axes=pooled.axes @ nearest_orthogonal(mixing),
        log_det=pooled.log_det + 2 * np.linalg.slogdet(mixing)[1],
    )
    return Noise(
        spatial,
        single.temporal,
        single.variances * found.delta,
        found.prior_dof,
        found.relative_psd,
        frequencies,
    )
