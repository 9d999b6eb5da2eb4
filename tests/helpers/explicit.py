"""The convolutional model as an explicit matrix, built entry by entry from its definition."""

import numpy as np
from sklearn.linear_model import Lasso

BOUNDARIES = ["full", "valid", "circular"]


def explicit_matrix(atoms, spatial, boundary):
    """Return the (n_channels * prod(spatial), n_coefficients) matrix of (K, C, *shape) atoms."""
    spatial, shape = np.array(spatial), np.array(atoms.shape[2:])
    lengths = {"full": spatial + shape - 1, "valid": spatial - shape + 1, "circular": spatial}
    matrix = np.zeros((atoms.shape[1], *spatial, len(atoms), *lengths[boundary]))
    for position in np.ndindex(*lengths[boundary]):
        for tap in np.ndindex(*shape):
            at = np.add(position, tap) - (shape - 1 if boundary == "full" else 0)
            at = at % spatial if boundary == "circular" else at
            if np.all((at >= 0) & (at < spatial)):
                matrix[:, *at, :, *position] += atoms[:, :, *tap].T
    return matrix.reshape(atoms.shape[1] * spatial.prod(), -1)


def lasso_objective(matrix, x, code, alpha, weights=1.0):
    """The objective, leaving out the NaN in ``x``."""
    return 0.5 * np.nansum((x.ravel() - matrix @ code) ** 2) + alpha * np.sum(weights * abs(code))


def lasso_optimum(matrix, x, alpha, weights=1.0, positive=False):
    """Return scikit-learn's optimal code and its objective."""
    seen = ~np.isnan(x.ravel())
    lasso = Lasso(
        alpha / seen.sum(), fit_intercept=False, positive=positive, tol=1e-11, max_iter=500_000
    )
    code = lasso.fit(matrix[seen] / weights, x.ravel()[seen]).coef_ / weights
    return code, lasso_objective(matrix, x, code, alpha, weights)
