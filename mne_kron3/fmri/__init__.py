"""EEG-fMRI: from EEG recorded in the scanner to thresholded maps of BOLD."""

from mne_kron3.fmri import _requirements  # noqa: F401

# isort: split
from mne_kron3.fmri._cleaning import remove_artifacts
from mne_kron3.fmri._confounds import read_confounds, write_regressors
from mne_kron3.fmri._epochs import volume_epochs
from mne_kron3.fmri._figures import plot_regressors
from mne_kron3.fmri._glm import fit_glm
from mne_kron3.fmri._heartbeat import heartbeat_confounds
from mne_kron3.fmri._maps import GLMResult
from mne_kron3.fmri._regressors import (
    band_power_regressor,
    delta_regressor,
    drop_outliers,
)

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
