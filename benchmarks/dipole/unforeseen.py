"""Dipole fits where the head or the noise is not what the fit assumes.

The head is that of MNE's sample subject. EEG is made with its BEM and fitted with a
sphere, in real noise. MEG is fitted with a wrong trans, in simulated noise. Last, the
component model is given noise from a single product.
"""

from itertools import product

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.dipole.cases import (
    REAL,
    SNRS,
    WAVEFORMS,
    Experiment,
    column,
    field,
    model_noise,
    print_table,
    random_dipole,
    real_noise,
    real_runs,
    sample_system,
    score,
    sphere_for,
    with_interval,
)
from benchmarks.recordings import data_dir
from mne_kron3._dipole.interior import Polyhedron
from mne_kron3._epochs.channels import positions

MNE = ("MNE", "MNE, regularised")
SHIFT, TURN = 0.005, np.deg2rad(3)


def sample_head():
    """Return the BEM, head → MRI, and the scalp and the brain in head coordinates."""
    bem = mne.read_bem_solution(data_dir() / "sample/sample-320-320-320-bem-sol.fif")
    trans = mne.read_trans(data_dir() / "sample/sample_audvis_trunc-trans.fif")
    if trans["from"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        trans = mne.transforms.invert_transform(trans)
    to_head = mne.transforms.invert_transform(trans)
    scalp, _, brain = (
        Polyhedron(mne.transforms.apply_trans(to_head, x["rr"]), x["tris"])
        for x in bem["surfs"]
    )
    return bem, trans, scalp, brain


def source_in(brain, info, rng):
    while True:
        position, orientation = random_dipole(info, brain.center, rng)
        if brain.eccentricity(position[None]) < 0.85:
            return position, orientation


def sphere_for_bem(rng):
    bem, trans, scalp, brain = sample_head()
    for _, name, waveform in product(range(2), REAL, WAVEFORMS):
        noise = real_noise(name, rng)
        # The recording's cap is put on the subject's scalp.
        rays = positions(noise.info) - sphere_for(name)["r0"]
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        places = np.tile(brain.center, (len(rays), 1))
        for _ in range(300):
            places += 5e-4 * rays * (scalp.eccentricity(places) < 1)[:, None]
        named = dict(zip(noise.ch_names, places, strict=True))
        noise.set_montage(mne.channels.make_dig_montage(named, coord_frame="head"))
        sphere, experiment = (
            mne.make_sphere_model("auto", "auto", noise.info),
            Experiment(noise),
        )
        for snr in SNRS:
            source = source_in(brain, noise.info, rng)
            pattern = field(noise.info, bem, *source, trans)
            response = experiment.response(pattern, snr, waveform)
            for method in (*MNE, "Components, `head_error=None`", "Components"):
                (dipole,), _ = experiment.fit(method, response, sphere)
                yield {"method": method} | score(dipole, source[0], sphere["r0"])


def wrong_trans(rng):
    three, trans, _, brain = sample_head()
    bem = mne.make_bem_solution(three["surfs"][2:])
    for waveform in WAVEFORMS:
        experiment = Experiment(model_noise(*sample_system("grad"), rng))
        for snr in SNRS:
            source = source_in(brain, experiment.info, rng)
            pattern = field(experiment.info, bem, *source, trans)
            response = experiment.response(pattern, snr, waveform)
            shift, axis = Rotation.random(2, rng).apply([1, 0, 0])
            motion = np.eye(4)
            motion[:3, :3] = Rotation.from_rotvec(TURN * axis).as_matrix()
            motion[:3, 3] = brain.center - motion[:3, :3] @ brain.center + SHIFT * shift
            wrong = mne.Transform("head", "mri", trans["trans"] @ np.linalg.inv(motion))
            # The error is that in the MRI.
            truth = mne.transforms.apply_trans(motion, source[0])
            for method in (*MNE, "Single product, `head_error=None`", "Single product"):
                (dipole,), _ = experiment.fit(method, response, bem, wrong)
                yield {"method": method} | score(dipole, truth, brain.center)


def single_product(n_epochs, rng):
    (raw,), sphere = real_runs("EEGLAB"), sphere_for("EEGLAB")
    gamma = mne.compute_raw_covariance(raw)
    for waveform in 5 * list(WAVEFORMS):
        experiment = Experiment(model_noise(raw.info, gamma, rng, n_epochs))
        for snr in SNRS:
            source = random_dipole(raw.info, sphere["r0"], rng)
            pattern = field(raw.info, sphere, *source)
            response = experiment.response(pattern, snr, waveform)
            for method in (
                "Single product, `head_error=None`",
                "Components, `head_error=None`",
            ):
                (dipole,), _ = experiment.fit(method, response, sphere)
                yield {"method": method} | score(dipole, source[0], sphere["r0"])


def report(title, fits):
    rows = list(fits)
    methods = list(dict.fromkeys(row["method"] for row in rows))
    last = column(rows, "error", method=methods[-1])
    lines = [
        [
            method,
            with_interval(errors := column(rows, "error", method=method)),
            with_interval(last, errors, ".2f"),
            ""
            if method in MNE
            else f"{column(rows, 'coverage', method=method).mean():.0f}",
        ]
        for method in methods
    ]
    heads = [
        f"{title}, n = {len(last)}",
        "Mean error",
        "Last row over this",
        "Coverage",
    ]
    print_table(heads, lines)


if __name__ == "__main__":
    mne.set_log_level("error")
    report(
        "EEG from a BEM, fitted in a sphere", sphere_for_bem(np.random.default_rng(0))
    )
    report("MEG with a wrong trans", wrong_trans(np.random.default_rng(1)))
    for n in (20, 200):
        report(
            f"{n} trials of one product", single_product(n, np.random.default_rng(n))
        )
