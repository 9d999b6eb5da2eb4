"""Convolutional dictionary learning."""

import copy
import math
import warnings
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._base.arguments import check_flag, check_number, check_rng, check_shape
from ..._base.axes import (
    along_long_axes,
    channels_first,
    check_atoms_fit,
    n_long_axes,
    read_atom_shape,
    read_atoms,
    refuse_unnamed_colours,
)
from ..._base.estimator import atomic
from ..._runtime.arrays import Array, is_host, like, namespace, on_gpu_of, to_host
from ..._runtime.memory import require_memory
from ..learning.batch import learn_in_batch
from ..learning.constraints import AtomConstraints, rank_one_factors, taper_window, unit_norm
from ..learning.initial_atoms import initial_atoms
from ..learning.online import Memory, TrainingWindows, learn_online, no_memory
from ..learning.training import Learned, Training
from ..objective.problems import Problem
from ..solvers.solver import Solver
from .base import ConvolutionalEstimator
from .docstrings import with_shared_docs
from .nested_coder import configure_coder, training_solver
from .outputs import Synthesis

_DEFAULT_N_COMPONENTS = 8
_DEFAULT_ATOM_LENGTH = {1: 16, 2: 8, 3: 4}
_WINDOW_IN_ATOMS = {1: 64, 2: 16, 3: 8}


