"""Time and memory of fit_glm beside nilearn's FirstLevelModel, on simulated noise.

Run as ``OPENBLAS_NUM_THREADS=1 python -m benchmarks fmri.speed``. Times are CPU
seconds, so that other work on the machine counts little.
"""

import time
import tracemalloc
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel
from scipy.signal import lfilter

from mne_kron3.fmri import fit_glm

SHAPE, N_VOLUMES, T_R, LAGS, N_CONFOUNDS = (50, 50, 40), 600, 2.0, range(-2, 8), 30


def simulate(rng):
    """Return float32 AR(1) noise whose coefficient runs from 0 to 0.7 over slices."""
    # In Fortran order, as a NIfTI file is.
    data = np.empty((*SHAPE, N_VOLUMES), np.float32, order="F")
    for index, rho in enumerate(np.linspace(0, 0.7, SHAPE[2])):
        noise = rng.standard_normal((*SHAPE[:2], N_VOLUMES))
        data[:, :, index] = 1000 + lfilter([10], [1, -rho], noise)
    return nib.Nifti1Image(data, np.eye(4))


def seconds(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    rng = np.random.default_rng(0)
    bold = simulate(rng)
    mask = nib.Nifti1Image(np.ones(SHAPE, np.uint8), bold.affine)
    regressor = pd.Series(rng.lognormal(size=N_VOLUMES))
    confounds = rng.standard_normal((N_VOLUMES, N_CONFOUNDS))
    copies = [(regressor - regressor.mean()).shift(lag, fill_value=0) for lag in LAGS]
    design = pd.DataFrame(np.column_stack([*copies, confounds, np.ones(N_VOLUMES)]))

    def ours(**options):
        return fit_glm(
            bold,
            regressor,
            t_r=T_R,
            lags=LAGS,
            confounds=confounds,
            mask=mask,
            verbose=False,
            **options,
        )

    def nilearn(noise_model):
        model = FirstLevelModel(
            mask_img=mask, noise_model=noise_model, signal_scaling=False
        )
        with warnings.catch_warnings(action="ignore"):
            model.fit(bold, design_matrices=design)
            contrast = np.eye(len(LAGS), design.shape[1])
            return model.compute_contrast(contrast, stat_type="F", output_type="stat")

    def report(name, function, repeats=2):
        elapsed = seconds(function, repeats)
        memory = 1 + peak_bytes(function) / bold.dataobj.nbytes
        print(
            f"{name:24} {elapsed:6.2f} s, {memory:4.1f} x the data, which counts as 1"
        )
        return elapsed

    for model in ("ols", "ar1"):
        peer = report(f"FirstLevelModel, {model}", lambda m=model: nilearn(m))
        fit = report(f"fit_glm, {model}", lambda m=model: ours(noise_model=m))
        print(f"  time over nilearn's: {fit / peer:.2f}")
    total = report("fit_glm, 1000 surrogates", lambda: ours(n_permutations=1000), 1)
    print(
        f"  as long as {total / fit:.1f} of our fits, {total / peer:.1f} of nilearn's"
    )


if __name__ == "__main__":
    main()
