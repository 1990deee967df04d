"""Several files, reruns and interruptions."""

import json
import os
import shutil
import signal
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import read_tsv
from scipy.io import savemat

from mne_kron3 import read_cov
from mne_kron3._cli import folder, parts
from mne_kron3._cli.recording import ENDINGS

CAP = "Cz 0 0 9\nFz 0 6 6\n"


def snapshot():
    return {x.name: (x.read_bytes(), x.stat().st_ino) for x in Path("out").iterdir()}


def statuses():
    return {row["name"]: row["status"] for row in read_tsv("out/summary.tsv")}


def test_a_rerun_skips_what_is_finished(recording, fit, quick):
    fit(recording)
    before = snapshot()
    status, output, _ = fit(recording, f"./{recording}")
    assert (status, len(quick)) == (0, 1)
    assert "skipped" in output
    assert snapshot() == before


@pytest.mark.parametrize("change", ["options", "input"])
def test_other_results_are_replaced_only_when_asked(recording, fit, quick, change):
    fit(recording)
    options = ["--sfreq", 50] if change == "options" else []
    if change == "input":
        Path(recording).write_text("edited")
    status, _, errors = fit(recording, *options)
    assert (status, len(quick)) == (1, 1)
    assert "--overwrite" in errors
    assert fit(recording, *options, "--overwrite")[0] == 0
    assert Path("out/a_raw-cov.h5").read_text().endswith("50.0" if options else "None")
    assert statuses() == {"a_raw": "done"}


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("a.vhdr", "a.eeg"),
        ("a.vhdr", "a.VMRK"),
        ("a.vhdr", "other.vmrk"),
        ("a.set", "other.fdt"),
        ("a.cdt", "a.cdt.dpa"),
        ("a.ds", "a.ds/a.meg4"),
        ("a.vhdr", "cap.sfp"),
    ],
)
def test_every_file_that_went_in_is_watched(fit, quick, name, part):
    Path("a.ds").mkdir()
    Path("a.cdt").touch()
    Path("a.vhdr").write_text("[Common Infos]\r\nMarkerFile=other.vmrk\r\n")
    savemat("a.set", {"EEG": {"data": "other.fdt"}}, appendmat=False)
    for path in ("cap.sfp", part):
        Path(path).write_text(CAP)
    arguments = (name, "--montage", "cap.sfp")
    assert fit(*arguments)[0] == fit(*arguments)[0] == 0
    before = Path(part).stat()
    Path(part).write_text(CAP.replace("Fz", "Pz"))
    os.utime(part, ns=(before.st_atime_ns, before.st_mtime_ns))
    status, _, errors = fit(*arguments)
    assert (status, len(quick)) == (1, 1)
    assert f"before {Path(part).name} changed" in errors


def test_a_large_file_is_watched_by_its_time(recording, fit, quick, monkeypatch):
    monkeypatch.setattr(parts, "_LARGEST_HASHED", 10)
    assert fit(recording)[0] == fit(recording)[0] == 0
    os.utime(recording, ns=(0, Path(recording).stat().st_mtime_ns + 10**6))
    assert fit(recording)[0] == 1


@pytest.mark.parametrize("naming", ["bids", "neuromag"])
@pytest.mark.parametrize("kind", ["eeg", "epo"])
def test_a_split_fif_is_one_recording(fit, quick, naming, kind):
    data = np.zeros((8, 100_000))
    inst = mne.io.RawArray(data, mne.create_info(8, 1000.0, "eeg"))
    if kind == "epo":
        inst = mne.make_fixed_length_epochs(inst, preload=True)
    inst.save(f"a_{kind}.fif", split_size="2MB", split_naming=naming)
    files = sorted(Path().glob("*.fif"))
    assert len(files) > 2
    assert fit(*files)[0] == fit(files[1])[0] == 0
    assert statuses() == {"a_eeg" if kind == "eeg" else "a": "done"}
    (first,) = quick
    assert first.name in (f"a_{kind}.fif", f"a_split-01_{kind}.fif")
    if kind == "eeg":  # The parts of Epochs do not name those before them.
        assert [x.name for x in files if not parts.is_later_part(x)] == [first.name]
    files[1].write_bytes(files[1].read_bytes()[:-2000] + bytes(2000))
    assert fit(first)[0] == 1


def test_numbered_recordings_are_no_parts(recording, fit, quick):
    shutil.copy(recording, "a_raw-1.fif")
    fit(recording, "a_raw-1.fif")
    assert statuses() == {"a_raw": "done", "a_raw-1": "done"}
    assert not parts.is_later_part(Path("a_raw-1.fif"))


