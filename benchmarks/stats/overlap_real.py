"""Real overlapping responses against held-out stretches, and the covariance of a Raw.

Each recording is cut into six parts, and the response is estimated from each in turn.
The other parts give two independent references, by least squares without the worst
tenth of the seconds. The product of the estimate's distances from the two has its
squared error as its mean, free of the references' own noise.
"""

import warnings

import mne
import numpy as np

import mne_kron3
from benchmarks import recordings
from benchmarks.dipole.cases import print_table, with_interval
from benchmarks.stats.overlap import worst_tenth
from mne_kron3 import stats

N_PARTS = 6


def recording(name):
    """Return the data, the terms, their windows and the contrasts of interest."""
    if name == "EEGLAB":
        raw, names = recordings.read_eeglab(), ("square", "rt")
        windows = {"square": -0.2, "rt": -0.3}, {"square": 1.0, "rt": 0.7}
        contrasts = [{x: 1} for x in names]
    else:
        raw, names = recordings.read_erp(name), recordings.ERP_CLASSES[name]
        windows, contrasts = (-0.1, 0.8), [dict(zip(names, (-1, 1), strict=True))]
    raw = mne_kron3.preprocess(raw.pick("eeg"), h_freq=20, reference=None)
    return raw, {x: code for code, x in enumerate(names, 1)}, windows, contrasts


def held_out(name):
    raw, event_id, windows, contrasts = recording(name)
    events, _ = mne.events_from_annotations(raw, event_id)
    decim, limit = max(round(raw.info["sfreq"] / 64), 1), worst_tenth(raw)
    parts = np.array_split(events, N_PARTS)

    def estimate(chosen, **options):
        # The events of the other parts are unknown, so their samples must go.
        own, used = raw.copy(), np.concatenate([parts[x] for x in chosen])
        for other in set(range(N_PARTS)) - set(chosen):
            first, last = parts[other][[0, -1], 0] / raw.info["sfreq"]
            own.annotations.append(first - 0.3, last - first + 1.3, "bad")
        fit = stats.linear_regression_raw(
            own, used, event_id, *windows, decim=decim, **options
        )
        return np.hstack([fit.contrast(x).beta.data for x in contrasts])

    plain, rejecting = {"weighted": False}, {"weighted": False, "reject": limit}
    errors = []
    for part in range(N_PARTS):
        others = [x for x in range(N_PARTS) if x != part]
        first, second = (estimate(others[x::2], **rejecting) for x in (0, 1))
        found = (estimate([part], **x) for x in (plain, rejecting, {}))
        errors.append([np.mean((x - first) * (x - second)) for x in found])
    plain, rejecting, ours = np.transpose(errors)
    ratios = (ours, plain), (ours, rejecting)
    return [name, *(with_interval(*x, ".2f") for x in ratios)]


def covariances():
    rest = {
        f"EEGBCI {subject}, eyes {eyes}": recordings.read_eegbci(subject, run).crop(
            0, 60
        )
        for subject in (2, 26)
        for run, eyes in ((1, "open"), (2, "closed"))
    }
    rest["EEGLAB, task"] = recordings.read_eeglab()
    rest["Empty room, 10 s, magnetometers"] = mne.io.read_raw(
        next((recordings.data_dir() / "meg").glob("141027*")), allow_maxshield="yes"
    ).pick("mag")
    rows = []
    for name, raw in rest.items():
        ours, theirs = (x.compute_raw_covariance(raw).data for x in (mne_kron3, mne))
        distance = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
        ratio = np.median(np.diagonal(ours) / np.diagonal(theirs))
        rows.append([name, f"{distance:.1%}", f"{ratio:.2f}"])
    print_table(["Recording", "Distance from MNE's", "Median ratio of variances"], rows)


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    covariances()
    names = ["EEGLAB", *(x for x in recordings.ERP if x != "n400")]
    heads = ["Squared error", "Over least squares", "Over that with `reject`"]
    print_table(heads, map(held_out, names))
