"""mne-kron3 demo, and mne-kron3 fit on one file."""

import re
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import cut, read_tsv
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import compute_covariance, preprocess, read_cov
from mne_kron3._cli.job import as_tsv
from mne_kron3._cli.main import main
from mne_kron3._cli.reading import Recipe, read_epochs


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    output = capsys.readouterr().out
    assert float(re.search(r"whole covariance +(\S+)", output)[1]) < 0.01
    assert float(re.search(r"over a window +(\S+) mm", output)[1]) < 5
    assert (tmp_path / "factors.png").read_bytes().startswith(b"\x89PNG")
    assert "Noisiest trials" in (tmp_path / "report.html").read_text("utf-8")
    assert main(["demo", "--out", str(tmp_path)]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_real_recording_gives_what_python_gives(data_dir, tmp_path, monkeypatch, fit):
    monkeypatch.chdir(tmp_path)
    path = data_dir / "eeglab/eeglab_data.set"
    assert fit(path, "--events", "square")[::2] == (0, "")
    expected = compute_covariance(cut(preprocess(mne.io.read_raw(path)), baseline=None))
    assert_allclose(mne.read_cov("out/eeglab_data-cov.fif").data, expected.data)
    assert_allclose(read_cov("out/eeglab_data-cov.h5").psi, expected.psi)
    rows = read_tsv("out/eeglab_data-trials.tsv")
    assert_allclose([float(row["delta"]) for row in rows], expected.delta)
    assert [int(row["sample"]) for row in rows] == expected.events[:, 0].tolist()


def test_all_options(recording, fit):
    status, _, errors = fit(
        recording,
        *("--events", "left", "=right\t1", "--tmin", -0.1, "--tmax", 0.3),
        *("--l-freq", 1, "--h-freq", 30, "--sfreq", 100),
        *("--montage", "biosemi64", "--bads", "C3,Oz", "--shrinkage", 0.25),
    )
    assert (status, errors) == (0, "")
    cov = read_cov("out/a_raw-cov.h5")
    assert (cov.ch_names, cov.rank) == (["Fz.", "EEG CZ-Ref", "pz", "C4"], {"eeg": 3})
    assert cov.model.shrinkage == 0.25
    assert_allclose(cov.times, np.arange(-10, 31) / 100)
    assert_array_equal(cov.events[:, 0], 700 + 100 * np.arange(30))
    assert cov.plot_spatial().axes[0].images
    events = [row["event"] for row in read_tsv("out/a_raw-trials.tsv")]
    assert events == ["left", "'=right\\t1"] * 15
    assert "1 to 30 Hz" in Path("out/a_raw-report.html").read_text("utf-8")


def test_triggers_survive_resampling(recording):
    epochs = read_epochs(Path(recording), Recipe(events=["5"], sfreq=50))
    assert_allclose(epochs.events[:, 0], (1301 + 400 * np.arange(18)) / 4, atol=0.5)


def test_fixed_length_epochs_tile_the_recording(recording, raw):
    epochs = read_epochs(Path(recording), Recipe(duration=2, l_freq=0, h_freq=0))
    expected = raw.get_data("eeg") - raw.get_data("eeg").mean(axis=0)
    assert_allclose(np.hstack(epochs.get_data("eeg")), expected, atol=1e-11)


@pytest.mark.parametrize("name", ["a-epo.fif", "a_epo.fif.gz", "unusual.fif"])
def test_epochs_are_taken_as_they_are(recording, raw, name):
    cut(raw, None).save(name, verbose="error")
    saved = mne.read_epochs(name, verbose="error")
    assert_array_equal(read_epochs(Path(name), Recipe()).get_data(), saved.get_data())
    left = read_epochs(Path(name), Recipe(events=["left"]))
    assert_array_equal(left.events, saved["left"].events)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--events", "up"], "no event 'up'. Found: .*'left', '5'"),
        (["--bads", "T7"], "no channel 'T7'"),
        (["--montage", "nowhere"], "nor one of .*biosemi64"),
        (["--duration", 100], "No epoch is left"),
        (["--duration", -1], "--duration must be"),
        (["--l-freq", 60], "must be below"),
        (["--jobs", 0], "--jobs"),
        (["--tmax", 0], "need --events"),
    ],
)
def test_errors_are_one_line(recording, fit, arguments, message):
    status, _, errors = fit(recording, *arguments)
    assert status == 1
    assert re.fullmatch(f".*{message}.*\n", errors)
    assert not list(Path().glob("out/a_raw*"))


def test_tags_select_as_in_mne(recording, raw):
    epochs = cut(raw, None)
    epochs.event_id = {"aud": 1, "aud/left": 2}
    epochs.save("a-epo.fif")
    for name, count in (("aud", 30), ("left", 15)):
        assert len(read_epochs(Path("a-epo.fif"), Recipe(events=[name]))) == count


def test_nothing_crosses_a_boundary_of_eeglab(recording, raw):
    raw[:3, 4100:] = raw.get_data()[:3, 4100:] + 5e-3
    raw.annotations.append(raw.first_time + 4099.5 / 200, 7.0, "boundary")
    raw.rename_channels({"C4": "ECG"}).save(recording, overwrite=True)
    with pytest.warns(RuntimeWarning, match="gives ECG as EEG"):
        epochs = read_epochs(Path(recording), Recipe())
    assert len(epochs) == 39
    assert np.abs(epochs.get_data("eeg")).max() < 1e-4


def test_wrong_usage_is_two_lines(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "a.fif", "--out", "out", "--tmin", "nan"])
    assert len(capsys.readouterr().err.splitlines()) == 2


def test_warnings_are_passed_on(recording, raw, fit):
    raw.apply_function(lambda x: 0 * x, "C3").save(recording, overwrite=True)
    status, _, errors = fit(recording, "--reference", "keep")
    assert status == 0
    assert "warning: Flat channel: C3" in errors
    assert "Flat channel: C3" in read_tsv("out/summary.tsv")[0]["message"]


@given(st.text(st.characters() | st.sampled_from('=+-@"\t\r\n ')))
def test_any_text_is_one_inert_cell(text):
    lines = as_tsv(("a", "b"), [(text, -1.5)]).decode().splitlines()
    (cell, number), *others = (line.split("\t") for line in lines[1:])
    assert (number, others) == ("-1.5", [])
    assert not cell.strip('"').lstrip().startswith(("=", "+", "-", "@")) or '"' in text
