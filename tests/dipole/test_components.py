"""Fits in noise whose spectrum differs between spatial patterns."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from mne_kron3 import compute_covariance
from mne_kron3._dipole import fit
from mne_kron3._dipole.noise import noise_of
from mne_kron3._dipole.regression import Regression
from mne_kron3._dipole.scan import scan

WINDOW = {"tmin": 0.11, "tmax": 0.18}
ROWS = slice(31, 39)


@pytest.fixture
def noise(evoked, cov, monkeypatch):
    """Give fit_dipoles a noise with known gains, which span a factor of about 50."""
    noise = noise_of(evoked, evoked.ch_names, ROWS, cov)
    gains = np.exp(np.random.default_rng(0).standard_normal((23, 8)))
    noise = replace(noise, relative_psd=gains, inefficiency=1.0)
    monkeypatch.setattr(fit, "noise_of", lambda *args: noise)
    return noise


def drawn(scene, noise, rng):
    white = rng.standard_normal((23, 8)) * np.sqrt(
        noise.relative_psd * noise.temporal.variances
    )
    data = scene.response()
    data[:, ROWS] += (
        np.linalg.pinv(noise.spatial) @ white @ np.linalg.inv(noise.temporal.matrix.T)
    )
    return scene.evoked(data)


@pytest.mark.parametrize("orientation", ["fixed", "free"])
def test_fit_is_the_dense_maximum_likelihood(scene, cov, noise, orientation):
    evoked = drawn(scene, noise, np.random.default_rng(0))
    (dipole,), _ = scene.fit(evoked, cov, orientation=orientation, **WINDOW)
    whitener = np.kron(noise.spatial, noise.temporal.matrix)
    whitener /= np.sqrt(noise.relative_psd.reshape(-1, 1))
    data = whitener @ evoked.data[:, ROWS].ravel()

    def solved(x):
        axes = [[x[3]], [x[4]], [1]] if orientation == "fixed" else np.eye(3)
        design = whitener @ np.kron(scene.field(1e-2 * x[:3]) @ axes, np.eye(8))
        sizes = np.linalg.lstsq(design, data, rcond=None)[0]
        return data - design @ sizes, axes @ sizes.reshape(-1, 8)

    start = [*1e2 * scene.position, 0.75, 0.1][: 5 if orientation == "fixed" else 3]
    best = least_squares(lambda x: solved(x)[0], start, diff_step=1e-3, xtol=1e-4)
    assert scene.miss(dipole, 1e-2 * best.x[:3]) < 0.1
    assert dipole.khi2[0] == pytest.approx(2 * best.cost, rel=1e-3)
    assert_allclose(dipole.amplitude * dipole.ori.T, solved(best.x)[1], atol=3e-10)


@pytest.mark.calibration
def test_limits_and_khi2_match_the_scatter(scene, cov, noise):
    rng, rows = np.random.default_rng(1), []
    for _ in range(12):
        (dipole,), _ = scene.fit(drawn(scene, noise, rng), cov, **WINDOW)
        shift, wrong = (
            dipole.pos[0] - scene.position,
            dipole.amplitude - scene.wave[ROWS],
        )
        rows.append(
            [
                shift @ np.linalg.solve(dipole.position_cov, shift) / 3,
                np.mean((1.96 * wrong / dipole.conf["qlong"]) ** 2),
                dipole.khi2[0] / dipole.nfree[0],
            ]
        )
    assert_allclose(np.mean(rows, axis=0)[:2], 1, atol=0.45)
    assert np.mean(rows, axis=0)[2] == pytest.approx(1, abs=0.07)


def test_fast_noise_no_longer_hides_a_slow_source(scene):
    rng, epochs = np.random.default_rng(0), scene.epochs()
    # Six patterns of the brain are loud, but only at frequencies above the source's.
    places = scene.position + rng.uniform(-0.02, 0.0, (2, 3))
    patterns = np.hstack([scene.field(place) for place in places])
    hum = 1e-7 * patterns @ np.diff(rng.standard_normal((100, 6, 53)), 2)
    epochs.apply_function(lambda x: x + hum, channel_wise=False)
    epochs.set_eeg_reference(projection=True).apply_baseline((None, 0))

    def fitted(cov, **options):
        return scene.fit(epochs.average(), cov, tmin=0.05, tmax=0.25, **options)[0][0]

    cov = compute_covariance(epochs, model="components")
    exact, typical = fitted(cov), fitted(cov, head_error="typical")
    for dipole in (exact, typical):
        shift = dipole.pos[0] - scene.position
        assert shift @ np.linalg.solve(dipole.position_cov, shift) < 11.3  # 99%
        assert dipole.khi2[0] == pytest.approx(dipole.nfree[0], rel=0.25)
    with warnings.catch_warnings(action="ignore"):
        single = fitted(compute_covariance(epochs))
    assert exact.conf["vol"][0] < single.conf["vol"][0] / 2


@settings(max_examples=20)
@given(
    st.integers(0, 2**32), st.sampled_from(["one", "gains", "errors"]), st.booleans()
)
def test_scan_gives_the_gain_of_a_dense_regression(seed, kind, fixed):
    rng = np.random.default_rng(seed)
    data, known = rng.standard_normal((12, 4)), rng.standard_normal((12, 2))
    gains = rng.uniform(0.2, 5, (12, 1 if kind == "one" else 4))
    errors = rng.standard_normal((5, 12, 4)) * (kind == "errors")
    regression = Regression(
        data, gains, np.ones(4), np.eye(4), errors if errors.any() else None
    )
    fields = rng.standard_normal((3, rng.integers(1, 3), 12, 3))
    powers, axes = scan(fields, regression, known, 3, fixed)

    covs = zip(np.broadcast_to(gains, (12, 4)).T, errors.T, strict=True)
    root = np.linalg.cholesky(block_diag(*[np.diag(g) + e @ e.T for g, e in covs]))

    def left(*parts):
        design = np.linalg.solve(root, np.kron(np.eye(4), np.hstack(parts)))
        return np.linalg.lstsq(design, np.linalg.solve(root, data.T.ravel()), None)[1][
            0
        ]

    expected = [left(known) - left(known, *x) for x in fields @ axes]
    assert_allclose(powers, expected, rtol=1e-5)
