"""mne-kron3 demo, and mne-kron3 fit on one file."""

import csv
import re
import shlex
from pathlib import Path

import mne
import numpy as np
import pytest
from cli.inputs import read
from helpers import cut, read_tsv
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import mne_kron3
from mne_kron3 import Kron3Covariance, average, compute_covariance, preprocess, read_cov
from mne_kron3._cli import cohort
from mne_kron3._cli.main import main
from mne_kron3._cli.reading import prepare
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.tables import as_tsv
from mne_kron3._cli.wording import respell
from mne_kron3._cli.workers import run_locally
from mne_kron3._covariance.averages import is_weighted_by_component


def test_the_demo_finds_the_truth(fit, capsys, monkeypatch):
    monkeypatch.setattr("mne_kron3._cli.demo._N_SOURCES", 3)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, x: x.touch())
    for name in ("plot_summary", "plot_components"):
        monkeypatch.setattr(Kron3Covariance, name, lambda *_, **__: Figure())
    monkeypatch.setattr("mne_kron3._cli.demo.add_figure", lambda *_: None)
    assert main(["demo", "--out", "demo"]) == 0
    output = capsys.readouterr().out
    mnes, ours = map(float, re.findall(r"(\S+) ± \S+ mm", output))
    assert ours < 0.7 * mnes
    numbers = re.search(r"CI (\S+) to (\S+)\), p = (\S+)\. The truth is (\S+)", output)
    low, high, p, truth = map(float, numbers.groups())
    assert low < truth < high
    assert p < 0.01
    assert Path("demo/effect.png").exists()
    assert "Noisiest trials" in Path("demo/report.html").read_text("utf-8")
    assert main(["demo", "--out", "demo"]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_real_recording_gives_what_python_gives(data_dir, fit):
    path = data_dir / "eeglab/eeglab_data.set"
    status, _, errors = fit(path, "--events", "square")
    assert (status, errors.split()[-3:]) == (0, ["--bads", "EOG1", "EOG2."])
    expected = compute_covariance(cut(preprocess(mne.io.read_raw(path)), baseline=None))
    assert_allclose(mne.read_cov("out/eeglab_data-cov.fif").data, expected.data)
    assert_allclose(read_cov("out/eeglab_data-cov.h5").psi, expected.psi)
    rows = read_tsv("out/eeglab_data-trials.tsv")
    assert_allclose([float(row["delta"]) for row in rows], expected.delta)
    assert [int(row["sample"]) for row in rows] == expected.events[:, 0].tolist()


def test_all_options(recording, fit):
    status, _, errors = fit(
        recording,
        *("--events", "left", "=right\t1", "--tmin", "-1e-1", "--tmax", 0.3),
        *("--l-freq", 1, "--h-freq", 30, "--sfreq", 100),
        *("--montage", "biosemi64", "--bads", "C3,Oz", "--shrinkage", 0.25),
        *("--floor", 0.01, "--tol", 1e-3, "--max-iter", 50, "--rank", "EEG=2"),
        *("--picks", "eeg", "--drop", "27-28,29", "--reference", "Average"),
    )
    assert (status, errors) == (0, "")
    cov = read_cov("out/a_raw-cov.h5")
    assert (cov.ch_names, cov.rank) == (["Fz.", "EEG CZ-Ref", "pz", "C4"], {"eeg": 2})
    assert cov.model.shrinkage == 0.25
    assert_allclose(cov.times, np.arange(-10, 31) / 100)
    assert_array_equal(cov.events[:, 0], 700 + 100 * np.arange(27))
    assert cov.plot_spatial().axes[0].images
    events = [row["event"] for row in read_tsv("out/a_raw-trials.tsv")]
    assert events == ["left", "'=right\\t1"] * 13 + ["left"]
    page = Path("out/a_raw-report.html").read_text("utf-8")
    assert "1 to 30 Hz" in page
    assert "--overlap" not in page
    for name, value in (("floor", 0.01), ("tol", 0.001), ("max_iter", 50)):
        assert f"<td>{name}</td><td>{value}</td>" in page


def test_each_condition_has_its_weighted_average(recording, raw, fit):
    raw[:6, 360:500] = 4 * raw.get_data()[:6, 360:500]
    raw.save(recording, overwrite=True)
    assert fit(recording, "--events", "left", "5", "--picks", "c3,C4", "pz")[0] == 0
    cov = read_cov("out/a_raw-cov.h5")
    assert cov.ch_names == ["pz", "C3", "C4"]
    epochs = read(recording, events=["left", "5"])
    evokeds = mne.read_evokeds("out/a_raw-ave.fif", proj=False)
    assert [evoked.comment for evoked in evokeds] == ["left", "5"]
    for evoked in evokeds:
        trials = epochs[evoked.comment].apply_proj().pick(cov.ch_names)
        expected = average(trials, cov)
        assert_allclose(evoked.data, expected.data, atol=1e-11)
        assert evoked.nave == round(expected.nave)
    assert (
        evokeds[0].data.std()
        < 0.85 * epochs["left"].apply_proj().average(cov.ch_names).data.std()
    )


def test_averages_are_saved_whatever_the_channels_names(eeg, fit):
    eeg.rename_channels({"Cz": "Öhr"}).export("a.vhdr", verbose="error")
    status, _, errors = fit("a.vhdr", "--events", "left")
    assert (status, "Öhr is &#214;hr" in errors) == (0, True)
    assert mne.read_evokeds("out/a-ave.fif", 0).ch_names[:2] == ["Fz", "&#214;hr"]
    cov = mne.read_cov("out/a-cov.fif")
    assert cov.ch_names == cov["projs"][0]["data"]["col_names"]
    assert cov.ch_names == mne.read_evokeds("out/a-ave.fif", 0).ch_names


def test_no_file_tells_who_was_measured_or_when(raw, fit):
    maxwell = {"sss_info": {"nfree": 5}, "max_st": {}, "sss_ctc": {}, "sss_cal": {}}
    personal = {
        **dict.fromkeys(("experimenter", "description", "proj_name"), "Secret"),
        "subject_info": {"last_name": "Secret", "his_id": "Secret"},
        "device_info": {"type": "MEG", "site": "Secret"},
        "proc_history": [{"experimenter": "Secret", "max_info": maxwell}],
        "acq_stim": "Secret",
    }
    raw.info = mne.Info(dict(raw.info) | personal)
    raw.set_meas_date(1234567890).save("a_raw.fif")
    assert fit("a_raw.fif", "--events", "left")[0] == 0
    for path in Path("out").iterdir():
        assert b"Secret" not in path.read_bytes(), path
        assert (1234567890).to_bytes(4) not in path.read_bytes(), path
    (history,) = mne.io.read_info("out/a_raw-ave.fif")["proc_history"]
    assert history["max_info"]["sss_info"]["nfree"] == 5


def test_an_average_by_components_keeps_its_mark_and_overlap_is_told(
    recording, raw, fit
):
    raw[:2, 360:500] = 9 * raw.get_data()[:2, 360:500]
    raw.save(recording, overwrite=True)
    options = ("--model", "components", "--sfreq", 50, "--tmax", 3)
    assert fit(recording, "--events", "left", *options)[0] == 0
    assert "With --overlap" in Path("out/a_raw-report.html").read_text("utf-8")
    assert is_weighted_by_component(mne.read_evokeds("out/a_raw-ave.fif", 0).info)


def test_blinks_between_the_trials_give_an_eye_channel_away(eeg):
    eeg[5] = eeg.get_data()[5] + 3e-4 * np.exp(-(((eeg.times % 2 - 0.7) / 0.08) ** 2))
    eeg.rename_channels({"C4": "EXG1"}).save("a_raw.fif")
    prepared = prepare(Path("a_raw.fif"), Recipe(events=["right"]))
    assert prepared.context.pulses == {("EOG", "blinks"): ["EXG1"]}


def test_triggers_survive_resampling(recording):
    epochs = read(recording, events=["5"], sfreq=50)
    assert_allclose(epochs.events[:, 0], (1301 + 400 * np.arange(18)) / 4, atol=0.5)


def test_fixed_length_epochs_tile_the_recording(recording, raw):
    epochs = read(recording, duration=2, l_freq=0, h_freq=0)
    expected = raw.get_data("eeg") - raw.get_data("eeg").mean(axis=0)
    assert_allclose(
        np.hstack(epochs.apply_proj().get_data("eeg")), expected, atol=1e-11
    )


@pytest.mark.parametrize("name", ["a-epo.fif", "a_epo.fif.gz", "unusual.fif"])
def test_epochs_are_taken_as_they_are(recording, raw, name):
    cut(raw, None).save(name, verbose="error")
    saved = mne.read_epochs(name, verbose="error")
    assert_array_equal(read(name).get_data(), saved.get_data())
    left = read(name, events=["left"])
    assert_array_equal(left.events, saved["left"].events)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--events up", "no event 'up'. Found: .*'left', '5'"),
        ("--bads T7", "no channel 'T7'"),
        ("--duration 100", "lasts 40 s, too short for an epoch of 100 s"),
        ("--duration 0.001", "has 0 samples"),
        ("--duration 30 --sfreq 5000", "150000 samples, and must have 1 to"),
        ("--events left,5 --tmin -5 --tmax 25", "cover the recording of 40 s 25 times"),
        ("--events left --tmin -200 --tmax 500", "40 s.* from -200 to 500 s"),
        ("--events left --tmin 0.6", "from 0.6 to 0.5 s"),
        ("--events left --tmin 39 --tmax 39.5", "15 beyond the recording's ends"),
        ("--l-freq 60", "between --l-freq 60 and --h-freq 40"),
        ("--tmax 0", "need --events"),
        ("--drop 40", "run from 0 to 39"),
        ("--rank eeg=7", "--rank for eeg is 7"),
    ],
)
def test_what_does_not_suit_a_file_fails_it_in_one_line(
    recording, fit, arguments, message
):
    status, _, errors = fit(recording, *arguments.split())
    assert status == 1
    assert re.fullmatch(f"{recording}: .*{message}.*\n", errors)
    assert not list(Path().glob("out/a_raw*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--jobs 0", "--jobs"),
        ("--montage nowhere", "nor one of .*biosemi64"),
        ("--montage a_raw.fif", "No montage can be read"),
        ("--duration -1", "--duration must be above 0, got -1"),
        ("--duration 1 --tmin 0", "go with --events"),
        ("--tmin nan", "invalid number"),
        ("--tmin 1 --tmax 0.5", "--tmin 1 must come before --tmax 0.5"),
        ("--l-freq 30 --h-freq 1", "--l-freq 30 must be below --h-freq 1"),
        ("--h-freq -1", "0 or more"),
        ("--rank 5", "such as meg=69"),
        ("--rank egg=5", "such as meg=69"),
        ("--drop 5-3", "invalid indices"),
        ("--tmin -200ms", "invalid number value: '-200ms'"),
        ("--subject 01", "BIDS folder"),
    ],
)
def test_wrong_usage_tries_no_file(recording, fit, arguments, message):
    status, _, errors = fit(recording, *arguments.split())
    assert status == 2
    assert re.search(message, errors)
    assert len(errors.splitlines()) <= 2
    assert not Path("out").exists()


