"""Checks of scalar arguments. Each error names the argument, its value and the cure."""

import sys
from collections.abc import Collection
from numbers import Integral, Real
from types import NoneType
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

_LARGEST_INTEGER = 2**62


def check_option(name: str, value: object, options: Collection[str | None]) -> None:
    """Require ``value`` to be one of ``options``."""
    if not (isinstance(value, (str, NoneType)) and value in options):
        valid = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name}={value!r} is not a valid option. Use one of {valid}.")


def check_flag(name: str, value: object) -> None:
    """Require a boolean."""
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name}={value!r} is not a boolean. Use True or False.")


def check_number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    integer: bool = False,
    optional: bool = False,
) -> None:
    """Require a finite number within the given bounds; ``optional`` admits ``None``."""
    if value is None and optional:
        return
    if (
        isinstance(value, (int, Integral) if integer else (float, int, Real))
        and not isinstance(value, bool)
        and abs(number := _plain(value)) <= (_LARGEST_INTEGER if integer else sys.float_info.max)
        and (at_least is None or number >= at_least)
        and (above is None or number > above)
        and (at_most is None or number <= at_most)
        and (below is None or number < below)
    ):
        return
    bounds = {">=": at_least, ">": above, "<=": at_most, "<": below}
    limits = " and".join(f" {sign} {bound}" for sign, bound in bounds.items() if bound is not None)
    kind = "an integer" if integer else "a finite number"
    if integer and isinstance(value, Integral) and int(value) > _LARGEST_INTEGER:
        kind = "a far smaller integer"
    raise ValueError(
        f"{name}={value!r} is not valid. Use {kind}{limits}{', or None' if optional else ''}."
    )


def check_alpha(value: Any, **bounds: Any) -> None:
    """Require ``alpha`` to be ``"auto"``, ``None`` or a number within the bounds."""
    if not (isinstance(value, str) and value == "auto"):
        try:
            check_number("alpha", value, **bounds, optional=True)
        except ValueError as error:
            raise ValueError(str(error).replace(", or None.", ", 'auto', or None.")) from None


def _plain(value: Any) -> float:
    if type(value) in (int, float):
        return value
    return int(value) if isinstance(value, Integral) else float(value)


def check_shape(name: str, value: Any, *, max_axes: int = 3) -> tuple[int, ...]:
    """Return a length, or a sequence of lengths, as a tuple of positive integers."""
    lengths = (value,) if type(value) is int or not np.iterable(value) else tuple(value)
    if not 1 <= len(lengths) <= max_axes or not all(
        isinstance(length, (int, Integral))
        and not isinstance(length, bool)
        and 0 < int(length) <= _LARGEST_INTEGER
        for length in lengths
    ):
        raise ValueError(f"{name}={value!r} is not a shape. Use 1 to {max_axes} positive integers.")
    return tuple(int(length) for length in lengths)


def check_channel_axis(value: Any, n_axes: int) -> None:
    """Require an axis of a batch other than its first."""
    if (
        not isinstance(value, Integral)
        or isinstance(value, bool)
        or not 0 < abs(int(value)) < n_axes
    ):
        raise ValueError(
            f"channel_axis={value!r} is not an axis of the samples in a batch with {n_axes} axes. "
            "Use 1 for (n, channels, time), -1 for (n, height, width, channels), or None."
        )


def check_verbose(value: Any) -> None:
    """Require a boolean or a level."""
    if not isinstance(value, (bool, np.bool_)):
        check_number("verbose", value, at_least=0, integer=True)


def check_rng(random_state: Any) -> np.random.Generator:
    """Turn ``None``, a seed, a ``RandomState`` or a ``Generator`` into a host generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        legacy = check_random_state(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_state={random_state!r} is not valid. Use None, an integer from 0 to "
            "2**32 - 1, or a NumPy RandomState or Generator."
        ) from error
    return np.random.default_rng(legacy.randint(2**31, size=4))
