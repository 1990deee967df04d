"""A user's program, written against version 0.1.0. It must keep working as it is.

It uses every public function, attribute, keyword and command flag of that version, and
nothing private. Add to it; do not adapt it.
"""

import csv
import shutil
from importlib.metadata import entry_points

import matplotlib.pyplot as plt
import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import mne_kron3 as k3

# Later versions may warn of more.
pytestmark = pytest.mark.filterwarnings("ignore")

MONTAGE = mne.channels.make_standard_montage("biosemi16")
NAMES = MONTAGE.ch_names
SPHERE = mne.make_sphere_model((0, 0, 0.04), 0.095, verbose=False)
POSITION, ORIENTATION = np.array([0.03, 0.01, 0.08]), np.array([0, 0.6, 0.8])
GAMMA = 1e-10 * linalg.toeplitz(0.5 ** np.arange(16))
PSI = linalg.toeplitz(0.6 ** np.arange(20))
DELTA = np.tile([0.25, 0.5, 0.75, 2.5], 15)
TIMES = np.arange(-5, 15) / 100
WAVE = 3e-7 * np.exp(-(((TIMES - 0.07) / 0.03) ** 2))
CENTRE = np.eye(16) - 1 / 16


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def drawn_on(plot, n_axes=1, **options):
    """Draw on axes of our own, and return them."""
    fig, (axes,) = plt.subplots(1, n_axes, squeeze=False)
    assert (
        plot(axes=list(axes) if n_axes > 1 else axes[0], show=False, **options) is fig
    )
    assert all(ax.has_data() or ax.child_axes for ax in axes)
    return axes


@pytest.fixture(scope="module")
def info():
    info = mne.create_info(NAMES, 100.0, "eeg").set_montage(MONTAGE)
    evoked = mne.EvokedArray(np.zeros((16, 1)), info)
    return evoked.set_eeg_reference(projection=True).info


@pytest.fixture(scope="module")
def trials(info):
    pos, ori = (np.tile(x, (20, 1)) for x in (POSITION, ORIENTATION))
    return k3.simulate_epochs(
        info,
        n_epochs=60,
        tmin=-0.05,
        tmax=0.14,
        n_times=20,
        gamma=GAMMA,
        psi=PSI,
        delta=DELTA,
        dipole=mne.Dipole(TIMES, pos, WAVE, ori, np.ones(20)),
        bem=SPHERE,
        trans=None,
        rng=0,
        verbose=False,
    )


@pytest.fixture(scope="module")
def noise(trials):
    return k3.compute_covariance(trials)


def test_preprocess():
    times = np.arange(4000) / 200
    waves = np.sin(2 * np.pi * np.outer([10, 70], times))
    info = mne.create_info(2, 200.0, "eeg")
    raw = mne.io.RawArray([waves.sum(axis=0) + 5, 0 * times], info)
    for reference, gain in (("average", 0.5), (None, 1)):
        clean = k3.preprocess(
            inst=raw, l_freq=1, h_freq=30, sfreq=100, reference=reference, verbose=False
        )
        data = clean.apply_proj().get_data()[0, 500:1500]
        assert_allclose(data, gain * waves[0, 1000:3000:2], atol=0.06)
    assert raw.info["sfreq"] == 200


def test_covariance(trials, noise):
    assert isinstance(noise, k3.Kron3Covariance)
    assert isinstance(noise, mne.Covariance)
    assert error(noise.gamma, CENTRE @ GAMMA @ CENTRE) < 0.15
    assert error(noise.data, CENTRE @ GAMMA @ CENTRE) < 0.15
    assert error(noise.psi, PSI) < 0.1
    assert error(noise.delta, DELTA) < 0.15
    assert_allclose(noise.times, TIMES)
    assert_array_equal(noise.events, trials.events)
    assert (noise.rank, noise.converged, noise.ch_names) == ({"eeg": 15}, True, NAMES)
    assert noise.model.shape == (15, 20, 60)
    assert "16 channels" in repr(noise)
    assert_allclose(noise.copy().pick_channels(NAMES[:3]).gamma, noise.gamma[:3, :3])
    assert_allclose((noise + noise).data, noise.data)

    pooled = k3.compute_covariance([trials[:20], trials[30:]])
    assert_array_equal(pooled.runs, [0] * 20 + [1] * 30)
    assert_array_equal(pooled.selection, [*range(20), *range(30, 60)])


