"""The conditions' weighted averages with their bands, and the difference of two."""

from typing import TYPE_CHECKING

import mne
import numpy as np
from scipy import stats

from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._epochs.loading import load
from mne_kron3._epochs.screening import screen
from mne_kron3._evoked.estimating import weighted_estimate
from mne_kron3._models.design import Design
from mne_kron3._report.diagnosis import Diagnosis
from mne_kron3._support.types import Array
from mne_kron3.stats._figures import MAX_TERMS, Curve, plot_effect, strongest_channel
from mne_kron3.stats._measures import t_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONFIDENCE = 0.95


def plot_responses(cov: Kron3Covariance, diagnosis: Diagnosis) -> "Figure | None":
    """Draw them at the channel where the first two conditions differ most clearly.

    Conditions with a single trial have no band, and are left out. None may remain.
    """
    counts = {x.name: x.n_live for x in diagnosis.conditions if x.n_live > 1}
    if not (shown := list(counts)[:MAX_TERMS]):
        return None
    recording = load(
        diagnosis.runs, diagnosis.recording.info.ch_names, None, None, "ignore"
    )
    names, labels = np.unique(diagnosis.event_names, return_inverse=True)
    design = Design.of_conditions(labels)
    estimate = weighted_estimate(recording, screen(recording, design), design, cov)
    contrasts = {x: estimate.pooled(labels == list(names).index(x)) for x in shown}
    titles = {name: f"{name[:40]} ({counts[name]} trials)" for name in shown}
    title, contrast = titles[shown[0]], contrasts[shown[0]]
    if len(shown) > 1:
        title = f"{shown[0][:40]} − {shown[1][:40]}"
        contrast = contrast - contrasts[shown[1]]

    variance = sum(np.sum(parts**2, axis=0) for parts in estimate.errors(contrast))
    t_val = mne.EvokedArray(
        t_values(estimate.value(contrast), np.sqrt(variance)),
        recording.info,
        recording.times[0],
        verbose="error",
    )
    channel = strongest_channel(t_val)
    row = np.equal(t_val.ch_names, channel)[None].astype(float)

    def curve(label: str, contrast: Array) -> Curve:
        parts = np.concatenate(
            [
                estimate.errors_in(x, contrast, row)[:, 0]
                for x in estimate.blocks(len(row.T))
            ]
        )
        quantile = stats.t.ppf((1 + _CONFIDENCE) / 2, estimate.dof(contrast))
        values = (row @ estimate.value(contrast))[0]
        return Curve(
            label, t_val.times, values, quantile * np.linalg.norm(parts, axis=0)
        )

    terms = [curve(titles[x], contrasts[x]) for x in shown if len(shown) > 1]
    own = curve(title, contrast)
    return plot_effect(own, terms, t_val, [channel], None, _CONFIDENCE, None, False)
