"""One small problem for each way in which an estimator or an operator works on a device."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import (
    BlockLasso,
    ConvDictionaryLearning,
    ConvolutionalFeatures,
    ConvolutionalOMP,
    ConvolutionalSparseCoder,
    CosparseRecovery,
    PatchConstrainedCoder,
    UnfoldedBISTA,
    datasets,
    operators,
)
from sklearn_csc.preprocessing import HighPassFilter, LocalContrastNormalizer

from . import cupy_stand_in


class Case(NamedTuple):
    """An estimator with its data. ``error`` is how far a device may be from the CPU's answer.

    That is rounding where both run one algorithm, and follows from ``tol`` where they do not.
    """

    estimator: Any
    X: np.ndarray
    y: np.ndarray | None = None
    error: float = 1e-6

    def fitted(self, move=np.asarray, **parameters):
        estimator = clone(self.estimator).set_params(**parameters)
        return quietly(estimator.fit, move(self.X), None if self.y is None else move(self.y))


def quietly(method, *args):
    """Call a method whose iterations are cut short on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return method(*args)


_rng = np.random.default_rng(0)
_series, _atoms, _ = datasets.make_convolutional_signals(
    2, 32, n_components=2, atom_shape=4, density=0.1, noise_std=0.02, random_state=0
)
_gappy = np.where(_rng.random(_series.shape) < 0.1, np.nan, _series)
_colour, _colour_atoms = _rng.normal(size=(2, 6, 5, 2)), _rng.normal(size=(3, 2, 3, 2))
_steps = np.repeat(_rng.normal(size=(2, 4)), 4, axis=1)
_phantoms = np.stack([(image := datasets.shepp_logan_phantom(24)).ravel(), image.T.ravel()])
_gaussian = datasets.make_gaussian_measurement(12, 16, random_state=0)
_blocks = datasets.make_block_sparse_signals(12, _gaussian, n_vectors=2, random_state=0)
_sampling = scipy.sparse.eye_array(1600, format="csr")[::2]
_long_steps = np.repeat(_steps, 100, axis=1)
_grid_edges = np.c_[np.arange(575), np.arange(1, 576)]

OPERATORS = {
    "differences": operators.FiniteDifference((4, 3)),
    "circular differences": operators.FiniteDifference((2, 3, 2), boundary="circular"),
    "graph": operators.GraphDifference([[0, 1], [1, 3], [2, 0]], weights=[1.0, 2.0, 3.0]),
    "wavelet": operators.UndecimatedWavelet((4, 5), "db2", 2),
    "Fourier": operators.PartialFourier(operators.radial_lines(6, 2)),
    "coils": operators.MultiCoilFourier(
        operators.radial_lines(28, 8), np.exp(1j * np.linspace(0, 9, 1568)).reshape(2, 28, 28)
    ),
    "blur": operators.Blur([[0.1, 0.4, 0.2], [0.0, 0.2, 0.1]], (4, 4)),
    "circulant": operators.Circulant(_rng.normal(size=16)),
    "Toeplitz": operators.Toeplitz([1.0, -0.5, 0.2], 14),
}


def _coder(X=_series, atoms=_atoms, error=1e-6, **parameters):
    return Case(ConvolutionalSparseCoder(atoms, alpha_ratio=0.3, **parameters), X, error=error)


def _learner(X=_series, atom_shape=4, **parameters):
    coder = ConvolutionalSparseCoder(solver="fista", transform_max_iter=10)
    settings = {"coder": coder, "max_iter": 2, "tol": 0, "random_state": 0} | parameters
    return Case(ConvDictionaryLearning(2, atom_shape, **settings), X)


def _cosparse(measurement, signals, **parameters):
    estimator = CosparseRecovery(measurement, **{"transform_max_iter": 20} | parameters)
    return Case(estimator, (measurement @ signals.T).T, error=1e-5)


def _unfolded(measurement=_gaussian, y=_blocks[1], **parameters):
    settings = {"n_vectors": 2, "n_layers": 2, "max_iter": 3, "random_state": 0} | parameters
    return Case(UnfoldedBISTA(measurement, **settings), _blocks[0], y)


_fourier = operators.PartialFourier(operators.radial_lines(24, 8))
_large = {"signal_shape": (24, 24), "alpha": 0.01}

