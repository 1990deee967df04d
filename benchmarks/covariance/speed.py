"""Time and memory of compute_covariance, as ratios to its peers in the same run.

Run it with ``make bench``. Name parts to run only those; ``limit`` takes minutes and
runs only when named.
"""

import argparse
import platform
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import mne
import numpy as np
from nml import NMLSolver
from scipy.linalg import toeplitz
from threadpoolctl import threadpool_limits

import mne_kron3
from benchmarks import recordings
from mne_kron3._models.options import MAX_DENSE, Options
from mne_kron3._models.temporal.factor import TemporalFactor
from mne_kron3._support.threads import borrowed_threads

REPEATS = 3


def seconds(*calls: Callable, repeats: int = REPEATS) -> list[float]:
    """Return each call's best time. They take turns, so all meet the same load."""
    best = [np.inf] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def peak_bytes(call: Callable) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(work: str, measure: str, ratio: float, target: float | None, raw: str):
    goal = "" if target is None else f"≤ {target:g}" + " MISSED" * (ratio > target)
    print(f"| {work} | {measure} | {ratio:.2f} | {goal} | {raw} |", flush=True)


def autocovariance(n_times: int, sfreq: float) -> np.ndarray:
    """Return slow activity, an alpha rhythm and sensor noise."""
    lag = np.arange(n_times) / sfreq
    alpha = np.exp(-lag / 0.15) * np.cos(2 * np.pi * 10 * lag)
    return np.exp(-lag / 0.05) + 0.7 * alpha + 0.02 * (lag == 0)


def simulated(info: mne.Info, gamma: np.ndarray, q: int, r: int) -> mne.EpochsArray:
    delta = np.exp(0.2 * np.random.default_rng(0).standard_normal(r))
    psi = toeplitz(autocovariance(q, info["sfreq"]))
    data = mne_kron3.KroneckerModel(gamma, psi, delta).sample(rng=1)
    return mne.EpochsArray(np.ascontiguousarray(np.moveaxis(data, 2, 0)), info)


def simple(p: int, q: int, r: int) -> mne.EpochsArray:
    mixing = np.random.default_rng(2).standard_normal((p, p)) / np.arange(1, p + 1)
    gamma = 1e-26 * (mixing @ mixing.T + 0.01 * np.eye(p))
    return simulated(mne.create_info(p, 521.0, "mag"), gamma, q, r)


def against_mne(work: str, epochs: mne.BaseEpochs, target: float) -> float:
    fits = []
    ours, theirs = seconds(
        lambda: fits.append(mne_kron3.compute_covariance(epochs)),
        partial(mne.compute_covariance, epochs),
    )
    raw = f"{ours:.2f} s, {fits[0].model.n_iter} sweeps; MNE {theirs:.2f} s"
    report(work, "time over MNE's empirical", ours / theirs, target, raw)
    return ours


