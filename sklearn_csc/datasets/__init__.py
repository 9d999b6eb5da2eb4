"""Planted problems, test images and ready-made dictionaries."""

from .._base.exports import publish as _publish
from ._block import make_block_sparse_signals, make_circulant_measurement, make_gaussian_measurement
from ._convolutional import make_convolutional_signals
from ._cosparse import make_cosparse_signals, make_tight_frame, shepp_logan_phantom
from ._dictionaries import dct_dictionary, load_natural_dictionary

__all__ = [
    "dct_dictionary",
    "load_natural_dictionary",
    "make_block_sparse_signals",
    "make_circulant_measurement",
    "make_convolutional_signals",
    "make_cosparse_signals",
    "make_gaussian_measurement",
    "make_tight_frame",
    "shepp_logan_phantom",
]

_publish(globals())
