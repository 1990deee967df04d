"""Simulated Epochs."""

from collections.abc import Sequence

import mne
import numpy as np

from mne_kron3._covariance.covariance import check_covariance
from mne_kron3._epochs.channels import good_channels, indices, projector
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._models.options import MAX_DENSE, MAX_TIMES
from mne_kron3._simulation.factors import (
    plausible_delta,
    plausible_psi,
    plausible_series,
    spatial_factor,
)
from mne_kron3._simulation.fitted import draw_from
from mne_kron3._simulation.response import Conductor, Trans, dipole_response
from mne_kron3._support.checks import check_count, check_number
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array, Seed, Verbose

# A longer epoch was probably asked for in milliseconds.
_MOST_SECONDS = 100
_LONG = 2048  # samples, beyond which the default Ψ is never built


@mne.verbose
def simulate_epochs(
    info: mne.Info,
    *,
    n_epochs: int | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    n_times: int | None = None,
    cov: mne.Covariance | None = None,
    gamma: Array | mne.Covariance | None = None,
    psi: Array | None = None,
    delta: Array | None = None,
    dipole: mne.Dipole | Sequence[mne.Dipole] | None = None,
    bem: Conductor = None,
    trans: Trans = None,
    rng: Seed = None,
    verbose: Verbose = None,
) -> mne.EpochsArray:
    r"""Simulate epochs whose noise has the covariance Δ ⊗ Ψ ⊗ Γ, or a fitted one.

    Give either a fitted ``cov``, or any of the three factors. Those are used as given,
    without rescaling, and Γ and Ψ may be singular.

    Parameters
    ----------
    info : mne.Info
        The channels, their projectors and the sampling rate.
    n_epochs : int | None
        The number of trials. None is that of ``cov`` or ``delta``, or else 100.
    tmin : float | None
        The time of the first sample in seconds, rounded to a sample. None is that of
        ``cov``, or else −0.2.
    tmax : float | None
        The time of the last sample. None follows from ``n_times`` or the length of
        ``cov`` or ``psi``, or else is 0.7 s after ``tmin``.
    n_times : int | None
        The number of samples, in place of ``tmax``; at most 131072.
    cov : Kron3Covariance | None
        A fit of either model to draw from, which leaves no room for ``gamma``, ``psi``
        or ``delta``. It must cover the good data channels. Trials have its δ in their
        order, less any dead epoch's; for another ``n_epochs``, δ is drawn from those
        with replacement. They are independent, and their noise keeps any filter or
        baseline correction that the fitted epochs had.
    gamma : array, shape (n_channels, n_channels) | mne.Covariance | None
        Γ in SI units. An array covers the good data channels, the data channels or
        all channels, in the order of ``info``; a covariance is matched by name. None
        gives 10 µV, 200 fT or 50 fT/cm, with correlations that fall with distance.
    psi : array, shape (n_times, n_times) | None
        Ψ. None gives slow background activity and a 10 Hz rhythm, of variance 1.
    delta : array, shape (n_epochs,) | (n_epochs, n_epochs) | None
        Δ or its diagonal. None draws log-normal variances with mean 1 and a
        coefficient of variation near 0.3.
    dipole : mne.Dipole | list of mne.Dipole | None
        The sources of a response that is the same in every trial, with amplitudes in
        A·m. It is interpolated linearly between a dipole's times and is zero outside.
    bem : mne.bem.ConductorModel | path-like | None
        The head model, needed with a dipole.
    trans : mne.Transform | path-like | None
        The transform between head and MRI, needed unless ``bem`` is a sphere.
    rng : int | numpy.random.Generator | None
        The source of randomness.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    epochs : mne.EpochsArray
        Trials of one condition, without baseline correction. The projectors of
        ``info``, and those of ``cov`` or ``gamma``, are applied. Channels that Γ does
        not cover have no noise.

    See Also
    --------
    KroneckerModel.sample : The same for an array.

    Notes
    -----
    With the projector :math:`P`, the response :math:`R` and independent standard
    normal :math:`Z_k`, trial :math:`k` is

    .. math:: X_k = P \, (R + \sqrt{\delta_k} \, \Gamma^{1/2} Z_k \Psi^{1/2}).

    The EEG of a dipole has no reference, so give ``info`` the average reference as a
    projector if you mean to localise it.
    """
    if not isinstance(info, mne.Info):
        raise TypeError(
            f"info must be an mne.Info, such as raw.info, got {type(info).__name__}."
        )
    rng = np.random.default_rng(rng)
    if cov is None:
        times = _times(info["sfreq"], tmin, tmax, n_times, psi)
        noise, covered = _draw_product(
            info, len(times), n_epochs, gamma, psi, delta, rng
        )
    elif gamma is None and psi is None and delta is None:
        check_covariance(cov, "simulate_epochs(cov=...)")
        fitted = cov.times
        tmin = fitted[0] if tmin is None else tmin
        if tmax is None and n_times is None:
            n_times = len(fitted)
        times = _times(info["sfreq"], tmin, tmax, n_times, None)
        noise, covered = draw_from(cov, info, times, n_epochs, rng)
    else:
        raise ValueError(
            "cov holds all three factors, so leave out gamma, psi and delta. To change "
            "one, leave out cov and give the others: gamma=cov.gamma, psi=cov.psi."
        )
    n_epochs, projs = len(noise), _extra_projectors(gamma if cov is None else cov, info)
    logger.info("Simulating %d epochs of %d samples", n_epochs, len(times))

    data = np.zeros((n_epochs, info["nchan"], len(times)))
    if dipole is not None:
        for source in dipole if isinstance(dipole, list | tuple) else [dipole]:
            data += dipole_response(source, info, times, bem, trans)
    data[:, indices(info, covered)] += noise

    # MNE takes an active projector for applied, so it would leave these data alone.
    good = [name for name in info.ch_names if name not in info["bads"]]
    if every_proj := [*info["projs"], *projs]:
        rows = indices(info, good)
        data[:, rows] = projector(every_proj, good) @ data[:, rows]
    onsets = len(times) * np.arange(n_epochs) + max(0, -round(times[0] * info["sfreq"]))
    events = np.column_stack([onsets, 0 * onsets, np.ones_like(onsets)])
    with mne.use_log_level("error"):
        epochs = mne.EpochsArray(data, info.copy(), events, times[0])
        return epochs.add_proj(projs).apply_proj() if projs else epochs


