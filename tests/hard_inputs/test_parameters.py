"""Every argument is checked, takes effect, and cannot ask for more memory than there is."""

import inspect
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import coo_array

import sklearn_csc
from sklearn_csc import datasets, guarantees, operators, plot, preprocessing, restoration
from sklearn_csc._runtime import memory

from helpers.subjects import (
    ALGORITHMS,
    ANALYSIS,
    ATOMS,
    CALLS,
    CODES,
    CONVOLUTIONAL,
    ESTIMATORS,
    FEATURES,
    FILTERS,
    MEASUREMENT,
    X,
    answer,
    assert_close,
    changed,
    each,
    fit_answer,
)

ARGUMENTS = [
    (name, argument)
    for name, estimator in ESTIMATORS.items()
    for argument in estimator.get_params()
]
OPTIONS = {
    "boundary": "circular",
    "penalty": "l1inf",
    "pooling": "stats",
    "device": "cuda",
    "variant": "coupled",
    "shrinkage": "learned",
    "training": "layerwise",
    "wavelet": "haar",
}
NONSENSE = ("typo", np.nan, -7.5, 10**400, 1j, object())


def names(argument):
    return pytest.raises((ValueError, TypeError), match=rf"\b{argument}\b")


def test_the_tables_hold_the_whole_public_api():
    covered = {type(estimator).__name__ for estimator in ESTIMATORS.values()}
    covered |= {call.func.__name__ for call in CALLS.values()}
    for module in (sklearn_csc, datasets, guarantees, operators, plot, preprocessing, restoration):
        for name in getattr(module, "__all__", dir(module)):
            value = getattr(module, name)
            if inspect.isfunction(value) or hasattr(value, "fit") or hasattr(value, "matvec"):
                assert name in covered


@each(ESTIMATORS)
def test_nonsense_for_any_argument_of_an_estimator_is_refused_by_name(estimator):
    for argument in estimator.get_params():
        for value in NONSENSE:
            with names(argument):
                changed(estimator, **{argument: value}).fit(X)


@each(CALLS, "call")
def test_nonsense_for_any_argument_of_a_function_is_refused_by_name(call):
    for argument in inspect.signature(call.func).parameters.keys() - {"line_options"}:
        for value in NONSENSE:
            if (argument, value) != ("snr", -7.5):
                with names(argument):
                    call(**{argument: value})


def test_a_misspelt_option_lists_the_valid_ones():
    for name, argument in ARGUMENTS:
        if (
            valid := "auto"
            if argument == "solver" and name in CONVOLUTIONAL
            else OPTIONS.get(argument)
        ):
            with pytest.raises(ValueError, match=f"{argument}='typo'.*'{valid}'"):
                changed(name, **{argument: "typo"}).fit(X)
    for name, valid in (("cosparse", "reweighted"), ("block_lasso", "ista")):
        with pytest.raises(ValueError, match=f"solver='typo'.*'{valid}'"):
            changed(name, solver="typo").fit(X)
    for call in CALLS.values():
        for argument in OPTIONS.keys() & inspect.signature(call.func).parameters.keys():
            with pytest.raises(ValueError, match=f"{argument}='typo'.*'{OPTIONS[argument]}'"):
                call(**{argument: "typo"})


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        ("sparse_coder", {"penalty": "l1", "solver": "stripe_admm"}),
        ("sparse_coder", {"penalty": "l0", "solver": "working_set"}),
        ("sparse_coder", {"penalty": "l0", "alpha": 0}),
        ("learner", {"n_components": 2, "dict_init": ATOMS}),
        ("learner", {"atom_shape": 4, "dict_init": ATOMS}),
        ("learner", {"alpha": 1.0, "coder": sklearn_csc.ConvolutionalOMP()}),
        (
            "learner",
            {"boundary": "valid", "coder": sklearn_csc.ConvolutionalOMP(boundary="circular")},
        ),
        ("learner", {"boundary": "valid", "atom_shape": 24}),
        ("omp", {"boundary": "valid", "dictionary": np.ones((2, 24))}),
        ("cosparse", {"alpha": 1.0, "max_error": 1.0}),
        ("cosparse", {"isotropic": True, "analysis": ANALYSIS}),
        ("cosparse", {"measurement": MEASUREMENT, "analysis": np.eye(5)}),
        ("cosparse", {"measurement": MEASUREMENT, "signal_shape": (5, 5)}),
        ("block_lasso", {"measurement": MEASUREMENT[:5], "n_vectors": 1}),
        ("unfolded", {"measurement": MEASUREMENT[:5], "n_vectors": 23}),
    ],
)
def test_a_conflicting_pair_names_both(name, pair):
    with pytest.raises(ValueError, match="".join(rf"(?=.*\b{argument})" for argument in pair)):
        changed(name, **pair).fit(X)


