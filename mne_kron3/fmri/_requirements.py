"""Imported first, so that a missing extra is met with its install command."""

import mne

_CURE = 'In a clone of mne_kron3, run: pip install ".[fmri]"'

try:
    import nilearn  # noqa: F401
except ImportError as error:
    raise ImportError(f"mne_kron3.fmri needs nilearn. {_CURE}") from error

if not hasattr(mne.preprocessing, "remove_fmri_gradient_artifact"):
    raise ImportError(
        f"mne_kron3.fmri needs MNE 1.13 or later, found {mne.__version__}. {_CURE}"
    )
