"""What belongs to a recording: pauses, triggers, companions, the reader's warnings."""

import re
from pathlib import Path

import mne
import numpy as np
import pytest
from cli.inputs import read
from helpers import read_tsv
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3._cli.channels import read_montage, set_montage
from mne_kron3._cli.events import find_events
from mne_kron3._cli.pauses import mark_pauses
from mne_kron3._cli.recipe import Recipe
from mne_kron3._cli.triggers import pulses


def find_onsets(raw, names):
    events = find_events(raw, None, Recipe(events=names))
    return {name: events.onsets[events.conditions == name] for name in names}


def with_a_step(raw, sample=4100):
    raw[:3, sample:] = raw.get_data()[:3, sample:] + 5e-3
    return raw


def assert_nothing_crosses(epochs):
    assert len(epochs) == 39
    assert np.abs(epochs.get_data("eeg")).max() < 1e-4


@pytest.mark.parametrize(
    "mark",
    [
        *("boundary", "Boundary", "New Segment/", "DC Correction/", "BAD boundary"),
        *("Comment/EDGE boundary", "Recording Resumed", "Segment: REC START LTM"),
    ],
)
def test_nothing_crosses_a_pause(raw, mark):
    raw.annotations.append(raw.first_time + 4099.5 / 200, 0, mark)
    with_a_step(raw).save("a_raw.fif")
    assert_nothing_crosses(read("a_raw.fif"))


