"""From a recording to the residuals that a model is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np

from mne_kron3._epochs.centring import Scatter, center
from mne_kron3._epochs.channels import channel_projector, projector
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.partial_rank import common_scatter
from mne_kron3._epochs.rank import Subspace, find_subspace
from mne_kron3._epochs.samples import longest_stretch, shifted
from mne_kron3._epochs.screening import Screening, screen
from mne_kron3._models.design import Design
from mne_kron3._models.kronecker.shrinkage import shrink
from mne_kron3._models.linalg import whitener
from mne_kron3._models.options import Options
from mne_kron3._models.residuals import Residuals
from mne_kron3._models.temporal.trends import binned_in_time, find_nulls, likely_order
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array, Rank

_TRENDS = ("stationary", "stationary but for a level", "stationary but for a line")


@dataclass(frozen=True, eq=False)
class Prepared:
    """The residuals of the usable epochs, and the way back to the recording."""

    residuals: Residuals
    screening: Screening
    subspace: Subspace
    scatter: Scatter  # over the channels
    projs: list[mne.Projection]  # all that were applied
    stretch: slice  # of the recording's samples: all, unless some are blank


def prepare(
    recording: Recording,
    options: Options,
    rank: Rank = None,
    projs: Sequence[mne.Projection] = (),
    design: Design | None = None,
) -> Prepared:
    """Screen, centre and reduce to full rank, in the memory of ``recording.data``.

    Without a ``design``, each event code of each run has its mean.
    """
    stretch = _stretch_with_noise(recording, options)
    if stretch != slice(0, len(recording.times)):
        data = recording.data[..., stretch].copy()
        recording = replace(recording, data=data, times=recording.times[stretch])
    info = recording.info
    design = design or recording.noise_design(options.keep_sample_mean)
    screening = screen(recording, design)
    if options.trial == "unrestricted" and len(screening.usable) < len(recording.data):
        raise ValueError(
            "Flat or duplicated epochs make an unrestricted Δ singular. Drop them."
        )
    projs = [*info["projs"], *(proj for proj in projs if proj not in info["projs"])]
    projs += _without_railed(np.array(info.ch_names)[screening.railed].tolist())

    scatter = center(recording, screening)
    binned = binned_in_time(recording.data)[screening.usable]
    binned = projector(projs, info.ch_names) @ binned
    common = scatter.robust
    if options.trial != "identity":
        common = common_scatter(recording, screening, common, binned)
    is_shrunk = bool(options.shrinkage)
    subspace = find_subspace(recording, screening, common, rank, projs, is_shrunk)
    start = subspace.to_components @ scatter.robust @ subspace.to_components.T

    nulls, order = find_nulls(recording.probes[:, stretch])
    order = max(order, recording.trend_order) if options.folded else 0
    if options.folded:
        spatial = whitener(shrink(start, 0.1 if is_shrunk else 1e-9))
        white = spatial @ subspace.to_components @ binned
        order = min(_trend_order(white, screening, order), len(recording.times) - 1)
        logger.info("    Time: %d samples, %s", len(recording.times), _TRENDS[order])
    residuals = Residuals(
        _to_components(recording.data, screening.usable, subspace),
        screening.design,
        screening.power,
        start,
        order,
        nulls,
        shifted(recording.baseline, -stretch.start),
        are_components=True,
    )
    return Prepared(residuals, screening, subspace, scatter, projs, stretch)


def _stretch_with_noise(recording: Recording, options: Options) -> slice:
    """Return the samples to fit. A stationary Ψ carries over to the others."""
    blank, times = recording.blank, recording.times
    if options.temporal != "toeplitz" or not blank.any():
        return slice(0, len(times))
    where = f"{blank.sum()} samples from {times[blank][0]:g} to {times[blank][-1]:g} s"
    if blank.all():
        raise ValueError(
            f"All {where} are blanked or interpolated, so they hold no noise. Choose "
            "another window with tmin and tmax."
        )
    stretch = longest_stretch(blank)
    warn(
        f"{where} hold no noise, as after a pulse was blanked or interpolated. They "
        "are left out of the noise model, which is fitted from "
        f"{times[stretch][0]:g} to {times[stretch][-1]:g} s."
    )
    return stretch


def _without_railed(names: list[str]) -> list[mne.Projection]:
    if names:
        warn(
            f"Channel {listed(names)} is flat in most epochs, as at the amplifier's "
            "rail. A projector leaves it out of the noise model. Mark it as bad."
        )
    return [channel_projector(name) for name in names]


def _trend_order(white: Array, screening: Screening, least: int) -> int:
    """Find the trends that were subtracted, and use up the binned, whitened epochs."""
    _, k, n_bins = white.shape
    white /= np.sqrt(screening.power)[:, None, None]
    series = white.reshape(-1, n_bins)
    return likely_order(series.T @ series, k * screening.design.dof, least)


def _to_components(data: Array, usable: Array, subspace: Subspace) -> Array:
    """Rewrite ``data`` in place, and return its usable epochs, (r, k, q)."""
    (r, p, q), k = data.shape, len(subspace.to_components)

    def convert(block: slice) -> None:
        data[block, :k] = subspace.to_components @ data[block]

    sum_over_blocks(convert, r, p * q)
    for place in np.flatnonzero(usable != np.arange(len(usable))):
        data[place, :k] = data[usable[place], :k]
    return data[: len(usable), :k]
