"""The classifier of evoked responses."""

from typing import Any, Self

import mne
import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_kron3._epochs.channels import good_channels, pick_info
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Verbose
from mne_kron3.decoding._amplitudes import UsualAmplitudes
from mne_kron3.decoding._decoder import fit_decoder
from mne_kron3.decoding._labels import TrainingSet
from mne_kron3.decoding._trials import Layout


class EvokedClassifier(ClassifierMixin, BaseEstimator):
    r"""Classify single trials by their evoked response. Nothing needs tuning.

    Parameters
    ----------
    model : "components" | "kronecker"
        The noise model, as in :func:`mne_kron3.compute_covariance`.
    priors : array-like, shape (n_classes,) | None
        The probabilities of the classes in new trials, in the order of ``classes_``.
        None takes their shares of the fitted trials, counted by ``sample_weight``.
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
    This is linear discriminant analysis under the noise model, which is fitted without
    the labels. In whitened trials, the differences between the weighted class means
    are shrunk by empirical Bayes toward a response that is confined in frequency, in
    time and to few patterns. With :math:`M_y` the shrunk response of class :math:`y`
    and :math:`Z` a new trial, both whitened and less the mean of all trials,

    .. math:: \log P(y \mid Z) = \log P(y) + \gamma \operatorname{tr}(M_y^\top W Z)
              - \frac{\gamma^2}{2} \operatorname{tr}(M_y^\top W M_y) + const.

    :math:`W` is the trial's own spatial precision. It is low along a pattern that
    stands out in that trial, as of a blink or a loose electrode. So an artefact draws
    the probabilities toward the priors, and a flat trial gets the priors themselves.
    The scale :math:`\gamma` comes from five-fold cross-validation within the
    fitted trials.

    An array of shape (n_epochs, n_channels) is one time point. So the classifier works
    in :class:`mne.decoding.SlidingEstimator` and
    :class:`mne.decoding.GeneralizingEstimator`.
    """

    def __init__(
        self, model: str = "components", *, priors: Any = None, verbose: Verbose = None
    ) -> None:
        self.model = model
        self.priors = priors
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the noise and the responses.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels[, n_times]) | mne.Epochs
            The trials, best in the order of their recording. Each channel may have its
            own unit. Of Epochs, the good data channels are used.
        y : array-like, shape (n_epochs,)
            The labels, of two or more classes.
        sample_weight : array-like, shape (n_epochs,) | None
            How much each trial counts in the responses, the priors and the scale. A
            weight of 2 is the same as giving the trial twice, and 0 as leaving it out.
            The noise is fitted to all others alike.

        Returns
        -------
        self : EvokedClassifier
            The fitted classifier.
        """
        layout = Layout.of(X)
        training = TrainingSet.of(layout.read(X), y, sample_weight)
        priors = training.priors(self.priors)
        with borrowed_threads():
            decoder = fit_decoder(training, layout, self.model)
        decoder.noise.report(verbose=self.verbose)
        self._layout, self._decoder = layout, decoder
        self._amplitudes = UsualAmplitudes.of(training.trials)
        self.classes_, self.priors_ = training.classes, priors
        self.responses_ = decoder.channel_responses()
        self.n_features_in_ = layout.shape[0]
        return self

    def decision_function(self, X: Any) -> Array:
        """Score each trial on its own.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels[, n_times]) | mne.Epochs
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
        X : array, shape (n_epochs, n_channels[, n_times]) | mne.Epochs
            Trials with the channels, times and units of the fitted ones.

        Returns
        -------
        probabilities : array, shape (n_epochs, n_classes)
            In the order of ``classes_``.
        """
        return softmax(self._scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of the probability of each class.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels[, n_times]) | mne.Epochs
            Trials with the channels, times and units of the fitted ones.

        Returns
        -------
        log_probabilities : array, shape (n_epochs, n_classes)
            In the order of ``classes_``. They are finite even where a probability
            rounds to 0.
        """
        return log_softmax(self._scores(X), axis=1)

    def predict(self, X: Any) -> Array:
        """Return the most probable class.

        Parameters
        ----------
        X : array, shape (n_epochs, n_channels[, n_times]) | mne.Epochs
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
            The channels and sampling rate. Needed if an array was fitted. If it has
            more channels than the array, its good data channels are taken.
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
                "fitted: with the picks of get_data, that is "
                "epochs.copy().pick(picks, exclude='bads').info."
            )
        tmin = self._layout.tmin if tmin is None else tmin
        return [
            mne.EvokedArray(
                x.copy(), info, 0, str(label), int(n), verbose="error"
            ).shift_time(tmin)  # The constructor would round tmin to whole samples.
            for x, label, n in zip(
                self.responses_, self.classes_, self._decoder.counts, strict=True
            )
        ]

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        trials = self._layout.read(X)
        self._amplitudes.check(trials)
        with borrowed_threads():
            return self._decoder.log_likelihoods(trials) + np.log(self.priors_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags
