"""Two simultaneous auditory sources in simulated MEG, fitted jointly.

Run as ``python -m benchmarks dipole.pair``. Both have the same waveform. The sensors
and the spatial covariance are those of MNE's sample subject, and the head is a sphere.
"""

import mne
import numpy as np

import mne_kron3
from benchmarks.dipole.cases import bump, field, meg_noise, sphere_for, with_interval

POSITIONS = np.array([[-0.055, 0.008, 0.056], [0.050, 0.014, 0.060]])
PEAKS = (40e-9, 25e-9)  # in Am, of the left and the right source
N_FITS = 16


def one_fit(rng):
    """Return the error of the left and of the right source, in millimetres."""
    epochs = meg_noise(rng)
    sphere = sphere_for(epochs.info)
    positions = POSITIONS + rng.uniform(-0.005, 0.005, POSITIONS.shape)
    pattern = 0
    for position, peak in zip(positions, PEAKS, strict=True):
        tangent = np.cross(position - sphere["r0"], [0, 0.87, -0.5])
        tangent *= np.sign(tangent[2]) / np.linalg.norm(tangent)
        pattern += peak * field(epochs.info, sphere, position, tangent)
    response = np.outer(pattern, bump(epochs.times, 0.1, 0.018))
    epochs.apply_function(lambda x: x + response, channel_wise=False)
    cov = mne_kron3.compute_covariance(epochs.apply_baseline((None, 0)))
    dipoles, _ = mne_kron3.fit_dipoles(
        mne_kron3.average(epochs, cov), cov, sphere, tmin=0.05, tmax=0.15, n_dipoles=2
    )
    found = sorted((dipole.pos[0] for dipole in dipoles), key=lambda x: x[0])
    return 1e3 * np.linalg.norm(found - positions, axis=1)


def main():
    mne.set_log_level("error")
    rng = np.random.default_rng(0)
    errors = np.array([one_fit(rng) for _ in range(N_FITS)])
    for name, side in zip(("Left", "Right"), errors.T, strict=True):
        print(f"{name}: mean {with_interval(side)} mm, worst {side.max():.1f} mm")
    print(f"Both within 5 mm in {np.sum(errors.max(axis=1) < 5)} of {N_FITS} fits")


if __name__ == "__main__":
    main()