def test_a_folder_of_files_and_a_file_as_folder_are_wrong_usage(recording, fit):
    assert fit(".")[0] == fit(recording, out=recording)[0] == 2


def test_abbreviations_keep_their_meaning(recording, fit, quick):
    assert fit(recording, "--d=2", "--mo", "BioSemi64", "--r", "keep")[0] == 0
    job = Path("out/a_raw-job.json").read_text()
    assert '"duration": 2.0' in job
    assert '"montage": "BioSemi64"' in job


def test_a_window_must_lie_within_the_epochs(raw):
    cut(raw, None).save("a-epo.fif")
    with pytest.raises(ValueError, match="--tmax 100 .* from -0.2 to 0.5 s"):
        read("a-epo.fif", tmax=100)
    assert len(read("a-epo.fif", tmin=-0.205, tmax=0.505)) == 30


def test_tags_select_as_in_mne(recording, raw):
    epochs = cut(raw, None)
    epochs.event_id = {"aud": 1, "aud/left": 2}
    epochs.save("a-epo.fif")
    for name, count in (("aud", 30), ("left", 15)):
        assert len(read("a-epo.fif", events=[name])) == count


def test_warnings_are_passed_on(recording, raw, fit):
    raw.apply_function(lambda x: 0 * x, "C3").save(recording, overwrite=True)
    status, _, errors = fit(recording, "--reference", "keep")
    assert status == 0
    assert re.search("warning: Flat channel: C3.* --bads", errors)
    assert "Flat channel: C3" in read_tsv("out/summary.tsv")[0]["message"]


