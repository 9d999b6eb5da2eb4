"""Several analysis operators as one."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._runtime.arrays import Array, namespace
from ._linear_map import LinearMap, Operator, PreparedOperator, check_operator
from ._row_operator import Product, RowOperator


def check_analysis(value: Any) -> Operator | list[Operator]:
    """Validate an analysis operator, or a list of them, which stays a list."""
    is_list = isinstance(value, list | tuple)
    if not (is_list and any(len(getattr(part, "shape", ())) == 2 for part in value)):
        return check_operator("analysis", value)
    parts = [check_operator(f"analysis[{index}]", part) for index, part in enumerate(value)]
    if len({part.shape[1] for part in parts}) > 1:
        raise ValueError(
            f"analysis lists operators of shapes {[tuple(part.shape) for part in parts]}. Give "
            "each one column for each entry of the signal."
        )
    return parts


def stacked(analysis: Operator | list[Operator]) -> Operator:
    """Return a checked analysis as one operator."""
    if not isinstance(analysis, list):
        return analysis
    return analysis[0] if len(analysis) == 1 else Stack(analysis)


class Stack(PreparedOperator):
    """The rows of real operators, one after the other."""

    def __init__(self, operators: list[Operator]) -> None:
        self.weights, self.parts = zip(*map(_unscaled, operators), strict=True)
        grids = {getattr(part, "signal_shape", None) for part in self.parts} - {None}
        if len(grids) == 1:
            self.signal_shape = grids.pop()
        n_rows = sum(int(part.shape[0]) for part in self.parts)
        super().__init__(np.float64, (n_rows, int(self.parts[0].shape[1])))

    def _products(self, reference: Array) -> tuple[Product, Product]:
        maps = [LinearMap(part, reference) for part in self.parts]
        spans = pairwise(accumulate((each.shape[0] for each in maps), initial=0))
        terms = list(zip(self.weights, maps, spans, strict=True))

        def forward(rows: Array) -> Array:
            bands = [each.forward(weight * rows) for weight, each, _ in terms]
            return namespace(rows).concat(bands, axis=1)

        def adjoint(rows: Array) -> Array:
            return sum(weight * each.adjoint(rows[:, a:b]) for weight, each, (a, b) in terms)

        return forward, adjoint

    def _power_spectrum(self) -> np.ndarray | None:
        """Add up the parts' spectra, if all have one on the same grid."""
        if not (
            hasattr(self, "signal_shape") and all(isinstance(p, RowOperator) for p in self.parts)
        ):
            return None
        total = 0
        for weight, part in zip(self.weights, self.parts, strict=True):
            if (spectrum := part._power_spectrum()) is None:
                return None
            total = total + weight**2 * spectrum
        return np.asarray(total)


def _unscaled(operator: Operator) -> tuple[float, Operator]:
    """Take ``weight * operator`` apart, since SciPy's product hides what the operator is."""
    if type(operator).__name__ == "_ScaledLinearOperator":
        part, weight = operator.args
        if isinstance(part, RowOperator):
            return float(weight), part
    return 1.0, operator
