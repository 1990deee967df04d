"""The figures draw the numbers that they claim to."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import as_epochs, cut, random_model, sample_epochs
from numpy.testing import assert_allclose

from mne_kron3 import compute_covariance


def test_lines(eeglab):
    cov = compute_covariance(cut(eeglab, baseline=None))
    _, (left, right) = plt.subplots(2)
    assert cov.plot_temporal(axes=left) is cov.plot_trials(axes=right) is left.figure
    assert_allclose(left.lines[0].get_ydata(), cov.psi[0])
    assert_allclose(left.lines[0].get_xdata(), 1000 * (cov.times - cov.times[0]))
    assert_allclose(right.lines[0].get_ydata(), cov.delta)


def test_both_spectra_agree_on_data_from_the_model():
    cov = compute_covariance(as_epochs(random_model(8, 64, 300).sample(rng=0)))
    residuals, model, _ = cov.plot_spectrum().axes[0].lines
    assert_allclose(residuals.get_ydata(), model.get_ydata(), atol=0.6)
    power = 10 ** (model.get_ydata() / 10)
    assert_allclose((power[1:] + power[:-1]) / 2 @ np.diff(model.get_xdata()), 1)


def test_the_spectra_meet_at_the_floor_in_a_stop_band():
    X = random_model(8, 400, 40).sample(rng=0)
    cov = compute_covariance(as_epochs(X, tmin=-1).filter(None, 15).crop(0, 1))
    residuals, model, floor = (x.get_ydata() for x in cov.plot_spectrum().axes[0].lines)
    assert_allclose(residuals, model, atol=2)
    assert_allclose(floor, 10 * np.log10(2 * 1e-3 / 100), atol=0.5)
    assert_allclose(model[-10:], floor[0], atol=0.5)


def test_topomaps_have_units_and_the_variances(monkeypatch):
    epochs, drawn, draw = sample_epochs(), [], mne.viz.plot_topomap
    monkeypatch.setattr(
        mne.viz, "plot_topomap", lambda x, *a, **k: drawn.append(x) or draw(x, *a, **k)
    )
    cov = compute_covariance(epochs)
    labels = [ax.get_ylabel() for ax in cov.plot_spatial().axes[3:]]
    assert labels == [f"Variance ({unit})" for unit in ("(fT/cm)²", "fT²", "µV²")]
    variances = np.diagonal(cov.gamma)
    assert_allclose(drawn[0][0], 1e26 * variances[:2].mean())
    assert_allclose(drawn[2], 1e12 * variances[-59:])
    assert len(cov.plot_summary().axes) == 9
    with pytest.raises(ValueError, match="3 Axes, got 1"):
        cov.plot_spatial(axes=plt.gca())


def test_names_are_not_read_as_mathematics():
    epochs = as_epochs(random_model(3, 8, 30).sample(rng=0))
    epochs.rename_channels({"0": r"$\nonsense$"})
    figure = compute_covariance(epochs).plot_summary()
    figure.canvas.draw()
    assert "nonsense" in figure.axes[0].get_xticklabels()[0].get_text()


def test_sensors_on_one_line_get_bars(eeglab):
    for channel in eeglab.pick(["Fz", "Cz", "Pz", "Oz"]).info["chs"]:
        channel["loc"][0] = 0
    cov = compute_covariance(cut(eeglab))
    (ax,) = cov.plot_spatial().axes
    assert_allclose([bar.get_height() for bar in ax.patches], 1e12 * np.diag(cov.gamma))
    assert len(ax.get_yticks()) > 2
