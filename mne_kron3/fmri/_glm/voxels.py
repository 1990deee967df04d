"""From images to voxel time series and back."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array
from mne_kron3.fmri._glm.images import Image, affine_of, has_affine, load_image


@dataclass(frozen=True)
class Grid:
    """The analysed voxels, and where they lie."""

    inside: Array
    affine: Array
    space: int  # NIfTI's code for scanner, Talairach, MNI, ...

    def image(self, values: Array, outside: float = 0) -> nib.Nifti1Image:
        """Put one value, or one row of values, into each analysed voxel."""
        data = np.full(self.inside.shape + values.shape[1:], outside, values.dtype)
        data[self.inside] = values
        image = nib.Nifti1Image(data, self.affine)
        image.set_sform(self.affine, self.space or "aligned")
        image.header.set_xyzt_units("mm")
        return image

    def values(self, image: nib.Nifti1Image) -> Array:
        """Take the analysed voxels out of an image on this grid."""
        return image.get_fdata()[self.inside]


def _read_mask(name: str, mask: Image, shape: tuple[int, ...], affine: Array) -> Array:
    """Return the non-zero voxels of an image that must lie on the given grid."""
    image = load_image(name, mask)
    cure = (
        f"Resample it with nilearn.image.resample_to_img({name}, bold, "
        "interpolation='nearest')."
    )
    if image.shape not in (shape, (*shape, 1)):
        raise ValueError(f"{name} has shape {image.shape}, but bold {shape}. {cure}")
    if not has_affine(image, affine):
        raise ValueError(f"{name} and bold have different affines. {cure}")
    return np.nan_to_num(np.asanyarray(image.dataobj)).reshape(shape) != 0


def select_voxels(where: Any, grid: Grid) -> Array:
    """Return the analysed voxels of a region, or the one at three indices."""
    shape = grid.inside.shape
    if isinstance(where, str | PathLike | SpatialImage):
        chosen = _read_mask("where", where, shape, grid.affine)
    else:
        index = np.asarray(where)
        is_voxel = index.shape == (3,) and index.dtype.kind in "iu"
        if not (is_voxel and np.all((index >= 0) & (index < shape))):
            raise ValueError(
                f"where must be an image, or a voxel's three indices within {shape}, "
                f"got {where!r}."
            )
        chosen = np.zeros(shape, bool)
        chosen[tuple(index)] = True
    if not (chosen & grid.inside).any():
        raise ValueError("where holds no voxel that was tested. See the result's mask.")
    return chosen & grid.inside


def read_voxels(runs: list[Any], mask: Image | None) -> tuple[Array, Grid, Array]:
    """Return the (n_voxels, n_volumes) series, their grid, and a volume to draw on.

    The runs lie end to end. A voxel is kept if it is finite and varies in every run.
    """
    first = runs[0]
    shape, affine = first.shape[:3], affine_of(first)
    wanted = np.ones(shape, bool)
    if mask is not None:
        wanted = _read_mask("mask", mask, shape, affine)

    inside, parts = wanted, []
    for run in runs:
        # The stored type is kept: float64 would take four times the memory of int16.
        data = np.asanyarray(run.dataobj)
        low, high = data.min(axis=3), data.max(axis=3)
        finite = np.isfinite(low) & np.isfinite(high)
        inside = inside & finite & (low < high)
        parts.append((inside, data[inside]))
    if not inside.any():
        raise ValueError(
            f"None of the {wanted.sum()} voxels in the mask has a finite signal that "
            "varies in time in every run. Check bold and mask."
        )
    if n_unusable := wanted.sum() - inside.sum():
        logger.info(f"Leaving out {n_unusable} voxels that are constant or not finite")

    series = parts[0][1]
    if len(parts) > 1:
        series = np.hstack([values[inside[kept]] for kept, values in parts])
    space = int(first.header.get("sform_code", 0)) if hasattr(first, "get_sform") else 0
    background = np.where(finite, data[..., data.shape[3] // 2], 0).astype(np.float32)
    return series, Grid(inside, affine, space), background
