"""Every estimator and public function on a tiny problem, for the tests of hard inputs.

All values are small integers, so that every type under test holds them exactly.
"""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline

from sklearn_csc import (
    BlockLasso,
    ConvDictionaryLearning,
    ConvolutionalFeatures,
    ConvolutionalOMP,
    ConvolutionalSparseCoder,
    CosparseRecovery,
    Encoding,
    Events,
    PatchConstrainedCoder,
    UnfoldedBISTA,
    datasets,
    guarantees,
    operators,
    plot,
    restoration,
)
from sklearn_csc.preprocessing import HighPassFilter, LocalContrastNormalizer

_signals, _atoms, _codes = datasets.make_convolutional_signals(
    3, 23, n_components=3, atom_shape=5, density=0.05, noise_std=0.05, random_state=0
)
X, ATOMS, CODES = np.round(100 * _signals), np.round(200 * _atoms), np.round(100 * _codes)
MEASUREMENT = np.round(200 * datasets.make_gaussian_measurement(23, 29, random_state=0))
ANALYSIS = np.diff(np.eye(29), axis=0)
UNKNOWNS = np.round(20 * datasets.make_block_sparse_signals(3, MEASUREMENT, random_state=0)[1])

_LEARNING = {"max_iter": 2, "tol": 0, "random_state": 0}
_TRAINING = {
    "n_layers": 2,
    "n_simulated": 30,
    "sparsity": 0.1,
    "noise_std": 0,
    "max_iter": 10,
    "random_state": 0,
}
_SEPARATION = {"penalty": "l1", "n_components": 2, "atom_shape": 4, "n_iter": 1}

CODERS = {
    "sparse_coder": ConvolutionalSparseCoder(ATOMS),
    "omp": ConvolutionalOMP(ATOMS),
    "patch_coder": PatchConstrainedCoder(ATOMS, tol=0.3),
}
CONVOLUTIONAL = {**CODERS, "learner": ConvDictionaryLearning(3, 5, **_LEARNING)}
FILTERS = {"high_pass": HighPassFilter(), "contrast": LocalContrastNormalizer()}
INVERSE = {
    "cosparse": CosparseRecovery(MEASUREMENT),
    "block_lasso": BlockLasso(MEASUREMENT),
    "unfolded": UnfoldedBISTA(MEASUREMENT, **_TRAINING),
}
FEATURES = {"features": ConvolutionalFeatures(5, random_state=0)}
ESTIMATORS = {**CONVOLUTIONAL, **FEATURES, **FILTERS, **INVERSE}
"""One of each class."""


def changed(estimator, **arguments):
    """Return an unfitted copy, with other arguments, of an estimator or its name."""
    estimator = ESTIMATORS[estimator] if isinstance(estimator, str) else estimator
    return clone(estimator).set_params(**arguments)


ALGORITHMS = {
    **ESTIMATORS,
    "fista": changed("sparse_coder", solver="fista"),
    "admm": changed("sparse_coder", solver="admm"),
    "local_ista": changed("sparse_coder", solver="local_ista"),
    "local_admm": changed("sparse_coder", solver="local_admm", tol=0.05),
    "l0": changed("sparse_coder", penalty="l0"),
    "l1inf": changed("sparse_coder", penalty="l1inf", tol=0.05),
    "stripe_admm": changed("sparse_coder", penalty="l1inf", solver="stripe_admm", tol=0.3),
    "basis_pursuit": changed("sparse_coder", alpha=0, tol=0.05),
    "debiased": changed("sparse_coder", debias=True),
    "patch_admm": changed("patch_coder", theta=0.1, tol=0.1),
    "online": changed("learner", batch_size=2),
    "total_variation": CosparseRecovery(),
    "gap": changed("cosparse", solver="gap"),
    "reweighted": changed("cosparse", solver="reweighted", shrink_factor=0.5),
    "learned_shrinkage": changed("unfolded", shrinkage="learned", debias=True),
}
"""One for each way of computing an answer."""


def each(table, name="estimator"):
    """Parametrise a test over the values of a table, under their keys."""
    return pytest.mark.parametrize(name, table.values(), ids=table)


def having(argument, table=ALGORITHMS):
    """Return the part of a table whose estimators take an argument."""
    return {key: value for key, value in table.items() if argument in value.get_params(deep=False)}


def without(table, *keys):
    return {key: value for key, value in table.items() if key not in keys}


def answer(fitted, data=X):
    """Return signals, which unlike codes are unique."""
    return getattr(fitted, "predict", fitted.transform)(data)


def fit_answer(estimator, data=X, **arguments):
    return answer(changed(estimator, **arguments).fit(data), data)


def assert_close(actual, expected, tolerance=1e-9):
    """Compare to within a fraction of the largest expected value, whatever its units."""
    scale = np.abs(expected)[np.isfinite(expected)].max(initial=0)
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


class Door(NamedTuple):
    """One array argument of the public API."""

    argument: str
    value: np.ndarray
    degree: int | None
    """Scaling the argument scales the result by this power of the factor."""
    call: Callable[[Any], Any]


