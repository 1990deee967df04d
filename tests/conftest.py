"""Settings and fixtures for all tests."""

import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import mne
import pytest
from hypothesis import settings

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
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MNE_KRON3_DATA", default)).resolve()
    if not folder.is_dir():
        reason = f"No real recordings in {folder}: set MNE_KRON3_DATA."
        required = os.environ.get("CI") == "true"
        (pytest.fail if required else pytest.skip)(reason)
    return folder
