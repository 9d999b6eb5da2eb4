"""Tasks keep their order and scikit-learn's settings, and never multiply the threads."""

import multiprocessing
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
import threadpoolctl
from numba.core.compiler_lock import global_compiler_lock
from sklearn import config_context, get_config

import sklearn_csc
from sklearn_csc._convolutional.model import stripes
from sklearn_csc._runtime import blas
from sklearn_csc._runtime.tasks import map_tasks, n_workers
from sklearn_csc._runtime.threads import ThreadPool, check_cancelled

from helpers.subjects import ALGORITHMS, X, changed, fit_answer


@pytest.mark.parametrize("backend", [None, "threading", "loky"])
def test_results_keep_their_order_and_the_configuration(backend):
    chosen = {"backend": backend} if backend else {}
    with joblib.parallel_config(**chosen), config_context(working_memory=77):
        results = map_tasks(lambda n: (n**2, get_config()["working_memory"]), range(7), n_jobs=2)
    assert results == [(n**2, 77) for n in range(7)]


def test_a_failing_task_raises_in_the_caller():
    with pytest.raises(ZeroDivisionError):
        map_tasks(lambda n: 1 / n, [2, 1, 0, 3], n_jobs=2)


def blas_threads(_=None):
    pools = threadpoolctl.threadpool_info()
    return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")


def test_blas_has_one_thread_inside_tasks_and_its_own_again_after():
    with threadpoolctl.threadpool_limits(2):
        before = blas_threads()
        assert map_tasks(blas_threads, range(2), n_jobs=2) == [1, 1]
        assert blas_threads() == before


def test_all_cores_means_a_share_inside_joblib_workers():
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)(joblib.delayed(n_workers)(-1) for _ in range(2)) == [1, 1]


def on_two_threads(function):
    """Return what ``function`` gives on each thread of a pool."""
    both = threading.Barrier(2, timeout=30)
    return map_tasks(lambda _: (both.wait(), function())[1], range(2), n_jobs=2)


def test_helper_threads_see_the_settings_of_the_caller():
    with config_context(working_memory=77), np.errstate(under="raise"):
        seen = on_two_threads(lambda: (get_config()["working_memory"], np.geterr()["under"]))
    assert seen == [(77, "raise")] * 2


def test_a_failure_ends_the_other_tasks_and_is_the_error_raised():
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=30)

    def task(_):
        both.wait()
        for _ in range(3000 * (threading.current_thread() is caller)):
            check_cancelled()
            threading.Event().wait(0.01)
        raise KeyError(threading.current_thread() is caller)

    with pytest.raises(KeyError, match="False"), ThreadPool(2) as pool:
        pool.map(task, range(2))


def test_ctrl_c_while_waiting_to_compile_leaves_no_helper_stuck():
    caller, both, compiled = threading.current_thread(), threading.Barrier(2, timeout=30), []

    def task(_):
        if threading.current_thread() is caller:
            global_compiler_lock.acquire()
            both.wait()
            raise KeyboardInterrupt
        both.wait()
        if global_compiler_lock._lock.acquire(timeout=10):
            global_compiler_lock._lock.release()
            compiled.append(True)

    with pytest.raises(KeyboardInterrupt), ThreadPool(2) as pool:
        pool.map(task, range(2))
    assert compiled


@pytest.fixture
def unowned_blas_of_two_threads():
    """A limit that a living thread has set could not be changed by any other."""

    def set_limit(limit):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpoolctl.threadpool_limits, limit, "blas").result()

    before = blas_threads()
    set_limit(2)
    yield
    set_limit(before)


@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_overlapping_calls_give_blas_its_threads_back(first_to_leave, unowned_blas_of_two_threads):
    limits = [blas.single_threaded_blas() for _ in range(2)]
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads = one, other
        for thread, limit in zip(threads, limits, strict=True):
            thread.submit(limit.__enter__).result()
        assert blas_threads() == 1
        for index in (first_to_leave, 1 - first_to_leave):
            threads[index].submit(limits[index].__exit__, None, None, None).result()
        assert blas_threads() == 2


class PerThreadBlas(threading.local):
    """What threadpoolctl shows of MKL."""

    filepath, num_threads = "mkl", 8

    @contextmanager
    def limit(self, limits):
        before, self.num_threads = self.num_threads, limits
        yield
        self.num_threads = before


def test_a_limit_that_belongs_to_a_thread_is_set_in_every_thread(monkeypatch):
    library = PerThreadBlas()
    controller = SimpleNamespace(lib_controllers=[library], select=lambda filepath: library)
    monkeypatch.setattr(blas, "_libraries", lambda: controller)
    assert on_two_threads(lambda: library.num_threads) == [1, 1]
    assert library.num_threads == 8


def test_calls_leave_no_thread_and_no_start_method_behind():
    script = """
import multiprocessing, threading, sklearn_csc
for verbose in (0, 1):
    sklearn_csc.BlockLasso(verbose=verbose, n_jobs=2).fit_transform([[1.0], [2.0]])
    print(threading.active_count(), multiprocessing.get_start_method(allow_none=True))
"""
    root = Path(sklearn_csc.__file__).parent.parent
    run = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert run.stdout.split() == ["1", "None"] * 2, run.stderr
    assert run.stderr.count("2/2") >= 1


@pytest.mark.parametrize("backend", [{}, {"backend": "loky"}], ids=str)
def test_a_daemon_process_works_on_threads_without_a_warning(backend, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with warnings.catch_warnings(action="error"), joblib.parallel_config(**backend):
        assert len(set(on_two_threads(threading.get_ident))) == 2


@pytest.mark.parametrize("backend", ["multiprocessing", "loky"])
@pytest.mark.parametrize("name", ["local_ista", "local_admm", "ppxa"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_steps_of_a_solver_stay_on_the_threads_of_one_pool(name, backend, monkeypatch):
    estimator = ALGORITHMS.get(name) or changed("patch_coder", solver=name)
    estimator = changed(estimator, transform_max_iter=10).fit(X[:1])
    monkeypatch.setattr(stripes, "_BAND_ENTRIES", 30)
    expected, started, start = estimator.predict(X[:1]), [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(1) or start(self))
    monkeypatch.setattr(joblib.Parallel, "__call__", lambda *_: pytest.fail("joblib was called"))
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    with joblib.parallel_config(backend=backend):
        np.testing.assert_allclose(estimator.set_params(n_jobs=2).predict(X[:1]), expected)
    assert len(started) == 1


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_samples_travel_under_the_multiprocessing_backend():
    expected = fit_answer(ALGORITHMS["local_ista"], alpha=5e3)
    with joblib.parallel_config(backend="multiprocessing"):
        np.testing.assert_allclose(
            fit_answer(ALGORITHMS["local_ista"], alpha=5e3, n_jobs=2), expected
        )
