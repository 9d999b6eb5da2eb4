"""Coherence and sparsity measures, and the recovery guarantees that follow from them."""

from .._base.exports import publish as _publish
from ._block import (
    UnfoldingBound,
    analytic_weights,
    block_coherence,
    cross_block_coherence,
    generalized_block_coherence,
    unfolding_error_bound,
)
from ._coherence import (
    low_coherence_dictionary,
    mutual_coherence,
    shifted_coherence,
    stripe_rip_bound,
    stripe_spark_bound,
    welch_bound,
)
from ._cosparse import (
    analysis_erc,
    cosparsity,
    cosupport,
    cosupport_dimension,
    kappa_bounds_2d,
    kappa_general_position,
    measurements_for_uniqueness,
)
from ._report import Guarantee, RecoveryReport, recovery_report
from ._sparsity import (
    exact_recovery_constant,
    local_noise_level,
    stripe_coherence,
    stripe_l1_norm,
    stripe_sparsity,
)

__all__ = [
    "Guarantee",
    "RecoveryReport",
    "UnfoldingBound",
    "analysis_erc",
    "analytic_weights",
    "block_coherence",
    "cosparsity",
    "cosupport",
    "cosupport_dimension",
    "cross_block_coherence",
    "exact_recovery_constant",
    "generalized_block_coherence",
    "kappa_bounds_2d",
    "kappa_general_position",
    "local_noise_level",
    "low_coherence_dictionary",
    "measurements_for_uniqueness",
    "mutual_coherence",
    "recovery_report",
    "shifted_coherence",
    "stripe_coherence",
    "stripe_l1_norm",
    "stripe_rip_bound",
    "stripe_spark_bound",
    "stripe_sparsity",
    "unfolding_error_bound",
    "welch_bound",
]

_publish(globals())
