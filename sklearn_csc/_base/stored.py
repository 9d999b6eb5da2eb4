"""The format of pickled estimators and operators, and every migration between formats."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from .._runtime.arrays import like

State: TypeAlias = dict[str, Any]

FORMAT_VERSION = 2
"""Raise this in the first release whose state an earlier one would misread or partly ignore."""

_STAMP = "_format_version"
_UNSTAMPED = 1
"""Release 0.1.0 wrote no stamp."""


def _add_atom_shapes(state: State) -> None:
    if "components_" in state:
        n_atoms, *shape = state["components_"].shape
        channel_axis = state.get("_fitted_with", {}).get("channel_axis", state["channel_axis"])
        if channel_axis is not None:
            del shape[channel_axis - (channel_axis > 0)]
        state["atom_shapes_"] = [tuple(shape)] * n_atoms


def _add_huber_threshold(state: State) -> None:
    if "alpha_" in state:
        state["huber_threshold_"] = None


def _even_block_steps(state: State) -> None:
    if "measurement_norm_" in state:
        state["_block_scales"] = None


def _no_extrapolation(state: State) -> None:
    if "thresholds_" in state:
        state["extrapolations_"] = None


def _add_learner_findings(state: State) -> None:
    """The explained variance cannot be known without data: it is NaN until the learner trains."""
    if (usage := state.get("_usage")) is not None:
        state["explained_variance_ratio_"] = usage * np.nan
        state["_explained"] = like(np.zeros((2, usage.shape[0])), usage)
        state["_outlier_limits"] = None


_MIGRATIONS: dict[int, dict[str, Callable[[State], None]]] = {
    1: {
        "ConvolutionalEstimator": _add_atom_shapes,
        "ConvolutionalSparseCoder": _add_huber_threshold,
        "BlockLasso": _even_block_steps,
        "UnfoldedBISTA": _no_extrapolation,
        "FiniteDifference": lambda state: state.setdefault("spacing", None),
        "ConvDictionaryLearning": _add_learner_findings,
    },
}
"""For each format and class name, what edits a state of that format into one of the next.

A state may be unfitted. A new argument of an estimator needs no entry: it gets its default.
"""


class Stored:
    """Stamps pickles with their format, and brings older ones up to date as they open."""

    def __getstate__(self) -> State:
        state: Any = super().__getstate__()
        return {**(state or {}), _STAMP: FORMAT_VERSION}

    def __setstate__(self, state: State) -> None:
        state = _migrated(type(self), dict(state))
        getattr(super(), "__setstate__", vars(self).update)(state)


def _migrated(cls: type, state: State) -> State:
    stored = state.pop(_STAMP, _UNSTAMPED)
    if stored > FORMAT_VERSION:
        raise ValueError(
            f"This {cls.__name__} was stored in format {stored} by a newer release of sklearn_csc, "
            f"and the installed one reads formats up to {FORMAT_VERSION}. Upgrade sklearn_csc."
        )
    ours = [base for base in cls.__mro__ if base.__module__.startswith("sklearn_csc.")]
    if hasattr(cls, "get_params"):
        state = _defaults(ours[0]) | state
    for version in range(stored, FORMAT_VERSION):
        for base in ours:
            if migrate := _MIGRATIONS[version].get(base.__name__):
                migrate(state)
    return state


@cache
def _defaults(cls: type) -> State:
    return {name: each.default for name, each in inspect.signature(cls).parameters.items()}
