"""The public function, and the checks of what it is given."""

from os import PathLike

import mne
import numpy as np

from mne_kron3._covariance.covariance import read_cov
from mne_kron3._dipole.head import Conductor, Head, Trans
from mne_kron3._dipole.noise import noise_of
from mne_kron3._dipole.results import describe
from mne_kron3._dipole.search import Search
from mne_kron3._epochs.channels import (
    has_average_reference,
    indices,
    projector,
)
from mne_kron3._epochs.loading import time_window
from mne_kron3._evoked.averaging import check_evoked
from mne_kron3._support.checks import check_count, check_option
from mne_kron3._support.messages import listed, logger
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, FileName, Verbose


@mne.verbose
def fit_dipoles(
    evoked: mne.Evoked,
    cov: mne.Covariance | FileName,
    bem: Conductor,
    trans: Trans = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    n_dipoles: int = 1,
    orientation: str = "fixed",
    verbose: Verbose = None,
) -> tuple[list[mne.Dipole], mne.Evoked]:
    r"""Fit dipoles that stay in place over a window, with noise Ψ ⊗ Γ.

    Parameters
    ----------
    evoked : mne.Evoked
        The average, which is not changed. All its good MEG and EEG channels are
        fitted. The EEG may have any reference that its channels share.
    cov : Kron3Covariance | mne.Covariance | path-like
        The noise of one trial, from epochs filtered as ``evoked`` was. The window may
        be no longer than ``cov.times``, but may lie elsewhere. With a plain
        covariance Ψ is the identity, and the limits hold only for noise that is
        white in time.
    bem : mne.bem.ConductorModel | path-like
        A sphere or a BEM solution. Dipoles stay 5 mm inside its innermost surface.
    trans : mne.transforms.Transform | path-like | None
        The transform between head and MRI. A sphere needs none.
    tmin, tmax : float | None
        The window in seconds, both ends included. None is the end of ``evoked``.
    n_dipoles : int
        How many dipoles to fit jointly.
    orientation : "fixed" | "free"
        Whether each dipole has one orientation, or one at each sample.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    dipoles : list of mne.Dipole
        The strongest first, each with a row for every sample of the window.
        ``pos`` is in metres and head coordinates, and the same in all rows.
        ``amplitude`` is in Am; for a fixed orientation it has a sign, and its peak is
        positive. ``gof`` is the percentage of each sample's spatially whitened power
        that all dipoles explain together. ``khi2`` and ``nfree`` are those of the
        whole window. ``conf`` holds MNE's 95 percent limits. Unlike in
        :func:`mne.fit_dipole`, they and ``khi2`` account for ``evoked.nave``.
        They presume that the dipoles explain the data: ``khi2`` near ``nfree``. Dipoles
        whose fields cancel each other get a warning and infinite limits.
    residual : mne.Evoked
        The window less the dipoles' field, with projectors and the EEG average
        reference applied.

    See Also
    --------
    average : The average that uses Δ.
    mne.fit_dipole : A new position at each sample.

    Notes
    -----
    The data :math:`X`, of shape (n_channels, n_times), are modelled as
    :math:`A(\theta) S` plus noise of covariance :math:`\Psi \otimes \Gamma` / nave.
    The columns of :math:`A` are the fields of dipoles with positions and orientations
    :math:`\theta`, and the waveforms :math:`S` are free. The fit minimises

    .. math:: \chi^2 = \mathrm{nave} \,
              \| \Gamma^{-1/2} (X - A(\theta) S) \Psi^{-1/2} \|^2,

    by a search over a grid and continuous refinement of its best points. With MEG
    alone, the moments leave out the nearly silent radial direction, as MNE's do.
    """
    check_count("n_dipoles", n_dipoles)
    check_option("orientation", orientation, ("fixed", "free"))
    if isinstance(cov, str | PathLike):
        cov = read_cov(cov)
    if not isinstance(cov, mne.Covariance):
        raise TypeError(
            f"cov must be a Covariance or its file, got {type(cov).__name__}. See "
            "mne_kron3.compute_covariance."
        )
    whole, names, window = _prepare(evoked, tmin, tmax)
    evoked = whole.copy().crop(*whole.times[window][[0, -1]], verbose="error")
    rows = indices(evoked.info, names)
    data, times = evoked.data[rows], evoked.times
    logger.info(
        "Fitting dipoles to %d channels from %g to %g s", len(names), *times[[0, -1]]
    )

    with borrowed_threads():
        noise = noise_of(whole, names, window, cov)
        white = noise.spatial @ data @ noise.temporal.matrix.T
        _check_determined(white, n_dipoles, orientation)
        head = Head(evoked.info, names, bem, trans)
        fit = Search(head, noise.spatial, white, orientation == "fixed").run(n_dipoles)
        dipoles, explained = describe(fit, head, noise, data, evoked)

    for dipole in dipoles:
        logger.info(
            "    At (%.1f, %.1f, %.1f) mm, with a peak of %.1f nAm",
            *1e3 * dipole.pos[0],
            1e9 * dipole.amplitude.max(),
        )
    if head.interior.gauge(fit.sources.positions).max() > 0.999:
        logger.info(
            "    A dipole rests against the skull, where its limits do not hold"
        )
    residual = evoked.apply_proj(verbose="error")
    residual.data[rows] = projector(evoked.info["projs"], names) @ (data - explained)
    return dipoles, residual


