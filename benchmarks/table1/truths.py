"""True factors for the study of Table 1, since the paper's own are not public."""

from typing import NamedTuple

import mne
import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import brentq

import mne_kron3
from benchmarks.recordings import data_dir, read_eegbci


class Design(NamedTuple):
    """A recording of the paper, and what its column of Table 1 implies."""

    shape: tuple[int, int, int]
    sfreq: float
    gamma_rank: float
    psi_rank: float
    delta_cv: float


DESIGNS = {
    "MEG": Design((148, 200, 509), 521.0, gamma_rank=3, psi_rank=5, delta_cv=0.03),
    "EEG": Design((59, 256, 577), 128.0, gamma_rank=3, psi_rank=17, delta_cv=0.12),
}


def effective_rank(matrix):
    return np.trace(matrix) ** 2 / np.sum(matrix**2)


def paper_like(kind, shape):
    """Return factors with the effective ranks and the spread of δ of the paper's."""
    design, (p, q, r) = DESIGNS[kind], shape
    freqs = np.fft.rfftfreq(2 * q - 1, 1 / design.sfreq)

    def gamma(exponent):
        # Diagonal without loss: the fits and the errors are blind to a rotation.
        return np.diag(np.arange(1.0, p + 1) ** -exponent)

    def psi(width):
        # Peaks at 0 and 10 Hz. The paper's Ψ came from its EM, so it was the corner of
        # a circulant of size 2q − 1, as this one is.
        spectrum = sum(1 / (width**2 + (freqs - peak) ** 2) for peak in (0, 10))
        return toeplitz(np.fft.irfft(spectrum, 2 * q - 1)[:q])

    def solve(family, rank):
        return family(brentq(lambda x: effective_rank(family(x)) - rank, 1e-2, 50))

    spread = np.random.default_rng(0).gamma(16, size=r)
    delta = 1 + design.delta_cv * (spread - spread.mean()) / spread.std()
    return mne_kron3.KroneckerModel(
        solve(gamma, design.gamma_rank), solve(psi, design.psi_rank), delta
    )


def fitted(kind, shape):
    """Return factors fitted to real EEG; for MEG, Γ is the sample subject's."""
    p, q, r = shape
    raw = mne.concatenate_raws([read_eegbci(1, run) for run in range(3, 9)])
    raw.pick(raw.ch_names[: min(p + 1, 60)])  # one is lost to the average reference
    raw = mne_kron3.preprocess(raw, sfreq=DESIGNS[kind].sfreq)
    # Twelve minutes hold too few long epochs, so these overlap. They only lend a truth.
    onsets = np.linspace(q, raw.n_times - 2 * q, r + 30).astype(int)
    events = np.column_stack([onsets, 0 * onsets, np.ones_like(onsets)])
    tmax = (q - 1) / raw.info["sfreq"]
    epochs = mne.Epochs(raw, events, tmin=0, tmax=tmax, baseline=None, preload=True)
    model = mne_kron3.fit_model(mne_kron3.epochs_to_array(epochs[:r]).data, floor=1e-3)
    if kind == "EEG":
        return model
    cov = mne.read_cov(data_dir() / "sample/sample_audvis-cov.fif")
    names = [x for x in cov.ch_names if x.startswith("MEG") and x[-1] != "1"]
    gradiometers = [x for x in names if x not in cov["bads"]][:p]
    gamma = cov.pick_channels(gradiometers).data
    return mne_kron3.KroneckerModel(gamma, model.psi, model.delta)


TRUTHS = {"paper-like": paper_like, "fitted": fitted}
