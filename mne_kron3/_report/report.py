"""The report's sections."""

import platform
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

import mne
import numpy as np
import scipy

from mne_kron3._covariance.covariance import Kron3Covariance, record_of
from mne_kron3._epochs.loading import Runs
from mne_kron3._models.temporal.spectra import frequencies
from mne_kron3._report.diagnosis import BLAME, Diagnosis, diagnose
from mne_kron3._report.methods import REFERENCE, methods_paragraph
from mne_kron3._support.figures import open_axes
from mne_kron3._support.types import Verbose
from mne_kron3._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_N_NOISIEST = 10


@mne.verbose
def make_report(
    cov: Kron3Covariance,
    epochs: Runs,
    *,
    title: str = "Noise in space, time and trials",
    verbose: Verbose = None,
) -> "mne.Report":
    """Build a report of a fit, and of how well it whitens the epochs.

    Parameters
    ----------
    cov : Kron3Covariance
        The fit.
    epochs : mne.Epochs | list of mne.Epochs
        The trials that were fitted, or others with the same channels and times.
    title : str
        The heading of the page.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    report : mne.Report
        The factors, a check of the whitening, the noisiest trials, the rank, the
        settings and a methods paragraph. Write it with :meth:`mne.Report.save`.
    """
    return build_report(cov, diagnose(cov, epochs), title)


def build_report(
    cov: Kron3Covariance, diagnosis: Diagnosis, title: str
) -> "mne.Report":
    """Lay out a fit and its diagnosis."""
    report = mne.Report(title=title, image_format="png", verbose="error")
    add_figure(
        report,
        cov.plot_summary(show=False),
        "The three factors",
        "Γ carries the units. The variances in Ψ and Δ have a mean of 1.",
    )
    add_figure(
        report,
        _plot_whitening(diagnosis),
        "Check of the whitening",
        "Whitened by MNE with Γ, the residuals have a mean power of "
        f"{diagnosis.mean_power:.2f}, where 1 is right. With all three factors the "
        "spectrum should be flat in the pass band, and the power steady over the "
        "epoch. It stays below 1 by the share of the stop band.",
    )
    sections = {
        "Noisiest trials": _noisiest(diagnosis),
        "Rank": _rank(cov),
        "Settings and versions": _settings(cov),
        "Methods": paragraph(methods_paragraph(cov)) + paragraph(REFERENCE),
    }
    for heading, html in sections.items():
        report.add_html(html, heading, tags=("covariance",))
    return report


def add_figure(report: "mne.Report", fig: "Figure", title: str, caption: str) -> None:
    """Add a figure, and close it."""
    import matplotlib.pyplot as plt

    report.add_figure(fig, title, caption=caption, tags=("covariance",))
    plt.close(fig)


def paragraph(text: str) -> str:
    """Return HTML that shows the text as it is."""
    return f"<p>{escape(text)}</p>"


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return HTML that shows each cell as it is."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(x))}</{tag}>' for x in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return (
        f'<table class="table table-sm"><thead>{line("th", heads)}</thead>'
        f"<tbody>{body}</tbody></table>"
    )


def _plot_whitening(diagnosis: Diagnosis) -> "Figure":
    fig, (left, right) = open_axes(None, 2, (9, 3.3))
    times = diagnosis.recording.times
    freqs = frequencies(len(times), diagnosis.recording.info["sfreq"])
    for name, color in zip(diagnosis.spectra, ("0.4", "C0"), strict=True):
        left.semilogy(freqs, diagnosis.spectra[name] + 1e-12, color=color, label=name)
        right.plot(times, diagnosis.courses[name], color=color)
    for ax in (left, right):
        ax.axhline(1, color="0.7", linewidth=0.8, zorder=0)
    left.legend(title="Whitened with", frameon=False)
    left.set(title="Spectrum", xlabel="Frequency (Hz)", ylabel="Whitened power")
    right.set(title="Power over the epoch", xlabel="Time (s)", ylim=(0, None))
    return fig


def _noisiest(diagnosis: Diagnosis) -> str:
    rows = [
        (
            diagnosis.recording.name(trial),
            diagnosis.event_names[trial],
            f"{diagnosis.delta[trial]:.3g}",
            ", ".join(f"{name} (×{x:,.0f})" for name, x in diagnosis.blamed(trial))
            or "none stands out",
        )
        for trial in np.argsort(-diagnosis.delta)[:_N_NOISIEST].tolist()
    ]
    note = (
        f"Epochs count from 0. The median δ is {np.median(diagnosis.delta):.3g}. In "
        "brackets is a channel's power, whitened in time, over its median across "
        f"epochs. It is blamed if that is {BLAME:g} times that of the typical channel."
    )
    return table(("Epoch", "Event", "δ", "Channels to blame"), rows) + paragraph(note)


def _rank(cov: Kron3Covariance) -> str:
    reasons = record_of(cov, "make_report").rank_reasons
    rows = [
        (name.upper(), rank, reasons.get(name, "picked after the fit"))
        for name, rank in cov.rank.items()
    ]
    return table(("Channels", "Rank", "Why"), rows)


def _settings(cov: Kron3Covariance) -> str:
    record = record_of(cov, "make_report")
    facts = {
        "window": f"{record.times[0]:g} to {record.times[-1]:g} s",
        "sampling rate": f"{record.sfreq:g} Hz",
        "pass band": f"{record.info['highpass']:g} to {record.info['lowpass']:g} Hz",
        "projectors": ", ".join(proj["desc"] for proj in cov["projs"]) or "none",
        **record.settings,
        "mne_kron3": __version__,
        "MNE-Python": mne.__version__,
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "Python": platform.python_version(),
    }
    return table(("Setting", "Value"), facts.items())
