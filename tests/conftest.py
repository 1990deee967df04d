"""Settings and fixtures for all tests."""

import logging
import os

import matplotlib
import matplotlib.pyplot as plt
import mne
import pytest
import stand_ins
from hypothesis import settings

from benchmarks import recordings

pytest_plugins = ["scene"]

matplotlib.use("agg")
mne.set_log_level("warning")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data_dir():
    """Return the folder of real recordings."""
    folder = recordings.data_dir()
    if not folder.is_dir():
        reason = f"No real recordings in {folder}: set MNE_KRON3_DATA."
        required = os.environ.get("CI") == "true"
        (pytest.fail if required else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def _eeglab():
    return stand_ins.eeglab() if stand_ins.IN_USE else recordings.read_eeglab()


@pytest.fixture
def eeglab(_eeglab):
    """Return EEGLAB's unfiltered data, or a stand-in: 30 EEG, 2 EOG, 80 targets."""
    return _eeglab.copy()


@pytest.fixture
def log(caplog):
    """Capture MNE's log at level INFO."""
    logger = logging.getLogger("mne")
    logger.addHandler(caplog.handler)
    with mne.use_log_level("info"):
        yield caplog
    logger.removeHandler(caplog.handler)
