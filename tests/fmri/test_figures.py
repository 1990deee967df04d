"""Figures show the numbers that they are given."""

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_kron3.fmri import fit_glm, plot_regressors

pytestmark = pytest.mark.filterwarnings("ignore:These p-values come from the F")


def fit(shape=(8, 9, 6), effect=3):
    rng = np.random.default_rng(0)
    regressor, data = rng.standard_normal(80), 50 + rng.standard_normal((*shape, 80))
    data[2:4, 3:5, -1] += effect * regressor
    bold = nib.Nifti1Image(data, np.diag([4.0, 4, 5, 1]))
    return fit_glm(bold, regressor, t_r=2, lags=[1, -1, 0])


def n_warm_pixels(fig):
    fig.canvas.draw()
    red, _, blue, _ = np.asarray(fig.canvas.buffer_rgba()).T
    return np.sum((red > 240) & (blue < 20))


@pytest.mark.parametrize("n_slices", [1, 6])
def test_slices_pass_through_the_findings(n_slices):
    fig = fit((8, 9, n_slices)).plot_significant()
    assert fig.axes[0].get_title().endswith("FDR 0.01: 4")
    for colorbar in fig.axes[0].child_axes[1:]:
        colorbar.remove()
    assert n_warm_pixels(fig) > 200


def test_slices_without_findings():
    _, (_, ax) = plt.subplots(2)
    fig = fit(effect=0).plot_significant(cut_coords=[5, 10], axes=ax)
    assert fig is ax.figure
    assert n_warm_pixels(fig) == 0


def test_response():
    result = fit()
    response = result.response.get_fdata()[..., [1, 2, 0]]
    peak = np.unravel_index(result.f_map.get_fdata().argmax(), (8, 9, 6))
    for where, expected in [
        (None, response[peak]),
        ((0, 1, 2), response[0, 1, 2]),
        (result.significant(), response[2:4, 3:5, -1].mean(axis=(0, 1))),
    ]:
        line = result.plot_response(where).axes[0].lines[0]
        assert_allclose(line.get_xydata().T, [[-2, 0, 2], expected])
    with pytest.raises(ValueError, match="three indices within"):
        result.plot_response((8, 0, 0))
    with pytest.raises(ValueError, match="no voxel"):
        result.plot_response(fit(effect=0).significant())


def test_regressors():
    fig = plot_regressors([1, 2, 3, 40], [1e-12, 3e-12, 2e-12, 4e-12], t_r=2)
    assert fig.axes[0].get_title() == "Spearman's ρ = 0.80"
    assert_allclose(fig.axes[2].lines[0].get_xydata().T, [[0, 2, 4, 6], [1, 3, 2, 4]])
    with pytest.raises(ValueError, match=r"\(2,\) and \(3,\)"):
        plot_regressors([1, 2], [1, 2, 3])
    with pytest.raises(ValueError, match="finite and vary"):
        plot_regressors([1, 2], [1, 1])
