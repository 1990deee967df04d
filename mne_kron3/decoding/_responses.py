"""The classes' responses in whitened trials, and how well a trial matches each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from mne_kron3._models.design import Design
from mne_kron3._support.types import Array
from mne_kron3.decoding._precision import Precision
from mne_kron3.decoding._prior import ResponsePrior

# The effects' band holds this share of their energy, and at least so many frequencies.
_BAND_ENERGY, _MIN_BAND = 0.95, 8


@dataclass(frozen=True, eq=False)
class Responses:
    """The mean of class y is ``common + effects[y]``, in (k, m) whitened numbers."""

    common: Array  # (k, m): the weighted mean of all trials
    effects: Array  # (n, k, m)

    @classmethod
    def fit(
        cls,
        white: Array,
        variances: Array,
        weights: Array,
        by_class: Design,
        prior: ResponsePrior,
    ) -> "Responses":
        """Shrink the differences between the weighted class means of (r, k, m) trials.

        The trials have the (r, k) ``variances`` δ and the user's (r,) ``weights``.
        """
        fit = by_class.least_squares(weights[:, None] / variances)
        means = fit.coefficients(white)
        precisions = 1 / np.einsum("cnr,rc->nc", fit.solver**2, variances)

        # The prior needs noise that is white, so the variance of a mean is taken as a
        # factor for its class times one for its component. The latter is divided out.
        shares = precisions / precisions.sum(axis=0)
        class_variances = np.mean(1 / shares, axis=1)
        stderr = precisions.sum(axis=0)[:, None] ** -0.5
        # Orthonormal contrasts of the classes, rotated to have independent noise.
        contrasts = helmert(by_class.n_terms)
        noise, rotation = np.linalg.eigh(contrasts * class_variances @ contrasts.T)
        contrasts = rotation.T @ contrasts

        shrunk = prior.posterior_mean(np.tensordot(contrasts, means / stderr, 1), noise)
        effects = np.tensordot(contrasts.T, shrunk * stderr, 1)
        common, offset = (np.einsum("nc,ncj->cj", shares, x) for x in (means, effects))
        return cls(common, effects - offset)

    @cached_property
    def band(self) -> Array:
        """The indices of the frequencies that hold nearly all of the effects."""
        energies = np.sum(self.effects**2, axis=(0, 1))
        order = np.argsort(-energies)
        total = np.cumsum(energies[order])
        needed = np.searchsorted(total, _BAND_ENERGY * total[-1]) + 1
        return order[: max(needed, _MIN_BAND)]

    def discriminant_terms(self, white: Array, precision: Precision) -> Array:
        """Return tr(MᵀWZ) and −tr(MᵀWM) / 2, shape (2, r, n).

        M is a class's effect, Z a trial less the common mean, and W its precision. The
        sum of the two is the normal log likelihood, up to a constant in each trial.
        """
        centred, effects = white - self.common, self.effects
        products = np.einsum("rcj,ncj->rcn", centred, effects)
        linear = np.einsum("rc,rcn->rn", precision.diagonal, products)
        quadratic = precision.diagonal @ np.sum(effects**2, axis=2).T
        for filters in precision.artefacts.swapaxes(0, 1):
            in_trials = np.einsum("rc,rcj->rj", filters, centred)
            in_effects = filters @ effects
            linear -= np.einsum("rj,nrj->rn", in_trials, in_effects)
            quadratic -= np.sum(in_effects**2, axis=2).T
        return np.array([linear, -quadratic / 2])
