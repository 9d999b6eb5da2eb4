"""Stripes by brute force on the explicit matrix."""

import numpy as np

from helpers.explicit import explicit_matrix


def stripe_membership(n_atoms, atom_shape, spatial, boundary):
    """Return a 0/1 matrix with a row for each patch that marks the atoms which reach into it."""
    reached = explicit_matrix(np.ones((n_atoms, 1, *atom_shape)), spatial, boundary)
    box = np.ones((1, 1, *np.minimum(atom_shape, spatial)))
    patches = explicit_matrix(box, spatial, "circular" if boundary == "circular" else "valid")
    return (patches.T @ reached > 0).astype(int)
