"""From images to voxel time series and back."""

import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array, FileName
from mne_kron3.fmri._eeg.markers import TR_TOLERANCE

Image: TypeAlias = FileName | SpatialImage

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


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


def load_image(name: str, image: Image) -> Any:
    """Open an image without reading its data."""
    loaded: Any = image
    if isinstance(image, str | PathLike):
        loaded = nib.load(Path(image).expanduser())
    if not isinstance(loaded, SpatialImage):
        raise TypeError(
            f"{name} must be a path or a nibabel image, got {type(loaded).__name__}. "
            "Wrap an array with nibabel.Nifti1Image(data, affine)."
        )
    return loaded


def open_bold(bold: Image, t_r: float) -> Any:
    """Open a run, and hold its header's repetition time against ``t_r``."""
    image = load_image("bold", bold)
    if image.ndim != 4:
        raise ValueError(
            f"bold must be a 4D image, got shape {image.shape}. Join single volumes "
            "with nilearn.image.concat_imgs."
        )
    header = image.header
    unit = header.get_xyzt_units()[1] if isinstance(header, nib.Nifti1Header) else None
    stated = float(header.get_zooms()[3]) * _SECONDS.get(unit or "", 0.0)
    if stated > 0 and not math.isclose(stated, t_r, rel_tol=TR_TOLERANCE):
        raise ValueError(
            f"t_r is {t_r:g} s, but the header of bold states {stated:g} s. Check that "
            "EEG and BOLD are of the same run. If the header is wrong, correct it with "
            "header.set_zooms."
        )
    return image


def _read_mask(name: str, mask: Image, shape: tuple[int, ...], affine: Array) -> Array:
    """Return the non-zero voxels of an image that must lie on the given grid."""
    image = load_image(name, mask)
    cure = (
        f"Resample it with nilearn.image.resample_to_img({name}, bold, "
        "interpolation='nearest')."
    )
    if image.shape not in (shape, (*shape, 1)):
        raise ValueError(f"{name} has shape {image.shape}, but bold {shape}. {cure}")
    if not np.allclose(_affine(image), affine, atol=1e-3):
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


def _affine(image: Any) -> Array:
    """Return the affine, which for an image made without one is its header's."""
    return image.header.get_best_affine() if image.affine is None else image.affine


def read_voxels(image: Any, mask: Image | None) -> tuple[Array, Grid, Array]:
    """Return the usable series (n_voxels, n_volumes), their grid and a background."""
    shape, affine = image.shape[:3], _affine(image)
    wanted = np.ones(shape, bool)
    if mask is not None:
        wanted = _read_mask("mask", mask, shape, affine)

    # The stored type is kept: float64 would take four times the memory of int16.
    data = np.asanyarray(image.dataobj)
    low, high = data.min(axis=3), data.max(axis=3)
    finite = np.isfinite(low) & np.isfinite(high)
    inside = wanted & finite & (low < high)
    if not inside.any():
        raise ValueError(
            f"None of the {wanted.sum()} voxels in the mask has a finite signal that "
            "varies in time. Check bold and mask."
        )
    if n_unusable := wanted.sum() - inside.sum():
        logger.info(f"Leaving out {n_unusable} voxels that are constant or not finite")

    space = int(image.header.get("sform_code", 0)) if hasattr(image, "get_sform") else 0
    background = np.where(finite, data[..., data.shape[3] // 2], 0).astype(np.float32)
    return data[inside], Grid(inside, affine, space), background
