"""Simulated Epochs."""

from collections.abc import Sequence

import mne
import numpy as np

from mne_kron3._epochs.channels import good_channels, indices, projector
from mne_kron3._models.kronecker.model import KroneckerModel
from mne_kron3._models.options import MAX_DENSE
from mne_kron3._simulation.factors import plausible_delta, plausible_psi, spatial_factor
from mne_kron3._simulation.response import Conductor, Trans, dipole_response
from mne_kron3._support.checks import check_count, check_number
from mne_kron3._support.messages import logger
from mne_kron3._support.types import Array, Seed, Verbose


@mne.verbose
def simulate_epochs(
    info: mne.Info,
    *,
    n_epochs: int | None = None,
    tmin: float = -0.2,
    tmax: float | None = None,
    n_times: int | None = None,
    gamma: Array | mne.Covariance | None = None,
    psi: Array | None = None,
    delta: Array | None = None,
    dipole: mne.Dipole | Sequence[mne.Dipole] | None = None,
    bem: Conductor = None,
    trans: Trans = None,
    rng: Seed = None,
    verbose: Verbose = None,
) -> mne.EpochsArray:
    r"""Simulate epochs whose noise has the covariance Δ ⊗ Ψ ⊗ Γ.

    Factors are used as given, without rescaling, and Γ and Ψ may be singular.

    Parameters
    ----------
    info : mne.Info
        The channels, their projectors and the sampling rate.
    n_epochs : int | None
        The number of trials. None is the length of ``delta``, or else 100.
    tmin : float
        The time of the first sample in seconds, rounded to a sample.
    tmax : float | None
        The time of the last sample. None follows from ``n_times`` or ``psi``, or
        else is 0.7 s after ``tmin``.
    n_times : int | None
        The number of samples, in place of ``tmax``.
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
        ``info``, and those of ``gamma`` if it has any, are applied. Channels that Γ
        does not cover have no noise.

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
    times = _times(info["sfreq"], tmin, tmax, n_times, psi)
    n_epochs = _count_epochs(n_epochs, delta)
    projs = _extra_projectors(gamma, info)
    gamma, covered = spatial_factor(gamma, info, _data_channels(info))
    model = KroneckerModel(
        gamma,
        plausible_psi(len(times), info["sfreq"]) if psi is None else psi,
        plausible_delta(n_epochs, rng) if delta is None else delta,
    )
    logger.info("Simulating %d epochs of %d samples", n_epochs, len(times))

    data = np.zeros((n_epochs, info["nchan"], len(times)))
    if dipole is not None:
        for source in dipole if isinstance(dipole, list | tuple) else [dipole]:
            data += dipole_response(source, info, times, bem, trans)
    data[:, indices(info, covered)] += np.moveaxis(model.sample(rng=rng), 2, 0)

    # MNE takes an active projector for applied, so it would leave these data alone.
    good = [name for name in info.ch_names if name not in info["bads"]]
    if every_proj := [*info["projs"], *projs]:
        rows = indices(info, good)
        data[:, rows] = projector(every_proj, good) @ data[:, rows]
    onsets = len(times) * np.arange(n_epochs) + max(0, -round(tmin * info["sfreq"]))
    events = np.column_stack([onsets, 0 * onsets, np.ones_like(onsets)])
    with mne.use_log_level("error"):
        epochs = mne.EpochsArray(data, info.copy(), events, times[0])
        return epochs.add_proj(projs).apply_proj() if projs else epochs


def _times(
    sfreq: float,
    tmin: float,
    tmax: float | None,
    n_times: int | None,
    psi: Array | None,
) -> Array:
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
    if length > MAX_DENSE:
        raise ValueError(
            f"Epochs would have {length} samples, and the limit is {MAX_DENSE}. tmin "
            "and tmax are in seconds; shorten the epochs or lower the sampling rate."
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
