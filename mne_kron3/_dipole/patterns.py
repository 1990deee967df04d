"""The fit in an inexact head.

An error of the head has the sources' own waveforms, so no number of trials or samples
averages it away. The data are therefore reduced to the spatial patterns that go with
the fitted waveforms, and the errors of single sensors are added to the noise of those.
Dipoles, the sensors' most likely errors and waveforms are then fitted in turns.

An error of the whole head, in the skull or the coregistration, looks almost exactly
like another dipole. To estimate it from the little that differs would take a far better
head model than anyone has, and made the fit oscillate. It only widens the limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from mne_kron3._dipole.head import Head
from mne_kron3._dipole.head_error import HeadError, field_errors
from mne_kron3._dipole.refine import Step
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.search import Search
from mne_kron3._dipole.sources import columns, whitened
from mne_kron3._support.types import Array

_MAX_TURNS = 5
# In metres: a move so short changes neither the waveforms nor the errors' fields.
_SETTLED = 1e-3
# A waveform that is all noise still counts as this share of signal.
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Fit:
    """Dipoles, with what placed them."""

    step: Step
    regression: Regression
    # What the sensors' most likely errors add to the (n, k, 3) whitened lead fields,
    # and their own χ².
    correction: Array | float = 0.0
    penalty: float = 0.0
    # (h, k, r): what each error of the whole head adds to the regression's data.
    whole: Array | None = None


def allow_for_head(
    step: Step, head: Head, whitener: Array, window: Regression, sizes: HeadError
) -> Fit:
    """Fit again, from the dipoles that explain the ``window`` best in an exact head."""

    def errors_at(positions: Array) -> list[Array]:
        kinds = field_errors(head, positions, sizes)
        return [whitened(x, whitener) for x in kinds]

    def patterns_of(n_spare: int = 0) -> tuple[Regression, Array, Array]:
        axes = step.sources.axes
        design = columns(step.fields + np.tensordot(likely, errors, 1), axes)
        patterns, mixing, noise = _patterns(window, design, n_spare)
        return replace(patterns, errors=columns(errors, axes) @ mixing), mixing, noise

    n_dipoles, _, n_axes = step.sources.axes.shape
    errors, whole = errors_at(step.sources.positions)
    likely = np.zeros(len(errors))
    for turn in range(_MAX_TURNS):
        # At first, a dipole may have been spent on the error of another's field.
        n_spare = 0 if turn else n_dipoles - head.group_size
        patterns, _, noise = patterns_of(n_spare)
        search = Search(head, whitener, patterns, n_axes == 1)
        before, step = step.sources.positions, search.refine([step.sources])
        if not turn:
            step = search.relocate(step)
        settled = np.abs(step.sources.positions - before).max() < _SETTLED
        if not settled:
            errors, whole = errors_at(step.sources.positions)
        mixing, left = patterns.solve(columns(step.fields, step.sources.axes))
        likely = _most_likely(columns(errors, step.sources.axes) @ mixing, left, noise)
        if settled and not n_spare:
            break
    patterns, mixing, _ = patterns_of()
    whole = columns(whole, step.sources.axes) @ mixing
    return Fit(
        step, patterns, np.tensordot(likely, errors, 1), np.sum(likely**2), whole
    )


def _patterns(
    window: Regression, design: Array, n_spare: int
) -> tuple[Regression, Array, Array]:
    """Regress the data on the waveforms, and on the strongest time courses left.

    Besides the r patterns, return the dipoles' sizes (c, r) in them, and the noise
    (k, r) that they would have had with known waveforms.
    """
    waveforms, left = window.solve(design)
    _, values, basis = np.linalg.svd(design @ waveforms, full_matrices=False)
    basis = basis[: min(len(waveforms), np.sum(values > 1e-8 * values[0]))]
    n_fitted = len(basis)
    if n_spare:
        left = left / np.sqrt(window.gains)
        spare = np.linalg.svd(left - left @ basis.T @ basis, full_matrices=False)[2]
        basis = np.linalg.qr(np.vstack([basis, spare[:n_spare]]).T)[0].T

    # Each of the k rows is a regression of its own, with its own weights over time.
    weighted = basis / window.gains[:, None]
    inverse = np.linalg.solve(weighted @ basis.T, weighted)
    spreads = inverse**2 * window.gains[:, None]
    noise, mixing = spreads.sum(axis=2), waveforms @ basis.T
    variances = np.mean(spreads @ window.variances / noise, axis=0)

    # The noise in a fitted waveform dilutes its pattern.
    powers = np.sum((design @ mixing[:, :n_fitted]) ** 2 / noise[:, :n_fitted], axis=0)
    shares = np.ones(len(basis))
    shares[:n_fitted] = np.maximum(1 - window.variances.sum() / powers, _LEAST_SHARE)
    data = np.einsum("krm,km->kr", inverse, window.data)
    patterns = Regression(
        data, noise / shares**2, variances, basis @ window.time_courses
    )
    return patterns, mixing, noise


def _most_likely(errors: Array, residual: Array, noise: Array) -> Array:
    """Return the size of each of the (h, k, r) errors, given the patterns' residual."""
    scales = np.sqrt(noise)
    errors = (errors / scales).reshape(len(errors), -1)
    total = errors.T @ errors + np.eye(residual.size)
    return errors @ np.linalg.solve(total, (residual / scales).ravel())
