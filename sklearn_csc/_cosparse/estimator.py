"""Solver under the cosparse analysis model."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base.arguments import check_alpha, check_flag, check_number, check_option, check_verbose
from .._base.estimator import Estimator, atomic
from .._runtime.arrays import Array, like, namespace, real_dtype, to_host
from .._runtime.tasks import check_n_jobs
from ..operators import FiniteDifference
from ..operators._adjoint_check import check_adjoint
from ..operators._linear_map import LinearMap, check_operator, is_complex_operator, place_operator
from ..operators._stack import stacked
from .alpha import cross_validate, rule_of_thumb, stiff_alpha
from .channels import Channels
from .diagnosis import check_exact_fit
from .missing import complete_rows, hold_out
from .problem import Settings
from .recovery import Recovery
from .shapes import layouts, resolve_layout
from .solvers.catalogue import Operators, check_unique, make_system


class CosparseResult(NamedTuple):
    """What :meth:`CosparseRecovery.encode` returns. Every field has one entry for each sample."""

    signals: Array
    """The recovered signals, of shape ``(n_samples, n_signal_features)``."""
    cosupport: Array
    """Booleans of shape ``(n_samples, n_rows)``: the rows of ``analysis_`` found to vanish.

    With channels, each has ``n_rows`` entries, one channel after the other.
    """
    objective: np.ndarray
    """For ``"l1"``, the objective before debiasing; else the number of rows off the cosupport."""
    dual_gap: np.ndarray
    """For ``"l1"``, a bound on the objective's excess over the optimum; else NaN."""
    n_iter: np.ndarray
    converged: np.ndarray
    """Whether a stopping rule was met. That alone does not make the signal the true one."""


