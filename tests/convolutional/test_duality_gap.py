"""The lower bound is the best value that a feasible multiple of the dual direction attains."""

import numpy as np

from sklearn_csc._convolutional.objective.penalty import GapTerms


def test_the_bound_matches_a_search_over_the_feasible_multiples(rng):
    alignment, conjugate = rng.uniform(-0.5, 3, 400), rng.uniform(0.2, 2, 400)
    penalty_norm, loss_norm = rng.uniform(0.5, 2, (2, 400))
    penalty_norm[:50] = 2.01 * conjugate[:50] / abs(alignment[:50])  # Just short of the vertex.
    scales = np.linspace(0, 1, 2001)[:, None] / np.maximum(penalty_norm, loss_norm)
    expected = (scales * alignment - scales**2 * conjugate).max(axis=0)
    found = GapTerms(conjugate, alignment, conjugate, loss_norm).dual_bound(penalty_norm)
    np.testing.assert_allclose(found, expected, atol=1e-6)
