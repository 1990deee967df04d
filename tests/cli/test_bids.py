"""BIDS folders in, a BIDS derivative out."""

import json
import shutil
from pathlib import Path

import mne
import pytest
from cli.inputs import noise, read, write_recording
from helpers import read_tsv
from numpy.testing import assert_allclose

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
    epochs = read(Path(FILE).name, events=["target"])
    assert (len(epochs), epochs.info["bads"]) == (15, ["C3"])
    assert epochs.get_channel_types("Fz") == ["eog"]
    places = [x.info["chs"][1]["loc"][:3] for x in (epochs, study)]
    assert_allclose(*places, atol=1e-6)


def test_events_tsv_does_not_hide_a_pause(study):
    with Path(FILE).with_suffix(".vmrk").open("a") as file:
        file.write("Mk99=New Segment,,4101,1,0,20200101120000000000\n")
    epochs = read(FILE)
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
    assert "no line names the columns 'onset'" in message


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("channels.tsv", "type", "sort", "channels.tsv: no line names .*'type'"),
        (
            "events.tsv",
            "\n3.0\t",
            "\n3 s\t",
            "events.tsv: line 3 has '3 s' in column 'onset'",
        ),
        ("events.tsv", "\n3.0\t", "\n", "events.tsv: line 3 has 4 cells, but .* 5"),
        ("eeg.json", "}", ",}", "_eeg.json is no JSON"),
    ],
)
def test_the_fault_in_a_sidecar_is_named(study, table, old, new, message):
    path = Path(f"study/{STEM}_{table}")
    path.write_text(path.read_text("utf-8-sig").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        read(FILE)


def test_channels_tsv_in_another_order_or_with_other_names(study):
    path = Path(f"study/{STEM}_channels.tsv")
    head, *rows = path.read_text("utf-8-sig").splitlines()
    expected = read(FILE).get_data("C3")

    def reread(rows, old="", new=""):
        path.write_text("\n".join([head, *rows]).replace(old, new) + "\n", "utf-8")
        return read(FILE)

    for epochs in (reread(rows[::-1]), reread(rows, "Fz", "FZ")):
        assert epochs.info["bads"] == ["C3"]
        assert_allclose(epochs.get_data("C3"), expected)
    with pytest.warns(RuntimeWarning, match="calls 'Fz' 'eye'"):
        assert reread(rows, "Fz", "eye").get_channel_types("eye") == ["eog"]
    with pytest.raises(ValueError, match="other names in another order"):
        reread(rows[::-1], "Fz", "eye")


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


@pytest.mark.parametrize(
    ("options", "expected"),
    [("", "go"), ("--subject 01", "go"), ("--task noise", "noise")],
)
def test_an_empty_room_is_fitted_only_on_request(fit, quick, options, expected):
    for task in ("go", "noise"):
        write_recording(f"sub-01_task-{task}", noise(1), ending="meg.fif")
    fit("study", *options.split())
    assert [path.name for path in quick] == [f"sub-01_task-{expected}_meg.fif"]


def test_a_folder_of_other_data_types(fit, quick):
    for name in ("func/sub-01_bold.nii", "nirs/sub-01_nirs.snirf"):
        assert not quick
        (path := Path("study/sub-01", name)).parent.mkdir(parents=True)
        path.touch()
        assert ("It has bold.nii" in fit("study")[2]) == ("bold" in name)
    assert quick == [path.absolute()]


@pytest.mark.parametrize("digits", ["", "00"])
def test_the_index_of_a_split_may_have_any_padding(fit, quick, digits):
    folder = Path("study/sub-01/meg")
    folder.mkdir(parents=True)
    # The parts name each other, so the new names must be as long as the old.
    old, new = "task-abc_split-0", f"task-{'abcd'[len(digits) :]}_split-{digits}"
    noise(600).save(
        folder / "sub-01_task-abc_meg.fif", split_size="2MB", split_naming="bids"
    )
    for part in sorted(folder.iterdir()):
        content = part.read_bytes().replace(old.encode(), new.encode())
        part.rename(folder / part.name.replace(old, new)).write_bytes(content)
    assert len(list(folder.iterdir())) == 2
    fit("study")
    assert [path.name for path in quick] == [f"sub-01_{new}1_meg.fif"]


def test_sidecars_outside_a_tree_are_mentioned(study):
    shutil.copytree(Path(FILE).parent, "loose")
    with pytest.warns(RuntimeWarning, match="not read .* needs a BIDS tree"):
        read(Path("loose", Path(FILE).name))
