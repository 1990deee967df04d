"""CPU time from Epochs to a p-value beside MNE's cluster test, and the test's memory.

The Epochs are 400 seconds of real EEG, 64 channels by 161 samples, with random labels.
"""

import time
import tracemalloc

import mne
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import recordings
from benchmarks.stats.tests_data import epochs_of
from benchmarks.stats.tests_power import adjacency_of, cluster_test
from mne_kron3 import stats


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def main():
    mne.set_log_level("error")
    rng = np.random.default_rng(0)
    raws = [recordings.read_eegbci(1, run).filter(0.5, 40) for run in range(3, 8)]
    raw = mne.concatenate_raws(raws)
    events = mne.make_fixed_length_events(raw, duration=1.1)
    cut = mne.Epochs(raw, events, None, 0, 1, None, preload=True)[:400]
    epochs = epochs_of(cut.get_data(), cut, rng.permutation(400) % 2)

    regression, to_fit = timed(stats.linear_regression, epochs)
    effect = regression.contrast("b - a")
    _, to_test = timed(effect.test, rng=rng)
    _, peer = timed(cluster_test, epochs, adjacency_of(epochs), rng, 1000)
    print(
        f"Regression {to_fit:.1f} s and test {to_test:.1f} s; MNE {peer:.1f} s; "
        f"ratio {(to_fit + to_test) / peer:.2f}"
    )
    for count in (1000, 10_000):
        tracemalloc.start()
        effect.test(n_permutations=count, rng=rng)
        peak = tracemalloc.get_traced_memory()[1] / epochs.get_data(copy=False).nbytes
        tracemalloc.stop()
        print(f"{count} permutations: peak memory {peak:.2f} times the Epochs'")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
