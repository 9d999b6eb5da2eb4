"""Store small models with their outputs, for later releases to open.

Run `python tests/stored/write.py tests/stored/VERSION` once, with that release installed. Stored
files are never written again: they stand for what users hold.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
from sklearn.pipeline import make_pipeline

import sklearn_csc as csc
from sklearn_csc import datasets, guarantees, operators
from sklearn_csc.preprocessing import HighPassFilter, LocalContrastNormalizer


def convolutional_models():
    X, atoms, _ = datasets.make_convolutional_signals(
        3, 24, n_components=2, atom_shape=4, density=0.08, noise_std=0.02, random_state=0
    )
    rng = np.random.default_rng(0)
    gappy = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    colour = rng.normal(size=(2, 5, 4, 2))

    def coder(**arguments):
        return csc.ConvolutionalSparseCoder(atoms, **{"tol": 1e-8} | arguments)

    def learner(atom_shape=4, **arguments):
        arguments = {"coder": csc.ConvolutionalSparseCoder(tol=1e-8)} | arguments
        return csc.ConvDictionaryLearning(
            2, atom_shape, max_iter=3, tol=0, random_state=0, **arguments
        )

    yield "coder", coder(), X
    yield "coder_default", csc.ConvolutionalSparseCoder(), X.astype(np.float32)
    yield "coder_gaps", coder(allow_nan=True, penalty_weights=[1, 2], solver="fista"), gappy
    yield "coder_pooled", coder(pooling="stats", positive_code=True, debias=True), X
    yield "coder_l0", coder(penalty="l0", tol=1e-3), X
    yield "coder_l1inf", coder(penalty="l1inf", tol=1e-5), X
    yield "coder_basis_pursuit", coder(alpha=0, tol=1e-4), X
    yield "omp", csc.ConvolutionalOMP(atoms, n_nonzero_coefs=4, sparse_output=True), X
    yield "patch_coder", csc.PatchConstrainedCoder(atoms, patch_error=0.01, tol=1e-4), X
    yield "patch_coder_theta", csc.PatchConstrainedCoder(theta=0.5, tol=1e-4), X
    yield "learner", learner(coder=None), X
    yield "learner_mini_batch", learner(batch_size=2, window_shape=12), X
    yield "learner_partial_fit", learner().partial_fit(X).partial_fit(X[::-1]), X
    yield "learner_nested_omp", learner(coder=csc.ConvolutionalOMP(n_nonzero_coefs=4)), X
    yield "learner_rank_one", learner((2, 2), rank1=True, channel_axis=-1), colour
    sizes = [atoms[0], atoms[1, :3]]
    robust = {"loss": "huber", "l1_ratio": 0.8, "fit_intercept": True, "tol": 1e-8}
    yield "coder_robust", csc.ConvolutionalSparseCoder(sizes, **robust), X + 1
    yield "coder_bounded", coder(max_error=0.05, tol=1e-6), X
    weights = {"stripe_weights": np.hanning(17)[1:-1] * 2, "data_weight": 1.0, "tol": 1e-4}
    yield "patch_coder_weights", csc.PatchConstrainedCoder(patch_error=0.05, **weights), X
    yield "learner_sizes", learner([(3,), (5,)]), X
    yield "learner_contamination", learner(contamination=0.1), X
    yield "features", csc.ConvolutionalFeatures(4, random_state=0), X
    features = csc.ConvolutionalFeatures(4, channel_axis=-1, allow_nan=True, random_state=0)
    yield "features_images", features, np.where(colour > 2, np.nan, colour)
    yield "high_pass_axes", HighPassFilter((0, 2.0), channel_axis=-1), colour
    yield "high_pass", HighPassFilter(2.0, allow_nan=True), gappy
    yield "contrast", LocalContrastNormalizer(channel_axis=-1), colour
    yield "pipeline", make_pipeline(HighPassFilter(), learner(pooling="max")), X


def cosparse_models():
    steps = np.repeat(np.random.default_rng(0).normal(size=(2, 3)), 4, axis=1)
    noisy = steps + np.random.default_rng(1).normal(0, 0.1, steps.shape)
    matrix = datasets.make_gaussian_measurement(9, 12, random_state=0)
    fourier = operators.PartialFourier(np.arange(12) < 5)
    yield "total_variation", csc.CosparseRecovery(), noisy
    yield "cosparse_l1", csc.CosparseRecovery(matrix), steps @ matrix.T
    yield "cosparse_gap", csc.CosparseRecovery(matrix, solver="gap"), steps @ matrix.T
    yield "cosparse_fourier", csc.CosparseRecovery(fourier, alpha=0.01), (fourier @ steps.T).T
    wavelet = operators.UndecimatedWavelet(12)
    yield "cosparse_wavelet", csc.CosparseRecovery(analysis=wavelet, alpha=0.1), noisy
    sparse = scipy.sparse.csr_array(matrix)
    yield "cosparse_sparse", csc.CosparseRecovery(sparse, solver="reweighted"), steps @ matrix.T
    blur = operators.Blur([0.2, 0.6, 0.2], 12)
    yield "cosparse_auto", csc.CosparseRecovery(blur, alpha="auto", tol=1e-6), (blur @ noisy.T).T
    coils = operators.MultiCoilFourier(
        np.arange(12) < 7, np.exp(np.outer([1j, -2j], np.arange(12)))
    )
    scan = csc.CosparseRecovery(coils, alpha=0.01, complex_signal=True, tol=1e-6)
    yield "cosparse_coils", scan, (coils @ (1j * steps.T)).T


def block_models():
    matrix = datasets.make_gaussian_measurement(6, 8, random_state=0)
    circulant = operators.Circulant([1.0, -0.5, 0.25], 8)
    problem = {"n_vectors": 2, "sparsity": 0.2, "random_state": 0}
    X, y = datasets.make_block_sparse_signals(20, matrix, **problem)

    def network(measurement=matrix, **arguments):
        return csc.UnfoldedBISTA(
            measurement, n_vectors=2, n_layers=2, max_iter=25, random_state=0, **arguments
        )

    yield "block_lasso", csc.BlockLasso(matrix, n_vectors=2, block_size=2, tol=1e-10), X[:4]
    yield "block_lasso_identity", csc.BlockLasso(block_size=3, tol=1e-10), X[:4, :, 0]
    uneven = csc.BlockLasso(matrix, n_vectors=2, block_size=[3, 5], debias=True, tol=1e-10)
    yield "block_lasso_uneven", uneven, X[:4]
    yield (
        "block_lasso_complex",
        csc.BlockLasso(1j * matrix, n_vectors=2, complex_signal=True, tol=1e-10),
        X[:4] * (1 + 2j),
    )
    yield "unfolded_complex", network(1j * matrix, complex_signal=True), 1j * X, y + 0j
    for variant in ("analytic", "amp", "coupled", "coupled_untied", "tied", "untied"):
        yield f"unfolded_{variant}", network(variant=variant), X, y
    yield "unfolded_learned", network(shrinkage="learned", debias=True), X, y
    yield "unfolded_simulated", network(n_simulated=20, training="layerwise"), X
    yield "unfolded_no_operator", network(None), X, y
    pairs = datasets.make_block_sparse_signals(20, circulant, **problem)
    yield "unfolded_convolution", network(circulant, variant="tied"), *pairs


def linear_operators():
    yield "circulant", operators.Circulant([1.0, 2.0], 5)
    yield "toeplitz", operators.Toeplitz([1.0, 2.0], 5)
    yield "differences", operators.FiniteDifference((3, 2), boundary="circular")
    yield "graph", operators.GraphDifference([[0, 1], [1, 3]], weights=[1.0, 2.0])
    yield "fourier", operators.PartialFourier([[1, 0, 1], [0, 1, 1]])
    yield "blur", operators.Blur([[1.0, 2.0, 1.0]], (2, 4))
    yield "coils", operators.MultiCoilFourier([1, 0, 1], [[1, 1j, 2], [1, -1, 0.5j]])
    yield "differences_spaced", operators.FiniteDifference((3, 2), spacing=(1.0, 0.5))
    yield "wavelet", operators.UndecimatedWavelet((4, 3), "db2", approximation=True)


def records():
    """Yield each file's name and contents."""
    for name, model, X, *y in (*convolutional_models(), *cosparse_models(), *block_models()):
        if not hasattr(model, "n_iter_"):
            model.fit(X, *y)
        methods = [method for method in ("transform", "predict") if hasattr(model, method)]
        outputs = {method: getattr(model, method)(X[:4]) for method in methods}
        yield f"estimator_{name}", {"model": model, "data": (X, *y), "outputs": outputs}
    for name, operator in linear_operators():
        yield (
            f"operator_{name}",
            {"model": operator, "matrix": operator @ np.eye(operator.shape[1])},
        )
    X, atoms, codes = datasets.make_convolutional_signals(1, 40, atom_shape=4, random_state=0)
    results = [
        estimator.fit(X).encode(X)
        for estimator in (csc.ConvolutionalSparseCoder(), csc.CosparseRecovery(), csc.BlockLasso())
    ]
    report = guarantees.recovery_report(atoms, codes.reshape(len(atoms), -1))
    events = csc.ConvolutionalSparseCoder(atoms).fit(X).find_events(X)
    yield "results", {type(result).__name__: result for result in (*results, report, events)}


if __name__ == "__main__":
    warnings.simplefilter("error")
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, record in records():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(record, protocol=4))
