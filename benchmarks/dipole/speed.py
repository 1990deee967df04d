"""CPU time of fit_dipoles over that of mne.fit_dipole, for the same window.

Run as ``OPENBLAS_NUM_THREADS=1 python -m benchmarks dipole.speed``. The heads and
sensors are those of MNE's sample subject. One dipole is fitted to 50 simulated samples,
and two, as in the manual, to 31 samples of the real auditory response.
"""

import time
import warnings

import mne
import numpy as np

import mne_kron3
from benchmarks.dipole.cases import bump, print_table, sample_system
from benchmarks.recordings import data_dir

N_TIMES = 50


def seconds(fit, *args, **options):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fit(*args, **options)
    return time.process_time() - start


def compare(*args, **options):
    """Return the seconds of our default fit, of ours in an exact head, and of MNE's."""
    return [
        seconds(mne_kron3.fit_dipoles, *args, **options),
        seconds(mne_kron3.fit_dipoles, *args, head_error=None, **options),
        seconds(mne.fit_dipole, *args),
    ]


def auditory(folder, trans):
    """Return the times for two dipoles and 306 channels, shape (1, 3)."""
    evoked = mne.read_evokeds(folder / "test-ave.fif.gz", 0).pick("meg")
    evoked.filter(None, 40).apply_baseline().decimate(2).crop(0.05, 0.15)
    cov = mne.read_cov(folder / "sample_audvis-cov.fif")
    evoked.info["bads"] = [name for name in cov["bads"] if name in evoked.ch_names]
    bem = folder / "sample-1280-bem-sol.fif"
    return np.array([compare(evoked, cov, bem, trans, n_dipoles=2)])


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
        results.append(compare(mne_kron3.average(epochs, cov), cov, bem, trans))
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
    times = {name: measure(*head) for name, head in heads.items()}
    times["MEG, BEM of 1280 triangles, two dipoles"] = auditory(folder, trans)
    lines = (
        [
            name,
            *(f"{x:.3f}" for x in np.mean(t[:, :2] / t[:, 2:], axis=0)),
            f"{t[:, 2].mean():.1f}",
        ]
        for name, t in times.items()
    )
    print_table(["Head", "Default / MNE", "`head_error=None` / MNE", "MNE, s"], lines)


if __name__ == "__main__":
    main()
