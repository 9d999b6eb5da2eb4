"""Convolutional dictionary learning."""

import copy
import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._base.arguments import check_flag, check_number, check_rng, check_shape
from ..._base.axes import (
    channels_back,
    channels_first,
    n_long_axes,
    read_atom_shape,
)
from ..._base.estimator import atomic
from ..._runtime.arrays import Array, divide, is_host, like, namespace, on_gpu_of, to_host
from ..._runtime.memory import require_memory
from ..learning.batch import learn_in_batch
from ..learning.constraints import (
    AtomConstraints,
    padded_windows,
    rank_one_factors,
    taper_window,
    unit_norm,
)
from ..learning.initial_atoms import initial_atoms
from ..learning.online import Memory, TrainingWindows, learn_online, no_memory
from ..learning.training import Learned, Training
from ..model.peaks import Coefficients
from ..objective.problems import Problem
from ..solvers.solver import Solver
from .atom_shapes import as_dictionary, unless_equal
from .base import ConvolutionalEstimator
from .diagnosis import captured_by_artefacts, captured_by_baseline, spot_check
from .docstrings import with_shared_docs
from .fixed_dictionary import FixedDictionaryCoder
from .learner_start import Start, check_atom_shape, given_start, start_from_data
from .nested_coder import configure_coder, training_solver
from .outputs import Synthesis
from .screening import OutlierLimits, Screen, check_contamination, explain, learn_among_outliers

_WINDOW_IN_ATOMS = {1: 64, 2: 16, 3: 8}


