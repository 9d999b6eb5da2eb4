"""Unfolded block-sparse recovery."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from ..._base.arguments import check_flag, check_number, check_option, check_rng
from ..._base.conversion import as_float_array
from ..._base.estimator import atomic
from ..._runtime.arrays import Array, like, namespace, to_host, zeros
from ..._runtime.memory import batches, require_memory
from ..._runtime.tasks import map_tasks, n_workers
from ...operators._real_form import as_real
from ...operators._structured import as_weight_map
from ...operators._weight_maps import WeightMap
from ..analytic_weights import precision_of
from ..base import BlockEstimator, as_vectors
from ..blocks import in_double
from .inference import TrainedNetwork
from .pairs import fit_prior, least_squares_operator, simulate_pairs
from .support_refit import RefitPlan, refit_bytes
from .training import Pairs, Schedule
from .variants import VARIANTS, Architecture, Trained, train_network

_ATTRIBUTES = {
    "weights": "weights_",
    "feedback": "feedback_",
    "step": "steps_",
    "threshold": "thresholds_",
    "onsager": "onsager_",
    "sharpness": "sharpness_",
    "gain": "gains_",
    "extrapolation": "extrapolations_",
}
_ROOM = 32
"""The memory budget over a task's signals, which are copied to their place while in cache."""
_SIMULATED_ENTRIES = 2**23


