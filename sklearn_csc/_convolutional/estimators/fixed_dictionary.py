"""What the coders with a given dictionary share."""

from typing import Any

from ..._base.axes import along_long_axes, n_long_axes, refuse_unnamed_colours
from ..._runtime.arrays import Array
from ..model.dct import dct_atoms
from .atom_shapes import read_sized_atoms
from .base import ConvolutionalEstimator

_DEFAULT_ATOM_LENGTH = {1: 8, 2: 4, 3: 3}


class FixedDictionaryCoder(ConvolutionalEstimator):
    """Base of the estimators that take their atoms from the argument ``dictionary``."""

    dictionary: Any

    def _fit_dictionary(self, X: Any) -> Array:
        """Check and store the atoms, and return the training signals in the inner layout."""
        data, signals = self._read(X, "fit")
        if self.dictionary is None:
            if self.channel_axis is None and self.signal_shape is None:
                refuse_unnamed_colours("X has samples", self.sample_shape_, "pass a dictionary")
            atoms, shapes = self._default_atoms(signals.shape[1], tuple(signals.shape[2:])), None
        else:
            atoms, shapes = read_sized_atoms(
                "dictionary", self.dictionary, signals, self.channel_axis
            )
        self._adopt(atoms, data, signals, shapes)
        return signals

    def _gradient_at_zero(self, signals: Array) -> Array:
        """Return the loss's gradient in the residual at zero codes, even before a fit."""
        return signals

    def _default_atoms(self, n_channels: int, spatial: tuple[int, ...]) -> Array:
        atom_shape = along_long_axes(_DEFAULT_ATOM_LENGTH[n_long_axes(spatial)], spatial)
        if self.boundary == "valid":
            atom_shape = tuple(map(min, atom_shape, spatial))
        return dct_atoms((n_channels, *atom_shape))
