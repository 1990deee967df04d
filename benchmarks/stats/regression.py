"""Intervals, variance, bias and cost of `linear_regression`, in real EEG.

"dealt" deals trials of real noise into two conditions and plants a response in one.
"real" measures the recordings' own contrasts. "planted" recovers an effect and a slope.
"sources" checks dipole limits and dSPM under `Effect.cov`. "speed" times a fit.
"""

import argparse
import time
import tracemalloc
import warnings

import mne
import numpy as np
import pandas as pd

import mne_kron3
from benchmarks import recordings
from benchmarks.dipole import cases
from benchmarks.dipole.cases import bump, print_table
from benchmarks.stats import trials
from benchmarks.stats.trials import BASELINE, RECORDINGS, WINDOW
from mne_kron3.stats import linear_regression

COUNTS = ((10, 10), (8, 64), (40, 40))
IN_WINDOW = {"tmin": WINDOW[0], "tmax": WINDOW[1]}
PEAK = 0.4  # s


def some_channels(epochs):
    return list(range(len(epochs.ch_names)))[:: -(-len(epochs.ch_names) // 8)]


def one_dealing(pool, counts, rng):
    """Return a row for each of up to eight channels."""
    epochs = trials.dealt(pool, counts, rng)
    # The response peaks at about four standard errors of a plain difference.
    sizes = np.median(pool.get_data(copy=False).std(axis=2), axis=0)
    sizes *= 4 * np.sqrt(np.sum(1 / np.array(counts)))
    response = np.outer(sizes, bump(epochs.times, PEAK, 0.06))
    epochs.get_data(copy=False)[counts[0] :] += response
    truth = response[:, trials.in_window(epochs)].mean(axis=1)
    effect = linear_regression(epochs, baseline=BASELINE).contrast("b - a")
    (usual, _), (alday, _) = trials.peers(epochs)
    rows = []
    for row in some_channels(epochs):
        name = epochs.ch_names[row]
        mean = effect.measure("mean", picks=name, **IN_WINDOW)
        holds = {"mean": mean.low <= truth[row] <= mean.high}
        for kind in ("peak_latency", "fractional_area_latency"):
            found = effect.measure(kind, picks=name, tmin=0.2, tmax=0.6, mode="pos")
            holds[kind] = found.low <= PEAK <= found.high
        estimates = {"ours": mean.value, "usual": usual[row], "alday": alday[row]}
        rows.append(holds | {x: (y - truth[row]) ** 2 for x, y in estimates.items()})
    return rows


def dealt(n_draws):
    rng = np.random.default_rng(0)
    for l_freq in (0.5, 0.1):
        table = pd.DataFrame(
            {"name": name, "counts": f"{counts[0]} and {counts[1]}", **row}
            for name in RECORDINGS
            for counts in (COUNTS if l_freq == 0.5 else COUNTS[-1:])
            for _ in range(n_draws)
            for row in one_dealing(trials.noise_trials(name, l_freq), counts, rng)
        )
        means = table.groupby(["counts", "name"], sort=False).mean()
        means["over usual"] = means["ours"] / means["usual"]
        means["over Alday"] = means["ours"] / means["alday"]
        ratios = means[["over usual", "over Alday"]]
        print(f"High-pass {l_freq} Hz: intervals that hold, and median variance")
        held = means.iloc[:, :3].groupby("counts", sort=False).mean()
        print(held.join(ratios.groupby("counts").median()).round(3).to_string())
        by_name = np.exp(np.log(ratios).groupby("name", sort=False).mean())
        print(by_name.join(means["mean"].groupby("name").mean()).round(2), flush=True)


def real(_):
    rows = []
    for name in recordings.ERP:
        rows.append([name])
        for l_freq in (0.5, 0.1):
            epochs = trials.real_trials(name, l_freq)
            first, second = recordings.ERP_CLASSES[name]
            fit = linear_regression(epochs, baseline=BASELINE)
            effect = fit.contrast({second: 1, first: -1})
            ours = [
                effect.measure("mean", picks=x, **IN_WINDOW) for x in epochs.ch_names
            ]
            pairs = [
                *trials.peers(epochs),
                np.transpose([(x.value, x.stderr) for x in ours]),
            ]
            rows[-1].append(
                " / ".join(f"{np.mean((a / b) ** 2):.1f}" for a, b in pairs)
            )
    print_table(["Mean t²: usual / Alday / ours", "0.5 Hz", "0.1 Hz"], rows)


def planted(n_draws):
    rng, rows = np.random.default_rng(0), []
    for counts, shift in (((44, 44), 0), ((44, 44), 2), ((8, 80), 0), ((8, 80), 2)):
        shares = []
        for name in np.repeat(RECORDINGS, max(n_draws // 4, 1)):
            epochs = trials.dealt(trials.noise_trials(name), counts, rng)
            codes, data = epochs.events[:, 2], epochs.get_data(copy=False)
            covariate = rng.standard_normal(len(codes)) + shift * codes
            epochs.metadata = pd.DataFrame({"x": covariate})
            # Larger than a single trial's noise, so that it could sway the weights.
            response = np.outer(
                np.median(data.std(2), 0), bump(epochs.times, PEAK, 0.06)
            )
            response *= 3
            data += (codes + covariate / 2)[:, None, None] * response
            fit = linear_regression(epochs, "~ condition + x", baseline=BASELINE)
            found = fit.contrast("b - a").beta.data, 2 * fit["x"].beta.data
            shares.append([np.vdot(x, response) / np.sum(response**2) for x in found])
        cells = zip(
            np.mean(shares, 0), np.std(shares, 0) / len(shares) ** 0.5, strict=True
        )
        rows.append(
            [str(counts), str(shift), *(f"{a:.3f} ± {b:.3f}" for a, b in cells)]
        )
    print_table(["Counts", "Covariate's shift", "Effect found", "Slope found"], rows)


def sources(n_draws):
    rng, rows = np.random.default_rng(0), []
    for name in cases.REAL:
        info = cases.real_runs(name)[0].info
        sphere = mne.make_sphere_model("auto", "auto", info)
        grid = mne.setup_volume_source_space(pos=20.0, sphere=sphere, mindist=20)
        forward = mne.make_forward_solution(info, None, grid, sphere, meg=False)
        scores, powers = [], []
        for _ in range(n_draws):
            epochs = trials.dealt(cases.real_noise(name, rng), (30, 70), rng)
            null = linear_regression(epochs, baseline=BASELINE).contrast("b - a")
            inverse = mne.minimum_norm.make_inverse_operator(info, forward, null.cov)
            stc = mne.minimum_norm.apply_inverse(null.beta, inverse, method="dSPM")
            powers.append([np.mean(x**2) for x in (stc.data, stc.crop(0.05).data)])

            # A response that all trials of "b" share adds to beta and to nothing else.
            for index in rng.choice(forward["nsource"], 3):
                field = forward["sol"]["data"][:, 3 * index : 3 * index + 3]
                pattern = field @ rng.standard_normal(3)
                pattern *= 4 * null.stderr.data.mean() / pattern.std()
                beta = null.beta.copy()
                beta.data += np.outer(
                    pattern - pattern.mean(), bump(beta.times, 0.17, 0.035)
                )
                (dipole,), _ = mne_kron3.fit_dipoles(
                    beta, null.cov, sphere, **cases.WINDOW, head_error=None
                )
                scores.append(
                    cases.score(dipole, forward["source_rr"][index], sphere["r0"])
                )
        means = pd.DataFrame(scores).mean()[["error", "coverage", "misfit"]]
        rows.append([name, *(f"{x:.2f}" for x in (*means, *np.mean(powers, axis=0)))])
    print_table(["", "mm", "Limits hold", "χ²/dof", "dSPM²", "after 0.05 s"], rows)


def speed(_):
    runs = [run.copy().set_annotations(None) for run in cases.real_runs("EEGBCI 1")]
    pool = mne.make_fixed_length_epochs(mne.concatenate_raws(runs), 1.0, preload=True)
    epochs = trials.dealt(pool.shift_time(-0.2), (100, 500), np.random.default_rng(0))
    steps = {
        "compute_covariance": lambda: mne_kron3.compute_covariance(
            epochs, model="components"
        ),
        "linear_regression": lambda: linear_regression(epochs, baseline=BASELINE),
    }
    cov, effect = steps["compute_covariance"](), steps["linear_regression"]()["a"]
    steps |= {
        "average": lambda: mne_kron3.average(epochs, cov, by_event_type=True),
        "whiten": lambda: mne_kron3.whiten(epochs, cov),
        "mean": lambda: effect.measure("mean", picks="Pz", **IN_WINDOW),
        "peak_latency": lambda: effect.measure("peak_latency", picks="Pz", **IN_WINDOW),
    }
    rows = []
    for name, step in steps.items():
        times = []
        for _ in range(3):
            start = time.process_time()
            step()
            times.append(time.process_time() - start)
        tracemalloc.start()
        step()
        peak = tracemalloc.get_traced_memory()[1] / epochs.get_data(copy=False).nbytes
        tracemalloc.stop()
        rows.append([name, f"{min(times):.3f}", f"{peak:.2f}"])
    print_table(["64 × 160 × 600", "CPU seconds", "Memory over the data's"], rows)


def main():
    parts = {x.__name__: x for x in (dealt, real, planted, sources, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--draws", type=int, default=20)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for name in args.parts:
        parts[name](args.draws)


if __name__ == "__main__":
    main()
