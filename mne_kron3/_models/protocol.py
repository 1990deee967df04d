"""All that applications know of a noise model."""

from collections.abc import Mapping
from typing import Protocol

from mne_kron3._models.temporal.covariance import Window
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.types import Array


class NoiseModel(Protocol):
    """The noise of p channels in the r trials that were fitted, and in new ones.

    Variances have shape (r, n): n is 1 if a trial has one, and else counts components.
    """

    @property
    def variances(self) -> Array:
        """Those of the fitted trials."""

    def in_window(self, window: Window) -> WindowNoise:
        """Return the noise of some samples.

        That gives the variances of new trials, their weighted mean and its noise,
        whitening, the likelihood and random draws.
        """

    def variances_of_mean(self, trials: Array, is_weighted: bool) -> Array:
        """Return the (n,) variances, times nave, of an average of these trials."""

    def arrays(self) -> Mapping[str, Array]:
        """Return what must be saved beside the single product.

        Only "patterns" may depend on the channels, which are its rows.
        """
