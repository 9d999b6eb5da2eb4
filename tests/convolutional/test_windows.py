import numpy as np
import pytest

from sklearn_csc._convolutional.model.patches import extract_patches, overlap_add
from sklearn_csc._convolutional.model.windows import patch_windows, stripe_windows
from sklearn_csc._runtime.arrays import to_host

from helpers.checks import assert_adjoint
from helpers.explicit import BOUNDARIES
from helpers.mixed_norms import patch_entries, stripe_members

SHAPES = [
    ((17,), (7,)),
    ((4,), (1,)),
    ((5,), (4,)),
    ((3,), (8,)),
    ((7, 6), (3, 2)),
    ((2, 9), (3, 3)),
    ((4, 3, 5), (2, 2, 3)),
]
GEOMETRIES = [
    (spatial, atom_shape, boundary)
    for spatial, atom_shape in SHAPES
    for boundary in BOUNDARIES
    if boundary != "valid" or np.all(np.greater_equal(spatial, atom_shape))
]


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=str)
def test_stripes_hold_the_atoms_that_reach_their_patch(geometry, rng):
    stripes, members = stripe_windows(*geometry), stripe_members(*geometry)
    maps, values = rng.normal(size=stripes.lengths), rng.normal(size=stripes.counts)
    np.testing.assert_allclose(stripes.sums(maps).ravel(), members @ maps.ravel())
    np.testing.assert_allclose(stripes.spread(values).ravel(), values.ravel() @ members)


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=str)
def test_patches_match_their_definition(geometry, rng):
    patches, signals = patch_windows(*geometry), rng.normal(size=(2, 3, *geometry[0]))
    expected = signals.reshape(2, 3, -1)[:, :, patch_entries(*geometry).T]
    matrix = extract_patches(signals, patches)
    np.testing.assert_array_equal(matrix, expected.reshape(matrix.shape))
    np.testing.assert_allclose(patches.sums(signals).reshape(2, 3, -1), expected.sum(axis=2))
    assert_adjoint(patches.sums, patches.spread, signals, rng.normal(size=(2, 3, *patches.counts)))
    assert_adjoint(
        lambda x: extract_patches(x, patches),
        lambda y: overlap_add(y, patches),
        signals,
        rng.normal(size=matrix.shape),
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_devices_give_the_same_sums(boundary, on_device, rng):
    patches, signals = patch_windows((7, 6), (3, 2), boundary), rng.normal(size=(2, 3, 7, 6))
    for there_and_back in (
        lambda x: patches.spread(patches.sums(x)),
        lambda x: overlap_add(extract_patches(x, patches), patches),
    ):
        found = to_host(there_and_back(on_device(signals)))
        np.testing.assert_allclose(found, there_and_back(signals))
