"""Reading of what the user gives: dipoles, a conductor, a transform and a subject."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from mne_kron3._support.types import FileName

Conductor: TypeAlias = mne.bem.ConductorModel | FileName
Trans: TypeAlias = mne.transforms.Transform | FileName | None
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


def read_conductor(bem: Conductor) -> mne.bem.ConductorModel:
    """Return the sphere or BEM solution, from its file if need be."""
    if isinstance(bem, str | PathLike):
        return mne.read_bem_solution(Path(bem), verbose="error")
    if not isinstance(bem, mne.bem.ConductorModel):
        raise TypeError(
            f"bem must be a ConductorModel or its file, got {type(bem).__name__}. "
            "See mne.make_sphere_model and mne.make_bem_solution."
        )
    return bem


def head_to_mri(trans: Trans, needed_by: str) -> mne.transforms.Transform:
    """Return the coregistration, in any form that MNE's forward models take."""
    if trans is None:
        raise ValueError(
            f"{needed_by} is in MRI coordinates, so trans is needed: give the "
            "coregistration's -trans.fif file, or 'fsaverage' for the template."
        )
    if isinstance(trans, str) and trans == "fsaverage":
        trans = Path(mne.__file__).parent / "data/fsaverage/fsaverage-trans.fif"
    given: mne.transforms.Transform = trans
    if isinstance(trans, str | PathLike):
        if Path(trans).suffix in (".fif", ".gz"):
            given = mne.read_trans(trans)
        else:
            given = mne.Transform("head", "mri", np.loadtxt(trans))
    if not isinstance(given, mne.transforms.Transform):
        raise TypeError(
            f"trans must be a Transform or its file, got {type(trans).__name__}."
        )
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
