"""The ``mne-kron3`` command."""
