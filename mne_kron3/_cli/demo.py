"""A simulation with a known truth, from the covariance to the dipole."""

from pathlib import Path

import matplotlib
import mne
import numpy as np

from mne_kron3._covariance.compute import compute_covariance
from mne_kron3._dipole.fit import fit_dipoles
from mne_kron3._epochs.channels import blank_evoked, positions, projector
from mne_kron3._evoked.averaging import average
from mne_kron3._models.kronecker.errors import relative_error
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._report.report import add_figure, make_report, table
from mne_kron3._simulation.epochs import simulate_epochs
from mne_kron3._simulation.factors import (
    plausible_delta,
    plausible_gamma,
    plausible_psi,
)
from mne_kron3._support.files import atomic_write

_FILES = ("factors.png", "averages.png", "demo-cov.h5", "report.html")
_SFREQ, _N_EPOCHS, _PEAK = 200.0, 200, 0.1
_TIMES = np.arange(-40, 61) / _SFREQ
_POSITION = np.array([0.04, 0.01, 0.08])


def run_demo(out: Path, seed: int, overwrite: bool) -> None:
    """Print the errors against the truth, and write the figures and the report."""
    matplotlib.use("agg")
    if not overwrite and any((out / name).exists() for name in _FILES):
        raise FileExistsError(f"{out} has a demo already. Use --overwrite, or --out.")
    out.mkdir(parents=True, exist_ok=True)
    print(f"Simulating {_N_EPOCHS} EEG epochs with one dipole; every tenth is noisy.")
    epochs, truth, sphere = _simulate(np.random.default_rng(seed))

    cov = compute_covariance(epochs)
    errors = relative_error(KroneckerModel(cov.gamma, cov.psi, cov.delta), truth)
    print(f"{cov}\n\nRelative squared error against the truth")
    names = ("whole covariance", "space (Gamma)", "time (Psi)", "trials (Delta)")
    for name, error in zip(names, errors, strict=True):
        print(f"  {name:<58}{error:8.1e}")

    plain, weighted = epochs.average(), average(epochs, cov)
    usual = mne.compute_covariance(epochs, tmax=0, verbose="error")
    at_peak = [x.copy().crop(_PEAK, _PEAK) for x in (plain, weighted)]
    fits = {
        "mne.fit_dipole, MNE's covariance and average": (
            mne.fit_dipole(at_peak[0], usual, sphere)[0]
        ),
        "mne.fit_dipole, this covariance and the weighted average": (
            mne.fit_dipole(at_peak[1], cov, sphere)[0]
        ),
        "mne_kron3.fit_dipoles over a window": (
            fit_dipoles(weighted, cov, sphere, tmin=0.0, tmax=0.25)[0][0]
        ),
    }
    rows = [
        (name, f"{1e3 * np.linalg.norm(dipole.pos[0] - _POSITION):.1f} mm")
        for name, dipole in fits.items()
    ]
    print("\nError of the dipole's position, in this one draw")
    for name, distance in rows:
        print(f"  {name:<58}{distance:>8}")

    report = make_report(cov, epochs, title="mne_kron3 demo: simulated EEG")
    averages = _plot_averages({"Plain average": plain, "Weighted by 1/δ": weighted})
    writers = (cov.plot_summary(show=False).savefig, averages.savefig, cov.save)
    for name, write in zip(_FILES, writers, strict=False):
        with atomic_write(out / name, overwrite=overwrite) as scratch:
            write(scratch)
    add_figure(report, averages, "Averages", "The dipole's response peaks at 0.1 s.")
    report.add_html(table(("Fit", "Error"), rows), "Dipoles", tags=("covariance",))
    with atomic_write(out / _FILES[-1], overwrite=overwrite) as scratch:
        report.save(scratch, open_browser=False)
    print(f"\nWrote {', '.join(_FILES)} in {out}")


def _simulate(
    rng: np.random.Generator,
) -> tuple[mne.EpochsArray, KroneckerModel, mne.bem.ConductorModel]:
    montage = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(montage.ch_names, _SFREQ, "eeg").set_montage(montage)
    info = blank_evoked(info).set_eeg_reference(projection=True).info
    sphere = mne.make_sphere_model("auto", "auto", info)

    # The noise grows toward the back of the head, as alpha does.
    mixing = projector(info["projs"], info.ch_names) * (0.8 - 3 * positions(info)[:, 1])
    delta = plausible_delta(_N_EPOCHS, rng)
    delta[::10] *= 10
    truth = KroneckerModel(
        mixing @ plausible_gamma(info) @ mixing.T,
        plausible_psi(len(_TIMES), _SFREQ),
        delta,
    )
    lag = _TIMES - _PEAK
    amplitude = 100e-9 * np.exp(-((lag / 0.05) ** 2)) * np.cos(2 * np.pi * 8 * lag)
    pos, ori = (np.tile(x, (len(lag), 1)) for x in (_POSITION, [0, 0.6, 0.8]))
    epochs = simulate_epochs(
        info,
        tmin=_TIMES[0],
        gamma=truth.gamma,
        psi=truth.psi,
        delta=truth.delta,
        dipole=mne.Dipole(_TIMES, pos, amplitude, ori, np.full(len(lag), 100.0)),
        bem=sphere,
        rng=rng,
    )
    return epochs, truth, sphere


def _plot_averages(averages: dict[str, mne.Evoked]) -> "matplotlib.figure.Figure":
    import matplotlib.pyplot as plt

    fig, row = plt.subplots(1, 2, figsize=(9, 3.3), sharey=True, layout="constrained")
    for ax, (title, evoked) in zip(row, averages.items(), strict=True):
        ax.plot(evoked.times, 1e6 * evoked.data.T, color="0.2", linewidth=0.4)
        ax.set(title=title, xlabel="Time (s)")
    row[0].set(ylabel="EEG (µV)")
    return fig
