"""Planted problems, test images and ready-made dictionaries."""

from ._block import *  # noqa: F403
from ._convolutional import make_convolutional_signals  # noqa: F401
from ._cosparse import *  # noqa: F403
from ._dictionaries import dct_dictionary, load_natural_dictionary  # noqa: F401
