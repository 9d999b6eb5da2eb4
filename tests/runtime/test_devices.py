"""Every estimator, filter and operator gives the CPU's answers on other devices."""

import os
import pickle
import subprocess
import sys
import threading
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import array_api_compat
import array_api_strict
import numba
import numpy as np
import pytest
import scipy.sparse
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

import sklearn_csc
from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder, operators, preprocessing
from sklearn_csc._convolutional.learning import training as learning
from sklearn_csc._convolutional.model import convolution, stripes
from sklearn_csc._runtime import devices
from sklearn_csc._runtime.arrays import namespace, to_host

from helpers import cupy_stand_in
from helpers.device_cases import CASES, OPERATORS, quietly

every_case = pytest.mark.parametrize("name", CASES)
one_of_each_class = pytest.mark.parametrize(
    "name", {type(case.estimator): name for name, case in reversed(CASES.items())}.values()
)


@cache
def on_cpu(name):
    """The estimator fitted on NumPy arrays, and its output for them."""
    estimator = CASES[name].fitted()
    return estimator, quietly(estimator.transform, CASES[name].X)


def single(array):
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)


def assert_close(actual, expected, error):
    scale = np.nanmax(np.abs(expected))
    assert scale > 0
    np.testing.assert_allclose(to_host(actual), expected, rtol=0, atol=error * scale)


def test_the_cases_cover_the_package():
    def public(module, base):
        members = (value for name, value in vars(module).items() if not name.startswith("_"))
        classes = {value for value in members if isinstance(value, type)}
        return {kind for kind in classes if issubclass(kind, base)}

    filters = {getattr(preprocessing, name) for name in preprocessing.__all__}
    estimators = {type(case.estimator) for case in CASES.values()}
    assert estimators == public(sklearn_csc, BaseEstimator) | filters
    assert set(map(type, OPERATORS.values())) == public(operators, object)


@one_of_each_class
def test_single_precision_stays_on_the_device_of_another_library(name, on_device):
    case, X = CASES[name], on_device(single(CASES[name].X))
    estimator = case.fitted(lambda array: on_device(single(array)))
    result = quietly(estimator.transform, X)
    assert (result.dtype, result.device) == (X.dtype, X.device)
    assert_close(result, on_cpu(name)[1], max(case.error, 1e-3))
    assert_close(quietly(estimator.to_cpu().transform, case.X), on_cpu(name)[1], 1e-2)


@every_case
def test_cupy_input_gives_cupy_results(name, cupy):
    case = CASES[name]
    result = quietly(case.fitted(cupy.asarray).transform, cupy.asarray(case.X))
    assert isinstance(result, cupy.ndarray)
    assert_close(result, on_cpu(name)[1], case.error)


@every_case
def test_cuda_takes_and_returns_numpy_in_single_precision(name, cupy):
    case = CASES[name]
    estimator = case.fitted(single, device="cuda")
    result = quietly(estimator.transform, single(case.X))
    dtype = np.complex64 if getattr(estimator, "complex_signal", False) else np.float32
    assert (type(result), result.dtype) == (np.ndarray, dtype)
    assert_close(result, on_cpu(name)[1], max(case.error, 2e-3))
    assert b"cupy" not in pickle.dumps(estimator)


@one_of_each_class
@pytest.mark.parametrize("device", [None, "cuda"])
def test_the_other_methods_give_the_answers_of_the_cpu(name, device, cupy):
    case, (reference, transformed) = CASES[name], on_cpu(name)
    move, kind = (cupy.asarray, cupy.ndarray) if device is None else (np.asarray, np.ndarray)
    estimator, data = case.fitted(move, device=device), (case.X, case.y)[: 1 + (case.y is not None)]
    calls = {"predict": data[:1], "encode": data[:1], "inverse_transform": [transformed]}
    for method, arguments in (calls | {"score": data, "staged_predict": data[:1]}).items():
        if not hasattr(reference, method):
            continue
        expected = quietly(getattr(reference, method), *arguments)
        result = quietly(getattr(estimator, method), *map(move, arguments))
        if method in ("encode", "staged_predict"):
            expected, result = next(iter(expected)), next(iter(result))
        assert isinstance(result, float if method == "score" else kind), method
        assert_close(np.asarray(result) if method == "score" else result, expected, case.error)


