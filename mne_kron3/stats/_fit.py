"""What an `Effect` needs of a fitted linear model, whatever its data were."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Protocol

import mne
import numpy as np

from mne_kron3._covariance.compute import fit_covariance
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._epochs.channels import good_channels, indices, pick_info, projector
from mne_kron3._epochs.loading import Recording
from mne_kron3._models.design import Design
from mne_kron3._models.options import Options
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class Sample:
    """What a permutation test starts from: r independent units, such as trials.

    Unit i is Σⱼ ``matrix[i, j]`` Bⱼ plus noise, and the hypothesis is that
    Σⱼ ``contrast[j]`` Bⱼ is zero.
    """

    data: Array  # (r, p, q), at the good data channels; not to be changed
    info: mne.Info
    times: Array
    matrix: Array  # (r, n)
    contrast: Array  # (n,)
    runs: Array  # (r,): units are exchangeable only within a run
    _: KW_ONLY
    baseline: slice | None = None  # the samples whose level is still to be subtracted
    model: str = "components"
    weighted: bool = True
    is_in_order: bool = False  # whether neighbouring units were recorded in turn
    unit: str | None = None  # what the units are, if not what the fit counts


class Fit(Protocol):
    """A linear model of p channels. A contrast has a factor for each coefficient."""

    @property
    def unit(self) -> str:
        """What `count` counts, such as "trials"."""

    def template(self, contrast: Array) -> mne.Evoked:
        """Return an Evoked, not to be changed, with a contrast's channels and times."""

    def value(self, contrast: Array) -> Array:
        """Return the contrast, shape (p, q)."""

    def errors(self, contrast: Array, mixing: Array | None = None) -> Iterator[Array]:
        """Yield independent parts of its error, as `Estimate.errors` does."""

    def dof(self, contrast: Array) -> float | Array:
        """Return the degrees of freedom of their squares' sum, or each channel's."""

    def count(self, contrast: Array) -> int:
        """Return the number of trials, events or subjects that the contrast uses."""

    def nave(self, contrast: Array) -> float:
        """Return the number of trials of a plain average that is as clean."""

    def noise(self, contrast: Array) -> Kron3Covariance:
        """Return a covariance that is proportional to that of its error."""

    def sample(self, contrast: Array) -> Sample:
        """Return the units that a test of the contrast rearranges."""


def fit_own_noise(
    recording: Recording, model: str, design: Design | None = None
) -> Kron3Covariance:
    """Fit with the defaults of `compute_covariance`, and shrink if samples are few."""
    info, (r, p, q) = recording.info, recording.data.shape
    # A channel that was picked after a projection keeps its signal.
    if np.trace(projector(info["projs"], info.ch_names)) < 0.5:
        info["projs"][:] = [proj for proj in info["projs"] if not proj["active"]]
    dof = r - len(np.unique(recording.events[:, 2])) if design is None else design.dof
    n_samples = dof * q * min(2 * info["lowpass"] / info["sfreq"], 1)
    shrinkage = "auto" if n_samples < 5 * p else 0.0
    options = Options(floor=1e-3, shrinkage=shrinkage, model=model)
    return fit_covariance(recording, options, design, on_few_samples="ignore")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings and the log, which speak of the user's epochs."""
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def covariance_of_errors(
    errors: Iterator[Array], template: mne.Evoked, model: str
) -> Kron3Covariance:
    """Fit the noise model to the parts of an error, as if each were a trial.

    The parts have been through the weights and any baseline correction, so the model
    takes in what those did to the noise.
    """
    info = pick_info(template.info, good_channels(template.info))
    rows = indices(template.info, info.ch_names)
    parts = np.concatenate([x[:, rows][x[:, rows].any(axis=(1, 2))] for x in errors])
    # Whatever is wrong with the data has been said when they were fitted.
    with quietly():
        recording = Recording.of_array(parts, info, template.times[0])
        return fit_own_noise(recording, model, Design.empty(len(parts)))
