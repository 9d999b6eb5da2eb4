"""Analysis operators: their output is mostly zero on the signals that they model."""

from ._differences import FiniteDifference, GraphDifference
from ._wavelet import UndecimatedWavelet

__all__ = ["FiniteDifference", "GraphDifference", "UndecimatedWavelet"]