@one_of_each_class
def test_to_cpu_gives_a_copy_that_needs_no_cupy(name, cupy):
    case = CASES[name]
    estimator = clone(case.estimator)
    for parameter, value in estimator.get_params(deep=False).items():
        if isinstance(value, np.ndarray):
            estimator.set_params(**{parameter: cupy.asarray(value)})
    estimator = case._replace(estimator=estimator).fitted(cupy.asarray)
    with pytest.raises(ValueError, match=r"must use the same namespace.*to_cpu"):
        estimator.transform(case.X)
    stored = pickle.dumps(estimator.to_cpu())
    assert b"cupy" not in stored
    assert_close(quietly(pickle.loads(stored).transform, case.X), on_cpu(name)[1], case.error)
    assert isinstance(quietly(estimator.transform, cupy.asarray(case.X)), cupy.ndarray)


@one_of_each_class
def test_arrays_are_worked_on_by_their_own_gpu_whatever_n_jobs(name, stand_in):
    def to_second_gpu(array):
        with stand_in.cuda.Device(1):
            return stand_in.asarray(array)

    case = CASES[name]
    threads = {"n_jobs": 2} if hasattr(case.estimator, "n_jobs") else {}
    estimator, X = case.fitted(to_second_gpu, **threads), to_second_gpu(case.X)
    results = [quietly(estimator.transform, X)]
    assert_close(results[0], on_cpu(name)[1], case.error)
    if hasattr(estimator, "predict"):
        results += [quietly(estimator.predict, X), estimator.inverse_transform(results[0])]
    if hasattr(estimator, "staged_predict"):
        results += estimator.staged_predict(X)
    assert {result.device.id for result in results} == {1}
    assert stand_in.cuda.Device().id == 0


def test_learning_follows_its_shards_to_another_gpu(stand_in, monkeypatch):
    monkeypatch.setattr(learning, "_DENSE_BYTES_PER_COEFFICIENT", 2**30)  # A shard for each sample.
    case = CASES["learner, rank one"]
    case = case._replace(X=np.concatenate([case.X, -case.X[:, ::-1]]))
    with stand_in.cuda.Device(1):
        X = stand_in.asarray(case.X)
    learner = case.fitted(lambda _: X, n_jobs=2, max_iter=20)
    assert learner.waveforms_.device.id == 1
    assert_close(learner.components_, case.fitted(max_iter=20).components_, case.error)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if hasattr(case.estimator, "n_jobs")]
)
def test_only_the_calling_thread_drives_the_gpu(name, stand_in, monkeypatch):
    """A stream belongs to a thread, so work from any other would race with the caller's."""
    threads, unwrap = set(), cupy_stand_in._unwrap
    monkeypatch.setattr(
        cupy_stand_in, "_unwrap", lambda value: threads.add(threading.get_ident()) or unwrap(value)
    )
    monkeypatch.setattr(learning, "_DENSE_BYTES_PER_COEFFICIENT", 2**30)
    monkeypatch.setattr(stripes, "_BAND_ENTRIES", 30)
    estimator = CASES[name].fitted(stand_in.asarray, n_jobs=4)
    quietly(estimator.transform, stand_in.asarray(CASES[name].X))
    assert threads == {threading.get_ident()}


def test_a_batch_on_a_gpu_shrinks_by_halves_so_that_few_fft_plans_are_made(
    stand_in, monkeypatch, rng
):
    X = rng.normal(size=(32, 40)).cumsum(axis=1) * np.geomspace(0.1, 30, 32)[:, None]
    coder, sizes = ConvolutionalSparseCoder(solver="fista", alpha=0.3), []
    apply = convolution.Convolution.apply
    monkeypatch.setattr(
        convolution.Convolution, "apply", lambda self, z: sizes.append(len(z)) or apply(self, z)
    )
    expected, n_host_sizes = coder.fit(X).encode(X), len(set(sizes))
    sizes.clear()
    found = coder.set_params(device="cuda").encode(X)
    assert len(set(sizes)) <= 6 < n_host_sizes
    np.testing.assert_array_equal(found.n_iter, expected.n_iter)
    assert_close(found.codes, expected.codes, 1e-9)


