"""What every estimator of the convolutional model does once it has atoms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.base import TransformerMixin
from sklearn.utils import Tags

from ..._base.arguments import check_flag, check_number, check_option, check_shape, check_verbose
from ..._base.axes import (
    channels_back,
    channels_first,
    check_atoms_fit,
    read_samples,
    warn_of_flat_axes,
)
from ..._base.estimator import Estimator, check_input_features
from ..._base.gpu import on_gpu_of_input
from ..._optim.solution import Solution, concatenate, warn_unconverged
from ..._runtime.arrays import Array, is_host, like, namespace, to_host
from ..._runtime.memory import require_copies, require_memory
from ..._runtime.tasks import check_n_jobs
from ..model.codes import as_csr, as_dense
from ..model.geometry import BOUNDARIES, code_lengths, spatial_lengths
from ..objective.problems import BoundedProblem, Problem
from ..solvers.low_channel_rank import in_fewer_channels
from ..solvers.solver import Solver
from ..working_set.synthesis import reconstruct
from .atom_shapes import unless_equal
from .code_io import read_codes, write_sparse
from .dispatch import map_problem
from .events import Events, check_event_options, list_events
from .outputs import Finish, Synthesis, as_solved, solve_and_finish, to_csr, to_features, to_signals
from .padding import without_padding
from .pooling import STATISTICS, Pooling

_HIDDEN_FRACTION = 0.1
_INFEASIBLE_CURE = (
    "No code was found within max_error, which may be infeasible for these atoms. Raise max_error, "
    "or use atoms that span the signals, with boundary='full' and positive_code=False."
)


class Encoding(NamedTuple):
    """The codes of a batch with their certificates, as returned by ``encode``."""

    codes: Any
    """``(n_samples, prod(code_shape))``; CSR with ``sparse_output=True``."""
    code_shape: tuple[int, ...]
    """``(n_components, *code lengths)``: each row of ``codes`` in C order."""
    objective: np.ndarray
    dual_gap: np.ndarray
    """How far each objective can be above its optimum, in its units; NaN if unknown."""
    n_iter: np.ndarray
    converged: np.ndarray


class _UnlessPooled:
    """A method that pooling removes, so that pipelines can see that it is gone."""

    class Error(ValueError, AttributeError):
        pass

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = on_gpu_of_input(method)

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is not None and estimator.pooling is not None:
            raise self.Error(
                f"Features with pooling={estimator.pooling!r} cannot be turned back into signals. "
                "Use predict(X), or set_params(pooling=None)."
            )
        return self.method.__get__(estimator, owner)


class ConvolutionalEstimator(TransformerMixin, Estimator, ABC):
    """Base of the coders and the learner.

    A subclass's ``fit`` calls `_read` and then `_adopt`. It says how to code in `_solver`, and
    what to solve in `_pose`.
    """

    boundary: str
    channel_axis: int | None
    signal_shape: Any
    allow_nan: bool
    pooling: str | None
    pooling_grid: Any
    pooling_levels: int
    sparse_output: bool
    device: str | None
    n_jobs: int | None
    verbose: int

    _TOLERANCE_NAME = "tol"
    _CONVERGENCE_CURE = "Raise transform_max_iter or tol, or use float64."

    @abstractmethod
    def _solver(self, on_host: bool) -> Solver:
        """Check the arguments that concern coding, and return the solver."""

    def _synthesis(self) -> Synthesis:
        """Return how codes become signals."""
        return reconstruct

    @abstractmethod
    def _pose(self, data: Problem) -> Problem:
        """Say what is asked of the codes of some signals under some atoms."""

    def _problem(self, signals: Array) -> Problem:
        """Pose the fitted problem for signals in the inner layout, which may hold NaN."""
        return self._pose(self._data(signals))

    def _data(self, signals: Array) -> Problem:
        shapes = unless_equal(self.atom_shapes_)
        return Problem(signals, self._atoms(signals), self.boundary, atom_shapes=shapes)

    def _atoms(self, reference: Array) -> Array:
        """Return the fitted atoms in the inner layout, beside ``reference``."""
        atoms = like(channels_first(self.components_, self.channel_axis), reference)
        # Numba would compile its kernels anew for strided or memory-mapped atoms.
        return np.require(atoms, requirements=["C", "W"]) if is_host(atoms) else atoms

    def transform(self, X: Any) -> Any:
        """Return the codes of ``X``, or their pooled features.

        Parameters
        ----------
        X : array-like of shape (n_samples, *sample_shape_)
            With ``pooling``, samples may have any spatial size.

        Returns
        -------
        array or CSR matrix of shape (n_samples, n_features_out)
            Without pooling, each row is a code of shape ``code_shape_`` in C order.
        """
        any_size = self.pooling is not None and self._has_other_size(X)
        data, signals = self._read(X, "transform", any_size=any_size)
        if self.pooling is None:
            return self._encode(data, signals).codes
        features = self._pool(self._problem(signals))
        return write_sparse(features, data) if self.sparse_output else like(features, data)

    def encode(self, X: Any) -> Encoding:
        """Return unpooled codes with each sample's objective, duality gap and convergence.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            With the axes and channels of the training data, and any spatial size.

        Returns
        -------
        Encoding
        """
        return self._encode(*self._read(X, "encode", any_size=True))

    def find_events(
        self, X: Any, *, min_distance: Any = None, threshold: float | None = None
    ) -> Events:
        """List when or where the atoms occur in ``X``.

        An occurrence is often several coefficients, at neighbouring shifts and of similar atoms.
        They are merged into one event, which goes to the atom that explains most of them.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            With the axes and channels of the training data, and any spatial size.
        min_distance : float or tuple of float, optional
            Coefficients whose atoms' peaks are closer than this along every axis are merged. By
            default half an atom; in series with a steady rhythm, 0.3 of its period.
        threshold : float, optional
            The least magnitude of an event's amplitude; zero keeps all. The default drops events
            that are faint beside the typical one in ``X``, beside white noise, or beside their
            neighbour in a rhythm.

        Returns
        -------
        Events
            NumPy arrays. Events whose peak falls outside their sample are left out.
        """
        _, signals = self._read(X, "find_events", any_size=True)
        distance = check_event_options(min_distance, threshold, signals.ndim - 2)
        problem = self._problem(signals)
        return list_events(self._solve(problem, to_csr).estimate, problem, distance, threshold)

    def predict(self, X: Any) -> Array:
        """Return the model's reconstruction of ``X``, with its gaps filled.

        Parameters
        ----------
        X : array-like of shape (n_samples, *sample_shape_)

        Returns
        -------
        array of the shape of X
        """
        data, signals = self._read(X, "predict")
        require_copies(2, "X", data)
        restored = channels_back(
            self._solve(self._problem(signals), partial(to_signals, self._synthesis())).estimate,
            self.channel_axis,
        )
        return namespace(data).reshape(like(restored, data), data.shape)

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the mean squared error on a tenth of the entries, hidden from the coder.

        The hidden set is random, and the same for every ``X`` of one shape. Unlike the objective,
        this does not always favour the smallest alpha, so it can drive a search.

        Parameters
        ----------
        X : array-like of shape (n_samples, *sample_shape_)
        y : ignored

        Returns
        -------
        float
        """
        data, signals = self._read(X, "score")
        require_copies(4, "X", data)
        xp = namespace(signals)
        hidden = like(_hidden_entries(to_host(xp.isnan(signals))), signals)
        shown = xp.where(hidden, like(math.nan, signals), signals)
        errors = (
            self._solve(self._problem(shown), partial(to_signals, self._synthesis())).estimate
            - signals
        )[hidden]
        return -float(xp.mean(xp.astype(errors, xp.float64) ** 2))

    @_UnlessPooled
    def inverse_transform(self, X: Any, *, code_shape: Any = None) -> Array:
        """Return the signals that codes stand for. Not available with ``pooling``.

        Parameters
        ----------
        X : array-like or sparse matrix
            Codes: flat rows, or shaped as ``(n_samples, n_components, *code lengths)``.
        code_shape : tuple of int, optional
            For flat codes of another size than the fitted one, as ``encode`` reports it.

        Returns
        -------
        array of shape (n_samples, *sample_shape_), or of the size that the codes imply
        """
        self._check_fitted()
        self._check_arguments()
        codes, code_shape = read_codes(X, code_shape, self.code_shape_)
        reference = codes.data if scipy.sparse.issparse(codes) else self._to_device(codes)
        atoms = self._atoms(reference)
        spatial = spatial_lengths(code_shape[1:], atoms.shape[2:], self.boundary)
        if min(spatial) < 1:
            raise ValueError(
                f"Codes of shape {code_shape} are too short for atoms that span "
                f"{tuple(atoms.shape[2:])} with boundary='full'. Pass codes from encode()."
            )
        if is_host(reference):
            n_bytes = 2.0 * atoms.itemsize * codes.shape[0] * atoms.shape[1] * math.prod(spatial)
            require_memory(n_bytes, f"The signals of {codes.shape[0]} codes of shape {code_shape}")
        signals = self._synthesis()(
            as_csr(codes) if is_host(reference) else codes, atoms, spatial, self.boundary
        )
        signals = channels_back(signals, self.channel_axis)
        if code_shape == self.code_shape_:
            signals = namespace(signals).reshape(signals, (-1, *self.sample_shape_))
        if scipy.sparse.issparse(codes):
            return signals if is_host(self.components_) else like(signals, self.components_)
        return like(signals, codes)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name each output: ``atom3_at_10_4`` for a code, ``atom3_pos_max`` for a pooled feature.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the training data.

        Returns
        -------
        ndarray of str objects
        """
        check_input_features(self, input_features)
        if self.pooling is not None:
            return np.array(
                self._pooling(self.code_shape_).names(self.code_shape_[0]), dtype=object
            )
        require_memory(
            80.0 * math.prod(self.code_shape_), "A name for each coefficient", "Use pooling."
        )
        names = [
            f"atom{atom}_at_{'_'.join(map(str, at))}" for atom, *at in np.ndindex(self.code_shape_)
        ]
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _check_arguments(self) -> None:
        check_option("boundary", self.boundary, BOUNDARIES)
        check_option("pooling", self.pooling, (None, *STATISTICS))
        check_shape("pooling_grid", self.pooling_grid)
        check_number("pooling_levels", self.pooling_levels, at_least=1, at_most=16, integer=True)
        check_flag("allow_nan", self.allow_nan)
        check_flag("sparse_output", self.sparse_output)
        check_verbose(self.verbose)
        check_n_jobs(self.n_jobs)
        self._solver(on_host=True)

    def _read(self, X: Any, method: str, any_size: bool = False) -> tuple[Array, Array]:
        """Return the checked input, and its view in the inner layout on the working device."""
        if method == "fit":
            self._start_fit()
        self._check_arguments()
        data = self._check_data(X, method, any_width=any_size, whole_shape=True)
        placed = self._to_device(data)
        if not is_host(placed) and self._solver(on_host=False).host_only:
            placed = to_host(placed)
        signals = read_samples(placed, self.channel_axis, self.signal_shape, any_size)
        if any_size:
            atoms = channels_first(self.components_, self.channel_axis)
            if (signals.ndim, signals.shape[1]) != (atoms.ndim, atoms.shape[1]):
                raise ValueError(
                    f"X has shape {tuple(data.shape)}, but the atoms have shape "
                    f"{tuple(self.components_.shape)}. Pass samples with the axes and channels of "
                    "the training data; X[None] for a single one."
                )
            check_atoms_fit(tuple(atoms.shape[2:]), tuple(signals.shape[2:]), self.boundary)
        return data, signals

    def _adopt(
        self, atoms: Array, data: Array, signals: Array, shapes: list[tuple[int, ...]] | None = None
    ) -> None:
        """Store a copy of atoms in the inner layout as the fitted dictionary."""
        atom_shape, spatial = tuple(atoms.shape[2:]), tuple(signals.shape[2:])
        check_atoms_fit(atom_shape, spatial, self.boundary)
        warn_of_flat_axes(atom_shape, spatial)
        components = like(channels_back(atoms, self.channel_axis), data)
        self.components_ = namespace(data).asarray(components, copy=True)
        self.atom_shapes_ = shapes or [atom_shape] * atoms.shape[0]
        self.code_shape_ = (atoms.shape[0], *code_lengths(spatial, atom_shape, self.boundary))
        if self.pooling is not None:
            self._pooling(self.code_shape_)

    def _solve(self, problem: Problem, finish: Finish) -> Solution:
        """Code a batch. Workers apply ``finish`` at once, so that unwanted codes never pile up."""
        solver = self._solver(is_host(problem.signals))
        solver = solver._replace(solve=in_fewer_channels(solver.solve, problem))
        task = partial(solve_and_finish, solver, finish)
        solution = concatenate(
            map_problem(
                task,
                problem,
                solver.dense_copies,
                self.n_jobs,
                self.verbose,
                solver.threaded,
            )
        )
        cure = self._CONVERGENCE_CURE
        if isinstance(problem, BoundedProblem) and np.isinf(solution.dual_gap).any():
            cure = _INFEASIBLE_CURE
        warn_unconverged(solution, solver.tol, cure, self._TOLERANCE_NAME)
        return solution

    def _encode(self, data: Array, signals: Array) -> Encoding:
        problem = self._problem(signals)
        if not self.sparse_output and is_host(data):
            require_memory(
                float(data.itemsize * len(data) * math.prod(problem.code_shape)),
                f"Dense codes for {len(data)} samples, each of shape {problem.code_shape},",
                "Use sparse_output=True or pooling, or call predict().",
            )
        solution = self._solve(
            problem, to_csr if self.sparse_output or is_host(data) else as_solved
        )
        write = write_sparse if self.sparse_output else as_dense
        return Encoding(write(solution.estimate, data), problem.code_shape, *solution.report)

    def _pooling(self, code_shape: tuple[int, ...]) -> Pooling:
        grid, n_axes = check_shape("pooling_grid", self.pooling_grid), len(code_shape) - 1
        if len(grid) not in (1, n_axes):
            raise ValueError(
                f"pooling_grid={self.pooling_grid!r} does not suit samples with {n_axes} spatial "
                "axes. Give one number of cells, or one for each axis; pooling_levels makes a "
                "pyramid."
            )
        grid *= n_axes // len(grid)
        grids = tuple(tuple(n << level for n in grid) for level in range(self.pooling_levels))
        pooling = Pooling(str(self.pooling), grids)
        require_memory(
            32.0 * pooling.n_features(code_shape[0]),
            "One sample's features",
            "Lower pooling_grid or pooling_levels.",
        )
        return pooling

    def _pool(self, problem: Problem) -> np.ndarray:
        pooling = self._pooling(problem.code_shape)
        shape = (problem.signals.shape[0], pooling.n_features(problem.code_shape[0]))
        require_memory(
            8.0 * math.prod(shape), "The features", "Lower pooling_grid or pooling_levels."
        )
        features = np.zeros(shape, to_host(problem.atoms).dtype)
        for samples, part in without_padding(problem):
            features[samples] = self._solve(part, partial(to_features, pooling)).estimate
        return features


def _hidden_entries(missing: np.ndarray) -> np.ndarray:
    draws = np.random.default_rng(0).random(missing.shape, dtype=np.float32)
    draws[missing] = np.inf
    if missing.all():
        raise ValueError("X holds only NaN, so there is nothing to score. Pass observed entries.")
    return draws <= max(_HIDDEN_FRACTION, draws.min())
