"""CPU time of fit_dipoles over that of mne.fit_dipole, for a window of 50 samples.

Run as ``OPENBLAS_NUM_THREADS=1 python -m benchmarks dipole.speed``. The heads and
sensors are those of MNE's sample subject, and the data are simulated.
"""

import time

import mne
import numpy as np

import mne_kron3
from benchmarks.dipole.cases import bump, sample_system
from benchmarks.recordings import data_dir

N_TIMES = 50


def seconds(fit, *args):
    start = time.process_time()
    fit(*args)
    return time.process_time() - start


def measure(kind, bem, trans, n_rounds):
    """Return the times of both fits, in turns, shape (n_rounds, 2)."""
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
        results.append(
            [seconds(fit, *args) for fit in (mne_kron3.fit_dipoles, mne.fit_dipole)]
        )
    return np.array(results)


def main():
    mne.set_log_level("error")
    folder = data_dir() / "sample"
    trans = mne.read_trans(folder / "sample_audvis_trunc-trans.fif")
    sphere = mne.make_sphere_model("auto", "auto", sample_system("eeg")[0])
    one = mne.read_bem_solution(folder / "sample-1280-bem-sol.fif")
    three = mne.read_bem_solution(folder / "sample-320-320-320-bem-sol.fif")
    heads = {
        "EEG, sphere": ("eeg", sphere, None, 3),
        "MEG, sphere": ("meg", sphere, None, 3),
        "EEG, BEM of 3 × 320 triangles": ("eeg", three, trans, 1),
        "MEG, BEM of 1280 triangles": ("meg", one, trans, 1),
    }
    print("| Head | `fit_dipoles`, s | `mne.fit_dipole`, s | Ratio (range) |")
    print("|---|---|---|---|")
    for name, head in heads.items():
        ours, theirs = measure(*head).T
        ratios = ours / theirs
        print(
            f"| {name} | {np.median(ours):.2f} | {np.median(theirs):.1f} | "
            f"{np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f}) |",
            flush=True,
        )


if __name__ == "__main__":
    main()
