"""Coherence and sparsity measures, and the recovery guarantees that follow from them."""

from ._block import *  # noqa: F403
from ._coherence import *  # noqa: F403
from ._cosparse import *  # noqa: F403
from ._report import *  # noqa: F403
from ._sparsity import *  # noqa: F403
