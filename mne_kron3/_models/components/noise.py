"""The components as a `NoiseModel`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import polar

from mne_kron3._models.components.estimates import trial_effects
from mne_kron3._models.components.fit import N_FOLDS, Separation, separate
from mne_kron3._models.components.mapping import separation_of
from mne_kron3._models.components.window import ComponentWindowNoise, capped
from mne_kron3._models.kronecker.estimate import KroneckerFit
from mne_kron3._models.kronecker.noise import KroneckerNoise
from mne_kron3._models.linalg import Whitener
from mne_kron3._models.means import leverages
from mne_kron3._models.options import Options
from mne_kron3._models.temporal.covariance import Window
from mne_kron3._models.temporal.whiteners import TemporalWhitener
from mne_kron3._models.variances import CONSTANT, VarianceLaw
from mne_kron3._support.threads import sum_over_blocks
from mne_kron3._support.types import Array

# From this many numbers on, the fit is in float32.
_MANY = 2**19


@dataclass(frozen=True, eq=False)
class ComponentNoise:
    """Components, each with the single product's δ and spectrum times its own."""

    single: KroneckerNoise
    separation: Separation  # of the channels that ``single`` has whitened
    frequencies: Array  # of the gains, in cycles per sample

    @staticmethod
    def check(options: Options) -> None:
        """Refuse the structures that leave components nothing to differ in."""
        for name, needed in (("temporal", "toeplitz"), ("trial", "diagonal")):
            if (given := getattr(options, name)) != needed:
                raise ValueError(
                    f"{name}={given!r} makes no sense with model='components', in "
                    "which each component has a spectrum and a variance per trial. "
                    f"Use {name}={needed!r}, or model='kronecker'."
                )

    @classmethod
    def from_fit(cls, fit: KroneckerFit) -> "ComponentNoise":
        """Find the components in the residuals that the single product leaves."""
        single, (r, k, q) = fit.noise, fit.data.shape
        window = replace(fit.temporal.window, ignore_trends=True, pass_band=True)
        temporal = fit.temporal.whitener(window).by_frequency()
        # Every fifth by δ comes first, so the order of the trials does not matter.
        by_delta = np.argsort(single.delta)
        held_out = by_delta[N_FOLDS // 2 :: N_FOLDS][: r // N_FOLDS]
        order = np.append(held_out, by_delta[~np.isin(by_delta, held_out)])
        sizes = np.sqrt(single.delta * (1 - leverages(fit.conditions, single.delta)))
        dtype = np.float32 if fit.data.size >= _MANY else np.float64
        white = np.empty((r, k, len(temporal.variances)), dtype)

        def whiten(block: slice) -> None:
            trials = order[block]
            series = temporal.whiten(fit.psi.restore(fit.data[trials]).astype(dtype))
            series /= np.sqrt(temporal.variances)
            spatial = single.spatial.matrix / sizes[trials, None, None]
            np.matmul(spatial.astype(dtype), series, out=white[block])

        sum_over_blocks(whiten, r, k * q, least=min(q, 1024) // k)
        found = separate(white, temporal.powers)
        found = replace(found, delta=found.delta[np.argsort(order)])
        return cls(single, found, temporal.frequencies)

    @classmethod
    def from_arrays(
        cls, single: KroneckerNoise, arrays: Mapping[str, Array]
    ) -> "ComponentNoise":
        """Undo `arrays`, for patterns over the channels of ``single``."""
        mixing = single.spatial.matrix @ arrays["patterns"]
        found = separation_of(
            mixing, *(arrays[x] for x in ("gains", "freedom", "delta"))
        )
        return cls(single, found, arrays["frequencies"])

    def arrays(self) -> dict[str, Array]:
        """Return the patterns, and what sets each component apart."""
        found = self.separation
        return {
            "patterns": self.spatial.colouring,
            "gains": found.gains,
            "freedom": found.freedom,
            "delta": found.delta,
            "frequencies": self.frequencies,
        }

    @cached_property
    def spatial(self) -> Whitener:
        """The filters and patterns."""
        pooled, unmixing = self.single.spatial, self.separation.unmixing
        mixing = np.linalg.inv(unmixing)
        return replace(
            pooled,
            matrix=unmixing @ pooled.matrix,
            colouring=pooled.colouring @ mixing,
            axes=pooled.axes @ polar(mixing)[0],
            log_det=pooled.log_det + 2 * np.linalg.slogdet(mixing)[1],
        )

    @property
    def variances(self) -> Array:
        """δ of the fitted trials, shape (r, k)."""
        return self.single.variances * self.separation.delta

    def gains_at(self, frequencies: Array) -> Array:
        """Return each component's spectrum over the single product's."""
        logs = np.log(self.separation.gains)
        return np.exp([np.interp(frequencies, self.frequencies, x) for x in logs])

    def in_window(self, window: Window) -> ComponentWindowNoise:
        """Return the noise of some samples."""
        pooled, freedom = self.single.temporal, self.separation.freedom
        temporal = pooled.whitener(window).by_frequency()
        if isinstance(temporal, TemporalWhitener) and window.n_times < pooled.n_times:
            # A shorter window blurs the spectra.
            shares = pooled.responses(window, temporal)
            gains = self.gains_at(np.linspace(0, 0.5, shares.shape[1])) @ shares.T
        else:
            gains = self.gains_at(temporal.frequencies)
        levels = trial_effects(self.variances, freedom, len(self.frequencies))
        law = VarianceLaw.of(levels[:, 0])
        return ComponentWindowNoise(self.spatial, temporal, law, gains, freedom=freedom)

    def variances_of_mean(self, trials: Array, is_weighted: bool) -> Array:
        """Return each component's variance in an average, times nave."""
        variances = self.variances[trials]
        plain = variances.mean(axis=0)
        if not is_weighted or self.separation.freedom.min() >= CONSTANT:
            return plain
        weights = 1 / capped(variances)
        weighted = np.sum(weights**2 * variances, axis=0) / weights.sum(axis=0) ** 2
        # nave tells what the weights have gained, in the mean over components.
        return weighted / np.mean(weighted / plain)
