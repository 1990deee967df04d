"""The ways in which a head model errs, and what each does to the lead fields."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from mne_kron3._dipole.head import Head
from mne_kron3._support.checks import check_number
from mne_kron3._support.types import Array

HeadErrorOption: TypeAlias = str | Mapping[str, float] | None

# The unit of each error, and a size beyond which the user must have meant another.
_UNITS = {
    "electrodes": ("metres", 0.03),
    "coils": ("metres", 0.03),
    "shift": ("metres", 0.03),
    "rotation": ("degrees", 20),
    "gains": ("a fraction", 0.5),
    "skull": ("natural logarithm of a factor", 1.5),
}
# Finite differences in metres, and in radians for about the same path.
_SHIFT, _TURN = 2e-4, 2e-3
# A dipole's images lie at these shares of its distance from the centre.
_IMAGES = np.array([1.0, 0.85, 0.6, 0.3])
_DEGREES = np.arange(1, 41)


@dataclass(frozen=True)
class HeadError:
    """Standard errors, by default the typical ones. doc/dipoles.md has the sources."""

    electrodes: float = 0.003
    coils: float = 0.001
    shift: float = 0.002
    rotation: float = 1.0
    gains: float = 0.02
    skull: float = 0.5


def read_head_error(option: HeadErrorOption) -> HeadError | None:
    """Check the argument of `fit_dipoles`. None stands for an exact head."""
    if option is None:
        return None
    if isinstance(option, str) and option == "typical":
        return HeadError()
    if not isinstance(option, Mapping):
        error = ValueError if isinstance(option, str) else TypeError
        raise error(f"head_error must be None, 'typical' or a dict, got {option!r}.")
    for key, value in option.items():
        if key not in _UNITS:
            raise ValueError(
                f"head_error has no key {key!r}. Its keys are "
                f"{', '.join(repr(x.name) for x in fields(HeadError))}."
            )
        unit, most = _UNITS[key]
        check_number(f"head_error[{key!r}] ({unit})", value, 0, most)
    return HeadError(**{key: float(value) for key, value in option.items()})


def field_errors(head: Head, positions: Array, sizes: HeadError) -> tuple[Array, Array]:
    """Return what each of h independent errors adds to the lead fields, (h, n, p, 3).

    First come those of single sensors, and then those of the head as a whole.
    """
    center, is_eeg = head.interior.center, head.is_eeg[:, None]
    images = center + _IMAGES[:, None, None] * (positions - center)
    at_images = head.fields(images.reshape(-1, 3)).reshape(*images.shape[:2], -1, 3)
    exact = at_images[0]

    steps = np.repeat([_SHIFT, _TURN], 3)
    moved = np.array([head.fields(positions, motion) for motion in np.diag(steps)])
    slopes = (moved - exact) / steps[:, None, None, None]
    rigid = np.repeat([sizes.shift, np.deg2rad(sizes.rotation)], 3)
    whole = [rigid[:, None, None, None] * slopes]

    # A gain acts on what was measured, and the reference of that is not known.
    referenced = exact - is_eeg * (head.is_eeg @ exact)[:, None] / max(is_eeg.sum(), 1)
    places = np.where(is_eeg, sizes.electrodes, sizes.coils)
    alone = np.eye(len(is_eeg))[:, None, :, None]
    single = [alone * x for x in (*(places * slopes[:3]), sizes.gains * referenced)]

    if is_eeg.any():
        weights = skull_weights(*head.shells(), sizes.skull)
        whole.append(is_eeg * np.tensordot(weights, at_images, 1))
    return np.concatenate(single), np.concatenate(whole)


def skull_weights(radii: Array, sigmas: Array, size: float) -> Array:
    """Return (2, n_images) sums of a dipole's images that mimic an error in the skull.

    In concentric shells, a new conductivity scales the harmonic of degree n, and moving
    the dipole inward by a factor ρ scales it by ρⁿ⁻¹. So a few images in the unchanged
    head give the new field, and no BEM has to be solved again. The rows are the parts
    that are linear and quadratic in the log conductivity, at their standard deviations.
    """
    is_skull = np.arange(len(sigmas)) == 1 + sigmas[1:].argmin()
    less, same, more = (
        _transmission(radii, sigmas * np.exp(x * is_skull)) for x in (-size, 0, size)
    )
    changes = np.array([(more - less) / 2, (more + less - 2 * same) / np.sqrt(2)])
    importance = 0.8**_DEGREES  # as in the field of a shallow dipole
    design = importance[:, None] * _IMAGES ** (_DEGREES[:, None] - 1)
    return np.linalg.lstsq(design, (importance * changes / same).T, rcond=None)[0].T


def _transmission(radii: Array, sigmas: Array) -> Array:
    """Return the scalp's potential for a source of each degree, up to fixed factors."""
    n, potential, current = _DEGREES, 1.0, 0.0  # no current leaves the scalp
    ratios = np.append(1, radii[:-1] / radii[1:])
    for ratio, sigma in zip(ratios[::-1], sigmas[::-1], strict=True):
        # The terms in r⁻ⁿ⁻¹ and rⁿ, carried to the shell's inner surface.
        outgoing = (n * potential - current / sigma) / (2 * n + 1)
        returning = (potential - outgoing) * ratio**n
        outgoing = outgoing / ratio ** (n + 1)
        potential = returning + outgoing
        current = sigma * (n * returning - (n + 1) * outgoing)
    return 1 / outgoing
