"""Choosing the linear algebra and the algorithm that suit a cosparse problem."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from ..._optim.solution import Solution, Status
from ..._optim.total_variation import denoise_total_variation
from ..._runtime.arrays import Array, is_complex, is_host, namespace, real_dtype, to_host, zeros
from ..._runtime.memory import BATCH_BYTES, batches, require_memory
from ...operators import FiniteDifference, PartialFourier
from ...operators._linear_map import LinearMap, Operator
from ..analysis import Analysis
from ..dense_system import DenseSystem
from ..duality_gap import l1_cosupports
from ..matrix_free_system import FourierSystem, GeneralSystem
from ..problem import Data, Settings, System, pack, unpack
from .debias import debias
from .greedy_analysis_pursuit import greedy_analysis_pursuit
from .interior_point import interior_point
from .primal_dual import primal_dual
from .reweighted import reweighted

Algorithm: TypeAlias = Callable[[Any, Data, Settings], Solution]

_SMALL = 512
"""Signals up to this length are always handled as dense matrices."""
_MEDIUM = 1500
"""And up to this length, unless the Fourier transform makes the measurements diagonal."""
_MOST_DENSE_ENTRIES = 2**24
_CACHE_BYTES = 2**24


class Operators(NamedTuple):
    """A problem's checked operators. ``measurement=None`` is the identity."""

    measurement: Operator | None
    analysis: Operator
    isotropic: bool


def make_system(operators: Operators, reference: Array) -> System:
    """Prepare the operators on the device of ``reference``, in double precision."""
    reference = zeros((0,), reference, namespace(reference).float64)
    measurement, (n_rows, n_features) = operators.measurement, operators.analysis.shape
    require_memory(160.0 * (n_rows + n_features), f"An analysis of shape {n_rows, n_features}")
    analysis = Analysis(operators.analysis, reference, operators.isotropic)
    mask = measurement.mask if isinstance(measurement, PartialFourier) else None
    if measurement is None:
        measurement = scipy.sparse.eye_array(n_features, format="csr")
        mask = None if analysis.grid is None else np.ones(analysis.grid, dtype=bool)
    linear = LinearMap(measurement, reference)
    is_single = str(getattr(measurement, "dtype", "")).endswith(("float32", "complex64"))
    cutoff = 1e-6 if is_single else 1e-11
    is_short = n_features <= (_MEDIUM if mask is None else _SMALL)
    if is_short and (n_rows + linear.shape[0]) * n_features <= _MOST_DENSE_ENTRIES:
        return DenseSystem(linear, analysis, cutoff)
    if mask is not None:
        return FourierSystem(linear, analysis, mask)
    return GeneralSystem(linear, analysis, cutoff)


def check_unique(system: System) -> None:
    """Refuse a problem that has no unique answer."""
    if system.has_blind_spot():
        raise ValueError(
            "The null spaces of measurement and analysis meet: a non-zero signal is invisible to "
            "both, so no unique answer exists. Add measurements that see it (for differences, the "
            "signal's mean, which is frequency zero), or add rows to analysis."
        )


