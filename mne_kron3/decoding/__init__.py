"""Single trials in scikit-learn: whitening without labels, and a classifier."""

try:
    from sklearn.utils import Tags as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "mne_kron3.decoding needs scikit-learn 1.6 or later. In a clone of mne_kron3, "
        'run: pip install ".[decoding]"'
    ) from error

from mne_kron3.decoding._classifier import EvokedClassifier
from mne_kron3.decoding._whitener import Whitener

__all__ = ["EvokedClassifier", "Whitener"]
