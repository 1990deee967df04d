"""The three factors, and what can be computed from them."""

from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import numpy as np

from mne_kron3._models.linalg import log_det, whitener
from mne_kron3._support.checks import check_option
from mne_kron3._support.types import Array, Seed


@dataclass(frozen=True, eq=False, repr=False)
class KroneckerModel:
    """A zero-mean normal distribution with covariance Δ ⊗ Ψ ⊗ Γ. Immutable.

    The factors are rescaled so that the diagonals of Ψ and Δ have mean 1. Γ is then
    the covariance of one sample of an average trial, in the data's units squared.

    Parameters
    ----------
    gamma : array, shape (p, p)
        The spatial factor Γ.
    psi : array, shape (q, q)
        The temporal factor Ψ.
    delta : array, shape (r,) | (r, r)
        The trial factor Δ: its diagonal, or the matrix if it is unrestricted.
    converged : bool
        Whether the fit reached its tolerance.
    log_likelihoods : array, shape (n_iter,)
        The log-likelihood after each sweep.
    shrinkage : float
        The shrinkage of Γ that the fit used.
    """

    gamma: Array
    psi: Array
    delta: Array
    _: KW_ONLY
    converged: bool = True
    log_likelihoods: Array = field(default_factory=lambda: np.empty(0))
    shrinkage: float = 0.0

    def __post_init__(self) -> None:
        gamma = _as_factor("gamma", self.gamma, (2,))
        psi = _as_factor("psi", self.psi, (2,))
        delta = _as_factor("delta", self.delta, (1, 2))
        # Factors that are normalised already keep their every bit.
        means = np.array([_diagonal(psi).mean(), _diagonal(delta).mean()])
        a, b = np.where(np.abs(means - 1) < 1e-13, 1.0, means)
        self._freeze(gamma=gamma * (a * b), psi=psi / a, delta=delta / b)
        self._freeze(log_likelihoods=np.array(self.log_likelihoods, float))

    def _freeze(self, **values: Any) -> None:
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._freeze(**state)

    def __repr__(self) -> str:
        p, q, r = self.shape
        fit = "converged in" if self.converged else "not converged after"
        fit = f", {fit} {self.n_iter} sweeps" if self.n_iter else ""
        return f"<KroneckerModel | {p} channels × {q} samples × {r} trials{fit}>"

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape (p, q, r) of one recording."""
        return len(self.gamma), len(self.psi), len(self.delta)

    @property
    def n_iter(self) -> int:
        """The number of sweeps that the fit took."""
        return len(self.log_likelihoods)

    def normalized(self, convention: str = "mean") -> "KroneckerModel":
        """Share the scale between the factors in another way.

        Parameters
        ----------
        convention : "mean" | "first"
            The diagonals of Ψ and Δ have mean 1; or, as in the paper,
            Γ(1,1) = Δ(1,1) = 1.

        Returns
        -------
        model : KroneckerModel
            The same distribution.
        """
        check_option("convention", convention, ("mean", "first"))
        model = replace(self)
        if convention == "first":
            a, b = self.gamma.flat[0], self.delta.flat[0]
            model._freeze(
                gamma=self.gamma / a, psi=self.psi * (a * b), delta=self.delta / b
            )
        return model

    def log_likelihood(self, X: Array) -> float:
        """Compute the log density of data.

        Parameters
        ----------
        X : array, shape (p, q, r) | (n, p, q, r)
            One recording, or several independent ones.

        Returns
        -------
        log_likelihood : float
            −½ (N log 2π + n log det Σ + Σ xᵀ Σ⁻¹ x) for N = npqr numbers, in nats.
        """
        whiteners = self._whiteners()
        white = _multiply(self._checked(X), *whiteners)
        per_number = sum(
            log_det(np.diag(root) if root.ndim == 1 else root) / len(root)
            for root in whiteners
        )
        distance = np.vdot(white, white)
        return float(-0.5 * (white.size * (np.log(2 * np.pi) + per_number) + distance))

    def whiten(self, X: Array) -> Array:
        """Whiten data in all three domains, by inverse Cholesky factors.

        Parameters
        ----------
        X : array, shape (p, q, r) | (n, p, q, r)
            One recording, or several.

        Returns
        -------
        white : array, shape of X
            Independent numbers of variance 1, if the model holds.
        """
        return _multiply(self._checked(X), *self._whiteners()).reshape(np.shape(X))

    def sample(self, *, rng: Seed = None) -> Array:
        """Draw one recording.

        Parameters
        ----------
        rng : int | numpy.random.Generator | None
            The source of randomness.

        Returns
        -------
        X : array, shape (p, q, r)
            A draw with vec(X) ~ N(0, Δ ⊗ Ψ ⊗ Γ). The factors may be singular.
        """
        white = np.random.default_rng(rng).standard_normal((1, *self.shape))
        return _multiply(white, _root(self.gamma), _root(self.psi), _root(self.delta))[
            0
        ]

    def _whiteners(self) -> list[Array]:
        try:
            return [
                factor**-0.5 if factor.ndim == 1 else whitener(factor)
                for factor in (self.gamma, self.psi, self.delta)
            ]
        except np.linalg.LinAlgError as error:
            raise ValueError(
                "A factor is singular, so the model has no density. Give the factors "
                "in the subspace that the data span."
            ) from error

    def _checked(self, X: Array) -> Array:
        recordings = as_recordings(X)
        if recordings.shape[1:] != self.shape:
            raise ValueError(
                f"The model is for data of shape {self.shape}, got {np.shape(X)}."
            )
        return recordings


def as_recordings(X: Array) -> Array:
    """Return data as finite floats of shape (n, p, q, r)."""
    if np.ndim(X) not in (3, 4) or not np.size(X):
        raise ValueError(
            "X must have shape (channels, samples, trials) or (recordings, channels, "
            f"samples, trials), with no empty axis, got {np.shape(X)}."
        )
    if np.iscomplexobj(X):
        raise TypeError("X must be real, got complex numbers.")
    X = np.asarray(X, dtype=float)
    X = X.reshape(-1, *X.shape[-3:]) if X.ndim == 3 else X
    if not np.isfinite(X).all():
        _, channel, sample, trial = np.argwhere(~np.isfinite(X))[0]
        raise ValueError(
            f"X is NaN or infinite at channel {channel}, sample {sample}, trial "
            f"{trial}. Leave that channel or trial out."
        )
    return X


def _as_factor(name: str, value: Array, allowed_ndim: tuple[int, ...]) -> Array:
    factor = np.asarray(value, dtype=float)
    if factor.ndim not in allowed_ndim or len(set(factor.shape)) > 1 or not factor.size:
        raise ValueError(f"{name} must be a square matrix, got shape {factor.shape}.")
    variances = _diagonal(factor)
    positive = variances.min() > 0 if name == "delta" else variances.min() >= 0
    if not (np.isfinite(factor).all() and positive and variances.any()):
        raise ValueError(f"{name} must be finite, with positive variances.")
    if np.abs(factor - factor.T).max() > 1e-6 * variances.max():
        raise ValueError(f"{name} must be symmetric.")
    return (factor + factor.T) / 2


def _diagonal(factor: Array) -> Array:
    return factor if factor.ndim == 1 else np.diagonal(factor)


def _root(factor: Array) -> Array:
    """Return R with R Rᵀ = factor, whatever its rank and the units of its rows."""
    scale = np.sqrt(_diagonal(factor))
    if factor.ndim == 1:
        return scale
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(factor / np.outer(safe, safe))
    if values[0] < -1e-5 * values[-1]:
        raise ValueError("A factor has a negative eigenvalue: it is no covariance.")
    values[values < len(values) * np.finfo(float).eps * values[-1]] = 0
    return scale[:, None] * (vectors * np.sqrt(values)) @ vectors.T


def _multiply(X: Array, spatial: Array, temporal: Array, trial: Array) -> Array:
    """Apply one matrix along each of the last three axes of (n, p, q, r)."""
    X = temporal @ (spatial @ X.reshape(*X.shape[:2], -1)).reshape(X.shape)
    return X * trial if trial.ndim == 1 else X @ trial.T
