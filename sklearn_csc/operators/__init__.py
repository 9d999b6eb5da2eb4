"""Measurement and analysis operators, as picklable SciPy ``LinearOperator`` objects."""

from ._analysis import *  # noqa: F403
from ._fourier import *  # noqa: F403
from ._structured import *  # noqa: F403
