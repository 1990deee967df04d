"""Correlation and partial correlation between sensors."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from mne_kron3._connectivity import figures
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.spatial import projection_of, rows_in, square
from mne_kron3._covariance.summary import summarize
from mne_kron3._epochs.channels import good_channels, indices, pick_info, type_scales
from mne_kron3._epochs.screening import FLAT
from mne_kron3._support.messages import listed, logger
from mne_kron3._support.types import Array, Picks, Verbose

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Relative eigenvalue below which a direction holds only the rounding of float32 data.
_ABSENT = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class SensorConnectivity:
    """Dependence between sensors at zero lag, from :func:`compute_connectivity`.

    Attributes
    ----------
    correlation : array, shape (n_channels, n_channels)
        The correlation of each pair. A flat channel has NaN.
    partial_correlation : array, shape (n_channels, n_channels)
        The same, given all other channels.
    ch_names : list of str
        The channel of each row and column.
    rank : int
        The rank of the covariance of these channels.
    """

    correlation: Array
    partial_correlation: Array
    ch_names: list[str]
    rank: int

    def __repr__(self) -> str:
        return f"<SensorConnectivity | {len(self.ch_names)} channels, rank {self.rank}>"

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw both matrices, labelled by channel.

        Parameters
        ----------
        axes : list of matplotlib.axes.Axes | None
            Two Axes. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        matrices = {
            "Correlation": self.correlation,
            "Partial correlation": self.partial_correlation,
        }
        return figures.plot_matrices(matrices, self.ch_names, axes, show)


@mne.verbose
def compute_connectivity(
    cov: mne.Covariance,
    info: mne.Info | None = None,
    *,
    picks: Picks = None,
    verbose: Verbose = None,
) -> SensorConnectivity:
    r"""Compute the correlation and partial correlation between sensors from Γ.

    Volume conduction spreads each source over many sensors, so neither measure shows
    by itself that brain regions interact. Both also depend on the EEG reference.

    Epochs that are noisy in many directions count little in Γ. An artefact with one
    pattern, such as a blink, can enter Γ instead of δ: remove it first.

    Parameters
    ----------
    cov : Kron3Covariance | mne.Covariance
        The covariance, of any rank.
    info : mne.Info | None
        The channels' types and projectors. Only a plain covariance needs it.
    picks : str | list | slice | None
        The channels, as in MNE. Bad ones are left out. Partial correlations are given
        the other picked channels only.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    connectivity : SensorConnectivity
        Both matrices and the channel names, in the order of ``info``.

    Notes
    -----
    With :math:`P` the pseudo-inverse of Γ, each channel type at unit amplitude,

    .. math::

        \rho_{ij} = \frac{\Gamma_{ij}}{\sqrt{\Gamma_{ii} \Gamma_{jj}}}, \qquad
        \rho_{ij \mid \mathrm{rest}} = -\frac{P_{ij}}{\sqrt{P_{ii} P_{jj}}}.

    At reduced rank the channels determine one another, and the textbook partial
    correlation is ±1 or undefined. :math:`P` is the limit of the inverse as the
    removed directions get an infinite variance: it takes what a reference or a
    projector removed to be unknown, not zero. That stays close to the unprojected
    value while few directions are lost. After Maxwell filtering most are.
    """
    info = _good_info(cov, info)
    names = good_channels(info, picks)
    info = pick_info(info, [x for x in good_channels(info) if _covers(cov, x)])
    if not (names := [name for name in names if name in info.ch_names]):
        raise ValueError(
            f"The covariance has none of the picks, only {listed(info.ch_names)}."
        )
    gamma = cov.gamma if isinstance(cov, Kron3Covariance) else square(cov)
    gamma = np.diag(gamma) if gamma.ndim == 1 else gamma
    rows, projection = rows_in(cov, info.ch_names), projection_of(cov, info)
    gamma = projection @ gamma[np.ix_(rows, rows)] @ projection
    if not np.isfinite(gamma).all():
        raise ValueError("The covariance holds NaN or infinity. Compute it again.")
    scales = type_scales(info, np.diagonal(gamma))
    picked = indices(info, names)
    gamma = (gamma / np.outer(scales, scales))[np.ix_(picked, picked)]

    values, vectors = np.linalg.eigh(gamma)
    present = values > _ABSENT * values[-1]
    precision = vectors[:, present] / values[present] @ vectors[:, present].T
    live = np.diagonal(gamma) > FLAT
    logger.info("Connectivity of %d channels at rank %d", len(names), present.sum())
    return SensorConnectivity(
        _standardized(gamma, live, sign=1),
        _standardized(precision, live, sign=-1),
        names,
        int(present.sum()),
    )


def _good_info(cov: mne.Covariance, info: mne.Info | None) -> mne.Info:
    """Return the info to use, once it is sure to describe some of the channels."""
    if not isinstance(cov, mne.Covariance):
        raise TypeError(
            f"Expected a covariance, got {type(cov).__name__}. Get one from "
            "mne_kron3.compute_covariance(epochs)."
        )
    if info is None and isinstance(cov, Kron3Covariance):
        info = summarize(cov).info
    if not isinstance(info, mne.Info):
        raise TypeError(
            "A plain covariance does not know its channels' types, so info must be an "
            f"mne.Info such as epochs.info, got {type(info).__name__}."
        )
    if not any(_covers(cov, name) for name in good_channels(info)):
        raise ValueError(
            f"info has none of the covariance's good channels, {listed(cov.ch_names)}. "
            "Give the info of the same recording."
        )
    return info


def _covers(cov: mne.Covariance, name: str) -> bool:
    return name in cov.ch_names and name not in cov["bads"]


def _standardized(matrix: Array, live: Array, sign: int) -> Array:
    """Scale to a diagonal of 1, with ``sign`` off it and NaN for flat channels."""
    roots = np.sqrt(np.where(live, np.diagonal(matrix), np.nan))
    scaled = np.clip(sign * (matrix + matrix.T) / 2 / np.outer(roots, roots), -1, 1)
    scaled[live, live] = 1
    return scaled
