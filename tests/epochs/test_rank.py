"""Every usual way to lose rank."""

import mne
import numpy as np
import pytest
from helpers import (
    as_epochs,
    assert_sound,
    cut,
    random_model,
    read_eegbci,
    sample_epochs,
)

from mne_kron3 import compute_covariance


def through_file(raw, folder):
    raw.save(folder / "test_raw.fif", overwrite=True)
    return mne.io.read_raw_fif(folder / "test_raw.fif", preload=True)


def ica(raw):
    raw.filter(1, None)
    fitted = mne.preprocessing.ICA(10, method="infomax", max_iter=3)
    return fitted.fit(raw, decim=20, verbose="error").apply(raw, exclude=[0, 3])


def with_offset(raw):
    return raw.apply_function(lambda x: x + 0.02 * np.sin(x[0] * 1e9))


def marked(raw, *names):
    raw.info["bads"] = list(names)
    return raw


def ssp(raw):
    return raw.add_proj(mne.compute_proj_raw(raw, n_eeg=2))


def bridged(raw):
    return raw.apply_function(lambda _: raw.get_data("Cz")[0], "C3")


STEPS = {
    "projector": (lambda raw: raw.set_eeg_reference(projection=True), 29),
    "applied": (lambda raw: raw.set_eeg_reference(), 29),
    "applied, large offsets": (lambda raw: with_offset(raw).set_eeg_reference(), 29),
    "two references": (lambda raw: raw.set_eeg_reference(["T7", "T8"]), 29),
    "ssp": (ssp, 28),
    "active ssp": (lambda raw: ssp(raw).apply_proj(), 28),
    "bad after applied": (lambda raw: marked(raw.set_eeg_reference(), "C3"), 29),
    "bad after active": (
        lambda raw: marked(raw.set_eeg_reference(projection=True).apply_proj(), "C3"),
        28,
    ),
    "ica": (ica, 28),
    "interpolated": (lambda raw: marked(raw, "C3", "Pz").interpolate_bads(), 28),
    "bridged": (bridged, 29),
}


@pytest.mark.parametrize("step", STEPS)
def test_eeg(eeglab, step, tmp_path):
    function, rank = STEPS[step]
    raw = function(eeglab.crop(0, 80))
    saved = through_file(raw, tmp_path)
    for epochs in (cut(raw, proj=False, tmax=0.2), cut(saved, tmax=0.2)):
        assert_sound(compute_covariance(epochs), epochs, {"eeg": rank})


def test_reference_left_in_as_zeros(eeglab):
    epochs = cut(eeglab.set_eeg_reference(["Cz"]))
    with pytest.warns(RuntimeWarning, match="Flat channel: Cz"):
        assert_sound(compute_covariance(epochs), epochs, {"eeg": 29})


def test_meg_and_eeg_with_ssp(log):
    epochs = sample_epochs()
    cov = compute_covariance(epochs)
    assert "MEG: rank 302 (305 good channels; 3 projected out)" in log.text
    assert_sound(cov, epochs, {"meg": 302, "eeg": 58})
    assert mne.compute_rank(cov, info=epochs.info) == cov.rank
    assert_sound(compute_covariance(epochs, picks="mag"), epochs, {"mag": 99})


@pytest.mark.parametrize("rank", [None, "info"])
def test_maxwell_filtered(data_dir, rank):
    raw = mne.io.read_raw_fif(data_dir / "sample/sample_audvis_trunc_raw_sss.fif")
    raw.pick("meg").load_data().del_proj()
    epochs = mne.make_fixed_length_epochs(raw, 0.1, preload=True)
    cov = compute_covariance(epochs, rank=rank, on_few_samples="ignore")
    assert_sound(cov, epochs, {"meg": 69})


@pytest.mark.filterwarnings("ignore:.*far louder")
def test_empty_room(data_dir):
    raw = mne.io.read_raw_fif(
        data_dir / "meg/141027_cropped_90Hz_raw.fif", allow_maxshield="yes"
    )
    epochs = mne.make_fixed_length_epochs(raw, 0.25, preload=True)
    cov = compute_covariance(epochs, picks="meg", on_few_samples="ignore")
    assert_sound(cov, epochs, mne.compute_rank(epochs.copy().pick("meg"), "info"))


