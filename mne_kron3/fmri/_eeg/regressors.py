"""Regressors from EEG: one value per volume, whichever epochs were dropped."""

import warnings

import mne
import numpy as np
from scipy.signal import periodogram

from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.variances import trial_variances
from mne_kron3._support.checks import check_number
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.types import Array, Picks, Verbose
from mne_kron3.fmri._eeg.epochs import loaded, volume_numbers

# Volumes in a row: about the length of a haemodynamic response.
_LONG_GAP = 5
# Below this share of the median δ, the amplifier recorded nothing.
_FLAT = 1e-6


@mne.verbose
def delta_regressor(
    cov: Kron3Covariance,
    epochs: mne.BaseEpochs,
    *,
    component: int | None = None,
    verbose: Verbose = None,
) -> Array:
    r"""Return the trial variance δ of each volume.

    For the residual :math:`X_k` of epoch :math:`k`,

    .. math:: \delta_k \propto \operatorname{tr}(\Gamma^{-1} X_k \Psi^{-1} X_k^\top).

    A component with the filter :math:`w` and the temporal factor :math:`\Psi_c` has
    :math:`w^\top X_k \Psi_c^{-1} X_k^\top w` instead, drawn toward the epoch's overall
    level as far as it is uncertain.

    Parameters
    ----------
    cov : instance of Kron3Covariance
        The covariance, fitted to these epochs or to others like them, such as all
        runs of the session.
    epochs : instance of mne.Epochs
        One run, from :func:`volume_epochs`.
    component : int | None
        The index of one of ``cov.components``, such as ``cov.components.find(8, 13)``
        for alpha. That needs ``model="components"`` in the fit. None gives the δ of
        the whole EEG, with either model.
    verbose : bool | str | int | None
        The log level, as in :func:`mne.verbose`.

    Returns
    -------
    regressor : ndarray, shape (n_volumes,)
        δ, without unit, on the scale of ``cov.delta`` or ``cov.components.delta``.
        A dropped epoch is interpolated linearly, or takes the nearest value at an end
        of the run. Five or more in a row give a warning.

    See Also
    --------
    band_power_regressor : The power in one band. δ weighs all frequencies alike.
    """
    epochs = loaded(epochs)
    return _per_volume(_variances(epochs, cov, component), epochs)


@mne.verbose
def band_power_regressor(
    epochs: mne.BaseEpochs,
    *,
    picks: Picks = None,
    fmin: float = 8.0,
    fmax: float = 13.0,
    verbose: Verbose = None,
) -> Array:
    r"""Return the power of each volume in a band, by default alpha.

    With :math:`S_{kc}` the Hann-windowed periodogram of epoch :math:`k` in channel
    :math:`c` of :math:`p`,

    .. math:: P_k = \frac{1}{p} \sum_c \sum_{f=f_\min}^{f_\max} S_{kc}(f) \, \Delta f.

    Parameters
    ----------
    epochs : instance of mne.Epochs
        One run, from :func:`volume_epochs`.
    picks : str | array-like | slice | None
        The channels to average over, all of one type; for alpha, usually the
        occipital ones. None takes all EEG channels. Bad channels are left out, even
        if they are named.
    fmin, fmax : float
        The limits of the band in Hz, both included.
    verbose : bool | str | int | None
        The log level, as in :func:`mne.verbose`.

    Returns
    -------
    regressor : ndarray, shape (n_volumes,)
        The power, in V² for EEG. Dropped epochs are filled in as in
        :func:`delta_regressor`.
    """
    epochs = _without_bads(loaded(epochs).pick("eeg" if picks is None else picks))
    if len(types := epochs.get_channel_types(unique=True)) > 1:
        raise ValueError(f"picks must be of one channel type, got {listed(types)}.")
    sfreq = epochs.info["sfreq"]
    check_number("fmin", fmin, 0, sfreq / 2)
    check_number("fmax", fmax, fmin, sfreq / 2)

    freqs, density = periodogram(epochs.get_data(copy=False), sfreq, window="hann")
    step = sfreq / len(epochs.times)
    band = (freqs >= fmin - 1e-9) & (freqs <= fmax + 1e-9)
    if not band.any():
        raise ValueError(
            f"These epochs resolve steps of {step:.3g} Hz, and none lies from {fmin:g} "
            f"to {fmax:g} Hz. Widen the band, or lower trim in volume_epochs."
        )
    return _per_volume(step * density[..., band].sum(axis=2).mean(axis=1), epochs)


@mne.verbose
def drop_outliers(
    epochs: mne.BaseEpochs,
    cov: Kron3Covariance,
    *,
    threshold: float = 5.0,
    verbose: Verbose = None,
) -> mne.BaseEpochs:
    """Drop the epochs whose variance δ is extreme.

    Parameters
    ----------
    epochs : instance of mne.Epochs
        The epochs. They are not modified.
    cov : instance of Kron3Covariance
        The covariance that δ is measured with. Fit it again afterwards.
    threshold : float
        An epoch is dropped if its δ exceeds this multiple of the median δ. So is a
        flat one.
    verbose : bool | str | int | None
        The log level, as in :func:`mne.verbose`.

    Returns
    -------
    epochs : instance of mne.Epochs
        A copy without the outliers, which ``drop_log`` lists as ``"DELTA"``.
    """
    check_number("threshold", threshold, low=1)
    epochs = loaded(epochs)
    with warnings.catch_warnings():
        # Its advice, to drop them, is followed here.
        warnings.filterwarnings("ignore", "Flat or all-zero epochs", RuntimeWarning)
        delta = _variances(epochs, cov)
    ratio = delta / np.median(delta)
    return epochs.drop((ratio > threshold) | (ratio < _FLAT), reason="DELTA")


def _without_bads(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Drop bad channels, which MNE's ``pick`` keeps if given by name or index."""
    bads = [name for name in epochs.ch_names if name in epochs.info["bads"]]
    if bads == epochs.ch_names:
        raise ValueError(
            f"Every picked channel is marked as bad: {listed(bads)}. Pick others, or "
            "repair them with interpolate_bads."
        )
    if bads:
        logger.info(f"Leaving out the bad channels {listed(bads)}")
    return epochs.drop_channels(bads) if bads else epochs


def _variances(
    epochs: mne.BaseEpochs, cov: Kron3Covariance, component: int | None = None
) -> Array:
    if not isinstance(cov, Kron3Covariance):
        raise TypeError(
            f"cov must be a Kron3Covariance, got {type(cov).__name__}. Fit it with "
            "mne_kron3.compute_covariance."
        )
    return trial_variances(epochs, cov, component)


def _per_volume(values: Array, epochs: mne.BaseEpochs) -> Array:
    """Place one value per epoch at its volume, and interpolate the other volumes."""
    volumes, n_volumes = volume_numbers(epochs)
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"The epochs of volumes {listed(volumes[~finite])} hold NaN or infinite "
            "values. Drop them."
        )
    order = np.argsort(volumes)
    if n_missing := n_volumes - len(volumes):
        logger.info(f"Interpolating {n_missing} of {n_volumes} volumes")
    edges = np.concatenate([[-1], volumes[order], [n_volumes]])
    long_gaps = np.flatnonzero(np.diff(edges) > _LONG_GAP)
    if long_gaps.size:
        spans = listed(f"{edges[gap] + 1} to {edges[gap + 1] - 1}" for gap in long_gaps)
        warn(
            f"Volumes {spans} have no epoch. Over so long a gap the interpolated "
            "regressor says little about the EEG: consider a confound for each volume."
        )
    return np.interp(np.arange(n_volumes), volumes[order], values[order])