class UnfoldedBISTA(RegressorMixin, BlockEstimator):
    """Recover block-sparse signals by a few trained iterations of block ISTA.

    These are the networks of Hauffen, Jung and Mücke, "Algorithm unfolding for block-sparse and
    MMV problems with reduced training overhead" (2022). From ``x = 0``, layer ``k`` computes::

        x = shrink(F[k] x + steps_[k] * B[k].T (y - D x), thresholds_[k])

    ``D`` is ``kron(measurement, eye(n_vectors))``, which is never formed. A block is
    ``block_size`` consecutive unknowns in all ``n_vectors`` vectors. Training minimises the
    squared error of the signals, and keeps the state that is best on a validation split.

    Parameters
    ----------
    measurement : array, sparse array or linear operator, default=None
        Of shape (n_measurements, n_unknowns). A ``Circulant`` or ``Toeplitz`` is applied by
        FFT and makes ``B`` and ``F`` convolutions; any other is used as a dense matrix.
        ``None`` estimates it from the training pairs by least squares.
    block_size : int, default=1
        The consecutive unknowns in a block. The last block may be shorter.
    n_vectors : int, default=1
        The measurement vectors in a sample, whose signals share their active blocks.
    complex_signal : bool, default=False
        Whether signals are complex, as for antenna arrays. ``measurement``, ``X`` and ``y`` then
        may be, and ``B.T`` is the conjugate transpose.
    n_layers : int, default=6
    variant : str, default="analytic"
        What is trained besides the steps and thresholds. ``F`` is the identity unless named.

        - ``"analytic"``: nothing; ``B`` has a closed form. A few dozen pairs are enough.
        - ``"amp"``: that, and the size of an Onsager term in the residual.
        - ``"coupled"``, ``"coupled_untied"``: one ``B``, or one for each layer.
        - ``"tied"``, ``"untied"``: one ``B``, ``F`` and step, or one of each for each layer.
    shrinkage : {"soft", "learned"}, default="soft"
        The paper's block soft threshold, or the more accurate multiplication of each block by
        ``gain * max(0, 1 - (cutoff / norm) ** sharpness)``, whose cutoff follows the size of
        the sample's residual. The next layer then starts a trained distance beyond the result, on
        the line from the shrinkage's input.
    training : {"joint", "layerwise"}, default="joint"
        All layers at once, or one after the other as in the paper. Both use Adam.
    debias : bool, default=False
        Whether to finish with least squares on the blocks that stand out of the noise.
    sparsity : float, default=None
        For ``fit(X)`` only: the probability that a block is active. ``None`` estimates it.
    noise_std : float, default=None
        For ``fit(X)`` only: the noise's standard deviation in ``X``. ``None`` estimates it.
    n_simulated : int, default=None
        For ``fit(X)`` only: the pairs to simulate. ``None`` suits the problem and the variant.
    max_iter : int, default=1000
        The most steps in each run of Adam. Joint training has one run for the scalars and one
        for the matrices, and layer-wise training has one for each layer.
    tol : float, default=1e-3
        A run ends within 100 steps once 400 have lowered the validation error by less than this
        fraction; with 0 it never ends early. It bounds no error.
    learning_rate : float, default=0.1
        Adam's largest relative change of a scalar in one step. Matrices move more slowly.
    batch_size : int, default=None
        The pairs in a step of Adam. ``None`` takes enough for about 2,000 blocks, and at least 4;
        for a large matrix, 32 vectors will do.
    validation_fraction : float, default=0.2
        The pairs held out: up to 1,000, and fewer of long signals. With 0 the training pairs
        choose the best state.
    device : {None, "cpu", "cuda"}, default=None
        Where to work. ``None`` works where the data is.
    n_jobs : int, default=None
        The workers that share the samples in ``predict`` and ``transform``.
    random_state : int, RandomState, Generator or None, default=None
        Draws the validation split, the batches and the simulated pairs.
    verbose : int, default=0
        Whether to show progress, with the validation error.

    Attributes
    ----------
    measurement_ : array, sparse array or linear operator
    rank_ : int
        Its numerical rank.
    weights_ : array of shape (1 or n_layers, n_measurements, n_unknowns)
        ``B``. For a convolution each is only its first column, of length n_measurements.
    feedback_ : array of shape (1 or n_layers, n_unknowns, n_unknowns), or None
        ``F``, so that the paper's ``S`` is ``F - step * B.T D``. For a convolution each is the
        kernel, of length n_measurements, of a circulant matrix whose top left corner is ``F``.
    steps_ : array of shape (1 or n_layers,)
    thresholds_ : array of shape (n_layers,)
        In the signals' units. For the learned shrinkage, the cutoffs over the typical norm of a
        block of ``B.T (y - D x)``.
    onsager_, sharpness_, gains_, extrapolations_ : array of shape (n_layers,), or None
        The scalars of ``variant="amp"`` and ``shrinkage="learned"``.
    nmse_ : array of shape (n_layers,)
        Each layer's squared error over the signals' energy on the validation pairs, in dB.
    validation_curve_ : list of float
        That figure for the last layer in training, at each check from the start on.
    sparsity_, noise_std_, signal_scale_ : float
        The share of active blocks, the noise level and the signals' root mean square in training.
    n_refitted_blocks_ : int
        The blocks in each least-squares fit of ``debias``.
    n_iter_ : int
        The steps of all runs together.
    block_shape_ : tuple of int
        ``(block_size, n_vectors)``.
    signal_shape_ : tuple of int
        The shape of one sample of ``predict``.
    n_features_in_ : int
        ``n_measurements * n_vectors``.
    feature_names_in_ : ndarray of str
        Defined only when ``X`` has column names that are all strings.

    See Also
    --------
    BlockLasso : The convex problem, solved to a certified accuracy with no training.

    Examples
    --------
    >>> from sklearn_csc import UnfoldedBISTA, datasets
    >>> D = datasets.make_gaussian_measurement(16, 40, random_state=0)
    >>> X, y = datasets.make_block_sparse_signals(100, D, n_vectors=4, random_state=0)
    >>> network = UnfoldedBISTA(D, n_vectors=4, debias=True, max_iter=50, random_state=0)
    >>> bool(abs(network.fit(X[5:], y[5:]).predict(X[:5]) - y[:5]).max() < 1e-8)
    True
    """

    n_layers: int
    variant: str
    shrinkage: str
    training: str
    debias: bool
    sparsity: float | None
    noise_std: float | None
    n_simulated: int | None
    max_iter: int
    tol: float
    learning_rate: float
    batch_size: int | None
    validation_fraction: float
    random_state: Any
    thresholds_: Array
    sharpness_: Array | None

    def __init__(
        self,
        measurement: Any = None,
        *,
        block_size: int = 1,
        n_vectors: int = 1,
        complex_signal: bool = False,
        n_layers: int = 6,
        variant: str = "analytic",
        shrinkage: str = "soft",
        training: str = "joint",
        debias: bool = False,
        sparsity: float | None = None,
        noise_std: float | None = None,
        n_simulated: int | None = None,
        max_iter: int = 1000,
        tol: float = 1e-3,
        learning_rate: float = 0.1,
        batch_size: int | None = None,
        validation_fraction: float = 0.2,
        device: str | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self._store_arguments(locals())

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Train the network. A ``ConvergenceWarning`` says if it got no better than its start.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened
            Measurements.
        y : array-like of shape (n_samples, n_unknowns, n_vectors), or that flattened
            Their signals. If ``None``, ``measurement`` must be given, and the network trains on
            simulated Gaussian blocks with the power, sparsity and noise level of ``X``.

        Returns
        -------
        self
        """
        self._check_parameters()
        data, vectors = self._check_measurements(X, "fit")
        rng = check_rng(self.random_state)
        pairs = self._check_pairs(data, vectors, y)
        operator = as_weight_map(self.measurement_, self._in_field(np.empty(0)))
        _require_nonzero("measurement", operator.coefficients)
        self._require_room_for_training(operator)
        precision = max(precision_of(self.measurement_), precision_of(data))
        if pairs is None:
            stated = self.sparsity, self.noise_std
            prior = fit_prior(operator, precision, vectors, self.block_size, *stated, rng)
            n_pairs = self.n_simulated or self._default_n_simulated(operator)
            pairs = simulate_pairs(self.measurement_, prior, n_pairs, self.block_size, vectors, rng)
        trained = train_network(
            operator,
            precision,
            pairs,
            Architecture(self.variant, self.shrinkage, self.n_layers, self.block_size),
            Schedule(
                self.training == "layerwise",
                self.max_iter,
                self.tol,
                self.learning_rate,
                self.batch_size,
                self.validation_fraction,
            ),
            rng,
            self.verbose,
        )
        self._store(trained, data)
        self._warn_if_untrained(trained)
        return self

    def predict(self, X: Any) -> Array:
        """Recover the signals.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened

        Returns
        -------
        signals : array of shape (n_samples, *signal_shape_)
            Laid out like ``y`` in ``fit``, or without one like ``X`` there.
        """
        return self._shaped(self._recover(X, "predict"))

    def transform(self, X: Any) -> Array:
        """Recover the signals, as flat rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened

        Returns
        -------
        signals : array of shape (n_samples, n_unknowns * n_vectors)
        """
        return self._recover(X, "transform")

    def staged_predict(self, X: Any) -> Iterator[Array]:
        """Recover the signals after each layer.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened

        Returns
        -------
        stages : iterator over n_layers arrays of shape (n_samples, *signal_shape_)
            The last equals ``predict(X)``, and it alone is debiased.
        """
        data, vectors = self._check_measurements(X, "staged_predict")
        self._require_room_for_signals(data, n_copies=12)
        return (self._shaped(like(stage, data)) for stage in self._network().staged(vectors))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination over all entries of the signals.

        Each unknown counts by its variance, since many are zero in all of a few sparse signals.
        For signals of mean zero the score is about one less the normalised squared error.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_measurements, n_vectors), or that flattened
        y : array-like of shape (n_samples, n_unknowns, n_vectors), or that flattened
        sample_weight : array-like of shape (n_samples,), default=None

        Returns
        -------
        score : float
        """
        estimate = in_double(to_host(self._recover(X, "score")))
        is_complex = self._as_fitted("complex_signal")
        signals = in_double(to_host(as_float_array("y", y, allow_complex=is_complex)))
        _check_signals(signals, len(estimate), self.block_shape_[1], self.measurement_.shape)
        if sample_weight is not None:
            sample_weight = to_host(as_float_array("sample_weight", sample_weight))
        flat, estimate = (
            as_real(each.reshape(estimate.shape), is_complex) for each in (signals, estimate)
        )
        return float(
            r2_score(flat, estimate, sample_weight=sample_weight, multioutput="variance_weighted")
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.measurement is None
        tags.target_tags.multi_output = True
        return tags

    def _check_parameters(self) -> None:
        self._check_shared_parameters()
        check_number("n_layers", self.n_layers, at_least=1, at_most=1000, integer=True)
        check_option("variant", self.variant, VARIANTS)
        check_option("shrinkage", self.shrinkage, ("soft", "learned"))
        check_option("training", self.training, ("joint", "layerwise"))
        check_flag("debias", self.debias)
        check_number("sparsity", self.sparsity, above=0, at_most=1, optional=True)
        check_number("noise_std", self.noise_std, at_least=0, optional=True)
        check_number("n_simulated", self.n_simulated, at_least=1, integer=True, optional=True)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        check_number("tol", self.tol, at_least=0)
        check_number("learning_rate", self.learning_rate, above=0)
        check_number("batch_size", self.batch_size, at_least=1, integer=True, optional=True)
        check_number("validation_fraction", self.validation_fraction, at_least=0, below=1)

    def _check_pairs(self, data: Array, vectors: Array, y: Any) -> Pairs | None:
        """Set the operator and the signals' shape, and return the pairs if there are signals."""
        if y is None and self.measurement is None:
            raise ValueError(
                "With measurement=None, UnfoldedBISTA requires y to be passed, but the target y "
                "is None. Pass the signals, the measurement operator, or both."
            )
        operator = None if self.measurement is None else self._check_measurement(data)
        _require_nonzero("X", data)
        pairs = None
        if y is not None:
            y = self._in_field(
                like(as_float_array("y", y, allow_complex=self.complex_signal), vectors)
            )
            shape = None if operator is None else operator.shape
            pairs = Pairs(vectors, _check_signals(y, data.shape[0], self.n_vectors, shape))
            _require_nonzero("y", y)
            if operator is None:
                operator = like(least_squares_operator(pairs), data)
            self.signal_shape_ = tuple(y.shape[1:])
        self.measurement_ = operator
        if y is None:
            n_columns = self.measurement_.shape[1]
            is_flat = data.ndim == 2
            self.signal_shape_ = (self._n_features_out,) if is_flat else (n_columns, self.n_vectors)
        return pairs

    def _require_room_for_training(self, operator: WeightMap) -> None:
        variant, (n_rows, n_columns) = VARIANTS[self.variant], operator.shape
        n_entries = operator.coefficients.size * (
            1 if "weights" in variant.shared else self.n_layers
        )
        if "feedback" in variant.trained and operator.coefficients.ndim == 2:
            n_entries *= 1 + n_columns / n_rows
        require_memory(
            8.0 * n_entries * (12 if variant.trained else 6),
            f"variant={self.variant!r} with a measurement of shape {operator.shape}",
            "Use variant='analytic', a Circulant or Toeplitz operator, or BlockLasso.",
        )
        if self.debias:
            refit_bytes(operator.shape, 1)

    def _default_n_simulated(self, operator: WeightMap) -> int:
        n_entries = _SIMULATED_ENTRIES // (1 if VARIANTS[self.variant].trained else 8)
        return int(np.clip(n_entries // (self.n_vectors * max(operator.shape)), 10, 20_000))

    def _store(self, trained: Trained, data: Array) -> None:
        for name, attribute in _ATTRIBUTES.items():
            value = trained.parameters.get(name)
            setattr(self, attribute, None if value is None else like(value, data))
        if self.sharpness_ is None:
            self.thresholds_ = self.thresholds_ * trained.signal_scale
        self.rank_, self.n_refitted_blocks_, self.sparsity_, noise_std = trained.plan
        self.signal_scale_, self.noise_std_ = trained.signal_scale, noise_std * trained.signal_scale
        self.nmse_ = like(10 * np.log10(trained.layer_errors), data)
        self.validation_curve_ = (10 * np.log10(trained.curve)).tolist()
        self.n_iter_ = trained.n_iter

    def _warn_if_untrained(self, trained: Trained) -> None:
        start, end = trained.curve[0], trained.layer_errors[-1]
        findings = ["overflowed"] if trained.overflowed else []
        if end >= start:
            findings.append("did not improve on its start")
        elif end > 0.99 and self.measurement is not None:
            findings.append("did not improve on predicting zeros")
        cure = (
            "Check that X, y and measurement belong together, pass more pairs, raise max_iter, or "
            "change learning_rate."
        )
        if trained.overflowed:
            cure = f"The best state was kept. Lower learning_rate from {self.learning_rate:g}."
        if findings:
            warnings.warn(
                f"Training {' and '.join(findings)}: the validation NMSE is "
                f"{10 * math.log10(end):.2f} dB. {cure}",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _network(self) -> TrainedNetwork:
        check_flag("debias", self.debias)
        fitted = {name: getattr(self, attribute) for name, attribute in _ATTRIBUTES.items()}
        if self.sharpness_ is None:
            fitted["threshold"] = self.thresholds_ / self.signal_scale_
        noise_std = self.noise_std_ / self.signal_scale_
        plan = RefitPlan(self.rank_, self.n_refitted_blocks_, self.sparsity_, noise_std)
        return TrainedNetwork(
            self.measurement_,
            {name: value for name, value in fitted.items() if value is not None},
            self.block_shape_[0],
            self.signal_scale_,
            plan if self.debias else None,
        )

    def _recover(self, X: Any, method: str) -> Array:
        data, vectors = self._check_measurements(X, method)
        self._require_room_for_signals(data)
        shape = (data.shape[0], self._n_features_out)
        parts = batches(shape[0], _ROOM * 8 * shape[1], n_workers(self.n_jobs))
        signals = zeros(shape, vectors)

        def receive(index: int, result: Array) -> None:
            signals[parts[index], ...] = result

        tasks = [vectors[part, ...] for part in parts]
        map_tasks(self._network().final, tasks, self.n_jobs, verbose=self.verbose, receive=receive)
        return like(signals, data)

    def _shaped(self, signals: Array) -> Array:
        return namespace(signals).reshape(signals, (signals.shape[0], *self.signal_shape_))


def _check_signals(
    signals: Array, n_samples: int, n_vectors: int, operator_shape: tuple[int, int] | None
) -> Array:
    if signals.ndim == 0 or signals.shape[0] != n_samples or 0 in signals.shape:
        raise ValueError(
            f"y has shape {tuple(signals.shape)}, and X has {n_samples} samples. Pass one signal "
            "for each sample."
        )
    length = None if operator_shape is None else operator_shape[1]
    signals = signals[:, None] if signals.ndim == 1 else signals
    return as_vectors("y", signals, n_vectors, length, operator_shape)


def _require_nonzero(name: str, values: Array) -> None:
    if not bool(namespace(values).any(values != 0)):
        raise ValueError(
            f"{name} is all zero, so there is nothing to learn from. Pass at least 1 sample whose "
            "signal and measurements are not zero."
        )
