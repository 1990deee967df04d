"""The epochs are the rows of events.tsv, no more and no fewer."""

import json
from pathlib import Path

import mne
import numpy as np
import pytest
from cli.inputs import HEADS, NAMES, noise, read, write_recording, write_tsv
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3._cli.reading import prepare
from mne_kron3._cli.recipe import Recipe
from mne_kron3._support.tables.named import read_named_table

STEM = "sub-01_task-go"


def go(*rows, heads=HEADS, **options):
    return write_recording(STEM, noise(), heads, *rows, **options)


def test_a_condition_is_not_split_by_its_values():
    rows = [(2 + k, 0, "word", 100 + k % 3, "Sensory-event") for k in range(9)]
    path = go(*rows, heads=(*HEADS, "value", "HED"))
    assert read(path, events=["word"]).event_id == {"word": 1}
    for name in ("101", "word/101"):
        assert_array_equal(read(path, events=[name]).events[:, 0], [300, 600, 900])


def test_rows_without_a_type_are_chosen_by_value_or_counted():
    rows = [(2 + k, 0, "go" if k < 4 else "n/a", 1 + k % 2) for k in range(10)]
    path = go(*rows, heads=(*HEADS, "value"))
    assert len(read(path, events=["1"])) == 5
    with pytest.warns(RuntimeWarning, match="6 rows .* --event-column value"):
        prepared = prepare(path, Recipe(events=["go"]))
    assert len(prepared.epochs) == 4
    assert "6 rows of events.tsv with n/a for trial_type" in prepared.context.left_out


def test_rows_without_a_place_are_named():
    path = go(*[(x, "n/a", "NA") for x in (5, "n/a", -3, 2, 2, 400)])
    with pytest.warns(RuntimeWarning) as caught:
        prepared = prepare(path, Recipe(events=["NA"]))
    assert_array_equal(prepared.epochs.events[:, 0], [200, 500])
    nowhere, outside, twice = (str(x.message) for x in caught)
    assert nowhere.endswith("n/a for their onset, and are left out: line 3.")
    assert outside.endswith("of 40 s, and are left out: line 4, 7.")
    assert "1 fell on the same sample" in twice
    assert "3 rows of events.tsv" in prepared.context.left_out


def test_the_columns_become_metadata_and_any_names_the_conditions():
    rows = [
        (9, 0, "x", "face", 0.5),
        (3, 0, "x", "house", "n/a"),
        (6, 0, "x", "car", 1),
    ]
    path = go(*rows, heads=(*HEADS, "kind", "rt"))
    with pytest.raises(ValueError, match="no event 'face'.* --event-column kind"):
        read(path, events=["face"])
    with pytest.raises(ValueError, match="no column of events 'sort'.*'kind'"):
        read(path, events=["face"], event_column="sort")
    epochs = read(path, events=["face", "house"], event_column="kind")
    assert_array_equal(epochs.events[:, ::2], [[300, 2], [900, 1]])
    assert list(epochs.metadata["kind"]) == ["house", "face"]
    assert_array_equal(epochs.metadata["rt"], [np.nan, 0.5])


def test_onsets_count_from_the_first_stored_sample():
    raw = noise(first_samp=1234).set_meas_date(1e9)
    raw[0, 500] = 1.0
    rows = [(5, 0, "go"), (10, 0, "go"), (9.5, 1, "BAD_blink"), (20, 0, "go")]
    path = write_recording(STEM, raw, HEADS, *rows, ending="eeg.fif")
    write_tsv("study/sub-01/sub-01_scans.tsv", ["filename", "acq_time"], ["x", "2001"])
    write_tsv("study/participants.tsv", ["participant_id", "id"], ["sub-01", "P01"])
    epochs = read(path, events=["go"])
    assert_array_equal(epochs.events[:, 0], [1734, 3234])
    assert epochs.times[epochs.get_data("Fz")[0].argmax()] == 0


def test_only_the_nearest_table_that_applies_is_read():
    path = write_recording(f"{STEM}_run-1", noise())
    write_tsv("study/task-go_events.tsv", HEADS, (2, 0, "go"))
    write_tsv(path.with_name(f"{STEM}_acq-b_events.tsv"), HEADS, (3, 0, "go"))
    channels = [("name", "type", "status"), *[(x, "EEG", "bad") for x in NAMES]]
    write_tsv(path.with_name(f"{STEM}_acq-b_channels.tsv"), *channels)
    epochs = read(path, events=["go"])
    assert (epochs.events[:, 0].tolist(), epochs.info["bads"]) == ([200], [])
    write_tsv(path.with_name(f"{STEM}_run-01_events.tsv"), HEADS, (5, 0, "go"))
    write_tsv(path.with_name(f"{STEM}_events.tsv"), HEADS, (4, 0, "go"))
    assert read(path, events=["go"]).events[:, 0].tolist() == [500]


