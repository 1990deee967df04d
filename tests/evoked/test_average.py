"""The weighted average and its nave."""

import mne
import numpy as np
import pytest
from helpers import as_epochs, cut, random_model, sample_epochs
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3 import average, compute_covariance, preprocess, simulate_epochs


def white_power(evoked, cov):
    return np.mean(mne.whiten_evoked(evoked, cov, verbose="error").data ** 2)


def scaled(epochs, gains):
    gains = np.reshape(gains, (-1, 1, 1))
    return epochs.copy().apply_function(lambda x: gains * x, channel_wise=False)


def test_weights_are_near_the_inverse_of_delta(epochs, cov):
    expected = np.average(epochs.get_data(), axis=0, weights=1 / cov.delta)
    evoked = average(epochs, cov)
    assert np.std(evoked.data - expected) < 0.06 * expected.std()
    assert not np.allclose(epochs.average().data, expected, atol=0.3 * expected.std())
    assert evoked.nave == pytest.approx(np.sum(1 / cov.delta), rel=0.03)
    assert evoked.baseline == epochs.baseline


@pytest.mark.parametrize("real", [False, True])
def test_loud_trials_cost_little(scene, real, request):
    if real:
        raw = preprocess(request.getfixturevalue("eeglab").pick("eeg"))
        noise = mne.make_fixed_length_epochs(raw, 0.7, preload=True)[:100]
    else:
        noise = simulate_epochs(scene.info, rng=0)
    loud = np.arange(100) % 10 == 3
    epochs = scaled(noise, np.where(loud, 10, 1))
    with pytest.warns(RuntimeWarning, match="Epochs 3, 13, 23, .* far louder"):
        cov = compute_covariance(epochs)
    evoked = average(epochs, cov)
    assert evoked.nave == pytest.approx(95, rel=0.15)
    clean = np.mean(noise[~loud].average().data ** 2)
    assert np.mean(evoked.data**2) < 1.15 * clean
    assert np.mean(epochs.average().data ** 2) > 4 * clean


@pytest.mark.parametrize("part", [slice(None), slice(30), slice(70, None)])
def test_nave_whitens_the_average(part):
    model = random_model(40, 100, 100, decay=0.3)
    epochs = scaled(as_epochs(model.sample(rng=0)), np.linspace(0.7, 1.4, 100))
    cov = compute_covariance(epochs)
    evoked = average(epochs[part], cov)
    assert white_power(evoked, cov) == pytest.approx(1, abs=0.07)


def test_nave_gives_unit_dspm_with_meg_and_eeg():
    epochs = sample_epochs(n_epochs=40)
    epochs = scaled(epochs.pick(epochs.ch_names[2::3]), np.geomspace(0.5, 1.5, 40))
    cov = compute_covariance(epochs)
    evoked = average(epochs, cov)
    assert evoked.nave > 1.3 * len(epochs)
    sphere = mne.make_sphere_model((0, 0.01, 0.05), 0.08)
    grid = mne.setup_volume_source_space(pos=25.0, sphere=sphere, exclude=10.0)
    forward = mne.make_forward_solution(evoked.info, None, grid, sphere)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov)
    stc = mne.minimum_norm.apply_inverse(evoked, inverse, 1e-3, "dSPM")
    assert np.mean(stc.data**2) == pytest.approx(1, abs=0.2)


def test_plot_white_shows_unit_power(evoked, cov):
    fig = evoked.crop(None, 0.05).plot_white(cov, show=False)
    (ax,) = [ax for ax in fig.axes if "GFP" in ax.get_ylabel()]
    assert np.mean(ax.lines[0].get_ydata()) == pytest.approx(1, abs=0.35)


@settings(max_examples=5)
@given(st.floats(-3, 3), st.permutations(range(12)))
def test_order_and_unit_do_not_matter(exponent, order):
    epochs = as_epochs(random_model(4, 20, 12).sample(rng=0))
    cov = compute_covariance(epochs)
    expected = average(epochs, cov)
    cov["data"] *= 100.0**exponent
    evoked = average(scaled(epochs, 10.0**exponent)[list(order)], cov)
    assert_allclose(evoked.data / 10.0**exponent, expected.data, atol=1e-10)
    assert evoked.nave == pytest.approx(expected.nave, rel=1e-4)


def test_baseline_covariance_serves_whole_epochs(epochs, cov):
    early = average(epochs, compute_covariance(epochs, tmax=0))
    assert_array_equal(early.times, epochs.times)
    noise = epochs.get_data().std(axis=0).mean() / 10
    assert np.std(early.data - average(epochs, cov).data) < 0.15 * noise


def test_flat_trial_has_no_weight(epochs, cov):
    with pytest.warns(RuntimeWarning, match="[Ff]lat"):
        evoked = average(scaled(epochs, np.arange(100) > 0), cov)
    assert_allclose(evoked.data, average(epochs[1:], cov).data, atol=1e-12)


