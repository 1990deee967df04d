"""make_report, as text and in a browser."""

import html
import json
import os
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import as_epochs, cut, random_model, sample_epochs
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import average, compute_covariance, make_report, preprocess
from mne_kron3._report.diagnosis import diagnose
from mne_kron3._report.responses import plot_responses

pytestmark = pytest.mark.filterwarnings("ignore:Epochs? .* far louder")

HOSTILE = '<img src=x onerror="window.ran=1">$a^$'
PROBE = """<script>addEventListener("load", () => {
  const facts = {
    widths: [...document.querySelectorAll("figure img")]
      .map(image => Math.min(image.naturalWidth, image.clientWidth)),
    ran: "ran" in window,
    text: document.body.innerText,
  };
  document.body.appendChild(document.createElement("output")).textContent =
    JSON.stringify(facts);
})</script>"""


@pytest.fixture
def epochs():
    """Return model data with a burst on one channel of epoch 7, and odd names."""
    X = random_model(8, 40, 60).sample(rng=0)
    X[3, :, 7] += 20 * np.random.default_rng(0).standard_normal(40)
    epochs = as_epochs(X, event_id={f"event {HOSTILE}": 1})
    return epochs.rename_channels({"3": f"channel {HOSTILE}"})


@pytest.fixture
def _captions_only(monkeypatch):
    """Make the figures but do not render them, which the browser's test does."""

    def add_figure(report, fig, title, caption, tags):
        report.add_html(caption, title, tags=tags)

    monkeypatch.setattr(mne.Report, "add_figure", add_figure)
    monkeypatch.setattr("mne_kron3._report.report.lay_out", lambda fig: fig)


def text_of(report):
    return html.unescape(re.sub("<[^>]*>", " ", "".join(report.html)))


def test_a_burst_is_traced_to_its_channel(epochs):
    before = epochs.get_data()
    diagnosis = diagnose(compute_covariance(epochs), epochs)
    assert diagnosis.delta.argmax() == 7
    assert [name for name, _ in diagnosis.loud_channels(7)] == [epochs.ch_names[3]]
    assert_array_equal(epochs.get_data(), before)


def test_no_channel_is_named_if_all_are_loud():
    X = random_model(8, 200, 30).sample(rng=0)
    X[..., 4] *= 10
    diagnosis = diagnose(compute_covariance(as_epochs(X)), as_epochs(X))
    assert diagnosis.delta.argmax() == 4
    assert not diagnosis.loud_channels(4)


def test_the_responses_are_the_averages_with_the_errors_of_welch():
    X = random_model(4, 20, 60, spread=0).sample(rng=0)
    X[2, :, :20] += 5 * X.std()
    events = np.c_[np.arange(60), np.zeros(60, int), 1 + (np.arange(60) >= 20)]
    epochs = as_epochs(X, events=events, event_id={"b": 1, "a": 2})
    cov = compute_covariance(epochs)
    above, below = plot_responses(cov, diagnose(cov, epochs)).axes[:2]
    first, second = (1e6 * average(epochs[name], cov).data[2] for name in "ba")
    atol = 1e-3 * np.abs(first).max()
    assert_allclose(above.lines[1].get_ydata(), second, atol=atol)
    assert_allclose(below.lines[0].get_ydata(), first - second, atol=atol)
    band = below.collections[0].get_paths()[0].vertices[:, 1]
    widths = band[-2:-22:-1] - band[1:21]
    variances = [epochs[x].get_data([2]).var(0, ddof=1) / len(epochs[x]) for x in "ab"]
    assert_allclose(widths, 2 * 2.02e6 * np.sqrt(sum(variances))[0], rtol=0.15)


@pytest.mark.usefixtures("_captions_only")
def test_the_methods_tell_what_was_done(epochs):
    text = text_of(make_report(compute_covariance(epochs), epochs))
    assert "weighted by the inverse" in text
    assert "spectral floor of 0.001" in text
    assert "No filter is recorded" in text
    assert "kept the reference" in text
    assert not plt.get_fignums()
    cov = compute_covariance(epochs, temporal="identity", keep_sample_mean=True)
    text = text_of(make_report(cov, epochs))
    assert "subtracted" not in text
    assert "spectral floor" not in text


@pytest.mark.usefixtures("_captions_only")
def test_components_the_filter_and_the_reference_are_shown():
    epochs = preprocess(as_epochs(random_model(3, 40, 30).sample(rng=0)), l_freq=None)
    text = text_of(make_report(compute_covariance(epochs, model="components"), epochs))
    assert text.index("Verdict") < text.index("averages")
    for words in (
        "largest components",
        "sum of Kronecker",
        "0 to 40 Hz",
        "the average of",
    ):
        assert words in text


@pytest.mark.usefixtures("_captions_only")
def test_runs_windows_and_one_condition(eeglab):
    epochs = cut(preprocess(eeglab), None)
    runs = [epochs[:70], epochs[70:]]
    cov = compute_covariance(runs, tmax=0)
    text = text_of(make_report(cov, runs))
    assert "30 good channels; 1 projected out" in text
    assert re.search(r"\d+ of run [01]", text)
    assert diagnose(cov, epochs["square"]).event_names == ["square"] * 80


def test_epochs_with_fewer_channels(epochs):
    cov = compute_covariance(epochs)
    assert diagnose(cov, epochs.drop_channels("0")).relative_power.shape == (60, 7)


def test_meg_and_eeg(data_dir):
    epochs = sample_epochs(data_dir)
    epochs.pick(epochs.ch_names[280:])
    diagnosis = diagnose(compute_covariance(epochs), epochs)
    assert not diagnosis.whiteness.n_failed
    assert diagnosis.conditions[0].weighted.info["bads"] == epochs.info["bads"]


def test_a_plain_covariance_is_refused(epochs):
    with pytest.raises(TypeError, match="no Ψ and Δ"):
        make_report(mne.make_ad_hoc_cov(epochs.info), epochs)


def test_a_browser_shows_figures_and_names(epochs, tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        required = os.environ.get("CI") == "true"
        (pytest.fail if required else pytest.skip)("Chromium is not installed.")
    page = tmp_path / "report.html"
    report = make_report(compute_covariance(epochs), epochs, title=f"file {HOSTILE}")
    report.save(page, open_browser=False)
    page.write_bytes(page.read_bytes() + PROBE.encode())
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--disable-sync", "--dump-dom", f"--user-data-dir={tmp_path / 'profile'}"),
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # It does not start as root otherwise.
    dom = subprocess.check_output([browser, *flags, page.as_uri()], timeout=120)
    facts = json.loads(
        html.unescape(re.findall("<output>(.*)</output>", dom.decode())[0])
    )
    assert len(facts["widths"]) == 4
    assert min(facts["widths"]) > 300
    assert not facts["ran"]
    assert facts["text"].index("Far louder") < facts["text"].index("With their weights")
    for what in ("file", "event", "channel"):
        assert f"{what} {HOSTILE}" in facts["text"]