def test_companions_are_not_fitted_by_themselves(eeg, fit, quick):
    eeg.export("a.vhdr", verbose="error")
    assert fit("a.eeg", "a.vhdr", "a.vmrk", "A.VHDR")[0] == 0
    assert [path.name for path in quick] == ["a.vhdr"]


def first_release_folder(recording, **options):
    """Write a result folder as the first release did."""
    Path("out").mkdir()
    for ending in ENDINGS:
        Path(f"out/a_raw{ending}").write_text("old")
    stat = Path(recording).stat()
    job = {
        "file": str(Path(recording).absolute()),
        "sizes_and_times": [[stat.st_size, int(stat.st_mtime)]],
        "options": options,
        **{"channels": 6, "rank": 5, "samples": 141, "trials": 15},
        **{"converged": True, "message": ""},
    }
    Path("out/a_raw-job.json").write_text(json.dumps(job, indent=1))
    Path("out/summary.tsv").write_text(
        "file\tname\tstatus\tchannels\trank\tsamples\ttrials\tconverged\tmessage\n"
        f"{job['file']}\ta_raw\tdone\t6\t5\t141\t15\tTrue\t\n"
    )


def test_a_folder_of_the_first_release_resumes(recording, fit, quick):
    first_release_folder(recording, events=["left"], l_freq=0.0, shrinkage="auto")
    options = ("--events", "left", "--l-freq", 0, "--shrinkage", "auto")
    before = snapshot()
    status, output, errors = fit(recording, *options, "--model", "kronecker")
    assert (status, quick, snapshot()) == (0, [], before)
    assert "skipped" in output
    assert "without averages" in errors
    assert "(--model)" in fit(recording, *options, "--model", "components")[2]

    shutil.copy(recording, "b_raw.fif")
    assert fit(recording, "b_raw.fif", *options)[0] == 0
    assert [path.name for path in quick] == ["b_raw.fif"]
    assert statuses() == {"a_raw": "done", "b_raw": "done"}
    Path("out/a_raw-report.html").unlink()
    assert fit(recording, *options)[0] == 0
    assert Path("out/a_raw-cov.h5").read_text() != "old"


@pytest.mark.parametrize("changed", ["a_raw.fif", "cap.sfp"])
def test_a_folder_of_the_first_release_notices_changes(recording, fit, quick, changed):
    Path("cap.sfp").write_text(CAP)
    first_release_folder(recording, montage="cap.sfp")
    assert fit(recording, "--montage", "cap.sfp")[0] == 0
    os.utime(changed, (0, Path(changed).stat().st_mtime + 60))
    assert f"{changed} changed" in fit(recording, "--montage", "cap.sfp")[2]


def test_the_first_release_s_own_files_resume(fit, quick):
    """They are as it wrote them, but for the name of the working directory."""
    Path("out").mkdir()
    for file in (Path(__file__).parent / "first_release").iterdir():
        here = json.dumps(f"{Path.cwd()}{os.sep}")[1:-1]
        Path("out", file.name).write_text(file.read_text().replace("FOLDER/", here))
    for ending in ENDINGS:
        Path(f"out/b{ending}").touch()
    Path("cap.sfp").write_text(CAP)
    os.utime("cap.sfp", (0, 0))
    inputs = json.loads(Path("out/b-job.json").read_text())["sizes_and_times"]
    for name, (size, time) in zip(("b.vhdr", "b.eeg", "b.vmrk"), inputs, strict=True):
        Path(name).write_bytes(bytes(size))
        os.utime(name, (time, time))
    options = "--duration 2 --l-freq 1 --bads C3 --montage cap.sfp --shrinkage auto"
    arguments = ("b.vhdr", *options.split(), "--reference", "keep")
    assert (fit(*arguments)[0], quick, statuses()) == (0, [], {"b": "done"})
    Path("b.vmrk").write_text("edited")
    assert fit(*arguments)[0] == 1


def test_a_file_is_followed_only_if_it_was_moved(recording, fit, quick):
    for name in "abc":
        Path(name).mkdir()
    fit(shutil.move(recording, "a"))
    assert "skipped" in fit(shutil.move(f"a/{recording}", "b"))[1]
    assert list(statuses()) == ["a_raw"]
    Path("b", recording).unlink()
    Path("c", recording).write_text("another subject")
    fit(f"c/{recording}", "--overwrite")
    assert list(statuses()) == ["a_raw", "c_a_raw"]


def test_averages_of_other_options_are_removed(recording, fit, quick):
    fit(recording, "--events", "left")
    assert Path("out/a_raw-ave.fif").exists()
    fit(recording, "--overwrite")
    assert not Path("out/a_raw-ave.fif").exists()


