import numpy as np
import pytest

from sklearn_csc.datasets import (
    make_block_sparse_signals,
    make_circulant_measurement,
    make_gaussian_measurement,
)


def test_gaussian_measurement_has_the_papers_shape_and_unit_columns():
    matrix = make_gaussian_measurement(random_state=0)
    assert matrix.shape == (32, 128)
    np.testing.assert_allclose(np.linalg.norm(matrix, axis=0), 1)


@pytest.mark.parametrize(("rank", "size"), [(32, 128), (5, 12), (4, 9), (8, 8), (9, 9), (1, 1)])
def test_circulant_measurement_has_its_rank_and_unit_columns(rank, size):
    matrix = make_circulant_measurement(rank, size, random_state=0).toarray()
    assert np.linalg.matrix_rank(matrix) == rank
    np.testing.assert_allclose(np.linalg.norm(matrix, axis=0), 1)


def test_signals_are_block_sparse_and_measured_at_the_stated_snr():
    matrix = 7 * make_gaussian_measurement(10, 20, random_state=0)
    options = {"block_size": 3, "n_vectors": 2, "sparsity": 0.3, "random_state": 1}
    clean, signals = make_block_sparse_signals(2000, matrix, **options)
    noisy, same = make_block_sparse_signals(2000, matrix, snr=20, **options)
    np.testing.assert_array_equal(signals, same)
    np.testing.assert_allclose(clean, matrix @ signals, atol=1e-12)
    assert np.std(noisy - clean) / np.std(clean) == pytest.approx(0.1, rel=0.02)
    is_active = signals[:, ::3, :1] != 0
    assert ((signals != 0) == np.repeat(is_active, 3, axis=1)[:, :20]).all()
    assert is_active.mean() == pytest.approx(0.3, abs=0.01)
    assert signals[signals != 0].std() == pytest.approx(1, abs=0.02)


def test_single_vectors_are_flat():
    measurements, signals = make_block_sparse_signals(4, np.ones((2, 5)), random_state=0)
    assert (measurements.shape, signals.shape) == ((4, 2), (4, 5))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"rank=9.*<= 8"):
        make_circulant_measurement(9, 8)
    with pytest.raises(ValueError, match="sparsity=5"):
        make_block_sparse_signals(4, np.eye(3), sparsity=5)
    with pytest.raises(MemoryError, match="n_samples"):
        make_block_sparse_signals(10**13, np.eye(3))
