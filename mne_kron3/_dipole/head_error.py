"""The ways in which a head model errs, and what each does to the lead fields."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from mne_kron3._dipole.forward import source_gradient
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
# Copies of a dipole at these fractions of its distance from the centre mimic a change
# of the skull, in the spherical harmonics of these degrees.
_IMAGE_RADII = np.array([1.0, 0.85, 0.6, 0.3])
_DEGREES = np.arange(1, 41)


@dataclass(frozen=True)
class HeadError:
    """Standard deviations, by default the typical ones of doc/dipoles.md."""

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
        unit, largest = _UNITS[key]
        check_number(f"head_error[{key!r}] ({unit})", value, 0, largest)
    return HeadError(**{key: float(value) for key, value in option.items()})


def field_errors(head: Head, positions: Array, sizes: HeadError) -> tuple[Array, Array]:
    """Return what one standard deviation of each error adds to the lead fields.

    The errors are independent. Those of single sensors are in the first array, and
    those of the head as a whole in the second. Both have the shape (h, n, p, 3).
    """
    center, is_eeg = head.interior.center, head.is_eeg[:, None]
    images = center + _IMAGE_RADII[:, None, None] * (positions - center)
    image_fields = head.fields(images.reshape(-1, 3)).reshape(*images.shape[:2], -1, 3)
    fields, by_shift = image_fields[0], head.sensor_gradient(positions)

    # A gain acts on what was measured. Its reference is unknown, so take the average.
    eeg_mean = (head.is_eeg @ fields)[:, None] / max(is_eeg.sum(), 1)
    misplacement = np.where(is_eeg, sizes.electrodes, sizes.coils)
    kinds = [*(misplacement * by_shift), sizes.gains * (fields - is_eeg * eeg_mean)]
    one_sensor = np.eye(len(is_eeg))[:, None, :, None]
    of_sensors = [one_sensor * kind for kind in kinds]

    by_angle = _rotation_gradient(head, positions, fields)
    of_head = [sizes.shift * by_shift, np.deg2rad(sizes.rotation) * by_angle]
    if is_eeg.any():
        weights = skull_weights(*head.geometry.shells(), sizes.skull)
        of_head.append(is_eeg * np.tensordot(weights, image_fields, 1))
    return np.concatenate(of_sensors), np.concatenate(of_head)


def _rotation_gradient(head: Head, positions: Array, fields: Array) -> Array:
    """Return the (3, n, p, 3) derivatives by a rotation of the sensors, per radian.

    To turn the sensors about the brain's centre is to turn the dipoles the other way,
    exactly in a sphere and nearly so in a BEM.
    """
    axes = np.eye(3)[:, None]
    velocities = np.cross(axes, positions - head.interior.center)
    gradient = source_gradient(head.fields, positions)
    of_positions = -np.einsum("anx,xnpm->anpm", velocities, gradient)
    return of_positions + np.cross(axes[:, None], fields)


def skull_weights(radii: Array, sigmas: Array, size: float) -> Array:
    """Return (2, n_images) sums of a dipole's images that mimic an error in the skull.

    In concentric shells, a new conductivity scales the harmonic of degree n, and moving
    the dipole inward by a factor ρ scales it by ρⁿ⁻¹. So a few images in the unchanged
    head give the new field, and no BEM has to be solved again. The rows are the parts
    that are linear and quadratic in the log conductivity, at their standard deviations.
    """
    is_skull = np.arange(len(sigmas)) == 1 + sigmas[1:].argmin()
    lower, nominal, higher = (
        _transmission(radii, sigmas * np.exp(x * is_skull)) for x in (-size, 0, size)
    )
    changes = np.array(
        [(higher - lower) / 2, (higher + lower - 2 * nominal) / np.sqrt(2)]
    )
    importance = 0.8**_DEGREES  # as in the field of a shallow dipole
    design = importance[:, None] * _IMAGE_RADII ** (_DEGREES[:, None] - 1)
    return np.linalg.lstsq(design, (importance * changes / nominal).T, rcond=None)[0].T


def _transmission(radii: Array, sigmas: Array) -> Array:
    """Return the scalp's potential for a source of each degree, up to fixed factors."""
    n, potential, current = _DEGREES, 1.0, 0.0  # no current leaves the scalp
    ratios = np.append(1, radii[:-1] / radii[1:])
    for ratio, sigma in zip(ratios[::-1], sigmas[::-1], strict=True):
        # The terms in r⁻ⁿ⁻¹ and rⁿ, carried to the shell's inner surface.
        decaying = (n * potential - current / sigma) / (2 * n + 1)
        growing = (potential - decaying) * ratio**n
        decaying = decaying / ratio ** (n + 1)
        potential = growing + decaying
        current = sigma * (n * growing - (n + 1) * decaying)
    return 1 / decaying
