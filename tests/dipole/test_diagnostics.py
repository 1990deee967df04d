"""A fit that should not be trusted says so. The other tests fail on any warning."""

import io

import mne
import numpy as np
import pytest
from tqdm import tqdm

from mne_kron3 import fit_dipoles, simulate_epochs
from mne_kron3._dipole import fit, search
from mne_kron3._dipole.refine import refine

WINDOW = {"tmin": 0.05, "tmax": 0.25}


def test_missing_source_gets_a_warning_with_the_cure(scene, evoked, cov):
    other = scene.field(np.array([-0.045, 0.02, 0.06]))[:, 2]
    evoked.data += np.outer(other, np.roll(scene.wave, 5))
    cures = "more dipoles, a pair .*, a shorter window or head_error='typical'"
    with pytest.warns(RuntimeWarning, match=f"do not explain the data.*{cures}"):
        (dipole,), _ = scene.fit(evoked, cov, **WINDOW)
    assert dipole.khi2[0] < 1.5 * dipole.nfree[0]  # χ² alone would not have told
    (dipole, _), _ = scene.fit(evoked, cov, n_dipoles=2, **WINDOW)
    assert dipole.khi2[0] == pytest.approx(dipole.nfree[0], rel=0.2)


def test_source_outside_the_brain_stops_at_the_skull(scene, cov):
    ray = np.array([0.6, 0.0, 0.8])
    data = np.outer(scene.field(scene.sphere["r0"] + 0.085 * ray)[:, 0], scene.wave)
    with pytest.warns(RuntimeWarning, match="The dipole is against the skull"):
        (dipole,), _ = scene.fit(scene.evoked(data), cov, **WINDOW)
    assert scene.miss(dipole, scene.sphere["r0"]) == pytest.approx(80.5, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*against the skull")
@pytest.mark.parametrize("head_error", [None, "typical"])
def test_pure_noise_gives_a_warning_and_wide_limits(scene, cov, head_error):
    evoked = simulate_epochs(scene.info, tmax=0.3, rng=3).average()
    evoked.apply_baseline((None, 0))
    with pytest.warns(RuntimeWarning, match="The dipole is not clearly above"):
        (dipole,), _ = scene.fit(evoked, cov, head_error=head_error, **WINDOW)
    assert 0.02**3 < dipole.conf["vol"][0] < np.inf


@pytest.mark.filterwarnings("ignore:.*against the skull")
def test_needless_dipole_is_named(scene, evoked, cov):
    with pytest.warns(RuntimeWarning, match="Dipole 2 is not clearly above"):
        scene.fit(evoked, cov, n_dipoles=2, **WINDOW)


def test_dipoles_that_cancel_claim_no_precision(scene, cov, tmp_path):
    near = scene.field(scene.position + np.array([0, 1e-3, 0])) @ scene.orientation
    evoked = scene.evoked(100 * (scene.response() - np.outer(near, scene.wave)))
    with pytest.warns(RuntimeWarning, match="2 dipoles nearly cancel.*Lower n_dipoles"):
        dipoles, _ = scene.fit(evoked, cov, n_dipoles=2, **WINDOW)
    dipoles[0].save(tmp_path / "tone.dip")
    for dipole in (*dipoles, mne.read_dipole(tmp_path / "tone.dip")):
        assert np.isinf(list(dipole.conf.values())).all()


def test_only_an_exact_head_has_limits_of_noise_alone(scene, evoked, cov, log):
    (typical,), _ = fit_dipoles(evoked, cov, scene.sphere, **WINDOW)
    assert "noise alone" not in log.text
    (exact,), _ = fit_dipoles(evoked, cov, scene.sphere, head_error=None, **WINDOW)
    assert "noise alone" in log.text
    # The coregistration adds 2 mm along each axis.
    added = typical.position_cov - exact.position_cov
    assert added.diagonal().min() > 0.0015**2


def test_progress_bar_fills_only_at_the_end(scene, evoked, cov, monkeypatch):
    bar, counts = tqdm(file=io.StringIO()), []

    def progress(_, description, total):
        bar.reset(total)
        return bar

    def counted(*args, **options):
        counts.append(bar.n)
        return refine(*args, **options)

    monkeypatch.setattr(fit, "progress", progress)
    monkeypatch.setattr(search, "refine", counted)
    fit_dipoles(evoked, cov, scene.sphere, **WINDOW)
    assert 0 < counts[0] < counts[-1] < bar.n == bar.total
