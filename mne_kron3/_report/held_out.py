"""How a fit does on trials that it has not seen.

The fitted trials are white by construction, so they can show nothing.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import mne
import numpy as np

from mne_kron3._covariance.applying import noise_of_epochs
from mne_kron3._covariance.compute import compute_covariance
from mne_kron3._covariance.covariance import Kron3Covariance, single_product
from mne_kron3._covariance.spatial import block_whiteners
from mne_kron3._covariance.summary import summarize
from mne_kron3._epochs.centring import center
from mne_kron3._epochs.loading import Recording, load
from mne_kron3._epochs.screening import screen
from mne_kron3._models.selection import assign_folds
from mne_kron3._models.temporal.spectra import frequencies, summed_periodogram
from mne_kron3._support.types import Array

_MIN_TRIALS = 6
# The whitening fails where a direction's power lies this many times beyond chance.
TOLERANCE = 3.0
# Beyond this many numbers, only some trials are used, so that the check stays cheap.
_MAX_VALUES = 2**23
# Neighbours may overlap, so stretches of trials are held out: every third of these.
_N_STRETCHES = 9
_SETTINGS = (
    *("keep_sample_mean", "weighted_mean", "temporal", "trial", "floor", "shrinkage"),
    *("spatial", "max_iter"),
)


@dataclass(frozen=True)
class Whiteness:
    """Powers of whitened trials, all of which should be 1."""

    n_trials: int
    n_fitted: int
    is_refit: bool
    directions: Array  # (k,): the eigenvalues of their spatial covariance, falling
    chance: tuple[float, float]  # the range of those if the model were true
    worst_channel: str  # the one that the most deviant direction mostly lies in, if any
    in_mne: Array  # in each principal direction of ``cov.data``, whitened by that alone
    freqs: Array
    spectrum: Array
    expected: Array  # of the spectrum, which the floor holds down in the stop band
    times: Array
    course: Array  # over that which is expected

    @property
    def n_failed(self) -> int:
        """The number of directions that are far from white."""
        (low, high), powers = self.chance, self.directions
        # Where chance allows almost nothing, that is all that can be said.
        is_low = (powers < low / TOLERANCE) & (low > 0.1)
        return int(np.sum(is_low | (powers > high * TOLERANCE)))


@dataclass(frozen=True)
class Comparison:
    """The components' log-likelihood less the single product's, per number."""

    log_likelihood_ratios: Array  # for each held-out trial

    @property
    def better(self) -> str:
        """The better model's name; empty if the difference is chance, or slight."""
        mean = self.log_likelihood_ratios.mean()
        error = self.log_likelihood_ratios.std(ddof=1) / np.sqrt(
            len(self.log_likelihood_ratios)
        )
        if abs(mean) <= max(2 * error, 1e-3):
            return ""
        return "components" if mean > 0 else "kronecker"


