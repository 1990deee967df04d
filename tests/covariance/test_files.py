"""Saving and reading."""

from dataclasses import fields
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from helpers import cut, noise_on, sample_epochs
from mne.io.constants import FIFF
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from benchmarks import recordings
from mne_kron3 import (
    KroneckerModel,
    average,
    compute_covariance,
    fit_dipoles,
    preprocess,
    read_cov,
    whiten,
)

VERSION_1 = Path(__file__).parents[1] / "data" / "version1-cov.h5"
VERSION_2 = VERSION_1.with_name("version2-cov.h5")


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "copy-cov.h5"
    path.write_bytes(VERSION_1.read_bytes())
    return path


@pytest.mark.parametrize("model", ["kronecker", "components"])
def test_hdf5_holds_everything(eeglab, tmp_path, model):
    eeglab.rename_channels({"Cz": "Cz: a long name, ünïcödé 脳"})
    eeglab.info["subject_info"] = {"last_name": "Confidential"}
    epochs = cut(preprocess(eeglab))
    cov = compute_covariance(epochs, model=model, shrinkage=np.float32(0.125))
    cov.save(tmp_path / "test-cov.h5")
    assert b"Confidential" not in (tmp_path / "test-cov.h5").read_bytes()
    read = read_cov(tmp_path / "test-cov.h5")
    assert_equal(dict(read), dict(cov))
    for item in fields(cov._record):
        if item.name not in ("solution", "temporal", "info", "components"):
            assert_equal(
                getattr(read._record, item.name), getattr(cov._record, item.name)
            )
    assert_array_equal(read.psi, cov.psi)
    assert read._record.info.ch_names == cov.ch_names
    assert_equal(vars(read.model), vars(cov.model))
    assert_array_equal(whiten(epochs, read).get_data(), whiten(epochs, cov).get_data())
    assert read.plot_spatial().axes[0].images


def test_nothing_that_identifies_a_person_is_saved(data_dir, tmp_path):
    info = recordings.sample_info()
    texts = ("acq_pars", "acq_stim", "description", "experimenter", "proj_name")
    info = mne.Info({**info, **dict.fromkeys(texts, "Confidential"), "projs": []})
    info["subject_info"] = {"his_id": "Confidential"}
    info["device_info"] = {"type": "Confidential", "site": "Confidential"}
    info = mne.pick_info(info, mne.pick_types(info, meg="mag")[:8])
    compute_covariance(noise_on(info, 1e-26 * np.eye(8))).save(tmp_path / "a-cov.h5")
    assert b"Confidential" not in (tmp_path / "a-cov.h5").read_bytes()
    read = read_cov(tmp_path / "a-cov.h5")._record.info
    assert (read["meas_date"], read["hpi_results"]) == (None, [])
    assert FIFF.FIFFV_POINT_EXTRA in {point["kind"] for point in info["dig"]}
    assert FIFF.FIFFV_POINT_EXTRA not in {point["kind"] for point in read["dig"]}
    assert_array_equal(read["chs"][3]["loc"], info["chs"][3]["loc"])
    assert (read["lowpass"], read["dev_head_t"]) == (
        info["lowpass"],
        info["dev_head_t"],
    )


@pytest.mark.filterwarnings("ignore:The dipole")
def test_a_saved_covariance_gives_the_same_dipole(eeglab, tmp_path):
    epochs = cut(preprocess(eeglab, l_freq=0.1, h_freq=30.3))
    cov = compute_covariance(epochs)
    cov.save(tmp_path / "test-cov.h5")
    sphere = mne.make_sphere_model((0, 0, 0), 0.09)
    before, after = (
        fit_dipoles(epochs.average(), x, sphere, tmin=0.2, tmax=0.3)[0][0]
        for x in (cov, tmp_path / "test-cov.h5")
    )
    assert_allclose(after.pos, before.pos)