def test_the_verdict_reaches_the_terminal_the_report_and_the_overview(raw, fit):
    raw[4] = 20 * raw.get_data()[4]
    raw[5, 2000:3000] = 0
    raw.save("a_raw.fif")
    Path("out").mkdir()
    Path("out/b-job.json").write_text('{"file": "b.fif"}')
    status, _, errors = fit("a_raw.fif", "--drop", 0, 1, "--model", "components")
    assert status == 0
    assert read_cov("out/a_raw-cov.h5").components is not None
    assert read_tsv("out/a_raw-trials.tsv")[0]["epoch"] == "2"
    pages = [
        Path("out", x).read_text("utf-8")
        for x in ("a_raw-report.html", "overview.html")
    ]
    for text in (errors, *pages):
        assert re.search(r"Steadily noisy: C3 .* use --bads a_raw:C3", text)
        assert "C4 in epochs 10 to 14 (10.0 to 15.0 s)" in text
        assert "with --drop a_raw:10-14, or use --bads a_raw:C4" in text
    assert "a high-pass at 0.5 Hz and a low-pass at 40 Hz (first-order" in pages[0]
    assert 'href="a_raw-report.html"' in pages[1]


def test_following_the_advice_changes_one_recording(raw, recording, fit, monkeypatch):
    monkeypatch.setattr(cohort, "run_locally", lambda jobs, _: run_locally(jobs, None))
    raw[4] = 20 * raw.get_data()[4]
    raw[:6, 2000:2400] = 0
    raw.rename_channels({"C3": "C 3"}).save("it's b_raw.fif")
    errors = fit(recording, "it's b_raw.fif")[2]
    advice = shlex.split(
        " ".join(re.findall(r"(--(?:bads|drop) '.*?')(?:\.|,| before)", errors))
    )
    assert sorted(advice) == ["--bads", "--drop", "it's b_raw:10-11", "it's b_raw:C 3"]
    status, output, errors = fit(recording, "it's b_raw.fif", *advice)
    assert (status, errors, output.count("skipped")) == (0, "", 1)
    sizes = [(x["trials"], x["channels"]) for x in read_tsv("out/summary.tsv")]
    assert sizes == [("40", "6"), ("38", "5")]


