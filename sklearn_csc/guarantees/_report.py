"""Which theorems of Papyan, Sulam and Elad (2017) cover a given convolutional code."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from .._base.arguments import check_number
from .._convolutional.model.geometry import fold_atoms
from .._convolutional.model.windows import patch_windows
from ._planted import PlantedCode, read_code
from ._sparsity import (
    heaviest_stripe,
    loudest_patch,
    most_coherent_stripe,
    read_noise,
    stripe_profile,
)

_NORM_TOLERANCE = 1e-6
_MARGIN = 1 + 1e-5
"""On every condition, so that neither rounding nor a nearly unit norm can tip it over."""
_RISK = 1e-3
_CAVEAT = (
    "These conditions are sufficient only: recovery often succeeds far beyond them. Learned atoms "
    "seldom meet them, because they resemble their own shifts."
)


class Guarantee(NamedTuple):
    """One theorem, applied to one code."""

    holds: bool
    claim: str
    """What follows if it holds."""
    reason: str
    """Its condition with the figures filled in, or the assumption that fails."""


@dataclass(frozen=True, repr=False)
class RecoveryReport:
    """What :func:`recovery_report` returns. Print it to read it.

    A bound is infinite where its theorem does not hold.

    Attributes
    ----------
    theorems : dict of int to Guarantee
        By their numbers in Papyan, Sulam and Elad's "Theoretical Guarantees": 7 to 9, 12, 13
        and 16 to 19. The last four are Theorems 3 to 6 of their "Part II".
    unique : bool
        Every other code of the noiseless signal has more non-zeros in some stripe.
    omp_recovers : bool
        ``ConvolutionalOMP(n_nonzero_coefs=n_nonzero_coefs)`` finds the support.
    basis_pursuit_recovers : bool
        ``ConvolutionalSparseCoder(alpha=alpha)`` finds the support, at its optimum.
    alpha : float
        The alpha that the theory prescribes: four times the local noise level.
    sparsest_error_bound : float
        On the l2 distance to the code of least stripe sparsity that fits within the noise.
    omp_error_bound : float
        On the l2 distance to OMP's code.
    basis_pursuit_error_bound : float
        On the error of each coefficient with that alpha.
    mutual_coherence, stripe_coherence : float
    n_nonzero_coefs, stripe_sparsity : int
    noise_norm, local_noise_level : float
        The l2 norm of the noise, and the largest of one patch.
    """

    theorems: dict[int, Guarantee]
    unique: bool
    omp_recovers: bool
    basis_pursuit_recovers: bool
    alpha: float
    sparsest_error_bound: float
    omp_error_bound: float
    basis_pursuit_error_bound: float
    mutual_coherence: float
    stripe_coherence: float
    n_nonzero_coefs: int
    stripe_sparsity: int
    noise_norm: float
    local_noise_level: float

    def __repr__(self) -> str:
        lines = [
            f"Atoms: mutual coherence {self.mutual_coherence:.3g}",
            f"Code:  {self.n_nonzero_coefs} non-zeros, at most {self.stripe_sparsity} in a stripe; "
            f"stripe coherence {self.stripe_coherence:.3g}",
            f"Noise: norm {self.noise_norm:.3g}, at most {self.local_noise_level:.3g} in a patch, "
            f"for which the theory prescribes alpha = {self.alpha:.3g}",
            "",
        ]
        for number, (holds, claim, reason) in self.theorems.items():
            verdict = "holds" if holds else "not guaranteed"
            lines += [f"Theorem {number}: {claim}", f"    {verdict}: {reason}"]
        return "\n".join([*lines, "", textwrap.fill(_CAVEAT, 96)])


def recovery_report(
    dictionary: Any,
    code: Any,
    noise: Any = None,
    *,
    local_noise: float | None = None,
    noise_std: float | None = None,
    boundary: str = "full",
    channel_axis: int | None = None,
    code_shape: Any = None,
) -> RecoveryReport:
    """Say which guarantees of uniqueness and recovery hold for a code, with their error bounds.

    The conditions are sufficient only, and learned atoms seldom meet them. The theorems assume
    atoms of unit norm, and that no atom of the code is cropped by an edge; the report makes no
    promise where an assumption fails. `exact_recovery_constant` is sharper without noise.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
    code : array-like or sparse matrix
        One code: ``(n_components, *code lengths)``, or one flat row.
    noise : float or array-like, optional
        A bound on the l2 norm of the noise in the whole sample, or that noise itself. By default
        there is none.
    local_noise : float, optional
        With a number for ``noise``, a bound on the l2 norm of each atom-sized patch of noise. By
        default it is ``noise``, which is pessimistic for long samples.
    noise_std : float, optional
        In place of those two, the standard deviation of white Gaussian noise. Their bounds, and
        so the guarantees, then hold with a probability of at least 99.9 %.
    boundary : {"full", "valid", "circular"}, default="full"
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.
    code_shape : tuple of int, optional
        The shape of a flat code, which is needed with more than one spatial axis.

    Returns
    -------
    RecoveryReport

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csc.guarantees import low_coherence_dictionary
    >>> atoms, code = low_coherence_dictionary(2, 64, random_state=0), np.zeros((2, 640))
    >>> code[0, ::50] = 1
    >>> report = recovery_report(atoms, code, noise_std=0.01, boundary="circular")
    >>> report.stripe_sparsity, report.omp_recovers
    (3, True)
    """
    planted = read_code(dictionary, code, boundary, channel_axis, code_shape)
    if noise_std is None:
        levels = _stated_levels(planted, noise, local_noise, channel_axis)
    elif noise is None and local_noise is None:
        levels = _gaussian_levels(planted, noise_std)
    else:
        other = "noise" if noise is not None else "local_noise"
        raise ValueError(f"noise_std and {other} both describe the noise. Pass only one of them.")
    return _judge(planted, *levels)


def _stated_levels(
    planted: PlantedCode, noise: Any, local_noise: float | None, channel_axis: int | None
) -> tuple[float, float]:
    check_number("local_noise", local_noise, at_least=0, optional=True)
    is_number = np.isscalar(noise)
    if local_noise is not None and not is_number:
        raise ValueError("local_noise needs a number for noise: a bound on the norm of all of it.")
    if noise is None:
        return 0.0, 0.0
    if is_number:
        check_number("noise", noise, at_least=0)
        return float(noise), float(noise if local_noise is None else min(noise, local_noise))
    sample = read_noise(noise, planted.atoms, channel_axis)
    if sample.shape[1:] != planted.spatial:
        raise ValueError(
            f"noise spans {sample.shape[1:]}, but with boundary={planted.boundary!r} the code's "
            f"signal spans {planted.spatial}. Pass the boundary that the code was made with."
        )
    return float(np.linalg.norm(sample)), loudest_patch(sample, planted.atoms, planted.boundary)


def _gaussian_levels(planted: PlantedCode, std: float) -> tuple[float, float]:
    """Chi-squared quantiles: half of the risk for the whole, and half shared by the patches."""
    check_number("noise_std", std, at_least=0)
    n_channels, *atom_shape = planted.atoms.shape[1:]
    patches = patch_windows(planted.spatial, atom_shape, planted.boundary)
    whole = chdtri(n_channels * math.prod(planted.spatial), _RISK / 2)
    local = chdtri(n_channels * math.prod(patches.widths), _RISK / 2 / math.prod(patches.counts))
    return float(std * np.sqrt(whole)), float(std * np.sqrt(min(whole, local)))


def _broken_assumption(planted: PlantedCode) -> str | None:
    atoms = fold_atoms(planted.atoms, planted.spatial, planted.boundary)
    norms = np.linalg.norm(atoms.reshape(len(atoms), -1), axis=1)
    if np.abs(norms - 1).max() > _NORM_TOLERANCE:
        return (
            f"needs atoms of unit norm, not {norms.min():.7g} to {norms.max():.7g}: normalise them"
        )
    if planted.boundary == "full":
        inside = tuple(
            slice(m - 1, n) for m, n in zip(atoms.shape[2:], planted.spatial, strict=True)
        )
        if cropped := len(planted.support) - int(planted.by_position()[inside].sum()):
            return f"needs whole atoms, but boundary='full' crops {cropped} of the code's"
    return None


def _judge(planted: PlantedCode, noise: float, local: float) -> RecoveryReport:
    profile, sparsity = stripe_profile(planted), int(heaviest_stripe(planted))
    coherence, weighted = float(profile.max()), most_coherent_stripe(planted, profile)
    smallest = float(np.abs(planted.values).min(initial=math.inf))
    mu, broken = max(coherence, 1e-12), _broken_assumption(planted)
    noisy = "needs a signal without noise" if noise else None

    def condition(
        name: str, value: float, limit: float, fault: str | None = None
    ) -> tuple[bool, str]:
        if fault := broken or fault:
            return False, fault
        holds = value * _MARGIN < limit
        return holds, f"{name} {value:.4g} is {'' if holds else 'not '}below {limit:.4g}"

    half = (1 + 1 / mu) / 2
    sparse = condition("stripe sparsity", sparsity, half)
    exact = condition("stripe sparsity", sparsity, half, noisy)
    spread = condition("stripe coherence", weighted, float(1 + profile.flat[0]) / 2, noisy)
    greedy = condition("stripe sparsity", sparsity, half - local / (mu * smallest))
    convex = condition("stripe sparsity", sparsity, (1 + 1 / mu) / 3)
    exactly = 0.0 if exact[0] or spread[0] else math.inf
    sparsest = 2 * noise / math.sqrt(1 - max(2 * sparsity - 1, 0) * mu) if sparse[0] else math.inf
    omp = noise / math.sqrt(1 - max(sparsity - 1, 0) * mu) if greedy[0] else exactly
    lasso = 7.5 * local if convex[0] else exactly
    whole = " uncropped" if planted.boundary == "full" else ""
    claims = {
        7: (sparse, f"every other{whole} code of the noiseless signal has a denser stripe"),
        8: (exact, "OMP recovers the code"),
        9: (exact, "basis pursuit recovers the code"),
        12: (spread, "OMP recovers the code"),
        13: (spread, "basis pursuit recovers the code"),
        16: (sparse, f"the sparsest{whole} fit within the noise is close{_within(sparsest)}"),
        17: (greedy, f"OMP finds the support{_within(omp)}"),
        18: (sparse, "the support meets the exact recovery condition"),
        19: (convex, f"that alpha admits no false atom{_within(lasso, 'in each coefficient')}"),
    }
    return RecoveryReport(
        {number: Guarantee(holds, claim, why) for number, ((holds, why), claim) in claims.items()},
        unique=sparse[0],
        omp_recovers=omp < math.inf,
        basis_pursuit_recovers=lasso < smallest,
        alpha=4 * local,
        sparsest_error_bound=sparsest,
        omp_error_bound=omp,
        basis_pursuit_error_bound=lasso,
        mutual_coherence=coherence,
        stripe_coherence=weighted,
        n_nonzero_coefs=len(planted.support),
        stripe_sparsity=sparsity,
        noise_norm=noise,
        local_noise_level=local,
    )


def _within(bound: float, where: str = "in l2 norm") -> str:
    return f", with an error of at most {bound:.3g} {where}" if bound < math.inf else ""
