"""The classifier comes close to the one that knows the truth, and is not misled."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import log_loss, roc_auc_score

from benchmarks import recordings
from mne_kron3._simulation.eeg import cap
from mne_kron3.decoding import EvokedClassifier


def bump(centre, n_times=30):
    wave = np.exp(-0.5 * ((np.arange(n_times) - centre) / 2) ** 2)
    return wave / np.linalg.norm(wave)


def planted(waves, shares, n_trials=1400, rng=0):
    """Return trials in coloured noise, labels, and the best possible probabilities."""
    rng = np.random.default_rng(rng)
    n_times = len(waves[0])
    responses = np.array([np.outer(np.ones(8) / 8**0.5, wave) for wave in waves])
    labels = rng.choice(len(waves), n_trials, p=shares)
    white = rng.standard_normal((n_trials, 8, n_times)) + responses[labels]
    scores = np.einsum("rit,nit->rn", white, responses)
    scores += np.log(shares) - np.sum(responses**2, axis=(1, 2)) / 2
    psi = 0.6 ** np.abs(np.subtract.outer(*2 * [np.arange(n_times)]))
    mixing = np.eye(8) + 0.3 * rng.standard_normal((8, 8))
    return mixing @ white @ np.linalg.cholesky(psi).T, labels, softmax(scores, axis=1)


def held_out_auc(trials, labels, model="components"):
    fitted = EvokedClassifier(model).fit(trials[:200], labels[:200])
    return roc_auc_score(labels[200:], fitted.decision_function(trials[200:]))


@pytest.mark.parametrize(
    ("waves", "shares"),
    [
        ([0 * bump(0), 2.5 * bump(15)], [0.8, 0.2]),
        ([2 * bump(8), 2 * bump(15), 2 * bump(22), 0 * bump(0)], [0.25] * 4),
        ([np.zeros(30), 0.6 * np.sin(2.5 * np.arange(30))], [0.5, 0.5]),
        # A very large response must neither hide a small one nor make it look dead.
        ([0 * bump(0), 2.5 * bump(20), 50 * bump(8)], [0.4, 0.3, 0.3]),
        ([0 * bump(0), 2.5 * bump(20), 200 * bump(8)], [0.4, 0.3, 0.3]),
        ([0 * bump(0), 200 * bump(8)], [0.5, 0.5]),
    ],
    ids=["rare", "four", "fast", "large", "huge", "huge of two"],
)
def test_probabilities_are_nearly_the_best_possible(waves, shares):
    trials, labels, best = planted(waves, shares)
    fitted = EvokedClassifier().fit(trials[:600], labels[:600])
    ours = fitted.predict_proba(trials[600:])
    assert log_loss(labels[600:], ours) < log_loss(labels[600:], best[600:]) + 0.06
    is_right = fitted.predict(trials[600:]) == labels[600:]
    assert abs(ours.max(axis=1).mean() - is_right.mean()) < 0.04


def test_ahead_of_the_single_product_and_shrinkage_lda(oddball):
    trials, labels, _ = oddball
    flat = trials.reshape(len(trials), -1)
    lda = LinearDiscriminantAnalysis("lsqr", "auto").fit(flat[:200], labels[:200])
    theirs = roc_auc_score(labels[200:], lda.decision_function(flat[200:]))
    ours = held_out_auc(trials, labels)
    assert ours > held_out_auc(trials, labels, "kronecker") > theirs


def test_ahead_of_toeplitz_lda_on_a_real_recording(data_dir):
    for package in ("toeplitzlda", "pyriemann"):
        pytest.importorskip(package)
    from benchmarks.decoding.peers import event_times, folds, toeplitz_lda

    epochs = recordings.erp_epochs("invaders")
    trials, labels = epochs.get_data(), epochs.events[:, 2]
    train, test = next(folds(event_times("invaders", epochs), 1))
    ours = EvokedClassifier().fit(trials[train], labels[train])
    ours = ours.predict_proba(trials[test])[:, 1]
    theirs = toeplitz_lda(trials[train], labels[train], trials[test])[:, 1]
    assert roc_auc_score(labels[test], ours) > roc_auc_score(labels[test], theirs)
    assert log_loss(labels[test], ours) < log_loss(labels[test], theirs)


@pytest.mark.calibration
def test_random_labels_give_chance_and_no_confidence(oddball):
    trials, rng, scores = oddball[0], np.random.default_rng(0), []
    for _ in range(12):
        labels = np.append(rng.permutation(40), rng.permutation(360)) % 2
        fitted = EvokedClassifier().fit(trials[:40], labels[:40])
        ours = fitted.predict_proba(trials[40:])[:, 1]
        scores.append([roc_auc_score(labels[40:], ours), log_loss(labels[40:], ours)])
    auc, loss = np.mean(scores, axis=0)
    assert abs(auc - 0.5) < 0.03
    assert loss < np.log(2) + 0.04


@pytest.mark.filterwarnings("ignore:X is .* as large")
@pytest.mark.parametrize("is_known", [True, False], ids=["blink", "electrode"])
def test_an_artefact_makes_a_score_less_certain(oddball, fitted, is_known):
    trials, labels = oddball[0][200:], oddball[1][200:]
    front = np.array([ch["loc"][1] for ch in cap("biosemi16")["chs"]])
    pattern = np.exp((front - front.max()) / 0.03) if is_known else np.eye(16)[9]
    # The worst case: 0.5 mV, with the waveform of the response.
    artefact = 1e-3 * np.outer(pattern - pattern.mean(), bump(19, 32))
    odds = np.log(fitted.priors_[1] / fitted.priors_[0])
    clean = fitted.decision_function(trials) - odds
    for size in (1, -1, 30):
        spoilt = fitted.decision_function(trials + size * artefact) - odds
        assert np.abs(spoilt).mean() < np.abs(clean).mean()
        assert np.abs(spoilt).max() < np.abs(clean).max()
        assert log_loss(labels, expit(spoilt + odds)) < np.log(2)
    # At another time than the response, it leaves the rest of the trial to count.
    spoilt = fitted.decision_function(trials + np.roll(artefact, -13, axis=1))
    assert roc_auc_score(labels, spoilt) > roc_auc_score(labels, clean) - 0.05


def test_a_loud_trial_favours_no_class_despite_more_channels_than_samples():
    rng, labels = np.random.default_rng(0), np.arange(600) % 5 == 0
    trials = rng.standard_normal((600, 40, 8)) + 0.2 * labels[:, None, None]
    fitted = EvokedClassifier().fit(trials, labels)
    loud = 100 * rng.standard_normal((50, 40, 8))
    with pytest.warns(RuntimeWarning, match="times as large"):
        assert_allclose(fitted.predict_proba(loud)[:, 1], 0.2, atol=0.03)


def test_a_flat_trial_gets_the_priors(fitted):
    flat = np.array([0, 3e-3])[:, None, None] * np.ones((16, 32))
    assert_allclose(fitted.predict_proba(flat), [fitted.priors_] * 2)


def test_loud_flat_and_repeated_trials_do_not_spoil_the_fit(oddball):
    trials, labels, _ = oddball
    spoilt = trials.copy()
    spoilt[np.flatnonzero(labels)[:3]] *= 1000
    spoilt[50], spoilt[51:54] = 0, spoilt[54]
    with pytest.warns(RuntimeWarning, match="Flat or all-zero epochs.*: 50"):
        assert held_out_auc(spoilt, labels) > held_out_auc(trials, labels) - 0.02


def test_drifting_levels_do_not_hide_the_response(oddball):
    trials, labels, _ = oddball
    levels = 0.01 * np.random.default_rng(0).standard_normal((400, 16, 1))
    levels -= levels.mean(axis=1, keepdims=True)
    assert held_out_auc(trials + levels, labels) > held_out_auc(trials, labels) - 0.04


@pytest.mark.parametrize("names", [["z", "a"], [7.0, -3.0], [True, False]])
def test_any_labels(oddball, fitted, names):
    trials, labels, _ = oddball
    other = EvokedClassifier().fit(trials[:200], [names[i] for i in labels[:200]])
    assert other.classes_.tolist() == names[::-1]
    assert_array_equal(other.predict(trials), np.array(names)[fitted.predict(trials)])
    scores = other.decision_function(trials)
    assert_allclose(scores, -fitted.decision_function(trials), atol=1e-4)


def test_priors_shift_the_log_odds(oddball, fitted):
    trials, labels, _ = oddball
    share = labels[:200].mean()
    assert_allclose(fitted.priors_, [1 - share, share])
    equal = EvokedClassifier(priors=[0.5, 0.5]).fit(trials[:200], labels[:200])
    scores = equal.decision_function(trials)
    shift = fitted.decision_function(trials) - scores
    assert_allclose(shift, np.log(share / (1 - share)))
    assert_allclose(equal.predict_proba(trials)[:, 1], expit(scores))


@pytest.mark.parametrize(("size", "model"), [(5, "kronecker"), (100, "components")])
def test_responses_of_several_classes(size, model):
    waves = [0 * bump(0), 3 * bump(20), size * bump(8)]
    trials, labels, _ = planted(waves, [0.4, 0.3, 0.3], 20_000)
    truth = np.array([trials[labels == x].mean(axis=0) for x in range(3)])
    trials, labels = trials[:300], labels[:300]
    plain = np.array([trials[labels == x].mean(axis=0) for x in range(3)])
    ours = EvokedClassifier(model).fit(trials, labels).responses_
    assert np.linalg.norm(ours - truth) < np.linalg.norm(plain - truth)


def test_responses_as_evoked(oddball):
    trials, labels, truth = oddball
    epochs = mne.EpochsArray(trials.copy(), cap("biosemi16", 64.0), tmin=-0.125)
    fitted = EvokedClassifier().fit(epochs, np.array(["other", "target"])[labels])
    other, target = fitted.get_evokeds()
    assert (target.comment, target.nave) == ("target", labels.sum())
    assert target.ch_names == epochs.ch_names
    assert_allclose(target.times, epochs.times)
    plain = trials[labels == 1].mean(axis=0) - trials[labels == 0].mean(axis=0)
    error = np.linalg.norm(target.data - other.data - truth)
    assert error < 0.6 * np.linalg.norm(plain - truth)


def test_evoked_of_an_array_needs_the_info(fitted):
    with pytest.raises(ValueError, match="Pass the info of the 16 channels"):
        fitted.get_evokeds()
    evokeds = fitted.get_evokeds(cap("biosemi16", 64.0), -0.25)
    assert evokeds[0].tmin == -0.25
    assert_allclose(evokeds[1].data, fitted.responses_[1])


def test_a_class_with_one_trial():
    trials, labels, _ = planted([0 * bump(0), 20 * bump(8)], [0.5, 0.5], 200)
    fitted = EvokedClassifier().fit(trials[:100], [2, *labels[1:100]])
    assert fitted.score(trials[100:], labels[100:]) > 0.95


@pytest.mark.parametrize(
    ("labels", "priors", "message"),
    [
        (None, None, "requires y.*epochs.events"),
        ([1] * 20, None, "only one class, 1"),
        ([0, 1] * 9, None, "20 epochs, but y has 18 labels"),
        ([0, 1, np.nan, 1] + [0] * 16, None, "NaN or None for epoch 2"),
        (np.linspace(0, 1, 20), None, "continuous"),
        ([0, 1] * 10, [1.0], "priors must be 2 positive numbers"),
        ([0, 1] * 10, [1, 0], "priors must be 2 positive numbers"),
        ([0, 1] * 10, [2, 3], "that sum to 1"),
        ([0, 1] * 10, "equal", "got 'equal'"),
    ],
)
def test_bad_labels_and_priors(oddball, labels, priors, message):
    with pytest.raises(ValueError, match=message):
        EvokedClassifier(priors=priors).fit(oddball[0][:20], labels)


def test_a_class_that_is_much_quieter_than_the_other(oddball):
    trials = oddball[0][:60] * np.repeat([1, 20], [20, 40])[:, None, None]
    with pytest.warns(RuntimeWarning, match="drops out"):
        fitted = EvokedClassifier().fit(trials, np.arange(60) < 20)
    assert [x.nave for x in fitted.get_evokeds(cap("biosemi16", 64.0))] == [40, 20]


def test_a_flat_class(oddball):
    trials = np.concatenate([oddball[0][:20], 0 * oddball[0][:20]])
    with pytest.raises(ValueError, match="Every epoch of class b is flat"):
        EvokedClassifier().fit(trials, ["a"] * 20 + ["b"] * 20)
