"""Noise drawn from a fitted covariance, of whichever model."""

import mne
import numpy as np

from mne_kron3._covariance.covariance import record_of
from mne_kron3._covariance.spatial import current_model, rows_in
from mne_kron3._epochs.channels import good_channels, pick_info
from mne_kron3._epochs.matching import check_treated_alike
from mne_kron3._epochs.samples import shifted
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
    record, names = record_of(cov, "This"), good_channels(info)
    rows_in(cov, names)
    info = pick_info(info, names)
    check_treated_alike(record.info, info)

    start = round((times[0] - record.times[0]) * record.sfreq)
    is_inside = 0 <= start <= len(record.times) - len(times)
    structure = record.settings["temporal"]
    if structure in ("persymmetric", "unrestricted") and not is_inside:
        raise ValueError(
            f"With temporal={structure!r}, Ψ serves only its own times, "
            f"{record.times[0]:g} to {record.times[-1]:g} s. Keep tmin and tmax within "
            "those, or fit with temporal='toeplitz'."
        )
    baseline = shifted(record.temporal.baseline, record.first_fitted - start)
    window = record.window(times, baseline)

    trials = record.source[record.source >= 0]
    if n_epochs is not None:
        check_count("n_epochs", n_epochs)
        if n_epochs != len(trials):
            trials = rng.choice(trials, n_epochs)
    model = current_model(cov, record, info)
    noise = model.in_window(window).sample(model.variances[trials], rng)
    noise[..., window.blank] = 0
    return noise, names
