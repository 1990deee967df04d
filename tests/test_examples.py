"""Every example runs unchanged, and draws a figure."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import pytest

from benchmarks import stand_in

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("plot_*.py"))


@pytest.fixture(scope="module")
def sample_folder(data_dir, tmp_path_factory):
    return stand_in.build(data_dir, tmp_path_factory.mktemp("sample")).parent


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, data_dir, tmp_path, monkeypatch, request):
    if "fmri" in script.name:
        pytest.importorskip("nilearn")
        pytest.importorskip("mne", "1.13")
    if "sample" in script.name:
        folder = request.getfixturevalue("sample_folder")
        monkeypatch.setenv("MNE_DATASETS_SAMPLE_PATH", str(folder))
    monkeypatch.setenv("MNE_KRON3_DATA", str(data_dir))
    monkeypatch.setenv("MNE_DATASETS_EEGBCI_PATH", str(data_dir))
    for home in ("HOME", "USERPROFILE"):  # MNE's configuration stays as it is.
        monkeypatch.setenv(home, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("warning"):
        runpy.run_path(str(script), run_name="__main__")
    assert plt.get_fignums()
