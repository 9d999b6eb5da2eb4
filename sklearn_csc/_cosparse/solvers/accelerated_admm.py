"""Analysis l1 with noise under any measurement operator, by accelerated linearised ADMM.

This follows Ouyang, Chen, Lan and Pasiliao (2015), with several ADMM steps for each gradient. An
iteration applies the measurement operator and its adjoint once, at a point between the answer and
a bolder iterate. The ADMM steps move that iterate, and need only the analysis operator, which is
cheap and often diagonal in some basis. The answer is a running average of the iterates.

The multipliers are averaged too. Their defect then telescopes, so that the certificate closes far
sooner than with the latest ones, and single precision is enough for the iterations.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._optim.conjugate_gradients import inner
from ..._optim.rho import rho_factor
from ..._optim.solution import Solution
from ..._optim.stopping import Certificate, iterate
from ..._runtime.arrays import Array, divide, like, namespace
from ...operators import FiniteDifference
from ..analysis import at_least
from ..duality_gap import certify_l1
from ..problem import Data, Settings, System, allowance

_DUAL_WEIGHT = 0.6
_STEERING_GAIN = 0.3
_PATIENCE = 500
"""After this many iterations, a bound that the least alpha still misses is given up."""
_CHECK_EVERY = 20
_RESCALE_EVERY = 5
_LEAST_ALPHA, _MOST_ALPHA = 1e-9, 1e9
"""The range in which a bound on the error may steer alpha, for data and operators of size one."""


class _Scaled(NamedTuple):
    """The problem without the signal that costs nothing, and with data of size one."""

    data: Data
    flat: Array
    """The best signal among those known to have no coefficients."""
    size: Array
    """The unit of the signals."""
    values: Array
    allowance: Array


class State(NamedTuple):
    """The iterates, in the working precision and the units of ``problem``."""

    problem: _Scaled
    alpha: Array
    answer: Array
    iterate: Array
    coefficients: Array
    """Those of ``iterate``."""
    analysis_dual: Array
    mean_analysis_dual: Array
    mean_data_dual: Array
    typical: Array
    """The mean magnitude of the answer's coefficients."""
    step_size: Array
    surplus: Array
    """What the last step left of a bound on the error."""
    n_steps: np.ndarray


def accelerated_admm(system: System, data: Data, settings: Settings) -> Solution:
    """Solve the problem with a penalised or a bounded fit."""
    method = AcceleratedADMM(system, settings)
    return iterate(
        method.step,
        method.certify,
        method.start(data),
        tol=settings.tol,
        max_iter=settings.max_iter,
        check_every=_CHECK_EVERY,
    )


