"""The report's sections."""

import platform
import warnings
from typing import TYPE_CHECKING

import mne
import numpy as np
import scipy

from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.summary import summarize
from mne_kron3._epochs.loading import Runs
from mne_kron3._report.context import Context
from mne_kron3._report.diagnosis import MIN_RISE, MOST_CONDITIONS, Diagnosis, diagnose
from mne_kron3._report.figures import plot_averages, plot_whiteness
from mne_kron3._report.held_out import TOLERANCE
from mne_kron3._report.methods import REFERENCE, methods_paragraph
from mne_kron3._report.page import lay_out, paragraph, table
from mne_kron3._report.phrases import epoch_name
from mne_kron3._report.verdict import RESTATED, Verdict
from mne_kron3._support.types import Verbose
from mne_kron3._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_N_NOISIEST = 10
# On a narrow screen, MNE's table of contents would leave the figures little room.
_STYLE = """.scrolls { overflow-x: auto }
@media (max-width: 50em) {
  #toc { display: none }
  #content { width: 100%; margin-left: 0 }
}"""


@mne.verbose
def make_report(
    cov: Kron3Covariance,
    epochs: Runs,
    *,
    title: str = "Noise in space, time and trials",
    verbose: Verbose = None,
) -> "mne.Report":
    """Build a report that says what is wrong with the epochs, and what to do.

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
        A verdict, the conditions' responses with their bands, the plain and weighted
        averages, the factors, a check of the whitening on held-out trials, the noisiest
        trials, the rank, the settings and a methods paragraph. Write it with
        :meth:`mne.Report.save`.

    Notes
    -----
    Two thirds of the trials are fitted again, to compare the noise models and check
    the whitening on the other third. Trials that ``cov`` has not seen check ``cov``
    itself. An applied average reference hides a dead channel, so give epochs made with
    ``proj=False`` to have one found.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", RESTATED)
        diagnosis, context = diagnose(cov, epochs), Context()
    verdict = Verdict(cov, diagnosis, context)
    return build_report(cov, diagnosis, context, verdict, title)


def build_report(
    cov: Kron3Covariance,
    diagnosis: Diagnosis,
    context: Context,
    verdict: Verdict,
    title: str,
) -> "mne.Report":
    """Lay out a fit and its diagnosis."""
    report = mne.Report(title=title, image_format="png", verbose="error")
    report.add_custom_css(_STYLE)
    report.add_html(_verdict(verdict), "Verdict", tags=("covariance",))
    # Here, so that importing the package does not load pandas.
    from mne_kron3._report.responses import plot_responses

    if context.has_events and (fig := plot_responses(cov, diagnosis)):
        add_figure(
            report,
            fig,
            "Responses",
            "The weighted averages, without baseline correction, and the difference of "
            "the first two. Each band holds for one time and channel. This channel was "
            "chosen for its large t values, so its band is no test of the effect.",
        )
    if context.has_events:
        shown = diagnosis.conditions[:MOST_CONDITIONS]
        n_others = len(set(diagnosis.event_names)) - len(shown)
        add_figure(
            report,
            plot_averages(shown),
            "Plain and weighted averages",
            "A line for each good channel. The number on the right tells how many such "
            "trials a plain average would need to be as clean."
            + f" {n_others} more conditions are not shown."
            * bool(n_others),
        )
    add_figure(
        report,
        cov.plot_summary(show=False),
        "The three factors",
        "Γ carries the units. It counts all frequencies alike, so a channel with fast "
        "noise stands out more in it than by its amplitude. "
        "The variances in Ψ and Δ have a mean of 1. The spectrum "
        "is that of the residuals after Γ and Δ, which is what Ψ describes. Where it "
        "falls to the floor, as in a filter's stop band, the model ignores the data."
        + " The plot of δ counts only the epochs that were not dropped."
        * bool(
            context.numbers is not None and context.numbers[-1] >= len(context.numbers)
        ),
    )
    if (components := cov.components) is not None:
        # Topomaps are slow to draw.
        n_types = len(set(diagnosis.recording.info.get_channel_types()))
        picks = range(min(8 if n_types == 1 else 4, len(components.filters)))
        add_figure(
            report,
            cov.plot_components(list(picks), show=False),
            "The largest components",
            "Each with its share of the variance. Blinks are frontal, slow and in some "
            "trials; alpha peaks near 10 Hz; muscle is local, and fast.",
        )
    if white := diagnosis.whiteness:
        whose = "a fit like this one, of" if white.is_refit else "this fit, of"
        add_figure(
            report,
            plot_whiteness(white),
            "Check of the whitening",
            f"{white.n_trials} trials, whitened by {whose} {white.n_fitted} others. "
            "Each power should be 1. The check fails if one at the top left lies "
            f"{TOLERANCE:g} times beyond chance. MNE's whitener knows no trial "
            "variances, so single artefacts show at the top right, where the mean is "
            f"{white.in_mne.mean():.2f}. In a stop band the floor keeps the power low.",
        )
    sections = {
        "Noisiest trials": _noisiest(diagnosis, context),
        "Rank": _rank(cov),
        "Settings and versions": _settings(cov),
        "Methods": paragraph(methods_paragraph(cov, context)) + paragraph(REFERENCE),
    }
    for heading, html in sections.items():
        report.add_html(html, heading, tags=("covariance",))
    return report


def add_figure(report: "mne.Report", fig: "Figure", title: str, caption: str) -> None:
    """Add a figure, and close it."""
    import matplotlib.pyplot as plt

    report.add_figure(lay_out(fig), title, caption=caption, tags=("covariance",))
    plt.close(fig)


def _verdict(verdict: Verdict) -> str:
    kind = "warning" if verdict.warnings else "success"
    opening = verdict.warnings or ["Nothing is clearly wrong."]
    first, rest = ("".join(map(paragraph, x)) for x in (opening, verdict.notes))
    # Names may hold several spaces, which must survive copying.
    style = "white-space: pre-wrap"
    return f'<div class="alert alert-{kind} pb-0" style="{style}">{first}</div>{rest}'


def _noisiest(diagnosis: Diagnosis, context: Context) -> str:
    rows = [
        (
            epoch_name(diagnosis, context, trial),
            diagnosis.event_names[trial],
            f"{diagnosis.delta[trial]:.3g}",
            ", ".join(
                f"{name} (×{x:,.0f})" for name, x in diagnosis.loud_channels(trial)
            )
            or "none stands out",
        )
        for trial in np.argsort(-diagnosis.delta)[:_N_NOISIEST].tolist()
    ]
    note = (
        f"Epochs count from 0. The median δ is {np.median(diagnosis.delta):.3g}. In "
        "brackets is a channel's power, whitened in time, over its median across "
        f"epochs. It is listed if that is {MIN_RISE:g} times the typical channel's."
    )
    return table(("Epoch", "Event", "δ", "Loud channels"), rows) + paragraph(note)


def _rank(cov: Kron3Covariance) -> str:
    reasons = summarize(cov, "make_report").rank_reasons
    rows = [
        (name.upper(), rank, reasons.get(name, "picked after the fit"))
        for name, rank in cov.rank.items()
    ]
    return table(("Channels", "Rank", "Why"), rows)


def _settings(cov: Kron3Covariance) -> str:
    summary = summarize(cov, "make_report")
    facts = {
        "window": f"{cov.times[0]:g} to {cov.times[-1]:g} s",
        "sampling rate": f"{summary.info['sfreq']:g} Hz",
        "pass band": f"{summary.info['highpass']:g} to {summary.info['lowpass']:g} Hz",
        "projectors": ", ".join(proj["desc"] for proj in cov["projs"]) or "none",
        **summary.settings,
        "mne_kron3": __version__,
        "MNE-Python": mne.__version__,
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "Python": platform.python_version(),
    }
    return table(("Setting", "Value"), facts.items())