class CosparseRecovery(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Recover signals ``x`` from measurements ``y = M x``, given that ``A x`` is mostly zero.

    ``M`` is the measurement operator and ``A`` the analysis operator. With no arguments, this is
    total variation denoising. Each solver fits the data in one of three ways:

    - exactly: ``M x = y``, or in the least-squares sense if no signal does;
    - with ``max_error``: ``||y - M x||^2 <= max_error``;
    - with ``alpha``: by minimising ``0.5 * ||y - M x||^2`` plus a penalty.

    Parameters
    ----------
    measurement : array, sparse array or linear operator, default=None
        Of shape ``(n_measurements, n_signal_features)``, real or complex. ``None`` is the identity.
        ``fit`` tests that the ``rmatvec`` of a linear operator is the adjoint of its ``matvec``.
    analysis : array, sparse array, linear operator or list of them, default=None
        Of shape ``(n_rows, n_signal_features)``, and real. A list means the rows of all its
        operators. ``None`` is :class:`~sklearn_csc.operators.FiniteDifference` over
        ``signal_shape``.
    solver : {"l1", "gap", "reweighted"}, default="l1"
        ``"l1"`` minimises ``||A x||_1``, a convex problem, with a certificate. ``"gap"`` is Greedy
        Analysis Pursuit (Nam et al., 2013). ``"reweighted"`` lowers the weights of large rows
        in place of dropping them, and needs the fewest measurements.
    alpha : float or "auto", default=None
        Zero is the exact fit. Otherwise the penalty is ``alpha * ||A x||_1`` for ``"l1"``,
        ``alpha / 2`` times the squared coefficients on the cosupport for ``"gap"``, and
        ``alpha**2 / 2 * sum(log|A x|^2)`` for ``"reweighted"``, where the noise's deviation is a
        good value. With neither ``alpha`` nor ``max_error`` the fit is exact, unless
        ``measurement=None``: then ``fit`` estimates the noise in ``X`` and sets one of them.
        With ``"auto"`` it does so for any ``measurement``, by generalised cross-validation: use
        this for noisy measurements. An exact fit that would only magnify noise, or take very long,
        is refused unless ``alpha=0``.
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
        Where that would mostly follow the noise, the signal is only rescaled.
    complex_signal : bool, default=False
        Whether signals are complex, as MRI images are. Penalties then take moduli.
    channel_axis : int, default=None
        The axis of ``X`` that holds channels, such as -1 for colour images. The operators act on
        one channel, and each is recovered on its own, with an equal share of ``max_error``.
    allow_nan : bool, default=False
        Whether NaN in ``X`` marks a missing measurement. ``max_error`` shrinks in proportion.
    signal_shape : int or tuple of int, default=None
        The shape of one signal, with its channels. By default, the grid of either operator if it
        has one, or the shape of a sample of ``X`` if ``measurement=None``, or else one axis.
    tol : float, default=None
        For ``"l1"``, the bound on each sample's duality gap divided by its objective. For the
        others, the bound on the cosupport's (weighted) coefficients divided by the largest of
        all. The default suits the algorithm: 1e-8 to 1e-5 on small or banded problems, 1e-4
        for total variation denoising, and on large problems 1e-3 for ``"l1"`` and 1e-6 for the
        others.
    change_tol : float, default=None
        If given, ``"gap"`` and ``"reweighted"`` also stop once a step changes the signal by at
        most this share of its norm.
    transform_max_iter : int, default=10000
        The most iterations for each sample. Reaching it raises a ``ConvergenceWarning``.
    device : {None, "cpu", "cuda"}, default=None
        Where to solve; by default, where ``X`` is. Results return to where ``X`` is.
    n_jobs : int, default=None
        The number of workers that share the samples. In denoising by total variation they also
        share the bands of a large image or volume. Results do not depend on it.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    measurement_ : array, sparse array, linear operator or None
    analysis_ : array, sparse array, linear operator or list of them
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
        alpha: float | str | None = None,
        max_error: float | None = None,
        cosparsity: int | None = None,
        selection_factor: float | None = None,
        rows_per_step: int | None = None,
        shrink_factor: float = 0.97,
        isotropic: bool = False,
        debias: bool = False,
        complex_signal: bool = False,
        channel_axis: int | None = None,
        allow_nan: bool = False,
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
            Complex only if ``measurement`` or the signal is. Samples with several axes are
            flattened.
        y : ignored

        Returns
        -------
        self
        """
        self._check_flags()
        self.measurement_ = self.measurement
        if self.measurement is not None:
            self.measurement_ = check_operator("measurement", self.measurement, allow_complex=True)
            check_adjoint("measurement", self.measurement_, self.complex_signal)
        data = self._check_measurements(X, "fit")
        self._sample_shape = tuple(data.shape[1:])
        self.analysis_, self.signal_shape_ = resolve_layout(
            self.measurement_,
            self.analysis,
            self.signal_shape,
            self._sample_shape,
            self.channel_axis,
        )
        self.measurement_ = place_operator(self.measurement_, data)
        if isinstance(self.analysis_, list):
            self.analysis_ = [place_operator(part, data) for part in self.analysis_]
        else:
            self.analysis_ = place_operator(self.analysis_, data)
        self._n_features_out = math.prod(self.signal_shape_)
        self._check_parameters()
        self.alpha_, self.max_error_ = self._resolve_fit(self._rows(data))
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
        """Return the same as :meth:`transform`, always as an array.

        If ``X`` has an axis of channels, the signals have the shape ``signal_shape_``.
        """
        signals = self._recover(X, "predict")
        if self.channel_axis is None or len(self._sample_shape) == 1:
            return signals
        return namespace(signals).reshape(signals, (signals.shape[0], *self.signal_shape_))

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
        rows = self._rows(data)
        solution, cosupports = self._recovery(rows)(rows, self._missing(rows), with_cosupports=True)
        cosupports = namespace(cosupports).reshape(cosupports, (data.shape[0], -1))
        signals = self._layouts()[1].to_flat(solution.estimate)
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
        signals = self._check_data(
            X, "inverse_transform", any_width=True, allow_complex=self._as_fitted("complex_signal")
        )
        if tuple(signals.shape[1:]) not in (self.signal_shape_, (self._n_features_out,)):
            raise ValueError(
                f"X has shape {tuple(signals.shape)}. Pass a batch of signals of shape "
                f"{self.signal_shape_}, or of flat ones."
            )
        of_samples, of_signals = self._layouts()
        measured = self._measure(self._to_device(of_signals.to_rows(signals)))
        measured = like(of_samples.to_flat(measured), signals)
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
        held, values = hold_out(self.measurement_, rows), to_host(rows)
        solution, _ = self._recovery(rows)(rows, held | np.isnan(values))
        errors = np.abs(values - to_host(self._measure(solution.estimate))).astype(np.float64)
        errors = errors[held & ~np.isnan(values)]
        return -float(np.mean(errors**2)) if errors.size else 0.0

    def _check_flags(self) -> None:
        for name in ("isotropic", "debias", "complex_signal", "allow_nan"):
            check_flag(name, getattr(self, name))

    def _check_parameters(self) -> None:
        check_option("solver", self.solver, ("l1", "gap", "reweighted"))
        check_alpha(self.alpha, at_least=0)
        for name in ("max_error", "change_tol"):
            check_number(name, getattr(self, name), at_least=0, optional=True)
        if self.alpha is not None and self.max_error is not None:
            raise ValueError(
                f"alpha={self.alpha!r} conflicts with max_error={self.max_error!r}: one penalises "
                "the error and the other bounds it. Set one of them to None."
            )
        n_rows = stacked(self.analysis_).shape[0]
        check_number(
            "cosparsity", self.cosparsity, integer=True, at_least=0, at_most=n_rows, optional=True
        )
        check_number("selection_factor", self.selection_factor, above=0, at_most=1, optional=True)
        check_number("rows_per_step", self.rows_per_step, integer=True, at_least=1, optional=True)
        check_number("shrink_factor", self.shrink_factor, above=0, below=1)
        check_number("tol", self.tol, above=0, optional=True)
        check_number("transform_max_iter", self.transform_max_iter, integer=True, at_least=1)
        self._check_flags()
        check_verbose(self.verbose)
        check_n_jobs(self.n_jobs)
        if self.isotropic and not isinstance(stacked(self.analysis_), FiniteDifference):
            raise ValueError(
                f"isotropic=True conflicts with analysis, of type {type(self.analysis).__name__}. "
                "Use analysis=None or a FiniteDifference, or set isotropic=False."
            )

    def _resolve_fit(self, rows: Array) -> tuple[float, float]:
        """Return ``alpha_`` and ``max_error_``, once the problem is known to have an answer."""
        operators, settings = self._operators(), self._settings(rows, 0.0, 0.0)
        is_unset, missing = self.alpha is None and self.max_error is None, self._missing(rows)
        if self.measurement_ is not None:
            check_unique(system := make_system(operators, rows))
            if is_unset:
                check_exact_fit(system, operators.real_rows(complete_rows(rows, missing)), settings)
        if self.alpha == "auto":
            alpha, deviation = cross_validate(operators, rows, missing, settings)
        elif is_unset and self.measurement_ is None:
            alpha, deviation = rule_of_thumb(operators, rows)
        else:
            return float(self.alpha or 0), float(self.max_error or 0)
        if self.solver == "l1":
            return alpha, 0.0
        if self.solver == "gap" and self.cosparsity is not None:
            return stiff_alpha(operators, rows), 0.0
        n_numbers = rows.shape[1] * (1 + operators.is_complex) * self._layouts()[0].n_channels
        return 0.0, n_numbers * deviation**2

    def _is_frozen(self, name: str) -> bool:
        """What ``fit`` derives from the noise suits only the formulation that it saw."""
        is_derived = isinstance(self._as_fitted("alpha"), str) or all(
            self._as_fitted(each) is None for each in ("measurement", "alpha", "max_error")
        )
        if name == "complex_signal" or (
            is_derived and name in ("solver", "isotropic", "cosparsity")
        ):
            return True
        return super()._is_frozen(name)

    def _check_measurements(self, X: Any, method: str) -> Array:
        is_complex = self.complex_signal if method == "fit" else self._as_fitted("complex_signal")
        is_complex = is_complex or (
            self.measurement_ is not None and is_complex_operator(self.measurement_)
        )
        return self._check_data(X, method, allow_complex=is_complex)

    def _check_samples(self, X: Any, method: str) -> Array:
        check_is_fitted(self)
        self._check_parameters()
        data = self._check_measurements(X, method)
        if tuple(data.shape[1:]) != self._sample_shape:
            raise ValueError(
                f"X has samples of shape {tuple(data.shape[1:])}, but those given to fit had shape "
                f"{self._sample_shape}. Fit again on data of this shape."
            )
        return data

    def _layouts(self) -> tuple[Channels, Channels]:
        return layouts(self._sample_shape, self.signal_shape_, self.channel_axis)

    def _rows(self, data: Array) -> Array:
        return self._to_device(self._layouts()[0].to_rows(data))

    def _measure(self, signals: Array) -> Array:
        if self.measurement_ is None:
            return namespace(signals).asarray(signals, copy=True)
        return LinearMap(self.measurement_, signals).forward(signals)

    def _operators(self) -> Operators:
        flags = (bool(self._as_fitted(name)) for name in ("isotropic", "complex_signal"))
        return Operators(self.measurement_, stacked(self.analysis_), *flags)

    def _settings(self, rows: Array, alpha: float, max_error: float) -> Settings:
        return Settings(
            alpha=alpha,
            max_error=max_error,
            tol=float(self.tol or 0),
            max_iter=self.transform_max_iter,
            precision=float(namespace(rows).finfo(real_dtype(rows)).eps),
            cosparsity=self._as_fitted("cosparsity"),
            selection_factor=self.selection_factor,
            rows_per_step=self.rows_per_step,
            change_tol=self.change_tol,
            shrink_factor=float(self.shrink_factor),
        )

    def _recovery(self, rows: Array) -> Recovery:
        return Recovery(
            self._operators(),
            self._as_fitted("solver"),
            self._settings(rows, self.alpha_, self.max_error_),
            self.debias,
            self._layouts()[0],
            self.n_jobs,
            self.verbose,
        )

    def _missing(self, rows: Array) -> np.ndarray | None:
        return to_host(namespace(rows).isnan(rows)) if self.allow_nan else None

    def _recover(self, X: Any, method: str) -> Array:
        data = self._check_samples(X, method)
        rows = self._rows(data)
        solution, _ = self._recovery(rows)(rows, self._missing(rows))
        return like(self._layouts()[1].to_flat(solution.estimate), data)