def bare_products(p: int, q: int, r: int, n_sweeps: int) -> Callable:
    """Return the four matrix products of each sweep, in float64 on folded data."""
    data = np.random.default_rng(0).standard_normal((p, r * q))
    spatial, temporal, out = np.eye(p), np.eye(q // 2), np.empty_like(data)
    halves = data.reshape(-1, q // 2)

    def run():
        for _ in range(n_sweeps):
            np.matmul(spatial, data, out=out)
            halves.T @ halves
            np.matmul(halves, temporal, out=out.reshape(halves.shape))
            data @ data.T

    return run


def paper():
    work, epochs = "148×200×509, simulated", simple(148, 200, 509)
    against_mne(work, epochs, 0.5)
    fit = partial(mne_kron3.compute_covariance, epochs)
    size = epochs.get_data(copy=False).nbytes
    theirs = peak_bytes(partial(mne.compute_covariance, epochs)) / size
    measure = "peak extra memory over the data's size"
    report(work, measure, peak_bytes(fit) / size, 1.5, f"MNE {theirs:.1f}")

    def one_thread():
        with threadpool_limits(1):
            fit()

    peers = {
        "MNE's shrunk": partial(mne.compute_covariance, epochs, method="shrunk"),
        "the paper's EM": partial(fit, solver="em"),
        "the sweeps' bare products": bare_products(148, 200, 509, fit().model.n_iter),
        "one thread": one_thread,
    }
    for name, peer in peers.items():
        ours, theirs = seconds(fit, peer, repeats=1 if "MNE" in name else REPEATS)
        raw = f"{ours:.2f} s; {theirs:.2f} s"
        report(work, f"time over {name}", ours / theirs, None, raw)


def eeg():
    raws = [mne_kron3.preprocess(recordings.read_eegbci(1, run)) for run in range(3, 8)]
    epochs = mne.make_fixed_length_epochs(mne.concatenate_raws(raws), preload=True)
    against_mne(f"Real EEG, 64×160×{len(epochs)}", epochs, 1.0)


def meeg():
    info = recordings.sample_info()
    info["bads"] = []
    cov = mne.read_cov(recordings.data_dir() / "sample/sample_audvis-cov.fif")
    gamma = cov.pick_channels(info.ch_names).data
    gamma += 0.01 * np.diag(np.diagonal(gamma))
    work = "306 MEG + 60 EEG with SSP, ×421×300, simulated"
    against_mne(work, simulated(info, gamma, 421, 300), 0.7)


def toeplitz_step():
    for q in (128, 512, 2048):
        root = np.linalg.cholesky(toeplitz(autocovariance(q, 250.0)))
        vectors = root @ np.random.default_rng(0).standard_normal((q, 4 * q))
        scatter = vectors @ vectors.T
        # Both solvers get the same q vectors, which have the scatter of all.
        vectors = np.linalg.cholesky(scatter * q / np.diagonal(scatter).mean())
        lags = {}

        def ours(q=q, vectors=vectors, lags=lags):
            with borrowed_threads():
                psi = TemporalFactor(q, Options())
                folded = psi.arrange(vectors.T)
                psi.update([folded[:, x].T @ folded[:, x] for x in psi.parts], 1e-6)
                lags["ours"] = psi.matrix()[0]

        def theirs(q=q, vectors=vectors, lags=lags):
            with NMLSolver(q) as solver:
                x = solver.solve(vectors.astype(complex))["x"]
            lags["theirs"] = np.append(2 * x[0], x[1:])

        a, b = seconds(ours, theirs, repeats=1 if q > 512 else REPEATS)
        apart = np.abs(lags["ours"] - lags["theirs"]).max()
        raw = f"{a:.3g} s; {b:.3g} s; lags agree to {apart:.0e}"
        report(f"Toeplitz step, q = {q}", "time over nml-toeplitz", a / b, 0.33, raw)


def growth():
    fits = [
        partial(mne_kron3.compute_covariance, simple(64, 200, r)) for r in (300, 3000)
    ]
    work = "64×200, 3,000 epochs over 300, simulated"
    few, many = seconds(*fits)
    report(work, "growth of time", many / few, 12, f"{many:.2f} s; {few:.2f} s")
    few, many = (peak_bytes(fit) / 1e6 for fit in fits)
    report(work, "growth of memory", many / few, 12, f"{many:.0f} MB; {few:.0f} MB")


def long(q: int = 4096):
    epochs, peaks = simple(64, q, 100), []
    ours, theirs = seconds(
        lambda: peaks.append(peak_bytes(partial(mne_kron3.compute_covariance, epochs))),
        partial(mne.compute_covariance, epochs),
        repeats=1,
    )
    raw = f"{ours:.0f} s and {peaks[0] / 1e9:.1f} GB; MNE {theirs:.1f} s"
    work = f"64×{q}×100, simulated"
    report(work, "time over MNE's empirical", ours / theirs, None, raw)


PARTS = {
    **{part.__name__: part for part in (paper, eeg, meeg, toeplitz_step, growth, long)},
    "limit": partial(long, MAX_DENSE),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    mne.set_log_level("error")
    print(f"{platform.machine()}, MNE {mne.__version__}, NumPy {np.__version__}\n")
    print("| Work | Measure | Ratio | Target | Measured |\n|---|---|---|---|---|")
    for name in parser.parse_args().parts or list(PARTS)[:-1]:
        if name in ("eeg", "meeg") and not recordings.data_dir().is_dir():
            print(f"| {name} | skipped: set MNE_KRON3_DATA | | | |")
        else:
            PARTS[name]()
