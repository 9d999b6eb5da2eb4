"""The convolutional measures equal brute force, and the solvers keep the report's promises."""

import itertools
from functools import cache

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import approx_fprime

from sklearn_csc import ConvolutionalOMP, ConvolutionalSparseCoder, guarantees
from sklearn_csc._convolutional.learning.incoherent_atoms import log_correlation_norm
from sklearn_csc.datasets import dct_dictionary

from helpers.explicit import BOUNDARIES, explicit_matrix
from helpers.stripes import stripe_membership

SHAPES = [((1, 30), (4,)), ((2, 9), (6,)), ((1, 8, 7), (3, 2)), ((2, 4, 5, 3), (2, 2, 2))]


def unit(atoms):
    return np.array([atom / np.linalg.norm(atom) for atom in atoms])


def cosines(matrix):
    columns = matrix / np.linalg.norm(matrix, axis=0)
    return abs(columns.T @ columns - np.eye(matrix.shape[1]))


def make_case(rng, sample_shape, atom_shape, boundary):
    atoms = rng.standard_normal((3, sample_shape[0], *atom_shape))
    matrix = explicit_matrix(atoms, sample_shape[1:], boundary)
    code = np.zeros(matrix.shape[1])
    code[rng.choice(len(code), 5, replace=False)] = rng.standard_normal(5)
    overhang = {"full": 1, "valid": -1, "circular": 0}[boundary]
    lengths = np.add(sample_shape[1:], overhang * np.subtract(atom_shape, 1))
    return atoms, matrix, code.reshape(3, *lengths), {"boundary": boundary, "channel_axis": 1}


@cache
def designed(atom_shape):
    return guarantees.low_coherence_dictionary(2, atom_shape, n_init=1, random_state=0)


@pytest.mark.parametrize("atom_shape", [(5,), (3, 2), (2, 1, 3)])
def test_coherences_equal_those_of_the_global_matrix(rng, atom_shape):
    atoms, periods = rng.standard_normal((3, 2, *atom_shape)), [2 * m - 1 for m in atom_shape]
    gram = cosines(explicit_matrix(atoms, periods, "circular")).reshape(3, -1, 3, *periods)
    by_shift = gram[:, np.prod(periods) // 2].max(axis=(0, 1))
    last = np.moveaxis(1e-13 * atoms, 1, -1)
    np.testing.assert_allclose(guarantees.shifted_coherence(last, channel_axis=-1), by_shift)
    for boundary in ("valid", "circular"):
        expected = cosines(explicit_matrix(atoms, [2 * m for m in atom_shape], boundary)).max()
        assert guarantees.mutual_coherence(atoms, channel_axis=1) == pytest.approx(expected)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("sample_shape", "atom_shape"), SHAPES)
def test_stripe_norms_and_noise_equal_brute_force(rng, sample_shape, atom_shape, boundary):
    atoms, _, code, layout = make_case(rng, sample_shape, atom_shape, boundary)
    stripes = stripe_membership(3, atom_shape, sample_shape[1:], boundary)
    row = scipy.sparse.csr_array(code.reshape(1, -1))
    for form, shape in [
        (code, None),
        (code[None], None),
        (row, code.shape),
        (code.ravel(), code.shape),
    ]:
        arguments = {**layout, "code_shape": shape}
        assert guarantees.stripe_sparsity(atoms, form, **arguments) == max(
            stripes @ (code != 0).ravel()
        )
        assert guarantees.stripe_l1_norm(atoms, form, **arguments) == pytest.approx(
            max(stripes @ abs(code).ravel())
        )
    noise, box = rng.standard_normal(sample_shape), np.ones((1, *atoms.shape[1:]))
    patches = explicit_matrix(box, sample_shape[1:], boundary)
    expected = np.sqrt(max(noise.ravel() ** 2 @ patches))
    assert guarantees.local_noise_level(atoms, noise, **layout) == pytest.approx(expected)


