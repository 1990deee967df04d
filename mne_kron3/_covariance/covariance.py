"""The result: an `mne.Covariance` that also knows about time and trials."""

from dataclasses import replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from mne_kron3._covariance import component_figure, figures, hdf5
from mne_kron3._covariance.components import Components, describe
from mne_kron3._covariance.record import FitRecord, record_of
from mne_kron3._covariance.spatial import (
    block_whiteners,
    current_gamma,
    current_model,
    square,
)
from mne_kron3._epochs.channels import pick_info
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._support.files import atomic_write
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array, FileName, Verbose

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIF_ENDINGS = (".fif", ".fif.gz")


class Kron3Covariance(mne.Covariance):
    """The noise covariance Δ ⊗ Ψ ⊗ Γ of a set of epochs.

    Get one from :func:`compute_covariance` or :func:`read_cov`. To MNE it is the
    :class:`mne.Covariance` of one sample. Picking channels or regularising changes
    ``data``, and ``gamma``, ``components`` and ``rank`` follow. A sum of covariances is
    a plain one, since no Ψ or δ belongs to it: to pool runs, give
    :func:`compute_covariance` a list.
    """

    def __init__(
        self,
        data: Array,
        names: list[str],
        projs: list[mne.Projection],
        nfree: int,
        record: FitRecord,
    ) -> None:
        super().__init__(data, names, [], projs, nfree, method="kron3")
        # An attribute, because MNE writes a covariance's dict items into its files.
        self._record = record

    @property
    def gamma(self) -> Array:
        """The three-domain Γ̂, shape (n_channels, n_channels), in SI units."""
        return current_gamma(self, self._record)[0]

    @property
    def components(self) -> Components | None:
        """The :class:`Components`; None for the single product, or after as_diag."""
        if self._record.components is None or self.data.ndim == 1:
            return None
        return describe(current_model(self, self._info), self._record)[0]

    @property
    def psi(self) -> Array:
        """Ψ, shape (n_times, n_times), with a mean variance of 1.

        It is the covariance of the samples as given: after baseline correction or
        detrending it is not Toeplitz, and may be singular. That of long epochs is
        built at each call, up to 16384 samples.
        """
        return _read_only(self._record.psi())

    @property
    def delta(self) -> Array:
        """δ, shape (n_epochs,), with mean 1; a matrix if Δ is unrestricted."""
        return _read_only(self._record.delta)

    @property
    def times(self) -> Array:
        """The times of Ψ's samples in seconds, shape (n_times,)."""
        return _read_only(self._record.times)

    @property
    def events(self) -> Array:
        """The event of each δ, shape (n_epochs, 3)."""
        return _read_only(self._record.events)

    @property
    def selection(self) -> Array:
        """For each δ, its ``epochs.selection``: the index in the original events."""
        return _read_only(self._record.selection)

    @property
    def runs(self) -> Array:
        """For each δ, the index of its Epochs in the list that was pooled."""
        return _read_only(self._record.runs)

    @property
    def rank(self) -> dict[str, int]:
        """The rank of ``data`` per block of channels, as MNE's ``rank=`` takes it."""
        return {x: len(rows) for x, rows in block_whiteners(self, self._info).items()}

    @property
    def model(self) -> KroneckerModel:
        """The fit as it came: over components, and differences in time where used.

        Flat and duplicated epochs have no δ in it.
        """
        return self._record.solution.model

    @property
    def converged(self) -> bool:
        """Whether the fit reached its tolerance."""
        return self._record.solution.converged

    @property
    def _info(self) -> mne.Info:
        return pick_info(self._record.info, self.ch_names)

    @property
    def _variances(self) -> Array:
        gamma = self.gamma
        return gamma if gamma.ndim == 1 else np.diagonal(gamma)

    def _facts(self) -> dict[str, str]:
        state = "converged in" if self.converged else "not converged after"
        rank = ", ".join(f"{name} {value}" for name, value in self.rank.items())
        span = f"{self.times[0]:.3g} to {self.times[-1]:.3g} s"
        return {
            "Channels": f"{len(self.ch_names)} channels",
            "Rank": f"rank {rank}",
            "Samples": f"{len(self.times)} samples ({span})",
            "Trials": f"{len(self.delta)} trials",
            "Fit": f"{state} {len(self._record.solution.log_likelihoods)} sweeps",
        } | ({"Model": "with components"} if self._record.components else {})

    def __repr__(self) -> str:
        return f"<Kron3Covariance | {', '.join(self._facts().values())}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{escape(value)}</td></tr>"
            for name, value in self._facts().items()
        )
        return f"<table><caption>Kron3Covariance</caption>{rows}</table>"

    def __add__(self, other: mne.Covariance) -> mne.Covariance:
        if not isinstance(other, mne.Covariance):
            return NotImplemented
        logger.info("The sum is a plain Covariance, without temporal and trial factors")
        return _plain(self) + _plain(other)

    __radd__ = __iadd__ = __add__

    @mne.verbose
    def save(
        self, fname: FileName, *, overwrite: bool = False, verbose: Verbose = None
    ) -> None:
        """Write the covariance to a file, whole or not at all.

        Parameters
        ----------
        fname : path-like
            A name ending in ``-cov.h5`` holds everything. One ending in ``-cov.fif``
            or ``-cov.fif.gz`` is MNE's format, which holds ``data`` alone.
        overwrite : bool
            Whether to replace an existing file.
        verbose : bool | str | int | None
            The log level, as in MNE.
        """
        name = Path(fname).name
        if not name.endswith((".h5", *_FIF_ENDINGS)):
            raise ValueError(
                f"{name} must end in -cov.h5 (everything) or -cov.fif (MNE's part)."
            )
        with atomic_write(fname, overwrite=overwrite) as scratch:
            if name.endswith(".h5"):
                hdf5.write(scratch, self, self._record)
            else:
                logger.info("FIF holds cov.data alone; -cov.h5 holds all")
                super().save(scratch)

    def plot_spatial(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw the variances diag(Γ) as one topomap per channel type.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | list of Axes | None
            One Axes per channel type. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. Sensors at one place, such as a pair of planar gradiometers,
            are averaged. Sensors on one line get a bar each.
        """
        return figures.plot_spatial(self._variances, self._info, axes, show)

    def plot_temporal(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw Ψ against lag: the mean of each diagonal, and their range.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        return figures.plot_temporal(self._record, axes, show)

    def plot_trials(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw δ for each trial.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        return figures.plot_trials(self._record, axes, show)

    def plot_spectrum(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw the residuals' average power spectrum beside that of Ψ.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. The residuals are whitened by Γ and Δ, so Ψ should follow them.
        """
        return figures.plot_spectrum(self._record, axes, show)

    def plot_summary(self, *, show: bool = True) -> "Figure":
        """Draw Γ, Ψ, δ and the spectrum together.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. Without sensor positions, Γ is a variance per channel.
        """
        return figures.plot_summary(self._variances, self._info, self._record, show)

    def plot_components(self, picks: Any = None, *, show: bool = True) -> "Figure":
        """Draw components, each with its topomap, spectrum and trial variances.

        Parameters
        ----------
        picks : int | list of int | slice | None
            The indices of at most 64 components. None is the eight largest.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. Blinks are frontal, slow and in few trials; alpha has a peak
            near 10 Hz; muscle lies at the rim, and its spectrum stays high.
        """
        if (components := self.components) is None:
            raise ValueError(
                "This covariance has no components. Use compute_covariance(epochs, "
                "model='components'), and do not make it diagonal."
            )
        return component_figure.plot_components(
            components, self._info, self.runs, picks, show
        )


@mne.verbose
def read_cov(fname: FileName, *, verbose: Verbose = None) -> mne.Covariance:
    """Read a covariance. No code from the file is run.

    Parameters
    ----------
    fname : path-like
        A ``-cov.h5`` or ``-cov.fif`` file.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    cov : Kron3Covariance | mne.Covariance
        Everything that was saved: from FIF, that is a plain covariance.
    """
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.name.endswith(_FIF_ENDINGS):
        try:
            return mne.read_cov(path)
        except Exception as error:  # MNE's parser fails in many ways on damaged files.
            raise ValueError(
                f"{path} is cut off, damaged or no FIF covariance ({error}). "
                "Compute and save it again."
            ) from error
    fields, record = hdf5.read(path)
    cov = Kron3Covariance(
        fields["data"], fields["names"], fields["projs"], fields["nfree"], record
    )
    cov["bads"] = fields["bads"]
    return cov


def check_covariance(cov: mne.Covariance, caller: str) -> None:
    """Raise unless this is a Kron3Covariance, and say how Ψ and Δ get lost."""
    record_of(cov, caller)


def single_product(cov: Kron3Covariance) -> Kron3Covariance:
    """Return the covariance without any components."""
    record = replace(cov._record, components=None)
    single = Kron3Covariance(cov.data, cov.ch_names, cov["projs"], cov.nfree, record)
    single["bads"] = cov["bads"]
    return single


def _plain(cov: mne.Covariance) -> mne.Covariance:
    names, bads = list(cov.ch_names), list(cov["bads"])
    return mne.Covariance(square(cov).copy(), names, bads, cov["projs"], cov.nfree)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
