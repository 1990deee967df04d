"""Small BIDS folders, written by hand as the specification describes them."""

import json
from pathlib import Path

import mne
import numpy as np

from mne_kron3._cli.reading import prepare
from mne_kron3._cli.recipe import Recipe

NAMES = ["Fz", "Cz", "Pz", "Oz", "C3", "C4"]
HEADS = ("onset", "duration", "trial_type")


def read(path, **options):
    """Return the epochs that the command would fit."""
    return prepare(Path(path).absolute(), Recipe(**options)).epochs


def noise(seconds=40, sfreq=100.0, seed=0, first_samp=0):
    data = np.random.default_rng(seed).standard_normal((6, round(seconds * sfreq)))
    info = mne.create_info(NAMES, sfreq, "eeg")
    return mne.io.RawArray(1e-5 * data, info, first_samp)


def write_tsv(path, *rows):
    lines = ("\t".join(map(str, row)) + "\n" for row in rows)
    Path(path).write_text("".join(lines), "utf-8")


def write_recording(stem, raw, *events, ending="eeg.vhdr", **fields):
    """Write a recording into ./study, with events.tsv if there are rows for it."""
    folders = [x for x in stem.split("_") if x.startswith(("sub-", "ses-"))]
    datatype = ending.split("_")[-1].split(".")[0]
    path = Path("study", *folders, datatype, f"{stem}_{ending}")
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".fif":
        raw.save(path, overwrite=True, verbose="error")
    else:
        raw.export(path, overwrite=True, verbose="error")
    path.with_name(f"{stem}_{datatype}.json").write_text(json.dumps(fields))
    if events:
        write_tsv(path.with_name(f"{stem}_events.tsv"), *events)
    return path
