"""The one fit behind every entry point."""

from mne_kron3._models.components.model import fit_components
from mne_kron3._models.kronecker.solution import KroneckerFit, fit_kronecker
from mne_kron3._models.noise import Noise
from mne_kron3._models.options import Options
from mne_kron3._models.residuals import Residuals
from mne_kron3._support.threads import borrowed_threads


def fit_noise(
    residuals: Residuals, options: Options, *, overwrite: bool = False
) -> tuple[Noise, KroneckerFit]:
    """Return the model that ``options`` name, and the single product that it refines.

    With ``overwrite`` the residuals serve as workspace, which saves a copy.
    """
    with borrowed_threads():
        fit = fit_kronecker(residuals, options, overwrite)
        return (
            fit_components(fit) if options.model == "components" else fit.noise
        ), fit
