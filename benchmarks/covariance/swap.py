"""MNE's own inverse methods in real EEG noise, with only the covariance swapped."""

import argparse
import time
import warnings
from functools import cache, partial

import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_kron3
from benchmarks import recordings
from benchmarks.dipole.cases import REAL, bump, print_table, real_runs, sphere_for
from mne_kron3._simulation.eeg import cap, realistic_eeg

TMIN, TMAX = -0.2, 0.5
# The root mean square of a source's field, over that of the average without drift.
SNR = 2
# For the beamformer, sources take turns within every trial.
PEAKS = np.arange(0.05, 0.46, 0.08)
MEASURES = ("dipole", "sLORETA", "dSPM", "LCMV", "power")

SHRUNK = partial(mne.compute_covariance, method="shrunk")
GAMMA = partial(mne_kron3.compute_covariance, spatial="gamma")
BASELINE, WHOLE = {"tmax": 0}, {"keep_sample_mean": False}
METHODS = {
    "MNE, baseline": (mne.compute_covariance, BASELINE),
    "MNE, whole epoch": (mne.compute_covariance, WHOLE),
    "MNE, shrunk": (SHRUNK, BASELINE),
    "Ours": (mne_kron3.compute_covariance, WHOLE),
    "Ours, baseline": (mne_kron3.compute_covariance, BASELINE),
    'Ours, `spatial="gamma"`': (GAMMA, WHOLE),
}


@cache
def forward_for(name):
    sphere = sphere_for(name)
    grid = mne.setup_volume_source_space(pos=12.0, sphere=sphere)
    return mne.make_forward_solution(real_runs(name)[0].info, None, grid, sphere)


