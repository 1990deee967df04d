"""The ``-cov.h5`` format: plain arrays, and one JSON text. See doc/file-format.md."""

import json
import tempfile
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np
from mne.io.constants import FIFF

from mne_kron3._covariance.record import Findings, FitRecord, FittedComponents
from mne_kron3._models.kronecker.solution import Solution
from mne_kron3._models.temporal.covariance import TemporalCovariance
from mne_kron3._support.types import Array
from mne_kron3._version import __version__

_FORMAT = "mne_kron3 covariance"
_FORMAT_VERSION = 2

_ARRAYS = (
    *("times", "delta", "events", "selection", "runs", "source"),
    *("gamma", "marginal", "inclusion", "spectrum"),
)
_FACTS = ("sfreq", "first_fitted", "scales", "optimism", "rank_reasons", "settings")
# The dataset of each field of `FittedComponents`.
_COMPONENTS = {
    "patterns": "components_patterns",
    "relative_psd": "components_gains",
    "frequencies": "components_frequencies",
    "relative_delta": "components_delta",
    "prior_dof": "components_freedom",
}
_MODEL_ARRAYS = ("gamma", "psi", "delta", "log_likelihoods")
# All that is saved of the measurement info.
_INFO_KEYS = (
    *("chs", "dig", "dev_head_t", "highpass", "lowpass", "line_freq"),
    "custom_ref_applied",
)
_SENSOR_POINTS = (FIFF.FIFFV_POINT_CARDINAL, FIFF.FIFFV_POINT_EEG)


def write(path: Path, cov: mne.Covariance, record: FitRecord) -> None:
    """Write MNE's part of a covariance, and the record."""
    header = {
        "written_by": __version__,
        "names": cov.ch_names,
        "bads": cov["bads"],
        "sensors": record.info.ch_names,
        "nfree": cov.nfree,
        "projs": [_describe(proj) for proj in cov["projs"]],
        "n_fitted": record.temporal.n_times,
        "baseline": record.temporal.baseline,
        "trend_order": record.temporal.trend_order,
        "floor_level": record.temporal.floor,
        "lines": record.temporal.lines,
        "converged": record.solution.converged,
        "shrinkage": record.solution.shrinkage,
        "findings": asdict(record.findings),
        **{name: getattr(record, name) for name in _FACTS},
    }
    text = json.dumps(header, default=lambda value: value.tolist())
    arrays = {
        "header": np.frombuffer(text.encode(), np.uint8),
        "info": _info_to_bytes(record.info),
        "data": cov.data,
        "marks": record.fingerprints,
        "psi": record.temporal.values,
        **{name: getattr(record, name) for name in _ARRAYS},
        **{f"model_{name}": getattr(record.solution, name) for name in _MODEL_ARRAYS},
    }
    if record.components:
        arrays |= {x: getattr(record.components, y) for y, x in _COMPONENTS.items()}
    with h5py.File(path, "w", libver=("v110", "v110")) as file:
        file.attrs["format"] = np.bytes_(_FORMAT)
        file.attrs["format_version"] = _FORMAT_VERSION
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=bool(array.size))


def read(path: Path) -> tuple[dict[str, Any], FitRecord]:
    """Return MNE's part of a covariance, and the record."""
    try:
        with h5py.File(path, "r") as file:
            is_ours = np.array_equal(file.attrs.get("format"), _FORMAT.encode())
            version = int(file.attrs["format_version"]) if is_ours else None
            if version in (1, _FORMAT_VERSION):
                arrays = {name: _array(file, name) for name in file}
                header = json.loads(arrays["header"].tobytes())
                if version == 1:
                    _upgrade(header, arrays)
                arrays.setdefault("inclusion", _all_but_loud(header, arrays["source"]))
                return _parse(header, arrays)
    except PermissionError:
        raise
    except Exception as error:  # HDF5, JSON and FIF each fail in ways of their own.
        raise ValueError(
            f"{path} is cut off, damaged or no HDF5 covariance file ({error!r}). "
            "Compute and save it again."
        ) from error
    if version is None:
        raise ValueError(f"{path} is an HDF5 file, but no mne_kron3 covariance.")
    raise ValueError(
        f"{path} has format version {version}, and this mne_kron3 ({__version__}) "
        f"reads versions up to {_FORMAT_VERSION}. Upgrade mne_kron3."
    )


def _array(file: h5py.File, name: str) -> Array:
    """Read numbers that lie in this very file."""
    if isinstance(file.get(name, getlink=True), h5py.HardLink):
        item = file[name]
        if item.dtype.kind in "fiu" and not (item.is_virtual or item.external):
            return item[()]
    raise ValueError(f"{name} is no plain array")


