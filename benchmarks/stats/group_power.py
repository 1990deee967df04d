"""How often a group's test and MNE's cluster test find a planted response.

A subject is the mean of 20 to 80 trials of 32 real channels, of one of two people. Its
response differs from the others' in size (by 50%), latency (30 ms) and place (1 cm).
MNE's test has the sensors' adjacency, and runs with and without a baseline.
"""

import argparse

import mne
import numpy as np

from benchmarks import recordings
from benchmarks.stats.tests_data import BACK, Noise, bump, patch
from benchmarks.stats.tests_power import N_PERMUTATIONS, adjacency_of
from mne_kron3 import stats


def subject(noises, size, rng):
    like, noise = noises[0], noises[rng.integers(len(noises))]
    pattern = patch(like, rng.normal(BACK, 0.01))
    wave = size * rng.normal(1, 0.5) * bump(like, rng.normal(0.3, 0.03), 0.06)
    mean = noise.trials(rng.integers(20, 81), rng).mean(axis=0)
    return mne.EvokedArray(mean + np.outer(pattern, wave), like.info, like.tmin)


def theirs(subjects, adjacency, rng):
    p = mne.stats.spatio_temporal_cluster_1samp_test(
        np.array([x.get_data(tmin=0).T for x in subjects]),
        n_permutations=N_PERMUTATIONS,
        adjacency=adjacency,
        seed=rng.integers(2**31),
    )[2]
    return p.min(initial=1) <= 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=30)
    n_draws = parser.parse_args().draws
    mne.set_log_level("error")
    noises = [
        Noise([recordings.read_eegbci(person, run) for run in range(3, 8)], 32)
        for person in (1, 26)
    ]
    adjacency, rng = adjacency_of(noises[0]), np.random.default_rng(0)
    print("| Subjects | Response | Ours | With a span | MNE | MNE, baseline |")
    for count, sizes in ((6, (3, 10, 50)), (8, (3, 10)), (20, (1.5, 3))):
        for size in sizes:
            found = []
            for _ in range(n_draws):
                plain = [subject(noises, 1e-6 * size, rng) for _ in range(count)]
                corrected = [x.copy().apply_baseline() for x in plain]
                effect = stats.group_regression(corrected)["mean"]
                test = effect.test(tmin=0, n_permutations=N_PERMUTATIONS, rng=rng)
                peers = [theirs(x, adjacency, rng) for x in (plain, corrected)]
                found.append([test.p <= 0.05, len(test.spans) > 0, *peers])
            rates = (f"{x:.2f} |" for x in np.mean(found, axis=0))
            print(f"| {count} | {size:g} µV |", *rates, flush=True)


if __name__ == "__main__":
    main()
