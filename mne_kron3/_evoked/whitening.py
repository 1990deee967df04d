"""Whitening in space, in time and across trials."""

from typing import Any, TypeVar

import mne
import numpy as np

from mne_kron3._covariance.applying import noise_of_epochs, noise_of_evoked, were_fitted
from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._covariance.summary import summarize
from mne_kron3._epochs.channels import good_channels, indices
from mne_kron3._epochs.loading import Recording, load, loaded
from mne_kron3._epochs.screening import screen
from mne_kron3._models.design import Design
from mne_kron3._support.messages import warn
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array, Verbose

Inst = TypeVar("Inst", mne.BaseEpochs, mne.Evoked)


@mne.verbose
def whiten(inst: Inst, cov: Kron3Covariance, *, verbose: Verbose = None) -> Inst:
    r"""Whiten data in space, in time and across trials.

    Parameters
    ----------
    inst : mne.Epochs | mne.Evoked
        The data, which are not changed. They may be no longer than ``cov.times``.
    cov : Kron3Covariance
        The noise. If it was fitted to these epochs with several event codes, it has
        seen their labels: a warning says so, and what to do for tests and decoding.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    white : mne.Epochs | mne.Evoked
        A copy whose good data channels are whitened and have no unit. The noise has
        unit power in each dimension that the data span, within the pass band. Blanked
        samples, and channels in ``cov["bads"]``, become zero.

    See Also
    --------
    decoding.Whitener : The same without labels, for pipelines and permutation tests.

    Notes
    -----
    Trial :math:`k` becomes :math:`\Gamma^{-1/2} X_k \Psi^{-1/2} / \sqrt{\delta_k}`,
    with symmetric pseudo-inverse roots. δ is computed from the epochs given, whatever
    their event codes, and an Evoked has :math:`\delta = 1/\mathrm{nave}`. No mean is
    subtracted. With components, each has its own Ψ and δ. The first and last samples
    are scaled so that the power is level to the ends.
    """
    settings = summarize(cov, "whiten").settings
    if not isinstance(inst, mne.BaseEpochs | mne.Evoked):
        raise TypeError(f"Expected Epochs or Evoked, got {type(inst).__name__}.")
    names: list[str] = good_channels(inst.info)
    rows = indices(inst.info, names)
    if isinstance(inst, mne.Evoked):
        white = inst.copy()
        noise, _ = noise_of_evoked(cov, inst, names)
        white.data[rows] = noise.whiten(inst.data[None, rows], np.ones((1, 1)))[0]
    else:
        epochs = loaded(inst)
        result = _white_epochs(load(epochs, names), cov, settings)
        white = inst.copy() if epochs is inst else epochs
        white.get_data(copy=False)[:, rows] = result
    white.info["bads"] = [*inst.info["bads"], *(x for x in names if x in cov["bads"])]
    return white


def _white_epochs(
    recording: Recording, cov: Kron3Covariance, settings: dict[str, Any]
) -> Array:
    """Whiten ``recording.data`` in place, and return it."""
    data, noise = recording.data, noise_of_epochs(cov, recording)
    # One mean for all, so that δ does not learn the labels.
    design = Design(np.ones((len(data), 0 if settings["keep_sample_mean"] else 1)))
    if design.n_terms:
        _warn_of_labels(recording, cov)
    screening = screen(recording, design)
    variances = noise_of_epochs(cov, recording, ignore_trends=True).variances(
        data, screening.design, settings["weighted_mean"], screening.usable
    )
    variances = screening.spread(variances)

    def whiten_block(block: slice) -> None:
        data[block] = noise.whiten(data[block], variances[block])

    sum_over_blocks(whiten_block, len(data), data[0].size)
    return data


def _warn_of_labels(recording: Recording, cov: Kron3Covariance) -> None:
    if len(np.unique(np.column_stack([cov.runs, cov.events[:, 2]]), axis=0)) < 2:
        return
    if n_seen := were_fitted(cov, recording).sum():
        warn(
            f"{n_seen} of these epochs went into the covariance, with a mean for each "
            "condition or run. Whitening then pulls those apart, so even random labels "
            "can be decoded and test as significant. For statistics and decoding use "
            "mne_kron3.decoding.Whitener, or a covariance that saw no labels: "
            "compute_covariance(epochs, keep_sample_mean=True)."
        )
