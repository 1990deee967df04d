"""How often the 95% limits of fit_dipoles hold the true position, in simulated noise.

Run as ``python benchmarks/dipoles_coverage.py``. The noise follows the model, with the
sensors and the spatial covariance of EEGLAB's recording or of MNE's sample subject.
All three factors are estimated anew for each fit.
"""

import mne
import numpy as np
from dipoles_cases import (
    N_EPOCHS,
    SNRS,
    TMAX,
    TMIN,
    WINDOW,
    low_passed,
    plant,
    real_runs,
    sample_system,
    settings,
    with_interval,
)

import mne_kron3

# Beyond the reach of the filter, so that the epochs are cut from filtered noise.
MARGIN = 0.35
CONDITIONS = {
    "EEG, as simulated": {},
    "EEG, low-passed at 20 Hz": {"h_freq": 20},
    "EEG, baseline-corrected": {"baseline": (None, 0)},
    "EEG, both": {"h_freq": 20, "baseline": (None, 0)},
    "EEG, both, free orientation": {
        "h_freq": 20,
        "baseline": (None, 0),
        "orientation": "free",
    },
    "EEG, both, covariance from before the stimulus": {
        "h_freq": 20,
        "baseline": (None, 0),
        "cov_tmax": 0,
    },
    "MEG, both": {"h_freq": 20, "baseline": (None, 0)},
}


def one_fit(
    system, setting, rng, h_freq=None, baseline=None, orientation="fixed", cov_tmax=None
):
    """Return the coverage of one fit, and its χ² per degree of freedom."""
    info, gamma = system
    margin = MARGIN if h_freq else 0
    span = {"tmin": TMIN - margin, "tmax": TMAX + margin}
    noise = mne_kron3.simulate_epochs(
        info, n_epochs=N_EPOCHS, gamma=gamma, rng=rng, **span
    )
    case = plant(noise, *setting, rng)
    epochs = low_passed(case.epochs, h_freq) if h_freq else case.epochs
    epochs.crop(TMIN, TMAX).apply_baseline(baseline)
    cov = mne_kron3.compute_covariance(epochs, tmax=cov_tmax)
    window = WINDOW if cov_tmax is None else {"tmin": 0.07, "tmax": 0.26}
    (dipole,), _ = mne_kron3.fit_dipoles(
        mne_kron3.average(epochs, cov),
        cov,
        case.sphere,
        orientation=orientation,
        **window,
    )
    return case.coverage(dipole), dipole.khi2[0] / dipole.nfree[0]


def print_row(name, rows):
    snrs, hits, khi2 = np.transpose(rows)
    cells = [name, str(len(rows)), with_interval(100 * hits)]
    cells += [f"{100 * hits[snrs == snr].mean():.0f}" for snr in SNRS]
    print("|", " | ".join(cells), f"| {khi2.mean():.2f} |", flush=True)


def main():
    mne.set_log_level("error")
    (raw,) = real_runs("EEGLAB")
    systems = {
        "EEG": (raw.info, mne.compute_raw_covariance(raw)),
        "MEG": sample_system("mag"),
    }
    by_snr = " | ".join(f"SNR {snr}" for snr in SNRS)
    print(f"| Data | Fits | Coverage, % | {by_snr} | χ² / dof |", 7 * "|---", sep="\n")
    pooled = []
    for seed, (name, options) in enumerate(CONDITIONS.items()):
        rng, system = np.random.default_rng(seed), systems[name[:3]]
        cases = settings(12 if name.startswith("EEG") else 6)
        rows = [(x[0], *one_fit(system, x, rng, **options)) for x in cases]
        print_row(name, rows)
        pooled += rows
    print_row("All", pooled)


if __name__ == "__main__":
    main()
