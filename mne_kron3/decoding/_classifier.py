"""The classifier of evoked responses."""

from typing import Any, Self

import mne
import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from mne_kron3._epochs.channels import good_channels, pick_info
from mne_kron3._support.messages import listed
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Verbose
from mne_kron3.decoding._decoder import fit_decoder
from mne_kron3.decoding._trials import Layout


class EvokedClassifier(ClassifierMixin, BaseEstimator):
    r"""Classify single trials by their evoked response. Nothing needs tuning.

    Parameters
    ----------
    model : "components" | "kronecker"
        The noise model, as in :func:`mne_kron3.compute_covariance`.
    priors : array-like, shape (n_classes,) | None
        The probabilities of the classes in new trials, in the order of ``classes_``.
        None takes their shares of the fitted trials.
    verbose : bool | str | int | None
        The log level of the fit, as in MNE.

    Attributes
    ----------
    classes_ : array, shape (n_classes,)
        The labels, sorted.
    priors_ : array, shape (n_classes,)
        The priors in use.
    responses_ : array, shape (n_classes, n_channels, n_times)
        The response of each class, in the units of the data: the weighted mean of all
        trials, plus as much of the class's departure from it as seems real.
    n_features_in_ : int
        The number of channels.

    See Also
    --------
    Whitener : The whitening alone, for other classifiers and for statistics.

    Notes
    -----
    The noise is fitted without the labels. In whitened trials, the differences of the
    weighted class means are shrunk by empirical Bayes toward a response that is
    confined in frequency, in time and to few patterns. Component :math:`c` of a new
    trial, :math:`z_c`, then counts by its own variance :math:`\delta_c` in that trial:

    .. math:: \log P(y \mid z) = \log P(y) + \sum_c
              \frac{a \, \mu_{yc}^T z_c - b \, \|\mu_{yc}\|^2 / 2}{\delta_c} + const.

    A pattern that stands out in a trial, as of a blink or a loose electrode, is left
    out of both products. So an artefact draws the probabilities toward the priors, and
    a flat trial gets the priors themselves. The scales :math:`a` and :math:`b` come
    from five-fold cross-validation within the fitted trials.
    """

    def __init__(
        self, model: str = "components", *, priors: Any = None, verbose: Verbose = None
    ) -> None:
        self.model = model
        self.priors = priors
        self.verbose = verbose

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the noise and the responses.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels, n_times) | mne.Epochs
            The trials, best in the order of their recording. Each channel may have its
            own unit. Of Epochs, the good data channels are used.
        y : array-like, shape (n_epochs,)
            The labels, of two or more classes.

        Returns
        -------
        self : EvokedClassifier
            The fitted classifier.
        """
        layout = Layout.of(X)
        trials = layout.read(X)
        classes, labels = _read_labels(y, len(trials))
        priors = _read_priors(self.priors, classes, labels)
        with borrowed_threads():
            decoder = fit_decoder(trials, labels, classes, layout, self.model)
        decoder.noise.report(verbose=self.verbose)
        self._layout, self._decoder = layout, decoder
        self.classes_, self.priors_ = classes, priors
        self.responses_ = decoder.responses()
        self.n_features_in_ = layout.shape[0]
        self._counts = np.bincount(labels[decoder.noise.weights > 0])
        return self

    def decision_function(self, X: Any) -> Array:
        """Score each trial on its own.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels, n_times) | mne.Epochs
            Trials with the channels, times and units of the fitted ones.

        Returns
        -------
        scores : array, shape (n_epochs,) or (n_epochs, n_classes)
            For two classes the log odds of the second; else the log probabilities.
        """
        scores = self._scores(X)
        if scores.shape[1] == 2:
            return scores[:, 1] - scores[:, 0]
        return log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels, n_times) | mne.Epochs
            Trials with the channels, times and units of the fitted ones.

        Returns
        -------
        probabilities : array, shape (n_epochs, n_classes)
            In the order of ``classes_``.
        """
        return softmax(self._scores(X), axis=1)

    def predict(self, X: Any) -> Array:
        """Return the most probable class.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels, n_times) | mne.Epochs
            Trials with the channels, times and units of the fitted ones.

        Returns
        -------
        labels : array, shape (n_epochs,)
            Values of ``classes_``.
        """
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    def get_evokeds(
        self, info: mne.Info | None = None, tmin: float | None = None
    ) -> list[mne.Evoked]:
        """Return ``responses_`` as one Evoked for each class.

        Parameters
        ----------
        info : mne.Info | None
            The channels and sampling rate. Needed if an array was fitted.
        tmin : float | None
            The time of the first sample. None is that of the fitted Epochs, or 0.

        Returns
        -------
        evokeds : list of mne.Evoked
            In the order of ``classes_``, with the label as the comment. Differences
            between them are shrunk, so do not measure amplitudes or test on them.
        """
        check_is_fitted(self)
        info = self._layout.info if info is None else info
        if info is not None and info["nchan"] > self.n_features_in_:
            info = pick_info(info, good_channels(info))  # as in get_data("data")
        if info is None or info["nchan"] != self.n_features_in_:
            raise ValueError(
                f"Pass the info of the {self.n_features_in_} channels that were "
                "fitted, as in get_evokeds(epochs.copy().pick(picks).info, tmin)."
            )
        tmin = self._layout.tmin if tmin is None else tmin
        return [
            mne.EvokedArray(
                x.copy(), info, 0, str(label), int(n), verbose="error"
            ).shift_time(tmin)  # The constructor would round tmin to whole samples.
            for x, label, n in zip(
                self.responses_, self.classes_, self._counts, strict=True
            )
        ]

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        trials = self._layout.read(X)
        with borrowed_threads():
            return self._decoder.evidence(trials) + np.log(self.priors_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


def _read_labels(y: Any, n_trials: int) -> tuple[Array, Array]:
    """Return the classes, and each trial's index among them."""
    if y is None:
        raise ValueError(
            "EvokedClassifier requires y to be passed, but the target y is None. For "
            "the event codes, pass epochs.events[:, 2]."
        )
    y = column_or_1d(y, warn=True)
    if len(y) != n_trials:
        raise ValueError(
            f"X has {n_trials} epochs, but y has {len(y)} labels. If Epochs reject "
            "trials, take the labels after epochs.drop_bad()."
        )
    if unknown := [i for i, x in enumerate(y.tolist()) if x is None or x != x]:
        raise ValueError(f"y is NaN or None for epoch {listed(unknown)}. Drop it.")
    check_classification_targets(y)
    classes, labels = np.unique(y, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes[0]}, but at least two are needed. In "
            "cross-validation, use folds that each hold every class."
        )
    return classes, labels


def _read_priors(priors: Any, classes: Array, labels: Array) -> Array:
    if priors is None:
        return np.bincount(labels) / len(labels)
    values = np.asarray(priors)
    is_valid = values.shape == classes.shape and values.dtype.kind in "fiu"
    if not (is_valid and np.all(values > 0) and abs(values.sum() - 1) < 0.02):
        raise ValueError(
            f"priors must be {len(classes)} positive numbers that sum to 1, for the "
            f"classes {listed(classes)} in that order, got {priors!r}."
        )
    return values / values.sum()
