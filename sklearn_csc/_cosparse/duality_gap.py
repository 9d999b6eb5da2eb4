"""The duality gap of analysis l1.

Divided by ``alpha``, the problem is to minimise ``||A x||_1 + misfit(M x - y)``. Multipliers ``u``
of magnitude at most one and ``v`` with ``A'u + M'v = 0`` bound it from below.
"""

from functools import partial

from .._optim.conjugate_gradients import conjugate_gradients, inner
from .._optim.stopping import Certificate
from .._runtime.arrays import Array, is_host, namespace, sample_max
from .analysis import Analysis, at_least
from .problem import Data, Settings, System, allowance, pack

_MAX_REPAIR_ITER = 500


def certify_l1(
    system: System,
    settings: Settings,
    data: Data,
    signals: Array,
    multipliers: tuple[Array, Array],
    balance: Array,
    thorough: bool = True,
) -> Certificate:
    """Certify feasible, nearly optimal signals and multipliers.

    Making the multipliers feasible costs a linear solve. Unless ``thorough``, a sample that would
    fail even without it is spared that, and is bounded by zero alone.
    """
    xp, analysis = namespace(signals), system.analysis
    coefficients, residual = analysis.forward(signals), system.measure(signals) - data.values
    primal = analysis.l1_norm(coefficients)[:, None]
    rounding = 8 * xp.finfo(signals.dtype).eps
    noise = analysis.rounding(signals, rounding)[:, None] + rounding * system.coefficient_scale(
        data
    )
    noise = analysis.shape[0] * noise
    if settings.is_exact:  # Only rounding is left, which large multipliers would magnify.
        residual = 0 * residual
    if settings.alpha > 0:
        primal = primal + inner(residual, residual) / (2 * settings.alpha)
        noise = noise + rounding**2 * inner(data.values, data.values) / settings.alpha

    def gap_of(analysis_dual: Array, data_dual: Array) -> Array:
        shrink = 1 / at_least(sample_max(analysis.magnitudes(analysis_dual)), 1.0)[:, None]
        size = shrink**2 * inner(data_dual, data_dual)
        conjugate = settings.alpha * size / 2 + (allowance(data, settings) * size) ** 0.5
        dual = (
            shrink * (inner(analysis_dual, coefficients) + inner(data_dual, residual)) - conjugate
        )
        return at_least(primal - at_least(dual, 0.0) - noise, 0.0)

    hopeful = (gap_of(*multipliers) <= settings.tol * primal) | thorough
    if settings.max_error > 0:  # A rough pseudo-inverse may fall short of the bound.
        slack = 1e-7 * settings.max_error + rounding * inner(data.values, data.values) * rounding
        hopeful = hopeful & (inner(residual, residual) <= allowance(data, settings) + slack)
    analysis_dual, data_dual, repaired = _repair(system, *multipliers, balance, hopeful)
    gap = xp.where(
        hopeful & repaired, gap_of(analysis_dual, data_dual), at_least(primal - noise, 0.0)
    )
    objective = primal
    if settings.alpha > 0:
        objective, gap = settings.alpha * primal + data.floor / 2, settings.alpha * gap
    cosupports = l1_cosupports(analysis, signals, multipliers[0], settings)
    return Certificate(pack(signals, cosupports), objective[:, 0], gap[:, 0])


def l1_cosupports(
    analysis: Analysis, signals: Array, analysis_dual: Array, settings: Settings
) -> Array:
    """At the optimum a row's coefficient is zero or its multiplier is of magnitude one.

    Mark the rows that are nearer to the first.
    """
    sizes, slack = (
        analysis.magnitudes(analysis.forward(signals)),
        1 - analysis.magnitudes(analysis_dual),
    )
    limits = (slack + settings.tol) * sample_max(sizes)[:, None]
    return sizes <= limits + analysis.rounding(signals, settings.precision)[:, None]


def _repair(
    system: System, analysis_dual: Array, data_dual: Array, balance: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """Project the multipliers onto ``A'u + M'v = 0``; also return a column of successes."""
    xp, analysis = namespace(analysis_dual), system.analysis

    def hessian(signals: Array) -> Array:
        measured = system.measure_adjoint(balance * system.measure(signals))
        return analysis.adjoint(analysis.forward(signals)) + measured

    if is_host(wanted) and not wanted.any():
        return analysis_dual, data_dual, wanted
    precondition = partial(system.precondition, balance=balance)
    defect = (analysis.adjoint(analysis_dual) + system.measure_adjoint(data_dual)) * xp.astype(
        wanted, analysis_dual.dtype
    )
    change, solved = conjugate_gradients(hessian, precondition, defect, 1e-4, _MAX_REPAIR_ITER)
    return (
        analysis_dual - analysis.forward(change),
        data_dual - balance * system.measure(change),
        solved,
    )
