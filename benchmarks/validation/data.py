"""The real epochs on which the model is checked."""

from functools import partial

import mne

import mne_kron3
from benchmarks.recordings import ERP, data_dir, erp_epochs, read_eegbci, read_eeglab


def eegbci_epochs(subject, run, duration=2.0):
    raw = mne_kron3.preprocess(read_eegbci(subject, run), sfreq=128)
    return mne.make_fixed_length_epochs(raw, duration, preload=True).apply_proj()


def _eeglab():
    raw = mne_kron3.preprocess(read_eeglab())
    events, ids = mne.events_from_annotations(raw)
    return [mne.Epochs(raw, events, ids["square"], preload=True)]


def _empty_room():
    path = data_dir() / "meg/141027_cropped_90Hz_raw.fif"
    raw = mne.io.read_raw_fif(path, allow_maxshield="yes", preload=True).pick("mag")
    # The first 0.4 s hold a transient of over ten times the usual amplitude.
    raw = mne_kron3.preprocess(raw, l_freq=2.0).crop(0.4)
    return [mne.make_fixed_length_epochs(raw, 0.2, preload=True)]


def _eegbci(subject, *runs):
    return [eegbci_epochs(subject, run, duration=1.0) for run in runs]


def _erp(name):
    return [erp_epochs(name, (0.5, 30.0), -0.1, 0.7, 80.0, (None, 0))]


RECORDINGS = {
    "EEGLAB": _eeglab,
    "EEGBCI 1, task": partial(_eegbci, 1, 3, 4),
    "EEGBCI 2, eyes closed": partial(_eegbci, 2, 2),
    "EEGBCI 26, task": partial(_eegbci, 26, 3, 4),
    **{name: partial(_erp, name) for name in ERP},
    "MEG, empty room": _empty_room,
}


def size_of(runs):
    """Return the channels × samples × trials of a list of Epochs, as text."""
    _, p, q = runs[0].get_data("data").shape
    return f"{p} × {q} × {sum(map(len, runs))}"


def print_row(*cells, header=False):
    """Print one line of a Markdown table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    if header:
        print_row(*["---"] * len(cells))
