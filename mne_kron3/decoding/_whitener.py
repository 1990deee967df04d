"""Whitening as a step of a pipeline."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_kron3._models.design import Design
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Verbose
from mne_kron3.decoding._noise import fit_channel_noise
from mne_kron3.decoding._trials import Layout, is_one_time


class Whitener(TransformerMixin, BaseEstimator):
    r"""Whiten epochs in space, in time and across trials, without their labels.

    Parameters
    ----------
    model : "components" | "kronecker"
        The noise model, as in :func:`mne_kron3.compute_covariance`.
    verbose : bool | str | int | None
        The log level of the fit, as in MNE.

    Attributes
    ----------
    n_features_in_ : int
        The number of channels.

    See Also
    --------
    mne_kron3.whiten : The same with a covariance that you have, for MNE objects.

    Notes
    -----
    Trial :math:`k` becomes :math:`\Gamma^{-1/2} X_k \Psi^{-1/2} / \sqrt{\delta_k}`,
    where δ comes from that trial alone. With components, each has its own Ψ and δ.
    The first and last samples are scaled so that the power is level to the ends.
    The result is therefore the same for a recording with another gain.

    No mean is subtracted, so the response counts as noise in the fit. That makes the
    fit blind to the trials' labels and signs: tests that permute labels or flip signs
    stay exact on the very trials that were fitted.
    """

    def __init__(self, model: str = "components", *, verbose: Verbose = None) -> None:
        self.model = model
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the noise.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels[, n_times]) | mne.Epochs
            The trials. Each channel may have its own unit. Of Epochs, the good data
            channels are used.
        y : object
            Ignored.

        Returns
        -------
        self : Whitener
            The fitted transformer.
        """
        layout = Layout.of(X)
        trials = layout.read(X)
        no_mean, selection = Design.empty(len(trials)), np.arange(len(trials))
        with borrowed_threads():
            noise = fit_channel_noise(trials, no_mean, layout, self.model, selection)
        noise.report(verbose=self.verbose)
        self._layout, self._noise = layout, noise
        self.n_features_in_ = layout.shape[0]
        return self

    def transform(self, X: Any) -> Array:
        """Whiten each epoch on its own.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels[, n_times]) | mne.Epochs
            Trials with the channels and times of the fitted ones.

        Returns
        -------
        white : array, shape (n_epochs, n_channels[, n_times])
            Unit power in each dimension that the data span, within the pass band.
        """
        check_is_fitted(self)
        trials, window = self._layout.read(X), self._noise.window
        return _shaped_like(X, window.whiten(trials, window.variances(trials)))

    def inverse_transform(self, X: Any) -> Array:
        """Take whitened trials or patterns back to the sensors.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels[, n_times])
            Whitened data, such as the patterns of :class:`mne.decoding.LinearModel`.

        Returns
        -------
        data : array, shape (n_epochs, n_channels[, n_times])
            In the units of the fitted trials, such as volts. Whitening has removed
            each trial's own δ, so all get the median δ of the fitted trials. What
            whitening left out, such as a stop band, stays out.
        """
        check_is_fitted(self)
        window, white = self._noise.window, self._layout.read(X)
        series = window.spatial.axes.T @ white / window.taper.factors
        numbers = window.temporal.from_samples(series)
        sizes = np.sqrt(self._noise.median_variances)[:, None]
        return _shaped_like(X, window.colour(numbers * sizes))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


def _shaped_like(X: Any, trials: Array) -> Array:
    """Drop the axis of time again if ``X`` had none."""
    return trials[..., 0] if trials.shape[2] == 1 and is_one_time(X) else trials
