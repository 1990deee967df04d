"""Which voxels follow an EEG regressor, and with what delay."""

from collections.abc import Iterable, Sequence
from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mne_kron3._support.checks import check_count, check_option, check_positive
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array, Seed, Verbose
from mne_kron3.fmri._glm.design import make_design
from mne_kron3.fmri._glm.images import Image, Run, open_runs
from mne_kron3.fmri._glm.regression import partial_f_test
from mne_kron3.fmri._glm.result import GLMResult
from mne_kron3.fmri._glm.surrogates import surrogate_test
from mne_kron3.fmri._glm.voxels import read_voxels


@mne.verbose
def fit_glm(
    bold: Run | Iterable[Run],
    regressor: ArrayLike | Sequence[ArrayLike],
    *,
    t_r: float,
    lags: Sequence[int] | Array,
    confounds: Any = None,
    adjust_for: ArrayLike | Sequence[ArrayLike] | None = None,
    high_pass: float | None = None,
    mask: Image | None = None,
    noise_model: str = "ar1",
    n_permutations: int = 0,
    rng: Seed = None,
    verbose: Verbose = None,
) -> GLMResult:
    r"""Test in each voxel whether BOLD follows shifted copies of a regressor.

    With :math:`x` the regressor less its mean, and 0 outside the run,

    .. math:: y_t = \sum_{\ell \in \text{lags}} h_\ell \, x_{t - \ell}
              + z_t^\top \beta + e_t,

    where :math:`z` holds a constant, the confounds, the drifts and the shifted copies
    of ``adjust_for``. A partial F-test asks whether the response :math:`h` is 0.

    Several runs share :math:`h`, and in each voxel the variance and autocorrelation of
    :math:`e`. Each has its own mean of :math:`x` and its own :math:`\beta`. No lag,
    autoregression or surrogate reaches from one run into another.

    Parameters
    ----------
    bold : path-like | nibabel.spatialimages.SpatialImage | list
        One run: an image of shape (n_x, n_y, n_z, n_volumes), a list of its volumes
        or their files, or a pattern such as ``"vol*.nii"``, whose files are taken in
        the order of their numbers. Or a list of such runs, all on one grid. Then
        ``regressor``, ``confounds`` and ``adjust_for`` are lists too, with one entry
        for each run.
    regressor : array-like, shape (n_volumes,) | list
        For example from :func:`delta_regressor` or :func:`band_power_regressor`.
    t_r : float
        The repetition time in seconds, as given to :func:`volume_epochs`. If the
        header of ``bold`` states a time unit and a step other than 1, which joined
        volumes get, the two must agree.
    lags : sequence of int
        The shifts in volumes, such as ``range(-2, 8)``. At a positive lag BOLD comes
        after the EEG.
    confounds : array-like | pandas.DataFrame | path-like | list | None
        A table of shape (n_volumes, n_confounds), a file for :func:`read_confounds`,
        or a list of those. Constant and collinear columns do no harm.
    adjust_for : array-like, shape (n_volumes[, n_regressors]) | list | None
        Other EEG regressors, which are shifted by ``lags`` and then count as confounds.
    high_pass : float | None
        Add cosine drifts up to this frequency in Hz. Use 0.01 unless ``confounds``
        holds drifts already. None adds none.
    mask : path-like | nibabel.spatialimages.SpatialImage | None
        The voxels to test, on the grid of ``bold``. None takes all. Voxels that are
        constant or not finite in any run are left out.
    noise_model : "ar1" | "ols"
        The noise :math:`e` behind ``f_map`` and ``response``: autoregressive of order
        1 as in nilearn, or white as in the paper.
    n_permutations : int
        The number of surrogate regressors that give the p-values; 1000 is usual. With
        0 they come from the F distribution, which finds too much in real BOLD.
    rng : int | numpy.random.Generator | None
        The seed of the surrogates.
    verbose : bool | str | int | None
        The log level, as in :func:`mne.verbose`.

    Returns
    -------
    result : instance of GLMResult
        The maps, with methods to threshold and plot them.

    Notes
    -----
    In a surrogate, each run's regressor is rotated and cut into five pieces that are
    shuffled and reversed at random. It has the same values and nearly the same
    autocorrelation. The regressor and its surrogates are ranked by one statistic,
    whatever ``noise_model`` is: F given a linear trend too, with the end values held
    beyond the run, under AR(1) noise that is estimated without any of them.
    """
    check_positive("t_r", t_r)
    check_option("noise_model", noise_model, ("ar1", "ols"))
    check_count("n_permutations", n_permutations, low=0)
    runs = open_runs(bold, t_r)
    design = make_design(
        regressor,
        [run.shape[3] for run in runs],
        t_r=t_r,
        lags=lags,
        confounds=confounds,
        adjust_for=adjust_for,
        high_pass=high_pass,
    )
    series, grid, background = read_voxels(runs, mask)

    logger.info(f"Testing {len(series)} voxels with F{design.dof}")
    f_values, response = partial_f_test(series, design, noise_model)
    if n_permutations:
        p_values, p_familywise = surrogate_test(series, design, n_permutations, rng)
    else:
        p_values, p_familywise = stats.f.sf(f_values, *design.dof), None
    return GLMResult(
        f_map=grid.image(f_values),
        p_map=grid.image(p_values, outside=1),
        response=grid.image(response),
        mask=grid.image(np.ones(len(series), np.uint8)),
        lags=design.lags,
        t_r=float(t_r),
        dof=design.dof,
        n_permutations=n_permutations,
        _grid=grid,
        _p_familywise=p_familywise,
        _background=background,
    )
