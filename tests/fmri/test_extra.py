"""Without the extra, the error says how to get it."""

import runpy
import sys

import mne
import pytest

from mne_kron3.fmri import _requirements

CURE = r'pip install "\.\[fmri\]"'


def test_without_nilearn(monkeypatch):
    monkeypatch.setitem(sys.modules, "nilearn", None)
    with pytest.raises(ImportError, match=f"needs nilearn.*{CURE}"):
        runpy.run_path(_requirements.__file__)


def test_with_an_older_mne(monkeypatch):
    monkeypatch.setattr(mne, "preprocessing", object())
    with pytest.raises(ImportError, match=f"needs MNE 1.13.*{CURE}"):
        runpy.run_path(_requirements.__file__)
