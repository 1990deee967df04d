"""Regression on a continuous recording, for responses that overlap."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from mne_kron3._epochs.continuous import (
    check_raw,
    in_bad_spans,
    in_rejected_steps,
    pauses_of,
)
from mne_kron3._models.options import MODELS
from mne_kron3._support.checks import check_count, check_option, check_positive
from mne_kron3._support.messages import listed, logger
from mne_kron3._support.threads import borrowed_threads
from mne_kron3._support.types import Array, Picks, Verbose
from mne_kron3.stats._epochs_fit import Interval
from mne_kron3.stats._raw_design import (
    Timeline,
    by_term,
    lay_out,
    read_predictors,
    read_windows,
)
from mne_kron3.stats._raw_fit import RawFit
from mne_kron3.stats._regression import Regression


@mne.verbose
def linear_regression_raw(
    raw: mne.io.BaseRaw,
    events: Array,
    event_id: Mapping[str, Any] | None = None,
    tmin: float | Mapping[str, float] = -0.1,
    tmax: float | Mapping[str, float] = 1,
    covariates: Any = None,
    reject: dict[str, float] | None = None,
    flat: dict[str, float] | None = None,
    tstep: float = 1.0,
    decim: int = 1,
    picks: Picks = None,
    solver: str = "cholesky",
    *,
    baseline: Interval | Mapping[str, Interval] | None = None,
    model: str = "components",
    weighted: bool = True,
    reject_by_annotation: bool = True,
    verbose: Verbose = None,
) -> Regression:
    r"""Separate responses that overlap in time, with weights and error bars.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording, loaded or not. Its projectors are applied to the result. No
        response reaches across a pause, such as the join of two recordings.
    events : array of int, shape (n_events, 3)
        The events, as in MNE. Those outside the recording or in a bad span are left
        out, together with the samples of their windows, and counted in the log.
    event_id : dict | None
        A term for each name, with one event code or several. None gives each code a
        term. Include every kind of event that evokes a response.
    tmin, tmax : float | dict
        The window of the responses in seconds, or by the names of the terms. A term
        that a dict lacks has −0.1 and 1 s. A window must hold the whole response.
    covariates : dict | pandas.DataFrame | None
        Further terms, each with a number for every row of ``events``, which is 0 where
        the term does not apply. The response is per unit of that number.
    reject, flat : dict | None
        The largest and smallest peak-to-peak amplitude of a step, by channel type, as
        in :class:`mne.Epochs`. The weights make ``reject`` needless for blinks.
    tstep : float
        The length of those steps in seconds.
    decim : int
        Use only every so many samples. Low-pass the recording first. The windows of
        all terms together may have 6000 samples.
    picks : str | list | slice | None
        The channels of the result. None is the good data channels. The weights come
        from all good data channels of their types.
    solver : "cholesky"
        Accepted so that a call written for MNE works.
    baseline : tuple of (float | None) | dict | None
        An interval in which the responses have no mean, as in
        :func:`linear_regression`, or such intervals for some terms by name.
    model : "components" | "kronecker"
        The noise model, as in :func:`mne_kron3.compute_covariance`. It is fitted to the
        residuals of ordinary least squares.
    weighted : bool
        Whether noisy stretches and frequencies count for less. False gives ordinary
        least squares, as in MNE.
    reject_by_annotation : bool
        Whether to leave out the spans whose annotation begins with "bad".
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    regression : Regression
        The :class:`Effect` of each term, and of any contrast at the times that its
        terms share. One that the timing of the events leaves open raises an error.

    See Also
    --------
    linear_regression : For epochs that do not overlap.
    mne.stats.linear_regression_raw : Ordinary least squares, without errors.

    Notes
    -----
    The design :math:`X` has a row for each sample, and a column for each term and lag.
    The recording is cut into blocks as long as a window. In each component :math:`c`,
    a block has a weight :math:`W_c`, as a trial has in :func:`linear_regression`, and
    an autoregressive filter :math:`F_c` whitens the noise in time:

    .. math:: B = \sum_c a_c \, (X^T Q_c X)^{-1} X^T Q_c y_c, \quad Q_c = F_c^T W_c F_c.

    The errors are cluster-robust, with a few neighbouring blocks in a cluster, so they
    hold where the noise model does not.
    """
    check_raw(raw, "linear_regression")
    check_option("model", model, MODELS)
    check_option("weighted", weighted, (True, False))
    check_positive("tstep", tstep)
    check_count("decim", decim)
    if solver != "cholesky":
        raise ValueError(
            f"solver must be 'cholesky', got {solver!r}: the errors are those of least "
            "squares. mne.stats.linear_regression_raw takes a solver of your own."
        )
    events, sfreq = _checked_events(events), raw.info["sfreq"]
    values = read_predictors(events, event_id, covariates)
    windows = read_windows(list(values), tmin, tmax, sfreq / decim)
    intervals = by_term("baseline", baseline, list(values), None)
    is_bad = in_bad_spans(raw) & bool(reject_by_annotation)
    is_rejected = in_rejected_steps(raw, int(np.ceil(tstep * sfreq)), reject, flat)
    pauses = -(-pauses_of(raw) // decim)
    timeline = Timeline(sfreq / decim, pauses, is_bad[::decim], is_rejected[::decim])
    terms = lay_out((events[:, 0] - raw.first_samp) // decim, values, windows, timeline)
    logger.info(
        "Fitting %d terms to %d events in %.0f s",
        len(terms.names),
        len(np.unique(np.concatenate(terms.events))),
        terms.design.blocks.owns.sum() / timeline.sfreq,
    )

    baselines = [intervals[list(values).index(name)] for name in terms.names]
    with borrowed_threads():
        fit = RawFit(raw, terms, decim, baselines, picks, model, weighted)
    contrasts = dict(zip(terms.names, np.diag(terms.scales), strict=True))
    if unknown := [name for name, x in contrasts.items() if fit.objection(x)]:
        logger.warning(
            "The timing of the events does not separate the responses of %s. Contrasts "
            "of them may still be estimable.",
            listed(map(repr, unknown)),
        )
    return Regression(fit, contrasts, objection=fit.objection)


def _checked_events(events: Any) -> Array:
    events = np.asarray(events)
    is_whole = events.dtype.kind in "iuf" and np.all(events == np.round(events))
    if events.ndim != 2 or events.shape[1] != 3 or not is_whole:
        raise ValueError(
            "events must be whole numbers of shape (n_events, 3), as from "
            f"mne.find_events, got {events.dtype} of shape {events.shape}."
        )
    if not len(events):
        raise ValueError("There are no events.")
    return events.astype(np.int64)
