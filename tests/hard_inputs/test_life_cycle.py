"""Fitted estimators can be copied, stored, shared and interrupted."""

import copy
import io
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import sklearn_csc
from sklearn_csc import operators, preprocessing
from sklearn_csc._base.estimator import Estimator

from helpers.subjects import (
    ALGORITHMS,
    ATOMS,
    ESTIMATORS,
    MEASUREMENT,
    OPERATORS,
    X,
    answer,
    assert_close,
    changed,
    each,
    having,
)

PUBLIC = {
    value
    for module in (sklearn_csc, operators, preprocessing)
    for name, value in vars(module).items()
    if isinstance(value, type) and not name.startswith("_")
}
ARRAY_PARTS = {"ndarray", "dtype", "scalar", "_reconstruct", "_frombuffer", "csr_array"}
STORED = {
    **ALGORITHMS,
    "ppxa": changed("patch_coder", solver="ppxa"),
    "learner with a coder": changed("learner", coder=sklearn_csc.ConvolutionalOMP(), rank1=True),
    "identity": sklearn_csc.BlockLasso(),
    "sparse": changed("cosparse", measurement=scipy.sparse.csr_array(MEASUREMENT)),
    "trained matrices": changed("unfolded", variant="untied"),
    "convolution": changed("unfolded", measurement=OPERATORS["Circulant"]),
    "Toeplitz": changed("block_lasso", measurement=operators.Toeplitz(ATOMS[0], 19)),
    "Fourier": sklearn_csc.CosparseRecovery(operators.PartialFourier(np.arange(29) < 23)),
    **{
        name: sklearn_csc.CosparseRecovery(analysis=OPERATORS[name])
        for name in ("GraphDifference", "UndecimatedWavelet")
    },
}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        is_array_part = module.partition(".")[0] in ("numpy", "scipy") and name in ARRAY_PARTS
        assert is_array_part or found in PUBLIC, f"The pickle names {module}.{name}."
        return found


@each(STORED)
def test_pickles_name_only_public_classes_arrays_and_plain_values(estimator):
    fitted = changed(estimator).fit(X)
    assert vars(PublicOnly(io.BytesIO(pickle.dumps(fitted))).load()).keys() == vars(fitted).keys()


@each(ESTIMATORS)
def test_copies_give_the_same_answer(estimator, tmp_path):
    fitted = changed(estimator).fit(X)
    expected = answer(fitted)
    joblib.dump(fitted, tmp_path / "model")
    for duplicate in (
        pickle.loads(pickle.dumps(fitted)),
        joblib.load(tmp_path / "model", mmap_mode="r"),
        copy.deepcopy(fitted),
        fitted.to_cpu(),
        clone(fitted).fit(X),
    ):
        assert_close(answer(duplicate), expected)


