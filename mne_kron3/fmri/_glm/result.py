"""The result of the GLM: maps, their thresholds and their figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from nibabel import Nifti1Image
from scipy.stats import false_discovery_control

from mne_kron3._support.checks import check_number, check_option, check_positive
from mne_kron3._support.figures import finish
from mne_kron3._support.messages import warn
from mne_kron3._support.types import Array
from mne_kron3.fmri._glm.figures import draw_response, draw_slices
from mne_kron3.fmri._glm.images import Image, load_image
from mne_kron3.fmri._glm.voxels import Grid, select_voxels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMResult:
    """The maps that :func:`fit_glm` returns. Save one with its ``to_filename``.

    Attributes
    ----------
    f_map : nibabel.nifti1.Nifti1Image
        The partial F statistic; 0 in voxels that were not tested.
    p_map : nibabel.nifti1.Nifti1Image
        The uncorrected p-value; 1 in voxels that were not tested. With surrogates it
        is the share of all their statistics, in all voxels, that are as large.
    response : nibabel.nifti1.Nifti1Image
        One volume per lag: the change in BOLD per unit of the regressor.
    mask : nibabel.nifti1.Nifti1Image
        1 in the voxels that were tested.
    lags : ndarray, shape (n_lags,)
        The lags of ``response``, in volumes.
    t_r : float
        The repetition time in seconds.
    dof : tuple of int
        The degrees of freedom of the numerator and the denominator of F.
    n_permutations : int
        The number of surrogates behind the p-values; 0 for the F distribution.
    """

    f_map: Nifti1Image
    p_map: Nifti1Image
    response: Nifti1Image
    mask: Nifti1Image
    lags: Array
    t_r: float
    dof: tuple[int, int]
    n_permutations: int
    _grid: Grid
    _p_familywise: Array | None
    _background: Array

    def __repr__(self) -> str:
        return (
            f"<GLMResult | {self._grid.inside.sum()} voxels, F{self.dof}, lags "
            f"{self.lags.min()} to {self.lags.max()}, {self.n_permutations} surrogates>"
        )

    def significant(self, alpha: float = 0.01, correction: str = "fdr") -> Nifti1Image:
        """Return F in the significant voxels, and 0 elsewhere.

        Parameters
        ----------
        alpha : float
            The error rate, between 0 and 1.
        correction : "fdr" | "fwe"
            Control the false discovery rate by Benjamini and Hochberg's procedure, as
            in the paper, or the family-wise error by the surrogates' maximum
            statistic. The latter needs ``n_permutations`` in :func:`fit_glm`.

        Returns
        -------
        image : nibabel.nifti1.Nifti1Image
            The thresholded F map.

        Notes
        -----
        Without surrogates the error rate is far above ``alpha``, and a warning says so.
        """
        check_positive("alpha", alpha)
        check_number("alpha", alpha, 0, 1)
        check_option("correction", correction, ("fdr", "fwe"))
        if correction == "fdr":
            adjusted = false_discovery_control(self._grid.values(self.p_map))
        elif self._p_familywise is None:
            raise ValueError(
                "correction='fwe' needs surrogates. Call fit_glm with "
                "n_permutations=1000."
            )
        else:
            adjusted = self._p_familywise
        if not self.n_permutations:
            warn(
                "These p-values come from the F distribution, and on real BOLD they "
                "run too small: unrelated EEG often gives significant voxels. For a "
                "result to report, call fit_glm with n_permutations=1000."
            )
        elif alpha < 1 / (self.n_permutations + 1):
            warn(
                f"With {self.n_permutations} surrogates no voxel can be significant at "
                f"{alpha:g}. Raise n_permutations to {10 / alpha:.0f} or so."
            )
        f_values = self._grid.values(self.f_map)
        return self._grid.image(np.where(adjusted <= alpha, f_values, 0.0))

    def plot_significant(
        self,
        alpha: float = 0.01,
        correction: str = "fdr",
        *,
        bg_img: Image | None = None,
        cut_coords: int | Sequence[float] = 6,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot axial slices of the significant voxels, from red to yellow by F.

        Parameters
        ----------
        alpha : float
            The error rate, as in :meth:`significant`.
        correction : "fdr" | "fwe"
            The kind of error, as in :meth:`significant`.
        bg_img : path-like | nibabel.spatialimages.SpatialImage | None
            An anatomical image in the space of the BOLD. None shows a BOLD volume.
        cut_coords : int | sequence of float
            The most slices to spread over the findings, or their heights in mm.
        axes : matplotlib.axes.Axes | None
            Where to draw. None opens a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        found = self.significant(alpha, correction)
        if bg_img is None:
            bg_img = Nifti1Image(self._background, self._grid.affine)
        count = np.count_nonzero(found.get_fdata())
        title = f"Voxels significant at {correction.upper()} {alpha:g}: {count}"
        background = load_image("bg_img", bg_img)
        fig = draw_slices(found, self.mask, background, cut_coords, title, axes)
        return finish(fig, show)

    def plot_response(
        self,
        where: Sequence[int] | Image | None = None,
        *,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot the response of a voxel or a region against the lag in seconds.

        Parameters
        ----------
        where : tuple of int | path-like | nibabel.spatialimages.SpatialImage | None
            A voxel's three indices, or an image that is non-zero in a region, such as
            one from :meth:`significant`. A region shows its mean, and the standard
            deviation over its voxels. None takes the voxel with the largest F.
        axes : matplotlib.axes.Axes | None
            Where to draw. None opens a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        if where is None:
            peak = np.argmax(self._grid.values(self.f_map))
            where = np.argwhere(self._grid.inside)[peak].tolist()
        voxels = select_voxels(where, self._grid)
        title = f"Mean of {voxels.sum()} voxels"
        if voxels.sum() == 1:
            title = f"Voxel {tuple(np.argwhere(voxels)[0].tolist())}"
        responses = self.response.get_fdata()[voxels]
        return finish(draw_response(self.t_r * self.lags, responses, title, axes), show)
