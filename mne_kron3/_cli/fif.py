"""What goes into the FIF files: names that FIF can hold, and nothing personal."""

import copy
import tempfile
from pathlib import Path

import mne

from mne_kron3._support.messages import listed, warn

# All that an analysis needs. Any other field may name a person, a place or a date.
_KEPT = (
    *("ch_names", "chs", "nchan", "bads", "projs", "comps", "custom_ref_applied"),
    *("sfreq", "highpass", "lowpass", "line_freq", "gantry_angle", "dig"),
    *("dev_head_t", "dev_ctf_t", "ctf_head_t", "kit_system_id"),
    "events",  # It marks an average that was weighted by component.
)


def anonymous(info: mne.Info) -> mne.Info:
    """Return the sensors and the filters, with no word of who was measured when."""
    fields = dict(mne.create_info(1, 1.0)) | {x: info[x] for x in _KEPT if x in info}
    # MNE reads the rank of Maxwell-filtered data from here.
    history = [x for x in info["proc_history"] if "max_info" in x]
    fields["proc_history"] = [{"max_info": x["max_info"]} for x in history]
    return mne.Info(fields).copy()


def evokeds_as_bytes(evokeds: list[mne.Evoked]) -> bytes:
    """Return an anonymous -ave.fif with ASCII channel names."""
    copies = [x.copy().rename_channels(_ascii_names(x.ch_names)) for x in evokeds]
    for evoked in copies:
        evoked.info = anonymous(evoked.info)
    with tempfile.TemporaryDirectory() as folder:
        mne.write_evokeds(path := Path(folder, "fit-ave.fif"), copies, verbose="error")
        return path.read_bytes()


def covariance_for_fif(cov: mne.Covariance) -> mne.Covariance:
    """Return MNE's part of a covariance, with ASCII channel names."""
    if changes := _ascii_names(cov.ch_names):
        renamed = listed(f"{old} is {new}" for old, new in changes.items())
        warn(f"FIF takes ASCII channel names only, so in the .fif files {renamed}.")
    projs = copy.deepcopy(cov["projs"])
    for proj in projs:
        proj["data"]["col_names"] = list(map(ascii_name, proj["data"]["col_names"]))
    names, bads = (list(map(ascii_name, cov[x])) for x in ("names", "bads"))
    more = {x: cov.get(x) for x in ("eig", "eigvec", "method", "loglik")}
    return mne.Covariance(cov.data, names, bads, projs, cov["nfree"], **more)


def ascii_name(name: str) -> str:
    """Return a channel's name as the FIF files have it."""
    return name.encode("ascii", "xmlcharrefreplace").decode()


def _ascii_names(names: list[str]) -> dict[str, str]:
    return {name: ascii_name(name) for name in names if not name.isascii()}
