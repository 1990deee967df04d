"""What the residuals of some epochs look like under a covariance."""

from dataclasses import dataclass

import mne
import numpy as np

from mne_kron3._covariance.applying import noise_of_epochs
from mne_kron3._covariance.covariance import Kron3Covariance, record_of, single_product
from mne_kron3._covariance.spatial import block_whiteners
from mne_kron3._epochs.centring import center
from mne_kron3._epochs.loading import Recording, Runs, as_runs, load
from mne_kron3._epochs.screening import screen
from mne_kron3._evoked.variances import trial_variances
from mne_kron3._models.temporal.spectra import summed_periodogram
from mne_kron3._support.types import Array

# A channel is blamed if it rose this many times more than the epoch's typical channel.
BLAME = 3.0


@dataclass
class Diagnosis:
    """Summaries of r epochs, p channels and q samples."""

    recording: Recording  # holding the residuals
    event_names: list[str]
    delta: Array  # (r,)
    excess: Array  # (r, p): a channel's power over its median across epochs
    mean_power: float  # under the whitener that MNE builds
    spectra: dict[str, Array]  # of the whitened residuals, by the factors used
    courses: dict[str, Array]  # their power at each sample, likewise

    def blamed(self, trial: int, most: int = 3) -> list[tuple[str, float]]:
        """Return the channels that stand out in an epoch, with their excess."""
        excess, names = self.excess[trial], self.recording.info.ch_names
        rows = np.argsort(-excess)[:most]
        least = BLAME * max(1, np.median(excess))
        return [(names[row], excess[row]) for row in rows if excess[row] >= least]


def diagnose(cov: Kron3Covariance, epochs: Runs) -> Diagnosis:
    """Whiten the residuals of ``epochs`` within the covariance's window."""
    record, runs = record_of(cov, "make_report"), as_runs(epochs)
    names = [name for name in cov.ch_names if name in runs[0].ch_names]
    if not names:
        raise ValueError("The epochs have none of the covariance's channels.")
    recording = load(runs, names, record.times[0], record.times[-1], "ignore")
    noise = noise_of_epochs(single_product(cov), recording, any_length=True)
    keeps_mean = record.settings["keep_sample_mean"]
    screening = screen(recording, None if keeps_mean else recording.labels)
    plain = center(recording, screening).plain
    if np.array_equal(recording.events, record.events):
        delta = record.trial_variances
    else:
        delta = np.concatenate([trial_variances(run, cov) for run in runs if len(run)])

    spatial, temporal = noise.spatial.matrix, noise.temporal
    powers = np.zeros(recording.data.shape[:2])
    spectra = dict.fromkeys(("Γ", "Γ, Ψ and Δ"), np.zeros(1))
    courses = spectra.copy()
    for trial, residual in enumerate(recording.data):
        in_time = temporal.to_samples(temporal.whiten(residual))
        powers[trial] = np.mean(in_time**2, axis=1)
        if screening.source[trial] < 0:
            continue
        stages = (spatial @ residual, spatial @ in_time / np.sqrt(delta[trial]))
        for name, white in zip(spectra, stages, strict=True):
            n_courses = len(white) * len(delta)
            spectra[name] = spectra[name] + summed_periodogram(white) / n_courses
            courses[name] = courses[name] + np.sum(white**2, axis=0) / n_courses

    usual = np.median(powers[screening.usable], axis=0)
    whitener = np.vstack([*block_whiteners(cov, recording.info).values()])
    return Diagnosis(
        recording=recording,
        event_names=[
            _event_name(runs[run], code)
            for run, code in zip(recording.runs, recording.events[:, 2], strict=True)
        ],
        delta=delta,
        excess=np.divide(powers, usual, out=np.zeros_like(powers), where=usual > 0),
        mean_power=float(np.sum(whitener @ plain * whitener) / len(whitener)),
        spectra=spectra,
        courses=courses,
    )


def _event_name(epochs: mne.BaseEpochs, code: int) -> str:
    names = [str(name) for name, value in epochs.event_id.items() if value == code]
    return ", ".join(names) or str(code)
