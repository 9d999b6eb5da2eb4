import math
import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sklearn_csc import BlockLasso, UnfoldedBISTA
from sklearn_csc._base.conversion import as_float_array
from sklearn_csc._block.unfolded import training as unfolded_training
from sklearn_csc._runtime.arrays import like, to_host
from sklearn_csc.datasets import (
    make_block_sparse_signals,
    make_circulant_measurement,
    make_gaussian_measurement,
)
from sklearn_csc.operators import Circulant, Toeplitz

from helpers.block_oracles import (
    as_matrix,
    block_norms,
    block_slices,
    nmse,
    soft_threshold,
    weights_from_optimality_system,
)
from helpers.checks import assert_passes_sklearn_checks, assert_same_values_on_device

VARIANTS = ["analytic", "amp", "coupled", "coupled_untied", "tied", "untied"]
MATRIX = make_gaussian_measurement(20, 47, random_state=0)
CIRCULANT = make_circulant_measurement(20, 47, random_state=0)
TOEPLITZ = Toeplitz([0.3, 1, 0.8, 0.2], 21)
BLUR = Toeplitz(np.exp(-(np.linspace(-3, 3, 13) ** 2)), 50)
untrained_is_fine = pytest.mark.filterwarnings("ignore:Training did not improve")


def draw(n_samples, operator=MATRIX, seed=0, **options):
    options = {"n_vectors": 4} | options
    return make_block_sparse_signals(n_samples, operator, random_state=seed, **options)


def network(operator=MATRIX, **options):
    defaults = {"n_vectors": 4, "max_iter": 60, "batch_size": 16, "random_state": 0}
    return UnfoldedBISTA(operator, **defaults | options)


X, Y = draw(100)
X_TEST, Y_TEST = draw(200, seed=1)


class SizedToData(UnfoldedBISTA):
    """The checks vary their widths, so this stands in a given operator that suits the data."""

    def _check_pairs(self, data, vectors, y):
        signals = to_host(data if y is None else as_float_array("y", y))
        self.measurement_ = np.ones((data.shape[1], math.prod(signals.shape[1:])))
        if len(signals) == data.shape[0]:
            signals = signals.reshape(len(signals), -1)
            self.measurement_ = (np.linalg.pinv(signals) @ to_host(data)).T
        return super()._check_pairs(data, vectors, y)

    def _check_measurement(self, data):
        return like(self.measurement_, data)


@untrained_is_fine
@pytest.mark.parametrize(
    "estimator",
    [
        UnfoldedBISTA(n_layers=2, max_iter=3),
        SizedToData("sized", n_layers=2, max_iter=3, variant="tied", debias=True),
    ],
    ids=str,
)
def test_passes_scikit_learns_checks(estimator):
    assert_passes_sklearn_checks(estimator)
    assert_same_values_on_device(estimator)


def layers_of_the_paper(model, matrix, measured):
    """Run (16) to (19), (30) and AMP on one sample, with explicit Kronecker products."""
    identity, size = np.eye(model.n_vectors), model.block_size * model.n_vectors
    whole = np.kron(matrix, identity)
    estimate, residual, divergence = np.zeros(whole.shape[1]), 0, 0
    for k, threshold in enumerate(model.thresholds_):
        step = model.steps_[k % len(model.steps_)]
        weights = np.kron(
            as_matrix(model.weights_[k % len(model.weights_)], matrix.shape), identity
        )
        memory = model.onsager_[k] * divergence if model.variant == "amp" else 0
        residual = measured - whole @ estimate + memory * residual
        noisy = estimate + step * weights.T @ residual
        if model.variant in ("tied", "untied"):
            feedback = as_matrix(model.feedback_[k % len(model.feedback_)], [matrix.shape[1]] * 2)
            recurrence = np.kron(feedback, identity) - step * weights.T @ whole
            noisy = recurrence @ estimate + step * weights.T @ measured
        estimate = soft_threshold(noisy, threshold, size)
        nudged = [soft_threshold(noisy + 1e-7 * e, threshold, size) for e in np.eye(len(noisy))]
        divergence = np.mean(np.diag(nudged) - estimate) / 1e-7
        yield estimate


