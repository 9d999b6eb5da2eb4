"""Features for classifiers, pooled from sparse codes under many small dictionaries."""

import math
import warnings
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import Tags

from ..._base.arguments import check_flag, check_number, check_rng, check_verbose
from ..._base.axes import read_samples, refuse_unnamed_colours
from ..._base.estimator import Estimator, atomic, check_input_features
from ..._optim.solution import Solution, Status, warn_unconverged
from ..._runtime.arrays import Array, like, to_host
from ..._runtime.memory import batches, require_memory
from ..._runtime.tasks import check_n_jobs, map_tasks, n_workers, threads_per_task
from ..._runtime.threads import ThreadPool
from ..learning.drawn_dictionaries import draw_dictionaries
from ..model.units import Units, measure_units
from ..model.views import view_names
from ..working_set.banks import STATISTICS, Banks, Dictionaries
from ..working_set.kernels.bank_descent import GAP, MOST_SWEEPS, N_ATOMS

_MOST_SAMPLES, _FEWEST_SAMPLES, _MOST_VALUES = 128, 16, 2**17
"""Bounds on the part of the training data that ``fit`` reads."""
_BATCH_BYTES = 2**23
_BYTES_PER_VALUE = 100
"""The working memory for each entry of a sample, for each of its spatial axes."""


