"""Patches and stripes as explicit index sets, and the mixed-norm problems in CVXPY."""

import numpy as np

from .explicit import explicit_matrix


def patch_entries(spatial, atom_shape, boundary):
    """Return the flat entries of every patch of one channel, as (n_patches, patch size)."""
    spatial, widths = np.array(spatial), np.minimum(spatial, atom_shape)
    corners = spatial if boundary == "circular" else spatial - widths + 1
    return np.array(
        [
            [np.ravel_multi_index(np.add(at, tap), spatial, "wrap") for tap in np.ndindex(*widths)]
            for at in np.ndindex(*corners)
        ]
    )


def stripe_members(spatial, atom_shape, boundary):
    """Return whether the atom at each position reaches each patch, as (n_patches, n_positions)."""
    reach = explicit_matrix(np.ones((1, 1, *atom_shape)), spatial, boundary) > 0
    return reach[patch_entries(spatial, atom_shape, boundary)].any(axis=1)
