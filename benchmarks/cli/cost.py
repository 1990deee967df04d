"""The command's time beyond reading and fitting, a contrast's, and a cohort's memory.

Times are CPU seconds, start-up included. The peer is a script that reads, filters, cuts
and fits the same file with the library. It needs Linux.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

from benchmarks.recordings import data_dir, eegbci_file, sample_info

COMMAND = "import sys; from mne_kron3._cli.main import main; sys.exit(main())"
PEER = """
import sys, mne, mne_kron3
path, *names = sys.argv[1:]
raw = mne_kron3.preprocess(mne.io.read_raw(path, preload=True))
events, ids = mne.events_from_annotations(raw)
ids = {name: ids[name] for name in names}
epochs = mne.Epochs(raw, events, ids, baseline=None, preload=True)
mne_kron3.compute_covariance(epochs, keep_sample_mean=False)
"""
MEASURED = """
import atexit, re, resource
def tell():
    own = resource.getrusage(resource.RUSAGE_SELF)
    child = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = sum(x.ru_utime + x.ru_stime for x in (own, child))
    # ru_maxrss would start from the peak of the process that started this one.
    peak = re.search(r"VmHWM:(.*)kB", open("/proc/self/status").read())[1]
    print("\\nused", seconds, peak, child.ru_maxrss)
atexit.register(tell)
"""


def run(code, *arguments):
    """Return CPU seconds, and the peaks in MB of the process and of its worker."""
    output = subprocess.run(
        [sys.executable, "-c", MEASURED + code, *map(str, arguments)],
        capture_output=True,
        check=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    ).stdout
    seconds, *peaks = map(float, output.rpartition("used")[2].split())
    return seconds, *(x / 2**10 for x in peaks)


def simulated(path, info, seconds):
    """Save mixed, drifting noise with an event every second."""
    rng = np.random.default_rng(0)
    n_channels, n_times = info["nchan"], int(seconds * info["sfreq"])
    series = rng.standard_normal((n_channels, n_times), np.float32)
    series += 0.2 * series.cumsum(axis=1)
    mixing = np.eye(n_channels) + 0.1 * rng.standard_normal((n_channels, n_channels))
    units = {"eeg": 1e-5, "mag": 1e-13, "grad": 1e-11}
    mixing *= np.array([units[x] for x in info.get_channel_types()])[:, None]
    raw = mne.io.RawArray(mixing @ series, info)
    onsets = np.arange(1, seconds - 1)
    raw.set_annotations(mne.Annotations(onsets, 0, np.where(onsets % 2, "a", "b")))
    raw.save(path)
    return path


def question(first, second, *_):
    contrast = ("--contrast", f"{first} - {second}")
    return (*contrast, "--baseline", -0.2, 0, "--measure", "eeg", 0.3, 0.5)


def main(folder):
    dense = simulated(folder / "a_raw.fif", mne.create_info(128, 500.0, "eeg"), 600)
    cases = {
        "EEGLAB, 32 channels, 154 trials": (
            data_dir() / "eeglab/eeglab_data.set",
            "square rt",
        ),
        "EEGBCI, 64 channels, 30 trials": (eegbci_file(1, 4), "T0 T1 T2"),
        "Speller, 8 channels, 1800 trials": (
            data_dir() / "erp/speller06_raw.fif",
            "target nontarget",
        ),
        "Simulated, 128 channels, 598 trials": (dense, "a b"),
        "Simulated, 366 channels, 298 trials": (
            simulated(folder / "b_raw.fif", sample_info(), 300),
            "a b",
        ),
    }
    print(f"{'':38}{'script':>8}{'command':>8}{'contrast':>9}{'added':>7}")
    for name, (path, events) in cases.items():
        names = events.split()
        options = (path, "--out", folder / "out", "--overwrite", "--events", *names)
        peer = run(PEER, path, *names)[0]
        plain = run(COMMAND, "fit", *options)[0]
        asked = run(COMMAND, "fit", *options, *question(*names))[0]
        added = asked / plain - 1
        print(f"{name:38}{peer:8.1f}{plain:8.1f}{asked:9.1f}{added:7.0%}", flush=True)

    print("\nSubjects  command (MB)  worker (MB)")
    for count in (3, 12):
        links = [folder / f"{count}-{index}.edf" for index in range(count)]
        for index, link in enumerate(links):
            link.symlink_to(eegbci_file(1, 3 + index % 6))
        options = ("--events", "T1", "T2", *question("T1", "T2"))
        _, own, worker = run(
            COMMAND, "fit", *links, *options, "--out", folder / f"out{count}"
        )
        print(f"{count:8}{own:14.0f}{worker:13.0f}")


if __name__ == "__main__":
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
