"""The paper's preprocessing."""

from typing import Any, TypeVar

import mne
import numpy as np
from scipy import fft, signal

from mne_kron3._epochs.channels import data_channels, has_average_reference
from mne_kron3._support.checks import check_option, check_positive
from mne_kron3._support.messages import logger, warn
from mne_kron3._support.types import Verbose

Inst = TypeVar("Inst", mne.io.BaseRaw, mne.BaseEpochs)

_BUTTERWORTH = {"order": 1, "ftype": "butter", "output": "sos"}


@mne.verbose
def preprocess(
    inst: Inst,
    *,
    l_freq: float | None = 0.5,
    h_freq: float | None = 40.0,
    sfreq: float | None = None,
    reference: str | None = "average",
    verbose: Verbose = None,
) -> Inst:
    """Band-pass, resample and re-reference, as the paper does.

    The filter is a Butterworth of order 1, run forward and backward, so its gain is
    ½ at ``l_freq`` and ``h_freq``. No baseline is subtracted.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs
        The data, which are not changed. Give the Raw if you have it: Epochs are
        mirrored at their ends, which only approximates what lay beyond.
    l_freq, h_freq : float | None
        The edges of the pass band in Hz. None leaves that side open.
    sfreq : float | None
        The new sampling rate in Hz. Find the events of a Raw after this step.
    reference : "average" | None
        Add the EEG average reference as a projector, or leave the reference alone.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    inst : mne.io.Raw | mne.Epochs
        A loaded copy of the same kind. Bad channels stay in, marked; a NaN or an
        infinity in them, or in a span annotated as bad, becomes 0.
    """
    if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs):
        raise TypeError(f"Expected Raw or Epochs, got {type(inst).__name__}.")
    check_option("reference", reference, ("average", None))
    for name, value in (("l_freq", l_freq), ("h_freq", h_freq), ("sfreq", sfreq)):
        if value is not None and (name != "l_freq" or value != 0):
            check_positive(name, value)
    l_freq, nyquist = l_freq or None, inst.info["sfreq"] / 2
    if l_freq is not None and l_freq >= min(h_freq or nyquist, nyquist):
        raise ValueError(
            f"l_freq ({l_freq:g} Hz) must be below h_freq ({h_freq}) and below half "
            f"the sampling rate ({nyquist:g} Hz)."
        )
    if h_freq is not None and h_freq >= nyquist:
        logger.info("No low-pass: the data end at %g Hz, below h_freq", nyquist)
        h_freq = None

    inst = inst.copy().load_data()
    has_gaps = _clear_non_finite(inst)
    is_raw = isinstance(inst, mne.io.BaseRaw)
    if is_raw and (l_freq or h_freq):
        skipped = ("edge", "bad" if has_gaps else "bad_acq_skip")
        _filter(inst, l_freq, h_freq, skip_by_annotation=skipped)
    elif l_freq or h_freq:
        _filter_epochs(inst, l_freq, h_freq)
    if sfreq is not None and sfreq != inst.info["sfreq"]:
        inst.resample(sfreq, **({} if is_raw else {"pad": "reflect"}))
        if is_raw:
            logger.warning(
                "Resampled to %g Hz: events found earlier are void. Find them again "
                "in the Raw that preprocess returns.",
                sfreq,
            )
    n_eeg = len(mne.pick_types(inst.info, eeg=True))
    if reference and n_eeg > 1 and not has_average_reference(inst.info):
        inst.set_eeg_reference("average", projection=True, ch_type="eeg")
    return inst


def _clear_non_finite(inst: Inst) -> bool:
    """Zero what is marked as bad, since filters and projectors would spread it.

    Tell whether a good channel had such gaps. Raise for any that are not marked.
    """
    has_gaps = False
    for row in data_channels(inst.info, ref_meg=True):
        if np.isfinite(inst.get_data([row], verbose="error")).all():
            continue
        if inst.ch_names[row] not in inst.info["bads"]:
            _check_unmarked(inst, row)
            has_gaps = True
        inst.apply_function(lambda x: np.where(np.isfinite(x), x, 0), [row])
    return has_gaps


def _check_unmarked(inst: Inst, row: int) -> None:
    if isinstance(inst, mne.io.BaseRaw):
        data, times = inst.get_data(row, reject_by_annotation="omit", return_times=True)
    else:
        data, times = inst.get_data(row), inst.times
    if (broken := np.argwhere(~np.isfinite(data))).size:
        epoch = f"epoch {broken[0, 0]}, " if data.ndim == 3 else ""
        raise ValueError(
            f"NaN or infinity in channel {inst.ch_names[row]}, {epoch}at "
            f"{times[broken[0, -1]]:g} s. A filter would spread it: mark the channel "
            "as bad, or drop or annotate that part as bad."
        )


def _filter(
    inst: Inst, l_freq: float | None, h_freq: float | None, **more: Any
) -> None:
    inst.filter(l_freq, h_freq, method="iir", iir_params=dict(_BUTTERWORTH), **more)


def _filter_epochs(
    epochs: mne.BaseEpochs, l_freq: float | None, h_freq: float | None
) -> None:
    """Filter as if each epoch were mirrored without end, which the DCT does.

    MNE's padding would pin both ends of every epoch to zero.
    """
    sfreq, n_times = epochs.info["sfreq"], len(epochs.times)
    if n_times < 2:
        raise ValueError("Epochs of one sample cannot be filtered. Give the Raw.")
    if l_freq is not None and n_times / sfreq < 1 / l_freq:
        warn(
            f"Epochs of {n_times / sfreq:.2g} s are shorter than one period of "
            f"l_freq={l_freq:g} Hz, so the high-pass does little more than remove "
            "their level. Filtering the Raw before epoching would be better."
        )
    design = mne.filter.create_filter(
        None, sfreq, l_freq, h_freq, method="iir", iir_params=dict(_BUTTERWORTH)
    )
    _, response = signal.sosfreqz(design["sos"], np.linspace(0, np.pi, n_times))
    rows = data_channels(epochs.info, ref_meg=True)
    spectra = fft.dct(epochs.get_data(rows), type=1) * np.abs(response) ** 2
    # Only MNE's own filter may record the new band in info. Its output is replaced.
    with mne.use_log_level("error"):
        _filter(epochs, l_freq, h_freq)
    epochs.get_data(copy=False)[:, rows] = fft.idct(spectra, type=1)
