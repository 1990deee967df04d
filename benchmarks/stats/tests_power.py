"""How often Effect.test and MNE's cluster test find a real response in few trials.

Both get the same trials and 200 permutations, from the event to 0.8 s. MNE's test has
the sensors' adjacency, and runs with and without a baseline. Then comes a burst of
40 Hz, planted in real noise, and the spans of the whole N400 recording.
"""

import argparse
import warnings

import mne
import numpy as np

from benchmarks import recordings
from benchmarks.stats import tests_data as data
from mne_kron3 import stats

N_PERMUTATIONS = 200
# Trials of each kind, so that no recording's effect is found always or never.
COUNTS = {"muse-n170": 40, "n400": 25, "eeglab": 6, "eegbci1": 8, "eegbci26": 16}
USUAL_COUNT = 16


def cluster_test(epochs, adjacency, rng, n_permutations=N_PERMUTATIONS):
    """Return the clusters of MNE's test and their p-values."""
    groups = [epochs[x].get_data(tmin=0).swapaxes(1, 2) for x in epochs.event_id]
    _, clusters, p, _ = mne.stats.spatio_temporal_cluster_test(
        groups, None, n_permutations, 1, adjacency=adjacency, seed=rng.integers(2**31)
    )
    return clusters, p


def theirs(epochs, adjacency, rng):
    return cluster_test(epochs, adjacency, rng)[1].min(initial=1) <= 0.05


def adjacency_of(epochs):
    return mne.channels.find_ch_adjacency(epochs.info, "eeg")[0]


def real_responses(n_draws, rng):
    print("| Recording | Trials | Ours | With a span | MNE | MNE, baseline |")
    rows = []
    for name, epochs in data.responses():
        count, adjacency = COUNTS.get(name, USUAL_COUNT), adjacency_of(epochs)
        baseline = None if epochs.baseline else (None, 0)
        found = []
        for _ in range(n_draws):
            few = data.few_trials(epochs, count, rng)
            effect = stats.linear_regression(few, baseline=baseline).contrast("b - a")
            test = effect.test(tmin=0, n_permutations=N_PERMUTATIONS, rng=rng)
            versions = few, few.copy().apply_baseline()
            peers = [theirs(x, adjacency, rng) for x in versions]
            found.append([test.p <= 0.05, len(test.spans) > 0, *peers])
        rows.append(np.mean(found, axis=0))
        print(
            f"| {name} | 2 × {count} |", *(f"{x:.2f} |" for x in rows[-1]), flush=True
        )
    means, best = np.mean(rows, axis=0), np.array(rows)[:, 2:].max(axis=1).mean()
    print("| Mean | |", *(f"{x:.2f} |" for x in means))
    print(
        f"Ours over MNE's better setting: {means[0] / means[2:].max():.2f}; over its "
        f"better one for each recording ({best:.2f}): {means[0] / best:.2f}\n"
    )


def burst(n_draws, rng):
    raws = [recordings.read_eegbci(26, run).filter(0.5, 70) for run in (3, 4)]
    raw = mne.concatenate_raws(raws).pick(np.arange(0, 64, 4))
    events = mne.make_fixed_length_events(raw, duration=0.93)
    noise = mne.Epochs(raw, events, None, -0.2, 0.5, None, preload=True)
    wave = data.bump(noise, 0.2, 0.04) * np.sin(2 * np.pi * 40 * noise.times)
    response, adjacency = (
        np.outer(data.patch(noise, data.BACK), wave),
        adjacency_of(raw),
    )
    print("| Burst | Ours | band=(30, 50) | MNE | MNE, filtered to that band |")
    for size in (3e-6, 6e-6, 12e-6):
        found = []
        for _ in range(n_draws // 2):
            codes = rng.permutation(40) % 2
            trials = rng.choice(noise.get_data(copy=False), 40, replace=False)
            trials += size * codes[:, None, None] * response
            few = data.epochs_of(trials, noise, codes)
            effect = stats.linear_regression(few).contrast("b - a")
            options = {"tmin": 0, "n_permutations": N_PERMUTATIONS, "rng": rng}
            ours = [effect.test(band=x, **options).p <= 0.05 for x in (None, (30, 50))]
            versions = few.copy().apply_baseline(), few.copy().filter(30, 50)
            found.append([*ours, *(theirs(x, adjacency, rng) for x in versions)])
        rates = (f"{x:.2f} |" for x in np.mean(found, axis=0))
        print(f"| {1e6 * size:g} µV |", *rates, flush=True)


def n400(rng):
    epochs = recordings.read_erp("n400")
    effect = stats.linear_regression(epochs).contrast("unrelated - related")
    print(f"\n{effect.test(tmin=0, rng=rng)}")
    clusters, p = cluster_test(epochs, adjacency_of(epochs), rng, 1000)
    first, last = epochs.times[epochs.times > -1e-6][np.sort(clusters[p.argmin()][0])][
        [0, -1]
    ]
    print(f"MNE's largest cluster: {first:.2f} to {last:.2f} s, p = {p.min():.2g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=40)
    n_draws = parser.parse_args().draws
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", "Epochs? .* far louder")
    real_responses(n_draws, np.random.default_rng(0))
    burst(n_draws, np.random.default_rng(1))
    n400(np.random.default_rng(2))