class ConvolutionalFeatures(TransformerMixin, Estimator):
    """Turn raw series, images or volumes into features for a scaler and a linear model.

    ``fit`` cuts many dictionaries of four short atoms out of the training data. Each looks at one
    *view* of a sample (its level, its slope, a band of its frequencies, or one of those two over
    its local size) at one *scale*: the view is smoothed, and the atoms' taps are that many entries
    apart. ``transform`` solves the lasso ``0.5 * ||view - D z||^2 + alpha * ||z||_1`` for every
    dictionary, to a relative duality gap of 0.15, and keeps six numbers for each atom: for either
    sign, its largest coefficient, the fraction of positions at which it is active, and its mean
    coefficient within a window.

    The data needs no filter or scaling. Each channel's offset and units are measured in ``fit``.

    Parameters
    ----------
    n_dictionaries : int, default=384
        Each gives 24 features. Time grows in proportion, in steps of 16 dictionaries.
    alpha_ratio : float, default=0.4
        Each dictionary's alpha, over the norm of a patch of its view. The dictionaries take that
        norm at different quantiles. Larger values give sparser codes, and are faster.
    locality : float, default=0.5
        How much position matters, from 0 to 1. Windows cover between ``1 - locality`` of each
        axis and all of it. Use 0 if patterns mean the same wherever they occur.
    channel_axis : int, optional
        The axis of ``X`` that holds channels: 1 for ``(n, C, T)``, -1 for ``(n, H, W, C)``. It is
        never guessed. Each dictionary codes a mixture of up to three channels.
    signal_shape : tuple of int, optional
        Read flat rows as samples of this shape, which includes any channel axis.
    allow_nan : bool, default=False
        Accept NaN, and lists of samples of unequal size. Margins of NaN are cut away, short gaps
        are bridged, and long gaps are left out of the statistics.
    device : {"cpu", "cuda"}, optional
        As on the other estimators. The work is done on the CPU in any case: arrays on another
        device are copied to the host, and the results are copied back.
    n_jobs : int, optional
        The number of workers, over samples and over the dictionaries of a large sample. They are
        threads unless a joblib backend says otherwise. Results do not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the choice of the dictionaries.
    verbose : int, default=0
        Show a progress bar in ``transform``.

    Attributes
    ----------
    components_ : array of shape (n_dictionaries, 4, *atom_shape)
        The atoms, of unit norm: 9 taps for series, and 3 along each axis otherwise.
    scales_ : array of shape (n_dictionaries,)
        The distance between an atom's taps: 1, 2, 4, ...
    views_ : tuple of str
        What each codes: ``"level"``, ``"slope"``, ``"band"``, ``"normslope"`` or ``"normband"``.
        In images slopes name their spatial axis, as in ``"slope1"``.
    channel_weights_ : array of shape (n_dictionaries, n_channels)
        The mixture of the view's channels that each dictionary codes.
    alphas_ : array of shape (n_dictionaries,)
        The penalties.
    windows_ : array of shape (n_dictionaries, 4, n_axes, 2)
        Where each atom's mean is taken: the start and stop, as fractions of each spatial axis.
    channel_offsets_, channel_units_ : arrays of shape (n_channels,)
        The views are taken of ``(X - channel_offsets_) / channel_units_``.
    sample_shape_ : tuple of int
        ``X.shape[1:]`` of the training data.
    n_features_in_ : int
        ``X.shape[1]`` of the training data.
    feature_names_in_ : ndarray of str
        The training data's column names, if it had any.

    See Also
    --------
    sklearn_csc.plot.plot_evidence : The atoms that a linear model relies on, and where they fire.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn_csc import ConvolutionalFeatures
    >>> X = load_digits().images[:10]
    >>> features = ConvolutionalFeatures(32, random_state=0).fit(X)
    >>> features.transform(X).shape
    (10, 768)
    >>> features.get_feature_names_out()[0]
    'scale1_slope0_dict0_atom0_pos_max'
    """

    def __init__(
        self,
        n_dictionaries: int = 384,
        *,
        alpha_ratio: float = 0.4,
        locality: float = 0.5,
        channel_axis: int | None = None,
        signal_shape: Any = None,
        allow_nan: bool = False,
        device: str | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self._store_arguments(locals())

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Measure the channels and draw the dictionaries, from up to 128 random samples.

        Parameters
        ----------
        X : array-like of shape (n_samples, *spatial), with any channel axis
        y : ignored

        Returns
        -------
        self
        """
        data, signals = self._read(X, "fit")
        if self.channel_axis is None and self.signal_shape is None:
            refuse_unnamed_colours(
                "X has samples", self.sample_shape_, "give that shape as signal_shape"
            )
        require_memory(
            (2e4 + 50.0 * signals.shape[1]) * self.n_dictionaries * 3 ** (signals.ndim > 4),
            f"n_dictionaries={self.n_dictionaries}",
            "Lower it.",
        )
        rng = check_rng(self.random_state)
        examples = _draw_samples(signals, rng)
        units = measure_units(examples)
        groups = [group for _, group in units.standardize(examples)]
        drawn = draw_dictionaries(
            groups, int(self.n_dictionaries), float(self.alpha_ratio), float(self.locality), rng
        )
        if not drawn.channel_weights.any():
            warnings.warn(
                "X does not vary, so every feature will be zero. Fit on data that does.",
                stacklevel=3,
            )
        names = view_names(signals.ndim - 2)
        self.views_ = tuple(names[view] for view in drawn.views)
        self.components_, self.scales_ = like(drawn.atoms, data), like(drawn.scales, data)
        self.alphas_, self.windows_ = like(drawn.alphas, data), like(drawn.windows, data)
        self.channel_weights_ = like(drawn.channel_weights, data)
        self.channel_offsets_, self.channel_units_ = (like(each, data) for each in units)
        return self

    def transform(self, X: Any) -> Array:
        """Return the features of ``X``.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            With the axes and channels of the training data, and any spatial size.

        Returns
        -------
        array of shape (n_samples, 24 * n_dictionaries)
            Fourth roots of the statistics, which suit a linear model better than they do.
        """
        data, signals = self._read(X, "transform")
        n_samples, n_features = len(signals), len(self.views_) * N_ATOMS * len(STATISTICS)
        require_memory(
            float(signals.itemsize) * n_samples * n_features,
            f"{n_features} features of {n_samples} samples",
            "Pass fewer samples at a time, use float32, or lower n_dictionaries.",
        )
        features, gaps = np.empty((n_samples, n_features), signals.dtype), np.empty(n_samples)

        sample_bytes = _working_bytes(signals) + 4 * n_features
        parts = batches(n_samples, sample_bytes, n_workers(self.n_jobs), _BATCH_BYTES)

        def receive(index: int, result: tuple[np.ndarray, np.ndarray]) -> None:
            features[parts[index]], gaps[parts[index]] = result

        n_threads = threads_per_task(self.n_jobs, len(parts))
        map_tasks(
            partial(_extract, self._units(), self._banks(), n_threads),
            [signals[rows] for rows in parts],
            self.n_jobs,
            verbose=self.verbose,
            label="features",
            receive=receive,
        )
        status = np.where(gaps <= GAP, Status.CONVERGED, Status.MAX_ITER)
        warn_unconverged(
            Solution(None, np.ones(n_samples), gaps, np.full(n_samples, MOST_SWEEPS), status),
            GAP,
            "Raise alpha_ratio, unless they hold extreme values or lack the units of the training "
            "data.",
            "gap",
        )
        return like(features, data)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name each feature by its scale, view, dictionary, atom, sign and statistic.

        ``scale4_slope_dict37_atom2_pos_max`` is the largest positive coefficient of
        ``components_[37, 2]``.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the training data.

        Returns
        -------
        ndarray of str objects
        """
        check_input_features(self, input_features)
        dictionaries = enumerate(zip(to_host(self.scales_).tolist(), self.views_, strict=True))
        names = [
            f"scale{scale}_{view}_dict{index}_atom{atom}_{statistic}"
            for index, (scale, view) in dictionaries
            for atom, statistic in product(range(N_ATOMS), STATISTICS)
        ]
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _is_frozen(self, name: str) -> bool:
        return name in ("n_dictionaries", "locality") or super()._is_frozen(name)

    def _read(self, X: Any, method: str) -> tuple[Array, np.ndarray]:
        """Return the checked input, and its view on the host in the inner layout."""
        check_number("n_dictionaries", self.n_dictionaries, at_least=1, integer=True)
        check_number("alpha_ratio", self.alpha_ratio, at_least=1e-6, at_most=5)
        check_number("locality", self.locality, at_least=0, at_most=1)
        check_flag("allow_nan", self.allow_nan)
        check_verbose(self.verbose)
        check_n_jobs(self.n_jobs)
        any_size = method != "fit" and self._has_other_size(X)
        data = self._check_data(X, method, any_width=any_size, whole_shape=True)
        self._to_device(data[:1, ...])  # Only to refuse a device that is not there.
        signals = read_samples(to_host(data), self.channel_axis, self.signal_shape, any_size)
        if any_size:
            n_axes, n_channels = self.windows_.shape[2], self.channel_weights_.shape[1]
            if (signals.ndim - 2, signals.shape[1]) != (n_axes, n_channels):
                raise ValueError(
                    f"X has shape {tuple(data.shape)}, but the training data had {n_axes} spatial "
                    f"axes and {n_channels} channels. Pass samples like those; X[None] for a "
                    "single one."
                )
        require_memory(
            _working_bytes(signals),
            f"The views of one sample of shape {signals.shape[1:]}",
            "Cut X into shorter samples.",
        )
        return data, signals

    def _units(self) -> Units:
        return Units(to_host(self.channel_offsets_), to_host(self.channel_units_))

    def _banks(self) -> Banks:
        names = view_names(self.windows_.shape[2])
        return Banks(
            Dictionaries(
                to_host(self.components_),
                to_host(self.scales_),
                np.array([names.index(view) for view in self.views_]),
                *map(to_host, (self.channel_weights_, self.alphas_, self.windows_)),
            )
        )


def _working_bytes(signals: np.ndarray) -> float:
    return float(_BYTES_PER_VALUE * (signals.ndim - 2) * math.prod(signals.shape[1:]))


def _draw_samples(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a few random samples that are not wholly missing, or else one of zeros."""
    count = np.clip(_MOST_VALUES // signals[0].size, _FEWEST_SAMPLES, _MOST_SAMPLES)
    observed = (i for i in rng.permutation(len(signals)) if not np.isnan(signals[i]).all())
    chosen = [sample for _, sample in zip(range(count), observed, strict=False)]
    return signals[chosen] if chosen else np.zeros_like(signals[:1])


def _extract(
    units: Units, banks: Banks, n_threads: int, signals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch's features and gaps. Wholly missing samples get zeros."""
    features = np.zeros((len(signals), len(banks.scales), N_ATOMS, len(STATISTICS)), np.float32)
    gaps = np.zeros(len(signals))
    with ThreadPool(n_threads) as pool:
        for samples, group in units.standardize(signals):
            features[samples], gaps[samples] = banks.features(group, pool)
    return features.reshape(len(signals), -1), gaps
