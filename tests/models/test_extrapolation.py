"""Extrapolation shortens the way, and leaves the goal where it is."""

import numpy as np
from numpy.testing import assert_allclose

from mne_kron3._models.kronecker.extrapolation import AndersonAcceleration


def test_a_linear_iteration_is_cut_short():
    goal, away = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[0.1, 0.0], [0.0, -0.1]])
    ahead, size = AndersonAcceleration(), 1.0
    for _ in range(3):
        size *= 0.9
        swept = goal + size * away, np.exp(size * np.array([0.01, -0.01]))
        gamma, delta = ahead.mix(*swept, change=0.01 * size)
    assert_allclose(gamma, goal, atol=0.1 * size * 0.1)
    assert_allclose(delta, 1, atol=0.1 * size * 0.01)


def test_large_steps_are_left_alone():
    ahead = AndersonAcceleration()
    for size in (8.0, 4.0, 2.0):
        gamma, _ = ahead.mix(size * np.eye(2), np.ones(3), change=0.5)
        assert_allclose(gamma, size * np.eye(2))