class AcceleratedADMM:
    """The iteration, for a system in double precision."""

    def __init__(self, system: System, settings: Settings, n_admm_steps: int = 3) -> None:
        self.system, self.settings, self._n_admm_steps = system, settings, n_admm_steps
        self.fast = system.in_single_precision if settings.precision > 1e-10 else system
        self.norm = (system.natural_alpha * (system.analysis.squared_norm or 1.0)) ** 0.5
        # The cosine or Fourier transform repairs the multipliers of differences all but alone.
        self._repair_balance = (
            1e-6 if isinstance(system.analysis.source, FiniteDifference) else 1e-2
        )
        self._working = partial(like, reference=self.fast.analysis.reference)
        self._curvature = self._working(system.measurement_bound / self.norm**2)

    def start(self, data: Data, earlier: State | None = None) -> State:
        """Begin at a smoothed back-projection, or where a run on nearly the same data ended."""
        xp, fast, flat = namespace(data.values), self.fast, self.system.flattest(data)
        values = data.values - self.system.measure(flat)
        unit = (inner(values, values) / values.shape[1]) ** 0.5
        unit = xp.where(unit > 0, unit, xp.ones_like(unit))
        values, allowed = (
            self._working(part)
            for part in (values / unit, allowance(data, self.settings) / unit**2)
        )
        problem = _Scaled(data, flat, unit / self.norm, values, allowed)
        if earlier is not None:
            state = earlier._replace(
                problem=problem,
                iterate=earlier.answer,
                coefficients=fast.analysis.forward(earlier.answer),
            )
            return self.with_alpha(state, self.settings.alpha, n_steps=2)
        signals = self._first_guess(problem)
        coefficients = fast.analysis.forward(signals)
        typical, nothing = self._typical(coefficients), xp.zeros_like(coefficients)
        state = State(
            problem,
            # Under a bound, start where the penalty is comparable to the error allowed.
            self._limited(0.3 * allowed / (typical * coefficients.shape[1])),
            *(signals, signals, coefficients, nothing, nothing, xp.zeros_like(values), typical),
            0.7 / typical,
            xp.zeros_like(typical),
            np.zeros(values.shape[0], dtype=int),
        )
        return self.with_alpha(state, self.settings.alpha) if self.settings.alpha else state

    def _first_guess(self, problem: _Scaled) -> Array:
        """Back-project the data. Where nothing is measured, assume the flat signal or else zero."""
        xp, fast, analysis = namespace(problem.values), self.fast, self.fast.analysis
        smoothing = fast.basis.bound * (0.01 / (analysis.squared_norm or 1.0))
        whole = self._working(problem.data.values / (problem.size * self.norm))
        guesses, costs = [], []
        for values, offset in (
            (problem.values, 0.0),
            (whole, self._working(problem.flat / problem.size)),
        ):
            back = fast.basis.forward(fast.measure_adjoint(values / self.norm))
            guess = fast.basis.inverse(back / (self._curvature + smoothing))
            residual = fast.measure(guess) / self.norm - values
            guesses.append(guess - offset)
            costs.append(
                inner(residual, residual) ** 0.5
                * analysis.l1_norm(analysis.forward(guess))[:, None]
            )
        return xp.where(costs[1] < costs[0], guesses[1], guesses[0])

    def with_alpha(self, state: State, alpha: float, n_steps: int = 0) -> State:
        """Go on with another ``alpha``, with the momentum of ``n_steps`` iterations."""
        scaled = alpha / (state.problem.size * self.norm**2)
        scaled = self._working(namespace(scaled).clip(scaled, 1e-15, 1e15))
        return state._replace(alpha=scaled, n_steps=0 * state.n_steps + n_steps)

    def step(self, state: State) -> State:
        """Take one gradient of the misfit, and a few ADMM steps with it."""
        fast, analysis, n_steps = self.fast, self.fast.analysis, int(state.n_steps[0])
        share = 3 / (n_steps + 3)
        lookahead = state.answer + share * (state.iterate - state.answer)
        residual = fast.measure(lookahead) / self.norm - state.problem.values
        data_dual = residual / state.alpha
        gradient = fast.measure_adjoint(data_dual / self.norm)

        step_size = state.step_size
        stiffness = step_size * fast.basis.bound
        response = 1 / (stiffness + self._curvature * (share / state.alpha))
        dual, coefficients, move = state.analysis_dual, state.coefficients, 0.0
        for _ in range(self._n_admm_steps):
            previous, dual = dual, analysis.project(dual + step_size * coefficients)
            slope = fast.basis.forward(gradient + analysis.adjoint(2 * dual - previous))
            move = (stiffness * move - slope) * response
            signals = state.iterate + fast.basis.inverse(move)
            coefficients = analysis.forward(signals)

        recent = 5 / (n_steps + 5)
        state = state._replace(
            answer=state.answer + share * (signals - state.answer),
            iterate=signals,
            coefficients=coefficients,
            analysis_dual=dual,
            mean_analysis_dual=_blend(state.mean_analysis_dual, dual, recent),
            mean_data_dual=_blend(state.mean_data_dual, data_dual, recent),
            n_steps=state.n_steps + 1,
        )
        if n_steps % _RESCALE_EVERY == _RESCALE_EVERY - 1:
            state = self._rescaled(state)
        if self.settings.max_error > 0:
            error = inner(residual, residual) + 2 * state.alpha * inner(
                gradient, signals - lookahead
            )
            reach = fast.basis.inverse(fast.basis.forward(gradient) * response)
            state = self._steered(state, error, 2 * state.alpha * inner(gradient, reach))
        return state

    def signals(self, state: State) -> Array:
        """Return the answer in the system's units and precision."""
        problem = state.problem
        return problem.flat + problem.size * like(state.answer, problem.flat)

    def certify(self, state: State) -> Certificate:
        """Bound the excess of the answer, or of the flat signal where that is better."""
        system, settings, (data, flat, *_) = self.system, self.settings, state.problem
        xp, analysis = namespace(flat), system.analysis
        balance = 0 * data.floor + self._repair_balance / system.natural_alpha
        analysis_dual = like(state.mean_analysis_dual, flat)
        data_dual = like(state.mean_data_dual, flat) / self.norm
        # One step of the repair shows whether all of it is worth its cost.
        change, measured = system.descend(analysis.adjoint(analysis_dual), data_dual, balance)
        multipliers = analysis_dual - analysis.forward(change), data_dual - balance * measured
        signals = system.make_feasible(self.signals(state), data, settings)
        flat_error = inner(*[state.problem.values] * 2)
        if settings.max_error > 0:
            is_flat = flat_error <= state.problem.allowance
        else:
            penalty = (
                state.alpha
                * self.fast.analysis.l1_norm(self.fast.analysis.forward(state.answer))[:, None]
            )
            is_flat = flat_error <= 2 * penalty
        signals = xp.where(is_flat, flat, signals)
        is_last = bool(state.n_steps[0] >= settings.max_iter)
        found = certify_l1(system, settings, data, signals, multipliers, balance, is_last)
        if settings.max_error == 0 or state.n_steps[0] < _PATIENCE:
            return found
        is_hopeless = state.alpha <= 2 * self._limited(0 * state.alpha)
        is_hopeless &= system.squared_error(signals, data) > settings.max_error * (1 + 1e-5)
        # A gap of zero lets the sample leave, and the caller marks it as infeasible.
        return found._replace(
            dual_gap=xp.where(is_hopeless[:, 0], 0 * found.dual_gap, found.dual_gap)
        )

    def _rescaled(self, state: State) -> State:
        """Balance the step size by how far the multipliers and the iterate are from their means."""
        coefficients = self.fast.analysis.forward(state.answer)
        primal, dual = (
            state.coefficients - coefficients,
            state.analysis_dual - state.mean_analysis_dual,
        )
        factor = rho_factor(
            _DUAL_WEIGHT * inner(dual, dual) ** 0.5,
            state.step_size * inner(primal, primal) ** 0.5,
        )
        typical, xp = self._typical(coefficients), namespace(factor)
        step_size = xp.clip(state.step_size * factor * typical, 0.01, 10.0) / typical
        return state._replace(typical=typical, step_size=step_size)

    def _typical(self, coefficients: Array) -> Array:
        analysis = self.fast.analysis
        mean = namespace(coefficients).mean(
            analysis.magnitudes(coefficients), axis=1, keepdims=True
        )
        return at_least(mean, 1e-6 * (analysis.squared_norm or 1.0) ** 0.5)

    def _steered(self, state: State, error: Array, sensitivity: Array) -> State:
        """Move alpha towards where the error is just inside the bound.

        This is a primal-dual step on the bound's multiplier. It follows the iterate's linearised
        ``error``, since the answer's lags behind. ``sensitivity`` is its slope in ``log(alpha)``.
        """
        xp = namespace(error)
        penalty = (
            state.alpha * state.typical * state.coefficients.shape[1] / self.fast.analysis.n_parts
        )
        allowed = state.problem.allowance
        surplus = allowed - self.settings.tol / 2 * xp.minimum(penalty, allowed) - error
        change = _STEERING_GAIN * divide(2 * surplus - state.surplus, sensitivity)
        alpha = self._limited(state.alpha * xp.exp(xp.clip(change, -0.2, 0.2)))
        return state._replace(alpha=alpha, surplus=surplus)

    def _limited(self, alpha: Array) -> Array:
        norm = (self.system.analysis.squared_norm or 1.0) ** 0.5
        return namespace(alpha).clip(alpha, _LEAST_ALPHA / norm, _MOST_ALPHA / norm)


def _blend(mean: Array, latest: Array, share: float) -> Array:
    return mean + share * (latest - mean)
