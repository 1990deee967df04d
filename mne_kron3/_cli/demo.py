"""A simulation with a known truth, from the covariance to an effect and a dipole."""

import warnings
from pathlib import Path

import matplotlib
import mne
import numpy as np

from mne_kron3 import stats
from mne_kron3._covariance.compute import compute_covariance
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._dipole.figure import plot_dipoles
from mne_kron3._dipole.fit import fit_dipoles
from mne_kron3._dipole.table import dipole_table
from mne_kron3._epochs.channels import positions
from mne_kron3._evoked.averaging import average
from mne_kron3._report.page import table
from mne_kron3._report.report import add_figure, make_report
from mne_kron3._simulation.eeg import cap, realistic_eeg
from mne_kron3._support.files import atomic_write
from mne_kron3._support.types import Array

_FIGURES = ("factors.png", "components.png", "averages.png", "effect.png", "dipole.png")
_FILES = (*_FIGURES, "demo-cov.h5", "report.html")
_SFREQ, _N_EPOCHS, _N_SOURCES, _PEAK = 100.0, 100, 24, 0.1
_TIMES = np.arange(-20, 41) / _SFREQ
_WAVE = 50e-9 * np.exp(-(((_TIMES - _PEAK) / 0.04) ** 2))
_CENTRE, _RADIUS = np.array([0.0, 0.0, 0.04]), 0.09
_METHODS = (
    "mne.fit_dipole, MNE's covariance and average",
    "mne_kron3.fit_dipoles, components, over a window",
)
_NEXT = """
Try next
  Open {report}
  Fit a recording:  mne-kron3 fit FILE --out results --model components
  Ask a question:   mne-kron3 fit FILE --events a b --contrast "a - b" --out answers
  In your script:   cov = mne_kron3.compute_covariance(epochs, model="components")
  Follow a study:   examples/plot_study.py"""


def run_demo(out: Path, seed: int, overwrite: bool) -> None:
    """Print the errors against the truth, and write the figures and the report."""
    matplotlib.use("agg")
    if not overwrite and any((out / name).exists() for name in _FILES):
        raise FileExistsError(f"{out} has a demo already. Use --overwrite, or --out.")
    out.mkdir(parents=True, exist_ok=True)
    print(
        f"Simulating {_N_EPOCHS} EEG epochs with alpha, blinks and muscle; every tenth "
        "is noisy.\nThe electrodes are 3 mm off where the fits believe them to be."
    )
    rng, info = np.random.default_rng(seed), cap("biosemi32", _SFREQ)
    sphere = mne.make_sphere_model(_CENTRE, _RADIUS)
    noise = realistic_eeg(info, _N_EPOCHS, len(_TIMES), rng)
    noise[::10] *= 3
    places, fields = _sources(info, sphere, rng)
    # Random signs give each source's average new noise of the same covariance.
    signs = rng.choice([-1, 1], (_N_SOURCES, _N_EPOCHS, 1, 1))
    recordings = [
        mne.EpochsArray(
            sign * noise + np.outer(field, _WAVE),
            info,
            tmin=_TIMES[0],
            baseline=(None, 0),
        )
        for sign, field in zip(signs, fields, strict=True)
    ]

    # The artefacts are planted, so warnings of them would tell nothing.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        epochs = recordings[0]
        cov = compute_covariance(epochs, model="components")
        print(f"{cov}\n")
        effect_figure, answer = _effect(noise, fields[0], info)
        print(*answer, "", sep="\n")
        rows = _errors(recordings, cov, sphere, places)
        evoked = average(epochs, cov)
        evoked.comment = "Simulated response"
        dipoles, residual = _fit(evoked, cov, sphere)
        report = make_report(cov, epochs, title="mne_kron3 demo: simulated EEG")
    print(f"Mean error of the position over {_N_SOURCES} dipoles, ± its standard error")
    for name, error in rows:
        print(f"  {name:<52}{error:>15}")
    truth = ", ".join(f"{x:.1f}" for x in 1e3 * places[0])
    print(
        f"\nThe first dipole, which truly lies at ({truth}) mm\n{dipole_table(dipoles)}"
    )

    figures = (
        cov.plot_summary(show=False),
        cov.plot_components(slice(5), show=False),
        _plot_averages({"Plain average": epochs.average(), "Weighted average": evoked}),
        effect_figure,
        plot_dipoles(dipoles, evoked, residual, bem=sphere, show=False),
    )
    for name, write in zip(
        _FILES, [*(x.savefig for x in figures), cov.save], strict=False
    ):
        with atomic_write(out / name, overwrite=overwrite) as scratch:
            write(scratch)
    add_figure(report, effect_figure, "Effect", " ".join(answer))
    add_figure(report, figures[-1], "Dipole", f"It truly lies at ({truth}) mm.")
    report.add_html(
        table(("Fit", "Error"), rows), "Dipole errors", tags=("covariance",)
    )
    with atomic_write(out / _FILES[-1], overwrite=overwrite) as scratch:
        report.save(scratch, open_browser=False)
    print(f"\nWrote {', '.join(_FILES)} in {out}")
    print(_NEXT.format(report=out / _FILES[-1]))


