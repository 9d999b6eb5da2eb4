"""What a new user does, with only the required dependencies. `install.py` runs it."""

import pickle
import platform
import sys
import warnings
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_csc as csc
from sklearn_csc import datasets, guarantees, operators, restoration
from sklearn_csc.preprocessing import HighPassFilter


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def classify_by_learned_atoms():
    classes = [datasets.make_convolutional_signals(30, 300, random_state=k)[0] for k in (0, 1)]
    X, y = np.concatenate(classes), np.repeat([0, 1], 30)
    learner = csc.ConvDictionaryLearning(8, 16, pooling="max", random_state=0, n_jobs=2)
    pipeline = make_pipeline(HighPassFilter(20), learner, StandardScaler(), LogisticRegression())
    stored = pickle.dumps(pipeline.fit(X[::2], y[::2]))
    assert pickle.loads(stored).score(X[1::2], y[1::2]) > 0.9


def code_with_given_atoms():
    X, atoms, _ = datasets.make_convolutional_signals(2, 300, random_state=0)
    assert 0 < guarantees.mutual_coherence(atoms) < 1
    coder = csc.ConvolutionalSparseCoder(atoms, sparse_output=True).fit(X)
    sparse, dense = coder.encode(X), coder.set_params(solver="admm").encode(X)
    np.testing.assert_allclose(sparse.objective, dense.objective, rtol=2 * coder.tol)
    pursuit = csc.ConvolutionalOMP(atoms, max_error=0.01).fit(X)
    assert np.sum((pursuit.predict(X) - X) ** 2, axis=1).max() <= 0.01


def code_an_image_with_the_packaged_dictionary():
    image = HighPassFilter().fit_transform(datasets.shepp_logan_phantom(32)[None])
    atoms = datasets.load_natural_dictionary()
    coder = csc.ConvolutionalSparseCoder(atoms, alpha_ratio=0.05, tol=1e-2)
    assert relative_error(coder.fit(image).predict(image), image) < 0.5


def restore_a_noisy_image():
    image = datasets.shepp_logan_phantom(128)  # A small one's skull is lone pixels, like salt.
    noisy = image + 0.1 * np.random.default_rng(0).normal(size=image.shape)
    assert relative_error(restoration.denoise(noisy, 0.1), image) < relative_error(noisy, image)


def recover_from_few_measurements():
    image = datasets.shepp_logan_phantom(32).ravel()
    fourier = operators.PartialFourier(operators.radial_lines(32, 14))
    recovered = csc.CosparseRecovery(fourier, solver="gap").fit_transform([fourier @ image])
    assert relative_error(recovered[0], image) < 1e-3
    matrix = datasets.make_gaussian_measurement(16, 40, random_state=0)
    X, y = datasets.make_block_sparse_signals(100, matrix, n_vectors=4, random_state=0)
    lasso = csc.BlockLasso(matrix, n_vectors=4, alpha_ratio=0.01)
    network = csc.UnfoldedBISTA(matrix, n_vectors=4, max_iter=50, random_state=0)
    for estimator in (lasso, network):
        assert relative_error(estimator.fit(X, y).predict(X), y) < 0.5


if __name__ == "__main__":
    assert csc.__file__.startswith(sys.prefix), f"{csc.__file__} is not the installed copy"
    assert not any(map(find_spec, ("matplotlib", "dask", "cupy", "pandas", "pytest")))
    names = ("numpy", "scipy", "scikit-learn", "joblib", "numba", "array-api-compat")
    print("Python", platform.python_version(), *(f"| {name} {version(name)}" for name in names))
    warnings.simplefilter("error")
    classify_by_learned_atoms()
    code_with_given_atoms()
    code_an_image_with_the_packaged_dictionary()
    restore_a_noisy_image()
    recover_from_few_measurements()
