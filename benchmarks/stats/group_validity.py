"""False findings and intervals of group_regression, for subjects made of real noise.

A subject is the mean of 10 to 160 trials from one of three people, plus a response of
its own whose mean over subjects is zero. One in four has a bad channel. The error is
the squared one of the response's mean amplitude, over that with equal weights.
"""

import argparse

import mne
import numpy as np

from benchmarks.stats.tests_data import BACK, Noise, bump, by_chance, patch
from mne_kron3 import stats

# The sizes of the groups, and the standard deviation of the subjects' responses in V.
# Of two groups, the first is twice as noisy and as varied.
CASES = {
    "8 subjects": ((8,), 3e-6),
    "20 subjects": ((20,), 3e-6),
    "20 that differ mostly in their responses": ((20,), 30e-6),
    "6, twice as noisy, against 14": ((6, 14), 3e-6),
}


def draws(counts, spread, noises, rng):
    """Yield for ever: a finding, a span, a miss of the interval, and both errors."""
    like = noises[1]
    pattern = patch(like, BACK)
    response, channel = np.outer(pattern, bump(like, 0.3, 0.08)), pattern.argmax()
    blank = mne.EvokedArray(0 * response, like.info, like.tmin)
    subjects = [(blank.copy(), blank.copy()) for _ in range(sum(counts))]
    groups = np.repeat(np.eye(len(counts)), counts, axis=0)
    contrast = " - ".join(f"x{x}" for x in range(len(counts)))
    window = {"picks": blank.ch_names[channel], "tmin": 0.2, "tmax": 0.4}
    while True:
        for (beta, stderr), row in zip(subjects, groups, strict=True):
            noise = noises[rng.integers(len(noises))]
            trials = noise.trials(round(10 * 16 ** rng.random()), rng)
            trials += spread * rng.standard_normal() * response
            trials *= 1 + row[0] * (len(counts) > 1)
            beta.data[:] = trials.mean(axis=0)
            stderr.data[:] = trials.std(axis=0, ddof=1) / len(trials) ** 0.5
            beta.info["bads"] = [str(rng.choice(beta.ch_names))] * (rng.random() < 0.25)
        effect = stats.group_regression(subjects, groups).contrast(contrast)
        plain = stats.group_regression([x for x, _ in subjects], groups)
        ours, equal = (
            x.measure("mean", **window) for x in (effect, plain.contrast(contrast))
        )
        test = effect.test(tmin=0, n_permutations=200, rng=rng)
        misses = ours.p < 0.05, equal.p < 0.05
        yield (
            test.p <= 0.05,
            len(test.spans) > 0,
            *misses,
            ours.value**2,
            equal.value**2,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    args = parser.parse_args()
    mne.set_log_level("error")
    noises = Noise.of_recordings()
    print(
        "| Case | Draws | Window | Any span | Interval misses | With equal weights "
        "| By chance | Error |"
    )
    for seed, (name, case) in enumerate(CASES.items()):
        count = args.draws if seed < 2 else args.draws * 3 // 10
        source = draws(*case, noises, np.random.default_rng(seed))
        *rates, ours, equal = np.mean([next(source) for _ in range(count)], axis=0)
        cells = [name, count, *(f"{x:.1%}" for x in rates), by_chance(count)]
        print(*(f"| {x}" for x in cells), f"| {ours / equal:.2f} |", flush=True)


if __name__ == "__main__":
    main()
