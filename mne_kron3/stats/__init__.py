"""Regression on single trials, with error bars, measures and tests."""

from mne_kron3.stats._effect import Effect
from mne_kron3.stats._epochs import linear_regression
from mne_kron3.stats._measures import Measure
from mne_kron3.stats._regression import Regression

__all__ = ["Effect", "Measure", "Regression", "linear_regression"]
