"""Planted problems, test images and ready-made dictionaries."""

from ._block import *  # noqa: F403
from ._cosparse import *  # noqa: F403
