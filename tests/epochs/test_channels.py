"""Bad, broken, flat and unusual channels."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, assert_sound, cut, random_model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import compute_covariance, preprocess
from mne_kron3._epochs.channels import projector


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e6])
@pytest.mark.parametrize("preload", [True, False])
def test_a_bad_channel_has_no_effect(eeglab, value, preload):
    eeglab.info["bads"] = ["C3"]
    expected = compute_covariance(cut(preprocess(eeglab)))
    eeglab.apply_function(lambda x: np.full_like(x, value), "C3")
    epochs = cut(preprocess(eeglab), preload=preload)
    cov = compute_covariance(epochs, picks=epochs.ch_names)
    assert cov.ch_names == expected.ch_names
    assert_allclose(cov.data, expected.data, rtol=1e-9)


def test_nan_in_a_bad_channel_beside_a_projector(eeglab):
    eeglab.info["bads"] = ["C3"]
    epochs = cut(eeglab).set_eeg_reference(projection=True)
    expected = compute_covariance(epochs)
    epochs.apply_function(lambda x: x * np.nan, "C3")
    assert_array_equal(compute_covariance(epochs).data, expected.data)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_broken_good_channel_is_named(eeglab, value):
    epochs = cut(eeglab)
    broken = epochs.copy()
    broken.get_data(copy=False)[17, epochs.ch_names.index("Pz"), 5] = value
    with pytest.raises(ValueError, match="channel Pz, epoch 17. Mark"):
        compute_covariance(broken)
    with pytest.raises(ValueError, match="epoch 17 of run 1"):
        compute_covariance([epochs, broken])
    with pytest.raises(ValueError, match="channel Pz, epoch 17"):
        preprocess(broken)


@pytest.mark.parametrize("level", [0, 3e-3])
def test_a_flat_channel_is_named(eeglab, level):
    epochs = cut(eeglab.apply_function(lambda x: 0 * x + level, "O1"), baseline=None)
    with pytest.warns(RuntimeWarning, match="Flat channel: O1\\."):
        assert_sound(compute_covariance(epochs), epochs, {"eeg": 29})


@pytest.mark.parametrize("kind", ["seeg", "ecog", "dbs", "mag", "hbo"])
@pytest.mark.parametrize("n_channels", [1, 6])
def test_other_types(kind, n_channels):
    epochs = as_epochs(random_model(n_channels, 20, 40).sample(rng=0), kind)
    if kind == "mag":
        for channel in epochs.info["chs"]:
            channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    cov = compute_covariance(epochs)
    assert_sound(cov, epochs, {kind: n_channels})
    with pytest.raises(ValueError, match="set_montage"):
        cov.plot_spatial()
    assert len(cov.plot_summary().axes[0].patches) == n_channels


def test_current_source_density(eeglab):
    epochs = mne.preprocessing.compute_current_source_density(cut(eeglab))
    cov = compute_covariance(epochs)
    assert_sound(cov, epochs, {"csd": 29})
    assert "mV/m²" in cov.plot_spatial().axes[1].get_ylabel()


def test_picks(eeglab):
    epochs = cut(eeglab)
    for picks in (["Fz", "F3"], [2, 3], slice(1, 4)):
        assert compute_covariance(epochs, picks=picks).ch_names == ["F3", "Fz"]
    with pytest.raises(ValueError, match="No good.*EOG1"):
        compute_covariance(epochs, picks="eog")


@given(st.integers(0, 999), st.integers(1, 3))
def test_projector_is_mnes(seed, n_projs):
    rng = np.random.default_rng(seed)
    evoked = mne.EvokedArray(np.eye(6), mne.create_info(6, 100.0, "seeg"))
    for index in range(n_projs):
        names = list(map(str, rng.permutation(8)[:5]))
        vector = rng.standard_normal((1, 5))
        data = {
            "nrow": 1,
            "ncol": 5,
            "row_names": None,
            "col_names": names,
            "data": vector,
        }
        evoked.add_proj(mne.Projection(data=data, desc=str(index)), verbose="error")
    ours = projector(evoked.info["projs"], evoked.ch_names)
    assert_allclose(ours, evoked.apply_proj(verbose="error").data, atol=1e-12)
