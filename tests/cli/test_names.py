"""Names match as people type or copy them."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_kron3._cli.file_names import by_subject
from mne_kron3._cli.names import select

CHANNELS = ["T9..", "T10.", "EEG Fz-Ref", "MEG 0113", "EOG left", "A1", "a1", "T1"]
EVENTS = ["Response/R  2", "Stimulus/S  2", "Stimulus/S 12", "go/left", "3.0", "a, b"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["t9", "T10"], ["T9..", "T10."]),
        (["T9, fz"], ["T9..", "EEG Fz-Ref"]),
        (["T9 T10"], ["T9..", "T10."]),
        (["'T9..',", "MEG0113"], ["T9..", "MEG 0113"]),
        (["MEG", "0113", "eog_left"], ["MEG 0113", "EOG left"]),
        (["a1"], ["a1"]),
    ],
)
def test_channels(typed, meant):
    assert select(typed, CHANNELS, "channel") == meant


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *[
            (typed, ["Stimulus/S  2"])
            for typed in (["2"], ["s2"], ["S 2"], ["Stimulus/S 2"])
        ],
        (["Stimulus/S", "2"], ["Stimulus/S  2"]),
        (["R2,12"], ["Response/R  2", "Stimulus/S 12"]),
        (["stimulus"], ["Stimulus/S  2", "Stimulus/S 12"]),
        (["LEFT/go", "3", "a, b"], ["go/left", "3.0", "a, b"]),
    ],
)
def test_events(typed, meant):
    assert select(typed, EVENTS, "event") == meant


@pytest.mark.parametrize(
    ("typed", "message"),
    [("A1.", "could be 'A1', 'a1'"), ("T", "no channel 'T'"), (",", "no channel")],
)
def test_nothing_is_guessed(typed, message):
    with pytest.raises(ValueError, match=message):
        select([typed], CHANNELS, "channel")


@settings(max_examples=30)
@given(
    st.lists(st.text("aA0 ./,S2", min_size=1), unique=True),
    st.sampled_from(["event", "channel"]),
)
def test_an_exact_name_means_itself(names, what):
    assert select(names[::2], names, what) == names[::2]


@pytest.mark.parametrize(
    ("files", "counts"),
    [
        ("p1_run1_raw.fif p1_Run-2_raw.fif p2_run1_raw.fif", {"p1": 2, "p2": 1}),
        ("sub-a-1-run1.edf sub-a-1-run2.edf sub-a-2.edf", {"sub-a-1": 2, "sub-a-2": 1}),
        ("sub-1/x.edf sub-1/y.edf brun1.edf", {"sub-1": 2, "brun1": 1}),
        (
            "/a/sub-1/eeg/sub-1_eeg.edf /b/sub-1/eeg/sub-1_eeg.edf",
            {"a-1_sub-1": 1, "b-2_sub-1": 1},
        ),
    ],
)
def test_runs_are_no_subjects(files, counts):
    subjects = by_subject({Path(x): Path(x).stem for x in files.split()})
    assert {name: len(runs) for name, runs in subjects.items()} == counts