def test_sparse_codes_from_a_gpu_suit_a_linear_svc(cupy):
    case = CASES["coder"]
    codes = case.fitted(device="cuda", sparse_output=True).transform(case.X)
    assert LinearSVC().fit(codes, [0, 1]).score(codes, [0, 1]) == 1


def test_indices_that_cupy_would_truncate_are_refused(stand_in, monkeypatch):
    wide = scipy.sparse.csr_array(([1.0], [2**32 + 5], [0, 1]), (1, 2**33))
    assert devices.to_gpu_sparse(wide, "").get().indices[0] == 2**32 + 5
    keep = cupy_stand_in.csr_matrix.__init__

    def truncate(self, matrix):
        keep(self, matrix.copy())
        self._matrix.indices %= 2**32

    monkeypatch.setattr(cupy_stand_in.csr_matrix, "__init__", truncate)
    with pytest.raises(ValueError, match=r"64-bit indices.*Upgrade CuPy"):
        devices.to_gpu_sparse(wide, "")


@numba.njit
def weighted_sums(matrix, vector):
    return (matrix * vector).sum(axis=1)


@pytest.mark.parametrize("name", ["block lasso", "unfolded", "cosparse, greedy"])
@pytest.mark.parametrize("library", ["CuPy", "Numba"])
def test_a_matrix_free_operator_may_know_only_one_library(name, library, cupy):
    case = CASES[name]
    matrix, product = case.estimator.measurement, weighted_sums
    if library == "CuPy":
        matrix, product = cupy.asarray(matrix), type(cupy.ones(1)).__matmul__
    operator = SimpleNamespace(
        shape=matrix.shape,
        dtype=matrix.dtype,
        matvec=partial(product, matrix),
        rmatvec=partial(product, matrix.T),
    )
    result = quietly(
        case.fitted(cupy.asarray, measurement=operator).transform, cupy.asarray(case.X)
    )
    assert_close(result, on_cpu(name)[1], case.error)


@one_of_each_class
@pytest.mark.parametrize("device", ["no_float64", "no_x64"])
def test_a_device_without_double_precision_is_served_by_the_cpu(name, device):
    def move(array):
        return array_api_strict.asarray(single(array), device=array_api_strict.Device(device))

    case = CASES[name]
    reference = case.fitted(single)
    with config_context(array_api_dispatch=True):
        estimator = case.fitted(move)
        for method in ("transform", "predict"):
            if hasattr(estimator, method):
                result = quietly(getattr(estimator, method), move(case.X))
                assert result.device == move(case.X).device
                assert_close(result, quietly(getattr(reference, method), single(case.X)), 1e-3)


def test_to_cpu_switches_cuda_off(cupy):
    estimator = CASES["learner"].fitted(device="cuda")
    moved = estimator.to_cpu()
    assert (moved.device, moved.coder_.device, estimator.device) == (None, None, "cuda")


def test_cpu_brings_cupy_input_to_the_host_and_back(cupy):
    case = CASES["coder"]
    result = case.fitted(cupy.asarray, device="cpu").transform(cupy.asarray(case.X))
    np.testing.assert_array_equal(result.get(), on_cpu("coder")[1])


def test_cuda_works_inside_an_ordinary_pipeline(cupy):
    X, y = CASES["coder"].X, [0.0, 1.0]
    high_pass = preprocessing.HighPassFilter(device="cuda")
    coder = ConvolutionalSparseCoder(pooling="max", device="cuda")
    pipeline = make_pipeline(high_pass, coder, Ridge(alpha=1e-8))
    np.testing.assert_allclose(pipeline.fit(X, y).predict(X), y, atol=1e-4)


def test_the_default_learner_does_as_well_as_on_the_cpu(cupy):
    X = CASES["learner"].X
    learner = ConvDictionaryLearning(2, 4, max_iter=21, tol=0, random_state=0)
    expected = clone(learner).fit(X).objective_history_[-1]
    learner.fit(cupy.asarray(X))
    assert float(learner.objective_history_[-1]) < 1.05 * expected
    assert isinstance(learner.partial_fit(cupy.asarray(X)).components_, cupy.ndarray)


