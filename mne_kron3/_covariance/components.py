"""What a user sees of the component model."""

from dataclasses import dataclass

import numpy as np

from mne_kron3._covariance.record import FitRecord
from mne_kron3._models.noise import Noise
from mne_kron3._models.temporal.spectra import frequencies
from mne_kron3._support.checks import check_number
from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    r"""Spatial patterns, each with its own spectrum and trial variances.

    Get them from ``compute_covariance(epochs, model="components").components``. The
    noise has the covariance :math:`\sum_c \Delta_c \otimes \Psi_c \otimes a_c a_c^T`.
    The k components are sorted by their variance, the largest first.

    Attributes
    ----------
    patterns : array, shape (n_channels, k)
        Each :math:`a_c` over ``cov.ch_names`` in SI units: the component's standard
        deviation at the channels in an average trial.
    filters : array, shape (k, n_channels)
        The inverse: ``filters @ trial`` gives the components' time courses.
    delta : array, shape (n_epochs, k)
        The variance of each component in each epoch, with a mean of 1 over epochs.
    spectra : array, shape (k, n_freqs)
        Each component's power spectral density in 1/Hz, with an integral of 1.
    freqs : array, shape (n_freqs,)
        Their frequencies in Hz.
    explained_variance : array, shape (k,)
        Each component's share of the variance, with each channel type at unit
        amplitude. The shares sum to 1.
    """

    patterns: Array
    filters: Array
    delta: Array
    spectra: Array
    freqs: Array
    explained_variance: Array

    def __repr__(self) -> str:
        p, k = self.patterns.shape
        return f"<Components | {k} components, {p} channels, {len(self.delta)} trials>"

    def find(self, fmin: float, fmax: float) -> int:
        """Find the component of a rhythm or an artefact by its band.

        Parameters
        ----------
        fmin, fmax : float
            The band in Hz, both ends included.

        Returns
        -------
        index : int
            The component with the largest product of its power in the band and the
            band's share of its own power: it carries most of the band, and little else.
        """
        check_number("fmin", fmin, 0)
        check_number("fmax", fmax, fmin)
        reach = self.freqs[1] / 2 if len(self.freqs) > 1 else 0
        band = (self.freqs >= fmin) & (self.freqs <= fmax)
        if not band.any():
            band = (self.freqs >= fmin - reach) & (self.freqs <= fmax + reach)
        if not band.any():
            raise ValueError(
                f"The band from {fmin:g} to {fmax:g} Hz lies beyond the spectra, which "
                f"end at {self.freqs[-1]:g} Hz."
            )
        shares = self.spectra[:, band].sum(axis=1) / self.spectra.sum(axis=1)
        return int(np.argmax(self.explained_variance * shares**2))


def describe(model: Noise, record: FitRecord) -> tuple[Components, Array]:
    """Return the components, and for each its index in the model."""
    temporal, spatial = record.temporal, model.spatial
    freqs = frequencies(temporal.n_times, record.sfreq)
    pooled = np.maximum(temporal.periodogram() - temporal.floor, 1e-3 * temporal.floor)
    spectra = model.relative_psd_at(freqs / record.sfreq) * pooled
    sizes = spectra.sum(axis=1) / pooled.sum()
    spectra /= (
        spectra.sum(axis=1, keepdims=True) * record.sfreq / (2 * len(freqs) - 2 or 1)
    )

    relative = model.variances / record.trial_variances[record.trials, None]
    relative = np.vstack([relative, np.median(relative, axis=0)])[record.source]
    delta = record.trial_variances[:, None] * relative
    scaled = spatial.colouring / spatial.units[:, None]
    signs = np.sign(scaled[np.abs(scaled).argmax(axis=0), np.arange(len(sizes))])
    roots = signs * np.sqrt(sizes * delta.mean(axis=0))
    powers = np.sum((scaled * roots) ** 2, axis=0)
    order = np.argsort(-powers)
    components = Components(
        patterns=(spatial.colouring * roots)[:, order],
        filters=(spatial.matrix / roots[:, None])[order],
        delta=(delta / delta.mean(axis=0))[:, order],
        spectra=spectra[order],
        freqs=freqs,
        explained_variance=powers[order] / powers.sum(),
    )
    return components, order