def _effect(
    noise: Array, field: Array, info: mne.Info
) -> tuple["matplotlib.figure.Figure", list[str]]:
    """Compare targets, whose response peaks at 20 µV, with standards at 10 µV."""
    is_target = np.arange(_N_EPOCHS) % 3 == 0
    response = np.outer(field, _WAVE)
    response *= 20e-6 / np.abs(response).max()
    data = noise + np.where(is_target, 1, 0.5)[:, None, None] * response
    events = np.column_stack([np.arange(_N_EPOCHS) * 100, 0 * is_target, 2 - is_target])
    epochs = mne.EpochsArray(
        data, info, events, _TIMES[0], {"target": 1, "standard": 2}
    )
    regression = stats.linear_regression(epochs, baseline=(None, 0))
    effect = regression.contrast("target - standard")
    row = int(np.abs(field).argmax())
    channel = info.ch_names[row]
    measure = effect.measure("mean", picks=channel, tmin=0.05, tmax=0.15)
    is_measured = (measure.tmin <= effect.beta.times) & (
        effect.beta.times <= measure.tmax
    )
    truth = 0.5e6 * response[row, is_measured].mean()
    return effect.plot(channel, show=False), [
        f"{measure}. The truth is {truth:.3g} µV.",
        str(effect.test(tmin=0, rng=0)),
    ]


def _sources(
    info: mne.Info, sphere: mne.bem.ConductorModel, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return positions in the upper brain, and their fields at misplaced electrodes."""
    places, axes = rng.standard_normal((2, _N_SOURCES, 3))
    places[:, 2] = np.abs(places[:, 2])
    places, axes = (
        x / np.linalg.norm(x, axis=1, keepdims=True) for x in (places, axes)
    )
    places = _CENTRE + places * rng.uniform(0.04, 0.065, (_N_SOURCES, 1))
    true = info.copy()
    for channel, point in zip(true["chs"], positions(info), strict=True):
        channel["loc"][:3] = point + rng.normal(0, 0.003, 3)
    ones = np.ones(_N_SOURCES)
    dipoles = mne.Dipole(ones.cumsum(), places, ones, axes, ones)
    fields = mne.make_forward_dipole(dipoles, sphere, true)[0]["sol"]["data"].T
    return places, fields - fields.mean(axis=1, keepdims=True)


def _fit(
    evoked: mne.Evoked, cov: Kron3Covariance, sphere: mne.bem.ConductorModel
) -> tuple[list[mne.Dipole], mne.Evoked]:
    return fit_dipoles(evoked, cov, sphere, tmin=0.0, tmax=0.2, head_error="typical")


def _errors(
    recordings: list[mne.EpochsArray],
    cov: Kron3Covariance,
    sphere: mne.bem.ConductorModel,
    places: Array,
) -> list[tuple[str, str]]:
    # Each average's peak is one sample of an Evoked, so that MNE sets up once.
    peaks = np.array([x.average().data[:, np.argmax(_WAVE)] for x in recordings])
    plain = mne.EvokedArray(peaks.T, recordings[0].info, nave=_N_EPOCHS)
    usual = mne.compute_covariance(recordings[0], tmax=0, verbose="error")
    found = (
        mne.fit_dipole(plain, usual, sphere)[0].pos,
        [_fit(average(x, cov), cov, sphere)[0][0].pos[0] for x in recordings],
    )
    errors = 1e3 * np.linalg.norm(np.array(found) - places, axis=2)
    return [
        (name, f"{x.mean():.1f} ± {x.std(ddof=1) / len(x) ** 0.5:.1f} mm")
        for name, x in zip(_METHODS, errors, strict=True)
    ]


def _plot_averages(averages: dict[str, mne.Evoked]) -> "matplotlib.figure.Figure":
    import matplotlib.pyplot as plt

    fig, row = plt.subplots(1, 2, figsize=(9, 3.3), sharey=True, layout="constrained")
    for ax, (title, evoked) in zip(row, averages.items(), strict=True):
        ax.plot(evoked.times, 1e6 * evoked.data.T, color="0.2", linewidth=0.4)
        ax.set(title=title, xlabel="Time (s)")
    row[0].set(ylabel="EEG (µV)")
    return fig
