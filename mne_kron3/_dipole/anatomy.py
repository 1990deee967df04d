"""What the table and the figure of a fit share: their dipoles, and the subject."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from mne_kron3._dipole.head import Trans
from mne_kron3._support.types import FileName

Dipoles: TypeAlias = mne.Dipole | Sequence[mne.Dipole]


def as_list(dipoles: Dipoles) -> list[mne.Dipole]:
    """Check that these are one or more dipoles."""
    items = list(dipoles) if isinstance(dipoles, list | tuple) else [dipoles]
    if not items:
        raise ValueError("dipoles is empty. Give the first result of fit_dipoles.")
    for item in items:
        if not isinstance(item, mne.Dipole):
            raise TypeError(
                f"dipoles must be a Dipole or a list of them, got {type(item).__name__}"
                ". Give the first result of fit_dipoles."
            )
    return items


def peak_of(dipole: mne.Dipole) -> int:
    """Return the sample at which the dipole is strongest."""
    return int(np.abs(dipole.amplitude).argmax())


def head_to_mri(trans: Trans, needed_by: str) -> mne.transforms.Transform:
    """Return the coregistration, whichever way it was given."""
    if trans is None:
        raise ValueError(
            f"{needed_by} is in MRI coordinates, so trans is needed: give the "
            "coregistration's -trans.fif file, or 'fsaverage' for the template."
        )
    if isinstance(trans, str) and trans == "fsaverage":
        trans = Path(mne.__file__).parent / "data/fsaverage/fsaverage-trans.fif"
    is_read = isinstance(trans, mne.transforms.Transform)
    given: mne.transforms.Transform = trans if is_read else mne.read_trans(trans)
    frames = (
        mne.io.constants.FIFF.FIFFV_COORD_HEAD,
        mne.io.constants.FIFF.FIFFV_COORD_MRI,
    )
    if (given["to"], given["from"]) == frames:
        return mne.transforms.invert_transform(given)
    if (given["from"], given["to"]) != frames:
        raise ValueError(f"trans must be between head and MRI, got {given!r}.")
    return given


def subject_folder(subject: str, subjects_dir: FileName | None) -> Path:
    """Return the subject's FreeSurfer folder."""
    parent = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if parent is None:
        raise ValueError(f"Give subjects_dir, the folder that holds {subject!r}.")
    folder = Path(parent).expanduser() / subject
    if not folder.is_dir():
        raise FileNotFoundError(
            f"There is no folder {folder}. Check subject and subjects_dir."
        )
    return folder
