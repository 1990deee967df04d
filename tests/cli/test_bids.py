"""BIDS folders in, a BIDS derivative out."""

import json
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import read_tsv
from numpy.testing import assert_allclose

from mne_kron3._cli import bids
from mne_kron3._cli.reading import read_epochs
from mne_kron3._cli.recipe import Recipe

mne_bids = pytest.importorskip("mne_bids")

STEM = "sub-01/ses-a/eeg/sub-01_ses-a_task-go"
FILE = f"study/{STEM}_eeg.vhdr"


def write(raw, subject="01", session="a", task="go", form="BrainVision"):
    path = mne_bids.BIDSPath(subject, session, task, root="study", datatype="eeg")
    options = {"allow_preload": True, "format": form, "overwrite": True}
    return mne_bids.write_raw_bids(raw, path, **options, verbose="error").fpath


@pytest.fixture
def study(eeg):
    """Write a recording whose bads, types and positions are in sidecars alone."""
    eeg.set_montage("biosemi64").set_channel_types({"Fz": "eog"})
    eeg.info["bads"] = ["C3"]
    write(eeg)
    events = Path(f"study/{STEM}_events.tsv")
    events.write_text(events.read_text("utf-8-sig").replace("left", "target"))
    return eeg


def test_a_single_file_gets_its_sidecars(study, monkeypatch):
    monkeypatch.chdir(Path(FILE).parent)
    epochs = read_epochs(Path(Path(FILE).name).absolute(), Recipe(events=["target"]))
    assert (len(epochs), epochs.info["bads"]) == (15, ["C3"])
    assert epochs.get_channel_types("Fz") == ["eog"]
    places = [x.info["chs"][1]["loc"][:3] for x in (epochs, study)]
    assert_allclose(*places, atol=1e-6)


def test_events_tsv_does_not_hide_a_pause(study):
    with Path(FILE).with_suffix(".vmrk").open("a") as file:
        file.write("Mk99=New Segment,,4101,1,0,20200101120000000000\n")
    epochs = read_epochs(Path(FILE).absolute(), Recipe())
    assert set(range(40)) - set(epochs.events[:, 0] // 200) == {20}


def test_a_folder_becomes_a_derivative(study, fit):
    out = "study/derivatives/kron3"
    assert fit("study", "--events", "target", "right", out=out)[::2] == (0, "")
    description = json.loads(Path(out, "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert description["GeneratedBy"][0]["Name"] == "mne-kron3"
    cov = mne.read_cov(f"{out}/{STEM}_eeg-cov.fif")
    assert cov.ch_names == ["Cz", "Pz", "Oz", "C4"]
    evokeds = mne.read_evokeds(f"{out}/{STEM}_eeg-ave.fif")
    assert [evoked.comment for evoked in evokeds] == ["target", "right"]
    for path in ("study", FILE):
        assert "skipped" in fit(path, "--events", "target", "right", out=out)[1]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("study", ["01 a go", "01 b go", "02 a rest"]),
        ("study/sub-01", ["01 a go", "01 b go"]),
        ("study --subject sub-02", ["02 a rest"]),
        ("study --subject 1 2 --session A", ["01 a go", "02 a rest"]),
        ("study --task GO --session ses-b", ["01 b go"]),
    ],
)
def test_recordings_are_selected(study, fit, quick, arguments, expected):
    write(study, session="b")
    write(study, "02", task="rest", form="EDF")
    shutil.copytree("study/sub-02", "study/sourcedata/sub-02")
    assert fit(*arguments.split())[0] == 0
    labels = [mne_bids.get_entities_from_fname(path) for path in quick]
    assert ["{subject} {session} {task}".format(**x) for x in labels] == expected


def test_wrong_usage(study, fit, quick):
    status, _, errors = fit("study", "--subject", "07")
    assert (status, "no subject '07'. Found: '01'" in errors) == (2, True)
    assert "stduy does not exist" in fit("stduy", "--subject", "01")[2]
    before = Path("study/dataset_description.json").read_bytes()
    assert fit("study", "--overwrite", out="study")[0] == 2
    assert Path("study/dataset_description.json").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "matters"),
    [
        (f"{STEM}_channels.tsv", True),
        (f"{STEM}_events.tsv", True),
        ("sub-01/ses-a/eeg/sub-01_ses-a_space-CapTrak_electrodes.tsv", True),
        ("task-go_events.json", True),
        ("task-other_events.tsv", False),
        ("participants.tsv", False),
    ],
)
def test_a_rerun_notices_the_sidecars_that_apply(study, fit, quick, name, matters):
    fit("study")
    with Path("study", name).open("a") as file:
        file.write("\n")
    assert fit("study")[0] == int(matters)