@pytest.mark.parametrize("kind", ["matrix", "toeplitz"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_layers_are_the_papers_equations(variant, kind):
    operator = 3 * MATRIX[:12, :21] if kind == "matrix" else TOEPLITZ
    matrix = operator if kind == "matrix" else operator.toarray()
    options = {"n_vectors": 2, "block_size": 2}
    measurements, signals = draw(60, operator, sparsity=0.2, snr=20, **options)
    model = network(operator, variant=variant, n_layers=3, max_iter=10, **options)
    stages = list(model.fit(5 * measurements, 5 * signals).staged_predict(5 * measurements[1:3]))
    expected = list(layers_of_the_paper(model, matrix, 5 * measurements[2].ravel()))
    assert expected[-1].any()
    np.testing.assert_allclose([stage[1].ravel() for stage in stages], expected, atol=1e-5)
    *_, last = model.staged_predict(5 * measurements)
    np.testing.assert_allclose(last, model.predict(5 * measurements), atol=1e-12)
    assert len(model.weights_) == (3 if "untied" in variant else 1)
    assert model.weights_.ndim == (3 if kind == "matrix" else 2)


def test_learned_shrinkage_is_its_documented_formula():
    model = network(shrinkage="learned", block_size=2, n_layers=1, max_iter=10).fit(X, Y)
    correction = (model.weights_[0].T @ X[0]).ravel()
    noisy = model.steps_[0] * correction
    for block, norm in zip(block_slices(len(noisy), 8), block_norms(noisy, 8), strict=True):
        cutoff = model.thresholds_[0] * np.sqrt(np.mean(correction**2) * len(noisy[block]))
        noisy[block] *= model.gains_[0] * max(0, 1 - (cutoff / norm) ** model.sharpness_[0])
    np.testing.assert_allclose(model.transform(X[:1])[0], noisy, atol=1e-12)


@pytest.mark.parametrize(
    ("operator", "block_size"),
    [(MATRIX * np.linspace(1, 3, 47), 3), (CIRCULANT, 1), (TOEPLITZ, 1), (Toeplitz([1, 1], 9), 1)],
    ids=["blocks", "rank-deficient circulant", "toeplitz", "toeplitz with a spectral zero"],
)
@untrained_is_fine
def test_analytic_weights_solve_the_optimality_system(operator, block_size):
    model = network(operator, block_size=block_size, max_iter=1).fit(*draw(20, operator))
    is_matrix = isinstance(operator, np.ndarray)
    whole = operator if is_matrix else Circulant(operator.kernel, operator.shape[0]).toarray()
    expected = weights_from_optimality_system(whole, block_size)[:, : operator.shape[1]]
    np.testing.assert_allclose(as_matrix(model.weights_[0], operator.shape), expected, atol=1e-6)


@pytest.mark.parametrize("training", ["joint", "layerwise"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_training_beats_as_many_iterations_of_fast_bista(variant, training):
    model = network(variant=variant, training=training, n_layers=4, max_iter=40).fit(X, Y)
    lassos = [
        BlockLasso(MATRIX, alpha=alpha, n_vectors=4, transform_max_iter=4, tol=1e9).fit(X)
        for alpha in (0.1, 0.3, 1)
    ]
    best_lasso = min(nmse(lasso.predict(X_TEST), Y_TEST) for lasso in lassos)
    assert nmse(model.predict(X_TEST), Y_TEST) < best_lasso - 3


@pytest.mark.parametrize("variant", ["coupled", "untied"])
def test_matrices_learn_which_unknowns_are_ever_active(variant):
    signals = draw(600, sparsity=0.4)[1] * (np.arange(47) < 15)[:, None]
    measurements = MATRIX @ signals
    analytic, trained = (
        nmse(
            model.fit(measurements[100:], signals[100:]).predict(measurements[:100]), signals[:100]
        )
        for model in (
            network(variant=name, n_layers=2, max_iter=600) for name in ("analytic", variant)
        )
    )
    assert trained < analytic - 3


def test_layerwise_training_leaves_earlier_layers_alone():
    options = {"variant": "coupled_untied", "training": "layerwise", "shrinkage": "learned"}
    short, long = (network(n_layers=n, max_iter=25, **options).fit(X, Y) for n in (1, 3))
    np.testing.assert_allclose(long.weights_[:1], short.weights_)
    np.testing.assert_allclose(long.thresholds_[:1], short.thresholds_)


def test_learned_shrinkage_beats_the_soft_threshold():
    soft, learned = (
        nmse(network(shrinkage=shrinkage, max_iter=150).fit(X, Y).predict(X_TEST), Y_TEST)
        for shrinkage in ("soft", "learned")
    )
    assert learned < soft - 3


def test_the_best_validated_state_is_kept_and_reported():
    model = network(validation_fraction=0, learning_rate=0.5).fit(X, Y)
    np.testing.assert_allclose(model.nmse_, [nmse(stage, Y) for stage in model.staged_predict(X)])
    assert model.nmse_[-1] == pytest.approx(min(model.validation_curve_))
    assert model.score(X, Y) == pytest.approx(1 - 10 ** (model.nmse_[-1] / 10), abs=0.01)


def test_stalled_training_stops_early():
    assert network(n_layers=1, max_iter=5000).fit(X, Y).n_iter_ < 1000


def test_diverging_training_warns_and_keeps_its_start():
    with pytest.warns(
        ConvergenceWarning, match=r"overflowed and did not improve.*Lower learning_rate"
    ):
        model = network(training="layerwise", learning_rate=1e6, max_iter=3).fit(X, Y)
    assert nmse(model.predict(X_TEST), Y_TEST) < -1


def test_pairs_that_do_not_belong_together_warn():
    with pytest.warns(ConvergenceWarning, match="belong together"):
        network().fit(X, Y[::-1])


def test_progress_is_shown_on_request(capsys):
    network(max_iter=2).fit(X, Y)
    assert capsys.readouterr().err == ""
    network(max_iter=2, verbose=1).fit(X, Y)
    assert "NMSE" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("unit", "gain"), [(1e-13, 1), (1e6, 1e-13), (1e-19, 1e6)])
@pytest.mark.parametrize("options", [{"variant": "tied"}, {"shrinkage": "learned"}], ids=str)
def test_units_do_not_matter(options, unit, gain, dtype):
    expected = network(max_iter=10, **options).fit(X, Y).predict(X_TEST)
    model = network(gain * MATRIX, max_iter=10, **options)
    result = model.fit(dtype(unit * gain * X), dtype(unit * Y)).predict(dtype(unit * gain * X_TEST))
    assert result.dtype == dtype
    assert nmse(np.float64(result) / unit, expected) < (-150 if dtype is np.float64 else -50)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("operator", "size"), [(MATRIX, 1), (MATRIX, 2), (CIRCULANT, 1)])
def test_debiasing_recovers_noiseless_signals_exactly(operator, size, dtype):
    measurements, signals = (dtype(part) for part in draw(300, operator, block_size=size))
    model = network(operator, block_size=size, debias=True).fit(measurements[:50], signals[:50])
    estimate = model.predict(measurements[50:])
    is_exact = np.abs(estimate - signals[50:]).max(axis=(1, 2)) < 1000 * np.finfo(dtype).eps
    assert is_exact.mean() >= 0.98
    np.testing.assert_array_equal(estimate[is_exact] != 0, signals[50:][is_exact] != 0)
    *_, last = model.staged_predict(measurements[50:])
    np.testing.assert_allclose(last, estimate, atol=1e-4)


def test_debiasing_under_noise_is_close_to_knowing_the_support():
    measurements, signals = draw(300, snr=25)
    oracle = np.zeros_like(signals)
    for known, measured, is_active in zip(oracle, measurements, signals.any(axis=2), strict=True):
        known[is_active] = np.linalg.pinv(MATRIX[:, is_active]) @ measured
    model = network(debias=True).fit(measurements[:60], signals[:60])
    assert nmse(model.predict(measurements), signals) < nmse(oracle, signals) + 1.5


def test_noise_is_not_amplified_by_an_ill_conditioned_kernel():
    measurements, signals = draw(200, BLUR, sparsity=0.05, snr=25)
    model = network(BLUR).fit(measurements[:100], signals[:100])
    assert nmse(model.predict(measurements[100:]), signals[100:]) < -7


@pytest.mark.parametrize("operator", [MATRIX, CIRCULANT, BLUR], ids=["matrix", "circulant", "blur"])
def test_without_signals_sparsity_and_noise_are_estimated(operator):
    clean, signals = (1e-6 * part for part in draw(150, operator, seed=2))
    measurements = 1e-6 * draw(150, operator, seed=2, snr=20)[0]
    model = network(operator, n_simulated=200).fit(measurements)
    assert model.sparsity_ == pytest.approx(0.1, rel=0.4)
    assert model.noise_std_ == pytest.approx(np.std(measurements - clean), rel=0.1)
    supervised = network(operator).fit(measurements, signals)
    errors = [nmse(each.predict(measurements), signals) for each in (model, supervised)]
    assert errors[0] < errors[1] + 1


def test_stated_sparsity_and_noise_are_simulated():
    model = network(sparsity=0.2, noise_std=0.05, max_iter=2).fit(X.reshape(100, -1))
    assert (model.sparsity_, model.noise_std_) == pytest.approx((0.2, 0.05), rel=0.03)
    assert model.predict(X).shape == (100, 47 * 4)


def test_a_missing_operator_is_estimated_from_the_pairs():
    np.testing.assert_allclose(network(None, max_iter=2).fit(X, Y).measurement_, MATRIX, atol=1e-10)
    with pytest.warns(UserWarning, match="do not determine the operator"):
        network(None, max_iter=2).fit(X[:8], Y[:8])


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, aslinearoperator, np.ndarray.tolist])
def test_containers_layouts_workers_and_pickling_do_not_matter(wrap):
    expected = network(max_iter=5).fit(X, Y).predict(X_TEST)
    model = network(wrap(MATRIX), max_iter=5, n_jobs=2).fit(X.reshape(100, -1), Y.reshape(100, -1))
    result = pickle.loads(pickle.dumps(model)).predict(X_TEST)
    np.testing.assert_allclose(result, expected.reshape(200, -1), atol=1e-9)