@with_shared_docs
class ConvDictionaryLearning(ConvolutionalEstimator):
    """Learn convolutional atoms from signals, images or volumes, and code with them.

    Minimises, over unit-norm atoms ``d`` and the codes ``z`` of all samples::

        sum_x  0.5 * ||x - sum_k convolve(z_k, d_k)||^2 + alpha * ||z||_1

    The problem is not convex, so the atoms are a local optimum. They start as patches of the data;
    those whose pattern slides to an edge are recentred, and unused or duplicate ones are replaced.
    Remove trends first, with `~sklearn_csc.preprocessing.HighPassFilter`.

    Parameters
    ----------
    n_components : int, optional
        The number of atoms: by default that of ``dict_init``, or 8.
    atom_shape : int, tuple of int, or list of tuples, optional
        The atoms' spatial lengths: by default those of ``dict_init``, or 16, 8x8 or 4x4x4.
        For several sizes, list a tuple for each atom: ``[(8,), (8,), (40,)]``.
    alpha : float, optional
        The weight of the penalty, in the units of the data. By default set by ``alpha_ratio``.
    alpha_ratio : float, default=0.1
        With ``alpha=None``, alpha as a fraction of the smallest that zeroes every training code
        under the initial atoms.
    coder : coder, optional
        Another formulation or solver, such as ``PatchConstrainedCoder()``, or
        ``ConvolutionalSparseCoder(tol=1e-6)`` for a tighter ``transform``.
    dict_init : array-like of shape (n_components, *atom), optional
        Atoms to start from. In a list, they may have several sizes.
    batch_size : int, optional
        Learn from mini-batches of this many windows, in memory that does not grow with the data.
    window_shape : int or tuple of int, optional
        Mini-batches cut larger samples into windows of these spatial lengths: by default 64 atom
        lengths in 1-D, 16 in 2-D and 8 in 3-D, along the axes that hold two or more.
    max_iter : int, default=500
        The most passes over the data.
    tol : float, default=1e-4
        Stop once the objective falls by less than this fraction for each update of the atoms.
        Missing it raises a ``ConvergenceWarning``. Zero asks for exactly ``max_iter`` passes.
    positive_code : bool, default=False
        Keep the coefficients non-negative.
    positive_dict : bool, default=False
        Keep the atoms non-negative.
    rank1 : bool, default=False
        Make each atom a pattern over the channels times one waveform.
    taper : float, default=0.0
        The fraction of each axis over which atoms fade towards their edges (a Tukey window).
    contamination : float or "auto", default=0.0
        Ignore artefacts when choosing ``alpha_`` and learning the atoms. A number is the fraction
        of the data to ignore: the stretches that the model explains worst. ``"auto"`` ignores
        those that stand out. At zero, ``fit`` warns if artefacts have set the atoms or alpha.
    warm_start : bool, default=False
        Make ``fit`` go on from the fitted atoms.
    random_state : int, RandomState or Generator, optional
        The same seed gives the same atoms, whatever ``n_jobs``.
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    alpha_ : float or None
        The alpha of both learning and ``transform``; ``None`` if the coder has none.
    coder_ : coder
        The fitted coder of the learned atoms.
    explained_variance_ratio_ : array of shape (n_components,)
        The fraction of the training data's sum of squares that each atom explains. With
        mini-batches it is estimated from the latest twenty or so. With an intercept or Huber's
        loss, it is a fraction of that loss at zero codes.
    objective_history_ : array of shape (n_iter_,)
        The objective, summed over the training data, in each pass.
    n_iter_ : int
        The number of passes; each ``partial_fit`` is one.

    Examples
    --------
    >>> from sklearn_csc import ConvDictionaryLearning
    >>> from sklearn_csc.datasets import make_convolutional_signals
    >>> X, _, _ = make_convolutional_signals(20, 500, random_state=0)
    >>> learner = ConvDictionaryLearning(4, 16, pooling="max", random_state=0)
    >>> learner.fit_transform(X).shape, learner.components_.shape
    ((20, 4), (4, 16))
    """

    _CONVERGENCE_CURE = "Pass a coder with a larger transform_max_iter or tol, or use float64."

    def __init__(
        self,
        n_components: int | None = None,
        atom_shape: Any = None,
        *,
        alpha: float | None = None,
        alpha_ratio: float = 0.1,
        coder: Any = None,
        dict_init: Any = None,
        batch_size: int | None = None,
        window_shape: Any = None,
        max_iter: int = 500,
        tol: float = 1e-4,
        positive_code: bool = False,
        positive_dict: bool = False,
        rank1: bool = False,
        taper: float = 0.0,
        contamination: float | str = 0.0,
        warm_start: bool = False,
        random_state: Any = None,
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
        """Learn the atoms.

        Parameters
        ----------
        X : array-like of shape (n_samples, *spatial), with any channel axis
        y : ignored

        Returns
        -------
        self
        """
        self._check_training_arguments()
        self.__dict__.pop("coder_", None)
        data, signals = self._read(X, "fit")
        start = self._start_from(signals, resume=self.warm_start and hasattr(self, "components_"))
        if self.batch_size is None:
            require_memory(
                80.0 * math.prod(signals.shape), "Learning from all of X at once", "Set batch_size."
            )
        learn = partial(self._learn, data, start, check_rng(self.random_state))
        only_warns = self.contamination == 0 and self.batch_size is not None
        screened = spot_check(signals) if only_warns else signals
        screen, limits = Screen(screened, start.shape, self.contamination, self.n_jobs), None
        if self.contamination == 0:
            converged = learn(signals)
        else:
            converged, limits = learn_among_outliers(screen, learn, self._explain)
        self._keep_limits(limits)
        for finding in self._diagnose(data, screen):
            warnings.warn(finding, stacklevel=3)
        if self.tol > 0 and not converged:
            warnings.warn(
                f"The objective was still falling by more than tol={self.tol:g} after "
                f"max_iter={self.max_iter} passes. Raise max_iter, or set tol=0 for a fixed "
                "number.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return self

    @atomic
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Update the atoms by one pass over ``X``, as one batch unless ``batch_size`` is set.

        The first call freezes the shape of the samples, and the first that is not silent freezes
        ``alpha_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, *spatial), with any channel axis
        y : ignored

        Returns
        -------
        self
        """
        self._check_training_arguments()
        earlier = to_host(getattr(self, "objective_history_", np.empty(0)))
        data, signals = self._read(X, "partial_fit" if len(earlier) else "fit")
        if is_first := not earlier.any():  # Silence offers neither atoms nor a scale for alpha.
            start = self._start_from(signals, resume=False)
            if self.contamination != 0:
                screen = Screen(signals, start.shape, self.contamination, self.n_jobs)
                signals = screen.without(screen.suspects())
            self._start(data, signals, start, check_rng(self.random_state))
            self._keep_limits(None)
        elif self.contamination != 0:
            screen = self._screen(signals)
            marked, limits = screen.outliers(self._explain, self._limits(), adapt=True)
            self._keep_limits(limits)
            signals = screen.without(marked)
        training, atoms = self._training(signals)
        memory, windows = no_memory(atoms), self._windows(signals)
        if not is_first:
            inertia, usage, explained = (
                like(part, memory.inertia) for part in (self._inertia, self._usage, self._explained)
            )
            memory = Memory(self._n_steps, inertia, usage, to_host(self._repairs), explained)
        rng = np.random.default_rng([self._seed, memory.n_steps])
        once = training._replace(max_iter=1)
        learned, memory = learn_online(
            windows, self.batch_size or len(windows), atoms, memory, once, rng
        )
        self._keep(
            learned._replace(history=np.append(earlier, learned.history)), memory, data, signals
        )
        return self

    def find_outliers(self, X: Any) -> Array:
        """Mark the stretches that are far louder, or far worse explained, than ordinary ones.

        With ``contamination``, the limits are those of the training data, in which these stretches
        were left out. Without it, they are set by ``X`` itself, as ``"auto"`` would.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            With the axes and channels of the training data, and any spatial size.

        Returns
        -------
        boolean array of shape (n_samples, *spatial)
            It has no channel axis. Marks reach up to an atom's length beyond an artefact.
        """
        data, signals = self._read(X, "find_outliers", any_size=True)
        screen = self._screen(signals)
        marked, _ = screen.outliers(self._explain, self._limits())
        return like(screen.stretches.on_points(marked), data)

    @property
    def channel_patterns_(self) -> Array:
        """``(n_components, n_channels)``: the unit-norm spatial factor of each ``rank1`` atom."""
        return self._factors()[0]

    @property
    def waveforms_(self) -> Array:
        """``(n_components, *atom_shape)``: the other factor of each ``rank1`` atom."""
        return self._factors()[1]

    def _factors(self) -> tuple[Array, Array]:
        check_is_fitted(self)
        if not self.rank1:
            raise AttributeError("Atoms have factors only with rank1=True.")
        with on_gpu_of(self.components_):
            atoms = channels_first(self.components_, self.channel_axis)
            patterns, waveforms = rank_one_factors(atoms)
            return patterns, waveforms[:, 0, ...]

    def _is_frozen(self, name: str) -> bool:
        return name in ("positive_code", "contamination") or super()._is_frozen(name)

    def _solver(self, on_host: bool) -> Solver:
        return (vars(self).get("coder_") or configure_coder(self))._solver(on_host)

    def _check_training_arguments(self) -> None:
        check_number("n_components", self.n_components, at_least=1, integer=True, optional=True)
        check_number("batch_size", self.batch_size, at_least=1, integer=True, optional=True)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        check_number("tol", self.tol, at_least=0)
        check_number("taper", self.taper, at_least=0, at_most=1)
        check_contamination(self.contamination)
        for name in ("positive_dict", "rank1", "warm_start"):
            check_flag(name, getattr(self, name))
        check_atom_shape(self.atom_shape)
        if self.window_shape is not None:
            check_shape("window_shape", self.window_shape)
        configure_coder(self)._check_arguments()

    def _synthesis(self) -> Synthesis:
        return self.coder_._synthesis()

    def _pose(self, data: Problem) -> Problem:
        return self.coder_._pose(data)

    def _start_from(self, signals: Array, resume: bool) -> Start:
        if resume:
            return given_start(self, "the atoms kept by warm_start", self._dictionary(), signals)
        if self.dict_init is not None:
            return given_start(self, "dict_init", self.dict_init, signals)._replace(is_raw=True)
        return start_from_data(self, signals)

    def _start(self, data: Array, signals: Array, start: Start, rng: np.random.Generator) -> None:
        """Adopt the first atoms, and fit the coder to them, which freezes alpha."""
        if start.atoms is None:
            constraints, n_atoms = self._constraints(start.shapes, signals), len(start.shapes)
            gradient = configure_coder(self)._gradient_at_zero(signals)
            atoms = initial_atoms(gradient, n_atoms, start.shape, constraints, rng)
        elif start.is_raw:
            atoms = self._constraints(start.shapes, start.atoms).admit(start.atoms, rng)
        else:
            atoms = start.atoms
        self._adopt(unit_norm(atoms), data, signals, start.shapes)
        self.coder_ = self._fit_coder(data, signals)
        self.alpha_ = getattr(self.coder_, "alpha_", None)
        self._seed = int(rng.integers(2**32))

    def _dictionary(self) -> Any:
        return as_dictionary(self.components_, self.atom_shapes_, self.channel_axis)

    def _fit_coder(self, data: Array, signals: Array) -> FixedDictionaryCoder:
        """Fit a coder to the atoms and to signals, which are samples of ``data`` less outliers."""
        shape = (signals.shape[0], *data.shape[1:])
        kept = namespace(signals).reshape(channels_back(signals, self.channel_axis), shape)
        coder = configure_coder(self).set_params(dictionary=self._dictionary(), allow_nan=True)
        coder.fit(like(kept, data)).allow_nan = self.allow_nan
        return coder

    def _learn(self, data: Array, start: Start, rng: np.random.Generator, signals: Array) -> bool:
        """Learn from the start, and tell whether that converged."""
        self._start(data, signals, start, rng)
        training, atoms = self._training(signals)
        if self.batch_size is None:
            learned = learn_in_batch(signals, atoms, training, rng)
            memory = no_memory(atoms)._replace(n_steps=len(learned.history))
        else:
            learned, memory = learn_online(
                self._windows(signals), self.batch_size, atoms, no_memory(atoms), training, rng
            )
        self._keep(learned, memory, data, signals)
        return learned.converged

    def _screen(self, signals: Array) -> Screen:
        atom_shape = tuple(channels_first(self.components_, self.channel_axis).shape[2:])
        return Screen(signals, atom_shape, self._as_fitted("contamination"), self.n_jobs)

    def _keep_limits(self, limits: OutlierLimits | None) -> None:
        """As plain numbers, which pickle and belong to no device."""
        self._outlier_limits = None if limits is None else [group.tolist() for group in limits]

    def _limits(self) -> OutlierLimits | None:
        stored = self._outlier_limits
        return None if stored is None else OutlierLimits(*map(np.array, stored))

    def _explain(self, signals: Array) -> tuple[Coefficients, Array]:
        return explain(self.coder_, signals)

    def _diagnose(self, data: Array, screen: Screen) -> Iterator[str]:
        """Yield what has captured the atoms or alpha, if anything."""

        def alpha_excess(others: Array) -> float:
            usual = getattr(self._fit_coder(data, others), "alpha_", None)
            return self.alpha_ / usual if usual and self.alpha_ else 1.0

        signals = screen.stretches.signals
        if self.contamination == 0 and (
            finding := captured_by_artefacts(screen, self._explain, alpha_excess)
        ):
            yield finding
        atoms, explained = to_host(self._atoms(signals)), to_host(self.explained_variance_ratio_)
        if not self._problem(signals).loss.has_intercept and (
            finding := captured_by_baseline(signals, atoms, explained)
        ):
            yield finding

    def _constraints(self, shapes: list[tuple[int, ...]], reference: Array) -> AtomConstraints:
        sizes, taper = unless_equal(shapes), self.taper
        window = taper_window(shapes[0], taper) if sizes is None else padded_windows(sizes, taper)
        window = like(window, reference, namespace(reference).float64)
        return AtomConstraints(bool(self.positive_dict), bool(self.rank1), window, sizes)

    def _training(self, signals: Array) -> tuple[Training, Array]:
        """Return the settings, and the fitted atoms as the solvers hold them."""
        atoms, xp = self._atoms(signals), namespace(signals)
        constraints = self._constraints(self.atom_shapes_, signals)
        solve = training_solver(self.coder_, is_host(signals))
        training = Training(
            self._problem, solve, constraints, self.max_iter, self.tol, self.n_jobs, self.verbose
        )
        return training, like(constraints.project(xp.astype(atoms, xp.float64)), signals)

    def _windows(self, signals: Array) -> TrainingWindows:
        spatial = tuple(signals.shape[2:])
        if self.window_shape is not None:
            return TrainingWindows(
                signals, read_atom_shape(self.window_shape, len(spatial), "window_shape")
            )
        atom_shape = channels_first(self.components_, self.channel_axis).shape[2:]
        counts = [
            max(1, n // (m * _WINDOW_IN_ATOMS[n_long_axes(spatial)]))
            for n, m in zip(spatial, atom_shape, strict=True)
        ]
        return TrainingWindows(
            signals, tuple(-(-n // count) for n, count in zip(spatial, counts, strict=True))
        )

    def _keep(self, learned: Learned, memory: Memory, data: Array, signals: Array) -> None:
        self._adopt(unit_norm(like(learned.atoms, signals)), data, signals, self.atom_shapes_)
        self.coder_ = copy.copy(self.coder_)
        self.coder_.dictionary, self.coder_.components_ = self._dictionary(), self.components_
        double = namespace(data).float64
        self.objective_history_ = like(learned.history, data, double)
        self.n_iter_, self._n_steps = len(learned.history), memory.n_steps
        self._inertia, self._usage = (
            like(memory.inertia, data, double),
            like(memory.usage, data, double),
        )
        self._repairs = like(memory.repairs, data)
        self._explained = like(memory.explained, data, double)
        self.explained_variance_ratio_ = like(
            divide(learned.explained[0, :], learned.explained[1, :]), data, double
        )
