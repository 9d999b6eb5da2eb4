"""Every way to scan finds the strongest violators that the dense adjoint finds."""

import numpy as np
import pytest
import scipy.sparse

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._convolutional.model.convolution import Convolution
from sklearn_csc._convolutional.model.geometry import support_masks
from sklearn_csc._convolutional.objective.elastic_net import ElasticNet
from sklearn_csc._convolutional.objective.problems import PenalizedProblem
from sklearn_csc._convolutional.working_set import active_set, scanners
from sklearn_csc._convolutional.working_set.kernels.fourier import transform, transform_tables
from sklearn_csc._runtime.threads import ThreadPool
from sklearn_csc._runtime.vectors import lanes


@pytest.mark.parametrize("size", [32, 64, 128, 1024])
def test_each_lane_gets_its_own_fourier_transform(rng, size):
    values = rng.normal(size=(size, 2, 4))
    order, roots = transform_tables(size, values.dtype)
    work = np.empty_like(values)
    work[order] = values
    transform(work.reshape(-1), roots, lanes(4))
    expected = np.fft.fft(values[:, 0] + 1j * values[:, 1], axis=0)
    np.testing.assert_allclose(work[:, 0] + 1j * work[:, 1], expected, atol=1e-11)


@pytest.mark.parametrize("boundary", ["full", "valid", "circular"])
@pytest.mark.parametrize("option", ["plain", "positive", "map", "maps", "ridge", "sizes"])
@pytest.mark.parametrize(
    ("shape", "atom_shape", "size"),
    [
        ((2, 17_000), (9,), 32),
        ((1, 700), (70,), 32),
        ((1, 700), (42,), 64),
        ((2, 190, 90), (3, 7), 32),
        ((1, 9, 300), (2, 40), 128),
        ((1, 5, 6, 26), (2, 3, 7), 32),
        ((2, 20, 30), (3, 7), None),
    ],
)
def test_a_scan_finds_the_strongest_atoms(
    rng, monkeypatch, shape, atom_shape, size, option, boundary
):
    def make_scanner(layout, tiles, *atoms):
        if size is None:
            return scanners._Direct(layout, tiles, *atoms)
        cutting = scanners._Cutting.of(size, layout, tiles.longest)
        return scanners._Spectral(layout, tiles, *atoms, cutting)

    monkeypatch.setattr(active_set, "make_scanner", make_scanner)
    signals, atoms = rng.normal(size=(2, *shape)), rng.normal(size=(6, shape[0], *atom_shape))
    sizes = None
    if option == "sizes":
        sizes = rng.integers(1, np.add(atom_shape, 1), (6, len(atom_shape)))
        atoms *= support_masks(sizes, atom_shape)
    convolution = Convolution(atoms, shape[1:], boundary)
    lengths = convolution.code_lengths
    n_maps = {"map": 1, "maps": 6}.get(option)
    weights = n_maps and rng.uniform(0.5, 2, (1, n_maps, *lengths))
    l1_ratio = 0.5 if option == "ridge" else 1.0
    codes = rng.normal(size=(2, 6, *lengths)) * (rng.random((2, 6, *lengths)) < 0.02)
    penalty = ElasticNet(weights, option == "positive", l1_ratio)
    problem = PenalizedProblem(
        signals, atoms, boundary, atom_shapes=sizes, penalty=penalty, alpha=5.0
    )
    state = active_set.ActiveSet(problem, scipy.sparse.csr_array(codes.reshape(2, -1)))
    state.refresh(ThreadPool())
    worst = state.scan(ThreadPool(), np.ones(state.tiles.shape, bool), np.ones(2))

    slopes = convolution.adjoint(signals - convolution.apply(codes)) - 5 * (1 - l1_ratio) * codes
    ratios = (slopes if penalty.positive else abs(slopes)) / penalty.weigh(5 * l1_ratio)
    ratios = ratios.reshape(2, 6, -1)
    np.testing.assert_allclose(worst.max(axis=1), ratios.max(axis=(1, 2)), rtol=1e-10)
    expected = np.full((2, state.layout.n_positions), -1)
    positions = state.layout.positions(np.arange(ratios.shape[2]))
    expected[:, positions] = np.where(ratios.max(axis=1) > 1, ratios.argmax(axis=1), -1)
    np.testing.assert_array_equal(state._findings.atom, expected)


def test_atoms_that_die_away_are_certified_at_their_full_length(rng):
    times = np.arange(400)
    atoms = np.array([np.exp(-times / decay) * np.cos(times) for decay in (1, 2, 4, 100)])
    X = rng.normal(size=(1, 3000))
    result = ConvolutionalSparseCoder(atoms, alpha=1, tol=1e-8).fit(X).encode(X)
    codes = result.codes.reshape(result.code_shape)
    residual = X[0] - sum(map(np.convolve, codes, atoms, ["valid"] * 4))
    assert result.objective == pytest.approx(residual @ residual / 2 + abs(codes).sum(), rel=1e-12)
    assert max(abs(np.correlate(residual, atom, "full")).max() for atom in atoms) < 1 + 1e-6