CASES = {
    "coder": _coder(tol=1e-6, error=1e-2),
    "coder, colour ADMM": _coder(_colour, _colour_atoms, solver="admm", channel_axis=-1),
    "coder, gaps": _coder(_gappy, solver="fista", allow_nan=True, penalty_weights=[1.0, 2.0]),
    "coder, pooled": _coder(_gappy, solver="fista", allow_nan=True, pooling="stats"),
    "coder, local ISTA": _coder(solver="local_ista", boundary="valid", positive_code=True),
    "coder, local ADMM": _coder(solver="local_admm", boundary="circular", tol=0.03),
    "coder, l0": _coder(penalty="l0", tol=0.03),
    "coder, l1inf": _coder(penalty="l1inf", solver="admm", alpha=2.0, tol=0.1),
    "coder, basis pursuit": _coder(_series[:1], solver="admm", alpha=0, tol=0.1),
    "coder, debiased": _coder(solver="fista", debias=True),
    "OMP": Case(ConvolutionalOMP(_atoms, n_nonzero_coefs=4), _series),
    "patches": Case(PatchConstrainedCoder(patch_error=0.02, theta=0.5, tol=0.1), _series),
    "learner": _learner(),
    "learner, rank one": _learner(_colour, (2, 3), channel_axis=-1, rank1=True),
    "learner, mini-batches": _learner(batch_size=1, window_shape=16, max_iter=3),
    "features": Case(ConvolutionalFeatures(5, allow_nan=True, random_state=0), _gappy),
    "total variation": Case(CosparseRecovery(alpha=0.3, tol=1e-8), _series, error=1e-3),
    "total variation, images": Case(CosparseRecovery(isotropic=True, tol=1e-2), _colour[..., 0]),
    "cosparse, interior point": _cosparse(_gaussian, _steps, debias=True),
    "cosparse, greedy": _cosparse(_gaussian, _steps, solver="gap"),
    "cosparse, reweighted": _cosparse(_gaussian, _steps, solver="reweighted", max_error=0.01),
    "cosparse, Fourier": _cosparse(_fourier, _phantoms),
    "cosparse, wavelet": _cosparse(
        _fourier, _phantoms, analysis=operators.UndecimatedWavelet((24, 24)), **_large
    ),
    "cosparse, graph": _cosparse(
        _fourier, _phantoms, analysis=operators.GraphDifference(_grid_edges), **_large
    ),
    "cosparse, sparse arrays": _cosparse(_sampling, _long_steps, alpha=0.01, signal_shape=(40, 40)),
    "cosparse, coils": _cosparse(
        OPERATORS["coils"],
        datasets.shepp_logan_phantom(28).reshape(1, -1) * 1j,
        alpha=0.01,
        complex_signal=True,
    ),
    "cosparse, deconvolution": _cosparse(OPERATORS["circulant"], _steps, max_error=0.1),
    "block lasso": Case(BlockLasso(_gaussian, n_vectors=2, alpha_ratio=0.5), _blocks[0]),
    "block lasso, identity": Case(BlockLasso(block_size=3), _steps),
    "block lasso, complex": Case(
        BlockLasso(1j * _gaussian, block_size=[3, 9, 4], n_vectors=2, complex_signal=True),
        _blocks[0][:2] * (1 + 1j),
    ),
    "block lasso, Toeplitz": Case(BlockLasso(OPERATORS["Toeplitz"], alpha_ratio=0.5), _steps),
    "block lasso, matrix-free": Case(
        BlockLasso(aslinearoperator(_gaussian.T), alpha_ratio=0.5), _steps
    ),
    "unfolded": _unfolded(debias=True),
    "unfolded, untied": _unfolded(variant="untied", shrinkage="learned", training="layerwise"),
    "unfolded, simulated": _unfolded(y=None, variant="amp", n_simulated=20),
    "high-pass": Case(HighPassFilter(allow_nan=True), _gappy),
    "contrast": Case(LocalContrastNormalizer(channel_axis=-1), _colour),
}


def run_on_stand_in():
    """Fit and transform every case, and apply every operator, with the stand-in's arrays."""
    with cupy_stand_in.installed() as cupy:
        for case in CASES.values():
            result = quietly(case.fitted(cupy.asarray).transform, cupy.asarray(case.X))
            assert isinstance(result, cupy.ndarray)
        for operator in OPERATORS.values():
            assert isinstance(operator.H @ (operator @ cupy.ones(operator.shape[1])), cupy.ndarray)