@pytest.mark.parametrize(
    ("operator", "options", "supervised"),
    [
        (MATRIX, {"variant": "amp", "shrinkage": "learned", "debias": True}, False),
        (CIRCULANT, {"variant": "untied", "training": "layerwise", "debias": True}, True),
    ],
    ids=["simulated", "circulant"],
)
def test_devices_give_the_hosts_answer(operator, options, supervised, on_device):
    data = draw(20, operator, block_size=2, snr=30)[: 1 + supervised]
    model = network(operator, block_size=2, n_layers=2, max_iter=3, n_simulated=20, **options)
    expected = list(model.fit(*data).staged_predict(data[0]))
    stages = model.fit(*map(on_device, data)).staged_predict(on_device(data[0]))
    np.testing.assert_allclose([to_host(stage) for stage in stages], expected, atol=1e-7)
    np.testing.assert_allclose(model.to_cpu().predict(data[0]), expected[-1], atol=1e-7)


def test_training_reads_back_only_its_validation_checks(monkeypatch):
    copies = []
    monkeypatch.setattr(unfolded_training, "to_host", lambda array: copies.append(1) or array)
    model = network(n_layers=2, max_iter=100).fit(X, Y)
    assert len(copies) == len(model.validation_curve_) + 1 < model.n_iter_ / 5


