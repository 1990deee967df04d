"""CPU time of fit_dipoles over that of mne.fit_dipole, for a window of 50 samples.

Run as ``OPENBLAS_NUM_THREADS=1 python -m benchmarks dipole.speed``. The heads and
sensors are those of MNE's sample subject, and the data are simulated.
"""

import time
from functools import partial

import mne
import numpy as np

import mne_kron3
from benchmarks.dipole.cases import TYPICAL, bump, print_table, sample_system
from benchmarks.recordings import data_dir

N_TIMES = 50
FITS = mne_kron3.fit_dipoles, partial(mne_kron3.fit_dipoles, **TYPICAL), mne.fit_dipole


def seconds(fit, *args):
    start = time.process_time()
    fit(*args)
    return time.process_time() - start


def measure(kind, bem, trans, n_rounds):
    """Return the times of the fits, in turns, shape (n_rounds, 3)."""
    info, gamma = sample_system(kind)
    rng, times = np.random.default_rng(0), np.arange(N_TIMES) / info["sfreq"]
    results = []
    for _ in range(n_rounds):
        position = np.array([-0.05, 0.01, 0.06]) + rng.uniform(-0.005, 0.005, 3)
        source = mne.Dipole(
            times,
            np.tile(position, (N_TIMES, 1)),
            50e-9 * bump(times, times.mean(), 0.08),
            np.tile([0.0, 0.6, 0.8], (N_TIMES, 1)),
            np.zeros(N_TIMES),
        )
        head = {"dipole": source, "bem": bem, "trans": trans}
        epochs = mne_kron3.simulate_epochs(
            info, tmin=0, n_times=N_TIMES, gamma=gamma, rng=rng, **head
        )
        cov = mne_kron3.compute_covariance(epochs)
        args = mne_kron3.average(epochs, cov), cov, bem, trans
        results.append([seconds(fit, *args) for fit in FITS])
    return np.array(results)


def main():
    mne.set_log_level("error")
    folder = data_dir() / "sample"
    trans = mne.read_trans(folder / "sample_audvis_trunc-trans.fif")
    sphere = mne.make_sphere_model("auto", "auto", sample_system("eeg")[0])
    three = mne.read_bem_solution(folder / "sample-320-320-320-bem-sol.fif")
    one = mne.make_bem_solution(three["surfs"][2:])
    heads = {
        "EEG, sphere": ("eeg", sphere, None, 2),
        "MEG, sphere": ("meg", sphere, None, 2),
        "EEG, BEM of 3 × 320 triangles": ("eeg", three, trans, 1),
        "MEG, BEM of 320 triangles": ("meg", one, trans, 1),
    }
    lines = (
        [
            name,
            *(f"{x:.2f}" for x in np.mean(t[:, :2] / t[:, 2:], axis=0)),
            f"{t[0, 2]:.1f}",
        ]
        for name, head in heads.items()
        for t in [measure(*head)]
    )
    print_table(["Head", "Exact / MNE", "`head_error` / MNE", "MNE, s"], lines)


if __name__ == "__main__":
    main()
