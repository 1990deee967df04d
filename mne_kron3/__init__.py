"""Space, time and trial noise covariance of MEG and EEG epochs."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from mne_kron3._connectivity.sensors import SensorConnectivity, compute_connectivity
from mne_kron3._covariance.components import Components
from mne_kron3._covariance.compute import compute_covariance
from mne_kron3._covariance.covariance import Kron3Covariance, read_cov
from mne_kron3._covariance.raw import compute_raw_covariance
from mne_kron3._dipole.figure import plot_dipoles
from mne_kron3._dipole.fit import fit_dipoles
from mne_kron3._dipole.table import DipoleTable, dipole_table
from mne_kron3._epochs.array import FullRankArray, epochs_to_array
from mne_kron3._epochs.preprocessing import preprocess
from mne_kron3._evoked.averaging import average
from mne_kron3._evoked.whitening import whiten
from mne_kron3._models.kronecker.errors import RelativeError, relative_error
from mne_kron3._models.kronecker.fit import fit_model
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._report.report import make_report
from mne_kron3._simulation.epochs import simulate_epochs
from mne_kron3._validation.compare import compare_models
from mne_kron3._validation.comparison import ModelComparison
from mne_kron3._validation.split import SplitValidation, split_validation
from mne_kron3._version import __version__

__all__ = [
    "Components",
    "DipoleTable",
    "FullRankArray",
    "Kron3Covariance",
    "KroneckerModel",
    "ModelComparison",
    "RelativeError",
    "SensorConnectivity",
    "SplitValidation",
    "__version__",
    "average",
    "compare_models",
    "compute_connectivity",
    "compute_covariance",
    "compute_raw_covariance",
    "dipole_table",
    "epochs_to_array",
    "fit_dipoles",
    "fit_model",
    "make_report",
    "plot_dipoles",
    "preprocess",
    "read_cov",
    "relative_error",
    "simulate_epochs",
    "split_validation",
    "whiten",
]


def __getattr__(name: str) -> _ModuleType:
    """Import the subpackages that load other libraries when they are first used."""
    if name in ("decoding", "fmri", "stats"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