@each(ESTIMATORS)
def test_numpy_scalars_serve_as_numbers(estimator):
    numbers = {
        "alpha": 5000.0,
        "sigma": 2.0,
        "patch_error": 400.0,
        "n_nonzero_coefs": 3,
        "n_jobs": 1,
    }
    arguments = {name: numbers.get(name, value) for name, value in estimator.get_params().items()}
    if "dict_init" in arguments:
        arguments["alpha"] = 20.0
    scalars = {name: np.array(value)[()] for name, value in arguments.items() if np.isscalar(value)}
    result = fit_answer(estimator, X.astype(np.float32), **scalars)
    assert result.dtype == np.float32
    assert_close(result, fit_answer(estimator, X.astype(np.float32), **arguments), 1e-3)


CHANGES = {
    "alpha": 5e3,
    "alpha_ratio": 0.5,
    "dictionary": ATOMS[:, ::-1],
    "measurement": MEASUREMENT[::-1],
    "analysis": np.eye(29),
    "boundary": "circular",
    "patch_error": 5e3,
    "penalty": "l0",
    "block_size": 3,
    "n_layers": 3,
    "variant": "amp",
    "coder": sklearn_csc.ConvolutionalOMP(),
    "n_components": 2,
    "taper": 1.0,
    "positive_code": True,
    "n_nonzero_coefs": 1,
    "debias": True,
    "sigma": 1.0,
    "pooling": "max",
    "n_dictionaries": 2,
    "locality": 1.0,
}
FOR_TRAINING = ("n_components", "taper")


@pytest.mark.parametrize(
    ("name", "argument"),
    [pair for pair in ARGUMENTS if pair[1] in CHANGES and pair != ("cosparse", "debias")],
)
def test_set_params_takes_effect_or_asks_for_a_new_fit(name, argument, recwarn):
    change = {argument: CHANGES[argument]}
    fitted, expected = changed(name).fit(X), changed(name, **change).fit(X).transform(X)
    before = fitted.transform(X)
    assert not np.array_equal(before, expected)
    recwarn.clear()
    fitted.set_params(**change)
    if argument == "boundary":
        with pytest.raises(ValueError, match=r"boundary='circular'.*fit again"):
            fitted.transform(X)
    elif np.array_equal(now := fitted.transform(X), before):
        assert argument in FOR_TRAINING or f"{argument} has been set" in str(recwarn.pop().message)
    else:
        assert_close(now, expected)
    assert_close(fitted.fit(X).transform(X), expected)
    assert not recwarn


@pytest.mark.filterwarnings("error")
def test_another_penalty_acts_at_once_under_an_alpha_that_was_given():
    coder = changed("sparse_coder", alpha=5e3)
    expected = changed(coder, penalty="l0").fit_transform(X)
    assert_close(coder.fit(X).set_params(penalty="l0").transform(X), expected)


@pytest.mark.parametrize("change", [{"solver": "gap"}, {"isotropic": True}], ids=str)
def test_a_weight_derived_from_the_noise_keeps_its_formulation(change, rng):
    images = rng.normal(size=(2, 6, 7))
    fitted = changed(ALGORITHMS["total_variation"]).fit(images)
    expected = fitted.transform(images)
    with pytest.warns(UserWarning, match=f"{next(iter(change))} has been set"):
        assert_close(fitted.set_params(**change).transform(images), expected)


@each(CONVOLUTIONAL)
@pytest.mark.filterwarnings("error")
def test_an_argument_that_is_set_back_needs_no_new_fit(estimator):
    fitted = changed(estimator).fit(X)
    expected, arguments = answer(fitted), fitted.get_params()
    with pytest.raises(ValueError, match=r"channel_axis=1.*fit again"):
        fitted.set_params(channel_axis=1).inverse_transform(CODES)
    assert_close(answer(fitted.set_params(**arguments)), expected)