def test_a_stored_learner_goes_on_learning_as_the_original_does(tmp_path):
    learner = changed("learner").partial_fit(X)
    joblib.dump(learner, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    assert_close(loaded.partial_fit(X[::-1]).components_, learner.partial_fit(X[::-1]).components_)


@each(ESTIMATORS)
def test_a_clone_of_a_fitted_estimator_is_not_fitted(estimator):
    fresh = clone(changed(estimator).fit(X))
    for method in ("transform", "predict", "encode", "inverse_transform", "staged_predict"):
        if hasattr(fresh, method):
            with pytest.raises(NotFittedError):
                getattr(fresh, method)(X)


@each({**having("dictionary", ESTIMATORS), **having("measurement", ESTIMATORS)})
def test_a_model_does_not_change_with_the_arrays_that_it_was_given(estimator):
    data = X.copy()
    fitted = changed(estimator).fit(data)
    expected = answer(fitted)
    data[:] = getattr(fitted, "dictionary", getattr(fitted, "measurement", None))[:] = 0
    assert_close(answer(fitted), expected)


@each(ALGORITHMS)
def test_threads_can_share_a_fitted_estimator(estimator):
    fitted = changed(estimator).fit(X)
    state, start = joblib.hash(fitted), threading.Barrier(len(X))

    def work(sample):
        start.wait()
        return answer(fitted, sample[None])[0]

    with ThreadPoolExecutor(len(X)) as pool:
        results = list(pool.map(work, X))
    assert joblib.hash(fitted) == state
    assert_close(results, answer(fitted), 1e-6)


@each(ESTIMATORS)
def test_a_failed_fit_leaves_the_last_good_model(estimator, monkeypatch):
    fitted = changed(estimator).fit(X)
    state, check = joblib.hash(fitted), Estimator._check_data

    def check_and_interrupt(*args, **kwargs):
        check(*args, **kwargs)
        raise KeyboardInterrupt

    for fit in (fitted.fit, getattr(fitted, "partial_fit", fitted.fit)):
        for data in (X * np.nan, X[0], np.ones((2, 2, 2, 2, 2))):
            with pytest.raises(ValueError):
                fit(data)
            assert joblib.hash(fitted) == state
    monkeypatch.setattr(Estimator, "_check_data", check_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted.fit(X[:, :9])
    assert joblib.hash(fitted) == state


@each(having("max_iter", ESTIMATORS))
def test_a_bad_training_argument_leaves_the_last_good_model_usable(estimator):
    fitted = changed(estimator).fit(X)
    expected = answer(fitted)
    with pytest.raises(ValueError, match="max_iter"):
        fitted.set_params(max_iter=0).fit(X)
    assert_close(answer(fitted), expected)


@contextmanager
def interrupted():
    """Send Ctrl-C after some work, and require a prompt end. CPU time ignores a busy machine."""
    if (
        not hasattr(signal, "setitimer")
        or threading.current_thread() is not threading.main_thread()
    ):
        pytest.skip("needs timers on the main thread")
    start, previous = time.process_time(), signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, 0.15, 1.5)  # Python drops one that lands in a finaliser.
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    while any(map(is_working, sys._current_frames().values())) and time.process_time() - start < 3:
        time.sleep(0.01)
    assert time.process_time() - start < 2.15


def is_working(frame):
    """Tell whether a thread is inside the package."""
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("sklearn_csc"):
        frame = frame.f_back
    return frame is not None


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


ENDLESS = {"tol": 1e-300, "transform_max_iter": 10**9}
LONG_SOLVES = {
    **{
        name: (
            changed(ALGORITHMS[name], dictionary=noise(16, 32), alpha_ratio=1e-4, **ENDLESS),
            (2, 3000),
        )
        for name in ("sparse_coder", "fista", "admm", "local_ista", "l0", "l1inf", "basis_pursuit")
    },
    "omp": (changed("omp", dictionary=noise(16, 64), max_error=0), (2, 100_000)),
    "patch_coder": (
        changed("patch_coder", dictionary=noise(16, 32), patch_error=1e-3, **ENDLESS),
        (2, 3000),
    ),
    "total_variation": (sklearn_csc.CosparseRecovery(alpha=1.0, **ENDLESS), (2, 200, 200)),
    **{
        solver: (
            sklearn_csc.CosparseRecovery(
                operators.Circulant([1, 1], 4000), solver=solver, alpha=1.0, **ENDLESS
            ),
            (2, 4000),
        )
        for solver in ("l1", "gap", "reweighted")
    },
    "block_lasso": (sklearn_csc.BlockLasso(noise(200, 900), alpha_ratio=1e-6, **ENDLESS), (2, 200)),
}


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("name", LONG_SOLVES)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*tasks")
def test_ctrl_c_stops_a_long_solve_and_its_workers(name, n_jobs):
    estimator, shape = LONG_SOLVES[name]
    answer(changed(ALGORITHMS.get(name, "cosparse")).fit(X[:1]), X[:1])  # Compiling comes first.
    fitted = changed(estimator, n_jobs=n_jobs).fit(noise(*shape))
    with interrupted():
        fitted.predict(noise(*shape))


@each(having("max_iter"))
def test_ctrl_c_stops_training_and_leaves_the_last_good_model(estimator):
    fitted = changed(estimator).fit(X)
    expected = answer(fitted)
    with interrupted():
        fitted.set_params(max_iter=10**9, tol=0).fit(2 * X[::-1])
    assert_close(answer(fitted), expected)


def test_ctrl_c_in_partial_fit_leaves_the_last_good_model():
    fitted = changed("learner", batch_size=1).partial_fit(X)
    state = joblib.hash(fitted)
    with interrupted():
        fitted.partial_fit(noise(10**4, 23) * 100)
    assert joblib.hash(fitted) == state


def test_the_package_runs_where_numba_cannot_cache(tmp_path):
    """Files stand where cache folders would go, which stops even the superuser."""
    package = tmp_path / "sklearn_csc"
    shutil.copytree(
        Path(sklearn_csc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    blocked = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(package / "__pycache__")
    )
    script = (
        "import sklearn_csc; coder = sklearn_csc.ConvolutionalSparseCoder([[1.0]], alpha=1)"
        "; print(sklearn_csc.__path__[0], coder.fit([[0, 0]]).inverse_transform([[3, 4]]))"
    )
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", script],
        env={**os.environ, **blocked, "PYTHONPATH": str(tmp_path)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.stdout.strip() == f"{package} [[3. 4.]]", result.stderr
    assert not list(tmp_path.rglob("*.nbi"))
