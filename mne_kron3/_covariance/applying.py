"""The noise that a covariance implies for some data, after one set of checks."""

from dataclasses import replace

import mne
import numpy as np

from mne_kron3._covariance.averages import is_weighted_by_component
from mne_kron3._covariance.record import FitRecord, record_of
from mne_kron3._covariance.spatial import current_model, rows_in
from mne_kron3._epochs.channels import good_channels, indices, pick_info
from mne_kron3._epochs.cropping import samples_between
from mne_kron3._epochs.loading import Recording
from mne_kron3._epochs.matching import are_known, check_treated_alike, fingerprints_of
from mne_kron3._epochs.samples import find_baseline, shifted
from mne_kron3._models.noise import Noise
from mne_kron3._models.options import check_dense
from mne_kron3._models.temporal.covariance import Window
from mne_kron3._models.window import WindowNoise
from mne_kron3._support.checks import check_positive
from mne_kron3._support.messages import listed, warn
from mne_kron3._support.types import Array

# Whitened, a stop band has under a tenth of the pass band's power, not this much more.
_AMPLIFIED = 3.0


def modelled_channels(cov: mne.Covariance, info: mne.Info) -> list[str]:
    """Return the good channels of the covariance's types: EEG may weight MEG too."""
    record = record_of(cov)
    fitted = set(pick_info(record.info, cov.ch_names).get_channel_types())
    names = good_channels(info)
    kinds = info.get_channel_types(names)
    return [x for x, kind in zip(names, kinds, strict=True) if kind in fitted] or names


def noise_of_epochs(
    cov: mne.Covariance,
    recording: Recording,
    *,
    any_length: bool = False,
    **options: bool,
) -> WindowNoise:
    """Return the noise of a recording's samples; ``options`` are those of a `Window`.

    With ``any_length``, Ψ is continued beyond its lags, which will do for weights.
    """
    record, model = _checked_model(cov, recording.info)
    options["blank"] = recording.blank  # type: ignore[assignment]
    window = record.window(recording.times, recording.baseline, **options)
    if not any_length:
        _check_window(record, window, recording.times)
    noise = _in_window(model, window, recording.times)
    _check_band(record, recording.info, noise, recording.data[:8])
    return noise


def noise_of_evoked(
    cov: mne.Covariance,
    evoked: mne.Evoked,
    names: list[str],
    samples: slice = slice(None),
    dense: bool = False,
) -> tuple[WindowNoise, float]:
    """Return an average's noise, whose variances are 1, and a fit's inefficiency.

    The inverse of a Γ from N samples is too large by 1 / (1 − k/N), and least squares
    weighted by it has a variance that is too large by as much again.
    """
    check_evoked(evoked, names, samples)
    info, times = pick_info(evoked.info, names), evoked.times[samples]
    record, model = _checked_model(cov, info)
    data = np.nan_to_num(evoked.data[indices(evoked.info, names)], posinf=0, neginf=0)
    baseline = shifted(find_baseline(evoked, data), -(samples.start or 0))
    window = record.window(times, baseline, dense=dense)
    _check_window(record, window, times)
    if dense:
        check_dense(len(times))
    noise = _in_window(model, window, times)
    _check_band(record, info, noise, data[None, :, samples])

    values = np.linalg.eigvalsh(record.solution.gamma)
    unshrunk = 1 - record.solution.shrinkage * float(np.mean(values.mean() / values))
    n_samples = len(record.trials) * len(record.times) * noise.temporal.variances.mean()
    inefficiency = 1 / max(1 - len(noise.spatial.matrix) * unshrunk / n_samples, 0.1)
    is_weighted = is_weighted_by_component(evoked.info)
    variances = model.variances_of_mean(record.inclusion, is_weighted) / evoked.nave
    roots = np.sqrt(variances * inefficiency)
    spatial = replace(
        noise.spatial,
        matrix=noise.spatial.matrix / roots[:, None],
        colouring=noise.spatial.colouring * roots,
    )
    return replace(noise, spatial=spatial), inefficiency


