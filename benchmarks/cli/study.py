"""A study of the five P300 spellers, from a BIDS folder to the group's result.

The command's measures are compared with those of a script that uses the library. Then
the labels in events.tsv are shuffled, and the findings at 0.05 are counted. The
markers of these recordings put the positive peak near 0.2 s, so it is measured there.
"""

import argparse
import base64
import io
import re
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from PIL import Image

from benchmarks.recordings import data_dir
from mne_kron3 import preprocess, stats
from mne_kron3._cli.main import main as command
from mne_kron3._cli.reading import prepare
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.study.fitting import regress
from mne_kron3._cli.study.group import run_test
from mne_kron3._cli.study.question import Question

SUBJECTS = ("06", "07", "08", "09", "10")
CONDITIONS = ["target", "nontarget"]
CONTRAST = "target - nontarget"
MEASURE = {"picks": "Cz", "tmin": 0.15, "tmax": 0.25}
OPTIONS = [
    *("--events", *CONDITIONS, "--tmax", "0.8", "--reference", "keep"),
    *("--baseline", "-0.2", "0"),
    *("--contrast", CONTRAST, "--measure", *map(str, MEASURE.values())),
]


def read_speller(subject):
    return mne.io.read_raw(data_dir() / f"erp/speller{subject}_raw.fif", preload=True)


def write_study(root):
    """Write the spellers with mne-bids, and return their paths."""
    import mne_bids

    paths = []
    for subject in SUBJECTS:
        path = mne_bids.BIDSPath(subject, task="speller", root=root, datatype="eeg")
        options = {"allow_preload": True, "format": "BrainVision"}
        paths.append(mne_bids.write_raw_bids(read_speller(subject), path, **options))
    return paths


def with_the_library(subject):
    raw = preprocess(read_speller(subject), reference=None)
    events, ids = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, ids, -0.2, 0.8, baseline=None, preload=True)
    return stats.linear_regression(epochs, baseline=(-0.2, 0)).contrast(CONTRAST)


def compare(root):
    out = root / "derivatives/kron3"
    assert command(["fit", str(root), *OPTIONS, "--out", str(out)]) == 0
    tables = [pd.read_csv(out / x, sep="\t") for x in ("measures.tsv", "group.tsv")]
    ours = pd.concat(tables).query("effect == @CONTRAST").reset_index()
    effects = [with_the_library(subject) for subject in SUBJECTS]
    effects.append(stats.group_regression(effects)["mean"])
    theirs = pd.DataFrame([x.measure("mean", **MEASURE) for x in effects])
    keys = ["value", "stderr", "low", "high"]
    print(pd.concat([ours["subject"], 1e6 * ours[keys], ours[["p", "p_test"]]], axis=1))
    worst = (
        (ours[keys] - theirs[keys]).abs().div(theirs["stderr"], axis=0).max(axis=None)
    )
    print(f"Largest difference from the library: {worst:.1g} standard errors")


def shuffle(paths, n_shuffles):
    """Take the command's own steps, without the covariances and the figures."""
    rng, recipe = (
        np.random.default_rng(0),
        Recipe(events=CONDITIONS, tmax=0.8, reference="keep"),
    )
    subjects, groups = [], []
    for _ in range(n_shuffles):
        effects = []
        for path in paths:
            file = path.copy().update(suffix="events", extension=".tsv").fpath
            table = pd.read_csv(file, sep="\t")
            table["trial_type"] = rng.permutation(table["trial_type"])
            table.to_csv(file, sep="\t", index=False)
            runs = [prepare(path.fpath, recipe)]
            regression, _ = regress(runs, recipe, Question(baseline=[-0.2, 0]))
            effect = regression.contrast(CONTRAST)
            subjects.append(effect.measure("mean", **MEASURE).p)
            effects.append((effect.beta, effect.stderr))
        group = stats.group_regression(effects)["mean"]
        groups.append((group.measure("mean", **MEASURE).p, run_test(group).p))
    print(f"Shuffled subjects: {np.sum(np.less(subjects, 0.05))} of {len(subjects)}")
    measure, test = np.sum(np.less_equal(groups, [0.05, 1 / 16]), axis=0)
    print(f"Of {len(groups)} groups: measure {measure}, test at its least p {test}")


def save_figures(out, folder):
    """Take the manual's figures out of the pages."""
    pages = {
        "overview.html": ("command-group.png", "command-subjects.png"),
        "sub-08/eeg/sub-08_task-speller_eeg-report.html": ("report-responses.png",),
    }
    for page, names in pages.items():
        text = (out / page).read_text("utf-8")
        body = re.split(r'<figure|class="figures"', text, maxsplit=1)[1]
        images = re.findall(r'"data:image/png;base64, ?([^"]+)"', body)
        for name, content in zip(names, images, strict=False):
            image = Image.open(io.BytesIO(base64.b64decode(content)))
            image.convert("RGB").quantize(256).save(folder / name, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shuffles", type=int, default=20)
    parser.add_argument("--figures", type=Path, help="a folder, such as doc/images")
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)
    with tempfile.TemporaryDirectory() as scratch:
        written = write_study(Path(scratch))
        compare(Path(scratch))
        if args.figures:
            save_figures(Path(scratch, "derivatives/kron3"), args.figures)
        shuffle(written, args.shuffles)