def _upgrade(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Add what version 1 lacks. Its ``data`` is Γ̂, and its baseline is in seconds."""
    times, delta = arrays["times"], arrays["delta"]
    if header["baseline"]:
        start, stop = (np.array(header["baseline"]) - times[0]) * header["sfreq"]
        first = int(np.ceil(start - 1e-3))
        header["baseline"] = first, max(int(np.floor(stop + 1e-3)), first)
    header |= {
        "n_fitted": len(times),
        "first_fitted": 0,
        "optimism": 1.0,
        "findings": {},
    }
    header["settings"] |= {"model": "kronecker", "spatial": "gamma"}
    arrays |= dict.fromkeys(("gamma", "marginal", "marks"), np.empty((0, 0)))
    arrays["source"] = np.arange(len(delta))


def _all_but_loud(header: dict[str, Any], source: Array) -> Array:
    """Return ``inclusion`` for an earlier file, which left out loud trials wholly."""
    inclusion = np.ones(source.max() + 1)
    if header["settings"]["spatial"] == "marginal":
        inclusion[source[header["findings"]["loud"]]] = 0
    return inclusion


def _parse(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], FitRecord]:
    baseline, components = header["baseline"], None
    if _COMPONENTS["patterns"] in arrays:
        components = FittedComponents(**{x: arrays[y] for x, y in _COMPONENTS.items()})
    record = FitRecord(
        info=_info_from_bytes(arrays["info"], header["sensors"]),
        solution=Solution(
            **{name: arrays[f"model_{name}"] for name in _MODEL_ARRAYS},
            converged=header["converged"],
            shrinkage=header["shrinkage"],
        ),
        temporal=TemporalCovariance(
            arrays["psi"],
            header["n_fitted"],
            header["settings"]["temporal"],
            header["trend_order"],
            header["floor_level"],
            tuple(baseline) if isinstance(baseline, list) else baseline,
            np.array(header.get("lines", []), float).reshape(-1, 2),
        ),
        components=components,
        fingerprints=arrays["marks"],
        findings=Findings(
            **{x: tuple(found) for x, found in header["findings"].items()}
        ),
        **{name: arrays[name] for name in _ARRAYS},
        **{name: header[name] for name in _FACTS},
    )
    fields = {name: header[name] for name in ("names", "bads", "nfree")}
    fields |= {"data": arrays["data"], "projs": list(map(_build, header["projs"]))}
    if (
        set(fields["data"].shape) != {len(fields["names"])}
        or arrays["psi"].shape[1:] not in ((), (header["n_fitted"],))
        or record.marginal.shape not in ((0, 0), 2 * (record.info["nchan"],))
        or set(record.delta.shape) != {len(record.events)}
    ):
        raise ValueError("the sizes of its arrays disagree")
    return fields, record


def _describe(proj: mne.Projection) -> dict[str, Any]:
    facts = {name: proj[name] for name in ("desc", "kind", "active", "explained_var")}
    return {
        **facts,
        "names": proj["data"]["col_names"],
        "vectors": proj["data"]["data"],
    }


def _build(facts: dict[str, Any]) -> mne.Projection:
    vectors, names = np.array(facts.pop("vectors")), facts.pop("names")
    data = {"data": vectors, "col_names": names, "row_names": None}
    return mne.Projection(
        data=data | {"nrow": len(vectors), "ncol": len(names)}, **facts
    )


def _info_to_bytes(info: mne.Info) -> Array:
    """Return the sensors as a FIF file, with nothing that identifies a person."""
    blank = mne.create_info(info.ch_names, info["sfreq"])
    kept = {key: deepcopy(info[key]) for key in _INFO_KEYS}
    if kept["dig"]:  # Any other points trace the head and the face.
        kept["dig"] = [x for x in kept["dig"] if x["kind"] in _SENSOR_POINTS]
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        info = mne.Info({**blank, **kept})
        # FIF cannot hold every name, so the channels are numbered.
        _rename(info, [str(row) for row in range(info["nchan"])])
        path = Path(folder) / "info.fif"
        mne.io.write_info(path, info)
        return np.fromfile(path, np.uint8)


def _info_from_bytes(content: Array, names: list[str]) -> mne.Info:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "info.fif"
        content.tofile(path)
        info = mne.io.read_info(path, verbose="error")
    _rename(info, names)
    return info


def _rename(info: mne.Info, names: list[str]) -> None:
    mapping = dict(zip(info.ch_names, names, strict=True))
    mne.rename_channels(info, mapping, verbose="error")
