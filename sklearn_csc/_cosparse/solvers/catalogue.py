"""Choosing the linear algebra and the algorithm that suit a cosparse problem."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from ..._optim.debias import noise_probes
from ..._optim.solution import Solution, Status
from ..._optim.total_variation import denoise_total_variation
from ..._runtime.arrays import Array, is_host, like, namespace, to_host, zeros
from ..._runtime.memory import BATCH_BYTES, batches, require_memory
from ..._runtime.tasks import uses_threads
from ...operators import FiniteDifference, PartialFourier
from ...operators._linear_map import LinearMap, Operator, is_complex_operator
from ...operators._real_form import as_real, real_form
from ..analysis import Analysis
from ..banded_system import BandedSystem, find_bands
from ..dense_system import DenseSystem
from ..diagnosis import Doubts, diagnose
from ..duality_gap import l1_cosupports
from ..matrix_free_system import FourierSystem, GeneralSystem
from ..missing import SomeRows
from ..problem import Data, Settings, System, pack, unpack
from .accelerated_admm import accelerated_admm
from .bounded_interior_point import bounded_interior_point
from .debias import debias
from .greedy_analysis_pursuit import greedy_analysis_pursuit
from .interior_point import interior_point
from .primal_dual import primal_dual
from .reweighted import reweighted

Algorithm: TypeAlias = Callable[[Any, Data, Settings], Solution]

_SHORT = 256
"""Longer signals are handled as bands, if their operators are banded."""
_SMALL = 512
"""Other signals up to this length, counting real numbers, are handled as dense matrices."""
_MEDIUM = 1500
"""And up to this length, unless the Fourier transform makes the measurements diagonal."""
_MOST_DENSE_ENTRIES = 2**24
_CACHE_BYTES = 2**26
_LEAST_SHARED_ENTRIES = 2**15
"""On smaller batches of a matrix-free problem, threads lose more to the GIL than they gain."""


class Operators(NamedTuple):
    """A problem's checked operators. ``measurement=None`` is the identity."""

    measurement: Operator | None
    analysis: Operator
    isotropic: bool
    complex_signal: bool

    @property
    def is_complex(self) -> bool:
        """Whether measurements have two parts."""
        return self.complex_signal or (
            self.measurement is not None and is_complex_operator(self.measurement)
        )

    def real_rows(self, measurements: Array) -> Array:
        """Return measurements as a system takes them."""
        rows = as_real(measurements, self.is_complex)
        return namespace(rows).astype(rows, namespace(rows).float64)

    def make_analysis(self, reference: Array) -> Analysis:
        return Analysis(self.analysis, reference, self.isotropic, 1 + self.complex_signal)


def make_system(operators: Operators, reference: Array, may_factorize: bool = False) -> System:
    """Prepare the operators on the device of ``reference``, in double precision.

    If the solver ``may_factorize`` them and they are banded, the system is on the host.
    """
    reference = zeros((0,), reference, namespace(reference).float64)
    measurement, n_parts = operators.measurement, 1 + operators.complex_signal
    n_rows, n_features = (n_parts * int(length) for length in operators.analysis.shape)
    require_memory(160.0 * (n_rows + n_features), f"An analysis of shape {n_rows, n_features}")
    analysis = operators.make_analysis(reference)
    mask = measurement.mask if isinstance(measurement, PartialFourier) else None
    is_single = str(getattr(measurement, "dtype", "")).endswith(("float32", "complex64"))
    cutoff = 1e-6 if is_single else 1e-11
    longest = _MEDIUM if mask is None and (measurement is not None or not analysis.grid) else _SMALL
    if isinstance(measurement, SomeRows):  # Few samples would share the factorisation.
        longest = _SHORT
    if measurement is None:
        measurement = scipy.sparse.eye_array(operators.analysis.shape[1], format="csr")
        mask = None if analysis.grid is None else np.ones(analysis.grid, dtype=bool)
    measurement = real_form(measurement, operators.complex_signal)
    is_series = len(analysis.grid or ()) < 2 and not analysis.is_grouped
    if may_factorize and is_series and n_features > _SHORT:
        host = np.empty(0)
        on_host = LinearMap(measurement, host), operators.make_analysis(host)
        if bands := find_bands(*on_host):
            return BandedSystem(*on_host, cutoff, bands)
    linear = LinearMap(measurement, reference)
    if n_features <= longest and (n_rows + linear.shape[0]) * n_features <= _MOST_DENSE_ENTRIES:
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
            "signal's mean, which is frequency zero: the first entry of a mask, not its "
            "centre), or add rows to analysis."
        )