def test_a_pause_may_be_marked_more_than_once(raw):
    joined = mne.concatenate_raws(
        [raw.copy().crop(0, 20.495), with_a_step(raw).crop(20.5)]
    )
    marks = ["boundary", "BAD_ACQ_SKIP", "epoc"]
    joined.annotations.append(
        joined.first_time + np.array([20.5, 30, 31]), [0, 1, 0], marks
    )
    joined.save("a_raw.fif")
    epochs = read("a_raw.fif")
    assert set(range(5, 45)) - set(epochs.events[:, 0] // 200) == {25, 35}
    assert np.abs(epochs.get_data("eeg")).max() < 1e-4


def test_brainvision_segments_and_exported_bad_spans(eeg):
    eeg.annotations.append(5.2, 0.5, "BAD_blink")
    with_a_step(eeg).export("a.vhdr", verbose="error")
    with Path("a.vmrk").open("a") as file:
        file.write("Mk99=New Segment,,4101,1,0,20200101120000000000\n")
    epochs = read("a.vhdr")
    assert set(range(40)) - set(epochs.events[:, 0] // 200) == {5, 20}
    assert np.abs(epochs.get_data()).max() < 1e-4


def test_biosemi_marks_pauses_above_its_triggers(raw):
    status = raw.get_data("stim")
    status[0, :100] += 2**16
    status[0, 4100:4400] += 2**16
    raw[6] = status
    mark_pauses(raw.rename_channels({"STI 014": "Status"}), Path("a.bdf"))
    marks = raw.annotations[raw.annotations.description == "EDGE boundary"]
    assert_allclose(marks.onset - raw.first_time, [20.5])
    assert_allclose(find_onsets(raw, ["5"])["5"], np.arange(301, 7500, 400) / 200)


def test_the_gaps_of_a_discontinuous_edf(eeg):
    with_a_step(eeg, 4000).export("a.edf", verbose="error")
    content = Path("a.edf").read_bytes().replace(b"EDF+C", b"EDF+D")

    def later(match):
        return b"+%d" % (int(match[1]) + 50 * (int(match[1]) >= 20))

    Path("a.edf").write_bytes(
        re.sub(rb"\+(\d\d)(?=\x14[\x14lr]|\x150\x14)", later, content)
    )
    epochs = read("a.edf", events=["left"])
    assert_array_equal(
        epochs.events[:, 0], [200 * x for x in range(2, 32, 2) if x != 20]
    )
    assert np.abs(epochs.get_data()).max() < 1e-4


@pytest.mark.parametrize("header_too", [False, True])
def test_endings_in_upper_case(eeg, header_too):
    eeg.export("a.vhdr", verbose="error")
    expected = read("a.vhdr", events=["left"])
    if header_too:
        text = Path("a.vhdr").read_bytes()
        Path("a.vhdr").write_bytes(
            re.sub(rb"a\.(eeg|vmrk)", lambda x: x[0].upper(), text)
        )
    for path in list(Path().iterdir()):
        path.rename(path.name.upper())
    assert_array_equal(read("A.VHDR", events=["left"]).get_data(), expected.get_data())


def test_a_fif_in_upper_case(recording):
    Path(recording).rename("A.FIF")
    assert len(read("A.FIF")) == 40


def test_annotations_in_latin_1(eeg):
    eeg.export("a.edf", verbose="error")
    Path("a.edf").write_bytes(Path("a.edf").read_bytes().replace(b"left", b"l\xe9ft"))
    assert len(read("a.edf", events=["léft"])) == 15


def test_a_cut_off_file_is_reported_if_it_fits_and_if_not(eeg, fit):
    eeg.export("a.edf", verbose="error")
    Path("a.edf").write_bytes(Path("a.edf").read_bytes()[:50_000])
    assert "file size" in fit("a.edf", "--duration", 30)[2]
    status, _, errors = fit("a.edf")
    assert (status, "file size" in errors) == (0, True)
    assert "file size" in read_tsv("out/summary.tsv")[0]["message"]
    assert "file size" in Path("out/a-report.html").read_text("utf-8")


def test_a_late_trigger_line_makes_no_trials(raw):
    levels = np.zeros(raw.n_times)
    for count, start in enumerate(range(400, 7600, 400)):
        levels[start : start + 10] = (1, 3)[count % 2]
        levels[start] = 1
    raw[6] = levels
    with pytest.warns(RuntimeWarning, match="9 spurious triggers, of code 1"):
        onsets = find_onsets(raw, ["1", "3"])
    assert_allclose(onsets["1"], np.arange(2, 38, 4))
    assert_allclose(onsets["3"], np.arange(4, 38, 4))


@pytest.mark.parametrize(
    ("levels", "expected", "spurious"),
    [
        ("0500200", {1: 5, 4: 2}, []),
        ("0555222000", {1: 5, 4: 2}, []),  # No return to 0.
        ("0111333111000", {1: 1, 4: 3}, []),  # A button on top.
        ("0333200", {1: 3}, []),  # A line falls late.
        ("01113222000", {1: 1, 4: 2}, [3]),
        ("4444544440", {4: 5}, []),  # A line that is always high.
        ("01111101011111", {1: 1, 9: 1}, [1]),
    ],
)
def test_pulses(levels, expected, spurious):
    samples, codes, odd = pulses(np.array([int(x) for x in levels]), 2)
    assert dict(zip(samples, codes, strict=True)) == expected
    assert odd.tolist() == spurious


@given(st.lists(st.tuples(st.integers(1, 255), st.integers(2, 9), st.integers(1, 4))))
def test_clean_pulses_are_those_that_mne_finds(trials):
    levels = [0] + [x for code, on, off in trials for x in [code] * on + [0] * off]
    raw = mne.io.RawArray([levels], mne.create_info(1, 100.0, "stim"))
    samples, codes, spurious = pulses(np.array(levels), 2)
    assert_array_equal(np.c_[samples, codes], mne.find_events(raw)[:, ::2])
    assert not spurious.size


def test_lost_events_are_reported(raw):
    raw.annotations.append(raw.first_time + np.array([2, 39.9]), 0, ["up", "late"])
    raw.save("a_raw.fif")
    with pytest.warns(RuntimeWarning) as caught:
        read("a_raw.fif", events=["left", "up", "late"])
    assert "events 'up', 1 fell on the same sample" in str(caught[0].message)
    assert "No epoch of 'up', 'late' is left" in str(caught[1].message)


def test_events_of_another_spelling_are_mentioned(raw):
    raw.annotations.append(raw.first_time + 35, 0, "Left")
    with pytest.warns(RuntimeWarning, match="left out: 'Left'"):
        assert len(find_onsets(raw, ["left"])["left"]) == 15


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y,z\nCz,0,0,0.09\n\nFz,0,0.06,0.06\n,,,\n",
        "\ufeffname;x;y;z\r\nCz;0;0;0,09\r\nFz;0;0,06;0,06\r\n",
        "Z\tX\tY\tLabel\n.09\t0\t0\tCz\n.06\t0\t.06\tFz\nn/a\tn/a\tn/a\tEOG\n",
        "Cz,0,0,0.09\nFz,0,0.06,0.06\n",
        "sep=,\nOur cap,,,\nname,x,y,z\nCz,\u22120,0,.09\n# Moved\nFz,0,.06,.06\n",
    ],
)
def test_tables_of_positions(text):
    Path("cap.CSV").write_bytes(text.encode())
    places = read_montage("cap.CSV").get_positions()["ch_pos"]
    assert list(places) == ["Cz", "Fz"]
    assert_allclose([*places.values()], [[0, 0, 0.09], [0, 0.06, 0.06]])


def test_a_first_row_with_minus_signs_is_no_heading():
    Path("cap.csv").write_bytes("P9,\u2212.07,\u2212.05,\u2212.03\n".encode())
    places = read_montage("cap.csv").get_positions()["ch_pos"]
    assert_allclose(places["P9"], [-0.07, -0.05, -0.03])


def test_positions_that_are_wrong(eeg):
    Path("cap.csv").write_text("name,x,y,z\nCz,0,0,90\nFz,0,60,60\n")
    with pytest.warns(RuntimeWarning, match="60 m wide"):
        set_montage(eeg.pick(["Cz", "Fz"]), read_montage("cap.csv"))
    Path("cap.csv").write_text("name,x,y,z\nCz,0,0,.09\nCz,0,.06,.06\n")
    with pytest.warns(RuntimeWarning, match="Line 3 .* position of 'Cz'"):
        read_montage("cap.csv")
    Path("cap.csv").write_text("name,x,y,z\nCz,0,0,90\nFz,0,?,60\n")
    with pytest.raises(ValueError, match="line 3"):
        read_montage("cap.csv")
