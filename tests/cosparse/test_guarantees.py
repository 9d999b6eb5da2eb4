"""The cosparse measures and data sets, against the paper's figures and brute force."""

from itertools import combinations

import numpy as np
import pytest
from skimage.measure import label

from sklearn_csc import CosparseRecovery, guarantees
from sklearn_csc.datasets import make_cosparse_signals, make_tight_frame, shepp_logan_phantom
from sklearn_csc.operators import FiniteDifference, UndecimatedWavelet


def test_the_phantom_has_the_papers_cosparsity():
    differences = FiniteDifference((256, 256))
    cosparsity = guarantees.cosparsity(differences, shepp_logan_phantom())
    assert (cosparsity, differences.shape[0] - cosparsity) == (128_014, 2546)
    _, upper = guarantees.kappa_bounds_2d(256, cosparsity)
    assert (upper, guarantees.measurements_for_uniqueness(upper)) == (1276, 2552)
    larger = FiniteDifference((512, 512))
    assert larger.shape[0] - guarantees.cosparsity(larger, shepp_logan_phantom(512)) == 5104


def test_the_phantom_has_the_papers_fourteen_regions_and_two_lone_pixels():
    image, differences = shepp_logan_phantom(), FiniteDifference((256, 256))
    regions = label(np.rint(10 * image).astype(int), background=-1, connectivity=1)
    areas = np.bincount(regions.ravel())[1:]
    assert ((areas > 1).sum(), (areas == 1).sum()) == (14, 2)
    cosupport = guarantees.cosupport(differences, image)
    assert guarantees.cosupport_dimension(differences, cosupport) == 16
    for row, column in np.argwhere(areas[regions - 1] == 1):
        image[row, column] = image[row - 1, column]
    assert (
        guarantees.cosupport_dimension(differences, guarantees.cosupport(differences, image)) == 14
    )


def test_kappa_bounds_hold_for_every_cosupport_of_a_small_image():
    matrix = FiniteDifference((3, 3)) @ np.eye(9)
    for cosparsity in range(1, 13):
        subsets = np.array(list(combinations(range(12), cosparsity)))
        lower, upper = guarantees.kappa_bounds_2d((3, 3), cosparsity)
        assert lower <= 9 - np.linalg.matrix_rank(matrix[subsets]).min() <= upper


def test_regions_count_the_null_space(rng):
    differences = FiniteDifference((3, 4, 2), boundary="circular")
    for rows in rng.random((5, differences.shape[0])) < 0.3:
        dense = guarantees.cosupport_dimension(differences @ np.eye(24), np.flatnonzero(rows))
        assert guarantees.cosupport_dimension(differences, rows) == dense


def test_a_quadratic_has_a_subspace_of_dimension_three_under_wavelets():
    wavelet, quadratic = UndecimatedWavelet(128, "db3", 3), np.linspace(-1, 2, 128) ** 2
    assert guarantees.cosupport_dimension(wavelet, guarantees.cosupport(wavelet, quadratic)) == 3


@pytest.mark.parametrize("unit", [1e-13, 1e6])
def test_planted_signals_are_in_general_position(unit):
    frame = make_tight_frame(30, 20, random_state=0)
    np.testing.assert_allclose(frame.T @ frame, 1.5 * np.eye(20), atol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(frame, axis=1), 1)
    signals, cosupports = make_cosparse_signals(4, frame, 15, random_state=0)
    np.testing.assert_array_equal(
        guarantees.cosupport(frame, np.float32(unit * signals)), cosupports
    )
    assert guarantees.cosparsity(frame, signals).tolist() == [15] * 4
    dimension = guarantees.cosupport_dimension(frame, cosupports[0])
    assert dimension == guarantees.kappa_general_position(20, 15) == 5
    assert guarantees.measurements_for_uniqueness(dimension, known_cosupport=True) == 5
    with pytest.raises(ValueError, match="cosparsity=20"):
        make_cosparse_signals(1, frame, 20)


def test_recovery_condition_in_the_papers_example(rng):
    image, differences = np.pad(np.ones((16, 16)), (0, 16)), FiniteDifference((32, 32))
    cosupport = guarantees.cosupport(differences, image)
    assert (
        0.5 < guarantees.analysis_erc(rng.normal(size=(640, 1024)), differences, cosupport) < 0.73
    )


def test_recovery_condition_keeps_its_promise(rng):
    signal, differences = np.repeat([1.0, -2.0], 20), FiniteDifference(40)
    measurement, cosupport = rng.normal(size=(30, 40)), guarantees.cosupport(differences, signal)
    constant = guarantees.analysis_erc(measurement, differences, cosupport)
    assert constant < 1
    for solver in ("l1", "gap"):
        estimator = CosparseRecovery(measurement, solver=solver, selection_factor=constant + 1e-3)
        result = estimator.fit([measurement @ signal]).encode([measurement @ signal])
        np.testing.assert_allclose(result.signals[0], signal, atol=1e-6)
    assert result.n_iter[0] == 1
    assert guarantees.analysis_erc(measurement, differences, [0, 1]) == np.inf
