"""The one fit behind every entry point, and the table of models."""

from collections.abc import Mapping
from typing import Any

from mne_kron3._models.components.noise import ComponentNoise
from mne_kron3._models.kronecker.estimate import KroneckerFit, fit_kronecker
from mne_kron3._models.kronecker.noise import KroneckerNoise
from mne_kron3._models.options import Options
from mne_kron3._models.protocol import NoiseModel
from mne_kron3._models.residuals import Residuals
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array

# Each starts from the single product, with `check`, `from_fit` and `from_arrays`.
MODELS: dict[str, Any] = {"kronecker": KroneckerNoise, "components": ComponentNoise}


def fit_noise(
    residuals: Residuals, options: Options, *, overwrite: bool = False
) -> tuple[NoiseModel, KroneckerFit]:
    """Return the model that ``options`` name, and the single product that it refines.

    With ``overwrite`` the residuals serve as workspace, which saves a copy.
    """
    with borrowed_threads():
        fit = fit_kronecker(residuals, options, overwrite)
        return MODELS[options.model].from_fit(fit), fit


def restore_noise(
    model: str, single: KroneckerNoise, arrays: Mapping[str, Array]
) -> NoiseModel:
    """Rebuild a model from its `NoiseModel.arrays`, over the channels of ``single``."""
    return MODELS[model].from_arrays(single, arrays) if arrays else single
