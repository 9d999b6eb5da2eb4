"""Analysis and Fourier operators against NumPy and PyWavelets."""

import pickle

import numpy as np
import pytest
import pywt
import scipy.sparse

from sklearn_csc._runtime.arrays import device_of, to_host
from sklearn_csc.operators import (
    Blur,
    FiniteDifference,
    GraphDifference,
    MultiCoilFourier,
    PartialFourier,
    UndecimatedWavelet,
    radial_lines,
)

from helpers.checks import assert_adjoint

SHAPES = [(7,), (4, 5), (1, 3), (3, 1), (3, 2, 4)]
OPERATORS = [
    *(FiniteDifference(shape, boundary=b) for shape in SHAPES for b in ("valid", "circular")),
    GraphDifference([[0, 1], [3, 1], [2, 1]], 5, weights=[1, 2, 3]),
    UndecimatedWavelet((5, 6), "db2", 2),
    PartialFourier(radial_lines(7, 3)),
    MultiCoilFourier(radial_lines(4, 2), np.exp(1j * np.arange(32).reshape(2, 4, 4))),
    Blur([[1, 2, 3], [4, 5, 6]], (4, 5)),
    FiniteDifference((4, 5), spacing=(2, 0.5)),
]


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_adjoint_transpose_and_pickle(operator, rng):
    x, y = (rng.normal(size=n) + 1j * rng.normal(size=n) for n in operator.shape[::-1])
    assert_adjoint(operator.matvec, operator.rmatvec, x, y)
    matrix = pickle.loads(pickle.dumps(operator)) @ np.eye(operator.shape[1], dtype=np.uint8)
    np.testing.assert_allclose(operator.T @ y, matrix.T @ y, atol=1e-12)
    np.testing.assert_allclose(y @ operator, y @ matrix, atol=1e-12)
    np.testing.assert_allclose((2 * operator.H @ operator) @ x, 2 * matrix.conj().T @ matrix @ x)


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_device_arrays_stay_there_in_single_precision(operator, rng, on_device):
    x = rng.normal(size=(operator.shape[1], 2)).astype(np.float32)
    result = operator.H @ (operator @ on_device(x))
    assert device_of(result) == device_of(on_device(x))
    assert np.finfo(to_host(result).dtype).bits == 32
    np.testing.assert_allclose(to_host(result), operator.H @ (operator @ x), atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_differences_and_fourier_samples_are_numpys(shape, rng):
    x, axes = rng.normal(size=shape), range(len(shape))
    valid = np.concatenate([np.diff(x, axis=axis).ravel() for axis in axes])
    circular = np.concatenate([(np.roll(x, -1, axis) - x).ravel() for axis in axes])
    np.testing.assert_array_equal(FiniteDifference(shape) @ x.ravel(), valid)
    np.testing.assert_array_equal(
        FiniteDifference(shape, boundary="circular") @ x.ravel(), circular
    )
    mask = x >= np.median(x)
    np.testing.assert_allclose(PartialFourier(mask) @ x.ravel(), np.fft.fftn(x, norm="ortho")[mask])


def test_graph_from_an_adjacency_matrix():
    adjacency = scipy.sparse.csr_array([[9, 2, 0], [1, 0, 0], [3, 0, 0]])
    np.testing.assert_array_equal(GraphDifference(adjacency) @ [1, 10, 100], [18, 297])


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db5", "db10"])
def test_wavelet_bands_are_pywavelets_up_to_a_shift(wavelet, rng):
    x = rng.normal(size=64)
    bands = (UndecimatedWavelet(64, wavelet, 3, approximation=True) @ x).reshape(4, 64)
    expected = pywt.swt(x[::-1], wavelet, 3, trim_approx=True, norm=True)[::-1]
    for band, other in zip(bands, expected, strict=True):
        shifts = np.array([np.roll(other[::-1], shift) for shift in range(64)])
        assert np.abs(np.r_[shifts, -shifts] - band).max(axis=1).min() < 1e-9


@pytest.mark.parametrize("shape", [(9,), (5, 6), (3, 4, 5)], ids=str)
def test_wavelet_with_its_approximation_is_a_tight_frame(shape):
    matrix = UndecimatedWavelet(shape, "db3", 2, approximation=True) @ np.eye(np.prod(shape))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(np.prod(shape)), atol=1e-12)


def test_radial_lines():
    assert radial_lines(256, 12, symmetric=False).sum() == 3032
    assert radial_lines(512, 14, symmetric=False).sum() == 7112
    star = np.eye(5, dtype=bool) | np.eye(5, dtype=bool)[::-1]
    star[2] = star[:, 2] = True
    np.testing.assert_array_equal(np.fft.fftshift(radial_lines(5, 4)), star)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FiniteDifference((2, 0)), "shape="),
        (lambda: FiniteDifference((3, 3)) @ np.ones((3, 3)), r"\(12, 9\).*\(3, 3\)"),
        (lambda: GraphDifference([[0, 5]], 3), "n_nodes=3"),
        (lambda: GraphDifference(np.ones((3, 3))), "n_edges, 2"),
        (lambda: GraphDifference([[0, 1]], weights=[0]), "positive weight"),
        (lambda: UndecimatedWavelet(8, "sym4"), "'haar'"),
        (lambda: UndecimatedWavelet(8, n_levels=99), "n_levels=99"),
        (lambda: PartialFourier([0, 3, 5]), "boolean"),
        (lambda: radial_lines(8, 0), "n_lines=0"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
