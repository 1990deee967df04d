"""A stand-in for MNE's sample dataset, so that the examples run without a download.

Run as ``python -m benchmarks.stand_in TARGET``, and set MNE_DATASETS_SAMPLE_PATH to
TARGET. Call ``data_path(update_path=False)``, or MNE keeps TARGET in its configuration.

The sensors, projectors, spatial noise covariance, coregistration and head surfaces are
the sample subject's, the last at a lower resolution than their file names say. The
recording is simulated: noise, blinks, and the responses of the dipoles in `SOURCES`.
"""

import shutil
import sys
from pathlib import Path

import mne
import numpy as np
from scipy.signal import lfilter

from benchmarks import recordings

# Position in metres and orientation, in head coordinates.
SOURCES = {
    "left auditory": ([-0.055, 0.008, 0.056], [0.0, -0.5, -0.87]),
    "right auditory": ([0.050, 0.014, 0.060], [0.0, -0.5, -0.87]),
    "left visual": ([-0.018, -0.052, 0.058], [1.0, 0.0, 0.2]),
    "right visual": ([0.016, -0.052, 0.058], [-1.0, 0.0, 0.2]),
}
# For each event code, the peak of each source in nAm.
_PEAKS = {1: [35, 50, 0, 0], 2: [50, 35, 0, 0], 3: [0, 0, 0, 40], 4: [0, 0, 40, 0]}
_N_ROUNDS, _SPACING = 45, 0.7


def build(data_dir: Path | str, target: Path | str) -> Path:
    """Write ``target/MNE-sample-data`` from the folder of recordings, and return it."""
    source, root = Path(data_dir) / "sample", Path(target) / "MNE-sample-data"
    meg, bem = root / "MEG/sample", root / "subjects/sample/bem"
    if (root / "version.txt").exists():
        raise FileExistsError(f"{root} holds the real dataset. Choose another target.")
    for folder in (meg, bem):
        folder.mkdir(parents=True, exist_ok=True)
    trans = meg / "sample_audvis_raw-trans.fif"
    one_layer = bem / "sample-5120-bem-sol.fif"
    three_layers = bem / "sample-5120-5120-5120-bem-sol.fif"
    shutil.copyfile(source / "sample_audvis_trunc-trans.fif", trans)
    shutil.copyfile(source / "sample-320-320-320-bem-sol.fif", three_layers)

    with mne.use_log_level("error"):
        scalp, _, brain = mne.read_bem_surfaces(three_layers)
        mne.write_bem_solution(one_layer, mne.make_bem_solution([brain]), True)
        mne.write_bem_surfaces(bem / "sample-head-dense.fif", scalp, overwrite=True)
        info = _info(source)
        grid = mne.setup_volume_source_space(pos=12.0, bem=one_layer)
        grid[0]["subject_his_id"] = "sample"
        forward = mne.make_forward_solution(info, trans, grid, one_layer, eeg=False)
        forward.save(meg / "sample_audvis-meg-vol-7-fwd.fif", overwrite=True)

        cov = mne.read_cov(source / "sample_audvis-cov.fif")
        raw, events = _recording(info, cov, three_layers, trans)
        raw.save(meg / "sample_audvis_filt-0-40_raw.fif", overwrite=True)
        name = meg / "sample_audvis_filt-0-40_raw-eve.fif"
        mne.write_events(name, events, overwrite=True)
        _empty_room(info, cov).save(meg / "ernoise_raw.fif", overwrite=True)
    return root


def _info(source):
    evoked = mne.read_evokeds(source / "test-ave.fif.gz", 0, proj=False)
    evoked.info["bads"] = ["MEG 2443", "EEG 053"]
    return evoked.filter(None, 40).decimate(4).info


def _recording(info, cov, bem, trans):
    rng = np.random.default_rng(0)
    codes = np.tile([2, 3, 1, 4], _N_ROUNDS)
    seconds = 1 + np.cumsum(_SPACING + rng.uniform(-0.05, 0.05, len(codes)))
    onsets = np.round(seconds * info["sfreq"]).astype(int)
    times = np.arange(onsets[-1] + round(2 * info["sfreq"])) / info["sfreq"]
    data = np.zeros((info["nchan"], len(times)))
    rows = mne.pick_channels(info.ch_names, cov.ch_names, ordered=True)
    data[rows] = _noise(cov, times, info["sfreq"], rng)

    positions, orientations = np.array(list(SOURCES.values())).swapaxes(0, 1)
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    ones = np.ones(len(positions))
    dipoles = mne.Dipole(ones.cumsum(), positions, ones, orientations, ones)
    forward, _ = mne.make_forward_dipole(dipoles, bem, info, trans)
    rows = mne.pick_channels(info.ch_names, forward.ch_names, ordered=True)
    lags = times[times < 0.4]
    wave = _bump(lags, 0.093, 0.018) - 0.4 * _bump(lags, 0.17, 0.03)
    for onset, code in zip(onsets, codes, strict=True):
        field = forward["sol"]["data"] @ _PEAKS[code] * 1e-9
        data[rows, onset : onset + len(lags)] += np.outer(field, wave)
        data[info.ch_names.index("STI 014"), onset : onset + 2] = code

    blinks = sum(_bump(times, time, 0.06) for time in rng.uniform(0, times[-1], 12))
    data[info.ch_names.index("EOG 061")] = 250e-6 * blinks
    events = np.column_stack([onsets, np.zeros_like(onsets), codes])
    return mne.io.RawArray(data, info), events


def _empty_room(info, cov):
    """Return independent sensor noise, with a fifth of the subject's variance."""
    info = mne.pick_info(info, mne.pick_types(info, meg=True, exclude=[]))
    times = np.arange(round(30 * info["sfreq"])) / info["sfreq"]
    cov = mne.pick_channels_cov(cov, info.ch_names, exclude=[])
    cov["data"], rng = np.diag(np.diagonal(cov.data)) / 5, np.random.default_rng(1)
    return mne.io.RawArray(_noise(cov, times, info["sfreq"], rng), info)


def _noise(cov, times, sfreq, rng):
    """Return noise of this spatial covariance, with alpha and a varying level."""
    scales = np.sqrt(np.diagonal(cov.data))
    values, vectors = np.linalg.eigh(cov.data / np.outer(scales, scales))
    root = scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    white = rng.standard_normal((len(root), len(times)))
    pole = 0.93 * np.exp(2j * np.pi * 10 / sfreq)
    series = white + lfilter([0.5], [1, -0.9], white)
    series += lfilter([0.1], np.poly([pole, pole.conjugate()]).real, white)
    series = mne.filter.filter_data(series, sfreq, None, 40)
    knots = np.arange(0, times[-1] + 3, 3)
    series *= np.exp(np.interp(times, knots, rng.normal(0, 0.15, len(knots))))
    return root @ series / series.std()


def _bump(times, center, width):
    return np.exp(-0.5 * ((times - center) / width) ** 2)


if __name__ == "__main__":
    print(build(recordings.data_dir(), sys.argv[1]))
