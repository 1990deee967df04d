"""Overlapping responses planted in real EEG, beside MNE's least squares.

The events are unrelated to the recording's own. Give "errors", "tests" or "windows" to
run one part, and then a number to scale the count of draws.
"""

import sys
import warnings
from functools import cache

import mne
import numpy as np
from scipy.stats import t as student

import mne_kron3
from benchmarks import recordings
from benchmarks.dipole.cases import bump, print_table, with_interval
from mne_kron3 import stats

RECORDINGS = ("EEGLAB", "EEGBCI 1", "EEGBCI 26", "invaders", "muse-n170", "speller07")
EVENT_ID, TMIN, TMAX, WINDOW = {"a": 1, "b": 2}, -0.1, 0.8, (0.3, 0.5)
SFREQ, SECONDS = 100.0, 118


@cache
def noise(name, most_channels=16):
    """Return two minutes of some channels, after the default preprocessing."""
    if name == "EEGLAB":
        raw = recordings.read_eeglab()
    elif name.startswith("EEGBCI"):
        raw = recordings.read_eegbci(int(name.split()[1]), 4)
    else:
        raw = recordings.read_erp(name)
    raw.pick("eeg").set_annotations(None).crop(0, min(SECONDS, raw.times[-1]))
    raw.pick(raw.ch_names[:: -(-len(raw.ch_names) // most_channels)])
    return mne_kron3.preprocess(raw, sfreq=SFREQ).apply_proj()


def stream(raw, rng):
    """Return events of either type at random, 0.15 to 0.35 s apart, as in reading."""
    times = 1 + np.cumsum(rng.uniform(0.15, 0.35, round(5 * raw.times[-1])))
    return as_events(raw, times, rng.integers(1, 3, len(times)))


def pairs(raw, rng):
    """Return a stimulus every 1.5 s or so, and a press 0.15 to 0.35 s after each."""
    first = np.cumsum(rng.uniform(1.2, 1.8, round(raw.times[-1])))
    times = np.column_stack([first, first + rng.uniform(0.15, 0.35, len(first))])
    return as_events(raw, times.ravel(), np.tile([1, 2], len(first)))


def as_events(raw, times, codes):
    samples = raw.first_samp + np.round(times * raw.info["sfreq"]).astype(int)
    events = np.column_stack([samples, 0 * samples, codes])
    return events[times < raw.times[-1] - 1.5]


def responses(raw, rng, tmax=TMAX, late=0.0):
    """Return (2, p, q) responses that peak at half the noise's amplitude."""
    times = np.arange(round(TMIN * SFREQ), round(tmax * SFREQ) + 1) / SFREQ
    waves = [
        bump(times, 0.38, 0.07) - 0.6 * bump(times, 0.15, 0.025),
        bump(times, 0.12, 0.03) - 0.7 * bump(times, 0.45, 0.07),
    ]
    waves = np.array(waves) + late * bump(times, 0.7, 0.1)
    data = raw.get_data()
    maps = rng.standard_normal((2, len(data)))
    maps -= maps.mean(axis=1, keepdims=True)
    size = 0.5 * 1.48 * np.median(np.abs(data))
    return size * maps[..., None] * waves[:, None]


def planted(raw, events, waves):
    data = raw.get_data()
    for sample, _, code in events:
        start = sample - raw.first_samp + round(TMIN * SFREQ)
        data[:, start : start + waves.shape[2]] += waves[code - 1]
    return mne.io.RawArray(data, raw.info, raw.first_samp)


def by_mne(raw, events, tmax=TMAX, **options):
    found = mne.stats.linear_regression_raw(
        raw, events, EVENT_ID, TMIN, tmax, **options
    )
    return np.array([x.data for x in found.values()])


def worst_tenth(raw):
    """Return the limit that rejects the tenth of the seconds with the widest range."""
    steps = mne.make_fixed_length_epochs(raw).get_data()
    return {"eeg": np.quantile(np.ptp(steps, axis=2).max(axis=1), 0.9)}


def white_noise_errors(raw, events, mean):
    """Return the (2, p) standard errors of a mean amplitude, if noise were white."""
    errors = []

    def solver(design, data):
        inverse = np.linalg.inv((design.T @ design).toarray())
        beta, means = inverse @ (design.T @ data), np.kron(np.eye(2), mean)
        variances = np.var(data - design @ beta, axis=0, ddof=len(beta))
        errors.append(np.outer(np.diag(means @ inverse @ means.T), variances) ** 0.5)
        return beta.T

    by_mne(raw, events, solver=solver)
    return errors[0]


def one_draw(name, timing, rng):
    events, truth = timing(noise(name), rng), responses(noise(name), rng)
    raw, arguments = planted(noise(name), events, truth), (events, EVENT_ID, TMIN, TMAX)
    effects = stats.linear_regression_raw(raw, *arguments).values()
    corrected = stats.linear_regression_raw(
        raw, *arguments, baseline=(None, 0)
    ).values()
    ours, plain = np.array([x.beta.data for x in effects]), by_mne(raw, events)
    estimates = {
        "MNE": plain,
        "reject": by_mne(raw, events, reject=worst_tenth(raw)),
        "ours": ours,
        "baseline": np.array([x.beta.data for x in corrected]),
    }
    row = {key: np.mean((x - truth) ** 2) for key, x in estimates.items()}
    # The same noise without the responses, so that it cancels from their size.
    alone = stats.linear_regression_raw(noise(name), *arguments).values()
    added = ours - [x.beta.data for x in alone]
    row["size"] = np.sum(added * truth) / np.sum(truth**2)

    times = next(iter(effects)).beta.times
    mean = (times > WINDOW[0] - 1e-6) & (times < WINDOW[1] + 1e-6)
    mean = mean / mean.sum()
    reach = 1.96 * white_noise_errors(raw, events, mean)
    row["white"] = np.mean(np.abs((plain - truth) @ mean) < reach)
    for key, found in (("", effects), ("baseline ", corrected)):
        holds = []
        for effect, amplitudes in zip(found, truth @ mean, strict=True):
            for channel, amplitude in zip(raw.ch_names, amplitudes, strict=True):
                x = effect.measure(
                    "mean", picks=channel, tmin=WINDOW[0], tmax=WINDOW[1]
                )
                holds.append(x.low <= amplitude <= x.high)
        row[key + "means"] = np.mean(holds)
    reach = [x.stderr.data * student.isf(0.025, x.dof) for x in effects]
    row["samples"] = np.mean(np.abs(ours - truth) < reach)
    return row


def errors(scale):
    rng = np.random.default_rng(0)
    for timing in (stream, pairs):
        rows, every = [], []
        for name in RECORDINGS:
            draws = [one_draw(name, timing, rng) for _ in range(round(6 * scale))]
            every += draws
            found = {key: [x[key] for x in draws] for key in draws[0]}
            ratios = ("reject", "ours", "baseline")
            shares = ("white", "means", "baseline means", "samples")
            rows.append(
                [
                    name,
                    *(with_interval(found[x], found["MNE"], ".2f") for x in ratios),
                    f"{np.mean(found['size']):.3f}",
                    *(f"{np.mean(found[x]):.1%}" for x in shares),
                ]
            )
        rows.append(
            [
                "All",
                *[""] * 4,
                *(f"{np.mean([y[x] for y in every]):.1%}" for x in shares),
            ]
        )
        heads = ["MNE with `reject`", "Ours", "With `baseline`", "Size"]
        heads += ["White noise holds", "Means hold", "With `baseline`", "Samples hold"]
        print_table([timing.__name__, *heads], rows)


def tests(scale):
    """Plant one response after "a" and none after "b", or the same after both.

    Channels share their noise, so intervals need these many draws too. Up to eight
    channels keep them quick.
    """
    rng = np.random.default_rng(1)

    def row(timing):
        found, holds = {"b": [], "a - b": []}, []
        for draw in range(round(120 * scale)):
            raw = noise(RECORDINGS[draw // 2 % len(RECORDINGS)], 8)
            events, waves = timing(raw, rng), responses(raw, rng)
            waves[1] = waves[0] * (draw % 2)
            raw, null = planted(raw, events, waves), [*found][draw % 2]
            fit = stats.linear_regression_raw(raw, events, EVENT_ID, TMIN, TMAX)
            effect = fit.contrast(null)
            found[null].append(effect.test(n_permutations=200, rng=rng).p <= 0.05)
            window = {"tmin": WINDOW[0], "tmax": WINDOW[1]}
            means = (effect.measure("mean", picks=x, **window) for x in raw.ch_names)
            holds.append(100 * np.mean([x.low <= 0 <= x.high for x in means]))
        counts = (f"{sum(x)} of {len(x)}" for x in found.values())
        return [timing.__name__, *counts, with_interval(holds)]

    heads = ["Findings", "No response", "Equal responses", "Means hold, %"]
    print_table(heads, map(row, (stream, pairs)))


def windows(scale):
    """Plant responses whose last wave peaks at 0.7 s, and end the window around it."""
    rng, rows = np.random.default_rng(2), []
    for timing in (stream, pairs):
        for tmax in (0.7, 0.8, 1.0):
            draws = []
            for draw in range(round(6 * scale)):
                raw = noise(RECORDINGS[draw % 3])
                events, truth = timing(raw, rng), responses(raw, rng, 1.2, late=0.6)
                raw = planted(raw, events, truth)
                fit = stats.linear_regression_raw(raw, events, EVENT_ID, TMIN, tmax)
                found = [x.beta.data for x in fit.values()], by_mne(raw, events, tmax)
                truth = truth[..., : found[1].shape[2]]
                draws.append([np.mean((x - truth) ** 2) for x in found])
            ratio = with_interval(*np.transpose(draws), ".2f")
            rows.append([timing.__name__, f"{tmax} s", ratio])
    print_table(["Timing", "End of the window", "Squared error over MNE's"], rows)


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for part in (errors, tests, windows):
        if sys.argv[1:2] in ([], [part.__name__]):
            part(float(sys.argv[2]) if sys.argv[2:] else 1.0)
