"""What the block-sparse estimators share: the layout of their vectors, and their operator."""

from typing import Any

from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import validate_data

from .._base.arguments import check_flag, check_number, check_verbose
from .._base.estimator import Estimator
from .._runtime.arrays import Array, complex_dtype, like, namespace
from .._runtime.memory import require_memory
from .._runtime.tasks import check_n_jobs
from ..operators._adjoint_check import check_adjoint
from ..operators._linear_map import Operator, check_operator, place_operator
from ..operators._structured import as_map
from ..operators._weight_maps import on_rows
from .blocks import BlockSize, to_flat, to_vectors


class BlockEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Base of the estimators that recover block-sparse signals from rows of measurements."""

    measurement: Any
    block_size: Any
    complex_signal: bool
    n_vectors: int
    device: str | None
    n_jobs: int | None
    verbose: int
    measurement_: Operator
    block_shape_: tuple[Any, int]

    def inverse_transform(self, X: Any) -> Array:
        """Measure signals.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_unknowns, n_vectors), or that flattened
            Signals.

        Returns
        -------
        measurements : array of shape (n_samples, n_measurements * n_vectors)
        """
        is_complex = self._as_fitted("complex_signal")
        data = self._check_data(X, "inverse_transform", any_width=True, allow_complex=is_complex)
        signals = as_vectors("X", data, self.block_shape_[1], self.measurement_.shape[1])
        signals = self._in_field(self._to_device(signals))
        return like(to_flat(on_rows(as_map(self.measurement_, signals).forward, signals)), data)

    @property
    def _n_features_out(self) -> int:
        return self.measurement_.shape[1] * self.block_shape_[1]

    def _check_shared_parameters(self) -> None:
        self._check_block_size()
        check_flag("complex_signal", self.complex_signal)
        check_number("n_vectors", self.n_vectors, at_least=1, integer=True)
        check_verbose(self.verbose)
        check_n_jobs(self.n_jobs)

    def _check_block_size(self) -> BlockSize:
        check_number("block_size", self.block_size, at_least=1, integer=True)
        return int(self.block_size)

    def _is_frozen(self, name: str) -> bool:
        return name == "complex_signal" or super()._is_frozen(name)

    def _in_field(self, values: Array) -> Array:
        """Make values complex if signals are."""
        if not self._as_fitted("complex_signal"):
            return values
        return namespace(values).astype(values, complex_dtype(values), copy=False)

    def _check_measurements(self, X: Any, method: str) -> tuple[Array, Array]:
        """Return ``X`` as an array, and as ``(n_samples, n_vectors, n_rows)`` where work is done.

        Both layouts count as ``n_measurements * n_vectors`` features.
        """
        is_frame = hasattr(X, "columns")
        is_complex = self.complex_signal if method == "fit" else self._as_fitted("complex_signal")
        data = self._check_data(X, method, any_width=not is_frame, allow_complex=is_complex)
        if method == "fit":
            self.block_shape_ = (self._check_block_size(), int(self.n_vectors))
        if data.ndim > 2:
            n_rows = None if method == "fit" else self.measurement_.shape[0]
            as_vectors("X", data, self.block_shape_[1], n_rows)
        flat = namespace(data).reshape(data, (data.shape[0], -1))
        if not is_frame:
            validate_data(self, flat, reset=method == "fit", skip_check_array=True)
        return data, self._in_field(self._to_device(as_vectors("X", flat, self.block_shape_[1])))

    def _require_room_for_signals(self, data: Array, n_copies: int = 3) -> None:
        n_bytes = n_copies * namespace(data).finfo(data.dtype).bits / 8 * self._n_features_out
        n_bytes *= 1 + self._as_fitted("complex_signal")
        cure = "Pass fewer samples at a time."
        require_memory(n_bytes * data.shape[0], f"The signals of {data.shape[0]} samples", cure)

    def _check_measurement(self, data: Array) -> Operator:
        """Return the user's operator, checked against the training data."""
        operator = check_operator(
            "measurement",
            self.measurement,
            allow_complex=self.complex_signal,
            cure="Pass complex_signal=True.",
        )
        as_vectors("X", data, self.n_vectors, operator.shape[0], operator.shape)
        require_memory(24.0 * operator.shape[1], f"A measurement of shape {tuple(operator.shape)}")
        check_adjoint("measurement", operator, self.complex_signal)
        return place_operator(operator, data)


def as_vectors(
    name: str,
    data: Array,
    n_vectors: int,
    length: int | None = None,
    operator_shape: tuple[int, ...] | None = None,
) -> Array:
    """Check that samples are ``(length, n_vectors)`` or flat, and put the vectors' axis first."""
    shape = tuple(data.shape)
    rows = shape[1] // n_vectors if len(shape) == 2 else shape[1]
    rows = rows if length is None else length
    if shape[1:] not in ((rows, n_vectors), (rows * n_vectors,)):
        cause = f"measurement of shape {tuple(operator_shape)} and " if operator_shape else ""
        expected = "length" if length is None else length
        raise ValueError(
            f"{name} has shape {shape}, which does not suit {cause}n_vectors={n_vectors}. Pass "
            f"an array of shape (n_samples, {expected}, {n_vectors}) or that flattened to 2-D, "
            "or change n_vectors."
        )
    return to_vectors(namespace(data).reshape(data, (shape[0], -1)), n_vectors)
