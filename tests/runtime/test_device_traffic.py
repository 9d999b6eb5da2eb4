"""What travels between the host and a GPU, and how much of the GPU's memory is in use."""

import math
import sys
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from sklearn_csc import PatchConstrainedCoder
from sklearn_csc._optim.conjugate_gradients import conjugate_gradients
from sklearn_csc._runtime import memory
from sklearn_csc.operators._linear_map import LinearMap

from helpers.cupy_stand_in import log
from helpers.device_cases import CASES, OPERATORS, quietly

SOLVERS = [name for name, case in CASES.items() if hasattr(case.estimator, "transform_max_iter")]
SOLVERS.remove("coder, basis pursuit")  # Its stages are penalised problems, joined on the host.
CHECK_PERIODS = {"cosparse, interior point": 1}
"""The fewest iterations between two stopping checks, where that is not ten."""


def added_traffic(run, fewer, more):
    """Return the iterations, the waits and the uploads that a higher limit adds."""
    log.clear_transfers()
    n_iter, waits, uploads = run(fewer), list(log.waits), list(log.uploads)
    log.clear_transfers()
    return run(more) - n_iter, added(waits, log.waits), added(uploads, log.uploads)


def added(before, after):
    counts = Counter(transfer.source for transfer in after)
    counts -= Counter(transfer.source for transfer in before)
    latest = {transfer.source: transfer for transfer in after}
    return [latest[source] for source in counts.elements()]


def test_the_stand_in_sees_hidden_transfers(stand_in):
    values = stand_in.asarray(np.arange(3.0))
    bool(values[0] > 0), float(values[0]), values[values > 0], stand_in.nonzero(values)
    assert (len(log.waits), len(log.uploads)) == (4, 1)
    for implicit in (np.asarray, np.ones(3).__mul__, values.__mul__):
        with pytest.raises(TypeError):
            implicit(values) * np.ones(3)


@pytest.mark.parametrize("name", SOLVERS)
def test_only_the_periodic_stopping_check_reaches_the_host(name, stand_in):
    case, X = CASES[name], stand_in.asarray(CASES[name].X[:1])
    estimator = case.fitted(stand_in.asarray, tol=1e-300)

    def run(limit):
        estimator.set_params(transform_max_iter=limit)
        return int(quietly(estimator.encode, X).n_iter[0])

    n_iter, waits, uploads = added_traffic(run, 4, 24)
    n_checks = math.ceil(n_iter / CHECK_PERIODS.get(name, 10))
    waits = [wait for wait in waits if not wait.source.startswith("conjugate_gradients.")]
    assert n_iter > 0
    assert len(waits) <= n_checks, waits
    assert len(uploads) <= 2 * n_checks * (name == "coder, l1inf"), uploads  # Its check retunes.
    assert all(transfer.n_bytes <= 24 for transfer in waits + uploads)


def test_an_inner_solve_by_conjugate_gradients_checks_every_tenth_step(stand_in):
    curvatures = stand_in.asarray(np.geomspace(1, 1e6, 100))
    right_side = stand_in.ones((2, 100))
    log.clear_transfers()
    conjugate_gradients(curvatures.__mul__, lambda rows: rows, right_side, 1e-12, max_iter=30)
    assert (len(log.waits), log.uploads) == (3, [])


@pytest.mark.parametrize(("batch_size", "n_checks"), [(None, 2), (2, 3)])
def test_a_step_of_learning_sends_the_host_only_its_checks(batch_size, n_checks, stand_in):
    """Twenty steps of coding have two checks, and a new mini-batch is checked for NaN."""
    case = CASES["learner"]

    def run(limit):
        return case.fitted(
            stand_in.asarray, coder=None, batch_size=batch_size, max_iter=limit
        ).n_iter_

    n_iter, waits, uploads = added_traffic(run, 2, 8)
    assert len(waits) == n_checks * n_iter
    assert all(transfer.n_bytes <= 16 * len(case.X) for transfer in waits)
    assert uploads == []


@pytest.mark.parametrize("name", ["unfolded", "unfolded, untied"])
def test_training_waits_only_to_validate_and_uploads_only_its_random_draws(name, stand_in):
    case = CASES[name]

    def run(limit):
        return case.fitted(stand_in.asarray, max_iter=limit).n_iter_

    n_iter, waits, uploads = added_traffic(run, 2, 27)
    assert len(waits) == n_iter // 25 > 0
    assert all(transfer.n_bytes < case.y.nbytes for transfer in uploads)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_sends_its_constants_to_the_gpu_once(name, stand_in):
    for operator in (OPERATORS[name], OPERATORS[name].T):
        rows = stand_in.ones((2, operator.shape[1]))
        linear = LinearMap(operator, rows)
        log.clear_transfers()
        linear.adjoint(linear.forward(rows))
        assert log.waits == log.uploads == []


def prediction_and_peak(estimator, X):
    """The stand-in's memory is NumPy's, which can be traced."""
    tracemalloc.start()
    try:
        return quietly(estimator.predict, X), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def budget(monkeypatch):
    """Make the memory for one batch small."""
    usual, small = memory.BATCH_BYTES, 2**20
    monkeypatch.setattr(memory.batches, "__defaults__", (1, small))
    for name, module in list(sys.modules.items()):
        if name.startswith("sklearn_csc.") and vars(module).get("BATCH_BYTES") == usual:
            monkeypatch.setattr(module, "BATCH_BYTES", small)
    return small


@pytest.mark.parametrize(
    "name",
    [
        "coder",
        "coder, colour ADMM",
        "coder, gaps",
        "coder, local ISTA",
        "coder, local ADMM",
        "coder, l1inf",
        "patches",
        "total variation, images",
        "cosparse, interior point",
        "block lasso",
        "unfolded",
    ],
)
def test_samples_are_batched_to_fit_the_memory_budget(name, budget, stand_in):
    case = CASES[name]
    estimator = case.fitted(stand_in.asarray)
    if hasattr(estimator, "transform_max_iter"):
        estimator.set_params(transform_max_iter=2)
    n_copies = math.ceil(budget / 8 / case.X.nbytes)
    X = stand_in.asarray(np.concatenate([case.X] * n_copies))
    result, peak = prediction_and_peak(estimator, X)
    assert peak <= 1.25 * budget + 3 * result.nbytes
    few = quietly(estimator.predict, stand_in.asarray(case.X)).get()
    np.testing.assert_allclose(result.get(), np.concatenate([few] * n_copies), atol=1e-8)


def test_the_budget_allows_for_patches_that_outweigh_the_codes(budget, stand_in, rng):
    X = stand_in.asarray(rng.normal(size=(24, 128)))
    coder = PatchConstrainedCoder(
        rng.normal(size=(2, 32)), patch_error=1.0, theta=0.5, transform_max_iter=2
    )
    assert prediction_and_peak(coder.fit(X), X)[1] <= 1.25 * budget