def test_a_run_that_lacks_a_condition_serves_for_the_others():
    with pytest.warns(RuntimeWarning, match="no event 'miss'. Found: 'hit'"):
        assert len(read(go((2, 0, "hit")), events=["hit", "miss"])) == 1


@pytest.mark.parametrize("ending", ["eeg.vhdr", "eeg.edf", "eeg.set"])
def test_stored_epochs_get_their_conditions_from_the_table(ending):
    """Each of 10 trials of -0.2 to 0.79 s has the level of its number."""
    raw = noise(10).apply_function(lambda x: 1e-5 * (np.arange(1000) // 100), "Cz")
    if ending == "eeg.set":
        pytest.importorskip("eeglabio")
        data = raw.get_data().reshape(6, 10, 100).swapaxes(0, 1)
        raw = mne.EpochsArray(data, raw.info, tmin=-0.2)
    rows = [(k + 0.2, 0, "ab"[k % 2], k) for k in range(10)] + [(3.6, 0, "key", 0)]
    fields = {"RecordingType": "epoched", "EpochLength": 1.0}
    path = write_recording(STEM, raw, (*HEADS, "k"), *rows, ending=ending, **fields)
    epochs = read(path, events=["b"])
    assert_allclose(epochs.times[[0, -1]], [-0.2, 0.79])
    levels = np.repeat([[1], [3], [5], [7], [9]], 100, axis=1)
    assert_allclose(1e5 * epochs.get_data("Cz")[:, 0], levels, atol=0.01)
    assert list(epochs.metadata["k"]) == [1, 3, 5, 7, 9]
    assert [len(read(path)[name]) for name in "ab"] == [5, 5]
    with pytest.warns(RuntimeWarning, match="1 of the chosen rows .* no epoch"):
        assert len(read(path, events=["a", "key"])) == 5


def test_the_metadata_of_saved_epochs_can_name_the_conditions():
    epochs = mne.make_fixed_length_epochs(noise(4), preload=True)
    epochs.metadata = pytest.importorskip("pandas").DataFrame({"side": [*"lrrx"]})
    epochs.save("a-epo.fif")
    chosen = read("a-epo.fif", events=["r", "l"], event_column="side")
    assert_array_equal(chosen.events[:, ::2], [[0, 2], [100, 1], [200, 1]])


@pytest.mark.parametrize(
    ("system", "unit", "point"),
    [("CapTrak", "m", (0.01, 0.06, 0.07)), ("EEGLAB", "mm", (60, -10, 70))],
)
def test_positions_come_from_the_space_of_the_head(system, unit, point):
    path = go((2, 0, "go"))
    for space, place in ((system, point), ("MNI152Lin", (0, 0, 0.05))):
        stem = path.with_name(f"sub-01_space-{space}")
        rows = [(name, *place) for name in NAMES]
        write_tsv(f"{stem}_electrodes.tsv", ("name", *"xyz"), *rows)
        fields = {"EEGCoordinateSystem": space, "EEGCoordinateUnits": unit}
        Path(f"{stem}_coordsystem.json").write_text(json.dumps(fields))
    assert_allclose(read(path).info["chs"][0]["loc"][:3], [0.01, 0.06, 0.07])


@settings(max_examples=30)
@given(
    words=st.lists(st.text('aé1.#%" ', min_size=1).map(lambda x: f"#{x}."), max_size=4),
    separator=st.sampled_from("\t;,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    above=st.sampled_from(["", "Name and onset\r\n\r\n"]),
)
def test_text_cells_come_back_as_they_were(
    tmp_path_factory, words, separator, encoding, above
):
    lines = [f"name{separator}Onset"] + [f"{x}{separator}1" for x in words] + [""]
    path = tmp_path_factory.getbasetemp() / "table.tsv"
    path.write_bytes((above + "\r\n".join(lines)).encode(encoding))
    assert list(read_named_table(path, ("name", "onset"))["name"]) == words
