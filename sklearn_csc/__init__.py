"""Convolutional sparse coding and sparse recovery as scikit-learn estimators."""

from ._estimators.block_lasso import *  # noqa: F403
from ._estimators.convolutional import Encoding  # noqa: F401
from ._estimators.cosparse import *  # noqa: F403
from ._estimators.learner import ConvDictionaryLearning  # noqa: F401
from ._estimators.omp import ConvolutionalOMP  # noqa: F401
from ._estimators.patch_coder import PatchConstrainedCoder  # noqa: F401
from ._estimators.sparse_coder import ConvolutionalSparseCoder  # noqa: F401
from ._estimators.unfolded import *  # noqa: F403

__version__ = "0.1.0"