def test_a_later_name_holds_the_folder_that_differs(recording, fit, quick):
    for subject in "ab":
        Path(subject, "eeg").mkdir(parents=True)
        fit(shutil.copy(recording, f"{subject}/eeg/rest.fif"))
    assert list(statuses()) == ["rest", "b_eeg_rest"]


@pytest.mark.parametrize(
    "name", ["a_raw-cov.fif", "a_raw-job.json", "summary.tsv", "overview.html"]
)
def test_foreign_files_are_kept(recording, fit, quick, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert fit(recording)[0] == 1
    assert Path("out", name).read_text() == "mine"


def test_equal_names_do_not_collide(recording, fit, quick):
    files = [
        Path(x) for x in ("s1/x.set", "s2/X.set", "s2/X.edf", "s1_x.set", "s3/x.set")
    ]
    for file in files:
        file.parent.mkdir(exist_ok=True)
        shutil.copy(recording, file)
    assert fit(*files[:3])[0] == fit(files[3])[0] == fit(*files[::-1])[0] == 0
    rows = read_tsv("out/summary.tsv")
    assert len(quick) == len({row["name"].lower() for row in rows}) == 5
    for row in rows:
        assert Path("out", f"{row['name']}-cov.h5").read_text() == f"{row['file']} None"


@pytest.mark.parametrize("n_written", range(5))
def test_an_interrupted_run_resumes(recording, fit, quick, monkeypatch, n_written):
    count = iter(range(99))

    def write(path, content):
        with folder.atomic_write(path, overwrite=True) as scratch:
            scratch.write_bytes(content[:3])
            if next(count) == n_written:
                signal.raise_signal(signal.SIGTERM)
            scratch.write_bytes(content)

    monkeypatch.setattr(folder, "_write", write)
    assert fit(recording)[0] == 130
    assert [len(content) > 3 for content, _ in snapshot().values()] == [True] * (
        n_written + 1
    )
    assert statuses() == {"a_raw": "pending"}
    assert fit(recording)[0] == 0
    assert len(snapshot()) == 6


@pytest.mark.parametrize(
    ("arguments", "out"),
    [
        ("study --events a b", "study/derivatives/kron3"),
        ("a-epo.fif --drop 3 --bads Oz --model components", "results"),
    ],
)
def test_the_second_release_s_folders_open_and_resume(fit, quick, arguments, out):
    """They are as it wrote them, but for the working directory and the reports."""
    shutil.copytree(Path(__file__).parent / "second_release", ".", dirs_exist_ok=True)
    (manifest,) = Path(out).rglob("*-job.json")
    here = json.dumps(f"{Path.cwd()}{os.sep}")[1:-1]
    manifest.write_text(manifest.read_text().replace("FOLDER/", here))
    stem = str(manifest).removesuffix("-job.json")
    status, output, errors = fit(*arguments.split(), out=out)
    assert (status, quick, errors, "skipped" in output) == (0, [], "", True)
    assert [row["status"] for row in read_tsv(f"{out}/summary.tsv")] == ["done"]
    deltas = [float(row["delta"]) for row in read_tsv(f"{stem}-trials.tsv")]
    assert np.allclose(read_cov(f"{stem}-cov.h5").delta, deltas)
    with Path(json.loads(manifest.read_text())["file"]).open("ab") as file:
        file.write(b"\n")
    assert "changed" in fit(*arguments.split(), out=out)[2]


def options_of(name):
    return json.loads(Path(f"out/{name}-job.json").read_text())["options"]


def test_drop_and_bads_can_name_one_recording(recording, fit, quick):
    files = (recording, shutil.copy(recording, "b_raw.fif"))
    fit(*files, "--bads", "EEG:1")
    advice = ("--drop", "b_raw:3,5-6", "--bads", "EEG:1", "b_raw:C3,C4")
    assert fit(*files, *advice)[::2] == fit(*files, *advice)[::2] == (0, "")
    assert [path.name for path in quick] == [*files, "b_raw.fif"]
    assert options_of("a_raw") == {"bads": ["EEG:1"]}
    assert options_of("b_raw") == {"drop": [3, 5, 6], "bads": ["EEG:1", "C3,C4"]}
    assert "b_raw.fif: out has its results from" in fit(*files, "--bads", "EEG:1")[2]
    assert "'c' names none of the recordings: a_raw" in fit(*files, "--drop", "c:1")[2]
    assert "out of all 2 recordings" in fit(*files, "--drop", 1, "--overwrite")[2]
