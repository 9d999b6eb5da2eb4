"""Stripes and the stripe dictionary, against the explicit matrix."""

import numpy as np
import pytest

from sklearn_csc._convolutional.model.patches import extract_patches
from sklearn_csc._convolutional.model.stripes import (
    Bands,
    add_stripes,
    extract_stripes,
    stripe_dictionary,
)
from sklearn_csc._convolutional.model.windows import patch_windows, stripe_windows
from sklearn_csc._runtime.arrays import to_host

from helpers.checks import assert_adjoint
from helpers.explicit import BOUNDARIES, explicit_matrix

SHAPES = [((11,), (3,)), ((5,), (4,)), ((6, 4), (2, 3)), ((3, 4, 3), (2, 1, 3))]
CASES = [(*shapes, boundary) for shapes in SHAPES for boundary in BOUNDARIES]
CASES += [((3,), (7,), "full"), ((3, 5), (7, 2), "circular")]


@pytest.mark.parametrize(("spatial", "atom_shape", "boundary"), CASES)
def test_a_stripe_explains_its_patch(rng, spatial, atom_shape, boundary):
    atoms = rng.standard_normal((3, 2, *atom_shape))
    stripes = stripe_windows(spatial, atom_shape, boundary)
    codes = rng.standard_normal((2, 3, *stripes.lengths))
    signals = codes.reshape(2, -1) @ explicit_matrix(atoms, spatial, boundary).T
    patches = patch_windows(spatial, atom_shape, boundary)
    np.testing.assert_allclose(
        stripe_dictionary(atoms, stripes) @ extract_stripes(codes, stripes),
        extract_patches(signals.reshape(2, 2, *spatial), patches),
    )


@pytest.mark.parametrize(("spatial", "atom_shape", "boundary"), CASES)
def test_adding_stripes_is_the_adjoint_whole_or_in_bands(rng, spatial, atom_shape, boundary):
    stripes = stripe_windows(spatial, atom_shape, boundary)
    codes, bands = rng.standard_normal((2, 3, *stripes.lengths)), Bands(stripes, 2)
    matrix = extract_stripes(codes, stripes)
    assert_adjoint(
        lambda z: extract_stripes(z, stripes),
        lambda columns: add_stripes(columns, stripes),
        codes,
        rng.standard_normal(matrix.shape),
    )
    parts = [bands.columns(slab) for slab in bands.cut(codes)]
    np.testing.assert_array_equal(np.concatenate(parts, axis=2), matrix)
    np.testing.assert_allclose(
        bands.join([bands.slab(part) for part in parts]), add_stripes(matrix, stripes)
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_stripes_have_the_same_values_on_a_device(rng, on_device, boundary):
    stripes = stripe_windows((5, 6), (2, 3), boundary)
    atoms, codes = rng.standard_normal((3, 2, 2, 3)), rng.standard_normal((2, 3, *stripes.lengths))
    for function, array in [
        (stripe_dictionary, atoms),
        (extract_stripes, codes),
        (add_stripes, extract_stripes(codes, stripes)),
    ]:
        moved = function(on_device(array), stripes)
        np.testing.assert_allclose(to_host(moved), function(array, stripes))
