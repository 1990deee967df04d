"""The public function, which runs the stages of a fit in order."""

from collections.abc import Callable
from os import PathLike

import mne
import numpy as np
from numpy.typing import ArrayLike

from mne_kron3._covariance.covariance import read_cov
from mne_kron3._dipole.anatomy import Conductor, Trans
from mne_kron3._dipole.constraints import read_constraints
from mne_kron3._dipole.data import check_determined, prepare
from mne_kron3._dipole.given import GivenPositions
from mne_kron3._dipole.head import Head
from mne_kron3._dipole.head_error import HeadError, HeadErrorOption, read_head_error
from mne_kron3._dipole.inexact_head import Fit, InexactHead
from mne_kron3._dipole.noise import Noise, noise_of
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.results import make_dipoles
from mne_kron3._dipole.search import Search
from mne_kron3._epochs.channels import indices, projector
from mne_kron3._epochs.cropping import cropped
from mne_kron3._support.messages import logger, progress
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
    head_error: HeadErrorOption = "typical",
    symmetric: bool = False,
    pos: ArrayLike | None = None,
    ori: ArrayLike | None = None,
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
    head_error : "typical" | dict | None
        The errors of the head model that the fit, its limits and χ² allow for. None
        takes the head as exact, which is true of simulations only. A dict overrides
        any of the typical standard deviations, and 0 turns one off:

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
    pos : array, shape (3,) | (n_dipoles, 3) | None
        Positions in metres and head coordinates, at which to fit the time courses.
        They set the number of dipoles. None searches for the positions.
    ori : array, shape (3,) | (n_dipoles, 3) | None
        The orientations at ``pos``, in head coordinates. None fits them, as
        ``orientation`` says.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    dipoles : list of mne.Dipole
        The strongest first, or in the order of ``pos``, with a row for each sample.
        Unlike in :func:`mne.fit_dipole`, limits and χ² account for ``evoked.nave``.

        ``pos``
            In metres and head coordinates, and the same in all rows.
        ``amplitude``
            In Am. For a fixed orientation it has a sign, and its peak is positive
            unless ``ori`` was given.
        ``conf``
            MNE's 95 percent limits. ``conf["qlong"] / 1.96`` is the standard error of
            ``amplitude``. A position that was given has no limits.
        ``position_cov``
            The (3, 3) covariance of the position, in m² and head coordinates, or zeros
            if it was given. MNE's files do not keep it.
        ``gof``, ``khi2``, ``nfree``
            The percentage of each sample's spatially whitened power that all dipoles
            explain, and the χ² and degrees of freedom of the whole window.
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
    :math:`E_i` is the effect of one standard deviation of error :math:`i`, and the
    :math:`z_i` are standard normal. Errors of single sensors change the fit's weights.
    Those of the skull and the coregistration look like another dipole, so they only
    widen the limits. χ² is that of the most likely head, plus :math:`\sum_i z_i^2`;
    ``gof`` and the residual are those of the head as given, and ``gof`` is whitened by
    the noise and the sensors' errors together.
    """
    constraints = read_constraints(n_dipoles, orientation, symmetric, pos, ori)
    error_sizes = read_head_error(head_error)
    if isinstance(cov, str | PathLike):
        cov = read_cov(cov)
    if not isinstance(cov, mne.Covariance):
        raise TypeError(
            f"cov must be a Covariance or its file, got {type(cov).__name__}. See "
            "mne_kron3.compute_covariance."
        )
    whole, names, window = prepare(evoked, tmin, tmax)
    evoked = cropped(whole, whole.times[window])
    rows = indices(evoked.info, names)
    data, times = evoked.data[rows], evoked.times
    logger.info(
        "Fitting dipoles to %d channels from %g to %g s", len(names), *times[[0, -1]]
    )

    # The stages: lead fields, each search, the head's errors, the last steps, limits.
    n_stages = 3 + constraints.n_searches + (error_sizes is not None)
    with borrowed_threads(), progress(None, "Fitting dipoles", n_stages) as bar:
        noise = noise_of(whole, names, window, cov)
        regression = _regression(data, noise)
        check_determined(regression.data, constraints)
        head = Head(evoked.info, names, bem, trans)
        search_class = Search if constraints.fits_positions else GivenPositions
        search = search_class(head, noise.spatial, constraints)
        bar.update()
        fit = _fit(search, regression, error_sizes, bar.update)
        dipoles, explained = make_dipoles(fit, search, noise, regression, data, evoked)
        bar.update()

    for dipole in dipoles:
        logger.info(
            "    At (%.1f, %.1f, %.1f) mm, with a peak of %.1f nAm",
            *1e3 * dipole.pos[0],
            1e9 * np.abs(dipole.amplitude).max(),
        )
    if error_sizes is None:
        logger.info(
            "    The limits cover noise alone. For a real head, use "
            "head_error='typical'."
        )
    residual = evoked.apply_proj(verbose="error")
    residual.data[rows] = projector(evoked.info["projs"], names) @ (data - explained)
    return dipoles, residual


def _fit(
    search: Search,
    window: Regression,
    error_sizes: HeadError | None,
    stage_done: Callable[[], object],
) -> Fit:
    """Find the dipoles in an exact head, and go on from there if it has errors."""
    for best in search.add_dipoles(window):  # noqa: B007
        stage_done()
    if error_sizes is None:
        if search.head.is_interpolated:
            best = search.refine(window, [best.sources], exact=True)
        stage_done()
        return Fit(best, window)
    inexact = InexactHead(search, window, error_sizes, best)
    inexact.converge()
    stage_done()
    if search.head.is_interpolated:
        inexact.iterate(exact=True)
    stage_done()
    return inexact.fit()


def _regression(data: Array, noise: Noise) -> Regression:
    temporal = noise.temporal
    return Regression(
        noise.spatial @ data @ temporal.matrix.T,
        noise.relative_psd,
        temporal.variances,
        temporal.colouring.T,
    )