def test_covariance_with_every_option(trials):
    """With Ψ and Δ held at the identity, Γ is the plain scatter."""
    cov = k3.compute_covariance(
        epochs=trials,
        tmin=-0.03,
        tmax=0.0,
        picks="eeg",
        keep_sample_mean=True,
        weighted_mean=False,
        rank={"eeg": 15},
        temporal="identity",
        trial="identity",
        solver="em",
        floor=0.0,
        shrinkage=0.0,
        tol=1e-6,
        max_iter=50,
        method="empirical",
        projs=trials.info["projs"],
        on_mismatch="ignore",
        on_few_samples="raise",
        n_jobs=1,
        method_params=None,
        cv=3,
        scalings={"eeg": 1e6},
        return_estimators=False,
        verbose=False,
    )
    samples = np.hstack(list(trials.get_data()[..., 2:6]))
    assert error(cov.gamma, samples @ samples.T / 240) < 1e-4
    assert_allclose(cov.psi, np.eye(4), atol=1e-9)
    assert_allclose(cov.delta, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"temporal": "persymmetric", "rank": "info"},
        {"temporal": "unrestricted", "rank": "full"},
        {"solver": "em", "floor": 0, "weighted_mean": False},
        {"shrinkage": "auto"},
        {"method": ["shrunk", "empirical"]},
    ],
)
def test_other_estimators(trials, noise, options):
    cov = k3.compute_covariance(trials, **options)
    assert error(cov.gamma, noise.gamma) < 0.1
    assert error(cov.psi, noise.psi) < 0.2


def test_files(noise, tmp_path):
    for name in ("a-cov.h5", "a-cov.fif"):
        noise.save(tmp_path / name)
        with pytest.raises(FileExistsError):
            noise.save(tmp_path / name)
        noise.save(fname=tmp_path / name, overwrite=True, verbose=False)
        assert_allclose(k3.read_cov(tmp_path / name).data, noise.data)
    assert_allclose(mne.read_cov(tmp_path / "a-cov.fif").data, noise.data)
    read = k3.read_cov(fname=str(tmp_path / "a-cov.h5"), verbose=False)
    for name in ("gamma", "psi", "delta", "times", "events", "selection", "runs"):
        assert_allclose(getattr(read, name), getattr(noise, name))


def test_figures_and_report(trials, noise):
    for plot in (noise.plot_spatial, noise.plot_temporal, noise.plot_spectrum):
        drawn_on(plot)
    drawn_on(noise.plot_trials)
    assert len(noise.plot_summary(show=False).axes) >= 4
    report = k3.make_report(cov=noise, epochs=trials, title="Mine", verbose=False)
    assert report.title == "Mine"
    assert "<img" in "".join(report.html)


def test_average_and_whiten(trials, noise):
    evoked = k3.average(epochs=trials, cov=noise, verbose=False)
    best = np.average(trials.get_data(), axis=0, weights=1 / DELTA)
    assert error(evoked.data, best) < 0.3 * error(trials.average().data, best)
    assert evoked.nave == pytest.approx(np.sum(1 / DELTA), rel=0.15)

    fresh = k3.simulate_epochs(
        trials.info, tmin=-0.05, gamma=GAMMA, psi=PSI, delta=DELTA, rng=1
    )
    for inst in (fresh, k3.average(fresh, noise)):
        white = k3.whiten(inst=inst, cov=noise, verbose=False).get_data()
        assert np.mean(white**2) == pytest.approx(15 / 16, rel=0.25)
        assert abs(np.mean(white[..., 1:] * white[..., :-1])) < 0.15


@pytest.mark.parametrize("orientation", ["fixed", "free"])
def test_dipoles(trials, noise, orientation):
    evoked = k3.average(trials, noise)
    (dipole,), residual = k3.fit_dipoles(
        evoked=evoked,
        cov=noise,
        bem=SPHERE,
        trans=None,
        tmin=0.03,
        tmax=0.11,
        n_dipoles=1,
        orientation=orientation,
        verbose=False,
    )
    assert_allclose(dipole.times, TIMES[8:17])
    assert np.linalg.norm(dipole.pos[4] - POSITION) < 0.004
    assert abs(dipole.ori[4] @ ORIENTATION) > 0.98
    assert error(np.abs(dipole.amplitude), WAVE[8:17]) < 0.1
    assert 0 < dipole.conf["depth"][4] < 0.015  # with the errors of a real head
    assert residual.data.std() < 0.3 * evoked.data.std()


