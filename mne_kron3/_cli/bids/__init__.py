"""BIDS: a data set's recordings and sidecars in, and a derivative out.

The sidecars are read here, by the specification. mne-bids reads them only all at once,
with tables that no fit uses, and may take those of another recording.
"""