def test_advice_names_the_commands_options(recording, fit):
    errors = fit(recording, "--max-iter", 1, "--tol", 1e-12)[2]
    assert "Raise --max-iter or --tol" in errors


def test_every_option_in_a_message_exists(fit):
    options = set(re.findall(r"--[a-z-]+", fit("--help")[1]))
    package = Path(mne_kron3.__file__).parent
    for path in [*package.glob("_cli/**/*.py"), *package.glob("_report/*.py")]:
        if path.name != "arguments.py":
            named = set(re.findall(r"--[a-z][a-z-]+", path.read_text("utf-8")))
            assert named - {"--seed"} <= options, path.name


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("or shrinkage='auto'.", "or --shrinkage auto."),
        ("pass rank={'eeg': 30}.", "pass --rank eeg=30."),
        ("Try floor=1e-3 if filtered", "Try --floor 1e-3 if filtered"),
        ("between tmin=-0.25 and tmax=1.0:", "between --tmin -0.25 and --tmax 1.0:"),
        ("add it to info['bads'].", "add it to --bads."),
        ("Remove them with epochs.drop.", "Remove them with --drop."),
        ("Leave them out with picks.", "Leave them out with --picks."),
        ("Invalid tag with only 0/16 bytes in file a.fif", "The file is cut off."),
        ("The rank is 3 in a/picks/b, 'tol', --tmin", None),
    ],
)
def test_advice_is_respelled(text, expected):
    assert respell(text) == (expected or text)


@given(st.text(st.characters() | st.sampled_from('=+-@"\t\r\n ')))
def test_any_text_is_one_inert_cell(text):
    lines = as_tsv(("a", "b"), [(text, -1.5)]).decode().splitlines()
    assert [line.count("\t") for line in lines] == [1, 1]
    _, (cell, number) = csv.reader(lines, delimiter="\t")
    assert number == "-1.5"
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))
    if text.isprintable():
        is_formula = text.lstrip().startswith(("=", "+", "-", "@"))
        assert cell == "'" * is_formula + text