def test_model_checks(trials):
    shared = {"tmin": 0, "tmax": 0.11, "picks": NAMES[:6], "keep_sample_mean": False}
    shared |= {"rank": None, "shrinkage": 0.0, "n_jobs": 1, "verbose": False}
    data = trials.get_data()
    data[30:, :2] *= 3
    check = k3.split_validation(
        epochs=mne.EpochsArray(data, trials.info, tmin=-0.05),
        floor=1e-3,
        n_splits=2,
        n_repeats=3,
        n_simulations=6,
        rng=0,
        **shared,
    )
    assert isinstance(check, k3.SplitValidation)
    assert (check.random.shape, check.simulated.shape) == ((3, 2), (6, 2))
    assert check.expected[0] < check.expected[1] < check.consecutive.mean()
    assert "consecutive" in check.flagged
    drawn_on(check.plot)

    models = ["toeplitz/diagonal", "identity/diagonal", "mne-empirical"]
    ranking = k3.compare_models(epochs=trials, models=models[::-1], cv=3, **shared)
    assert isinstance(ranking, k3.ModelComparison)
    assert (ranking.best, ranking.names) == (models[0], models)
    assert (ranking.scores.shape, ranking.shape) == ((3, 60), (5, 12))
    assert np.all(ranking.differences[1:] < -3 * ranking.standard_errors[1:])
    drawn_on(ranking.plot)


def test_connectivity(noise, info):
    found = k3.compute_connectivity(cov=noise, info=info, picks="eeg", verbose=False)
    assert isinstance(found, k3.SensorConnectivity)
    assert (found.ch_names, found.rank) == (NAMES, 15)
    spread = np.sqrt(np.diag(noise.gamma))
    assert_allclose(
        found.correlation, noise.gamma / np.outer(spread, spread), atol=0.05
    )
    drawn_on(found.plot, 2)

    # In a chain, only neighbours depend on each other directly.
    plain = mne.create_info(NAMES, 100.0, "eeg")
    chain = k3.compute_connectivity(mne.Covariance(GAMMA, NAMES, [], [], 99), plain)
    assert_allclose(chain.partial_correlation[5, 6:], [0.4] + [0] * 9, atol=1e-6)


def test_epochs_to_array(trials):
    array = k3.epochs_to_array(
        epochs=trials,
        picks="eeg",
        tmin=0,
        tmax=0.1,
        rank=None,
        drop_channel="Oz",
        verbose=False,
    )
    assert isinstance(array, k3.FullRankArray)
    assert array.row_names == [name for name in NAMES if name != "Oz"]
    assert (array.ch_names, array.rank) == (NAMES, {"eeg": 15})
    assert_allclose(array.times, TIMES[5:16])
    sensors = np.einsum("cp,pqr->rcq", array.to_sensors, array.data)
    assert_allclose(sensors, trials.get_data()[..., 5:16], atol=1e-12)


def test_arrays():
    truth = k3.KroneckerModel(
        gamma=1e10 * GAMMA[:3, :3],
        psi=PSI[:5, :5],
        delta=DELTA[:4],
        converged=False,
        log_likelihoods=np.array([1.0, 2.0]),
        shrinkage=0.1,
    )
    assert (truth.shape, truth.n_iter) == ((3, 5, 4), 2)
    assert (truth.converged, truth.shrinkage) == (False, 0.1)
    dense = np.kron(np.diag(truth.delta), np.kron(truth.psi, truth.gamma))
    X = truth.sample(rng=0)
    expected = stats.multivariate_normal(cov=dense).logpdf(X.ravel("F"))
    assert truth.log_likelihood(X=X) == pytest.approx(expected)
    white = np.linalg.solve(np.linalg.cholesky(dense), X.ravel("F"))
    assert_allclose(truth.whiten(X=X).ravel("F"), white)
    first = truth.normalized(convention="first")
    assert (first.gamma[0, 0], first.delta[0], first.psi[0, 0]) == (1, 1, 0.25)

    truth = k3.KroneckerModel(GAMMA, PSI, DELTA)
    X = truth.sample(rng=0)
    model = k3.fit_model(
        X=X,
        temporal="toeplitz",
        trial="diagonal",
        solver="newton",
        floor=0.0,
        shrinkage=0.0,
        tol=1e-6,
        max_iter=100,
    )
    assert model.converged
    assert model.log_likelihoods[-1] == pytest.approx(model.log_likelihood(X))
    assert model.log_likelihood(X) > truth.log_likelihood(X)
    errors = k3.relative_error(model=model, reference=truth, convention="mean")
    assert isinstance(errors, k3.RelativeError)
    assert errors == (errors.total, errors.gamma, errors.psi, errors.delta)
    assert errors.psi == pytest.approx(error(model.psi, PSI) ** 2)
    assert errors.total < 0.03
    free = k3.fit_model(X[..., :4], trial="unrestricted")
    assert error(free.delta, np.diag(DELTA[:4])) < 0.2


