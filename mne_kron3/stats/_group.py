"""Regression over subjects."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_kron3._covariance.covariance import Kron3Covariance
from mne_kron3._epochs.channels import good_channels, indices, pick_info
from mne_kron3._models.design import Design
from mne_kron3._models.subjects import (
    can_be_fitted,
    fill_in,
    fit_subjects,
    precision_weights,
)
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.types import Array, Verbose
from mne_kron3.stats._designs import Terms, read_design
from mne_kron3.stats._fit import Sample, covariance_of_errors
from mne_kron3.stats._regression import Regression
from mne_kron3.stats._subjects import Group, read_subjects


@mne.verbose
def group_regression(
    effects: Iterable[Any],
    design_matrix: Any = None,
    names: Sequence[str] | None = None,
    *,
    metadata: pd.DataFrame | None = None,
    verbose: Verbose = None,
) -> Regression:
    r"""Fit a linear model to the subjects' effects, with errors from their spread.

    Parameters
    ----------
    effects : iterable | dict
        For each subject an :class:`Effect`, an :class:`mne.Evoked`, or a tuple
        ``(beta, stderr)`` of Evoked. Their times must agree. Each channel is fitted to
        the subjects that have it and in which it is not bad. The keys of a dict name
        the subjects in messages. With a generator, only one subject's trials are in
        memory at a time.
    design_matrix : None | str | array, shape (n_subjects, n_terms) | pandas.DataFrame
        None has the one term "mean". Text is a formula over ``metadata``, such as
        ``"~ group + center(age)"``. An array or a DataFrame has a column for each term,
        and no intercept is added. Subjects that lack a value are left out.
    names : list of str | None
        The names of the terms. Those of an array are otherwise "x0", "x1" and so on.
    metadata : pandas.DataFrame | None
        A row for each subject, in the order of ``effects``.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    regression : Regression
        The :class:`Effect` of each term, and of any contrast.

    Notes
    -----
    If all subjects have standard errors, subject :math:`k` has the weight

    .. math:: w_k = 1 / (\tau^2 + s_k^2)

    at all channels and times. Here :math:`s_k^2` is its mean squared standard error,
    and :math:`\tau^2` the variance between subjects at the time when that is largest.
    Otherwise all count alike, and the mean has the t values of a one-sample t-test.
    """
    subjects = read_subjects(effects)
    table = pd.DataFrame(index=range(len(subjects)))
    if metadata is not None:
        table = pd.DataFrame(metadata)
    elif isinstance(design_matrix, str) and design_matrix.strip("~ ") != "1":
        raise ValueError("A formula needs metadata, with a row for each subject.")
    if len(table) != len(subjects):
        raise ValueError(
            f"metadata has {len(table)} rows, but there are {len(subjects)} subjects. "
            "Give one row for each."
        )
    if design_matrix is None:
        design_matrix = {"mean": np.ones(len(subjects))}
    terms = read_design(design_matrix, names, table, "subjects")
    if not (is_complete := terms.is_complete).all():
        logger.warning(
            "Subjects that lack a value of the design are left out: %s",
            listed(subjects[x].name for x in np.flatnonzero(~is_complete)),
        )
        subjects = [subjects[x] for x in np.flatnonzero(is_complete)]
        terms = Terms(terms.names, terms.matrix[is_complete], terms.others)
    design, scales = terms.design(terms.is_complete, "subjects")
    logger.info("Fitting %d terms to %d subjects", len(terms.names), len(subjects))
    group = Group.of(subjects)
    del subjects
    contrasts = dict(zip(terms.names, np.diag(scales), strict=True))
    others = {name: x * scales for name, x in terms.others.items()}
    return Regression(GroupFit(group, design), contrasts, others)


class GroupFit:
    """The `Fit` whose units are subjects. It takes over the group's data."""

    unit = "subjects"

    def __init__(self, group: Group, design: Design) -> None:
        self._evoked, self._design = group.template, design
        info, is_fitted = self._evoked.info, can_be_fitted(design, group.is_good)
        channels = np.array(info.ch_names)
        if not is_fitted.any():
            raise ValueError("No channel is good in enough subjects for the design.")
        if lost := listed(channels[~is_fitted & group.is_good.any(axis=0)]):
            warn(
                f"Channel {lost} is good in too few subjects for the design, so it is "
                "zero and marked as bad. Interpolate it in the others to keep it."
            )
        info["bads"] = channels[~is_fitted].tolist()
        group.data[:, ~is_fitted] = 0
        self._is_good = group.is_good | ~is_fitted

        weights = np.ones(len(group.data))
        if group.variances is None:
            logger.info("    Without standard errors, all subjects count alike")
        else:
            rows = indices(info, good_channels(info))
            data, variances = group.data[:, rows], group.variances[:, rows]
            weights = precision_weights(data, variances, self._is_good[:, rows], design)
            shares = listed((f"{x:.2f}" for x in weights / weights.mean()), 100)
            logger.info("    Weights by precision: %s", shares)
        self._estimate = fit_subjects(group.data, design, weights, self._is_good)

    def template(self, contrast: Array) -> mne.Evoked:
        """Return the channels of all subjects."""
        return self._evoked

    def value(self, contrast: Array) -> Array:
        """Return the contrast, shape (p, q)."""
        return self._estimate.value(contrast)

    def errors(self, contrast: Array, mixing: Array | None = None) -> Iterator[Array]:
        """Yield each subject's part in its error."""
        if mixing is None:
            return self._estimate.errors(contrast)
        return iter([self._estimate.errors_in(slice(None), contrast, mixing)])

    def dof(self, contrast: Array) -> Array:
        """Return each channel's degrees of freedom."""
        by_channel = self._estimate.fit.weights[:, 1:].T
        distinct, which = np.unique(by_channel, axis=0, return_inverse=True)
        fits = map(self._design.least_squares, distinct)
        dofs = [replace(self._estimate, fit=x).dof(contrast) for x in fits]
        return np.array(dofs)[which.ravel()]

    def count(self, contrast: Array) -> int:
        """Return the number of subjects that the contrast uses."""
        sizes = np.abs(self._estimate.influence(contrast)[0])
        return int(np.sum(sizes > 1e-12 * sizes.max()))

    def nave(self, contrast: Array) -> float:
        """Return the effective number of subjects, as `mne.grand_average` counts."""
        return float(1 / np.sum(self._estimate.influence(contrast)[0] ** 2))

    def noise(self, contrast: Array) -> Kron3Covariance:
        """Return the covariance of the subjects about the fit."""
        return covariance_of_errors(self.errors(contrast), self._evoked, "kronecker")

    def sample(self, contrast: Array) -> Sample:
        """Return the subjects' effects, with their bad channels filled in."""
        info = pick_info(self._evoked.info, good_channels(self._evoked.info))
        rows, matrix = indices(self._evoked.info, info.ch_names), self._design.matrix
        subtracted = matrix * ~self._design.is_exact[:, None]
        data = np.tensordot(subtracted, self._estimate.coefficients[:, rows], 1)
        data += self._estimate.residuals[:, rows]
        fill_in(data, self._is_good[:, rows])
        runs = np.zeros(len(data), int)
        return Sample(
            data, info, self._evoked.times, matrix, contrast, runs, model="kronecker"
        )
