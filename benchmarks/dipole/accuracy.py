"""Position errors of dipoles planted in real EEG noise and in simulated MEG.

Run as ``python -m benchmarks dipole.accuracy``. It writes every error to
``out/dipoles_accuracy.json``, from which ``dipoles_report.py`` makes tables and a
figure.
"""

import json
from pathlib import Path

import mne
import numpy as np

from benchmarks.dipole.cases import (
    REAL,
    SIMULATED,
    WINDOW,
    low_passed,
    meg_noise,
    plant,
    real_noise,
    settings,
)
from mne_kron3 import average, compute_covariance, fit_dipoles

RESULTS = Path(__file__).resolve().parents[2] / "out" / "dipoles_accuracy.json"
H_FREQ = 20


def fits(case):
    """Return the dipole of each method."""

    def at_peak(epochs, cov):
        evoked = epochs.average().crop(case.peak, case.peak)
        return mne.fit_dipole(evoked, cov, case.sphere)[0]

    def over_window(evoked, cov):
        return fit_dipoles(evoked, cov, case.sphere, **WINDOW)[0][0]

    def with_factors(epochs, psi, delta):
        cov = compute_covariance(
            epochs,
            temporal="toeplitz" if psi else "identity",
            trial="diagonal" if delta else "identity",
        )
        return over_window(average(epochs, cov) if delta else epochs.average(), cov)

    epochs = case.epochs.copy().apply_baseline((None, 0))
    narrow = low_passed(epochs, H_FREQ)
    before, ours = mne.compute_covariance(epochs, tmax=0), compute_covariance(epochs)
    return {
        "peak": at_peak(epochs, before),
        "peak, our Γ": at_peak(epochs, ours),
        "window, baseline covariance": over_window(epochs.average(), before),
        "window, Γ": with_factors(epochs, psi=False, delta=False),
        "window, Γ Δ": with_factors(epochs, psi=False, delta=True),
        "window, Γ Ψ": with_factors(epochs, psi=True, delta=False),
        "window, Γ Ψ Δ": over_window(average(epochs, ours), ours),
        "low-pass, peak": at_peak(narrow, mne.compute_covariance(narrow, tmax=0)),
        "low-pass, window, Γ": with_factors(narrow, psi=False, delta=False),
        "low-pass, window, Γ Ψ Δ": with_factors(narrow, psi=True, delta=True),
    }


def main():
    mne.set_log_level("error")
    RESULTS.parent.mkdir(exist_ok=True)
    rows = []
    for seed, name in enumerate([*REAL, SIMULATED]):
        rng = np.random.default_rng(seed)
        for snr, waveform in settings(7 if name in REAL else 2):
            noise = real_noise(name, rng) if name in REAL else meg_noise(rng)
            case = plant(noise, snr, waveform, rng)
            found = fits(case)
            errors = {method: case.error(x) for method, x in found.items()}
            labels = {"noise": name, "snr": snr, "waveform": waveform}
            rows.append({**labels, "error": errors})
            RESULTS.write_text(json.dumps(rows))
        print(f"{name}: done", flush=True)


if __name__ == "__main__":
    main()
