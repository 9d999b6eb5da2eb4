"""Tasks keep their order and scikit-learn's settings, and never multiply the threads."""

import joblib
import pytest
import threadpoolctl
from sklearn import config_context, get_config

from sklearn_csc._runtime.tasks import map_tasks, n_workers


@pytest.mark.parametrize("backend", [None, "threading", "loky"])
def test_results_keep_their_order_and_the_configuration(backend):
    chosen = {"backend": backend} if backend else {}
    with joblib.parallel_config(**chosen), config_context(working_memory=77):
        results = map_tasks(lambda n: (n**2, get_config()["working_memory"]), range(7), n_jobs=2)
    assert results == [(n**2, 77) for n in range(7)]


def test_a_failing_task_raises_in_the_caller():
    with pytest.raises(ZeroDivisionError):
        map_tasks(lambda n: 1 / n, [2, 1, 0, 3], n_jobs=2)


def test_blas_has_one_thread_inside_tasks_and_its_own_again_after():
    def blas_threads(_=None):
        pools = threadpoolctl.threadpool_info()
        return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")

    with threadpoolctl.threadpool_limits(2):
        before = blas_threads()
        assert map_tasks(blas_threads, range(2), n_jobs=2) == [1, 1]
        assert blas_threads() == before


def test_all_cores_means_a_share_inside_joblib_workers():
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)(joblib.delayed(n_workers)(-1) for _ in range(2)) == [1, 1]
