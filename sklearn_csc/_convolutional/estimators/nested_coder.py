"""The coder inside a learner: the default one, or the user's with the learner's arguments."""

import inspect
from typing import Any

import numpy as np
from sklearn.base import clone

from ..solvers.catalogue import choose_solver
from ..solvers.solver import Solver
from ..solvers.working_set import working_set
from .fixed_dictionary import FixedDictionaryCoder
from .sparse_coder import ConvolutionalSparseCoder

_LAYOUT = ("boundary", "channel_axis", "signal_shape", "allow_nan", "device")
_FORMULATION = ("alpha", "alpha_ratio", "positive_code")
_STEPS_ON_DEVICE = 20
_TRAINING_TOL = 1e-2


def configure_coder(learner: Any) -> FixedDictionaryCoder:
    """Return an unfitted coder. An argument may be set on it or on the learner, but not differ."""
    coder = ConvolutionalSparseCoder() if learner.coder is None else learner.coder
    if not isinstance(coder, FixedDictionaryCoder):
        raise ValueError(
            f"coder={coder!r} is not a convolutional coder. Use an instance of "
            "ConvolutionalSparseCoder, ConvolutionalOMP or PatchConstrainedCoder, or None."
        )
    if coder.dictionary is not None:
        raise ValueError("coder has a dictionary, which would be ignored. Pass it as dict_init.")
    ours, theirs = _given(learner, _LAYOUT + _FORMULATION), _given(coder, _LAYOUT + _FORMULATION)
    for name, value in theirs.items():
        if (name in ours or name in _LAYOUT) and not np.array_equal(value, getattr(learner, name)):
            raise ValueError(
                f"{name}={getattr(learner, name)!r} conflicts with coder__{name}={value!r}. "
                "Set it on the learner alone."
            )
    for name in ours.keys() - coder.get_params().keys():
        raise ValueError(
            f"{name}={ours[name]!r} has no meaning for coder={type(coder).__name__}. Leave it out."
        )
    return clone(coder).set_params(**ours, n_jobs=learner.n_jobs, pooling=None)


def training_solver(coder: FixedDictionaryCoder, on_host: bool) -> Solver | None:
    """Return how to code between atom updates, where a rough answer is enough."""
    if coder._solver(on_host=True).solve is not working_set:
        solver = coder._solver(on_host)
        return solver.until(max(solver.tol, _TRAINING_TOL))
    # FISTA, because ADMM would lose its multipliers at every warm start.
    return None if on_host else choose_solver("l1", "fista", on_host).until(0.0, _STEPS_ON_DEVICE)


def _given(estimator: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the named arguments that are not at their defaults."""
    arguments = inspect.signature(type(estimator)).parameters
    values = {name: getattr(estimator, name) for name in names if name in arguments}
    return {
        name: value
        for name, value in values.items()
        if not np.array_equal(value, arguments[name].default)
    }
