"""The route for long epochs against the exact fit, on real EEG.

Both are fitted to half of the epochs and judged on the others. Name cases to run only
those.
"""

import argparse
import warnings
from functools import partial

import mne
import numpy as np
from scipy.linalg import orth

import mne_kron3
from benchmarks import recordings
from benchmarks.dipole.cases import WAVEFORMS
from mne_kron3._models.temporal.trends import trend_basis

N_EPOCHS, N_AVERAGED, N_DIPOLES = 120, 15, 24
SOLVERS = ("auto", "newton")


def cut(sfreq, band=(0.5, 40), mains=0.0, wander=1e-2, **options):
    """Return epochs of 900 samples, from every second channel of a recording."""
    runs = [recordings.read_eegbci(1, run) for run in range(3, 9)]
    raw = mne.concatenate_raws([x.pick(range(0, 64, 2)).crop(0, 120) for x in runs])
    raw.set_annotations(None).crop(0, min(720, (N_EPOCHS + 2) * max(900 / sfreq, 1.5)))
    raw.filter(*band).resample(sfreq)
    # A line of this many times the EEG's amplitude, in few patterns.
    rng, data = np.random.default_rng(0), raw.get_data()
    phases = (
        2 * np.pi * 50 * raw.times + wander * rng.normal(size=len(raw.times)).cumsum()
    )
    lines = np.array([np.sin(phases), np.cos(phases), np.sin(3 * phases)])
    data += mains * data.std() * rng.standard_normal((len(data), 3)) / 2 @ lines
    raw = mne.io.RawArray(data, raw.info).set_eeg_reference(projection=True)
    events = np.ones((N_EPOCHS, 3), int)
    events[:, 0] = np.linspace(200, len(raw.times) - 700, N_EPOCHS)
    return mne.Epochs(
        raw, events, 1, -200 / sfreq, 699 / sfreq, preload=True, **options
    )


CASES = {
    "oversampled": partial(cut, 1024, baseline=None),
    "baseline": partial(cut, 1024),
    "detrended": partial(cut, 1024, detrend=1),
    "mains": partial(cut, 1024, mains=3),
    "steady-mains": partial(cut, 1024, mains=1, wander=0),
    "narrow": partial(cut, 512, (8, 13)),
    "broadband": partial(cut, 160, (None, None)),
    "broadband-mains": partial(cut, 160, (None, None), mains=10),
}


def log_likelihoods(covs, train, test):
    """Return the held-out nats per number of each fit, and of the last without its Ψ.

    All are densities of the same numbers: the last fit's pass band, less two trends.
    Each trial has its most likely δ.
    """
    trends = trend_basis(len(test.times), 2)
    rest = np.eye(len(trends)) - trends @ trends.T
    values, vectors = np.linalg.eigh(rest @ covs[-1].psi @ rest)
    times, channels = vectors[:, values > 2e-3], orth(covs[-1].gamma, 1e-10)
    data = channels.T @ (test.get_data() - train.average().data) @ times
    factors = [(x.gamma, x.psi) for x in covs] + [(covs[-1].gamma, rest)]
    for gamma, psi in factors:
        gamma, psi = channels.T @ gamma @ channels, times.T @ psi @ times
        powers = np.mean(
            np.linalg.inv(gamma) @ data @ np.linalg.inv(psi) * data, (1, 2)
        )
        volume = sum(np.linalg.slogdet(x)[1] / len(x) for x in (gamma, psi))
        yield -(np.log(powers).mean() + volume) / 2


def dipole_errors(covs, averages, info):
    """Return the (fits, dipoles) distances to planted dipoles, in mm."""
    rng, times = np.random.default_rng(1), averages[0][0].times
    bem = mne.make_sphere_model("auto", "auto", info)
    tmax = min(times[-1], 0.3)
    for index in range(N_DIPOLES):
        place, turn = (x / np.linalg.norm(x) for x in rng.standard_normal((2, 3)))
        place[2] = abs(place[2])
        place = bem["r0"] + rng.uniform(0.03, 0.06) * place
        dipole = mne.Dipole([0], [place], [1], [turn], [0])
        field = mne.make_forward_dipole(dipole, bem, info)[0]["sol"]["data"][:, 0]
        wave = WAVEFORMS["10 Hz burst" if index % 2 else "two peaks"](times)
        wave = mne.filter.filter_data(wave, info["sfreq"], None, 40, verbose="error")
        errors = []
        for cov, evokeds in zip(covs, averages, strict=True):
            evoked = evokeds[index % len(evokeds)].copy()
            size = 2 * averages[-1][0].data.std() / field.std()
            evoked.data += size * np.outer(field - field.mean(), wave)
            (fit,), _ = mne_kron3.fit_dipoles(
                evoked, cov, bem, tmin=0.05, tmax=tmax, head_error=None
            )
            errors.append(1e3 * np.linalg.norm(fit.pos[0] - place))
        yield errors


def ratio(pairs):
    """Return the ratio of two columns' means, with its standard error."""
    ours, exact = np.array(list(pairs)).T
    spread = np.std(ours - exact, ddof=1) / np.sqrt(len(ours))
    return f"{ours.mean() / exact.mean():.3f} ± {spread / exact.mean():.3f}"


def compare(name, model, dipoles):
    epochs = CASES[name]()
    train, test = epochs[::2], epochs[1::2]
    covs = [mne_kron3.compute_covariance(train, solver=x, model=model) for x in SOLVERS]
    ours, exact, white = log_likelihoods(covs, train, test)
    groups = [
        test[k :: len(test) // N_AVERAGED] for k in range(len(test) // N_AVERAGED)
    ]
    averages = [[mne_kron3.average(x, cov) for x in groups] for cov in covs]
    # The epochs are cut at no event, so all that their average holds is error.
    powers = np.transpose([[np.mean(x.data**2) for x in row] for row in averages])
    errors = ratio(dipole_errors(covs, averages, epochs.info)) if dipoles else ""
    gain = f"{(ours - white) / (exact - white):.4f} ({ours - exact:+.4f} nats)"
    print(f"| {name} | {gain} | {ratio(powers)} | {errors} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--model", default="kronecker")
    parser.add_argument("--no-dipoles", action="store_true")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| Case | Gain in likelihood | Average's squared error | Dipole error |")
    print("|---|---|---|---|")
    for case in arguments.cases or CASES:
        compare(case, arguments.model, not arguments.no_dipoles)
