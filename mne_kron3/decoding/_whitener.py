"""Whitening as a step of a pipeline."""

from typing import Any, Self

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Verbose
from mne_kron3.decoding._noise import check_units, fit_trials
from mne_kron3.decoding._trials import Layout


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
        X : array, shape (n_epochs, n_channels, n_times) | mne.Epochs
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
        with borrowed_threads():
            noise = fit_trials(trials, layout, self.model, keep_mean=True)
        noise.report(verbose=self.verbose)
        self._layout, self._noise = layout, noise
        self.n_features_in_ = layout.shape[0]
        return self

    def transform(self, X: Any) -> Array:
        """Whiten each epoch on its own.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels, n_times) | mne.Epochs
            Trials with the channels, times and units of the fitted ones.

        Returns
        -------
        white : array, shape (n_epochs, n_channels, n_times)
            Unit power in each dimension that the data span, within the pass band.
        """
        check_is_fitted(self)
        trials = self._layout.read(X)
        check_units(self._noise.loudness(trials))
        return self._noise.window.whiten(trials, self._noise.variances(trials))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags
