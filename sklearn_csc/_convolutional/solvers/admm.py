"""A penalised problem by ADMM in the Fourier domain, with rho adapted for each sample.

The codes ``z`` are split from a sparse copy ``y``. Each iteration solves

    z = argmin  rho * ||z - (y - u)||^2 + sigma * ||D z - b||^2

exactly, one small system for each frequency, and thresholds ``z + u`` into ``y``. With a circular
boundary and the plain squared loss, ``b`` is the signal and sigma is one. Otherwise the loss is not
diagonal in frequency, so the model ``D z`` is split from a copy as well (mask decoupling), and the
margins of the FFT grid count as missing entries.
"""

from typing import NamedTuple

from ..._optim.rho import rho_factor, rho_may_move
from ..._optim.solution import Solution
from ..._optim.stopping import Certificate, iterate
from ..._runtime.arrays import (
    Array,
    complex_dtype,
    divide,
    namespace,
    per_sample,
    sample_max,
    sample_sum,
    zeros,
)
from ..model.convolution import Convolution
from ..model.geometry import crop, pad_end
from ..objective.duality_gap import DenseData, certify, dense_start
from ..objective.penalty import SeparablePenalty
from ..objective.problems import PenalizedProblem

_RELAXATION = 1.8
_DECOUPLED_SIGMA = 0.15
_RESIDUAL_RATIO = 2.0
_BALANCE_EVERY = 5


class _State(NamedTuple):
    data: DenseData
    rho: Array
    sparse: Array
    code_dual: Array
    model: Array
    """The copy of ``D z`` on the whole grid; the signal itself if there is no such split."""
    model_dual: Array
    direction: Array
    """The data term's multiplier, which is nearly dual feasible long before the residual is."""


def admm(
    problem: PenalizedProblem[SeparablePenalty],
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Solve to a relative duality gap of ``tol``, on the device of the signals."""
    splitting = Splitting(problem, n_threads)
    return iterate(
        splitting.step, splitting.certify, splitting.start(start), tol=tol, max_iter=max_iter
    )


class Splitting:
    """Works on unit-norm atoms and signals of unit peak, so that rho has no units."""

    def __init__(self, problem: PenalizedProblem[SeparablePenalty], n_threads: int) -> None:
        self.problem, self.n_steps = problem, 0
        self.xp = xp = namespace(problem.signals)
        self.original = Convolution(problem.atoms, problem.spatial, problem.boundary, n_threads)
        inverse_norms = divide(xp.ones_like(self.original.energy), xp.sqrt(self.original.energy))
        self.scales = xp.reshape(inverse_norms, (-1,) + (1,) * len(problem.spatial))
        atoms = problem.atoms * per_sample(inverse_norms, problem.atoms)
        self.convolution = Convolution(atoms, problem.spatial, problem.boundary, n_threads)
        self.decoupled = not (
            problem.boundary == "circular"
            and problem.data_weights is None
            and problem.loss.is_squared
        )
        self.sigma = _DECOUPLED_SIGMA if self.decoupled else 1.0
        ones = xp.ones_like(inverse_norms)
        self.eigenvalues, self.eigenvectors = self.convolution.channel_eigensystem(ones)

    def start(self, codes: Array | None) -> _State:
        grid, data = self.convolution.grid, DenseData.of(self.problem)
        sparse = pad_end(divide(dense_start(self.problem, codes), self.scales), grid)
        model = pad_end(data.signals, grid)
        rho = zeros((model.shape[0],), model) + 1
        nothing = self.xp.zeros_like(model)
        return _State(data, rho, sparse, self.xp.zeros_like(sparse), model, nothing, nothing)

    def step(self, state: _State) -> _State:
        convolution, data = self.convolution, state.data
        anchor, target = state.sparse - state.code_dual, state.model - state.model_dual
        error = convolution.to_spectrum(target) - convolution.mix(convolution.to_spectrum(anchor))
        ratio = state.rho / self.sigma
        correction = self._solve_shifted(error, ratio)
        codes = anchor + convolution.from_spectrum(convolution.unmix(correction))
        direction = convolution.from_spectrum(correction) * per_sample(state.rho, target)

        pushed = state.sparse + _RELAXATION * (codes - state.sparse) + state.code_dual
        steps = data.alphas / per_sample(state.rho, codes)
        shrunk = self.problem.penalty.prox(
            crop(pushed, convolution.code_lengths), steps, self.scales
        )
        sparse = pad_end(shrunk, convolution.grid)
        new = state._replace(sparse=sparse, code_dual=pushed - sparse, direction=direction)
        if self.decoupled:
            new = self._fit_data(new, target - direction / self.sigma)
        self.n_steps += 1
        if rho_may_move(self.n_steps, _BALANCE_EVERY):
            new = self._balance(new, codes, state.sparse)
        return new

    def certify(self, state: _State) -> Certificate:
        codes = crop(state.sparse, self.convolution.code_lengths) * self.scales
        direction = crop(state.direction, self.problem.spatial)
        return certify(self.problem, self.original, codes, state.data, direction)

    def _solve_shifted(self, spectra: Array, shift: Array) -> Array:
        """Apply the inverse of ``D D* + shift`` at each frequency."""
        xp = self.xp
        columns = xp.moveaxis(spectra, 1, -1)
        gains = xp.astype(
            1 / (self.eigenvalues + per_sample(shift, columns)), complex_dtype(spectra)
        )
        if (basis := self.eigenvectors) is None:
            return xp.moveaxis(columns * gains, -1, 1)
        rotated = (columns[..., None, :] @ xp.conj(basis))[..., 0, :]
        return xp.moveaxis((basis @ (rotated * gains)[..., None])[..., 0], -1, 1)

    def _fit_data(self, state: _State, model: Array) -> _State:
        """The proximal step of the weighted data term."""
        data, grid = state.data, self.convolution.grid
        pushed = state.model + _RELAXATION * (model - state.model) + state.model_dual
        residuals = data.signals - crop(pushed, self.problem.spatial)
        excess = residuals - self.problem.loss.prox(residuals, data.weights, 1 / self.sigma)
        excess = pad_end(excess, grid)
        return state._replace(model=pushed + excess, model_dual=-excess)

    def _balance(self, state: _State, codes: Array, previous: Array) -> _State:
        """Move rho so that the relative primal and dual residuals approach each other."""
        xp = self.xp
        unit = per_sample(sample_max(xp.abs(state.data.signals)), codes)

        def norm(array: Array) -> Array:
            return xp.sqrt(sample_sum(divide(array, unit) ** 2))

        primal = divide(norm(codes - state.sparse), xp.maximum(norm(codes), norm(state.sparse)))
        dual = divide(norm(state.sparse - previous), norm(state.code_dual))
        rho = xp.clip(state.rho * rho_factor(primal, _RESIDUAL_RATIO * dual), 1e-6, 1e6)
        return state._replace(
            rho=rho, code_dual=state.code_dual * per_sample(state.rho / rho, codes)
        )
