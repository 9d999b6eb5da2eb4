"""Solver under the cosparse analysis model."""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base.arguments import check_flag, check_number, check_option, check_verbose
from .._base.estimator import Estimator, atomic
from .._optim.noise import noise_level, white_noise
from .._optim.solution import Solution, concatenate, warn_unconverged
from .._runtime.arrays import Array, like, namespace, real_dtype, to_host
from .._runtime.memory import require_memory
from .._runtime.tasks import map_tasks, n_workers
from ..operators import FiniteDifference
from ..operators._linear_map import (
    LinearMap,
    Operator,
    check_operator,
    is_complex_operator,
    place_operator,
)
from .holdout import hold_out
from .problem import Settings, unpack
from .shapes import resolve_analysis
from .solvers.catalogue import Operators, Solver, check_unique, make_system


class CosparseResult(NamedTuple):
    """What :meth:`CosparseRecovery.encode` returns. Every field has one entry for each sample."""

    signals: Array
    """The recovered signals, of shape ``(n_samples, n_signal_features)``."""
    cosupport: Array
    """Booleans of shape ``(n_samples, n_rows)``: the rows of ``analysis_`` found to vanish."""
    objective: np.ndarray
    """For ``"l1"``, the objective before debiasing; else the number of rows off the cosupport."""
    dual_gap: np.ndarray
    """For ``"l1"``, a bound on the objective's excess over the optimum; else NaN."""
    n_iter: np.ndarray
    converged: np.ndarray
    """Whether a stopping rule was met. That alone does not make the signal the true one."""