@with_shared_docs
class ConvDictionaryLearning(ConvolutionalEstimator):
    """Learn convolutional atoms from signals, images or volumes, and code with them.

    Minimises, over unit-norm atoms ``d`` and the codes ``z`` of all samples::

        sum_x  0.5 * ||x - sum_k convolve(z_k, d_k)||^2 + alpha * ||z||_1

    The problem is not convex, so the atoms are a local optimum. They start as patches of the data;
    those that drift off their support are recentred, and dead or duplicate ones are replaced.
    Remove trends first, with `~sklearn_csc.preprocessing.HighPassFilter`.

    Parameters
    ----------
    n_components : int, optional
        The number of atoms: by default that of ``dict_init``, or 8.
    atom_shape : int or tuple of int, optional
        The atoms' spatial lengths: by default those of ``dict_init``, or 16, 8x8 or 4x4x4.
    alpha : float, optional
        The weight of the penalty, in the units of the data. By default set by ``alpha_ratio``.
    alpha_ratio : float, default=0.1
        With ``alpha=None``, alpha as a fraction of the smallest that zeroes every training code
        under the initial atoms.
    coder : coder, optional
        Another formulation or solver, such as ``PatchConstrainedCoder(theta=0.8)``, or
        ``ConvolutionalSparseCoder(tol=1e-6)`` for a tighter ``transform``.
    dict_init : array-like of shape (n_components, *atom), optional
        Atoms to start from.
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
        rng = check_rng(self.random_state)
        self._start(data, signals, rng, resume=self.warm_start and hasattr(self, "components_"))
        training, atoms = self._training(signals)
        if self.batch_size is None:
            require_memory(
                80.0 * math.prod(signals.shape), "Learning from all of X at once", "Set batch_size."
            )
            learned = learn_in_batch(signals, atoms, training, rng)
            memory = no_memory(atoms)._replace(n_steps=len(learned.history))
        else:
            windows = self._windows(signals)
            learned, memory = learn_online(
                windows, self.batch_size, atoms, no_memory(atoms), training, rng
            )
        self._keep(learned, memory, data, signals)
        if self.tol > 0 and not learned.converged:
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
            self._start(data, signals, check_rng(self.random_state), resume=False)
        training, atoms = self._training(signals)
        memory, windows = no_memory(atoms), self._windows(signals)
        if not is_first:
            inertia, usage = (like(part, memory.inertia) for part in (self._inertia, self._usage))
            memory = Memory(self._n_steps, inertia, usage, to_host(self._repairs))
        rng = np.random.default_rng([self._seed, memory.n_steps])
        once = training._replace(max_iter=1)
        learned, memory = learn_online(
            windows, self.batch_size or len(windows), atoms, memory, once, rng
        )
        self._keep(
            learned._replace(history=np.append(earlier, learned.history)), memory, data, signals
        )
        return self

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
            return patterns, namespace(atoms).reshape(waveforms, (-1, *atoms.shape[2:]))

    def _is_frozen(self, name: str) -> bool:
        return name == "positive_code" or super()._is_frozen(name)

    def _solver(self, on_host: bool) -> Solver:
        return (vars(self).get("coder_") or configure_coder(self))._solver(on_host)

    def _check_training_arguments(self) -> None:
        check_number("n_components", self.n_components, at_least=1, integer=True, optional=True)
        check_number("batch_size", self.batch_size, at_least=1, integer=True, optional=True)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        check_number("tol", self.tol, at_least=0)
        check_number("taper", self.taper, at_least=0, at_most=1)
        for name in ("positive_dict", "rank1", "warm_start"):
            check_flag(name, getattr(self, name))
        for name in ("atom_shape", "window_shape"):
            if getattr(self, name) is not None:
                check_shape(name, getattr(self, name))
        configure_coder(self)._check_arguments()

    def _synthesis(self) -> Synthesis:
        return self.coder_._synthesis()

    def _pose(self, data: Problem) -> Problem:
        return self.coder_._pose(data)

    def _start(self, data: Array, signals: Array, rng: np.random.Generator, resume: bool) -> None:
        """Adopt the first atoms, and fit the coder to them, which freezes alpha."""
        if resume:
            atoms = self._given_atoms("the atoms kept by warm_start", self.components_, signals)
        elif self.dict_init is not None:
            atoms = self._given_atoms("dict_init", self.dict_init, signals)
            atoms = self._constraints(atoms.shape[2:], atoms).admit(atoms, rng)
        else:
            atoms = self._atoms_from_data(signals, rng)
        self._adopt(unit_norm(atoms), data, signals)
        coder = configure_coder(self)
        self.coder_ = coder.set_params(dictionary=self.components_).fit(data)
        self.alpha_ = getattr(coder, "alpha_", None)
        self._seed = int(rng.integers(2**32))

    def _atoms_from_data(self, signals: Array, rng: np.random.Generator) -> np.ndarray:
        spatial, n_atoms = tuple(signals.shape[2:]), self.n_components or _DEFAULT_N_COMPONENTS
        if (
            self.channel_axis is None
            and self.signal_shape is None
            and not np.iterable(self.atom_shape)
        ):
            refuse_unnamed_colours("X has samples", spatial, "list every axis in atom_shape")
        atom_shape = self._atom_shape(spatial)
        if self.atom_shape is None and self.boundary == "valid":
            atom_shape = tuple(map(min, atom_shape, spatial))
        check_atoms_fit(atom_shape, spatial, self.boundary)
        require_memory(
            (400.0 * n_atoms + 1e4) * signals.shape[1] * math.prod(2 * m for m in atom_shape),
            f"Starting n_components={n_atoms} atoms of atom_shape={atom_shape}",
            "Ask for fewer or smaller atoms.",
        )
        return initial_atoms(
            signals, n_atoms, atom_shape, self._constraints(atom_shape, signals), rng
        )

    def _atom_shape(self, spatial: tuple[int, ...]) -> tuple[int, ...]:
        if np.iterable(self.atom_shape):
            return read_atom_shape(self.atom_shape, len(spatial))
        length = self.atom_shape or _DEFAULT_ATOM_LENGTH[n_long_axes(spatial)]
        return along_long_axes(int(length), spatial)

    def _given_atoms(self, name: str, given: Any, signals: Array) -> np.ndarray:
        atoms = to_host(read_atoms(name, given, signals, self.channel_axis)).astype(np.float64)
        atom_shape = atoms.shape[2:]
        if self.n_components not in (None, len(atoms)) or (
            self.atom_shape is not None
            and atom_shape != read_atom_shape(self.atom_shape, len(atom_shape))
            and atom_shape != self._atom_shape(tuple(signals.shape[2:]))
        ):
            raise ValueError(
                f"n_components={self.n_components} and atom_shape={self.atom_shape} conflict with "
                f"{name}: {len(atoms)} atoms that span {atom_shape}. Make them agree, or leave "
                "the two at None."
            )
        return atoms

    def _constraints(self, atom_shape: tuple[int, ...], reference: Array) -> AtomConstraints:
        window = like(taper_window(atom_shape, self.taper), reference, namespace(reference).float64)
        return AtomConstraints(bool(self.positive_dict), bool(self.rank1), window)

    def _training(self, signals: Array) -> tuple[Training, Array]:
        """Return the settings, and the fitted atoms as the solvers hold them."""
        atoms, xp = self._atoms(signals), namespace(signals)
        constraints = self._constraints(tuple(atoms.shape[2:]), signals)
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
        self._adopt(unit_norm(like(learned.atoms, signals)), data, signals)
        self.coder_ = copy.copy(self.coder_)
        self.coder_.dictionary = self.coder_.components_ = self.components_
        double = namespace(data).float64
        self.objective_history_ = like(learned.history, data, double)
        self.n_iter_, self._n_steps = len(learned.history), memory.n_steps
        self._inertia, self._usage = (
            like(memory.inertia, data, double),
            like(memory.usage, data, double),
        )
        self._repairs = like(memory.repairs, data)