class Solver:
    """One way of solving a problem, ready to be called on batches of measurements.

    A ``tol`` of zero in the settings stands for the default of the algorithm chosen. A
    solution's estimate holds the signals, joined by ``pack`` to their cosupports if asked.
    """

    def __init__(
        self, operators: Operators, solver: str, settings: Settings, debiased: bool, data: Array
    ) -> None:
        self.operators, self.debiased = operators, debiased
        denoises = operators.measurement is None
        on_grid = isinstance(operators.analysis, FiniteDifference)
        is_plain = on_grid and operators.analysis.boundary == "valid" and settings.max_error == 0
        self.is_direct = denoises and solver == "l1" and (settings.is_exact or is_plain)
        if debiased or not self.is_direct:
            self.system = make_system(operators, data)
            if isinstance(self.system, DenseSystem):  # Larger systems are probed once, by fit.
                check_unique(self.system)
        if self.is_direct:
            is_series = on_grid and len(operators.analysis.signal_shape) == 1  # Solved exactly.
            tol = max(1e-10, 100 * settings.precision) if is_series else 1e-4
            self.settings = settings._replace(tol=settings.tol or tol)
            return
        self.algorithm, tol = _choose(self.system, solver, settings)
        self.settings = settings._replace(tol=settings.tol or tol)
        if settings.selection_factor is None and settings.rows_per_step is None:
            self.settings = self.settings._replace(**_default_selection(self.system))

    def split(self, measurements: Array, n_workers: int) -> list[Array]:
        """Cut the samples into batches that fit in memory or, on the CPU, in the cache."""
        n_samples, (n_rows, n_features) = measurements.shape[0], self.operators.analysis.shape
        size = 160 * (n_rows + n_features)
        if not self.is_direct and isinstance(self.system, DenseSystem):
            n_unknowns = self.system.unknowns(self.settings.is_exact)[0].shape[0]
            size += 0 if self.algorithm is primal_dual else 8 * n_unknowns * (n_rows + n_unknowns)
        budget = _CACHE_BYTES if is_host(measurements) else BATCH_BYTES
        return [measurements[part, :] for part in batches(n_samples, size, n_workers, budget)]

    def __call__(self, measurements: Array, with_cosupports: bool) -> Solution:
        xp, settings = namespace(measurements), self.settings
        debiased = self.debiased and not (self.is_direct and settings.is_exact)
        if self.is_direct:
            solution = _denoise(self.operators, settings, measurements, with_cosupports or debiased)
            if not debiased:
                return solution
        double = xp.complex128 if is_complex(measurements) else xp.float64
        data = self.system.reduce(xp.astype(measurements, double), settings)
        if not self.is_direct:
            solution = self.algorithm(self.system, data, settings)
        signals, cosupports = unpack(solution.estimate, self.operators.analysis.shape[1])
        if settings.max_error > 0:
            errors = to_host(self.system.squared_error(signals, data))[:, 0]
            solution = solution.unless(errors > settings.max_error * (1 + 1e-6), Status.INFEASIBLE)
        if debiased:
            signals, solved = debias(
                self.system, data, settings, xp.astype(signals, xp.float64), cosupports
            )
            solution = solution.unless(~to_host(solved)[:, 0], Status.REFIT_FAILED)
        signals = xp.astype(signals, real_dtype(measurements))
        return solution._replace(estimate=pack(signals, cosupports) if with_cosupports else signals)


def _denoise(
    operators: Operators, settings: Settings, signals: Array, with_cosupports: bool
) -> Solution:
    """Denoise by total variation, in the data's own precision; an exact fit is the data."""
    xp, operator = namespace(signals), operators.analysis
    make_analysis = partial(Analysis, operator, signals, operators.isotropic)
    if settings.is_exact:
        analysis = make_analysis()
        objective = to_host(analysis.l1_norm(analysis.forward(signals))).astype(np.float64)
        estimate = xp.asarray(signals, copy=True)
        if with_cosupports:
            estimate = pack(signals, analysis.vanishing(signals, 0.0, settings.precision))
        return Solution.exact(estimate, objective)
    solution = denoise_total_variation(
        xp.reshape(signals, (-1, *operator.signal_shape)),
        settings.alpha,
        isotropic=operators.isotropic,
        tol=settings.tol,
        max_iter=settings.max_iter,
    )
    estimate = xp.reshape(solution.estimate, signals.shape)
    if with_cosupports:
        analysis_dual = operator._from_field(solution.dual)
        estimate = pack(estimate, l1_cosupports(make_analysis(), estimate, analysis_dual, settings))
    return solution._replace(estimate=estimate, dual=None)


def _choose(system: System, solver: str, settings: Settings) -> tuple[Algorithm, float]:
    """Return the algorithm and its default tolerance."""
    is_dense = isinstance(system, DenseSystem)
    if solver != "l1":
        tol = max(1e-8 if is_dense else 1e-6, 100 * settings.precision)
        return (greedy_analysis_pursuit if solver == "gap" else reweighted), tol
    if is_dense and settings.max_error == 0 and not system.analysis.isotropic:
        return interior_point, 1e-8
    return primal_dual, 1e-5 if is_dense else 1e-3


def _default_selection(system: System) -> dict[str, Any]:
    """One row a step is best; a large problem can afford only some tens of steps."""
    if system.analysis.shape[1] <= _SMALL:
        return {"rows_per_step": 1}
    return {"rows_per_step": math.ceil(system.n_measurements / 40), "selection_factor": 0.3}
