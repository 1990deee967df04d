"""Rerun the paper's simulation study: its Table 1, and the errors of each factor.

Run as ``python -m benchmarks table1.run``. Each data set's errors are saved as they
come, so the same command resumes after an interruption.
"""

import argparse
import json
import warnings
from pathlib import Path

import mne
import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

import mne_kron3
from benchmarks.table1 import report as table1_report
from benchmarks.table1.truths import DESIGNS, TRUTHS
from mne_kron3._support.files import atomic_write

# The rivals stop a sweep early, which moves their errors by under 0.2%.
ROUGH = {"tol": 1e-2}
ASSUMPTIONS = {
    "UTD": {},
    "UPD": {"temporal": "persymmetric", **ROUGH},
    "UUD": {"temporal": "unrestricted", **ROUGH},
    "UTI": {"trial": "identity", **ROUGH},
    "UUI": {"temporal": "unrestricted", "trial": "identity", **ROUGH},
    "UTU": {"trial": "unrestricted", **ROUGH},
    "UUU": {"temporal": "unrestricted", "trial": "unrestricted", **ROUGH},
    "UTD by EM": {"solver": "em"},
}
SMALL_SHAPES = {"MEG": (24, 32, 40), "EEG": (12, 48, 50)}


def study(model, seed):
    """Draw one data set, and return the errors under each set of assumptions."""
    X = model.sample(rng=np.random.SeedSequence(seed))
    results = {}
    for name, options in ASSUMPTIONS.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No convergence")  # counted in the report
            fit = mne_kron3.fit_model(X, floor=0, **options)
        errors = mne_kron3.relative_error(fit, model)._asdict()
        results[name] = {**errors, "converged": bool(fit.converged)}
    return results


def save_study(model, seed, path):
    with mne.use_log_level("error"), atomic_write(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps(study(model, seed)))


def cached_truth(truth, kind, shape, folder):
    """Return the factors that the data sets in ``folder`` are drawn from."""
    path = folder / "truth.npz"
    if not path.exists():
        model = TRUTHS[truth](kind, shape)
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(path, overwrite=True) as scratch:
            np.savez(scratch, gamma=model.gamma, psi=model.psi, delta=model.delta)
    with np.load(path) as factors:
        return mne_kron3.KroneckerModel(**factors)


def run(out, truths, shapes, n_sets, n_jobs=None, compute=True):
    """Return, for each truth and kind, the model and the results that exist."""
    models, paths, tasks = {}, {}, []
    for truth in truths:
        for kind, shape in shapes.items():
            folder = out / f"{truth}-{kind}-{'x'.join(map(str, shape))}"
            models[truth, kind] = cached_truth(truth, kind, shape, folder)
            paths[truth, kind] = [folder / f"{k:03d}.json" for k in range(n_sets)]
        tasks += [
            (models[truth, kind], (list(TRUTHS).index(truth), *shape, k), path)
            for k in range(n_sets)
            for kind, shape in shapes.items()
            if not (path := paths[truth, kind][k]).exists()
        ]
    if compute:
        total = n_sets * len(models)
        parallel = Parallel(n_jobs, return_as="generator_unordered")
        done = parallel(delayed(save_study)(*task) for task in tasks)
        for _ in tqdm(done, "Data sets", total, initial=total - len(tasks)):
            pass
    return {
        key: (model, [json.loads(x.read_text()) for x in paths[key] if x.exists()])
        for key, model in models.items()
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/table1"), help="folder for all results")
    add("--truth", choices=TRUTHS, help="only this truth; paper-like needs no data")
    add("--n-sets", type=int, help="data sets of each size (60, or 3 with --small)")
    add("--n-jobs", type=int, help="processes; the results do not depend on it")
    add("--small", action="store_true", help="tiny sizes that take seconds, for CI")
    add("--report-only", action="store_true", help="report what is finished so far")
    args = parser.parse_args(argv)
    shapes = SMALL_SHAPES if args.small else {k: d.shape for k, d in DESIGNS.items()}
    n_sets = args.n_sets or (3 if args.small else 60)
    truths = [args.truth] if args.truth else list(TRUTHS)
    with mne.use_log_level("error"):
        results = run(
            args.out, truths, shapes, n_sets, args.n_jobs, not args.report_only
        )
    table1_report.write(results, args.out)


if __name__ == "__main__":
    main()
