"""The sparsest code under an error bound on every patch."""

import math
from functools import partial
from typing import Any, Self

import numpy as np

from ..._base.arguments import check_number, check_option
from ..._base.axes import channels_first
from ..._base.conversion import as_float_array
from ..._base.estimator import atomic
from ..._optim.noise import noise_level
from ..._runtime.arrays import like, to_host
from ..objective.problems import PatchProblem, Problem
from ..solvers.patch.admm import patch_admm
from ..solvers.patch.average import patch_average, weighted_average
from ..solvers.patch.duality_gap import solve_scaled
from ..solvers.patch.multipliers import patch_multipliers
from ..solvers.patch.ppxa import ppxa
from ..solvers.solver import Solver
from .docstrings import with_shared_docs
from .fixed_dictionary import FixedDictionaryCoder
from .outputs import Synthesis

_LEAST_ERROR = 1e-3
"""The default bound's floor, as a fraction of the data's mean square."""


@with_shared_docs
class PatchConstrainedCoder(FixedDictionaryCoder):
    """The code of least l1 norm that fits every atom-sized patch to within a bound.

    For each sample ``x`` the code ``z`` minimises ``||z||_1`` subject to, for every patch ``i``::

        mean((R_i x - (1 - theta) * R_i D z - theta * n * D_L z_i)^2) <= patch_error

    The mean is over the patch's observed entries. ``R_i`` cuts out the patch, which has ``n``
    positions, and ``D_L z_i`` sums the atoms that lie exactly on it. There is a patch at every
    position of a circular sample, and otherwise at every position inside the sample.

    Parameters
    ----------
    {dictionary}
    patch_error : float, optional
        The bound, in the data's units squared. By default ``fit`` estimates the noise, and takes
        its variance plus two standard deviations of a patch's mean square, or a thousandth of the
        data's mean square if that is more. A bound that no code can meet raises ``ValueError``
        once that is proved, and otherwise ends in a ``ConvergenceWarning``.
    theta : float, default=0.0
        From 0, where neighbouring atoms explain a patch together, to 1, where each patch is coded
        alone and the results are averaged. Above 0, codes are far denser and slower to find, and
        the atoms must suit a lone patch: atoms that were learned for ``theta=0`` restore worse.
        ``predict`` and ``inverse_transform`` average the patches' models, which gives ``D z``
        except, if ``theta > 0``, within an atom's length of a border that is not circular.
    stripe_weights : array-like, optional
        The general form of ``theta``: in each patch's model, an atom is multiplied by a weight that
        depends on its offset from the patch. The shape is ``2 * m - 1`` for each of the atoms'
        lengths ``m``, perhaps after an axis of atoms. The middle entry is for the atom that lies on
        the patch, and later ones for atoms that start later. Ones give ``theta=0``. Time and memory
        grow with the samples' size times the dictionary's, which suits series and small images.
    data_weight : float, default=0.0
        ``predict`` averages each observed entry with the patches' models of it, and counts it as
        this many patches. An entry lies in up to ``n`` patches. The codes do not change.
    solver : {"auto", "ppxa"}, default="auto"
        Changes the time, not the answer. ``"auto"`` is the compiled working set for NumPy arrays
        with ``theta=0`` and no weights, and otherwise ADMM. ``"ppxa"`` is a reference for small
        problems, which keeps a whole code for every patch and shares them among ``n_jobs`` workers.
    tol : float, default=1e-2
        Each sample stops once every patch is within the bound and the duality gap is at most
        ``tol`` times the l1 norm. Missing it raises a ``ConvergenceWarning``; ``encode`` reports
        an infinite gap if a patch still exceeds the bound.
    transform_max_iter : int, optional
        The most iterations for a sample: by default 10,000.
    {shared parameters}

    Attributes
    ----------
    patch_error_ : float
        The bound in use, frozen by ``fit``.
    {shared attributes}

    Examples
    --------
    >>> from sklearn_csc import PatchConstrainedCoder
    >>> from sklearn_csc.datasets import make_convolutional_signals
    >>> X, atoms, _ = make_convolutional_signals(5, 200, random_state=0)
    >>> coder = PatchConstrainedCoder(atoms, patch_error=1e-3).fit(X)
    >>> bool(coder.encode(X).converged.all())
    True
    """

    _CONVERGENCE_CURE = (
        "Raise transform_max_iter or tol. If no gap is given, some patch still exceeds its bound, "
        "and patch_error may be infeasible for these atoms: raise it."
    )

    def __init__(
        self,
        dictionary: Any = None,
        *,
        patch_error: float | None = None,
        theta: float = 0.0,
        stripe_weights: Any = None,
        data_weight: float = 0.0,
        solver: str = "auto",
        tol: float = 1e-2,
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
        """Check the dictionary against the data, and freeze the bound.

        Parameters
        ----------
        X : array-like of shape (n_samples, *spatial), with any channel axis
        y : ignored

        Returns
        -------
        self
        """
        signals = self._fit_dictionary(X)
        self._stripe_weights()
        if self.patch_error is None:
            self.patch_error_ = _default_bound(to_host(signals), self.components_.shape[1:])
        else:
            self.patch_error_ = float(self.patch_error)
        return self

    def _solver(self, on_host: bool) -> Solver:
        check_number("patch_error", self.patch_error, above=0, optional=True)
        check_number("theta", self.theta, at_least=0, at_most=1)
        check_number("data_weight", self.data_weight, at_least=0)
        if self.theta != 0 and self.stripe_weights is not None:
            raise ValueError(
                f"theta={self.theta!r} conflicts with stripe_weights, which take its place. Leave "
                "theta at 0."
            )
        check_option("solver", self.solver, ("auto", "ppxa"))
        check_number("tol", self.tol, at_least=0)
        check_number(
            "transform_max_iter", self.transform_max_iter, at_least=1, integer=True, optional=True
        )
        if self.solver == "ppxa":
            solver = Solver(ppxa, 10_000, host_only=True)
        elif self.theta == 0 and self.stripe_weights is None and on_host:
            solver = Solver(patch_multipliers, 10_000, host_only=True)
        else:
            solver = Solver(patch_admm, 10_000, dense_copies=8)
        solver = solver._replace(solve=partial(solve_scaled, solver.solve))
        return solver.until(self.tol, self.transform_max_iter)

    def _pose(self, data: Problem) -> Problem:
        weights = self._stripe_weights()
        return data.recast(
            PatchProblem,
            patch_error=self.patch_error_,
            theta=float(self.theta),
            stripe_weights=None if weights is None else like(weights, data.signals),
            data_weight=float(self.data_weight),
        )

    def _synthesis(self) -> Synthesis:
        if (weights := self._stripe_weights()) is not None:
            return partial(weighted_average, stripe_weights=weights)
        return partial(patch_average, theta=float(self.theta))

    def _stripe_weights(self) -> np.ndarray | None:
        """Return the weights with an axis of atoms."""
        if self.stripe_weights is None:
            return None
        weights = to_host(as_float_array("stripe_weights", self.stripe_weights))
        n_atoms, _, *lengths = channels_first(self.components_, self.channel_axis).shape
        shape = (n_atoms, *(2 * length - 1 for length in lengths))
        if weights.shape not in (shape, shape[1:]):
            raise ValueError(
                f"stripe_weights has shape {weights.shape}, but the atoms span {tuple(lengths)}. "
                f"Give a weight for each offset, {shape[1:]}, or for each atom and offset, {shape}."
            )
        if weights.min() < 0 or not weights.any():
            raise ValueError(
                f"stripe_weights range from {weights.min():g} to {weights.max():g}. Give weights "
                "that are not negative, and not all zero."
            )
        return np.broadcast_to(weights, shape).copy()


def _default_bound(signals: np.ndarray, atom_shape: tuple[int, ...]) -> float:
    is_heard = (np.abs(signals) > 0).reshape(len(signals), -1).any(axis=1)
    if is_heard.any() and not is_heard.all():  # Silent samples say nothing of the noise.
        signals = signals[is_heard]
    n_observed = int(np.count_nonzero(~np.isnan(signals))) or 1
    per_patch = max(1.0, math.prod(atom_shape) * n_observed / signals.size)
    noise = noise_level(signals) ** 2 * (1 + 2 * math.sqrt(2 / per_patch))
    power = np.nansum(np.square(signals, dtype=np.float64)) / n_observed
    return float(max(noise, _LEAST_ERROR * power)) or 1.0
