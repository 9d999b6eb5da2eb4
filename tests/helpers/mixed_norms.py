"""Patches and stripes as explicit index sets, and the mixed-norm problems in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from sklearn_csc._runtime.arrays import to_host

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


def l1inf_objective(atoms, x, boundary, code, alpha, weights=1.0):
    """The objective of a flat code, leaving out the NaN in ``x``."""
    members = stripe_members(x.shape[1:], atoms.shape[2:], boundary)
    masses = (weights * abs(code)).reshape(len(atoms), -1).sum(axis=0)
    errors = x.ravel() - explicit_matrix(atoms, x.shape[1:], boundary) @ code
    return 0.5 * np.nansum(errors**2) + alpha * np.max(members @ masses)


def l1inf_optimum(atoms, x, boundary, alpha, weights=1.0, positive=False):
    """Return CVXPY's optimal objective for a ``(n_channels, *spatial)`` sample."""
    seen, matrix = ~np.isnan(x.ravel()), explicit_matrix(atoms, x.shape[1:], boundary)
    members = np.tile(stripe_members(x.shape[1:], atoms.shape[2:], boundary), len(atoms))
    code = cp.Variable(matrix.shape[1], nonneg=positive)
    misfit = cp.sum_squares(x.ravel()[seen] - matrix[seen] @ code)
    penalty = cp.max((members * weights).astype(float) @ cp.abs(code))
    return cp.Problem(cp.Minimize(0.5 * misfit + alpha * penalty)).solve(cp.CLARABEL)


def patch_models(atoms, spatial, boundary, theta):
    """Return each patch's flat entries, and the matrix that maps a code to its model of them.

    ``theta`` may be an array of stripe weights, with an axis of atoms.
    """
    if np.ndim(theta):
        return weighted_patch_models(atoms, spatial, boundary, theta)
    matrix = explicit_matrix(atoms, spatial, boundary)
    entries = patch_entries(spatial, atoms.shape[2:], boundary)
    size, shape = entries.shape[1], np.array(atoms.shape[2:])
    lengths = {"full": spatial + shape - 1, "valid": spatial - shape + 1, "circular": spatial}
    positions = np.tile(np.arange(np.prod(lengths[boundary])), len(atoms))
    corners = np.array(np.unravel_index(entries[:, 0], spatial)).T
    own = np.ravel_multi_index((corners + (shape - 1) * (boundary == "full")).T, lengths[boundary])
    entries = np.hstack([entries + channel * np.prod(spatial) for channel in range(atoms.shape[1])])
    column_weights = 1 - theta + theta * size * (positions == own[:, None])
    return entries, matrix[entries] * column_weights[:, None, :]


def weighted_patch_models(atoms, spatial, boundary, weights):
    """Place every atom at every offset from every patch, entry by entry."""
    spatial, shape = np.array(spatial), np.array(atoms.shape[2:])
    lengths = {"full": spatial + shape - 1, "valid": spatial - shape + 1, "circular": spatial}
    lengths, widths = lengths[boundary], np.minimum(spatial, shape)
    entries = patch_entries(spatial, shape, boundary)
    models = np.zeros((len(entries), atoms.shape[1], entries.shape[1], len(atoms), *lengths))
    for patch, corner in enumerate(np.transpose(np.unravel_index(entries[:, 0], spatial))):
        for place in np.ndindex(*(2 * shape - 1)):
            offset = place - (shape - 1)
            position = corner + offset + (shape - 1) * (boundary == "full")
            position = position % lengths if boundary == "circular" else position
            for row, tap in enumerate(np.ndindex(*widths)):
                indices, limits = np.r_[position, tap - offset], np.r_[lengths, shape]
                if (indices >= 0).all() and (indices < limits).all():
                    values = atoms[(..., *(tap - offset))].T * weights[(..., *place)]
                    models[(patch, slice(None), row, slice(None), *position)] += values
    entries = np.hstack([entries + channel * np.prod(spatial) for channel in range(atoms.shape[1])])
    return entries, models.reshape(*entries.shape, -1)


def averaged_patches(atoms, spatial, boundary, theta, code, x=0.0, data_weight=0.0):
    """Solve (23) of Rey-Otero et al. with explicit matrices. NaN in ``x`` has no weight."""
    entries, models = patch_models(atoms, spatial, boundary, theta)
    cuts = np.eye(entries.max() + 1)[entries.ravel()]
    weights = data_weight * ~np.isnan(np.ravel(x)) * np.ones(cuts.shape[1])
    right_side = weights * np.nan_to_num(np.ravel(x)) + cuts.T @ (models @ code).ravel()
    return np.linalg.solve(np.diag(weights) + cuts.T @ cuts, right_side).reshape(-1, *spatial)


def assert_patches_certified(encoding, atoms, X, boundary, theta):
    """Check codes for a ``patch_error`` of 0.2 and a ``tol`` of 0.01."""
    for x, code, objective, gap in zip(X, to_host(encoding.codes), *encoding[2:4], strict=True):
        optimum = patch_optimum(atoms, x, boundary, theta, 0.2)
        assert patch_errors(atoms, x, boundary, theta, code).max() <= 0.2 * (1 + 1e-9)
        assert abs(code).sum() == pytest.approx(objective)
        assert objective - gap <= optimum * (1 + 1e-6)
        assert 0.99 * objective <= optimum


def patch_errors(atoms, x, boundary, theta, code):
    """Return the mean squared error over the observed entries of each patch."""
    entries, models = patch_models(atoms, x.shape[1:], boundary, theta)
    squares = (x.ravel()[entries] - models @ code) ** 2
    return np.nansum(squares, axis=1) / np.maximum(1, (~np.isnan(squares)).sum(axis=1))


def patch_optimum(atoms, x, boundary, theta, patch_error):
    """Return CVXPY's least l1 norm, which is infinite if the bound is infeasible."""
    entries, models = patch_models(atoms, x.shape[1:], boundary, theta)
    code, bounds = cp.Variable(models.shape[2]), []
    for patch, model in zip(x.ravel()[entries], models, strict=True):
        if (seen := ~np.isnan(patch)).any():
            radius = np.sqrt(patch_error * seen.sum())
            bounds.append(cp.norm(patch[seen] - model[seen] @ code) <= radius)
    return cp.Problem(cp.Minimize(cp.norm1(code)), bounds).solve(cp.CLARABEL)


def uneven_problem(rng, spatial, atoms_shape, missing=0.0, n_samples=2):
    """Return random atoms, and signals that grow along their last axis, with NaN for gaps."""
    X = rng.normal(size=(n_samples, atoms_shape[1], *spatial)) * np.linspace(0.2, 2, spatial[-1])
    X[rng.random(X.shape) < missing] = np.nan
    return rng.normal(size=atoms_shape), X
