"""The sparsest code under an error bound on every patch."""

import math
from functools import partial
from typing import Any, Self

import numpy as np

from ..._base.arguments import check_number, check_option
from ..._base.estimator import atomic
from ..._optim.noise import noise_level
from ..._runtime.arrays import to_host
from ..objective.problems import PatchProblem, Problem
from ..solvers.patch.admm import patch_admm
from ..solvers.patch.average import patch_average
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
        alone and the results are averaged. Above 0, codes are far denser and slower to find.
        ``predict`` and ``inverse_transform`` average the patches' models, which gives ``D z``
        except, if ``theta > 0``, within an atom's length of a border that is not circular.
    solver : {"auto", "ppxa"}, default="auto"
        Changes the time, not the answer. ``"auto"`` is the compiled working set for NumPy arrays
        with ``theta=0``, and otherwise ADMM. ``"ppxa"`` is a reference for small problems, which
        keeps a whole code for every patch and shares the patches among ``n_jobs`` workers.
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
        if self.patch_error is None:
            self.patch_error_ = _default_bound(to_host(signals), self.components_.shape[1:])
        else:
            self.patch_error_ = float(self.patch_error)
        return self

    def _solver(self, on_host: bool) -> Solver:
        check_number("patch_error", self.patch_error, above=0, optional=True)
        check_number("theta", self.theta, at_least=0, at_most=1)
        check_option("solver", self.solver, ("auto", "ppxa"))
        check_number("tol", self.tol, at_least=0)
        check_number(
            "transform_max_iter", self.transform_max_iter, at_least=1, integer=True, optional=True
        )
        if self.solver == "ppxa":
            solver = Solver(ppxa, 10_000, host_only=True)
        elif self.theta == 0 and on_host:
            solver = Solver(patch_multipliers, 10_000, host_only=True)
        else:
            solver = Solver(patch_admm, 10_000, dense_copies=8)
        solver = solver._replace(solve=partial(solve_scaled, solver.solve))
        return solver.until(self.tol, self.transform_max_iter)

    def _pose(self, data: Problem) -> Problem:
        return data.recast(PatchProblem, patch_error=self.patch_error_, theta=float(self.theta))

    def _synthesis(self) -> Synthesis:
        return partial(patch_average, theta=float(self.theta))


def _default_bound(signals: np.ndarray, atom_shape: tuple[int, ...]) -> float:
    is_heard = (np.abs(signals) > 0).reshape(len(signals), -1).any(axis=1)
    if is_heard.any() and not is_heard.all():  # Silent samples say nothing of the noise.
        signals = signals[is_heard]
    n_observed = int(np.count_nonzero(~np.isnan(signals))) or 1
    per_patch = max(1.0, math.prod(atom_shape) * n_observed / signals.size)
    noise = noise_level(signals) ** 2 * (1 + 2 * math.sqrt(2 / per_patch))
    power = np.nansum(np.square(signals, dtype=np.float64)) / n_observed
    return float(max(noise, _LEAST_ERROR * power)) or 1.0
