"""The rate of false findings of Effect.test, in real noise.

A draw has 72 trials unless it says otherwise. Where the data do not depend on the
tested term, one blind fit serves 25 dealings of it, or 6 of blocks. That needs the
test's private steps, which tests/stats holds equal to the public route.
"""

import argparse
import warnings

import mne
import numpy as np

from benchmarks.stats.tests_data import BACK, FRONT, Noise, bump, by_chance, patch
from mne_kron3.stats._fit import Sample
from mne_kron3.stats._test import checked_hypothesis, permute
from mne_kron3.stats._test_scores import BlindScores

N_TRIALS, N_DEALINGS, N_PERMUTATIONS = 72, 25, 100

# Each case returns trials and some designs for them. The last column is tested.


def labels(count, rng, n_trials=N_TRIALS):
    return np.column_stack([np.ones(n_trials), rng.permutation(n_trials) < count])


def dealt(count, n_trials=N_TRIALS, blinks=False):
    def case(noise, rng):
        data = noise.trials(n_trials, rng)
        if blinks:
            sizes = (
                150e-6 * rng.lognormal(0, 0.3, n_trials) * (rng.random(n_trials) < 0.3)
            )
            blink = np.outer(patch(noise, FRONT), bump(noise, 0.35, 0.06))
            data += sizes[:, None, None] * blink
        return data, [labels(count, rng, n_trials) for _ in range(N_DEALINGS)]

    return case


def slope(n_trials):
    def case(noise, rng):
        real = rng.standard_normal(n_trials)
        effect = 2 * noise.size * np.outer(patch(noise, BACK), bump(noise, 0.3, 0.08))
        data = noise.trials(n_trials, rng) + real[:, None, None] * effect
        tested = 0.7 * real + 0.51**0.5 * rng.standard_normal((N_DEALINGS, n_trials))
        return data, [np.column_stack([real**0, real, x]) for x in tested]

    return case


def against_zero(noise, rng):
    return noise.trials(24, rng), [np.ones((24, 1))]


def noisier(count, factors):
    def case(noise, rng):
        design = labels(count, rng)
        sizes = np.take(factors, design[:, 1].astype(int))
        return noise.trials(N_TRIALS, rng) * sizes[:, None, None], [design]

    return case


def blocks(length):
    def case(noise, rng):
        shifts = rng.choice(length, 6, replace=False)
        codes = (np.arange(N_TRIALS) + shifts[:, None]) // length % 2
        designs = [np.column_stack([x**0, x]).astype(float) for x in codes]
        return noise.trials(N_TRIALS, rng, in_turn=True), designs

    return case


CASES = {
    "36 against 36": dealt(36),
    "8 against 64": dealt(8),
    "3 against 24": dealt(3, 27),
    "8 against 64, blinks locked to the event": dealt(8, blinks=True),
    "Slope beside a real effect, r = 0.7": slope(N_TRIALS),
    "The same with 16 trials": slope(16),
    "24 trials against zero": against_zero,
    "36 twice as noisy against 36": noisier(36, (1, 2)),
    "8 twice as noisy against 64": noisier(8, (1, 2)),
    "8 against 64 twice as noisy": noisier(8, (2, 1)),
    "Blocks of 6": blocks(6),
    "Blocks of 36": blocks(36),
}


def draws(case, noises, rng):
    """Yield for ever whether the window and a span were found, and a warning given."""
    while True:
        for noise in noises:
            data, designs = case(noise, rng)
            scores, runs = None, np.zeros(len(data), int)
            for design in designs:
                contrast = np.eye(design.shape[1])[-1]
                sample = Sample(
                    *(data, noise.info, noise.times, design, contrast, runs),
                    is_in_order=True,
                )
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    null = checked_hypothesis(sample, "trials", N_PERMUTATIONS, 0.05)
                names, window = noise.info.ch_names, slice(4, None)
                scores = scores or BlindScores.of(sample, null, names, window, None)
                found = permute(scores, null, N_PERMUTATIONS, rng)
                has_span = any(p <= 0.05 for _, p in found.spans)
                yield found.p <= 0.05, has_span, bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", default="", help="a part of the cases' names")
    args = parser.parse_args()
    mne.set_log_level("error")
    noises = Noise.of_recordings()
    print("| Case | Draws | Window | Any span | By chance | Warned |")
    for seed, (name, case) in enumerate(CASES.items()):
        if args.only in name:
            count = args.draws // (2 if "twice" in name else 1)  # Each needs a fit.
            source = draws(case, noises, np.random.default_rng(seed))
            window, span, warned = np.mean([next(source) for _ in range(count)], axis=0)
            print(
                f"| {name} | {count} | {window:.1%} | {span:.1%} | {by_chance(count)} "
                f"| {warned:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