@pytest.fixture
def fmri():
    pytest.importorskip("nilearn")
    pytest.importorskip("mne", "1.13")
    from mne_kron3 import fmri

    return fmri


def test_regressors(fmri, tmp_path):
    rng = np.random.default_rng(0)
    variances = np.exp(np.sin(np.arange(41) / 2))
    variances[20] = 12
    eeg = 1e-5 * rng.standard_normal((4, 8200)) * np.repeat(variances, 200) ** 0.5
    gradient = 1e-3 * np.tile(rng.standard_normal(200), 41)
    raw = mne.io.RawArray(eeg + gradient, mne.create_info(NAMES[:4], 100.0, "eeg"))
    markers = {"onsets": 2.0 * np.arange(41), "t_r": 2}
    beats = np.arange(0.4, 82, 0.8)

    raw = fmri.remove_artifacts(
        raw=raw,
        r_peaks=beats,
        picks="eeg",
        n_neighbors=20,
        n_components=1,
        verbose=False,
        **markers,
    )
    assert error(raw.get_data(), eeg) < 0.5
    epochs = fmri.volume_epochs(raw=raw, trim=0.25, n_dummy=1, verbose=False, **markers)
    assert epochs.get_data().shape == (40, 4, 150)
    cov = k3.compute_covariance(epochs)
    delta = fmri.delta_regressor(cov=cov, epochs=epochs, verbose=False)
    alpha = fmri.band_power_regressor(
        epochs=epochs, picks=NAMES[:3], fmin=5, fmax=45, verbose=False
    )
    assert stats.spearmanr(delta, variances[1:]).statistic > 0.95
    assert_allclose(delta, cov.delta, rtol=0.05)
    assert np.median(alpha / variances[1:]) == pytest.approx(0.8e-10, rel=0.25, abs=0)
    kept = fmri.drop_outliers(epochs=epochs, cov=cov, threshold=4, verbose=False)
    assert set(range(40)) - set(kept.selection) == {19}
    axes = drawn_on(fmri.plot_regressors, 3, delta=delta, alpha=alpha, t_r=2)
    assert_allclose(axes[1].lines[0].get_ydata(), delta)

    heart = fmri.heartbeat_confounds(
        raw=raw, r_peaks=beats, order=1, n_dummy=1, **markers
    )
    assert list(heart) == ["cardiac_cos1", "cardiac_sin1", "heart_rate"]
    assert_allclose(heart, [[1, 0, 75], [-1, 0, 75]] * 20, atol=1e-9)

    path = tmp_path / "eeg.tsv"
    fmri.write_regressors(path, {"alpha": alpha}, header=False)
    assert_array_equal(np.loadtxt(path), alpha)
    series = {"alpha": alpha, "delta": delta}
    fmri.write_regressors(fname=path, regressors=series, overwrite=True)
    table = fmri.read_confounds(fname=path, columns="d*", verbose=False)
    assert table.to_dict("list") == {"delta": list(delta)}


def test_glm(fmri):
    rng = np.random.default_rng(0)
    regressor, other, motion = rng.standard_normal((3, 80))
    data = 100 + rng.standard_normal((5, 5, 4, 80)) + motion + other
    data[1, 2, 3, 1:] += 3 * regressor[:-1]
    inside = np.ones((5, 5, 4))
    inside[0] = 0
    mask = nib.Nifti1Image(inside, np.diag([4, 4, 4, 1]))
    result = fmri.fit_glm(
        bold=nib.Nifti1Image(data, mask.affine),
        regressor=regressor,
        t_r=2,
        lags=range(3),
        confounds=motion,
        adjust_for=other,
        high_pass=0.01,
        mask=mask,
        noise_model="ols",
        n_permutations=99,
        rng=0,
        verbose=False,
    )
    assert isinstance(result, fmri.GLMResult)
    assert (result.t_r, result.dof, result.n_permutations) == (2, (3, 69), 99)
    assert_array_equal(result.lags, [0, 1, 2])
    assert_array_equal(result.mask.get_fdata(), inside)
    assert_allclose(result.response.get_fdata()[1, 2, 3], [0, 3, 0], atol=0.4)
    assert result.f_map.get_fdata()[1, 2, 3] > 100
    assert result.p_map.get_fdata()[1, 2, 3] < 1e-3
    level = {"alpha": 0.02, "correction": "fwe"}
    assert np.argwhere(result.significant(**level).get_fdata()).tolist() == [[1, 2, 3]]
    drawn_on(result.plot_significant, bg_img=mask, cut_coords=1, **level)
    (ax,) = drawn_on(result.plot_response, where=(1, 2, 3))
    assert_allclose(ax.lines[0].get_xdata(), [0, 2, 4])