def check_held_out(
    cov: Kron3Covariance,
    runs: list[mne.BaseEpochs],
    recording: Recording,
    usable: Array,
    is_new: bool,
) -> tuple[Whiteness | None, Comparison | None]:
    """Fit some usable trials as ``cov`` was fitted, and score the others.

    If the trials are new to ``cov``, the whiteness is that of ``cov`` itself. What the
    trials are too few for is None.
    """
    summary, names = summarize(cov, "make_report"), recording.info.ch_names
    settings = {name: summary.settings[name] for name in _SETTINGS}
    can_compare = (settings["temporal"], settings["trial"]) == ("toeplitz", "diagonal")
    window = {"tmin": recording.times[0], "tmax": recording.times[-1]}
    most = max(_MAX_VALUES // recording.data[0].size, 2 * _N_STRETCHES) // _N_STRETCHES
    folds = assign_folds(usable, _N_STRETCHES, n_stretches=_N_STRETCHES)
    stretches = [usable[folds == fold][:most] for fold in range(_N_STRETCHES)]
    held = np.concatenate(stretches[1::3])

    def epochs_of(trials: Array) -> list[mne.BaseEpochs]:
        starts = np.searchsorted(recording.runs, range(len(runs)))
        own = (trials[recording.runs[trials] == run] for run in range(len(runs)))
        return [runs[run][x - starts[run]] for run, x in enumerate(own) if x.size]

    def residuals_of(trials: Array) -> Recording:
        chosen = load(epochs_of(trials), names, **window, on_mismatch="ignore")
        return _centred(chosen, settings["keep_sample_mean"])

    whiteness = comparison = None
    with warnings.catch_warnings(), mne.use_log_level("error"):
        # Whatever is wrong with the data has been said of all trials already.
        warnings.simplefilter("ignore", RuntimeWarning)
        if is_new and len(usable) > 1:
            whiteness = _whiteness(cov, residuals_of(np.concatenate(stretches)), False)
        if len(usable) < _MIN_TRIALS:
            return whiteness, None
        # The trials that are left may be too few for a fit, or for components.
        with suppress(ValueError):
            refit = compute_covariance(
                epochs_of(np.setdiff1d(np.concatenate(stretches), held)),
                picks=names,
                projs=cov["projs"],
                rank=cov.rank if names == cov.ch_names else None,
                model="components" if can_compare else "kronecker",
                tol=max(summary.settings["tol"], 1e-2),
                on_mismatch="ignore",
                **window,
                **settings,
            )
            test, single = residuals_of(held), single_product(refit)
            alike = refit if summary.settings["model"] == "components" else single
            whiteness = whiteness or _whiteness(alike, test, True)
            if can_compare and len(test.data) > 1:
                comparison = Comparison(_score(refit, test) - _score(single, test))
    return whiteness, comparison


def _centred(recording: Recording, keeps_mean: bool) -> Recording:
    """Leave the residuals of the usable trials, at the variance of their noise."""
    screening = screen(recording, recording.noise_design(keeps_mean))
    center(recording, screening)
    leverages = screening.design.inverse_variance(screening.power).leverages
    recording.data = recording.data[screening.usable]
    recording.data /= np.sqrt(1 - leverages)[..., None]
    return recording


def _score(cov: Kron3Covariance, test: Recording) -> Array:
    noise = noise_of_epochs(cov, test, ignore_trends=True, pass_band=True)
    size = len(noise.spatial.matrix) * len(noise.temporal.variances)
    return noise.log_likelihood(test.data) / size


def _whiteness(cov: Kron3Covariance, test: Recording, is_refit: bool) -> Whiteness:
    summary = summarize(cov, "make_report")
    noise = noise_of_epochs(cov, test, any_length=True, ignore_trends=True)
    shares, (r, _, q) = noise.temporal.variances, test.data.shape
    white = (
        noise.standardize(test.data) / np.sqrt(noise.variances(test.data))[..., None]
    )
    k = white.shape[1]

    scatter = np.tensordot(white, white, ((0, 2), (0, 2))) / (r * shares.sum())
    values, vectors = np.linalg.eigh(scatter)
    size = shares.sum() ** 2 / np.sum(shares**2)
    n_means = test.noise_design(summary.settings["keep_sample_mean"]).n_terms
    n_fitted = summary.n_trials
    low, high = _wachter_range(
        k / size / max(r - n_means, 1), k / size / max(n_fitted - n_means, 1)
    )
    worst = vectors[:, -1 if values[-1] / high > low / max(values[0], 1e-30) else 0]
    pattern = (noise.spatial.colouring @ worst / noise.spatial.units) ** 2

    # A draw shows what the floor and the ignored trends leave of white noise.
    shape = (min(2000, _MAX_VALUES // 4 // q), len(shares))
    ideal = np.random.default_rng(0).standard_normal(shape)
    ideal = noise.temporal.to_samples(ideal * np.sqrt(shares))
    series = noise.temporal.to_samples(white).reshape(-1, q)
    usual = np.mean(ideal**2, axis=0)
    whitener = np.vstack([x[::-1] for x in block_whiteners(cov, test.info).values()])
    return Whiteness(
        n_trials=r,
        n_fitted=n_fitted,
        is_refit=is_refit,
        directions=np.maximum(values[::-1], 0),
        chance=(low, high),
        worst_channel=test.info.ch_names[pattern.argmax()]
        * bool(2 * pattern.max() > pattern.sum()),
        in_mne=np.mean((whitener @ test.data[..., ~test.blank]) ** 2, axis=(0, 2)),
        freqs=frequencies(q, summary.info["sfreq"]),
        spectrum=summed_periodogram(series) / len(series),
        expected=summed_periodogram(ideal) / len(ideal),
        times=test.times,
        course=np.mean(series**2, axis=0) / np.where(usual > 1e-6, usual, np.nan),
    )


def _wachter_range(held_out: float, fitted: float) -> tuple[float, float]:
    """Return the range of eigenvalues of one sample covariance over another (Wachter).

    The arguments are the dimension over each one's number of samples. The fitted
    variances take the mean out, which is 1 / (1 − ``fitted``).
    """
    held_out, fitted = min(held_out, 1), min(fitted, 0.95)
    root = np.sqrt(held_out + fitted - held_out * fitted)
    return (1 - root) ** 2 / (1 - fitted), (1 + root) ** 2 / (1 - fitted)
