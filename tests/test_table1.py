"""The paper's simulation study, at sizes that take seconds."""

import json

import numpy as np
import pytest
from helpers import random_model
from numpy.testing import assert_allclose

from benchmarks.table1 import report as table1_report
from benchmarks.table1 import run as table1
from benchmarks.table1.truths import DESIGNS, effective_rank, paper_like
from mne_kron3 import KroneckerModel, fit_model, relative_error


def run_small(out, *more):
    table1.main(["--small", "--truth", "paper-like", "--out", str(out), *more])
    return {x.relative_to(out): x.read_text() for x in sorted(out.glob("*/*.json"))}


def test_small_study_ranks_the_assumptions_and_resumes(tmp_path, capsys):
    saved = run_small(tmp_path)
    assert len(set(saved.values())) == 6
    printed = capsys.readouterr().out
    for kind in DESIGNS:
        sets = [json.loads(text) for path, text in saved.items() if kind in str(path)]
        error = {name: np.mean([x[name]["total"] for x in sets]) for name in sets[0]}
        assert error["UTD"] < error["UPD"] < error["UUD"] < error["UTU"] < error["UUU"]
        assert error["UTI"] < error["UUI"]
        assert_allclose(error["UTD by EM"], error["UTD"], rtol=0.1)
        assert f"| {error['UUD']:.2e} ± " in printed
    assert printed == (tmp_path / "table1.md").read_text("utf-8")

    lost, kept = (tmp_path / path for path in list(saved)[:2])
    lost.unlink()
    stamp = kept.stat().st_mtime_ns
    assert len(run_small(tmp_path, "--report-only")) == 5
    assert "2 data sets" in capsys.readouterr().out
    assert run_small(tmp_path) == saved
    assert kept.stat().st_mtime_ns == stamp


def test_report_needs_results(tmp_path):
    with pytest.raises(SystemExit, match="No data set is finished"):
        run_small(tmp_path, "--report-only")


def test_report_compares_with_the_paper():
    def data_set(errors):
        rest = {"gamma": 1, "psi": 1, "delta": 1, "converged": True}
        return {name: {"total": x, **rest} for name, x in errors.items()}

    meg, eeg = table1_report.PAPER.values()
    results = {
        ("mine", kind): (paper_like(kind, DESIGNS[kind].shape), [data_set(errors)])
        for kind, errors in {"MEG": meg, "EEG": {**eeg, "UTD": 3 * eeg["UTD"]}}.items()
    }
    text = table1_report.table(results)
    assert "MEG: 1.00 to 1.00 times the paper's values, in its order" in text
    assert "EEG: 1.00 to 3.00 times the paper's values, not in its order" in text


@pytest.mark.parametrize("kind", DESIGNS)
def test_truths_are_as_described(kind):
    design = DESIGNS[kind]
    model = paper_like(kind, design.shape)
    found = effective_rank(model.gamma), effective_rank(model.psi), model.delta.std()
    assert_allclose(found, (design.gamma_rank, design.psi_rank, design.delta_cv))


@pytest.mark.parametrize("spread", [0.0, 0.8])
@pytest.mark.parametrize(("decay", "steepness"), [(0.0, 0.0), (0.95, 2.0)])
def test_unrestricted_delta_has_the_error_of_a_wishart(spread, decay, steepness):
    """The error is r / (pq (1 + CV²)), whatever Γ and Ψ are."""
    p, q, r = 16, 40, 80
    drawn = random_model(p, q, r, decay=decay, spread=spread)
    gamma = np.diag(np.arange(1.0, p + 1) ** -steepness)
    truth = KroneckerModel(gamma, drawn.psi, drawn.delta)
    fits = (fit_model(truth.sample(rng=k), trial="unrestricted") for k in range(4))
    error = np.mean([relative_error(fit, truth).total for fit in fits])
    assert_allclose(error, r / (p * q * (1 + truth.delta.var())), rtol=0.15)