def test_a_broken_sidecar_fails_its_recording(study, fit):
    Path(f"study/{STEM}_events.tsv").write_text("time\ttrial_type\n1\ta\n")
    assert fit("study")[0] == 1
    message = read_tsv("out/summary.tsv")[0]["message"]
    assert "_events.tsv" in message
    assert "no column 'onset', 'duration'" in message


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("channels.tsv", "\t", ",", "channels.tsv has no column 'name', 'type'"),
        (
            "events.tsv",
            "\n3.0\t",
            "\n3 s\t",
            "Line 3 of .*events.tsv has '3 s' for onset",
        ),
        ("events.tsv", "\n3.0\t", "\n", "Line 3 of .*events.tsv has 4 cells, not 5"),
        ("eeg.json", "}", ",}", "_eeg.json is no JSON"),
    ],
)
def test_the_fault_in_a_sidecar_is_named(study, table, old, new, message):
    path = Path(f"study/{STEM}_{table}")
    path.write_text(path.read_text("utf-8-sig").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        read_epochs(Path(FILE), Recipe())


def test_channels_tsv_in_another_order_or_with_other_names(study):
    path = Path(f"study/{STEM}_channels.tsv")
    head, *rows = path.read_text("utf-8-sig").splitlines()
    expected = read_epochs(Path(FILE), Recipe()).get_data("C3")

    def read(rows, old="", new=""):
        path.write_text("\n".join([head, *rows]).replace(old, new) + "\n", "utf-8")
        return read_epochs(Path(FILE), Recipe())

    for epochs in (read(rows[::-1]), read(rows, "Fz", "FZ")):
        assert epochs.info["bads"] == ["C3"]
        assert_allclose(epochs.get_data("C3"), expected)
    with pytest.warns(RuntimeWarning, match="calls 'Fz' 'eye'"):
        assert read(rows, "Fz", "eye").get_channel_types("eye") == ["eog"]
    with pytest.raises(ValueError, match="other names in another order"):
        read(rows[::-1], "Fz", "eye")


def test_a_pattern_may_bring_sidecars_along(study, fit, quick):
    assert fit(*Path(FILE).parent.iterdir())[0] == 0
    assert quick == [Path(FILE).absolute()]
    assert fit(f"study/{STEM}_events.tsv")[0] == 2


def test_a_study_that_was_moved_keeps_its_results(study, fit, quick):
    fit("study")
    Path("disk").mkdir()
    Path("study").rename("disk/study")
    assert "skipped" in fit("disk/study")[1]
    Path(f"disk/study/{STEM}_eeg.eeg").write_bytes(b"")
    assert "_eeg.eeg changed" in fit("disk/study")[2]
    assert [row["name"] for row in read_tsv("out/summary.tsv")] == [f"{STEM}_eeg"]


def test_without_the_extra(study, fit, monkeypatch):
    monkeypatch.setattr(bids, "is_installed", lambda: False)
    status, _, errors = fit("study")
    assert (status, 'pip install ".[bids]"' in errors) == (1, True)
    with pytest.warns(RuntimeWarning, match=r"not read .*channels.tsv.*\[bids\]"):
        assert np.size(read_epochs(Path(FILE), Recipe()).info["bads"]) == 0


def test_sidecars_outside_a_tree_are_mentioned(study):
    shutil.copytree(Path(FILE).parent, "loose")
    with pytest.warns(RuntimeWarning, match="not read .* needs a BIDS tree"):
        read_epochs(Path("loose", Path(FILE).name), Recipe())
