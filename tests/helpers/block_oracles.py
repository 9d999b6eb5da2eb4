"""Block-sparse formulas with explicit matrices and loops, as in the unfolding paper."""

import numpy as np
import scipy.linalg


def block_slices(length, size):
    return [slice(start, start + size) for start in range(0, length, size)]


def block_norms(vector, size):
    return np.array([np.linalg.norm(vector[block]) for block in block_slices(len(vector), size)])


def soft_threshold(vector, threshold, size):
    gains = np.maximum(0, 1 - threshold / np.maximum(block_norms(vector, size), 1e-300))
    return vector * np.repeat(gains, size)[: len(vector)]


def weights_from_optimality_system(matrix, size):
    """Solve the paper's (43) for each block."""
    weights = []
    for block in block_slices(matrix.shape[1], size):
        columns = matrix[:, block]
        width = columns.shape[1]
        system = np.block([[2 * matrix @ matrix.T, columns], [columns.T, np.zeros((width, width))]])
        weights.append(np.linalg.pinv(system, 1e-11)[: len(matrix), len(matrix) :])
    return np.hstack(weights)


def as_matrix(coefficients, shape):
    """Expand a fitted matrix, which for a convolution is only a kernel."""
    if coefficients.ndim == 2:
        return coefficients
    return scipy.linalg.circulant(coefficients)[: shape[0], : shape[1]]


def nmse(estimate, truth):
    return 10 * np.log10(np.sum((estimate - truth) ** 2) / np.sum(truth**2) + 1e-300)
