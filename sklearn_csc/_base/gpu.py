"""Running an estimator's methods on the GPU that holds their input."""

from collections.abc import Callable, Generator, Iterator
from functools import wraps
from typing import Any

from .._runtime.arrays import on_gpu_of

METHODS = (
    "transform",
    "predict",
    "staged_predict",
    "encode",
    "score",
    "inverse_transform",
    "find_events",
    "find_outliers",
)
"""Those that take ``X``, besides the fits, for which ``atomic`` does this."""


def on_gpu_of_input(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make the GPU of ``X`` current during the call, and during each step of a generator."""

    @wraps(method)
    def placed(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        with on_gpu_of(X):
            result = method(self, X, *args, **kwargs)
        return _stepwise(X, result) if isinstance(result, Generator) else result

    return placed


def _stepwise(X: Any, stages: Iterator[Any]) -> Iterator[Any]:
    while True:
        with on_gpu_of(X):
            stage = next(stages, None)
        if stage is None:
            return
        yield stage
