"""Convolutional sparse coding and sparse recovery as scikit-learn estimators."""

from ._base.exports import publish as _publish
from ._block.lasso import BlockLasso, BlockLassoResult
from ._block.unfolded.estimator import UnfoldedBISTA
from ._convolutional.estimators.base import Encoding
from ._convolutional.estimators.events import Events
from ._convolutional.estimators.features import ConvolutionalFeatures
from ._convolutional.estimators.learner import ConvDictionaryLearning
from ._convolutional.estimators.omp import ConvolutionalOMP
from ._convolutional.estimators.patch_coder import PatchConstrainedCoder
from ._convolutional.estimators.sparse_coder import ConvolutionalSparseCoder
from ._cosparse.estimator import CosparseRecovery, CosparseResult

__version__ = "0.2.0"

__all__ = [
    "BlockLasso",
    "BlockLassoResult",
    "ConvDictionaryLearning",
    "ConvolutionalFeatures",
    "ConvolutionalOMP",
    "ConvolutionalSparseCoder",
    "CosparseRecovery",
    "CosparseResult",
    "Encoding",
    "Events",
    "PatchConstrainedCoder",
    "UnfoldedBISTA",
]

_publish(globals())
