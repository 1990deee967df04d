"""Check the labels, weights and priors that come with the training trials."""

from dataclasses import dataclass
from hashlib import sha1
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Distinct trials of positive weight."""

    trials: Array  # (r, p, q)
    labels: Array  # (r,): indices into ``classes``
    weights: Array  # (r,)
    selection: Array  # (r,): indices into the user's trials
    classes: Array  # (n,)

    @classmethod
    def of(cls, trials: Array, y: Any, sample_weight: Any) -> "TrainingSet":
        """Drop trials without weight, and merge copies of a trial into one.

        Oversampling and bagging repeat trials. A copy adds weight, but tells nothing
        new of the noise, and must not be held out from its twin.
        """
        y = _read_labels(y, len(trials))
        weights = _read_weights(sample_weight, len(trials))
        kept = np.flatnonzero(weights)
        classes, labels = np.unique(y[kept], return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"y has only one class, {classes[0]}, but at least two are needed. In "
                "cross-validation, use folds that each hold every class."
            )
        # For each trial, the place of the first one with the same label and data.
        first: dict[tuple[int, bytes], int] = {}
        source = [
            first.setdefault((label, sha1(trials[index].tobytes()).digest()), place)
            for place, (index, label) in enumerate(zip(kept, labels, strict=True))
        ]
        distinct = np.unique(source)
        if len(distinct) < len(trials):
            trials = trials[kept[distinct]]
        totals = np.bincount(source, weights[kept])[distinct]
        return cls(trials, labels[distinct], totals, kept[distinct], classes)

    def priors(self, priors: Any) -> Array:
        """Return the checked priors, or else the classes' shares of the weight."""
        if priors is None:
            return np.bincount(self.labels, self.weights) / self.weights.sum()
        values, classes = np.asarray(priors), self.classes
        is_valid = values.shape == classes.shape and values.dtype.kind in "fiu"
        if not (is_valid and np.all(values > 0) and abs(values.sum() - 1) < 0.02):
            raise ValueError(
                f"priors must be {len(classes)} positive numbers that sum to 1, for "
                f"the classes {listed(classes)} in that order, got {priors!r}."
            )
        return values / values.sum()


def _read_labels(y: Any, n_trials: int) -> Array:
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
    return y


def _read_weights(sample_weight: Any, n_trials: int) -> Array:
    weights = np.asarray(1 if sample_weight is None else sample_weight, float)
    if weights.shape not in ((), (n_trials,)):
        raise ValueError(
            f"X has {n_trials} epochs, but sample_weight has the shape "
            f"{weights.shape}. Give one weight for each epoch."
        )
    weights = np.broadcast_to(weights, n_trials)
    if wrong := listed(np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        raise ValueError(f"sample_weight is negative or not finite for epoch {wrong}.")
    if not weights.any():
        raise ValueError("sample_weight is zero for every epoch. Some must count.")
    return weights