@pytest.mark.parametrize(("sample_shape", "atom_shape"), SHAPES)
def test_stripe_coherence_equals_brute_force(rng, sample_shape, atom_shape):
    atoms, matrix, code, layout = make_case(rng, sample_shape, atom_shape, "circular")
    between_positions = cosines(matrix).reshape(3, code[0].size, 3, -1).max(axis=(0, 2))
    expected = max(between_positions @ np.count_nonzero(code, axis=0).ravel())
    assert guarantees.stripe_coherence(atoms, code, **layout) == pytest.approx(expected)
    report = guarantees.recovery_report(atoms, code, **layout)
    assert report.mutual_coherence == pytest.approx(between_positions.max())


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("sample_shape", "atom_shape"), SHAPES)
def test_exact_recovery_constant_equals_brute_force(rng, sample_shape, atom_shape, boundary):
    atoms, matrix, code, layout = make_case(rng, sample_shape, atom_shape, boundary)
    support = code.ravel() != 0
    expected = 1 - abs(np.linalg.pinv(matrix[:, support]) @ matrix[:, ~support]).sum(axis=0).max()
    assert guarantees.exact_recovery_constant(atoms, code, **layout) == pytest.approx(expected)
    assert guarantees.exact_recovery_constant(atoms, 0 * code, **layout) == 1


def test_degenerate_atoms_promise_nothing(rng):
    atom, code = unit(rng.standard_normal((1, 8)))[0], np.zeros((2, 30))
    code[:, 12] = 1
    for atoms in ([atom, atom], [atom, 0 * atom]):
        assert guarantees.exact_recovery_constant(atoms, code) == -np.inf
        assert guarantees.stripe_spark_bound(atoms) <= 2 + 1e-9
        report = guarantees.recovery_report(atoms, code * [[1], [0]])
        assert not any(theorem.holds for theorem in report.theorems.values())


def test_spark_and_rip_bounds_hold_for_every_support():
    atoms = guarantees.low_coherence_dictionary(2, 3, n_init=1, random_state=0)
    matrix, stripes = (
        explicit_matrix(atoms[:, None], (6,), "circular"),
        stripe_membership(2, (3,), (6,), "circular"),
    )
    spark, constants = np.inf, np.zeros(11)
    for support in map(np.array, itertools.product([False, True], repeat=12)):
        if support.any():
            sparsity = max(stripes @ support)
            values = np.linalg.eigvalsh(matrix[:, support].T @ matrix[:, support])
            constants[sparsity] = max(constants[sparsity], abs(values - 1).max())
            spark = min(spark, sparsity) if values[0] < 1e-12 else spark
    bounds = [guarantees.stripe_rip_bound(atoms, k) for k in range(1, 11)]
    assert np.all(constants[1:] <= np.add(bounds, 1e-12))
    assert constants[2] == pytest.approx(bounds[1])
    assert spark >= guarantees.stripe_spark_bound(atoms) == pytest.approx(1 + 1 / constants[2])


def test_the_designer_lands_between_the_welch_bound_and_the_paper():
    atoms = designed(64)
    np.testing.assert_allclose(np.linalg.norm(atoms, axis=1), 1)
    assert guarantees.welch_bound(2, 64) == pytest.approx(0.063, abs=5e-4)
    assert 0.063 < cosines(explicit_matrix(atoms[:, None], (128,), "circular")).max() < 0.09


@pytest.mark.parametrize(
    ("n_atoms", "shape", "n_channels"), [(4, (3, 3), 2), (1, 1, 1), (3, 1, 2), (2, 1, 2)]
)
def test_the_designer_takes_any_layout(n_atoms, shape, n_channels):
    atoms = guarantees.low_coherence_dictionary(
        n_atoms, shape, n_channels=n_channels, n_init=1, random_state=0
    )
    assert atoms.shape == (n_atoms, *np.atleast_1d(shape), n_channels)
    bound = guarantees.welch_bound(n_atoms, shape, n_channels=n_channels)
    assert bound - 1e-9 <= guarantees.mutual_coherence(atoms, channel_axis=-1) <= 2 * bound + 1e-6


def test_the_designer_has_the_gradient_of_its_loss(rng):
    shape = (3, 2, 2, 3)
    values = rng.standard_normal(shape).ravel()
    expected = approx_fprime(values, lambda point: log_correlation_norm(point, shape, 16)[0])
    np.testing.assert_allclose(log_correlation_norm(values, shape, 16)[1], expected, atol=1e-5)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("atom_shape", "spatial"), [(64, (500,)), ((8, 8), (30, 34))])
