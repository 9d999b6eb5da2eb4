"""Convolutional sparse coding with a given dictionary."""

import math
from typing import Any, Self

from ..._base.arguments import check_flag, check_number
from ..._base.conversion import as_float_array
from ..._base.estimator import atomic
from ..._runtime.arrays import Array, is_host, like, namespace
from ..objective.problems import Problem, SparseProblem
from ..solvers.catalogue import FORMULATIONS, basis_pursuit, choose_solver, with_debiasing
from ..solvers.solver import Solver
from .dispatch import map_problem
from .docstrings import with_shared_docs
from .fixed_dictionary import FixedDictionaryCoder


@with_shared_docs
class ConvolutionalSparseCoder(FixedDictionaryCoder):
    """Sparse codes of signals, images or volumes under a convolutional dictionary.

    For each sample ``x`` the code ``z`` minimises::

        0.5 * ||x - sum_k convolve(z_k, d_k)||^2 + alpha * penalty(z)

    Parameters
    ----------
    {dictionary}
    alpha : float, optional
        The weight of the penalty, in the units of the data. By default set by ``alpha_ratio``.
        Zero is basis pursuit: the least penalty among the codes that fit best.
    alpha_ratio : float, default=0.1
        With ``alpha=None``, alpha as a fraction of the smallest that zeroes every training code.
    penalty : {"l1", "l1inf", "l0"}, default="l1"
        The sum of the coefficients' magnitudes; the largest such sum over a stripe, which is the
        atoms that overlap one atom-sized patch; or the number of non-zeros. ``"l0"`` is not
        convex: hard thresholding finds a local minimum, which depends on the solver.
    solver : str, default="auto"
        Changes the time, not the answer. ``"auto"`` is the compiled ``"working_set"`` for NumPy
        arrays and ``"admm"`` for other arrays, but ``"local_ista"`` with ``"l0"``.

        - ``"l1"``: ``"working_set"``; ``"admm"`` and ``"fista"``, which use FFTs; ``"local_ista"``
          and ``"local_admm"``, which work patch by patch.
        - ``"l1inf"``: ``"working_set"``, ``"admm"`` and ``"stripe_admm"``.
        - ``"l0"``: ``"local_ista"`` and ``"local_admm"``.

        ``"local_admm"`` and ``"stripe_admm"`` store every stripe, so they suit small samples only.
    positive_code : bool, default=False
        Keep the coefficients non-negative.
    penalty_weights : array-like, optional
        Positive factors on each magnitude in the penalty: ``(n_components,)`` for the atoms, or
        for the coefficients ``code_shape_``, that flattened, or a shape that broadcasts to it.
    debias : bool, default=False
        Refit the non-zeros by least squares, on the CPU, which undoes their shrinkage. The
        objective and gap that ``encode`` reports are those from before the refit.
    tol : float, default=1e-3
        Each sample stops once its duality gap is at most ``tol`` times its objective, which is
        then within that fraction of the optimum. Missing it raises a ``ConvergenceWarning``.
        In basis pursuit the objective is the penalty alone, and ``||x - D z|| <= tol * ||x||``
        as well, unless the residual is orthogonal to the atoms to within ``tol``. With ``"l0"``
        there is no gap: one more step would lower the objective by about ``tol**2`` of it at most.
    transform_max_iter : int, optional
        The most iterations for a sample: by default 1,000 rounds of the working set (10,000 with
        ``"l1inf"``), or 20,000 steps of another solver. Basis pursuit and ``"l0"`` allow that many
        in each stage.
    {shared parameters}

    Attributes
    ----------
    alpha_ : float
        The alpha in use, frozen by ``fit``. Silent training data makes it zero.
    {shared attributes}

    Examples
    --------
    >>> from sklearn_csc import ConvolutionalSparseCoder
    >>> from sklearn_csc.datasets import make_convolutional_signals
    >>> X, atoms, _ = make_convolutional_signals(5, 200, random_state=0)
    >>> coder = ConvolutionalSparseCoder(atoms).fit(X)
    >>> coder.code_shape_
    (4, 215)
    >>> bool(coder.encode(X).converged.all())
    True
    """

    def __init__(
        self,
        dictionary: Any = None,
        *,
        alpha: float | None = None,
        alpha_ratio: float = 0.1,
        penalty: str = "l1",
        solver: str = "auto",
        positive_code: bool = False,
        penalty_weights: Any = None,
        debias: bool = False,
        tol: float = 1e-3,
        transform_max_iter: int | None = None,
        boundary: str = "full",
        channel_axis: int | None = None,
        signal_shape: Any = None,
        allow_nan: bool = False,
        pooling: str | None = None,
        pooling_grid: Any = 1,
        pooling_levels: int = 1,
        sparse_output: bool = False,
        device: str | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._store_arguments(locals())

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the dictionary against the data, and freeze alpha.

        Parameters
        ----------
        X : array-like of shape (n_samples, *spatial), with any channel axis
        y : ignored

        Returns
        -------
        self
        """
        signals = self._fit_dictionary(X)
        data = Problem(signals, self._atoms(signals), self.boundary)
        problem = self._sparse_problem(data, self.penalty)
        if self.alpha is not None:
            self.alpha_ = float(self.alpha)
            return self
        critical = FORMULATIONS[self.penalty].critical_alpha
        largest = max(map_problem(critical, problem, 0 if is_host(signals) else 4, self.n_jobs))
        self.alpha_ = float(self.alpha_ratio) * largest
        return self

    def _solver(self, on_host: bool) -> Solver:
        check_number("alpha", self.alpha, at_least=0, optional=True)
        check_number("alpha_ratio", self.alpha_ratio, above=0)
        check_flag("positive_code", self.positive_code)
        check_flag("debias", self.debias)
        check_number("tol", self.tol, at_least=0)
        check_number(
            "transform_max_iter", self.transform_max_iter, at_least=1, integer=True, optional=True
        )
        solver = choose_solver(self._as_fitted("penalty"), self.solver, on_host)
        if self.alpha == 0 and self.penalty == "l0":
            raise ValueError(
                "alpha=0 is basis pursuit, which penalty='l0' does not have. Use penalty='l1', or "
                "ConvolutionalOMP(max_error=0) for a greedy exact fit."
            )
        if getattr(self, "alpha_", None) == 0:
            solver = basis_pursuit(self._convex_penalty(), self.solver, on_host)
        if self.debias:
            solver = with_debiasing(solver)
        return solver.until(self.tol, self.transform_max_iter)

    def _pose(self, data: Problem) -> Problem:
        if self.alpha_ == 0:
            return self._sparse_problem(data, self._convex_penalty()).bounded(0.0)
        return self._sparse_problem(data, self._as_fitted("penalty")).penalized(self.alpha_)

    def _convex_penalty(self) -> str:
        """Silent training data leads to basis pursuit, where l1 stands in for the count."""
        name = self._as_fitted("penalty")
        return "l1" if name == "l0" else name

    def _sparse_problem(self, data: Problem, name: str) -> SparseProblem:
        weights = self.penalty_weights
        if weights is not None:
            weights = like(_read_penalty_weights(weights, data.code_shape), data.signals)
        penalty = FORMULATIONS[name].penalty(weights, bool(self.positive_code))
        return data.recast(SparseProblem, penalty=penalty)

    def _is_frozen(self, name: str) -> bool:
        """A derived alpha is in the units of the penalty for which it was derived."""
        return (name == "penalty" and self._as_fitted("alpha") is None) or super()._is_frozen(name)


def _read_penalty_weights(value: Any, code_shape: tuple[int, ...]) -> Array:
    """Return weights as ``(1, n_atoms or 1, *code_lengths or ones)``."""
    weights = as_float_array("penalty_weights", value)
    xp, shape = namespace(weights), tuple(weights.shape)
    ones = (1,) * (len(code_shape) - 1)
    if shape == code_shape[:1]:
        weights = xp.reshape(weights, (*shape, *ones))
    elif shape == (math.prod(code_shape),):
        weights = xp.reshape(weights, code_shape)
    elif len(shape) != len(code_shape) or any(
        m not in (1, n) for m, n in zip(shape, code_shape, strict=True)
    ):
        raise ValueError(
            f"penalty_weights has shape {shape}, but the codes have shape {code_shape}. Give one "
            f"weight for each atom, {code_shape[:1]}, or for each coefficient, {code_shape}."
        )
    if not bool(xp.all(weights > 0)):
        raise ValueError(
            f"penalty_weights must be positive, but the least is {float(xp.min(weights)):g}. No "
            "duality gap can certify an unpenalised coefficient: use a small weight such as 0.01."
        )
    if tuple(weights.shape[1:]) != ones:
        weights = xp.broadcast_to(weights, (weights.shape[0], *code_shape[1:]))
    return weights[None, ...]
