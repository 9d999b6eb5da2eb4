"""Coherence and sparsity measures, and the recovery guarantees that follow from them."""

from ._block import *  # noqa: F403
from ._cosparse import *  # noqa: F403
