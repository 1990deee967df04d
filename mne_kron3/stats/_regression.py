"""The result of a regression: its effects by name."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from mne_kron3._support.checks import check_number
from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array
from mne_kron3.stats._contrasts import parse_contrast, weights_of_name
from mne_kron3.stats._effect import Effect
from mne_kron3.stats._fit import Fit


class Regression(Mapping[str, Effect]):
    """A fitted linear model: a mapping from each term's name to its :class:`Effect`.

    Get one from :func:`linear_regression`, :func:`linear_regression_raw` or
    :func:`group_regression`. The terms are in the order of the design.
    """

    def __init__(
        self,
        fit: Fit,
        terms: Mapping[str, Array],
        others: Mapping[str, Array] | None = None,
        objection: Callable[[Array], str | None] | None = None,
        counts: Mapping[str, int] | None = None,
    ) -> None:
        # Each name has its contrast of the fit's coefficients. The others are no terms,
        # but may stand in a contrast. An objection says why one cannot be estimated.
        self._fit, self._terms, self._objection = fit, list(terms), objection
        self._contrasts = {**(others or {}), **terms}
        self._counts = counts or {}  # of trials, where the fit cannot tell them
        self._effects: dict[str, Effect] = {}

    def __getitem__(self, name: str) -> Effect:
        if name not in self._terms:
            raise KeyError(
                f"There is no term {name!r}. The terms are {listed(self._terms, 20)}. "
                "For tags and differences, use the method contrast."
            )
        self._check(name, self._contrasts[name])
        return self._effect(name)

    def __contains__(self, name: object) -> bool:
        return name in self._terms

    def __iter__(self) -> Iterator[str]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    def __repr__(self) -> str:
        return f"<Regression | {len(self)} terms: {listed(self._terms)}>"

    def contrast(self, contrast: str | Mapping[str, float]) -> Effect:
        """Combine terms into one effect, such as a difference between conditions.

        Parameters
        ----------
        contrast : str | dict
            Text such as ``"target - standard"`` or ``"(a + b) / 2 - c"``, or a weight
            for each name, such as ``{"target": 1, "standard": -1}``. A name is a term,
            or tags as in MNE: "auditory" is the mean of "auditory/left" and
            "auditory/right", each counting alike whatever its number of trials. If a
            formula has ``condition``, an event's name is its predicted response,
            averaged over the covariates of all trials.

        Returns
        -------
        effect : Effect
            The weighted sum of the terms, with its own errors.
        """
        names = list(self._contrasts)
        if isinstance(contrast, str):
            title, weights = contrast.strip(), parse_contrast(contrast, names)
        elif isinstance(contrast, Mapping):
            weights = np.zeros(len(names))
            for name, weight in contrast.items():
                check_number(f"The weight of {name!r}", weight)
                weights += weight * weights_of_name(str(name), names)
            title = " ".join(f"{x:+g} × {name}" for name, x in contrast.items())
        else:
            raise TypeError(
                "contrast must be text such as 'target - standard', or a dict of "
                f"weights, got {type(contrast).__name__}."
            )
        used = {name: x for name, x in zip(names, weights, strict=True) if x}
        if not used:
            raise ValueError(f"All weights of the contrast {contrast!r} are zero.")
        total = np.sum([x * self._contrasts[name] for name, x in used.items()], axis=0)
        self._check(title, total)
        objection = self._objection or (lambda _: None)
        shown = [name for name in used if not objection(self._contrasts[name])]
        terms = [self._effect(name) for name in shown] if len(used) > 1 else []
        return Effect(title, self._fit, total, terms)

    def _check(self, name: str, contrast: Array) -> None:
        if reason := self._objection and self._objection(contrast):
            raise ValueError(f"{name!r} cannot be estimated. {reason}")

    def _effect(self, name: str) -> Effect:
        if name not in self._effects:
            self._effects[name] = Effect(name, self._fit, self._contrasts[name])
            if name in self._counts:
                self._effects[name].n_trials = self._counts[name]
        return self._effects[name]
