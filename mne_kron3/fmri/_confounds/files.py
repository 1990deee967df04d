"""Tables of confounds and regressors, read and written."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mne_kron3._support.files import atomic_write
from mne_kron3._support.messages import listed, logger, warn
from mne_kron3._support.tables.cells import MISSING, NUMBER, matches, to_numbers
from mne_kron3._support.tables.numeric import read_numeric_table
from mne_kron3._support.types import FileName, Verbose

_NO_NUMBER = re.compile(rf"{MISSING.pattern}|[^\W\d_].*")
# Matched in lower case without separators, which covers fMRIPrep's older names too.
_FMRIPREP_SIGNS = {"framewisedisplacement", "globalsignal", "stddvars"}
_FMRIPREP_EXTRAS = re.compile(
    r".*(derivative1|power2|dvars)|.?compcor\d*|(edgecomp|motionoutlier)\d+"
    r"|aromamotion\d+|aromaaggrcomp\d+|globalsignal|csfwm|framewisedisplacement|rmsd"
)


@mne.verbose
def read_confounds(
    fname: FileName,
    *,
    columns: str | Sequence[str] | None = None,
    verbose: Verbose = None,
) -> pd.DataFrame:
    """Read confounds as fMRIPrep, FSL, SPM, AFNI or a spreadsheet saved them.

    Parameters
    ----------
    fname : path-like
        A text file of at most 64 MiB, with one row per volume. The separator, the
        decimal mark and the encoding are found from its content. Titles above the
        table, empty rows, and lines that start with ``#`` are skipped.
    columns : str | list of str | None
        The columns to read, by name or by a pattern such as ``"a_comp_cor_0[0-4]"``
        or ``"*"``. None reads all, except in a table from fMRIPrep. There it keeps
        the six motion parameters, the white matter and CSF signals, the cosine
        drifts, the non-steady-state volumes, and columns that you added.
    verbose : bool | str | int | None
        The log level, as in :func:`mne.verbose`.

    Returns
    -------
    confounds : pandas.DataFrame, shape (n_volumes, n_confounds)
        Finite numbers, in the units of the file. Columns without a name are called
        ``confound_1``, ``confound_2`` and so on. A missing value becomes its column's
        mean, with a warning unless it is in the first row, where a derivative has
        none. A column without any number is left out, with a warning.
    """
    path = Path(fname).expanduser()
    try:
        cells = read_numeric_table(path, unnamed="confound")
        names = _choose(list(cells), columns)
        cells = cells[names]
        if columns is None:  # words, such as remarks, are not damaged numbers
            cells = cells.loc[:, ~matches(cells, _NO_NUMBER).all()]
        cure = ", or leave that column out with columns="
        table = to_numbers(cells, cure).dropna(axis=1, how="all")
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None

    if unused := [name for name in names if name not in table]:
        warn(f"Leaving out {listed(unused)}, for which {path.name} has no numbers.")
    logger.info(f"Read {len(table)} volumes of {listed(table, most=20)}")
    if len(gaps := np.argwhere(table.isna().to_numpy()[1:])):
        row, column = gaps[0]
        warn(
            f"{path.name} lacks {len(gaps)} values, the first on line "
            f"{table.index[row + 1]} in column {table.columns[column]!r}. Each was "
            "replaced by its column's mean."
        )
    return table.fillna(table.mean()).reset_index(drop=True)


def write_regressors(
    fname: FileName,
    regressors: Mapping[str, ArrayLike] | pd.DataFrame,
    *,
    header: bool = True,
    overwrite: bool = False,
) -> None:
    """Save regressors as tab-separated text, one row per volume.

    Parameters
    ----------
    fname : path-like
        The file to write, usually ending in ``.tsv``.
    regressors : dict | pandas.DataFrame
        The series by name, each of shape (n_volumes,). They are written with all
        their digits, neither shifted nor convolved.
    header : bool
        Whether the first row holds the names, as nilearn and BIDS expect. FSL and
        SPM take numbers only: pass False.
    overwrite : bool
        Whether to replace an existing file.
    """
    if not isinstance(regressors, Mapping | pd.DataFrame) or not len(regressors):
        raise TypeError("regressors must give series by name, as in {'delta': delta}.")
    columns = {name: np.asarray(series, float) for name, series in regressors.items()}
    for name, series in columns.items():
        if header:
            _check_name(name)
        if series.ndim != 1 or not np.isfinite(series).all():
            raise ValueError(
                f"Regressor {name!r} must be one finite number per volume."
            )
    if len({len(series) for series in columns.values()}) > 1:
        lengths = listed(f"{name} has {len(row)}" for name, row in columns.items())
        raise ValueError(f"The regressors differ in their volumes: {lengths}.")

    with atomic_write(fname, overwrite=overwrite) as scratch:
        pd.DataFrame(columns).to_csv(
            scratch, sep="\t", header=header, index=False, lineterminator="\n"
        )


def _check_name(name: object) -> None:
    """Refuse a name that a reader would take for data, a comment or a formula."""
    is_text = isinstance(name, str) and name.isprintable() and re.match(r"\w", name)
    if not is_text or NUMBER.fullmatch(str(name)) or MISSING.fullmatch(str(name)):
        raise ValueError(
            f"{name!r} would not be read back as a column's name. Use one line of text "
            "that starts with a letter."
        )


def _choose(names: list[str], patterns: str | Sequence[str] | None) -> list[str]:
    if patterns is None:
        keys = {name: re.sub(r"[\W_]", "", name.lower()) for name in names}
        if not set(keys.values()) >= _FMRIPREP_SIGNS:
            return names
        return [name for name in names if not _FMRIPREP_EXTRAS.fullmatch(keys[name])]

    chosen = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = [name for name in names if fnmatchcase(name, pattern)]
        if pattern not in names and not found:
            raise ValueError(
                f"no column matches {pattern!r}. It has {listed(names, most=30)}."
            )
        chosen += [pattern] if pattern in names else found
    return list(dict.fromkeys(chosen))