class Solver:
    """One way of solving a problem, ready to be called on batches of measurements.

    A ``tol`` of zero in the settings stands for the default of the algorithm chosen. A solution's
    estimate holds the signals as real rows, joined by ``pack`` to their cosupports if asked.
    """

    def __init__(
        self, operators: Operators, solver: str, settings: Settings, debiased: bool, data: Array
    ) -> None:
        self.operators, self.debiased, analysis = operators, debiased, operators.analysis
        on_grid = isinstance(analysis, FiniteDifference)
        is_plain = on_grid and analysis.boundary == "valid" and analysis.spacing is None
        is_plain = is_plain and settings.max_error == 0 and not operators.complex_signal
        denoises = operators.measurement is None and solver == "l1"
        self.is_direct = denoises and (settings.is_exact or is_plain)
        if debiased or not self.is_direct:
            self.system = make_system(operators, data, not (settings.is_exact or self.is_direct))
            if isinstance(self.system, DenseSystem):  # Larger systems are probed once, by fit.
                check_unique(self.system)
        if self.is_direct:
            is_series = on_grid and len(analysis.signal_shape) == 1  # Solved exactly.
            tol = max(1e-10, 100 * settings.precision) if is_series else 1e-4
            self.settings = settings._replace(tol=settings.tol or tol)
            return
        self.algorithm, tol = _choose(self.system, solver, settings)
        self.settings = _with_selection(self.system, settings._replace(tol=settings.tol or tol))

    def split(self, measurements: Array, n_workers: int) -> list[Array]:
        """Cut the samples into batches that fit in memory or, on the CPU, in the cache."""
        n_samples, n_parts = measurements.shape[0], 1 + self.operators.complex_signal
        n_rows, n_features = (n_parts * length for length in self.operators.analysis.shape)
        size = 160 * (n_rows + n_features) + 80 * measurements.shape[1]
        if not self.is_direct and isinstance(self.system, DenseSystem):
            n_unknowns = self.system.unknowns(self.settings.is_exact)[0].shape[0]
            size += 0 if self.algorithm is primal_dual else 8 * n_unknowns * (n_rows + n_unknowns)
        budget = _CACHE_BYTES if is_host(measurements) else BATCH_BYTES
        has_long_calls = self.is_direct or isinstance(self.system, DenseSystem | BandedSystem)
        if uses_threads() and not has_long_calls:
            n_workers = min(n_workers, max(1, n_samples * n_features // _LEAST_SHARED_ENTRIES))
        return [measurements[part, :] for part in batches(n_samples, size, n_workers, budget)]

    def __call__(
        self, measurements: Array, with_cosupports: bool, n_threads: int
    ) -> tuple[Solution, Doubts]:
        operators, settings = self.operators, self.settings
        debiased = self.debiased and not (self.is_direct and settings.is_exact)
        if self.is_direct:
            rows = as_real(measurements, operators.complex_signal)
            solution = _denoise(operators, settings, rows, with_cosupports or debiased, n_threads)
            if not debiased:
                return solution, Doubts()
        system = self.system
        data = system.reduce(
            like(operators.real_rows(measurements), system.analysis.reference), settings
        )
        if not self.is_direct:
            solution = self.algorithm(system, data, settings)
        signals, cosupports = unpack(like(solution.estimate, data.values), system.analysis.shape[1])
        if settings.max_error > 0:
            errors = to_host(system.squared_error(signals, data))[:, 0]
            solution = solution.unless(errors > settings.max_error * (1 + 1e-6), Status.INFEASIBLE)
            gaps = np.where(solution.status == Status.INFEASIBLE, np.nan, solution.dual_gap)
            solution = solution._replace(dual_gap=gaps)
        doubts = diagnose(system, operators.measurement, settings, measurements, data, signals)
        if debiased:
            noise = like(noise_probes(measurements.shape[1] * (1 + operators.is_complex)), signals)
            probes = system.reduce(noise, settings).values
            signals, solved = debias(system, data, settings, signals, cosupports, probes)
            solution = solution.unless(~to_host(solved)[:, 0], Status.REFIT_FAILED)
        with np.errstate(over="ignore"):
            estimate = like(pack(signals, cosupports) if with_cosupports else signals, measurements)
        xp = namespace(estimate)
        solution = solution.unless(~to_host(xp.all(xp.isfinite(estimate), axis=1)), Status.DIVERGED)
        return solution._replace(estimate=estimate), doubts


def _denoise(
    operators: Operators, settings: Settings, signals: Array, with_cosupports: bool, n_threads: int
) -> Solution:
    """Denoise by total variation, in the data's own precision; an exact fit is the data."""
    xp, operator = namespace(signals), operators.analysis
    make_analysis = partial(operators.make_analysis, signals)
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
        n_threads=n_threads,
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
    if isinstance(system, BandedSystem):
        return (bounded_interior_point, 1e-4) if settings.max_error else (interior_point, 1e-6)
    if is_dense and settings.max_error == 0 and not system.analysis.is_grouped:
        return interior_point, 1e-8
    if is_dense:
        return primal_dual, 1e-5
    is_diagonal = isinstance(system, FourierSystem)
    return (primal_dual if settings.is_exact or is_diagonal else accelerated_admm), 1e-3


def _with_selection(system: System, settings: Settings) -> Settings:
    """Count the rows of Greedy Analysis Pursuit in real numbers, and give it defaults.

    One row a step is best; a large problem can afford only some tens of steps.
    """
    n_parts, n_rows, factor = (
        system.analysis.n_parts,
        settings.rows_per_step,
        settings.selection_factor,
    )
    if factor is None and n_rows is None:
        is_small = system.analysis.shape[1] <= _SMALL
        n_rows = 1 if is_small else math.ceil(system.n_measurements / (40 * n_parts))
        factor = None if is_small else 0.3
    return settings._replace(
        cosparsity=settings.cosparsity and n_parts * settings.cosparsity,
        rows_per_step=n_rows and n_parts * n_rows,
        selection_factor=factor,
    )