def test_grid_search_prefers_more_layers():
    search = GridSearchCV(network(max_iter=10), {"n_layers": [1, 4]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"n_layers": 4}


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"variant": "alista"}, (X, Y), "'analytic', 'amp'"),
        ({"n_layers": 10**9}, (X, Y), "n_layers=1000000000"),
        ({"sparsity": 3}, (X,), "sparsity=3"),
        ({"measurement": None}, (X,), "measurement=None.*requires y"),
        ({"measurement": 0 * MATRIX}, (X, Y), "measurement is all zero"),
        ({}, (X, 0 * Y), "y is all zero"),
        ({}, (X, Y[:50]), "X has 100 samples"),
        ({}, (X, Y.swapaxes(1, 2)), r"y has shape \(100, 4, 47\).*\(20, 47\)"),
        ({}, (Y, X), r"X has shape \(100, 47, 4\).*\(20, 47\)"),
    ],
)
def test_bad_input_is_named_and_leaves_the_last_model(options, data, message):
    model = network(max_iter=2).fit(X, Y)
    expected = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(*data)
    np.testing.assert_array_equal(model.predict(X), expected)


def test_absurd_matrices_are_refused():
    with pytest.raises(MemoryError, match="variant='untied'"):
        UnfoldedBISTA(np.ones((1, 10**6)), variant="untied").fit(np.ones((2, 1)))
