"""Regression on single trials, with error bars, measures and tests."""

from mne_kron3.stats._effect import Effect
from mne_kron3.stats._epochs import linear_regression
from mne_kron3.stats._group import group_regression
from mne_kron3.stats._measures import Measure
from mne_kron3.stats._raw import linear_regression_raw
from mne_kron3.stats._regression import Regression
from mne_kron3.stats._test_result import PermutationTest

__all__ = [
    "Effect",
    "Measure",
    "PermutationTest",
    "Regression",
    "group_regression",
    "linear_regression",
    "linear_regression_raw",
]
