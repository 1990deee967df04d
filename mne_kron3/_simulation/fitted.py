"""Noise drawn from a fitted covariance, of whichever model."""

import mne
import numpy as np

from mne_kron3._covariance.applying import noise_to_draw
from mne_kron3._epochs.channels import good_channels, pick_info
from mne_kron3._support.checks import check_count
from mne_kron3._support.types import Array


def draw_from(
    cov: mne.Covariance,
    info: mne.Info,
    times: Array,
    n_epochs: int | None,
    rng: np.random.Generator,
) -> tuple[Array, list[str]]:
    """Return (r, p, q) noise at ``times``, and the channels that it covers."""
    names = good_channels(info)
    noise, variances, blank = noise_to_draw(cov, pick_info(info, names), times)
    if n_epochs is not None:
        check_count("n_epochs", n_epochs)
        if n_epochs != len(variances):
            variances = rng.choice(variances, n_epochs)
    trials = noise.sample(variances, rng)
    trials[..., blank] = 0
    return trials, names