class Case:
    """Trials of one run at times unrelated to its events, and sources to add to them.

    With drift, three electrodes also wander by 100 µV at 0.1 to 0.5 Hz.
    """

    def __init__(self, name, n_trials, has_drift, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.sphere, self.forward = sphere_for(name), forward_for(name)
        raw = real_runs(name)[seed % len(real_runs(name))].copy()
        events = mne.make_fixed_length_events(
            raw, start=2 + rng.random(), stop=raw.times[-1] - 2, duration=0.73
        )
        chosen = rng.permutation(len(events)) < n_trials
        cut = partial(mne.Epochs, raw, tmin=TMIN, tmax=TMAX, preload=True)
        self.level = np.sqrt(cut(events).get_data(tmin=0).var() / n_trials)
        if has_drift:
            white = rng.standard_normal((3, raw.n_times))
            drift = mne.filter.filter_data(
                white, raw.info["sfreq"], 0.1, 0.5, h_trans_bandwidth=0.5
            )
            rows = rng.choice(raw.info["nchan"], 3, replace=False)
            drift *= 1e-4 / drift.std()
            raw.apply_function(lambda x: x + drift, rows, channel_wise=False)
        self.epochs, self.held_out = cut(events[chosen]), cut(events[~chosen])
        self.info = self.epochs.info

        # A response that all trials share changes no noise covariance, so each sample
        # of the average can hold another source.
        self.evoked = self.epochs.average().crop(0.05)
        self.positions, fields = self._sources(len(self.evoked.times))
        self.evoked.data += fields
        self.turns, fields = self._sources(len(PEAKS))
        response = fields @ bump(self.epochs.times, PEAKS[:, None], 0.02)
        self.active = self.epochs.copy()
        self.active.apply_function(lambda x: x + response, channel_wise=False)

    def _sources(self, n):
        """Draw from the upper half of the brain, 3 to 7 cm out."""
        points = self.forward["source_rr"] - self.sphere["r0"]
        allowed = (abs(np.linalg.norm(points, axis=1) - 0.05) < 0.02) & (
            points[:, 2] > 0
        )
        sources = self.rng.choice(np.flatnonzero(allowed), n)
        gain = self.forward["sol"]["data"].reshape(-1, len(points), 3)[:, sources]
        fields = np.sum(gain * self.rng.standard_normal((n, 3)), axis=2)
        fields = (fields - fields.mean(axis=0)) / fields.std(axis=0)
        return self.forward["source_rr"][sources], SNR * self.level * fields

    def scores(self, method, n_dipoles):
        """Return three errors in mm, the spread of dSPM's null and a power.

        That is of the held-out trials after whitening, less the few loud ones.
        """
        compute, window = method
        cov, points = compute(self.epochs, **window), self.forward["source_rr"]
        inverse = make_inverse_operator(self.info, self.forward, cov)
        image = apply_inverse(self.evoked, inverse, method="sLORETA").data
        scores = {"sLORETA": distance(points[image.argmax(axis=0)], self.positions)}

        samples = np.hstack(self.held_out.get_data())
        root = np.linalg.qr(samples.T, mode="r").T / np.sqrt(samples.shape[1])
        null = apply_inverse(mne.EvokedArray(root, self.info), inverse, method="dSPM")
        scores["dSPM"] = np.divide(*np.percentile(np.sum(null.data**2, 1), [95, 5]))
        whitener, _ = mne.cov.compute_whitener(cov, self.info, pca=True)
        powers = np.mean((whitener @ self.held_out.get_data()) ** 2, axis=(1, 2))
        scores["power"] = powers[powers < 3 * np.median(powers)].mean()

        data_cov = compute(self.active, keep_sample_mean=True, tmin=0.01)
        filters = make_lcmv(
            self.info, self.forward, data_cov, noise_cov=cov, pick_ori="max-power"
        )
        image = apply_lcmv(self.active.average(), filters)
        peaks = abs(image.data[:, self.active.time_as_index(PEAKS, True)]).argmax(0)
        scores["LCMV"] = distance(points[peaks], self.turns)

        scores["dipole"] = np.nan
        if n_dipoles:
            some = np.linspace(0, len(self.positions) - 1, n_dipoles).astype(int)
            evoked = mne.EvokedArray(self.evoked.data[:, some], self.info)
            dipoles, _ = mne.fit_dipole(evoked, cov, self.sphere)
            scores["dipole"] = distance(dipoles.pos, self.positions[some])
        return [scores[measure] for measure in MEASURES]


def distance(found, true):
    return 1e3 * np.linalg.norm(found - true, axis=1).mean()


def cost():
    """Print the CPU time of a fit over that with ``spatial="gamma"``, in simulation."""
    rows = []
    for p, q, r in ((64, 160, 600), (160, 200, 200), (64, 113, 100), (64, 113, 15)):
        info = cap(f"biosemi{p}")
        epochs = mne.EpochsArray(realistic_eeg(info, r, q, 0), info)
        times = np.empty((5, 2))
        for turn, index in np.ndindex(times.shape):
            start = time.process_time()
            (mne_kron3.compute_covariance, GAMMA)[index](epochs)
            times[turn, index] = time.process_time() - start
        ours, bare = times.min(axis=0)
        rows.append([f"{p} × {q} × {r}", f"{bare:.2f}", f"{ours / bare:.2f}"])
    print_table(["p × q × r", "Seconds for Γ̂", "Ratio"], rows)


def steps():
    """Print the largest changes as real trials are added one by one, from 10 to 24."""
    raw = recordings.read_eeglab().pick("eeg").filter(0.5, 30)
    events, _ = mne.events_from_annotations(raw, {"square": 1})
    sets = {"EEGLAB": mne.Epochs(raw, events, tmax=0.6, decim=2, preload=True)}
    for name in ("speller06", "speller09", "invaders", "n400"):
        sets[name] = recordings.erp_epochs(name)[recordings.ERP_CLASSES[name][1]]
    rows = []
    for name, epochs in sets.items():
        parts, cells = [epochs[:n] for n in range(10, 25)], []
        for model in (None, "kronecker", "components"):
            if model:
                covs = [
                    mne_kron3.compute_covariance(x, False, model=model) for x in parts
                ]
                evokeds = list(map(mne_kron3.average, parts, covs))
            else:
                covs = [mne.compute_covariance(x, **WHOLE) for x in parts]
                evokeds = [x.average() for x in parts]
            logs = np.log([[np.trace(x.data) for x in covs], [x.nave for x in evokeds]])
            means = np.array([x.data.ravel() for x in evokeds])
            moves = np.std(np.diff(means, axis=0), axis=1) / means[1:].std(axis=1)
            largest = *np.expm1(np.abs(np.diff(logs)).max(axis=1)), moves.max()
            cells.append(" / ".join(f"{x:.0%}" for x in largest))
        rows.append([name, *cells])
    print_table(
        ["Variance / nave / average", "MNE", "Single product", "Components"], rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-draws", type=int, default=3, help="for each recording")
    parser.add_argument("--n-dipoles", type=int, default=12, help="for each draw")
    parser.add_argument("--cost", action="store_true", help="time it instead")
    parser.add_argument("--steps", action="store_true", help="add trials instead")
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    if args.cost:
        return cost()
    if args.steps:
        return steps()
    for n_trials, has_drift in ((15, False), (100, False), (15, True), (100, True)):
        cases = [
            Case(name, n_trials, has_drift, seed)
            for name in REAL
            for seed in range(args.n_draws)
        ]
        rows = []
        for name, method in METHODS.items():
            scores = np.array([case.scores(method, args.n_dipoles) for case in cases])
            cells = [f"{x:.2f}" for x in scores.mean(axis=0)]
            by_recording = scores[:, 0].reshape(len(REAL), -1).mean(axis=1)
            rows.append([name, *cells, ", ".join(f"{x:.1f}" for x in by_recording)])
        title = f"{n_trials} trials" + ", drift" * has_drift
        print_table([title, *MEASURES, "dipole, by recording"], rows)


if __name__ == "__main__":
    main()