def _through(estimator, argument, value):
    return fit_answer(estimator, **{argument: value})


def _inverted(estimator, codes):
    return changed(estimator).fit(X).inverse_transform(codes)


def _trained_on(signals):
    network = changed("unfolded", measurement=np.eye(29), validation_fraction=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return network.fit(UNKNOWNS, signals).signal_scale_


def _report(code):
    report = guarantees.recovery_report(_atoms, code, boundary="circular")
    return [value for value in dataclasses.astuple(report) if isinstance(value, float)]


def _drawn(atoms):
    return [line.get_ydata() for line in plot.plot_atoms(atoms, ax=Figure().add_subplot()).lines][1]


def _applied(operator):
    return operator @ np.arange(operator.shape[1]) ** 2


def _doors():
    g, code, chain = guarantees, CODES[0].reshape(3, -1), np.c_[:22, 1:23]
    for name, estimator in ESTIMATORS.items():
        degree = int(name not in ("contrast", "features"))
        yield f"{name}.fit", Door("X", X, degree, partial(fit_answer, estimator))
    for name in CODERS:
        yield (
            f"{name}.dictionary",
            Door("dictionary", ATOMS, 0, partial(_through, name, "dictionary")),
        )
    for name in INVERSE:
        call = partial(_through, name, "measurement")
        yield f"{name}.measurement", Door("measurement", MEASUREMENT, -1, call)
    for name, value in (("sparse_coder", CODES), ("cosparse", UNKNOWNS), ("block_lasso", UNKNOWNS)):
        yield f"{name}.inverse_transform", Door("X", value, 1, partial(_inverted, name))
    for name, argument, value in (
        ("learner", "dict_init", ATOMS),
        ("sparse_coder", "penalty_weights", 1 + abs(code)),
        ("cosparse", "analysis", ANALYSIS),
    ):
        yield f"{name}.{argument}", Door(argument, value, 0, partial(_through, name, argument))
    for function in (g.mutual_coherence, g.shifted_coherence, g.stripe_spark_bound):
        yield function.__name__, Door("dictionary", ATOMS, 0, function)
    for function in (
        g.stripe_sparsity,
        g.stripe_l1_norm,
        g.stripe_coherence,
        g.exact_recovery_constant,
    ):
        yield (
            function.__name__,
            Door("code", code, int(function is g.stripe_l1_norm), partial(function, ATOMS)),
        )
    for function in (g.cosupport, g.cosparsity):
        yield function.__name__, Door("signals", UNKNOWNS, 0, partial(function, ANALYSIS))
    rows, matrix = np.arange(28) % 7 > 0, partial(Door, "measurement", MEASUREMENT)
    yield from {
        "unfolded.y": Door("y", UNKNOWNS, 1, _trained_on),
        "stripe_rip_bound": Door("dictionary", ATOMS, 0, partial(g.stripe_rip_bound, sparsity=2)),
        "local_noise_level": Door("noise", X[:1], 1, partial(g.local_noise_level, ATOMS)),
        "recovery_report": Door("code", code, 0, _report),
        "cosupport_dimension": Door(
            "analysis", ANALYSIS, 0, partial(g.cosupport_dimension, cosupport=rows)
        ),
        "analysis_erc": matrix(0, partial(g.analysis_erc, analysis=ANALYSIS, cosupport=rows)),
        "analytic_weights": matrix(-1, g.analytic_weights),
        "block_coherence": matrix(0, g.block_coherence),
        "cross_block_coherence": Door(
            "weights", MEASUREMENT, 0, partial(g.cross_block_coherence, measurement=MEASUREMENT)
        ),
        "generalized_block_coherence": matrix(0, partial(g.generalized_block_coherence, tol=0.1)),
        "unfolding_error_bound": matrix(
            0, partial(g.unfolding_error_bound, steps=[1, 1], n_active=1)
        ),
        "make_convolutional_signals": Door(
            "dictionary",
            ATOMS,
            1,
            lambda atoms: datasets.make_convolutional_signals(
                2, 23, dictionary=atoms, random_state=0
            )[0],
        ),
        "make_block_sparse_signals": matrix(
            1, lambda value: datasets.make_block_sparse_signals(2, value, random_state=0)[0]
        ),
        "make_cosparse_signals": Door(
            "analysis",
            ANALYSIS,
            0,
            lambda value: datasets.make_cosparse_signals(2, value, 9, random_state=0)[0],
        ),
        "Blur": Door("kernel", X[0], 1, lambda kernel: _applied(operators.Blur(kernel, 7))),
        "Circulant": Door("kernel", X[0], 1, lambda kernel: _applied(operators.Circulant(kernel))),
        "Toeplitz": Door("kernel", X[0], 1, lambda kernel: _applied(operators.Toeplitz(kernel, 7))),
        "GraphDifference": Door(
            "weights",
            1 + abs(X[0, 1:]),
            1,
            lambda weights: _applied(operators.GraphDifference(chain, weights=weights)),
        ),
        "denoise": Door("x", X[0], 1, partial(restoration.denoise, atom_shape=4)),
        "inpaint": Door("x", X[0], 1, partial(restoration.inpaint, atom_shape=4)),
        "separate_cartoon_texture": Door(
            "x", X[0], 1, partial(restoration.separate_cartoon_texture, **_SEPARATION)
        ),
        "plot_atoms": Door("atoms", ATOMS, 0, _drawn),
    }.items()


DOORS = dict(_doors())

OPERATORS = {
    "FiniteDifference": operators.FiniteDifference(23),
    "GraphDifference": operators.GraphDifference(np.c_[:22, 1:23]),
    "UndecimatedWavelet": operators.UndecimatedWavelet(23),
    "PartialFourier": operators.PartialFourier(np.arange(23) % 2),
    "MultiCoilFourier": operators.MultiCoilFourier(np.arange(23) % 2, X[:2]),
    "Blur": operators.Blur(ATOMS[0], 23),
    "Circulant": operators.Circulant(ATOMS[0], 23),
    "Toeplitz": operators.Toeplitz(ATOMS[0], 23),
}


def _calls():
    g, d, code, rows = guarantees, datasets, CODES[0].reshape(3, -1), np.arange(28) % 7 > 0
    ax, encoding = Figure().add_subplot(), Encoding(CODES, code.shape, *np.ones((4, 3)))
    classifier = make_pipeline(changed("features"), RidgeClassifier())
    groups = [
        ({"dictionary": ATOMS}, g.mutual_coherence, g.shifted_coherence, g.stripe_spark_bound),
        ({"dictionary": ATOMS, "sparsity": 2}, g.stripe_rip_bound),
        ({"dictionary": ATOMS, "noise": X[0]}, g.local_noise_level),
        (
            {"dictionary": ATOMS, "code": code},
            g.stripe_sparsity,
            g.stripe_l1_norm,
            g.stripe_coherence,
        ),
        ({"dictionary": ATOMS, "code": code}, g.exact_recovery_constant, g.recovery_report),
        ({"n_components": 2, "atom_shape": 3}, g.welch_bound, g.low_coherence_dictionary),
        ({"analysis": ANALYSIS, "signals": UNKNOWNS}, g.cosupport, g.cosparsity),
        ({"analysis": ANALYSIS, "cosupport": rows}, g.cosupport_dimension),
        ({"measurement": MEASUREMENT, "analysis": ANALYSIS, "cosupport": rows}, g.analysis_erc),
        ({"n_features": 9, "cosparsity": 5}, g.kappa_general_position),
        ({"shape": 9, "cosparsity": 5}, g.kappa_bounds_2d),
        ({"kappa": 3}, g.measurements_for_uniqueness),
        ({"measurement": MEASUREMENT}, g.analytic_weights, g.block_coherence),
        ({"measurement": MEASUREMENT, "tol": 0.1}, g.generalized_block_coherence),
        ({"weights": MEASUREMENT, "measurement": MEASUREMENT}, g.cross_block_coherence),
        ({"measurement": MEASUREMENT, "steps": [1], "n_active": 1}, g.unfolding_error_bound),
        ({}, d.make_convolutional_signals, d.load_natural_dictionary, d.shepp_logan_phantom),
        ({}, d.make_gaussian_measurement, d.make_circulant_measurement),
        ({"atom_shape": 4}, d.dct_dictionary),
        ({"n_rows": 5, "n_features": 3}, d.make_tight_frame),
        ({"n_samples": 2, "measurement": MEASUREMENT}, d.make_block_sparse_signals),
        ({"n_samples": 2, "analysis": ANALYSIS, "cosparsity": 9}, d.make_cosparse_signals),
        ({"shape": 8}, operators.FiniteDifference, operators.UndecimatedWavelet),
        ({"edges": [[0, 1]]}, operators.GraphDifference),
        ({"mask": [1, 0]}, operators.PartialFourier),
        ({"mask": [1, 0], "sensitivities": [[1, 1j]]}, operators.MultiCoilFourier),
        ({"kernel": [1, 2], "shape": 5}, operators.Blur),
        ({"size": 8, "n_lines": 2}, operators.radial_lines),
        ({"kernel": [1, 2], "size": 5}, operators.Circulant, operators.Toeplitz),
        ({"x": X[0], "atom_shape": 4}, restoration.denoise, restoration.inpaint),
        ({"x": X[0], **_SEPARATION}, restoration.separate_cartoon_texture),
        ({"atoms": ATOMS, "ax": ax}, plot.plot_atoms),
        ({"model": classifier.fit(X, [0, 1, 1]), "X": X, "ax": ax}, plot.plot_evidence),
        ({"events": Events(*np.ones((4, 2), int)), "X": X, "ax": ax}, plot.plot_events),
        ({"encoding": encoding, "ax": ax}, plot.plot_activations),
        (
            {"learner": SimpleNamespace(objective_history_=np.ones(2)), "ax": ax},
            plot.plot_convergence,
        ),
    ]
    return {
        each.__name__: partial(each, **arguments) for arguments, *group in groups for each in group
    }


CALLS = _calls()
"""A valid call of every public function and operator class."""
