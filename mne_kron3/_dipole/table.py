"""What a paper reports of a dipole fit."""

import csv
from collections.abc import Callable, Iterator, Mapping
from html import escape

import mne
import numpy as np

from mne_kron3._dipole.anatomy import (
    Dipoles,
    Trans,
    as_list,
    head_to_mri,
    peak_of,
    subject_folder,
)
from mne_kron3._support.files import atomic_write
from mne_kron3._support.types import Array, FileName

# Each line of the printed table: its label, its columns, and their decimals.
_LINES = (
    ("Position, head (mm)", ("x_mm", "y_mm", "z_mm"), 1),
    ("Position, MNI (mm)", ("mni_x_mm", "mni_y_mm", "mni_z_mm"), 1),
    ("± depth, long, trans (mm)", ("depth_mm", "long_mm", "trans_mm"), 1),
    ("95% volume (mm³)", ("volume_mm3",), 0),
    ("Orientation, head", ("ori_x", "ori_y", "ori_z"), 2),
    ("Peak latency (ms)", ("latency_ms",), 1),
    ("Peak amplitude (nAm)", ("amplitude_nAm",), 1),
    ("± amplitude (nAm)", ("amplitude_limit_nAm",), 1),
    ("Goodness of fit (%)", ("gof_percent",), 1),
    ("χ², degrees of freedom", ("khi2", "nfree"), 0),
)


class DipoleTable(Mapping[str, Array]):
    """The result of :func:`dipole_table`: a mapping of columns, with a row a dipole.

    It prints as text, and shows as a table in a notebook. ``table["x_mm"]`` is an
    array, and ``pandas.DataFrame(dict(table))`` a data frame.
    """

    def __init__(self, columns: dict[str, Array]) -> None:
        self._columns = columns

    def __getitem__(self, column: str) -> Array:
        return self._columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "   ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in lines
        )

    def _repr_html_(self) -> str:
        def row(tag: str, label: str, *cells: str) -> str:
            rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
            return f"<tr><th>{escape(label)}</th>{rest}</tr>"

        head, *lines = self._lines()
        body = "".join(row("td", *line) for line in lines)
        return f"<table><thead>{row('th', *head)}</thead><tbody>{body}</tbody></table>"

    def save(self, fname: FileName, *, overwrite: bool = False) -> None:
        """Write tab-separated values in UTF-8, with "n/a" for what is not known.

        Parameters
        ----------
        fname : path-like
            The file, usually ending in ``.tsv``.
        overwrite : bool
            Whether to replace a file that exists.
        """
        with (
            atomic_write(fname, overwrite=overwrite) as scratch,
            scratch.open("w", encoding="utf-8", newline="") as stream,
        ):
            writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
            writer.writerow(self)
            for row in zip(*self.values(), strict=True):
                writer.writerow(_text(value, ".8g") for value in row)

    def _lines(self) -> list[list[str]]:
        """Return the cells to show: dipoles are few, so each gets a column."""
        lines = [["Dipole", *map(str, self["dipole"])]]
        if any(self["name"]):
            lines.append(["Name", *(" ".join(name.split()) for name in self["name"])])
        for label, keys, decimals in _LINES:
            if keys[0] in self:
                rows = zip(*(self[key] for key in keys), strict=True)
                cells = [[_text(x, f"z.{decimals}f") for x in row] for row in rows]
                lines.append([label, *map(", ".join, cells)])
        return lines


def dipole_table(
    dipoles: Dipoles,
    *,
    trans: Trans = None,
    subject: str | None = None,
    subjects_dir: FileName | None = None,
) -> DipoleTable:
    """Tabulate each dipole at its peak.

    Parameters
    ----------
    dipoles : mne.Dipole | list of mne.Dipole
        From :func:`fit_dipoles`, :func:`mne.fit_dipole` or :func:`mne.read_dipole`.
    trans : mne.transforms.Transform | path-like | None
        The transform between head and MRI, or "fsaverage". ``subject`` needs it.
    subject : str | None
        The FreeSurfer subject, to add MNI coordinates.
    subjects_dir : path-like | None
        The folder of the subjects. None is MNE's ``SUBJECTS_DIR``.

    Returns
    -------
    table : DipoleTable
        Its columns are ``dipole`` (from 1) and ``name``; ``x_mm``, ``y_mm`` and
        ``z_mm`` in head coordinates; with a subject ``mni_x_mm``, ``mni_y_mm`` and
        ``mni_z_mm``; the 95 percent limits ``depth_mm``, ``long_mm``, ``trans_mm`` and
        ``volume_mm3``; ``ori_x``, ``ori_y`` and ``ori_z``; ``latency_ms``,
        ``amplitude_nAm`` and ``amplitude_limit_nAm``; ``gof_percent``, ``khi2`` and
        ``nfree``. What a dipole does not hold is NaN.

    Notes
    -----
    The limits are half-widths: "long" along the dipole, "trans" across it and parallel
    to the skull, and "depth" at right angles to both.
    """
    dipoles = as_list(dipoles)

    def at_peaks(get: Callable[[mne.Dipole], Array | None]) -> Array:
        pairs = [(get(dipole), peak_of(dipole)) for dipole in dipoles]
        return np.array([np.nan if x is None else x[i] for x, i in pairs], float)

    def limit(key: str) -> Array:
        return at_peaks(lambda dipole: dipole.conf.get(key))

    positions = at_peaks(lambda x: x.pos)
    mni = None
    if subject is not None:
        to_mri = head_to_mri(trans, "A subject")
        parent = subject_folder(subject, subjects_dir).parent
        mni = mne.head_to_mni(positions, subject, to_mri, parent, verbose="error").T
    values = (
        1e3 * positions.T,
        mni,
        [1e3 * limit(key) for key in ("depth", "long", "trans")],
        [1e9 * limit("vol")],
        at_peaks(lambda x: x.ori).T,
        [1e3 * at_peaks(lambda x: x.times)],
        [1e9 * at_peaks(lambda x: x.amplitude)],
        [1e9 * limit("qlong")],
        [at_peaks(lambda x: x.gof)],
        [at_peaks(lambda x: x.khi2), at_peaks(lambda x: x.nfree)],
    )
    columns = {
        "dipole": np.arange(1, len(dipoles) + 1),
        "name": np.array([dipole.name or "" for dipole in dipoles]),
    }
    for (_, keys, _), group in zip(_LINES, values, strict=True):
        if group is not None:
            columns.update(zip(keys, group, strict=True))
    return DipoleTable(columns)


def _text(value: str | float, form: str) -> str:
    if isinstance(value, str):
        return value
    return "n/a" if np.isnan(value) else format(value, form)
