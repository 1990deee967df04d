"""Every example runs unchanged, and shows what its text says that it shows."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

from benchmarks import stand_in

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("plot_*.py"))


def numbers(pattern, text):
    """Return the numbers that stand where ``pattern`` has a #."""
    found = re.findall(pattern.replace("#", r"(-?\d+\.?\d*)"), text)
    assert found, f"{pattern!r} is not in {text!r}"
    return np.array(found, float)


# Each of these takes an example's variables, and its output and figure titles.


def check_connectivity(variables, text):
    plain, ours = (
        numbers(f"{x}, 10 sources: RMS change #", text) for x in ("Plain", "Γ")
    )
    assert ours < plain / 3


def check_decoding(variables, text):
    for case in ("from 100 trials", "with blinks"):
        ours, lda = numbers(f"AUC = # {case}", text)
        assert ours > lda + 0.03
    plain, learnt, true = variables["differences"].values()
    assert np.linalg.norm(learnt - true) < np.linalg.norm(plain - true) / 2


def check_decoding_time(variables, text):
    times, aucs = variables["times"], np.diagonal(variables["aucs"])
    assert aucs[times < 0.08].max() < 0.58
    assert abs(times[aucs.argmax()] - 0.45) < 0.05
    assert variables["window_aucs"].max() > aucs.max() > 0.75


def check_eeg_fmri(variables, text):
    assert numbers("true (?:Δ|alpha): #", text).min() > 0.85
    for name, centre in (("Δ given alpha", (30, 30, 24)), ("Alpha", (0, -84, 6))):
        found = variables["results"][name].significant(0.05, "fwe").get_fdata() > 0
        near = np.linalg.norm(variables["positions"][found] - centre, axis=1) < 16
        assert near.sum() > 20
        assert near.mean() > 0.9
    times, response = plt.gca().lines[0].get_data()
    assert times[response.argmax()] == 6


def check_eeg_recordings(variables, text):
    assert numbers("# channels, rank eeg #", text).tolist() == [[30, 29], [62, 61]]
    assert numbers("explains #%", text).min() > 10


def check_eeglab_dipole(variables, text):
    odd, even = (variables["dipoles"][half].pos[0] for half in ("odd", "even"))
    assert np.linalg.norm(odd - even) < 0.015
    assert odd[1] < -0.04  # a visual response


def check_erp(variables, text):
    n400, p300 = variables["table"].query("kind == 'mean'").itertuples()
    assert n400.high < 0 < p300.low
    assert variables["slope"].n_trials == 74


def check_weights(variables, text):
    ours, plain = numbers("Largest error at FPz: # µV", text)
    assert ours < plain / 2


def check_meg_systems(variables, text):
    assert np.array_equal(numbers("off by # mm", text) < 4, [True, True])


def check_model_checks(variables, text):
    steady, changing, _ = re.findall(r"flagged: (.+)>", text)
    assert steady == "neither"
    assert "consecutive" in changing
    names = variables["comparison"].names
    assert names.index("toeplitz/diagonal") < names.index("mne-shrunk")


def check_overlap(variables, text):
    own = variables["own"]
    assert own.low < 0 < own.high < variables["mixed"] / 2
    assert variables["fit"]["rt"].n_trials == 74


def check_sample_covariance(variables, text):
    assert 5 < numbers("has #% of the noise", text) < 50
    white = mne.whiten_evoked(variables["evoked"], variables["cov"]).crop(None, 0)
    assert 0.5 < np.mean(white.get_data("data") ** 2) < 1.25


def check_sample_dipoles(variables, text):
    found = sorted(dipole.pos[0].tolist() for dipole in variables["dipoles"])
    truth = [stand_in.SOURCES[f"{side} auditory"][0] for side in ("left", "right")]
    assert np.linalg.norm(np.subtract(found, truth), axis=1).max() < 0.004


def check_sample_dspm(variables, text):
    assert 0.7 < numbers("before the stimulus: #", text) < 1.2
    peak = variables["positions"][variables["values"].argmax()] / 1e3
    assert np.linalg.norm(peak - stand_in.SOURCES["right auditory"][0]) < 0.025


def check_study(variables, text):
    assert numbers("p = #", str(variables["test"])).max() < 0.05
    assert np.linalg.norm(variables["dipoles"][0].pos[0] - variables["source"]) < 0.015
    truth = variables["response"] - variables["response"].mean(axis=0)
    beta, amplitude = variables["group"].beta, variables["amplitude"]
    assert np.corrcoef(beta.data.ravel(), truth.ravel())[0, 1] > 0.7
    at_pz = truth[beta.ch_names.index("Pz"), np.abs(beta.times - 0.3) < 0.055].mean()
    assert 0 < amplitude.low < at_pz < amplitude.high
    (span,) = variables["test"].spans.itertuples()
    assert 0.15 < span.tmin < 0.3 < span.tmax < 0.45


@pytest.fixture(scope="module")
def sample_folder(data_dir, tmp_path_factory):
    return stand_in.build(data_dir, tmp_path_factory.mktemp("sample")).parent


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.filterwarnings("ignore:Epochs? .* far louder")
@pytest.mark.filterwarnings("ignore:The epochs overlap")
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, request, capsys):
    if "fmri" in script.name:
        pytest.importorskip("nilearn")
        pytest.importorskip("mne", "1.13")
    if "sample" in script.name:
        folder = request.getfixturevalue("sample_folder")
        monkeypatch.setenv("MNE_DATASETS_SAMPLE_PATH", str(folder))
    if re.search("MNE_KRON3_DATA|eegbci", script.read_text(encoding="utf-8")):
        for name in ("MNE_KRON3_DATA", "MNE_DATASETS_EEGBCI_PATH"):
            monkeypatch.setenv(name, str(request.getfixturevalue("data_dir")))
    for home in ("HOME", "USERPROFILE"):  # MNE's configuration stays as it is.
        monkeypatch.setenv(home, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("warning"):
        variables = runpy.run_path(str(script), run_name="__main__")

    figures = [plt.figure(number) for number in plt.get_fignums()]
    assert figures
    for fig in figures:
        assert any(ax.has_data() or ax.child_axes for ax in fig.axes)
    titles = [ax.get_title() for fig in figures for ax in fig.axes]
    text = "\n".join([capsys.readouterr().out, *titles])
    assert not re.search(r"\b(nan|inf)\b", text)
    if check := globals().get(script.stem.replace("plot_", "check_")):
        check(variables, text)