@pytest.mark.parametrize("n_epochs", [1, 2])
def test_very_few_trials(epochs, cov, n_epochs):
    evoked = average(epochs[:n_epochs], cov)
    assert_allclose(evoked.data, epochs[:n_epochs].average().data, atol=1e-12)
    expected = n_epochs**2 / cov.delta[:n_epochs].sum()
    assert evoked.nave == pytest.approx(expected, rel=0.4)


def test_lazy_epochs_stay_lazy(eeglab):
    eeglab.info["bads"] = ["Cz"]
    options = {"reject": {"eeg": 200e-6}}
    lazy, ready = cut(eeglab, preload=False, **options), cut(eeglab, **options)
    assert len(ready) < 80
    cov, before = compute_covariance(ready), ready.get_data()
    evoked = average(lazy, cov)
    assert_allclose(evoked.data, average(ready, cov).data)
    assert evoked.ch_names == ready.average().ch_names
    assert not lazy.preload
    assert len(lazy.events) == 80
    assert_array_equal(ready.get_data(), before)


def test_average_survives_a_file(evoked, tmp_path):
    evoked.save(tmp_path / "tone-ave.fif")
    assert mne.read_evokeds(tmp_path / "tone-ave.fif", 0).nave == evoked.nave


def test_errors(epochs, cov):
    with pytest.raises(TypeError, match="plain covariance has no Ψ and Δ"):
        average(epochs, mne.make_ad_hoc_cov(epochs.info))
    with pytest.raises(TypeError, match="no trials left"):
        average(epochs.average(), cov)
    with pytest.raises(ValueError, match="rate of 100 Hz, but the data have 50 Hz"):
        average(epochs.copy().resample(50), cov)
    with pytest.raises(ValueError, match="does not cover the channels Cz"):
        average(epochs, mne.pick_channels_cov(cov, exclude=["Cz"]))


def test_gamma_keeps_its_loud_scale_and_says_so():
    epochs = as_epochs(random_model(6, 30, 40).sample(rng=0))
    epochs = scaled(epochs, np.where(np.arange(40) == 7, 30, 1))
    with pytest.warns(RuntimeWarning, match="Epoch 7 .* counted in the scale"):
        cov = compute_covariance(epochs, spatial="gamma")
    with pytest.warns(RuntimeWarning, match="loudest trials are 7"):
        evoked = average(epochs, cov)
    assert white_power(evoked, cov) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("model", ["kronecker", "components"])
def test_picks_event_types_and_runs(eeglab, model):
    epochs = cut(eeglab, None)
    cov = compute_covariance(epochs, model=model)
    whole = average(epochs, cov)
    some = average(epochs, cov, picks=["Pz", "EOG1"])
    assert some.ch_names == epochs.average(["Pz", "EOG1"]).ch_names
    assert_allclose(some.get_data("Pz"), whole.get_data("Pz"))

    evokeds = average(epochs, cov, by_event_type=True)
    assert [evoked.comment for evoked in evokeds] == list(epochs.event_id)
    for evoked in evokeds:
        assert_allclose(
            evoked.data, average(epochs[evoked.comment], cov).data, atol=1e-10
        )

    first, second = epochs["square"][:40], epochs["square"][40:]
    second.reorder_channels(second.ch_names[::-1]).crop(None, 0.4)
    second.events[:, 2], second.event_id = 9, {"square": 9}
    (pooled,) = average([first, second], cov, by_event_type=True)
    expected = average(epochs["square"].crop(None, 0.4), cov)
    assert_array_equal(pooled.times, expected.times)
    assert np.std(pooled.data - expected.data) < 0.1 * expected.data.std()
    assert pooled.nave == pytest.approx(expected.nave, rel=0.1)


def test_repeated_draws_keep_their_weight(epochs, cov):
    once = average(epochs[:2], cov)
    evoked = average(epochs[[0, 0, 0, 1]], cov)
    assert_allclose(evoked.data, (once.data + epochs[0].average().data) / 2, atol=1e-12)


def test_nave_is_at_least_one_and_says_when_that_is_too_much(epochs, cov):
    with pytest.warns(RuntimeWarning, match="nave cannot be under 1"):
        assert average(scaled(epochs[:4], 5), cov).nave == 1


def test_nave_allows_for_a_covariance_of_few_trials():
    model, powers = random_model(30, 10, 8, decay=0.3), []
    for seed in range(8):
        epochs = as_epochs(model.sample(rng=seed))
        cov = compute_covariance(epochs, on_few_samples="ignore")
        powers.append(white_power(average(epochs, cov), cov))
    assert np.mean(powers) == pytest.approx(1, abs=0.2)


def test_weights_see_the_whole_epoch_whatever_the_covariance_saw():
    data = np.random.default_rng(0).standard_normal((40, 4, 40))
    clean = data[4:].mean(axis=0)
    data[:4, :, 20:] *= 30
    epochs = as_epochs(np.moveaxis(data, 0, 2), tmin=-0.1)
    evoked = average(epochs, compute_covariance(epochs, tmax=-0.01))
    assert np.std(evoked.data / 1e-5 - clean) < 0.2 * clean.std()
