"""The one rule by which every ADMM adapts its penalty parameter, rho: residual balancing."""

from .._runtime.arrays import Array, divide, namespace


def rho_may_move(n_steps: int, every: int = 1, until: int = 2000) -> bool:
    """Tell whether to balance at this step. ADMM is only sure to converge once rho stays put."""
    return n_steps % every == 0 and n_steps <= until


def rho_factor(
    primal: Array, dual: Array, power: float = 0.25, bounds: tuple[float, float] = (0.5, 2.0)
) -> Array:
    """Return the factor on each sample's rho that brings two measures of its error together.

    A larger rho lowers the ``primal`` one and raises the ``dual`` one. Measures that answer to
    rho only after many steps need a lower ``power`` and narrower ``bounds``.
    """
    xp = namespace(primal)
    factor = xp.clip(divide(primal, dual) ** power, *bounds)
    return xp.where(dual > 0, factor, 1 + (bounds[1] - 1) * xp.sign(primal))
