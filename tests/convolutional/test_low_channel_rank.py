"""Atoms of low channel rank are coded and learned in fewer channels, with the same answers."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso, orthogonal_mp

from sklearn_csc import ConvDictionaryLearning, ConvolutionalOMP, ConvolutionalSparseCoder
from sklearn_csc._convolutional.learning.constraints import outer_products, rank_one_factors
from sklearn_csc._convolutional.objective.problems import GreedyProblem
from sklearn_csc._convolutional.solvers.low_channel_rank import in_fewer_channels
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import make_convolutional_signals

from helpers.explicit import BOUNDARIES, explicit_matrix


def low_rank(rng, atom_shape=(5,), n_atoms=3, rank=2, n_channels=9):
    atoms = np.einsum(
        "cr,kr...->kc...",
        rng.standard_normal((n_channels, rank)),
        rng.standard_normal((n_atoms, rank, *atom_shape)),
    )
    return (atoms.T / np.linalg.norm(atoms.reshape(n_atoms, -1), axis=1)).T


def channels_solved(atoms):
    problem = GreedyProblem(np.ones((1, 9, 20), atoms.dtype), atoms, "full", n_nonzeros=1)
    return in_fewer_channels(lambda part: part.signals.shape[1], problem)(problem)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_atoms_of_low_rank_to_rounding_are_reduced(rng, dtype):
    atoms, noise = low_rank(rng), rng.standard_normal((3, 9, 5))
    assert channels_solved(atoms.astype(dtype)) == 2 + 1
    assert channels_solved((atoms + 1e3 * np.finfo(dtype).eps * noise).astype(dtype)) == 9
    faint = np.concatenate([atoms, 1e-12 * low_rank(rng, n_atoms=1, rank=1)])
    assert channels_solved(faint.astype(dtype)) == 3 + 1


@pytest.mark.parametrize("gaps", ["none", "shared", "one channel"])
@pytest.mark.parametrize("solver", ["working_set", "admm"])
@pytest.mark.parametrize(
    ("boundary", "spatial", "atom_shape"),
    [*((boundary, (30,), (5,)) for boundary in BOUNDARIES), ("full", (6, 7), (2, 3))],
)
def test_objective_and_gap_are_those_of_all_channels(
    rng, boundary, spatial, atom_shape, solver, gaps
):
    atoms, X = low_rank(rng, atom_shape), rng.standard_normal((1, 9, *spatial))
    X[0, {"none": slice(0), "shared": slice(None), "one channel": 2}[gaps], 3] = np.nan
    seen = ~np.isnan(X.ravel())
    matrix, x = explicit_matrix(atoms, spatial, boundary)[seen], X.ravel()[seen]
    coder = ConvolutionalSparseCoder(
        atoms, solver=solver, tol=1e-5, boundary=boundary, channel_axis=1, allow_nan=True
    )
    result = coder.fit(X).encode(X)
    assert coder.alpha_ == pytest.approx(0.1 * abs(matrix.T @ x).max())

    def objective(code):
        return 0.5 * np.sum((x - matrix @ code) ** 2) + coder.alpha_ * abs(code).sum()

    lasso = Lasso(coder.alpha_ / len(x), fit_intercept=False, tol=1e-10, max_iter=10**5)
    excess = result.objective[0] - objective(lasso.fit(matrix, x).coef_)
    assert result.objective[0] == pytest.approx(objective(result.codes[0]))
    assert -1e-8 < excess <= result.dual_gap[0] + 1e-8 <= 1e-5 * result.objective[0] + 1e-8
    np.testing.assert_allclose(coder.predict(X).ravel()[seen], matrix @ result.codes[0], atol=1e-9)


def test_an_error_bound_counts_what_no_atom_reaches(rng):
    atoms, X = low_rank(rng), rng.standard_normal((1, 9, 30))
    bound, matrix = 0.9 * np.sum(X**2), explicit_matrix(atoms, (30,), "full")
    codes = ConvolutionalOMP(atoms, max_error=bound, channel_axis=1).fit_transform(X)
    np.testing.assert_allclose(codes[0], orthogonal_mp(matrix, X.ravel(), tol=bound), atol=1e-9)
    lasso = ConvolutionalSparseCoder(atoms, max_error=bound, channel_axis=1).fit(X)
    assert np.sum((X - lasso.predict(X)) ** 2) == pytest.approx(bound, rel=2e-3)


def test_a_device_codes_in_fewer_channels_too(rng, on_device):
    X = rng.standard_normal((2, 9, 30))
    X[0, :, 4] = np.nan
    coder = ConvolutionalSparseCoder(low_rank(rng), tol=1e-7, channel_axis=1, allow_nan=True)
    moved = to_host(coder.fit(on_device(X)).predict(on_device(X)))
    np.testing.assert_allclose(moved, coder.fit(X).predict(X), atol=2e-3)


def test_the_factors_of_a_nearly_rank_one_atom_are_its_singular_vectors(rng):
    atoms = low_rank(rng, (12,), rank=1) + 0.02 * rng.standard_normal((3, 9, 12))
    left, values, right = np.linalg.svd(atoms)
    expected = values[:, :1, None] * left[:, :, :1] * right[:, :1]
    np.testing.assert_allclose(outer_products(*rank_one_factors(atoms)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "gaps"),
    [
        ({}, None),
        ({"batch_size": 3, "boundary": "circular"}, None),
        ({"positive_dict": True, "positive_code": True}, None),
        ({"taper": 0.2, "boundary": "valid"}, None),
        ({}, np.s_[:, :, 50:70]),
        ({}, np.s_[::2, 3]),
    ],
    ids=str,
)
def test_rank_one_learning_finds_planted_atoms_and_reports_the_whole_objective(
    rng, arguments, gaps
):
    atoms = rng.standard_normal((3, 10, 1)) * rng.standard_normal((3, 1, 16)) * np.hanning(16)
    atoms = atoms**2 if "positive_dict" in arguments else atoms
    atoms /= np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
    layout = {"channel_axis": 1, "random_state": 0}
    X, _, _ = make_convolutional_signals(
        9, (10, 400), dictionary=atoms, density=0.004, noise_std=0.03, positive_code=True, **layout
    )
    if gaps:
        X[gaps] = np.nan
    model = ConvDictionaryLearning(3, 16, rank1=True, allow_nan=True, **layout, **arguments).fit(X)
    spectra = [np.fft.rfft(each, 32) for each in (atoms, model.components_)]
    overlaps = np.fft.irfft(np.einsum("acf,bcf->abf", spectra[0], spectra[1].conj()))
    assert abs(overlaps).max(axis=(1, 2)).min() > 0.97
    assert np.linalg.svd(model.components_, compute_uv=False)[:, 1].max() < 1e-12
    assert model.components_.min() >= 0 or "positive_dict" not in arguments
    assert model.encode(X).objective.sum() == pytest.approx(
        model.objective_history_.min(), rel=0.02 if arguments else 3e-3
    )
