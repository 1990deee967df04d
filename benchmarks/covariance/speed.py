"""Time and memory of compute_covariance, as ratios to its peers in the same run.

Name parts to run only those. On a busy machine, ``--cpu`` counts one thread's CPU time.
"""

import argparse
import platform
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import mne
import numpy as np
from picard import picard
from scipy import fft
from threadpoolctl import threadpool_limits

import mne_kron3
from benchmarks import recordings
from mne_kron3._covariance.record import record_of

MODELS = ("kronecker", "components")
clock = time.perf_counter


def seconds(*calls: Callable, repeats: int = 3) -> list[float]:
    """Return each call's best time. They take turns, so all meet the same load."""
    best = [np.inf] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            start = clock()
            call()
            best[index] = min(best[index], clock() - start)
    return best


def memory(call: Callable, epochs: mne.BaseEpochs) -> float:
    """Return the peak of what a call allocates, over the size of the data."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / epochs.get_data(copy=False).nbytes


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def held(value: float, target: float | None) -> str:
    if target is None:
        return f"{value:.2f}"
    return f"{value:.2f} ({'≤' if value <= target else 'MISSED'} {target:g})"


def simulated(p, q, r, alike=True, mixing=None, info=None) -> mne.EpochsArray:
    """Mix slow activity, alpha and white noise: one product if sources are alike."""
    rng = np.random.default_rng(0)
    info = info or mne.create_info(p, 521.0, "mag")
    if mixing is None:
        mixing = 1e-13 * rng.standard_normal((p, p)) / np.arange(1, p + 1) ** 0.5
    size = fft.next_fast_len(q + 256, real=True)
    hertz = fft.rfftfreq(size, 1 / info["sfreq"])
    bands = [1 / (1 + (hertz / 3) ** 2), 0.7 / (1 + (hertz - 10) ** 2), hertz**0 / 1e3]
    n_own = 1 if alike else p
    gains = np.sqrt(np.exp(0.7 * rng.standard_normal((n_own, 3))) @ bands)
    data = np.empty((r, p, q))
    for trial in data:
        white = fft.rfft(rng.standard_normal((p, size)))
        sizes = np.exp(0.1 * rng.normal() + 0.2 * rng.standard_normal((n_own, 1)))
        trial[:] = mixing @ (sizes * fft.irfft(white * gains, size)[:, :q])
    return mne.EpochsArray(data, info)


def meg_with_eeg(alike: bool) -> mne.EpochsArray:
    info = recordings.sample_info()
    info["bads"] = []
    cov = mne.read_cov(recordings.data_dir() / "sample/sample_audvis-cov.fif")
    gamma = cov.pick_channels(info.ch_names).data
    mixing = np.linalg.cholesky(gamma + 0.01 * np.diag(np.diagonal(gamma)))
    return simulated(366, 421, 300, alike, mixing, info)


@cache
def eeg() -> mne.BaseEpochs:
    raws = [mne_kron3.preprocess(recordings.read_eegbci(1, run)) for run in range(3, 8)]
    return mne.make_fixed_length_epochs(mne.concatenate_raws(raws), preload=True)[:600]


def oversampled() -> mne.BaseEpochs:
    raw = recordings.read_eegbci(1, 3).filter(0.5, 40).resample(2048)
    events = mne.make_fixed_length_events(raw, start=1)[:118]
    return mne.Epochs(raw, events, tmin=-0.2, tmax=0.5, preload=True)


def with_offsets() -> mne.BaseEpochs:
    """Return unfiltered epochs whose channels have offsets of 20 mV, which drift."""
    raw = mne.concatenate_raws([recordings.read_eegbci(1, run) for run in range(3, 8)])
    offsets, drifts = np.random.default_rng(0).standard_normal((2, 64, 1))
    raw = mne.io.RawArray(
        raw.get_data() + 2e-2 * offsets + 1e-5 * drifts * raw.times, raw.info
    )
    return mne.make_fixed_length_epochs(raw, preload=True)[:600]


# The work, and for each model the most time over MNE's and memory over the data's.
COMPONENTS = {"components": (2, 2.5)}
WORK = {
    "Real EEG, 64×160×600": (eeg, {"kronecker": (0.5, 1.3), **COMPONENTS}),
    "The same unfiltered, with offsets": (with_offsets, {"kronecker": (None, None)}),
    "Real EEG at 2,048 Hz, 64×1,435×118": (
        oversampled,
        {"kronecker": (1, 1.5), "components": (None, None)},
    ),
    "148×200×509": (
        partial(simulated, 148, 200, 509),
        {"kronecker": (0.3, 1.3), **COMPONENTS},
    ),
    "148×200×509, unlike sources": (
        partial(simulated, 148, 200, 509, alike=False),
        {"kronecker": (None, None), **COMPONENTS},
    ),
    "366×421×300, unlike sources": (
        partial(meg_with_eeg, alike=False),
        {"kronecker": (None, None), **COMPONENTS},
    ),
    "64×4,096×100": (partial(simulated, 64, 4096, 100), {"kronecker": (2, 2)}),
    "64×8,192×100": (partial(simulated, 64, 8192, 100), {"kronecker": (2, 2)}),
}


def fits():
    heading("Work", "Model", "Time over MNE's", "Memory", "Sweeps", "Seconds", "MNE's")
    for name, (make, targets) in WORK.items():
        epochs = make()
        calls = [
            partial(mne_kron3.compute_covariance, epochs, model=x) for x in targets
        ]
        repeats = 5 if epochs.get_data(copy=False).size < 2e7 else 2
        theirs, *times = seconds(
            partial(mne.compute_covariance, epochs), *calls, repeats=repeats
        )
        for (model, most), call, ours in zip(
            targets.items(), calls, times, strict=True
        ):
            covs = []
            peak = memory(lambda call=call, covs=covs: covs.append(call()), epochs)
            ratios = held(ours / theirs, most[0]), held(peak, most[1])
            sweeps = len(record_of(covs[0], "").solution.log_likelihoods)
            row(name, model, *ratios, sweeps, f"{ours:.2f}", f"{theirs:.2f}")


def growth():
    heading("From", "To", *MODELS)
    for small, large in [
        ((64, 200, 200), (64, 200, 2000)),
        ((64, 76, 100), (64, 760, 100)),
        ((64, 200, 100), (64, 2000, 100)),
        ((16, 6554, 30), (16, 65536, 30)),
    ]:
        both, ratios = [simulated(*x, alike=False) for x in (small, large)], []
        for model in MODELS:
            fit = partial(mne_kron3.compute_covariance, model=model)
            few, many = seconds(*(partial(fit, x) for x in both), repeats=2)
            ratios.append(held(many / few, 15))
        row(*("×".join(map(str, x)) for x in (small, large)), *ratios)


def sleep():
    heading("16×65,536×30", "Model", "Time over the fit's", "Memory", "Seconds")
    epochs = simulated(16, 2**16, 30, alike=False)
    for model in MODELS:
        fit = partial(mne_kron3.compute_covariance, epochs, model=model)
        cov = fit()
        with tempfile.TemporaryDirectory() as folder:
            steps = {
                "fit": fit,
                "average": partial(mne_kron3.average, epochs, cov),
                "whiten": partial(mne_kron3.whiten, epochs, cov),
                "save": partial(cov.save, Path(folder, "a-cov.h5"), overwrite=True),
                "report": partial(mne_kron3.make_report, cov, epochs),
            }
            times = seconds(*steps.values(), repeats=1)
            for (name, step), ours in zip(steps.items(), times, strict=True):
                figures = ours / times[0], memory(step, epochs), ours
                row(name, model, *(f"{x:.2f}" for x in figures))


def peers():
    heading("Real EEG, 64×160×600", "Time over the peer's", "Seconds", "The peer's")
    fit = partial(mne_kron3.compute_covariance, eeg())
    series = np.hstack(mne_kron3.epochs_to_array(eeg()).data.transpose(2, 0, 1))

    def one_thread():
        with threadpool_limits(1):
            fit()

    for name, ours, peer, repeats in [
        ("Against spatial='gamma'", fit, partial(fit, spatial="gamma"), 7),
        ("Against one thread", fit, one_thread, 7),
        (
            "Against MNE's shrunk",
            fit,
            partial(mne.compute_covariance, eeg(), method="shrunk"),
            1,
        ),
        (
            "Components against picard's ICA",
            partial(fit, model="components"),
            partial(picard, series, random_state=0),
            1,
        ),
    ]:
        a, b = seconds(ours, peer, repeats=repeats)
        row(name, f"{a / b:.3g}", f"{a:.2f}", f"{b:.2f}")


PARTS = {part.__name__: part for part in (fits, growth, sleep, peers)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--cpu", action="store_true")
    arguments = parser.parse_args()
    if not recordings.data_dir().is_dir():
        parser.error("This needs the recordings: set MNE_KRON3_DATA.")
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)
    if arguments.cpu:
        clock = time.process_time
        threadpool_limits(1)
    print(f"{platform.machine()}, MNE {mne.__version__}, NumPy {np.__version__}")
    for part in arguments.parts or PARTS:
        PARTS[part]()
