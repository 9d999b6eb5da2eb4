"""Greedy convolutional sparse coding."""

import warnings
from functools import partial
from typing import Any, Self

import numpy as np

from ..._base.arguments import check_flag, check_number
from ..._base.estimator import atomic
from ..._runtime.arrays import sample_sum, to_host
from ..objective.problems import GreedyProblem, Problem
from ..solvers.omp.pursuit import omp
from ..solvers.solver import Solver
from .docstrings import with_shared_docs
from .fixed_dictionary import FixedDictionaryCoder

_EQUAL_NORMS = 1.05
"""The ratio up to which atoms' norms count as equal."""


@with_shared_docs
class ConvolutionalOMP(FixedDictionaryCoder):
    """Orthogonal matching pursuit of signals, images or volumes under a convolutional dictionary.

    Each step adds the shifted atom that correlates most with the residual ``x - D z``, and refits
    all coefficients by least squares. The codes are those of scikit-learn's ``orthogonal_mp`` on
    the global matrix, which is never formed, and the time grows linearly with the signal.

    A sample stops at the first limit that it meets, or when no admissible atom can lower its
    error. With no limit given, it takes one atom for every ten observed entries.

    Parameters
    ----------
    {dictionary}
    n_nonzero_coefs : int, optional
        The most non-zeros in a sample's code.
    max_error : float, optional
        Stop once ``||x - D z||^2``, over the observed entries, is at most this. Running out of
        atoms before that raises a ``ConvergenceWarning``.
    max_per_stripe : int, optional
        The most non-zeros in any stripe, which is the atoms that overlap one atom-sized patch.
        Atoms that would exceed it are passed over.
    normalize : bool, optional
        Divide each correlation by its atom's norm, so that templates of unequal size compete
        fairly; the codes still multiply the atoms as given. ``False`` favours the larger atoms.
        So does the default, but it warns if the norms differ.
    {shared parameters}

    Attributes
    ----------
    {shared attributes}

    Notes
    -----
    ``encode`` reports ``0.5 * ||x - D z||^2`` as the objective and the number of atoms as
    ``n_iter``; there is no duality gap.

    The pursuit is sequential and runs on the CPU, one thread to a sample. Arrays on another device
    are copied to the host, and the results are copied back.

    Examples
    --------
    >>> from sklearn_csc import ConvolutionalOMP
    >>> from sklearn_csc.datasets import make_convolutional_signals
    >>> X, atoms, _ = make_convolutional_signals(3, 200, random_state=0)
    >>> codes = ConvolutionalOMP(atoms, n_nonzero_coefs=5).fit_transform(X)
    >>> (codes != 0).sum(axis=1).tolist()
    [5, 5, 5]
    """

    _TOLERANCE_NAME = "max_error"
    _CONVERGENCE_CURE = (
        "No admissible atom could bring the error down to max_error. Raise max_error or "
        "max_per_stripe, or use atoms that span the signals."
    )

    def __init__(
        self,
        dictionary: Any = None,
        *,
        n_nonzero_coefs: int | None = None,
        max_error: float | None = None,
        max_per_stripe: int | None = None,
        normalize: bool | None = None,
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
        """Check the dictionary against the data.

        Parameters
        ----------
        X : array-like of shape (n_samples, *spatial), with any channel axis
        y : ignored

        Returns
        -------
        self
        """
        self._fit_dictionary(X)
        norms = np.sqrt(sample_sum(np.square(to_host(self.components_), dtype=np.float64)))
        least = norms.min(where=norms > 0, initial=np.inf)
        if self.normalize is None and norms.max() > _EQUAL_NORMS * least:
            warnings.warn(
                f"The atoms' norms range from {least:.3g} to {norms.max():.3g}, so the large atoms "
                "will be chosen in place of small ones that fit better. Pass normalize=True to "
                "choose by shape alone, or normalize=False to favour them.",
                stacklevel=3,
            )
        return self

    def _solver(self, on_host: bool) -> Solver:
        for name in ("n_nonzero_coefs", "max_per_stripe"):
            check_number(name, getattr(self, name), at_least=1, integer=True, optional=True)
        check_number("max_error", self.max_error, at_least=0, optional=True)
        if self.normalize is not None:
            check_flag("normalize", self.normalize)
        solve = partial(omp, normalize=bool(self.normalize))
        return Solver(solve, max_iter=0, host_only=True, tol=self.max_error or 0.0)

    def _pose(self, data: Problem) -> Problem:
        return data.recast(
            GreedyProblem,
            n_nonzeros=self.n_nonzero_coefs,
            max_error=self.max_error,
            max_per_stripe=self.max_per_stripe,
        )
