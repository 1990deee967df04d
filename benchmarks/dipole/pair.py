"""A weak pair of sources in real EEG noise: mirrored dipoles against two free ones.

Both have the same waveform, and the left has 0.6 of the right's strength. The head is
an exact sphere.
"""

from itertools import product

import mne
import numpy as np

from benchmarks.dipole.cases import (
    REAL,
    WAVEFORMS,
    Experiment,
    field,
    print_table,
    real_noise,
    sphere_for,
    with_interval,
)

SNR, N_ROUNDS = 1.5, 2
MIRROR = np.array([-1, 1, 1])
# How far the left source lies from the right one's mirror image, in metres.
ASYMMETRIES = (0, 0.01)


def errors(name, waveform, rng):
    """Return the mean error at each asymmetry, of a pair and of two free dipoles."""
    experiment, sphere = Experiment(real_noise(name, rng)), sphere_for(name)
    right = sphere["r0"] + [0.05, 0, 0.02] + rng.uniform(-0.01, 0.01, 3)
    directions = rng.standard_normal((3, 3))
    *moments, away = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    results = np.empty((len(ASYMMETRIES), 2))
    for row, asymmetry in zip(results, ASYMMETRIES, strict=True):
        truth = np.array([MIRROR * right + asymmetry * away, right])
        sources = zip(truth, moments, strict=True)
        fields = [field(experiment.info, sphere, *source) for source in sources]
        response = experiment.response(0.6 * fields[0] + fields[1], SNR, waveform)
        for index, symmetric in enumerate((True, False)):
            dipoles, _ = experiment.fit(
                "Components, `head_error=None`",
                response,
                sphere,
                n_dipoles=2,
                symmetric=symmetric,
            )
            found = np.array([dipole.pos[0] for dipole in dipoles])
            row[index] = 1e3 * min(
                np.linalg.norm(x - truth, axis=1).mean() for x in (found, found[::-1])
            )
    return results


if __name__ == "__main__":
    mne.set_log_level("error")
    rng = np.random.default_rng(0)
    cases = product(range(N_ROUNDS), REAL, WAVEFORMS)
    results = np.array([errors(name, waveform, rng) for _, name, waveform in cases])
    lines = [
        [f"{1e3 * asymmetry:.0f} mm", *map(with_interval, x), with_interval(*x, ".2f")]
        for asymmetry, x in zip(ASYMMETRIES, results.transpose(1, 2, 0), strict=True)
    ]
    heads = [f"Asymmetry, n = {len(results)}", "`symmetric`", "Two free", "Ratio"]
    print_table(heads, lines)
