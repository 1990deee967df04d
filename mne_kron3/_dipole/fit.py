"""The public function, and the checks of what it is given."""

from os import PathLike

import mne
import numpy as np

from mne_kron3._covariance.applying import check_evoked
from mne_kron3._covariance.covariance import read_cov
from mne_kron3._dipole.head import Conductor, Head, Trans
from mne_kron3._dipole.head_error import HeadErrorOption, read_head_error
from mne_kron3._dipole.noise import Noise, noise_of
from mne_kron3._dipole.patterns import Fit, allow_for_head
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.results import describe
from mne_kron3._dipole.search import Search
from mne_kron3._epochs.channels import (
    has_average_reference,
    indices,
    projector,
)
from mne_kron3._epochs.cropping import cropped
from mne_kron3._epochs.loading import time_window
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
    head_error: HeadErrorOption = None,
    symmetric: bool = False,
    verbose: Verbose = None,
) -> tuple[list[mne.Dipole], mne.Evoked]:
    r"""Fit dipoles that stay in place over a window, under the noise model.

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
        How many dipoles to fit jointly. With ``symmetric`` an odd number is rounded
        up, so that the default gives one pair.
    orientation : "fixed" | "free"
        Whether each dipole has one orientation, or one at each sample.
    head_error : None | "typical" | dict
        The errors of the head model that the fit, its limits and χ² allow for. None
        takes the head as exact; use "typical" for real data. A dict overrides any of
        the typical standard errors, and 0 turns one off:

        ``"electrodes"``: 0.003
            Each EEG electrode's position, in metres along each axis.
        ``"coils"``: 0.001
            The same for each MEG sensor.
        ``"shift"``: 0.002
            The coregistration: all sensors together, in metres along each axis.
        ``"rotation"``: 1.0
            The same, in degrees about each axis.
        ``"gains"``: 0.02
            Each channel's gain, as a fraction.
        ``"skull"``: 0.5
            The natural logarithm of the skull's conductivity, for EEG.
    symmetric : bool
        Whether the dipoles come in pairs, mirrored at x = 0 in head coordinates. Each
        has its own orientation and waveform.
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
        A warning says when not to trust them: ``khi2`` is far above ``nfree``, or a
        dipole is against the skull, too weak, or cancelled by another.
    residual : mne.Evoked
        The window less the dipoles' field, with projectors and the EEG average
        reference applied.

    See Also
    --------
    dipole_table : What to report of the fit.
    plot_dipoles : Its figure.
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

    by a search over a grid and continuous refinement of its best points. Under the
    component model, each component has its own Ψ and its own effective nave. With MEG
    alone, the moments leave out the nearly silent radial direction, as MNE's do.

    With ``head_error`` the fields are :math:`A(\theta) + \sum_i z_i E_i`, where
    :math:`E_i` is what one standard error of kind :math:`i` adds to them, and the
    :math:`z_i` are standard normal. Errors of single sensors change the fit's weights.
    Those of the skull and the coregistration look like another dipole, so they only
    widen the limits. χ² is that of the most likely head, plus :math:`\sum_i z_i^2`;
    ``gof`` and the residual are those of the head as given, and ``gof`` is whitened by
    the noise and the sensors' errors together.
    """
    check_count("n_dipoles", n_dipoles)
    check_option("orientation", orientation, ("fixed", "free"))
    check_option("symmetric", symmetric, (False, True))
    sizes = read_head_error(head_error)
    n_dipoles += n_dipoles % 2 if symmetric else 0
    if isinstance(cov, str | PathLike):
        cov = read_cov(cov)
    if not isinstance(cov, mne.Covariance):
        raise TypeError(
            f"cov must be a Covariance or its file, got {type(cov).__name__}. See "
            "mne_kron3.compute_covariance."
        )
    whole, names, window = _prepare(evoked, tmin, tmax)
    evoked = cropped(whole, whole.times[window])
    rows = indices(evoked.info, names)
    data, times = evoked.data[rows], evoked.times
    logger.info(
        "Fitting dipoles to %d channels from %g to %g s", len(names), *times[[0, -1]]
    )

    with borrowed_threads():
        noise = noise_of(whole, names, window, cov)
        regression = _regression(data, noise)
        _check_determined(regression.data, n_dipoles, orientation)
        head = Head(evoked.info, names, bem, trans, symmetric)
        search = Search(head, noise.spatial, regression, orientation == "fixed")
        fit = Fit(search.run(n_dipoles), regression)
        if sizes is not None:
            fit = allow_for_head(fit.step, head, noise.spatial, regression, sizes)
        dipoles, explained = describe(fit, head, noise, regression, data, evoked)

    for dipole in dipoles:
        logger.info(
            "    At (%.1f, %.1f, %.1f) mm, with a peak of %.1f nAm",
            *1e3 * dipole.pos[0],
            1e9 * dipole.amplitude.max(),
        )
    if sizes is None:
        logger.info(
            "    The limits cover noise alone. For a real head, use "
            "head_error='typical'."
        )
    residual = evoked.apply_proj(verbose="error")
    residual.data[rows] = projector(evoked.info["projs"], names) @ (data - explained)
    return dipoles, residual


def _regression(data: Array, noise: Noise) -> Regression:
    temporal = noise.temporal
    return Regression(
        noise.spatial @ data @ temporal.matrix.T,
        noise.relative_psd,
        temporal.variances,
        temporal.colouring.T,
    )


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