def test_sparse_codes_are_cupys_own_and_can_be_decoded(cupy):
    case, (reference, codes) = CASES["coder, gaps"], on_cpu("coder, gaps")
    coder = case.fitted(cupy.asarray, sparse_output=True)
    sparse = coder.transform(cupy.asarray(case.X))
    assert type(sparse).__module__.startswith("cupyx.scipy.sparse")
    assert_close(sparse.get().toarray(), codes, case.error)
    signals = coder.inverse_transform(sparse)
    assert_close(signals.get(), reference.inverse_transform(codes), case.error)


@pytest.mark.parametrize("name", ["block lasso", "cosparse, greedy"])
def test_a_measurement_may_be_one_of_cupys_sparse_arrays(name, cupy):
    from cupyx.scipy.sparse import csr_matrix

    case = CASES[name]
    measurement = csr_matrix(scipy.sparse.csr_matrix(case.estimator.measurement))
    estimator = case.fitted(cupy.asarray, measurement=measurement)
    assert_close(estimator.transform(cupy.asarray(case.X)), on_cpu(name)[1], case.error)
    assert scipy.sparse.issparse(estimator.to_cpu().measurement)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128, np.int16])
def test_operators_multiply_cupy_arrays(name, dtype, cupy, rng):
    for operator in (OPERATORS[name], OPERATORS[name].H, OPERATORS[name].T):
        columns = (10 * rng.normal(size=(operator.shape[1], 2))).astype(dtype)
        product, expected = operator @ cupy.asarray(columns), operator @ columns
        assert (type(product), product.dtype) == (cupy.ndarray, expected.dtype)
        assert_close(product, expected, 1e-5)


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_work_on_the_gpu_of_their_operand(name, stand_in, rng):
    operator, vector = OPERATORS[name], rng.normal(size=OPERATORS[name].shape[1])
    with stand_in.cuda.Device(1):
        moved = stand_in.asarray(vector)
    product = operator @ moved
    assert (product.device.id, stand_in.cuda.Device().id) == (1, 0)
    assert_close(product, operator @ vector, 1e-12)


@pytest.mark.parametrize("solver", ["admm", "fista"])
def test_eigenproblems_may_be_solved_a_few_at_a_time(solver, monkeypatch):
    case = CASES["coder, colour ADMM"]
    expected = case.fitted(solver=solver).transform(case.X)
    monkeypatch.setattr(convolution, "_MOST_MATRICES", 5)
    assert_close(case.fitted(solver=solver).transform(case.X), expected, 1e-12)


def test_clip_and_sign_keep_their_meaning(cupy):
    values = np.array([-2, -0.5, 0, 3], np.float32)
    moved = cupy.asarray(values)
    xp = namespace(moved)
    assert xp.sum is array_api_compat.array_namespace(moved).sum
    np.testing.assert_array_equal(xp.sign(moved).get(), np.sign(values), strict=True)
    clipped = xp.clip(moved, min=np.float64(-1)).get()
    np.testing.assert_array_equal(clipped, np.maximum(values, -1), strict=True)


@one_of_each_class
def test_a_missing_cupy_names_the_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(array_api_compat, "is_cupy_array", lambda value: False)  # It would look.
    with pytest.raises(ImportError, match=r"needs CuPy.*sklearn_csc\[cuda12\]"):
        CASES[name].fitted(device="cuda")


@one_of_each_class
def test_a_missing_gpu_names_the_cause_and_the_extra(name, stand_in, monkeypatch):
    def no_driver():
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(stand_in.cuda.runtime, "getDeviceCount", no_driver)
    with pytest.raises(RuntimeError, match=r"no GPU.*InsufficientDriver.*sklearn_csc\[cuda12\]"):
        CASES[name].fitted(device="cuda")


def test_cupy_input_does_not_need_scipys_array_api_switch():
    """With the switch on, as in this suite, SciPy would accept arrays that it otherwise refuses."""
    environment = {key: value for key, value in os.environ.items() if key != "SCIPY_ARRAY_API"}
    folders = (Path(__file__).parent.parent, Path(sklearn_csc.__file__).parent.parent)
    environment["PYTHONPATH"] = os.pathsep.join(map(str, folders))
    code = "from helpers.device_cases import run_on_stand_in; run_on_stand_in()"
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
