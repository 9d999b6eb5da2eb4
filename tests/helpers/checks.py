import numpy as np
from sklearn.utils import estimator_checks

TRANSFORMER_CHECKS = [
    estimator_checks.check_set_output_transform,
    estimator_checks.check_set_output_transform_pandas,
    estimator_checks.check_set_output_transform_polars,
    estimator_checks.check_global_output_transform_pandas,
    estimator_checks.check_transformer_get_feature_names_out,
    estimator_checks.check_transformer_get_feature_names_out_pandas,
    estimator_checks.check_get_feature_names_out_error,
]


def assert_passes_sklearn_checks(estimator):
    """Run ``check_estimator`` and the checks that it omits; the array API ones must really run."""
    name = type(estimator).__name__
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    passed = {result["check_name"] for result in results if result["status"] == "passed"}
    assert "check_array_api_input" in passed
    estimator_checks.check_dataframe_column_names_consistency(name, estimator)
    if hasattr(estimator, "transform"):
        for check in TRANSFORMER_CHECKS:
            check(name, estimator)


def assert_same_values_on_device(estimator):
    """Run scikit-learn's array API value check on array-api-strict's non-default device."""
    estimator_checks.check_array_api_input_and_values(
        type(estimator).__name__, estimator, "array_api_strict", "device1", "float64"
    )


def assert_adjoint(forward, adjoint, x, y):
    """Assert the adjoint identity <A x, y> = <x, A* y>."""
    np.testing.assert_allclose(np.vdot(forward(x), y), np.vdot(x, adjoint(y)), rtol=1e-10)
