"""Block-sparse recovery by the l2,1 lasso."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from .._base.arguments import check_alpha, check_flag, check_number, check_option
from .._base.estimator import atomic
from .._optim.solution import concatenate, warn_unconverged
from .._runtime.arrays import Array, like, namespace
from .._runtime.tasks import map_tasks, n_workers
from .base import BlockEstimator
from .bista import Lasso, critical_alpha
from .blocks import BlockSize, chunks, to_flat
from .solve import cross_validate, solve
from .steps import block_scales, operator_norm


class BlockLassoResult(NamedTuple):
    """What :meth:`BlockLasso.encode` returns. Every field has one entry for each sample."""

    signals: Array
    """Of shape ``(n_samples, n_unknowns * n_vectors)``, as from ``transform``."""
    objective: np.ndarray
    """Before debiasing."""
    dual_gap: np.ndarray
    """A bound on the objective's excess over the optimum."""
    n_iter: np.ndarray
    converged: np.ndarray


class BlockLasso(BlockEstimator):
    """Recover block-sparse or jointly sparse signals from their measurements, with a certificate.

    For each sample ``y`` it minimises::

        0.5 * ||y - D x||^2 + alpha * sum(||x[block]|| for each block)

    ``D`` is ``kron(measurement, eye(n_vectors))``, which is never formed. A block is
    ``block_size`` consecutive unknowns in all ``n_vectors`` vectors.

    Parameters
    ----------
    measurement : array, sparse array or linear operator, default=None
        Of shape (n_measurements, n_unknowns), and real unless ``complex_signal``. ``None`` is the
        identity, which denoises.
    alpha : float or "auto", default=None
        The positive weight of the penalty. ``None`` derives it from ``alpha_ratio``. ``"auto"``
        suits it to the noise in ``X``, by generalised cross-validation.
    alpha_ratio : float, default=0.1
        If ``alpha`` is ``None``, it is this fraction of the smallest alpha that makes the signal
        of every training sample zero.
    block_size : int or sequence of int, default=1
        The consecutive unknowns in a block, where the last may be shorter; or each block's size.
    n_vectors : int, default=1
        The measurement vectors in a sample, whose signals share their active blocks.
    complex_signal : bool, default=False
        Whether signals are complex, as for antenna arrays. ``measurement`` and ``X`` then may be.
    debias : bool, default=False
        Whether to refit the active blocks by least squares, which undoes their shrinkage. Where
        that would mostly follow the noise, the signal is only rescaled.
    solver : {"fista", "ista"}, default="fista"
        Fast block ISTA with restarts, or plain block ISTA. It changes the time, not the answer.
        On the CPU, ``"fista"`` hands small, ill-conditioned problems on to Newton's method.
    tol : float, default=1e-4
        Bounds the duality gap divided by the objective, for each sample.
    transform_max_iter : int, default=10000
        The most iterations for a sample. Missing ``tol`` raises a ``ConvergenceWarning``.
    device : {None, "cpu", "cuda"}, default=None
        Where to work. ``None`` works where the data is.
    n_jobs : int, default=None
        The workers that share the samples.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    alpha_ : float
    measurement_ : array, sparse array or linear operator
    measurement_norm_ : float
        Its largest singular value, which sets the step.
    block_shape_ : tuple
        ``(block_size, n_vectors)``.
    n_features_in_ : int
        ``n_measurements * n_vectors``.
    feature_names_in_ : ndarray of str
        Defined only when ``X`` has column names that are all strings.

    See Also
    --------
    UnfoldedBISTA : A few trained iterations in place of hundreds.

    Examples
    --------
    >>> from sklearn_csc import BlockLasso
    >>> BlockLasso(alpha=2.5, block_size=2, tol=1e-10).fit_transform([[3, 4, 1, 1]]).round(4)
    array([[1.5, 2. , 0. , 0. ]])
    """

    alpha: float | str | None
    debias: bool
    alpha_ratio: float
    solver: str
    tol: float
    transform_max_iter: int

    def __init__(
        self,
        measurement: Any = None,
        *,
        alpha: float | str | None = None,
        alpha_ratio: float = 0.1,
        block_size: int | Sequence[int] = 1,
        n_vectors: int = 1,
        complex_signal: bool = False,
        debias: bool = False,
        solver: str = "fista",
        tol: float = 1e-4,
        transform_max_iter: int = 10_000,
        device: str | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._store_arguments(locals())

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the operator against the data, and fix ``alpha_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened
        y : ignored

        Returns
        -------
        self
        """
        self._check_parameters()
        data, vectors = self._check_measurements(X, "fit")
        if self.measurement is None:
            self.measurement_ = scipy.sparse.eye_array(vectors.shape[2], format="csr")
        else:
            self.measurement_ = self._check_measurement(data)
        block_size, n_columns = self.block_shape_[0], self.measurement_.shape[1]
        if isinstance(block_size, tuple) and sum(block_size) != n_columns:
            raise ValueError(
                f"block_size lists blocks of {sum(block_size)} unknowns in all, but there are "
                f"{n_columns}. List the size of every block, in order."
            )
        self.measurement_norm_ = operator_norm(self.measurement_)
        self._block_scales = block_scales(self.measurement_, block_size)
        if self.alpha is None:
            parts = chunks(vectors, n_columns)
            largest = max(critical_alpha(self._lasso(0.0), vectors[part, ...]) for part in parts)
            # Silent training data says nothing about the scale.
            self.alpha_ = float(self.alpha_ratio) * (largest or 1.0)
        elif self.alpha == "auto":
            self.alpha_ = cross_validate(self._lasso(0.0), vectors)
        else:
            self.alpha_ = float(self.alpha)
        return self

    def encode(self, X: Any) -> BlockLassoResult:
        """Recover the signals, and report on each sample's convergence.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened

        Returns
        -------
        result : BlockLassoResult
        """
        return self._solve(*self._check_measurements(X, "encode"))

    def transform(self, X: Any) -> Array:
        """Recover the signals, as flat rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened

        Returns
        -------
        signals : array of shape (n_samples, n_unknowns * n_vectors)
        """
        return self._solve(*self._check_measurements(X, "transform")).signals

    def predict(self, X: Any) -> Array:
        """Recover the signals, laid out like ``X``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened

        Returns
        -------
        signals : array of shape (n_samples, n_unknowns, n_vectors), flattened if ``X`` is
        """
        data, vectors = self._check_measurements(X, "predict")
        signals = self._solve(data, vectors).signals
        return namespace(signals).reshape(signals, (data.shape[0], -1, *data.shape[2:]))

    def _check_parameters(self) -> None:
        self._check_shared_parameters()
        check_alpha(self.alpha, above=0)
        check_flag("debias", self.debias)
        check_number("alpha_ratio", self.alpha_ratio, above=0)
        check_option("solver", self.solver, ("fista", "ista"))
        check_number("tol", self.tol, at_least=0)
        check_number("transform_max_iter", self.transform_max_iter, at_least=1, integer=True)

    def _check_block_size(self) -> BlockSize:
        if isinstance(self.block_size, str) or not np.iterable(self.block_size):
            return super()._check_block_size()
        for size in self.block_size:
            check_number("block_size", size, at_least=1, integer=True)
        return tuple(map(int, self.block_size))

    def _lasso(self, alpha: float) -> Lasso:
        return Lasso(
            self.measurement_,
            self.measurement_norm_,
            self._block_scales,
            self.block_shape_[0],
            alpha,
        )

    def _solve(self, data: Array, vectors: Array) -> BlockLassoResult:
        self._check_parameters()
        self._require_room_for_signals(data)
        recover = partial(
            solve,
            lasso=self._lasso(self.alpha_),
            debias=self.debias,
            accelerated=self.solver == "fista",
            tol=self.tol,
            max_iter=self.transform_max_iter,
        )
        parts = chunks(vectors, self.measurement_.shape[1], n_workers=n_workers(self.n_jobs))
        tasks = [vectors[part, ...] for part in parts]
        solution = concatenate(map_tasks(recover, tasks, self.n_jobs, verbose=self.verbose))
        warn_unconverged(solution, self.tol, "Raise transform_max_iter, tol or alpha.")
        return BlockLassoResult(like(to_flat(solution.estimate), data), *solution.report)