def command(*arguments):
    (entry,) = entry_points(group="console_scripts", name="mne-kron3")
    return entry.load()([str(argument) for argument in arguments])


def read_tsv(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines(), delimiter="\t"))


@pytest.fixture
def recording(tmp_path):
    data = 1e-5 * np.random.default_rng(0).standard_normal((6, 8400))
    data[:, 1900:2100] *= 5
    raw = mne.io.RawArray(data, mne.create_info(NAMES[:6], 200.0, "eeg"))
    raw.set_annotations(mne.Annotations(np.arange(1, 41), 0, ["a", "b"] * 20))
    raw.save(tmp_path / "one_raw.fif")
    return tmp_path / "one_raw.fif"


def test_fit_command(recording, tmp_path):
    out = tmp_path / "out"
    flags = "--events a b --tmin -0.1 --tmax 0.2 --l-freq 1 --h-freq 30 --sfreq 100 "
    flags += "--reference average --montage biosemi16 --bads Fp1 --shrinkage 0.1"
    assert command("fit", recording, "--out", out, *flags.split()) == 0
    cov = k3.read_cov(out / "one_raw-cov.h5")
    assert (cov.ch_names, cov.rank) == (NAMES[1:6], {"eeg": 4})
    assert_allclose(cov.times, np.arange(-10, 21) / 100)
    assert (cov.model.shrinkage, cov.delta.argmax()) == (0.1, 9)
    assert_allclose(mne.read_cov(out / "one_raw-cov.fif").data, cov.data)
    rows = read_tsv(out / "one_raw-trials.tsv")
    assert_allclose([float(row["delta"]) for row in rows], cov.delta, rtol=0.01)
    assert [rows[1][key] for key in ("epoch", "sample", "event")] == ["1", "200", "b"]
    assert (out / "one_raw-job.json").exists()
    (row,) = read_tsv(out / "summary.tsv")
    facts = ("name", "status", "channels", "rank", "samples", "trials", "converged")
    assert [row[key] for key in facts] == [
        "one_raw",
        "done",
        "5",
        "4",
        "31",
        "40",
        "True",
    ]

    # Finished work is skipped, and not replaced under other options.
    written = (out / "one_raw-report.html").stat().st_mtime_ns
    assert command("fit", recording, "--out", out, *flags.split(), "--jobs", 2) == 0
    assert command("fit", recording, "--out", out) == 1
    assert (out / "one_raw-report.html").stat().st_mtime_ns == written


def test_fit_command_on_a_cluster(recording, tmp_path):
    distributed = pytest.importorskip("distributed")
    shutil.copy(recording, tmp_path / "one_raw-cov.h5")
    flags = ["--duration", 0.25, "--reference", "keep", "--overwrite", "--scheduler"]
    with distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        flags.append(cluster.scheduler_address)
        assert command("fit", recording, "--out", tmp_path, *flags) == 0
    cov = k3.read_cov(tmp_path / "one_raw-cov.h5")
    assert (cov.rank, len(cov.times), len(cov.delta)) == ({"eeg": 6}, 50, 168)


def test_demo_and_version(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("mne_kron3._cli.demo._N_SOURCES", 2, raising=False)  # for time
    with pytest.raises(SystemExit, match="0"):
        command("--version")
    assert capsys.readouterr().out.strip() == k3.__version__

    (tmp_path / "report.html").touch()
    assert command("demo", "--out", tmp_path) == 1
    assert command("demo", "--out", tmp_path, "--seed", 3, "--overwrite") == 0
    for name in ("factors.png", "averages.png", "report.html"):
        assert (tmp_path / name).stat().st_size > 10_000
    delta = k3.read_cov(tmp_path / "demo-cov.h5").delta
    assert np.median(delta[::10]) > 5 * np.median(delta)
