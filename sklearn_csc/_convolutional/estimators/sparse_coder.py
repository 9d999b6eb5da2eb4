"""Convolutional sparse coding with a given dictionary."""

from typing import Any, Self

import numpy as np

from ..._base.arguments import check_flag, check_number
from ..._base.estimator import atomic
from ..._runtime.arrays import Array, is_host
from ..objective.problems import Problem
from ..solvers.catalogue import FORMULATIONS, choose_solver, with_debiasing, with_error_bound
from ..solvers.low_channel_rank import in_fewer_channels
from ..solvers.solver import Solver
from .coder_objective import Objective
from .dispatch import map_problem
from .docstrings import with_shared_docs
from .fixed_dictionary import FixedDictionaryCoder

_FROZEN = ("l1_ratio", "loss", "fit_intercept", "max_error")


@with_shared_docs
class ConvolutionalSparseCoder(FixedDictionaryCoder):
    """Sparse codes of signals, images or volumes under a convolutional dictionary.

    For each sample ``x`` the code ``z`` minimises::

        loss(x - sum_k convolve(z_k, d_k)) + alpha * penalty(z)

    By default the loss is half the squared error, and the penalty is the l1 norm.

    Parameters
    ----------
    {dictionary}
    alpha : float, optional
        The weight of the penalty, in the units of the data. By default set by ``alpha_ratio``.
        Zero is basis pursuit: the least penalty among the codes that fit best.
    alpha_ratio : float, default=0.1
        With ``alpha=None``, alpha as a fraction of the smallest that zeroes every training code.
        With the default Huber threshold, a ratio of zero means the threshold times an atom's norm,
        since a smaller alpha would let the atoms fit the impulses.
    max_error : float, optional
        In place of alpha, find the least penalty among the codes with
        ``||x - D z||^2 <= max_error`` over the observed entries. For white noise, pass its variance
        times their number. A bound that no code meets raises a ``ConvergenceWarning``.
    penalty : {"l1", "l1inf", "l0"}, default="l1"
        The sum of the coefficients' magnitudes; the largest such sum over a stripe, which is the
        atoms that overlap one atom-sized patch; or the number of non-zeros. ``"l0"`` is not
        convex: hard thresholding finds a local minimum, which depends on the solver.
    l1_ratio : float in (0, 1], default=1.0
        Below one, the elastic net: the penalty is
        ``l1_ratio * ||z||_1 + 0.5 * (1 - l1_ratio) * ||z||^2``, and similar atoms share a pattern.
    loss : {"squared", "huber"}, default="squared"
        With ``"huber"``, for impulse noise and heavy tails, a residual ``r`` costs ``r**2 / 2`` up
        to the threshold ``t``, and ``t * abs(r) - t**2 / 2`` beyond.
    huber_threshold : float, optional
        That ``t``, in the units of the data. By default 1.345 standard deviations of the noise
        between the impulses, and at least a twentieth of the data's spread.
    fit_intercept : bool, default=False
        Add an unpenalised constant to each sample and channel. ``predict`` includes it. The codes
        do not hold it, so ``inverse_transform`` gives the signal without it.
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
        Positive factors on each magnitude (not on the squares): ``(n_components,)`` for the atoms,
        or for the coefficients ``code_shape_``, that flattened, or a shape that broadcasts to it.
    debias : bool, default=False
        Refit the non-zeros by least squares, on the CPU, which undoes their shrinkage. The
        objective and gap that ``encode`` reports are those from before the refit.
    tol : float, default=1e-3
        Each sample stops once its duality gap is at most ``tol`` times its objective, which is
        then within that fraction of the optimum. Missing it raises a ``ConvergenceWarning``.
        With ``max_error`` the objective is the penalty alone, and the bound is met. Basis pursuit
        has that objective too, and reaches ``||x - D z|| <= tol * ||x||`` unless no atom can
        explain the residual. With ``"l0"`` there is no gap: a sample stops when one more step
        would lower the objective by less than about ``tol**2`` of it.
    transform_max_iter : int, optional
        The most iterations for a sample: by default 1,000 rounds of the working set (10,000 with
        ``"l1inf"``), or 20,000 steps of another solver. ``max_error``, basis pursuit and ``"l0"``
        allow that many in each stage.
    {shared parameters}

    Attributes
    ----------
    alpha_ : float or None
        The alpha in use, frozen by ``fit``; ``None`` with ``max_error``. It is zero if the
        training data is.
    huber_threshold_ : float or None
        The threshold in use, frozen by ``fit``.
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
        max_error: float | None = None,
        penalty: str = "l1",
        l1_ratio: float = 1.0,
        loss: str = "squared",
        huber_threshold: float | None = None,
        fit_intercept: bool = False,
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
        """Check the dictionary against the data, and freeze alpha and the Huber threshold.

        Parameters
        ----------
        X : array-like of shape (n_samples, *spatial), with any channel axis
        y : ignored

        Returns
        -------
        self
        """
        signals = self._fit_dictionary(X)
        self.huber_threshold_ = self._objective().threshold_for(signals)
        problem = self._fitted_objective().pose(self._data(signals))
        self.alpha_ = None if self.alpha is None else float(self.alpha)
        if self.alpha is None and self.max_error is None:
            critical = in_fewer_channels(FORMULATIONS[self.penalty].critical_alpha, problem)
            batches = map_problem(critical, problem, 0 if is_host(signals) else 4, self.n_jobs)
            largest = float(max(map(np.max, batches)))
            floor = min(self._objective().least_alpha(problem), largest / 2)
            self.alpha_ = floor + float(self.alpha_ratio) * (largest - floor)
        return self

    def _gradient_at_zero(self, signals: Array) -> Array:
        return self._objective().gradient_at_zero(signals)

    def _objective(self) -> Objective:
        return Objective(*map(self._as_fitted, Objective._fields))

    def _fitted_objective(self) -> Objective:
        return self._objective()._replace(huber_threshold=self.huber_threshold_)

    def _solver(self, on_host: bool) -> Solver:
        check_number("alpha_ratio", self.alpha_ratio, above=0)
        check_flag("debias", self.debias)
        check_number("tol", self.tol, at_least=0)
        check_number(
            "transform_max_iter", self.transform_max_iter, at_least=1, integer=True, optional=True
        )
        objective = self._objective()
        objective.check(self.solver, self.debias)
        solver = choose_solver(objective.penalty, self.solver, on_host)
        if getattr(self, "alpha_", None) == 0:
            objective = objective.as_basis_pursuit()
            solver = choose_solver(objective.penalty, self.solver, on_host)
        if objective.max_error is not None:
            solver = with_error_bound(solver, objective.penalty, objective.max_error)
        if self.debias:
            solver = with_debiasing(solver)
        return solver.until(self.tol, self.transform_max_iter)

    def _pose(self, data: Problem) -> Problem:
        objective = self._fitted_objective()
        if self.alpha_:
            return objective.pose(data).penalized(self.alpha_)
        objective = objective if self.alpha_ is None else objective.as_basis_pursuit()
        return objective.pose(data).bounded(float(objective.max_error or 0))

    def _is_frozen(self, name: str) -> bool:
        """A derived alpha is in the units of the penalty for which it was derived."""
        is_derived = name == "penalty" and self._as_fitted("alpha") is None
        return is_derived or name in _FROZEN or super()._is_frozen(name)
