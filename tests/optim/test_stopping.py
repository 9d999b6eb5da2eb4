"""A solution says why each sample stopped, and each reason has its own warning."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvolutionalSparseCoder, CosparseRecovery, operators
from sklearn_csc._cosparse import matrix_free_system
from sklearn_csc._optim import debias
from sklearn_csc._optim.rho import rho_factor
from sklearn_csc._optim.solution import Status, warn_unconverged
from sklearn_csc._optim.stopping import Progress


def test_each_sample_gets_its_own_reason_and_warning():
    progress = Progress(4, tol=0.1, max_iter=5)
    progress.record(1, slice(None), np.array([1, 1, np.inf, 1]), np.array([0.1, 0.2, np.inf, 0.3]))
    assert progress.running.tolist() == [False, True, False, True]
    progress.stop(np.array([3]), Status.STALLED)
    progress.record(5, np.array([1]), np.ones(1), np.array([0.2]))
    solution = progress.solution(None)
    reasons = [Status.CONVERGED, Status.MAX_ITER, Status.DIVERGED, Status.STALLED]
    assert (solution.status.tolist(), solution.n_iter.tolist()) == (reasons, [1, 5, 1, 1])
    with pytest.warns(ConvergenceWarning) as caught:
        warn_unconverged(solution, 0.1, "Wait.")
    for warning, words in zip(caught, ["2.00e-01. Wait.", "rounding", "overflowed"], strict=True):
        assert str(warning.message).startswith("1 of 4") and words in str(warning.message)


def test_rho_follows_the_larger_residual_within_its_bounds():
    factors = rho_factor(np.array([1, 2.0**2, 1e9, 1, 1, 0]), np.array([1, 1, 1, 1e9, 0, 0]))
    np.testing.assert_allclose(factors, [1, 2**0.5, 2, 0.5, 2, 1])


STEPS = np.repeat([[0.0, 2, 1, 3]], 400, axis=1)
# An image, because a series would be refitted by a banded solver, with no iteration.
SQUARES = np.kron([[0.0, 2], [1, 4]], np.ones((20, 20))).reshape(1, -1)
HAAR = operators.UndecimatedWavelet((40, 40))
BLUR = operators.Circulant(np.hanning(40) / 20, 1600)


@pytest.mark.parametrize(
    ("estimator", "X"),
    [
        (ConvolutionalSparseCoder([np.hanning(9)], alpha_ratio=0.01), np.sin(STEPS[:, ::40])),
        (CosparseRecovery(BLUR, alpha=0.1, tol=0.1), (BLUR @ STEPS.T).T),
        (CosparseRecovery(None, HAAR, alpha=0.1, tol=0.1), SQUARES),
    ],
    ids=["coder", "regions", "cosupport"],
)
def test_a_refit_that_did_not_converge_is_reported(estimator, X, monkeypatch):
    assert estimator.set_params(debias=True).fit(X).encode(X).converged.all()
    monkeypatch.setattr(debias, "_MAX_ITER", 1)
    monkeypatch.setattr(matrix_free_system, "MAX_INNER_ITER", 1)
    with pytest.warns(ConvergenceWarning, match=r"refit did not converge.*debias=False"):
        assert not estimator.encode(X).converged.any()
