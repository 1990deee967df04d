"""Results depend on the seed alone, and the epochs stay as they were."""

import warnings

import pytest
from joblib import Parallel, cpu_count, delayed, parallel_config
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from mne_kron3 import compare_models, split_validation
from mne_kron3._validation.jobs import map_jobs


@pytest.fixture(autouse=True)
def _two_threads():
    """Give BLAS two threads in every process, whatever the environment says."""
    with threadpool_limits(2), parallel_config("loky", inner_max_num_threads=2):
        yield


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_tasks_run_on_one_blas_thread(n_jobs):
    """More threads round differently, though not in matrices as small as a test's."""

    def threads(infos):
        pools = [pool for info in infos for pool in info if pool["user_api"] == "blas"]
        return {pool["num_threads"] for pool in pools}

    during = threads(map_jobs(threadpool_info, [()] * 4, n_jobs, "Tasks"))
    after = threads(Parallel(n_jobs)(delayed(threadpool_info)() for _ in range(4)))
    if not during:
        pytest.skip("threadpoolctl cannot control this BLAS")
    assert during == {1}
    assert 2 in after or (n_jobs == 2 and cpu_count() == 1)


def test_processes_change_nothing(small):
    epochs = small().set_eeg_reference(projection=True)
    before = epochs.get_data()
    one, two, other = (
        split_validation(epochs, n_repeats=2, n_simulations=5, rng=rng, n_jobs=n_jobs)
        for rng, n_jobs in ((0, 1), (0, 2), (1, 1))
    )
    for name in ("random", "consecutive", "simulated"):
        assert_array_equal(getattr(one, name), getattr(two, name))
    assert (one.random != other.random).all()
    one, two = (
        compare_models(epochs, models="toeplitz/diagonal", n_jobs=n) for n in (1, 2)
    )
    assert_array_equal(one.scores, two.scores)
    assert_array_equal(epochs.get_data(), before)
    assert not epochs.info["projs"][0]["active"]


def test_warnings_of_other_processes_arrive_once():
    with pytest.warns(RuntimeWarning, match="doubt") as caught:
        map_jobs(warnings.warn, [("doubt", RuntimeWarning)] * 3, 2, "Tasks")
    assert len(caught) == 1


def test_flat_epochs_are_left_out_with_one_warning(small):
    epochs = small()
    epochs.get_data(copy=False)[3] = 0
    with pytest.warns(RuntimeWarning, match="Flat or all-zero") as caught:
        result = compare_models(epochs, models="identity/diagonal")
    assert (len(caught), result.scores.shape) == (1, (1, 47))
