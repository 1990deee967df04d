"""Open BOLD runs, given as 4D images, lists of volumes or patterns of file names."""

import math
import re
from collections.abc import Iterable
from glob import glob
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.types import Array, FileName
from mne_kron3.fmri._eeg.markers import TR_TOLERANCE

Image: TypeAlias = FileName | SpatialImage
Run: TypeAlias = Image | Iterable[Image]

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def load_image(name: str, image: Image) -> Any:
    """Open an image without reading its data."""
    loaded: Any = image
    if isinstance(image, str | PathLike):
        if len(paths := _matches(image)) > 1:
            raise ValueError(f"{name} must be one image, but matches {listed(paths)}.")
        loaded = nib.load(paths[0])
    if not isinstance(loaded, SpatialImage):
        raise TypeError(
            f"{name} must be a path or a nibabel image, got {type(loaded).__name__}. "
            "Wrap an array with nibabel.Nifti1Image(data, affine)."
        )
    return loaded


def open_runs(bold: Run | Iterable[Run], t_r: float) -> list[Any]:
    """Open each run as a 4D image, and check its repetition time against ``t_r``."""
    parts = [_as_list(part) for part in _as_list(bold)]
    groups = [[load_image("bold", item) for item in part] for part in parts]
    if all(len(group) == 1 and _is_volume(group[0]) for group in groups):
        # The parts are the volumes of a single run.
        parts = [[item for (item,) in parts]]
        groups = [[image for (image,) in groups]]

    runs: list[Any] = []
    for index, (part, images) in enumerate(zip(parts, groups, strict=True)):
        name = "bold" if len(parts) == 1 else f"bold[{index}]"
        _warn_of_order(name, part)
        runs.append(_as_run(name, images))
        _check_repetition_time(name, runs[-1].header, t_r)
        _check_same_grid(name, runs[-1], runs[0])
    return runs


def _as_list(images: Any) -> list[Any]:
    """Expand a pattern or an iterable. Anything else is a list of one."""
    if isinstance(images, str | PathLike):
        return _matches(images)
    if isinstance(images, Iterable) and getattr(images, "ndim", 1) == 1:
        return list(images)
    return [images]


def _is_volume(image: Any) -> bool:
    return math.prod(image.shape[3:]) == 1


def _as_run(name: str, images: list[Any]) -> Any:
    """Return the one 4D image, or the volumes joined into one."""
    image = images[0] if len(images) == 1 else _join(name, images)
    if image.ndim == 5 and image.shape[3] == 1:  # joined from volumes that were 4D
        image = _like(image, np.asanyarray(image.dataobj)[:, :, :, 0])
    if image.ndim != 4:
        raise ValueError(
            f"{name} must be a 4D image or a list of volumes, got shape {image.shape}."
        )
    return image


def _matches(pattern: FileName) -> list[str]:
    """Return the file of this name, or else those that match it, in numerical order."""
    path = Path(pattern).expanduser()
    paths = [str(path)] if path.exists() else glob(str(path))  # noqa: PTH207
    if not paths:
        raise FileNotFoundError(f"No file is named or matches {str(path)!r}.")
    return sorted(paths, key=_numerically)


def _numerically(path: str) -> str:
    """Return a key that sorts vol2 before vol10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path)


def _warn_of_order(name: str, parts: list[Any]) -> None:
    """Warn of numbered files out of order, as a folder's listing may give them."""
    paths = [str(part) for part in parts if isinstance(part, str | PathLike)]
    for before, after in pairwise(paths):
        alike = re.sub(r"\d+", "0", before) == re.sub(r"\d+", "0", after)
        if alike and _numerically(after) < _numerically(before):
            warn(
                f"{name} lists {after} after {before}, and is taken in that order. If "
                "the numbers give the order, pass a pattern such as 'vol*.nii'."
            )
            return


def _join(name: str, volumes: list[Any]) -> Any:
    """Stack volumes, each with its own scaling, that lie on one grid."""
    if not volumes:
        raise ValueError(f"{name} holds no volumes. Check the list or its pattern.")
    for index, volume in enumerate(volumes):
        label = f"Image {index} of {name} ({volume.get_filename() or 'in memory'})"
        if not _is_volume(volume):
            raise ValueError(
                f"{label} has shape {volume.shape}, and is no single volume. Join the "
                "parts of one run with nilearn.image.concat_imgs."
            )
        _check_same_grid(label, volume, volumes[0])
    shape = volumes[0].shape[:3]
    data = [np.asanyarray(volume.dataobj).reshape(shape) for volume in volumes]
    return _like(volumes[0], np.stack(data, axis=-1))


def _check_same_grid(name: str, image: Any, first: Any) -> None:
    if image.shape[:3] != first.shape[:3] or not has_affine(image, affine_of(first)):
        raise ValueError(
            f"{name} differs from the first in shape or affine. Use the realigned and "
            "resliced images, or nilearn.image.resample_to_img."
        )


def _like(image: Any, data: Array) -> nib.Nifti1Image:
    return nib.Nifti1Image(data, affine_of(image), image.header)


def has_affine(image: Any, affine: Array) -> bool:
    """Tell whether an image has this affine, to a micrometre."""
    return np.allclose(affine_of(image), affine, atol=1e-3)


def _check_repetition_time(name: str, header: Any, t_r: float) -> None:
    unit = header.get_xyzt_units()[1] if isinstance(header, nib.Nifti1Header) else None
    step = float(header.get_zooms()[3])
    stated = step * _SECONDS.get(unit or "", 0.0)
    if not stated > 0 or math.isclose(stated, t_r, rel_tol=TR_TOLERANCE):
        return
    if step != 1:
        raise ValueError(
            f"t_r is {t_r:g} s, but the header of {name} states {stated:g} s. Check "
            "that EEG and BOLD are of the same run. If the header is wrong, correct it "
            "with header.set_zooms."
        )
    logger.info(
        f"Using t_r={t_r:g} s: the header's time step is 1, which is what tools write "
        "when they join volumes"
    )


def affine_of(image: Any) -> Array:
    """Return the affine, which for an image made without one is its header's."""
    return image.header.get_best_affine() if image.affine is None else image.affine
