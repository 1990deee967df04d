"""How often the 95% limits of fit_dipoles hold the true position.

Run as ``python -m benchmarks dipole.coverage model``, or with ``real`` for real EEG
noise. Noise from the model has the sensors and the spatial covariance of EEGLAB's
recording, or of the sample subject's gradiometers. Each fit has its own covariance.
"""

import sys
from functools import partial

import mne
import numpy as np

import mne_kron3
from benchmarks.dipole.cases import (
    N_EPOCHS,
    REAL,
    SNRS,
    TMAX,
    TMIN,
    WINDOW,
    low_passed,
    plant,
    real_noise,
    real_runs,
    sample_system,
    settings,
    with_interval,
)

# Beyond the reach of the filter, so that the epochs are cut from filtered noise.
MARGIN = 0.35
FILTERED, CORRECTED = {"h_freq": 20}, {"baseline": (None, 0)}
BOTH = FILTERED | CORRECTED


def model_noise(info, gamma, margin, rng):
    span = {"tmin": TMIN - margin, "tmax": TMAX + margin}
    return mne_kron3.simulate_epochs(
        info, n_epochs=N_EPOCHS, gamma=gamma, rng=rng, **span
    )


def model_conditions():
    """Yield a name, a source of noise, the options of the fit, and how many rounds."""
    (raw,) = real_runs("EEGLAB")
    eeg = partial(model_noise, raw.info, mne.compute_raw_covariance(raw))
    meg = partial(model_noise, *sample_system("grad"))
    plain, longer = partial(eeg, 0), partial(eeg, MARGIN)
    yield "EEG, as simulated", plain, {}, 12
    yield "EEG, low-passed at 20 Hz", longer, FILTERED, 12
    yield "EEG, baseline-corrected", plain, CORRECTED, 12
    yield "EEG, both", longer, BOTH, 12
    yield "EEG, both, free orientation", longer, BOTH | {"orientation": "free"}, 6
    yield "EEG, both, pre-stimulus covariance", longer, BOTH | {"cov_tmax": 0}, 6
    yield "MEG, both", partial(meg, MARGIN), BOTH, 4


def real_conditions():
    for name in REAL:
        yield name, partial(real_noise, name), CORRECTED, 3
        yield f"{name}, low-passed at 20 Hz", partial(real_noise, name), BOTH, 3


def one_fit(case, h_freq=None, baseline=None, orientation="fixed", cov_tmax=None):
    """Return the coverage of one fit, and its χ² per degree of freedom."""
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


def main(kind):
    mne.set_log_level("error")
    conditions = {"model": model_conditions, "real": real_conditions}[kind]()
    by_snr = " | ".join(f"SNR {snr}" for snr in SNRS)
    print(f"| Data | Fits | Coverage, % | {by_snr} | χ² / dof |\n{7 * '|---'}|")
    pooled = []
    for seed, (name, noise, options, n_rounds) in enumerate(conditions):
        rng = np.random.default_rng(seed)
        rows = [
            (snr, *one_fit(plant(noise(rng), snr, waveform, rng), **options))
            for snr, waveform in settings(n_rounds)
        ]
        print_row(name, rows)
        pooled += rows
    print_row("All", pooled)


if __name__ == "__main__":
    main(sys.argv[1])
