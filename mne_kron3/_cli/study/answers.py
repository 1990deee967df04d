"""The measures of an effect, a subject's or the group's, as table rows."""

from dataclasses import asdict

import mne

from mne_kron3 import stats
from mne_kron3._cli.channels import picked
from mne_kron3._cli.study.question import Window
from mne_kron3._report.results import Row
from mne_kron3._support.messages import warn
from mne_kron3.stats._figures import strongest_channel

_MEASURED = ("value", "stderr", "low", "high", "unit", "p", "n_trials")


def _good_channels(window: Window, info: mne.Info) -> list[str]:
    """Return the good ones among the channels of a measure, or raise."""
    names = picked(info, window.channels) or []
    if not (good := [name for name in names if name not in info["bads"]]):
        raise ValueError(f"{', '.join(names)} is marked as bad.")
    if bads := [name for name in names if name not in good]:
        warn(f"The {window} leaves out the bad channel {', '.join(bads)}.")
    return good


def shown_channels(effect: "stats.Effect", windows: list[Window]) -> list[str]:
    """Return the channels of the first measure, or else the one with the largest t."""
    try:
        return _good_channels(windows[0], effect.beta.info)
    except (ValueError, IndexError):
        return [strongest_channel(effect.t_val)]


def measure_rows(effect: "stats.Effect", windows: list[Window]) -> list[Row]:
    """Return a row for each measure, or one without any if none was asked for.

    A measure that cannot be taken has no value, and a warning says why.
    """
    rows = []
    for index, window in enumerate(windows):
        row: Row = {"window": index, "measure": window.measure}
        row |= {"tmin": window.tmin, "tmax": window.tmax}
        try:
            _check_times(window, effect.beta)
            names = _good_channels(window, effect.beta.info)
            options: dict = {
                "tmin": window.tmin,
                "tmax": window.tmax,
                "mode": window.mode,
            }
            found = asdict(effect.measure(window.kind, picks=names, **options))
            row |= {"channels": ",".join(names)} | {x: found[x] for x in _MEASURED}
        except ValueError as error:
            row["channels"] = ",".join(window.channels)
            warn(f"There is no {window}: {error}")
        rows.append(row)
    common = {"effect": effect.name, "n_trials": effect.n_trials}
    return [common | row for row in rows or [{"window": None}]]


def _check_times(window: Window, evoked: mne.Evoked) -> None:
    first, last = evoked.times[[0, -1]]
    slack = 1.5 / evoked.info["sfreq"]
    if window.tmin < first - slack or window.tmax > last + slack:
        raise ValueError(
            f"The epochs run from {first:.3g} to {last:.3g} s. Times are in seconds, "
            "and --tmin and --tmax set the epochs' length."
        )