def test_the_solvers_deliver_whatever_the_report_promises(rng, atom_shape, spatial, boundary):
    atoms, blank, promised = designed(atom_shape), np.zeros((1, *spatial)), set()
    omp = ConvolutionalOMP(atoms, boundary=boundary).fit(blank)
    for trial in range(30):
        code, count = np.zeros(np.prod(omp.code_shape_)), rng.integers(1, 3 + trial)
        code[rng.choice(len(code), count, replace=False)] = rng.uniform(0.5, 2, count) * rng.choice(
            [-1, 1], count
        )
        noise = rng.choice([0, 1e-3, 1e-2, 3e-2]) * rng.standard_normal(spatial)
        X, layout = (
            omp.inverse_transform(code[None]) + noise,
            {"boundary": boundary, "code_shape": omp.code_shape_},
        )
        report = guarantees.recovery_report(atoms, code, noise, **layout)
        promised |= {number for number, theorem in report.theorems.items() if theorem.holds}
        if report.omp_recovers:
            found = omp.set_params(n_nonzero_coefs=report.n_nonzero_coefs).transform(X)[0]
            np.testing.assert_array_equal(found != 0, code != 0)
            assert np.linalg.norm(found - code) <= report.omp_error_bound + 1e-9
        if report.basis_pursuit_error_bound < np.inf:
            coder = ConvolutionalSparseCoder(atoms, alpha=report.alpha, boundary=boundary, tol=1e-6)
            found = coder.fit_transform(X)[0]
            assert not found[code == 0].any()
            assert found[code != 0].all() or not report.basis_pursuit_recovers
            assert abs(found - code).max() <= report.basis_pursuit_error_bound + 1e-9
        if report.theorems[18].holds:
            assert guarantees.exact_recovery_constant(atoms, code, **layout) > 0
    assert promised == {7, 8, 9, 12, 13, 16, 17, 18, 19}


def test_the_report_gives_the_papers_figures():
    atoms, code = designed(64), np.zeros((2, 640))
    code[0, ::50], mu = 2, guarantees.mutual_coherence(atoms)
    report = guarantees.recovery_report(atoms, code, 0.3, local_noise=0.1, boundary="circular")
    assert (report.n_nonzero_coefs, report.stripe_sparsity) == (13, 3)
    assert report.alpha == pytest.approx(0.4)
    assert report.basis_pursuit_error_bound == pytest.approx(0.75)
    assert report.omp_error_bound**2 == pytest.approx(0.09 / (1 - 2 * mu))
    assert report.sparsest_error_bound**2 == pytest.approx(4 * 0.09 / (1 - 5 * mu))
    assert [n for n, theorem in report.theorems.items() if theorem.holds] == [7, 16, 17, 18, 19]
    assert not guarantees.recovery_report(atoms, code, 0.7, boundary="circular").omp_recovers


@pytest.mark.parametrize(
    ("atoms", "position", "reason"),
    [
        (dct_dictionary(16, 2), 20, "not below"),
        (3 * np.eye(2, 16), 20, "unit norm"),
        (np.eye(2, 16), 0, "crops 2"),
    ],
)
def test_the_report_says_why_it_promises_nothing(atoms, position, reason):
    code = np.zeros((2, 60))
    code[0, position : position + 2] = 1
    report = guarantees.recovery_report(atoms, code)
    assert not (report.unique or report.omp_recovers or report.basis_pursuit_recovers)
    for phrase in (reason, "not guaranteed", "sufficient only", "Learned atoms"):
        assert phrase in str(report)


def test_levels_from_a_standard_deviation_bound_gaussian_noise(rng):
    atoms, draws = designed(64), 0.1 * rng.standard_normal((100, 640))
    report = guarantees.recovery_report(
        atoms, np.zeros((2, 640)), noise_std=0.1, boundary="circular"
    )
    local = max(guarantees.local_noise_level(atoms, noise, boundary="circular") for noise in draws)
    assert 0.8 < local / report.local_noise_level < 1
    assert 0.9 < np.linalg.norm(draws, axis=1).max() / report.noise_norm < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dictionary": np.ones(4)}, r"atom\[None\]"),
        ({"dictionary": np.ones((2, 3, 3)), "code": np.ones(200)}, "code_shape"),
        ({"code": np.ones((3, 40))}, "one code of 2 atoms"),
        ({"code": np.ones((2, 3))}, "too short"),
        ({"code": np.full((2, 20), np.nan)}, "code contains NaN"),
        ({"boundary": "same"}, "boundary='same'"),
        ({"noise": -1}, "noise=-1"),
        ({"noise": np.ones(20)}, r"noise spans \(20,\)"),
        ({"noise": np.ones((2, 17))}, "one sample"),
        ({"noise": 1, "noise_std": 1}, "noise_std and noise"),
        ({"local_noise": 1}, "local_noise needs"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        guarantees.recovery_report(
            **{"dictionary": np.ones((2, 4)), "code": np.ones((2, 20)), **arguments}
        )
