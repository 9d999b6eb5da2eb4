"""Convolutional sparse coding and sparse recovery as scikit-learn estimators."""

from ._backend.exports import publish as _publish
from ._estimators.block_lasso import BlockLasso, BlockLassoResult
from ._estimators.convolutional import Encoding
from ._estimators.cosparse import CosparseRecovery, CosparseResult
from ._estimators.learner import ConvDictionaryLearning
from ._estimators.omp import ConvolutionalOMP
from ._estimators.patch_coder import PatchConstrainedCoder
from ._estimators.sparse_coder import ConvolutionalSparseCoder
from ._estimators.unfolded import UnfoldedBISTA

__version__ = "0.1.0"

__all__ = [
    "BlockLasso",
    "BlockLassoResult",
    "ConvDictionaryLearning",
    "ConvolutionalOMP",
    "ConvolutionalSparseCoder",
    "CosparseRecovery",
    "CosparseResult",
    "Encoding",
    "PatchConstrainedCoder",
    "UnfoldedBISTA",
]

_publish(globals())