def noise_to_draw(
    cov: mne.Covariance, info: mne.Info, times: Array
) -> tuple[WindowNoise, Array, Array]:
    """Return the noise at ``times`` of epochs like the fitted ones.

    With it come the (r, g) variances of the live epochs, and which samples are blank.
    """
    record, model = _checked_model(cov, info)
    start = samples_between(record.times[0], times[0], record.sfreq)
    baseline = shifted(record.temporal.baseline, record.first_fitted - start)
    window = record.window(times, baseline)
    if record.settings["temporal"] != "toeplitz":
        _check_window(record, window, times)
    variances = model.variances[record.source[record.source >= 0]]
    return model.in_window(window), variances, np.asarray(window.blank)


def were_fitted(cov: mne.Covariance, recording: Recording) -> Array:
    """Tell for each epoch of a recording whether it went into the covariance."""
    record, fingerprints = record_of(cov), None
    rows = indices(record.info, recording.info.ch_names)
    theirs = (
        record.fingerprints[:, rows]
        if record.fingerprints.size
        else record.fingerprints
    )
    start = samples_between(recording.times[0], record.times[0], record.sfreq)
    start += max((len(record.times) - theirs.shape[-1]) // 2, 0)
    if 0 <= start < len(recording.times) - theirs.shape[-1]:
        fingerprints = fingerprints_of(
            recording.data[..., start : start + theirs.shape[-1] + 1]
        )
    return are_known(recording.events, fingerprints, record.events, theirs)


def check_evoked(
    evoked: mne.Evoked, names: list[str], window: slice = slice(None)
) -> None:
    """Raise unless these channels are real and finite, and ``nave`` is positive."""
    check_positive("evoked.nave", evoked.nave)
    if np.iscomplexobj(evoked.data):
        raise TypeError("The average is complex. Give the real signal.")
    finite = np.isfinite(evoked.data[indices(evoked.info, names), window]).all(axis=1)
    if not finite.all():
        broken = listed(np.array(names)[~finite])
        raise ValueError(f"NaN or infinity in channel {broken}. Mark it as bad.")


def _checked_model(cov: mne.Covariance, info: mne.Info) -> tuple[FitRecord, Noise]:
    record = record_of(cov)
    rows_in(cov, info.ch_names)
    if set(info.ch_names) <= set(cov["bads"]):
        raise ValueError(f"cov['bads'] holds all of {listed(info.ch_names)}.")
    check_treated_alike(record.info, info)
    return record, current_model(cov, info)


def _in_window(model: Noise, window: Window, times: Array) -> WindowNoise:
    try:
        return model.in_window(window)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "Baseline correction, detrending or blanking leaves no noise to model in a "
            f"window of {len(times)} samples at {times[0]:g} s. Use a longer window."
        ) from error


def _check_window(record: FitRecord, window: Window, times: Array) -> None:
    structure = record.settings["temporal"]
    fitted, asked = (
        f"{len(x)} samples ({x[0]:g} to {x[-1]:g} s)" for x in (record.times, times)
    )
    inside = 0 <= window.start <= len(record.times) - len(times)
    if structure in ("persymmetric", "unrestricted") and not inside:
        raise ValueError(
            f"With temporal={structure!r}, Ψ serves only its own times, {fitted}, but "
            f"the window has {asked}. Fit over those times, or use temporal='toeplitz'."
        )
    if structure == "toeplitz" and len(times) > len(record.times):
        raise ValueError(
            f"The covariance covers the lags of {fitted}, but the window has {asked}. "
            "Shorten the window, or compute the covariance over a longer one."
        )


def _check_band(
    record: FitRecord, info: mne.Info, noise: WindowNoise, trials: Array
) -> None:
    """Warn if the header or the data show a wider band than was fitted."""
    if record.settings["temporal"] == "identity":
        return
    low, high = record.info["highpass"], record.info["lowpass"]
    # Files round the band's edges to float32.
    is_wider = info["highpass"] < low * (1 - 1e-6) or info["lowpass"] > high * (
        1 + 1e-6
    )
    span = f"span {info['highpass']:g} to {info['lowpass']:g} Hz"
    shares = noise.temporal.variances
    stop, passed = shares < 0.1, shares > 0.5
    if stop.sum() > 2 and passed.any() and np.isfinite(trials).all():
        power = np.median(np.mean(noise.standardize(trials) ** 2, axis=1), axis=0)
        if np.median(power[stop]) > _AMPLIFIED * power[passed].mean():
            is_wider, span = True, span if is_wider else "have power beyond that"
    if is_wider:
        warn(
            f"The covariance is for {low:g} to {high:g} Hz, but the data {span}. "
            "Whitening amplifies what lies between. Filter both alike."
        )
