"""Measurement and analysis operators, as picklable SciPy ``LinearOperator`` objects."""

from .._base.exports import publish as _publish
from ._blur import Blur
from ._differences import FiniteDifference, GraphDifference
from ._fourier import MultiCoilFourier, PartialFourier, radial_lines
from ._structured import Circulant, Toeplitz
from ._wavelet import UndecimatedWavelet

__all__ = [
    "Blur",
    "Circulant",
    "FiniteDifference",
    "GraphDifference",
    "MultiCoilFourier",
    "PartialFourier",
    "Toeplitz",
    "UndecimatedWavelet",
    "radial_lines",
]

_publish(globals())