def _prepare(
    evoked: mne.Evoked, tmin: float | None, tmax: float | None
) -> tuple[mne.Evoked, list[str], slice]:
    """Return a copy with an average reference, and the channels and samples to fit."""
    if not isinstance(evoked, mne.Evoked):
        raise TypeError(
            f"Expected an Evoked, got {type(evoked).__name__}. Use mne_kron3.average "
            "for Epochs, or take one condition from a list."
        )
    rows = mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=False)
    if not rows.size:
        raise ValueError(
            "There is no good MEG or EEG channel to fit. Check info['bads'] and the "
            "channel types."
        )
    names = [evoked.ch_names[row] for row in rows]
    window = time_window(evoked.times, evoked.info["sfreq"], tmin, tmax)
    evoked = evoked.copy()
    check_evoked(evoked, names, window)
    # Projectors would spread a bad channel's NaN over the residual.
    evoked.data = np.nan_to_num(evoked.data, posinf=0, neginf=0)
    if "eeg" in evoked.get_channel_types(names):
        _refer_to_average(evoked, names)
    return evoked, names, window


def _refer_to_average(evoked: mne.Evoked, names: list[str]) -> None:
    """Project the reference out of data, noise and lead fields alike."""
    bipolar = mne.io.constants.FIFF.FIFFV_COIL_EEG_BIPOLAR
    pairs = {ch["ch_name"] for ch in evoked.info["chs"] if ch["coil_type"] == bipolar}
    if pairs := pairs & set(names):
        raise ValueError(
            f"The bipolar channels {listed(sorted(pairs))} do not share the EEG's "
            "reference. Drop them, or fit the data from before set_bipolar_reference."
        )
    if not has_average_reference(evoked.info):
        logger.info("    Adding the EEG average reference as a projector")
        evoked.set_eeg_reference(projection=True, ch_type="eeg", verbose="error")


def _check_determined(white: Array, n_dipoles: int, orientation: str) -> None:
    rank, n_samples = white.shape
    n_waveforms, n_others = (1, 5) if orientation == "fixed" else (3, 3)
    if (rank - n_dipoles * n_waveforms) * n_samples < n_dipoles * n_others:
        raise ValueError(
            f"{n_dipoles} dipoles have more parameters than data of rank {rank} over "
            f"{n_samples} samples can determine. Use more channels or fewer dipoles."
        )
    if not white.any():
        raise ValueError(
            "The data are zero throughout the window. Check tmin and tmax."
        )