class CosparseRecovery(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Recover real signals ``x`` from measurements ``y = M x``, given that ``A x`` is mostly zero.

    ``M`` is the measurement operator and ``A`` the analysis operator. With no arguments, this is
    total variation denoising. Each solver fits the data in one of three ways:

    - exactly: ``M x = y``, or in the least-squares sense if no signal does;
    - with ``max_error``: ``||y - M x||^2 <= max_error``;
    - with ``alpha``: by minimising ``0.5 * ||y - M x||^2`` plus a penalty.

    Parameters
    ----------
    measurement : array, sparse array or linear operator, default=None
        Of shape ``(n_measurements, n_signal_features)``, real or complex. ``None`` is the identity.
    analysis : array, sparse array or linear operator, default=None
        Of shape ``(n_rows, n_signal_features)``, and real. ``None`` is
        :class:`~sklearn_csc.operators.FiniteDifference` over ``signal_shape``.
    solver : {"l1", "gap", "reweighted"}, default="l1"
        ``"l1"`` minimises ``||A x||_1``, a convex problem, with a certificate. ``"gap"`` is Greedy
        Analysis Pursuit (Nam et al., 2013). ``"reweighted"`` is a soft relative of it, which needs
        the fewest measurements.
    alpha : float, default=None
        Zero is the exact fit. Otherwise the penalty is ``alpha * ||A x||_1`` for ``"l1"``,
        ``alpha / 2`` times the squared coefficients on the cosupport for ``"gap"``, and
        ``alpha**2 / 2 * sum(log|A x|^2)`` for ``"reweighted"``, where the noise's deviation is a
        good value. With neither ``alpha`` nor ``max_error`` the fit is exact, unless
        ``measurement=None``: then ``fit`` estimates the noise in ``X`` and sets one of them.
    max_error : float, default=None
        The bound on each sample's squared error, about ``n_measurements`` times the noise variance.
    cosparsity : int, default=None
        ``"gap"`` stops when this many rows remain; by default, when just enough remain to
        determine the signal. It also stops as soon as the remaining coefficients vanish.
    selection_factor : float in (0, 1], default=None
        Each step of ``"gap"`` drops the rows whose coefficients reach this share of the largest.
    rows_per_step : int, default=None
        The most rows that a step of ``"gap"`` drops. With neither this nor ``selection_factor``,
        a step drops one row if signals have at most 512 entries, and otherwise up to a fortieth
        of the number of measurements, with a factor of 0.3.
    shrink_factor : float in (0, 1), default=0.97
        How fast ``"reweighted"`` lowers the level above which coefficients count as non-zero.
        Nearer to one is slower, and recovers from fewer measurements.
    isotropic : bool, default=False
        Whether the finite differences at one entry count as one vector, by its Euclidean norm.
    debias : bool, default=False
        Whether to refit the measurements by least squares among signals with the cosupport found.
    signal_shape : int or tuple of int, default=None
        The shape of one signal. By default, the grid of either operator if it has one, or the
        shape of a sample of ``X`` if ``measurement=None``, or else one axis.
    tol : float, default=None
        For ``"l1"``, the bound on each sample's duality gap divided by its objective. For the
        others, the bound on the cosupport's (weighted) coefficients divided by the largest of
        all. The default suits the algorithm: 1e-8 to 1e-5 on small problems, 1e-4 for total
        variation denoising, and on large problems 1e-3 for ``"l1"`` and 1e-6 for the others.
    change_tol : float, default=None
        If given, ``"gap"`` and ``"reweighted"`` also stop once a step changes the signal by at
        most this share of its norm.
    transform_max_iter : int, default=10000
        The most iterations for each sample. Reaching it raises a ``ConvergenceWarning``.
    device : {None, "cpu", "cuda"}, default=None
        Where to solve; by default, where ``X`` is. Results return to where ``X`` is.
    n_jobs : int, default=None
        The number of workers that share the samples.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    measurement_ : array, sparse array, linear operator or None
    analysis_ : array, sparse array or linear operator
    signal_shape_ : tuple of int
    alpha_ : float
        The penalty's weight, or zero.
    max_error_ : float
        The bound on the squared error, or zero.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if ``X`` has column names.

    Examples
    --------
    >>> from sklearn_csc.datasets import shepp_logan_phantom
    >>> from sklearn_csc.operators import PartialFourier, radial_lines
    >>> fourier, image = PartialFourier(radial_lines(64, 14)), shepp_logan_phantom(64).ravel()
    >>> signals = CosparseRecovery(fourier, solver="reweighted").fit_transform([fourier @ image])
    >>> bool(abs(signals - image).max() < 1e-4)
    True
    """

    def __init__(
        self,
        measurement: Any = None,
        analysis: Any = None,
        *,
        solver: str = "l1",
        alpha: float | None = None,
        max_error: float | None = None,
        cosparsity: int | None = None,
        selection_factor: float | None = None,
        rows_per_step: int | None = None,
        shrink_factor: float = 0.97,
        isotropic: bool = False,
        debias: bool = False,
        signal_shape: int | tuple[int, ...] | None = None,
        tol: float | None = None,
        change_tol: float | None = None,
        transform_max_iter: int = 10_000,
        device: str | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._store_arguments(locals())

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the operators against each other and against ``X``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements)
            Complex only if ``measurement`` is. Samples with several axes are flattened.
        y : ignored

        Returns
        -------
        self
        """
        self.measurement_ = self.measurement
        if self.measurement is not None:
            self.measurement_ = check_operator("measurement", self.measurement, allow_complex=True)
        data = self._check_data(X, "fit", allow_complex=self._is_complex())
        self._sample_shape = tuple(data.shape[1:])
        self.analysis_, self.signal_shape_ = resolve_analysis(
            self.measurement_, self.analysis, self.signal_shape, self._sample_shape
        )
        self.measurement_ = place_operator(self.measurement_, data)
        self.analysis_ = place_operator(self.analysis_, data)
        self._n_features_out = self.analysis_.shape[1]
        self._check_parameters()
        rows = self._rows(data)
        if self.measurement_ is not None:
            check_unique(make_system(self._operators(self.measurement_), rows))
        self.alpha_, self.max_error_ = self._resolve_fit(rows)
        return self

    def transform(self, X: Any) -> Array:
        """Recover a flat signal from each sample of measurements.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements)

        Returns
        -------
        signals : array of shape (n_samples, n_signal_features)
        """
        return self._recover(X, "transform")

    def predict(self, X: Any) -> Array:
        """Return the same as :meth:`transform`, always as an array."""
        return self._recover(X, "predict")

    def encode(self, X: Any) -> CosparseResult:
        """Recover the signals, and report each one's cosupport and convergence.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements)

        Returns
        -------
        result : CosparseResult
        """
        data = self._check_samples(X, "encode")
        solution = self._solve(self.measurement_, self._rows(data), with_cosupports=True)
        signals, cosupports = unpack(solution.estimate, self._n_features_out)
        return CosparseResult(like(signals, data), like(cosupports, data), *solution.report)

    def inverse_transform(self, X: Any) -> Array:
        """Measure signals.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_signal_features) or (n_samples, *signal_shape_)

        Returns
        -------
        measurements : array, with samples shaped like those given to ``fit``
        """
        signals = self._check_data(X, "inverse_transform", any_width=True)
        if tuple(signals.shape[1:]) not in (self.signal_shape_, (self._n_features_out,)):
            raise ValueError(
                f"X has shape {tuple(signals.shape)}. Pass a batch of signals of shape "
                f"{self.signal_shape_}, or of flat ones."
            )
        measured = like(self._measure(self._rows(signals)), signals)
        return namespace(signals).reshape(measured, (signals.shape[0], *self._sample_shape))

    def score(self, X: Any, y: Any = None) -> float:
        """Recover from nine tenths of the measurements, and predict the others.

        The tenth held out is random, and the same on every call.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements)
        y : ignored

        Returns
        -------
        score : float
            Minus the mean squared error on the held-out measurements.
        """
        rows = self._rows(self._check_samples(X, "score"))
        measurement, kept, held = hold_out(self.measurement_, rows)
        predicted = self._measure(self._solve(measurement, kept, 1 - held.mean()).estimate)
        errors = (to_host(rows) - to_host(predicted))[:, held]
        return -float(np.mean(np.abs(errors).astype(np.float64) ** 2))

    def _check_parameters(self) -> None:
        check_option("solver", self.solver, ("l1", "gap", "reweighted"))
        for name in ("alpha", "max_error", "change_tol"):
            check_number(name, getattr(self, name), at_least=0, optional=True)
        if self.alpha is not None and self.max_error is not None:
            raise ValueError(
                f"alpha={self.alpha!r} conflicts with max_error={self.max_error!r}: one penalises "
                "the error and the other bounds it. Set one of them to None."
            )
        n_rows = self.analysis_.shape[0]
        check_number(
            "cosparsity", self.cosparsity, integer=True, at_least=0, at_most=n_rows, optional=True
        )
        check_number("selection_factor", self.selection_factor, above=0, at_most=1, optional=True)
        check_number("rows_per_step", self.rows_per_step, integer=True, at_least=1, optional=True)
        check_number("shrink_factor", self.shrink_factor, above=0, below=1)
        check_number("tol", self.tol, above=0, optional=True)
        check_number("transform_max_iter", self.transform_max_iter, integer=True, at_least=1)
        check_flag("isotropic", self.isotropic)
        check_flag("debias", self.debias)
        check_verbose(self.verbose)
        n_workers(self.n_jobs)
        if self.isotropic and not isinstance(self.analysis_, FiniteDifference):
            raise ValueError(
                f"isotropic=True conflicts with analysis, of type {type(self.analysis).__name__}. "
                "Use analysis=None or a FiniteDifference, or set isotropic=False."
            )

    def _resolve_fit(self, rows: Array) -> tuple[float, float]:
        """Return ``alpha_`` and ``max_error_``."""
        if not (self.measurement_ is None and self.alpha is None and self.max_error is None):
            return float(self.alpha or 0), float(self.max_error or 0)
        analysis, (n_rows, n_features) = LinearMap(self.analysis_, rows), self.analysis_.shape

        def analyse(signals: np.ndarray) -> np.ndarray:
            return to_host(analysis.forward(like(signals, rows)))

        deviation = noise_level(to_host(rows), analyse)
        row_energy = float(np.mean(analyse(white_noise((n_features,))) ** 2, dtype=float)) or 1.0
        column_energy = row_energy * n_rows / n_features
        if self.solver == "l1":
            vector_size = len(self.signal_shape_) if self.isotropic else 1
            # A rule of thumb: for differences, two deviations in 1-D and half of one in 2-D.
            factor = math.sqrt(8 * row_energy**3 * vector_size) / column_energy**2
            return factor * deviation, 0.0
        if self.solver == "gap" and self.cosparsity is not None:
            return 10 / column_energy, 0.0
        return 0.0, rows.shape[1] * deviation**2

    def _is_frozen(self, name: str) -> bool:
        """What ``fit`` derives from the noise suits only the formulation that it saw."""
        is_derived = all(
            self._as_fitted(each) is None for each in ("measurement", "alpha", "max_error")
        )
        return (is_derived and name in ("solver", "isotropic", "cosparsity")) or super()._is_frozen(
            name
        )

    def _is_complex(self) -> bool:
        return self.measurement_ is not None and is_complex_operator(self.measurement_)

    def _check_samples(self, X: Any, method: str) -> Array:
        check_is_fitted(self)
        self._check_parameters()
        data = self._check_data(X, method, allow_complex=self._is_complex())
        if tuple(data.shape[1:]) != self._sample_shape:
            raise ValueError(
                f"X has samples of shape {tuple(data.shape[1:])}, but those given to fit had shape "
                f"{self._sample_shape}. Fit again on data of this shape."
            )
        return data

    def _rows(self, data: Array) -> Array:
        return self._to_device(namespace(data).reshape(data, (data.shape[0], -1)))

    def _measure(self, signals: Array) -> Array:
        if self.measurement_ is None:
            return namespace(signals).asarray(signals, copy=True)
        return LinearMap(self.measurement_, signals).forward(signals)

    def _operators(self, measurement: Operator | None) -> Operators:
        return Operators(measurement, self.analysis_, bool(self._as_fitted("isotropic")))

    def _recover(self, X: Any, method: str) -> Array:
        data = self._check_samples(X, method)
        return like(self._solve(self.measurement_, self._rows(data)).estimate, data)

    def _solve(
        self,
        measurement: Operator | None,
        rows: Array,
        share_kept: float = 1.0,
        with_cosupports: bool = False,
    ) -> Solution:
        n_rows, n_features = self.analysis_.shape
        require_memory(
            16.0 * rows.shape[0] * (n_features + with_cosupports * n_rows),
            f"The results for {rows.shape[0]} samples",
            "Pass fewer samples at a time.",
        )
        settings = Settings(
            alpha=self.alpha_,
            max_error=float(share_kept * self.max_error_),
            tol=float(self.tol or 0),
            max_iter=self.transform_max_iter,
            precision=float(namespace(rows).finfo(real_dtype(rows)).eps),
            cosparsity=self._as_fitted("cosparsity"),
            selection_factor=self.selection_factor,
            rows_per_step=self.rows_per_step,
            change_tol=self.change_tol,
            shrink_factor=float(self.shrink_factor),
        )
        solver = Solver(
            self._operators(measurement), self._as_fitted("solver"), settings, self.debias, rows
        )
        recover = partial(solver, with_cosupports=with_cosupports)
        tasks = solver.split(rows, n_workers(self.n_jobs))
        solution = concatenate(map_tasks(recover, tasks, self.n_jobs, verbose=self.verbose))
        cure = "Raise transform_max_iter or tol"
        cure += ", and check that some signal can meet max_error." if self.max_error_ else "."
        warn_unconverged(solution, solver.settings.tol, cure)
        return solution