@pytest.mark.parametrize("grade", [0, 3])
def test_ctf_compensation(data_dir, grade):
    info = mne.io.read_info(data_dir / "meg/test_ctf_comp_raw.fif")
    noise = np.random.default_rng(0).standard_normal((info["nchan"], 2400))
    raw = mne.io.RawArray(1e-13 * noise, info).apply_gradient_compensation(grade)
    epochs = mne.make_fixed_length_epochs(raw, 40 / info["sfreq"])
    cov = compute_covariance(epochs, picks="meg")
    assert set(epochs.get_channel_types(cov.ch_names)) == {"mag"}
    assert_sound(cov, epochs, {"mag": 274})


def test_one_reference_for_two_types():
    X = random_model(8, 20, 40).sample(rng=0)
    epochs = as_epochs(X - X.mean(axis=0), ["seeg"] * 4 + ["ecog"] * 4)
    cov = compute_covariance(epochs)
    assert len(cov.model.gamma) == 7
    assert_sound(cov, epochs, {"seeg": 4, "ecog": 4})


@pytest.mark.parametrize(
    ("n_epochs", "n_times", "step"),
    [
        (3, 20, lambda raw: raw),
        (2, 40, lambda raw: raw),
        (1, 40, lambda raw: raw),
        (20, 2, lambda raw: raw),
        (4, 60, lambda raw: raw.filter(None, 3, method="iir")),
    ],
)
@pytest.mark.filterwarnings("ignore:.*far louder")
def test_few_samples_are_no_low_rank(data_dir, n_epochs, n_times, step):
    raw = step(read_eegbci(data_dir)).set_eeg_reference(projection=True)
    epochs = mne.make_fixed_length_epochs(raw, preload=True)[5 : 5 + n_epochs]
    tmax = epochs.times[n_times - 1]
    with pytest.raises(ValueError, match="Too few samples.*p=63.*shrinkage"):
        compute_covariance(epochs, tmax=tmax)
    cov = compute_covariance(epochs, tmax=tmax, shrinkage="auto")
    assert_sound(cov, epochs, {"eeg": 63})


def test_low_rank_shows_in_few_trials(eeglab):
    epochs = cut(eeglab.set_eeg_reference(), tmax=0.2)[:2]
    cov = compute_covariance(epochs, on_few_samples="ignore")
    assert_sound(cov, epochs, {"eeg": 29})
    with pytest.warns(RuntimeWarning, match="Too few samples for a reliable"):
        compute_covariance(epochs)


def test_an_uncut_gap_is_reported(eeglab):
    raw = eeglab.set_eeg_reference().apply_function(lambda x: np.round(x, 7))
    with pytest.warns(RuntimeWarning, match=r"gap.*rank=\{'eeg': 29\}"):
        assert compute_covariance(cut(raw)).rank == {"eeg": 30}
    assert_sound(compute_covariance(cut(raw), rank={"eeg": 29}), cut(raw), {"eeg": 29})


def test_rank_takes_mnes_values(eeglab):
    epochs = cut(eeglab.set_eeg_reference(projection=True))
    for rank, expected in (("info", 29), ("full", 29), ({"eeg": 12, "meg": 3}, 12)):
        assert_sound(compute_covariance(epochs, rank=rank), epochs, {"eeg": expected})
    with pytest.warns(RuntimeWarning, match="asks for 30.*have 29"):
        assert compute_covariance(epochs, rank={"eeg": 30}).rank == {"eeg": 29}
    for rank in ({"eeg": 31}, {"egg": 3}, {"eeg": 0}, "auto"):
        with pytest.raises(ValueError, match="rank"):
            compute_covariance(epochs, rank=rank)
    with pytest.raises(TypeError, match="dict like"):
        compute_covariance(epochs, rank=12)