HUGE = 10**12
LONG = np.broadcast_to(1.0, (1, 10**5))


def _fit(name, data=X, **arguments):
    return lambda: changed(name, **arguments).fit(data).transform(data)


@pytest.mark.parametrize(
    "ask",
    [
        _fit("features", n_dictionaries=HUGE),
        _fit("learner", n_components=HUGE),
        _fit("learner", atom_shape=HUGE),
        _fit("learner", n_components=10**4, atom_shape=10**4),
        _fit("omp", pooling="max", pooling_grid=HUGE),
        _fit("omp", pooling="max", pooling_grid=10**5, pooling_levels=16),
        _fit("omp", LONG, dictionary=np.ones((10**4, 1))),
        _fit(
            "sparse_coder",
            LONG,
            dictionary=np.ones((10**3, 1)),
            alpha=1,
            solver="admm",
            pooling="max",
        ),
        _fit("sparse_coder", LONG, dictionary=np.ones((4, 10**3)), alpha=1, solver="local_admm"),
        _fit(
            "sparse_coder",
            LONG,
            dictionary=np.ones((4, 10**3)),
            alpha=1,
            solver="stripe_admm",
            penalty="l1inf",
        ),
        _fit("patch_coder", LONG, solver="ppxa", patch_error=0.1),
        _fit("high_pass", coo_array((10**6, 10**6))),
        _fit("high_pass", np.broadcast_to(np.uint8(1), (10**6, 10**6))),
        lambda: (
            changed("omp").fit(X).inverse_transform(coo_array((1, 3 * HUGE)), code_shape=(3, HUGE))
        ),
        lambda: guarantees.stripe_sparsity(ATOMS, coo_array((1, 3 * HUGE))),
        _fit("unfolded", n_simulated=HUGE),
        _fit(
            "unfolded",
            np.ones((1, 10**5)),
            measurement=coo_array(([1.0], ([0], [0])), (10**5, 10**5)),
        ),
        _fit("block_lasso", measurement=coo_array(([1.0], ([0], [0])), (23, HUGE))),
        _fit("cosparse", measurement=coo_array(([1.0], ([0], [0])), (23, HUGE))),
    ],
)
def test_an_absurd_problem_is_refused_before_it_is_allocated(ask, capped):
    with pytest.raises(MemoryError, match=r"would take .* GB"):
        ask()


@each({**CONVOLUTIONAL, **FEATURES, **FILTERS})
def test_results_that_cannot_fit_are_refused_before_any_work(estimator, monkeypatch):
    fitted = changed(estimator).fit(X)
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**8)
    with pytest.raises(MemoryError, match="fewer samples at a time"):
        answer(fitted, np.broadcast_to(X[0], (250_000, 23)))


@each(CALLS, "call")
def test_an_absurd_size_is_refused_before_it_is_allocated(call, capped):
    sizes = {
        "n_samples",
        "n_components",
        "n_channels",
        "n_features",
        "n_measurements",
        "n_rows",
        "n_vectors",
    }
    sizes |= {"size", "shape", "atom_shape", "signal_shape", "n_lines", "n_levels", "n_columns"}
    for argument in sizes & inspect.signature(call.func).parameters.keys():
        try:
            call(**{argument: HUGE})  # Formulas and matrix-free operators need no room.
        except (MemoryError, ValueError) as error:
            assert re.search(rf"would take .* GB|\b{argument}\b|{HUGE}", str(error))


@pytest.fixture
def capped():
    """Leave this process 1 GB more address space, and require that little of it is used."""
    resource = pytest.importorskip("resource")
    statm = Path("/proc/self/statm")
    if not statm.exists():
        pytest.skip("needs Linux")
    limits = resource.getrlimit(resource.RLIMIT_AS)
    cap = int(statm.read_text().split()[0]) * resource.getpagesize() + 2**30
    resource.setrlimit(resource.RLIMIT_AS, (cap, limits[1]))
    tracemalloc.start()
    try:
        assert memory.memory_limit() <= cap
        yield
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()
        resource.setrlimit(resource.RLIMIT_AS, limits)