def _draw_product(
    info: mne.Info,
    n_times: int,
    n_epochs: int | None,
    gamma: Array | mne.Covariance | None,
    psi: Array | None,
    delta: Array | None,
    rng: np.random.Generator,
) -> tuple[Array, list[str]]:
    """Return (r, p, q) noise, and the channels that it covers."""
    n_epochs = _count_epochs(n_epochs, delta)
    gamma, covered = spatial_factor(gamma, info, _data_channels(info))
    delta = plausible_delta(n_epochs, rng) if delta is None else delta
    if psi is None and n_times > _LONG:
        return plausible_series(gamma, delta, n_times, info["sfreq"], rng), covered
    psi = plausible_psi(n_times, info["sfreq"]) if psi is None else psi
    draw = KroneckerModel(gamma, psi, delta).sample(rng=rng)
    return np.moveaxis(draw, 2, 0), covered


def _times(
    sfreq: float,
    tmin: float | None,
    tmax: float | None,
    n_times: int | None,
    psi: Array | None,
) -> Array:
    tmin = -0.2 if tmin is None else tmin
    check_number("tmin", tmin)
    first = round(tmin * sfreq)
    lengths = {}
    if tmax is not None:
        check_number("tmax", tmax, tmin)
        lengths["tmax"] = round(tmax * sfreq) - first + 1
    if n_times is not None:
        check_count("n_times", n_times)
        lengths["n_times"] = n_times
    if psi is not None and np.ndim(psi):
        lengths["psi"] = len(psi)
    length = _agreed("samples", lengths, default=round(0.7 * sfreq) + 1)
    if length > MAX_TIMES:
        raise ValueError(
            f"Epochs would have {length} samples, and the limit is {MAX_TIMES}. tmin "
            "and tmax are in seconds; shorten the epochs or lower the sampling rate."
        )
    if set(lengths) == {"tmax"} and length > max(MAX_DENSE, _MOST_SECONDS * sfreq):
        raise ValueError(
            f"Epochs would last {length / sfreq:.0f} s: tmin and tmax are in seconds. "
            f"If that is meant, give n_times={length} in place of tmax."
        )
    return (first + np.arange(length)) / sfreq


def _count_epochs(n_epochs: int | None, delta: Array | None) -> int:
    counts = {}
    if n_epochs is not None:
        check_count("n_epochs", n_epochs)
        counts["n_epochs"] = n_epochs
    if delta is not None and np.ndim(delta):
        counts["delta"] = len(delta)
    return _agreed("epochs", counts, default=100)


def _agreed(what: str, counts: dict[str, int], default: int) -> int:
    """Return the count that all of the given arguments imply."""
    if len(set(counts.values())) > 1:
        claims = ", but ".join(f"{name} gives {n}" for name, n in counts.items())
        raise ValueError(f"The number of {what} is unclear: {claims}. Give only one.")
    return next(iter(counts.values()), default)


def _data_channels(info: mne.Info) -> list[str]:
    """Return the data channels, bad ones included."""
    unmarked = info.copy()
    unmarked["bads"] = []
    return good_channels(unmarked)


def _extra_projectors(gamma: object, info: mne.Info) -> list[mne.Projection]:
    """Return the projectors that a covariance has been through and ``info`` lacks."""
    if not isinstance(gamma, mne.Covariance):
        return []
    known = {proj["desc"] for proj in info["projs"]}
    return [
        proj
        for proj in gamma["projs"]
        if proj["desc"] not in known
        and set(proj["data"]["col_names"]) & set(info.ch_names)
    ]
