"""A paragraph for the methods section of a paper."""

import mne
from mne.io.constants import FIFF

from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.summary import summarize
from mne_kron3._epochs.channels import has_average_reference
from mne_kron3._report.context import Context
from mne_kron3._version import __version__

_TEMPORAL = {
    "toeplitz": "a stationary (Toeplitz) temporal covariance",
    "persymmetric": "a persymmetric temporal covariance",
    "unrestricted": "an unrestricted temporal covariance",
    "identity": "independent samples",
}
_TRIAL = {
    "diagonal": "one variance per trial",
    "unrestricted": "an unrestricted covariance between trials",
    "identity": "equal, independent trials",
}
_TRENDS = {1: "level", 2: "level and slope"}

REFERENCE = (
    "Roś, Bijma, de Gunst and de Munck (2014). A three domain covariance framework "
    "for EEG/MEG data. arXiv:1410.2522."
)


def methods_paragraph(cov: Kron3Covariance, context: Context) -> str:
    """Describe this fit, and nothing that was not done in it."""
    summary = summarize(cov, "make_report")
    settings, times = summary.settings, cov.times
    sentences = [
        preprocessing_sentences(summary.info, cov["projs"], context),
        "The noise was modelled as the Kronecker product of a spatial covariance, "
        f"{_TEMPORAL[settings['temporal']]} and {_TRIAL[settings['trial']]} (Roś et "
        f"al., 2014). It was estimated with mne_kron3 {__version__} and MNE-Python "
        f"{mne.__version__} from {len(cov.events)} epochs, from {times[0]:.3g} to "
        f"{times[-1]:.3g} s at {summary.info['sfreq']:g} Hz, on "
        f"{summary.info['nchan']} channels of rank {summary.rank}.",
    ]
    if not settings["keep_sample_mean"]:
        weighted = settings["weighted_mean"] and settings["trial"] == "diagonal"
        how = ", weighted by the inverse trial variances," if weighted else ""
        sentences.append(f"Each condition's mean{how} was subtracted.")
    if trend := _TRENDS.get(summary.trend_order):
        sentences.append(f"Each epoch's {trend} was left out of the likelihood.")
    by_em = settings["temporal"] == "toeplitz" and settings["solver"] == "em"
    sentences.append(
        "The factors were fitted by alternating maximum likelihood"
        + (", the temporal one by EM on a circulant embedding." if by_em else ".")
    )
    if summary.has_floor:
        sentences.append(
            f"A spectral floor of {settings['floor']:g} times the mean variance kept "
            "stop bands out of the fit."
        )
    if shrinkage := summary.shrinkage:
        sentences.append(f"The spatial factor was shrunk by {shrinkage:.2g}.")
    state = "converged in" if cov.converged else "had not converged after"
    sentences.append(f"The fit {state} {summary.n_sweeps} sweeps.")
    if settings["model"] == "components":
        sentences.append(
            "The residuals were then separated into spatial components, each with its "
            "own spectrum and trial variances, so that the model is a sum of Kronecker "
            "products."
        )
    if not summary.is_gamma:
        sentences.append(
            "The spatial covariance given to MNE-Python was that of one sample, "
            "estimated with the trials' weights."
        )
    return " ".join(sentences)


def preprocessing_sentences(
    info: mne.Info, projs: list[mne.Projection], context: Context
) -> str:
    """Describe the filter and the reference."""
    return " ".join([_filter(info, *context.band), *_reference(info, projs)])


def _filter(info: mne.Info, l_freq: float | None, h_freq: float | None) -> str:
    low, high = info["highpass"], info["lowpass"]
    if not (low or high < info["sfreq"] / 2):
        return "No filter is recorded for the data."
    text = f"The data had a pass band of {low:g} to {high:g} Hz"
    sides = {"high-pass": l_freq, "low-pass": h_freq}
    if edges := [f"a {side} at {x:g} Hz" for side, x in sides.items() if x]:
        text += (
            f", after {' and '.join(edges)} (first-order Butterworth, forward and "
            "backward)"
        )
    return f"{text}."


def _reference(info: mne.Info, projs: list[mne.Projection]) -> list[str]:
    if "eeg" not in info.get_channel_types():
        return []
    if has_average_reference(info) or any(
        proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF for proj in projs
    ):
        return ["The EEG was referenced to the average of its good channels."]
    if info["custom_ref_applied"]:
        return [
            "The EEG had been re-referenced, to channels that its file does not name."
        ]
    return ["The EEG kept the reference that it came with."]
