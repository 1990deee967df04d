"""EEG-fMRI: from EEG recorded in the scanner to thresholded maps of BOLD."""

from mne_kron3.fmri import _requirements  # noqa: F401

# isort: split
from mne_kron3.fmri._confounds.files import read_confounds, write_regressors
from mne_kron3.fmri._confounds.heartbeat import heartbeat_confounds
from mne_kron3.fmri._eeg.cleaning import remove_artifacts
from mne_kron3.fmri._eeg.epochs import volume_epochs
from mne_kron3.fmri._eeg.figures import plot_regressors
from mne_kron3.fmri._eeg.regressors import (
    band_power_regressor,
    delta_regressor,
    drop_outliers,
)
from mne_kron3.fmri._glm.fit import fit_glm
from mne_kron3.fmri._glm.result import GLMResult

__all__ = [
    "GLMResult",
    "band_power_regressor",
    "delta_regressor",
    "drop_outliers",
    "fit_glm",
    "heartbeat_confounds",
    "plot_regressors",
    "read_confounds",
    "remove_artifacts",
    "volume_epochs",
    "write_regressors",
]
