"""What an average estimates depends neither on its count nor on later steps."""

from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import as_epochs, cut
from numpy.testing import assert_allclose

from mne_kron3 import average, compute_covariance, read_cov, whiten

DATA = Path(__file__).parents[1] / "data"
BLINK = np.outer([1, 0.6, 0.2, 0], np.hanning(16) ** 2)
MODELS = ["kronecker", "components"]


def skewed(n_trials, rng, codes=None):
    """Return noise with a blink in 15% of the trials: its plain mean is 0.15 blinks."""
    data = rng.standard_normal((n_trials, 4, 16))
    data += 12 * (rng.random((n_trials, 1, 1)) < 0.15) * BLINK
    codes = np.ones(n_trials, int) if codes is None else codes
    events = np.column_stack([100 * np.arange(n_trials), 0 * codes, codes])
    return as_epochs(np.moveaxis(data, 0, 2), events=events)


@pytest.mark.filterwarnings("ignore:Epochs? .* far louder")
@pytest.mark.parametrize("model", MODELS)
def test_skewed_trials_have_one_expected_average_at_20_and_at_400(model):
    rng, sizes = np.random.default_rng(0), {}
    cov, epochs = compute_covariance(skewed(400, rng), model=model), skewed(800, rng)
    for count in (20, 400):  # The very same trials, in small and in large conditions.
        epochs.events[:, 2] = codes = np.arange(800) // count
        epochs.event_id = {str(code): code for code in codes}
        mean = np.mean([x.data for x in average(epochs, cov, by_event_type=True)], 0)
        sizes[count] = np.vdot(mean, BLINK) / np.sum(BLINK**2) / 1e-5
    plain = np.vdot(epochs.average().data, BLINK) / np.sum(BLINK**2) / 1e-5
    assert sizes[20] == pytest.approx(sizes[400], abs=0.05 * plain)
    assert sizes[400] < 0.6 * plain


def test_steady_mains_does_not_decide_the_weights():
    rng, ours, plain = np.random.default_rng(0), 0, 0
    for _ in range(4):
        phases = 2.2 * np.arange(60) + rng.uniform(0, 7, (60, 1, 1))
        data = rng.standard_normal((60, 8, 60)) + 20 * np.sin(phases)
        epochs = as_epochs(np.moveaxis(data, 0, 2))
        ours += np.mean(average(epochs, compute_covariance(epochs)).data ** 2)
        plain += np.mean(epochs.average().data ** 2)
    assert ours < 1.25 * plain


@pytest.fixture(scope="module")
def fitted(_eeglab):
    raw = _eeglab.copy().pick("eeg").pick(range(0, 30, 2))
    epochs = cut(raw.set_eeg_reference(projection=True), tmin=-0.1, tmax=0.3)
    return epochs, compute_covariance(epochs, model="components")


def interpolated(epochs):
    epochs.info["bads"] = [epochs.ch_names[5]]
    return epochs.interpolate_bads(origin=(0, 0, 0.04))


def without_a_source(epochs):
    pattern, tilt = np.random.default_rng(0).standard_normal((2, 15))
    weights = pattern + tilt / 2  # ICA's projection is oblique.
    cleaning = np.eye(15) - np.outer(pattern, weights) / (pattern @ weights)
    return epochs.apply_function(lambda x: cleaning @ x, channel_wise=False)


@pytest.mark.parametrize(
    "change",
    [
        lambda epochs: epochs.set_eeg_reference(epochs.ch_names[3:4]),
        lambda epochs: epochs.set_eeg_reference(epochs.ch_names[3:5]),
        interpolated,
        without_a_source,
    ],
)
def test_the_average_obeys_whatever_all_epochs_obey(fitted, change):
    epochs, cov = change(fitted[0].copy()), fitted[1]
    patterns, sizes, _ = np.linalg.svd(
        np.hstack(epochs.get_data()), full_matrices=False
    )
    absent, evoked = patterns[:, sizes < 1e-6 * sizes[0]], average(epochs, cov)
    assert absent.size
    assert np.abs(absent.T @ evoked.data).max() < 1e-6 * evoked.data.std()
    assert (
        np.std(evoked.data - epochs.average().data)
        < epochs.standard_error().data.mean()
    )


def test_another_reference_commutes_with_the_average(fitted):
    epochs, cov = fitted
    reference = epochs.ch_names[3:5]
    before = average(epochs.copy().set_eeg_reference(reference), cov)
    after = average(epochs, cov).set_eeg_reference(reference)
    assert np.std(before.data - after.data) < 0.01 * after.data.std()


def test_one_channel_of_an_average_reference(fitted):
    epochs, cov = fitted
    one = epochs.copy().pick([7])
    plain, error = one.average().data, one.standard_error().data.mean()
    assert 0 < np.std(average(one, cov).data - plain) < 0.5 * error


def test_tags_in_another_order_are_another_condition():
    codes = np.tile([1, 2], 10)
    epochs = skewed(20, np.random.default_rng(0), codes)
    epochs.get_data(copy=False)[:, 3] += np.where(codes == 1, 1e-4, -1e-4)[:, None]
    epochs.event_id = {"left/right": 1, "right/left": 2}
    evokeds = average(epochs, compute_covariance(epochs), by_event_type=True)
    assert_allclose([x.data[3].mean() for x in evokeds], [1e-4, -1e-4], rtol=0.05)


def test_a_list_is_named_as_mne_names_the_joined_epochs():
    rng = np.random.default_rng(0)
    runs = [skewed(n, rng, np.full(n, code)) for n, code in ((10, 1), (30, 2))]
    evoked = average(runs, compute_covariance(runs))
    assert evoked.comment == mne.concatenate_epochs(runs).average().comment


def test_an_average_keeps_its_noise_whatever_its_description(fitted, tmp_path):
    epochs, cov = fitted
    evoked = average(epochs, cov)
    expected = whiten(evoked, cov).data
    evoked.info["description"] = "Subject 1"
    evoked.save(tmp_path / "a-ave.fif")
    (read,) = mne.read_evokeds(tmp_path / "a-ave.fif")
    for same in (evoked, read, mne.combine_evoked([evoked], [1])):
        assert_allclose(whiten(same, cov).data, expected, atol=1e-4)
    unmarked = mne.EvokedArray(evoked.data, epochs.info, evoked.tmin, nave=evoked.nave)
    assert np.std(whiten(unmarked, cov).data - expected) > 0.01


def test_an_average_by_components_of_version_2_finds_its_noise():
    cov = read_cov(DATA / "version2-cov.h5")
    (evoked,) = mne.read_evokeds(DATA / "version2-ave.fif")
    as_saved = whiten(evoked, cov).data
    evoked.info["description"] = None
    assert np.std(whiten(evoked, cov).data - as_saved) > 0.005
    evoked.info["events"][:] = average_mark()
    assert_allclose(whiten(evoked, cov).data, as_saved)


def average_mark():
    return [{"channels": None, "list": np.array([[0, 0, int.from_bytes(b"krn3")]])}]
