"""All that a permutation test learns from the data, which is blind to the tested term.

The prior on the effect is fixed. It decides what the test is sensitive to, and has no
bearing on its rate of false findings.
"""

import warnings
from dataclasses import dataclass, replace
from typing import TypeAlias

import mne
import numpy as np
from scipy import ndimage

from mne_kron3._covariance.applying import noise_of_epochs
from mne_kron3._epochs.channels import indices, pick_info
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.samples import shifted
from mne_kron3._models.permutation import SignFlips
from mne_kron3._models.score import Hypothesis, Scores
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.types import Array
from mne_kron3.stats._fit import Sample, fit_own_noise

Band: TypeAlias = tuple[float, float]

# Above this frequency in Hz, the signal-to-noise ratio of most evoked responses falls.
_SLOW = 7.0


@dataclass(frozen=True, eq=False)
class BlindScores:
    """The scores of the window as a whole, and those that say when.

    Whitening in time gives the first their power. But it echoes a strong effect at
    other times, so the second do without it, unless a band is filtered out anyway.
    """

    of_window: Scores
    of_times: Scores
    smoothing: int  # the samples in a moving mean of the statistic

    @classmethod
    def of(
        cls,
        sample: Sample,
        hypothesis: Hypothesis,
        names: list[str],
        window: slice,
        band: Band | None,
    ) -> "BlindScores":
        """Whiten, weight and filter some channels and samples under the null model."""
        data, noise = _null_noise(sample, hypothesis, names, window)
        null, info = hypothesis.null, sample.info
        fit = null.least_squares()
        # Blinks skew a recording's noise, so its weighted mean is not zero. That
        # cancels in a difference, but would pass for a response.
        is_skewed = sample.is_in_order and isinstance(hypothesis.scheme, SignFlips)
        if sample.weighted and not is_skewed:
            fit = null.inverse_variance(noise.variances(data, null))
        white = noise.standardize(data)
        frequencies = noise.temporal.frequencies * info["sfreq"]
        white *= noise.temporal.variances * _gains(frequencies, band, info["highpass"])
        smoothing = 1
        if band is None:
            courses = noise.spatial.matrix @ data
        else:
            courses = noise.temporal.to_samples(white)
            if band[0]:  # The power of an oscillation drops to zero twice in a cycle.
                smoothing = max(round(info["sfreq"] / sum(band)), 1)
        modes = _spatial_modes(noise)
        of_window, of_times = (Scores.of(x, fit, modes) for x in (white, courses))
        return cls(of_window, of_times, smoothing)

    def statistics(self, regressors: Array) -> tuple[Array, Array]:
        """Return (b,) statistics of the window, and (b, q) ones of its times."""
        powers = ndimage.uniform_filter1d(
            self.of_times.power(regressors), self.smoothing
        )
        return self.of_window.norm(regressors), powers


def _null_noise(
    sample: Sample, hypothesis: Hypothesis, names: list[str], window: slice
) -> tuple[Array, WindowNoise]:
    """Fit the noise to all samples. Return the window's data and their noise."""
    info = pick_info(sample.info, names)
    # The data show what was projected out. Over fewer channels it would be more.
    info["projs"].clear()
    picked = np.ix_(hypothesis.rows, indices(sample.info, names))

    def load() -> Recording:
        data = sample.data[picked].astype(float, copy=False)
        if sample.baseline is not None:
            data -= data[..., sample.baseline].mean(axis=2, keepdims=True)
        return Recording.of_array(data, info, sample.times[0])

    # Whatever is wrong with the data has been said when they were fitted.
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore", RuntimeWarning)
        cov = fit_own_noise(load(), sample.model, hypothesis.null)
        whole = load()
        recording = replace(
            whole,
            data=whole.data[..., window],
            times=whole.times[window],
            baseline=shifted(whole.baseline, -window.start),
            blank=whole.blank[window],
        )
        noise = noise_of_epochs(cov, recording, any_length=True)
    if not len(noise.temporal.frequencies):
        noise = replace(noise, temporal=noise.temporal.by_frequency())
    return recording.data, noise


def _gains(frequencies: Array, band: Band | None, highpass: float) -> Array:
    """Return a Butterworth filter's gains: steep for a band, and otherwise gentle."""
    if band is None:
        return (1 + (frequencies / max(_SLOW, highpass)) ** 2) ** -0.5
    low, high = (band[0] or -band[1], band[1])
    return (1 + ((2 * frequencies - low - high) / (high - low)) ** 8) ** -0.5


def _spatial_modes(noise: WindowNoise) -> Array:
    """Return the noise's principal modes, as combinations of whitened components.

    A response comes from the brain, as the strong modes do, and the weak ones are
    mostly sensor noise. So a mode's square counts by the root of its amplitude.
    """
    patterns = noise.spatial.colouring / noise.spatial.units[:, None]
    _, amplitudes, modes = np.linalg.svd(patterns, full_matrices=False)
    return amplitudes[:, None] ** 0.25 * modes