def test_meg_and_edited_covariances(data_dir, tmp_path):
    ctf = mne.io.read_info(data_dir / "meg/test_ctf_comp_raw.fif")
    for epochs in (
        sample_epochs(),
        noise_on(ctf, 1e-26 * np.eye(ctf["nchan"])),
    ):
        cov = compute_covariance(epochs, picks=epochs.ch_names[-100:])
        cov.pick_channels(cov.ch_names[::-2]).as_diag()
        cov.save(tmp_path / "test-cov.h5", overwrite=True)
        read = read_cov(tmp_path / "test-cov.h5")
        assert_array_equal(read.data, cov.data)
        assert (read.ch_names, read["diag"], read.rank) == (
            cov.ch_names,
            True,
            cov.rank,
        )


@pytest.mark.parametrize("name", ["test-cov.fif", "test-cov.fif.gz"])
def test_fif_holds_mnes_part(eeglab, tmp_path, name):
    epochs = cut(preprocess(eeglab))
    cov = compute_covariance(epochs)
    mne.write_cov(tmp_path / name, cov)
    read = read_cov(tmp_path / name)
    assert type(read) is mne.Covariance
    assert_array_equal(read.data, cov.data)
    with pytest.raises(TypeError, match="lost in a -cov.fif"):
        average(epochs, read)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:2000])
    with pytest.raises(ValueError, match="cut off"):
        read_cov(tmp_path / name)


def test_version_1_opens():
    cov = read_cov(VERSION_1)
    assert (cov.ch_names, cov.rank) == (["Fz", "Cz", "Pz", "Oz"], {"eeg": 3})
    assert_allclose(cov.psi @ (cov.times <= 0), 0, atol=1e-12)
    assert cov.delta.argmax() == 5
    assert cov.plot_summary().axes[0].images


def test_version_1_keeps_its_values():
    cov = read_cov(VERSION_1)
    with h5py.File(VERSION_1) as file:
        for ours, name in ((cov.data, "data"), (cov.gamma, "data"), (cov.psi, "psi")):
            assert_array_equal(ours, file[name])
        assert_array_equal(cov.model.log_likelihoods, file["model_log_likelihoods"])
    assert cov.components is None


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_every_version_whitens_its_noise_and_is_saved_again(path, tmp_path):
    cov = read_cov(path)
    cov.save(tmp_path / "again-cov.h5")
    again = read_cov(tmp_path / "again-cov.h5")
    X = KroneckerModel(cov.gamma, cov.psi, np.ones(50)).sample(rng=0)
    info = mne.create_info(cov.ch_names, 1 / np.diff(cov.times)[0], "eeg")
    epochs = mne.EpochsArray(np.moveaxis(X, 2, 0), info, tmin=cov.times[0])
    white = whiten(epochs, cov).get_data()
    assert_array_equal(whiten(epochs, again).get_data(), white)
    assert 0.5 < white.var() < 1.1


def test_version_2_opens():
    cov = read_cov(VERSION_2)
    assert (cov.ch_names[0], cov.rank) == ("Fp1", {"eeg": 5})
    assert not np.allclose(cov.data, cov.gamma, rtol=0.1, atol=0)
    assert cov.components.delta.shape == (40, 5)
    assert np.abs(cov.components.patterns[:, 0]).argmax() == 0


def test_files_are_written_whole_and_only_when_asked(saved, monkeypatch):
    cov = read_cov(saved)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cov.save(saved)
    with pytest.raises(ValueError, match="must end in"):
        cov.save(saved.with_suffix(".npz"))
    monkeypatch.setattr(h5py.Group, "create_dataset", None)
    with pytest.raises(TypeError):
        cov.save(saved, overwrite=True)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize("keep", [0, 0.01, 0.5, 0.999])
def test_a_cut_off_file(saved, keep):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(keep * len(content))])
    with pytest.raises(ValueError, match="cut off"):
        read_cov(saved)


def test_a_flipped_bit(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(read_cov(saved).delta.tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read_cov(saved)


def test_newer_foreign_and_linked_files(saved):
    with h5py.File(saved, "r+") as file:
        del file["psi"]
        file["psi"] = h5py.ExternalLink(VERSION_1, "psi")
    with pytest.raises(ValueError, match="no plain array"):
        read_cov(saved)
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match="version 3.*Upgrade"):
        read_cov(saved)
    h5py.File(saved, "w").close()
    with pytest.raises(ValueError, match="no mne_kron3 covariance"):
        read_cov(saved)
