"""The parts of their docstrings that the convolutional estimators share."""

import inspect
from typing import TypeVar

Documented = TypeVar("Documented", bound=type)

_PARTS = {
    "{dictionary}": """\
dictionary : array-like of shape (n_components, *atom), optional
    Atoms laid out like small samples, with the channel axis where ``X`` has it, and used as
    given whatever their norm. A list may hold several sizes. By default a small DCT bank.""",
    "{shared parameters}": """\
boundary : {"full", "valid", "circular"}, default="full"
    Atoms may hang over the edges, must lie inside the sample, or wrap round it. A signal of
    length T and atoms of length L have T + L - 1, T - L + 1 or T positions.
channel_axis : int, optional
    The axis of ``X`` that holds channels, which share one code: 1 for ``(n, C, T)``, -1 for
    ``(n, H, W, C)``. It is never guessed.
signal_shape : tuple of int, optional
    Read flat rows as samples of this shape, which includes any channel axis.
allow_nan : bool, default=False
    Treat NaN as a missing entry, which does not count in the error.
pooling : {"max", "mean", "stats"}, optional
    Make ``transform`` return, for each atom, its largest or mean magnitude, or the maximum,
    mean and active fraction of each sign. NaN margins are cut away first.
pooling_grid : int or tuple of int, default=1
    Pool over this many cells along each spatial axis.
pooling_levels : int, default=1
    Pool over a pyramid of this many grids, each twice as fine as the last.
sparse_output : bool, default=False
    Return CSR, without ever forming dense codes on the CPU's default path.
device : {"cpu", "cuda"}, optional
    Do the work there and bring the results back. By default it is done where ``X`` is.
n_jobs : int, optional
    The number of workers, over samples and over the tiles of a large sample. They are threads
    unless a joblib backend says otherwise. Results do not depend on it.
verbose : int, default=0
    Show a progress bar.""",
    "{shared attributes}": """\
components_ : array of shape (n_components, *atom)
    The atoms. Those smaller than the largest are padded with zeros at their ends.
atom_shapes_ : list of tuple of int
    Each atom's own spatial lengths.
code_shape_ : tuple of int
    ``(n_components, *code lengths)``: the shape of one sample's code.
sample_shape_ : tuple of int
    ``X.shape[1:]`` of the training data.
n_features_in_ : int
    ``X.shape[1]`` of the training data.
feature_names_in_ : ndarray of str
    The training data's column names, if it had any.""",
}


def with_shared_docs(cls: Documented) -> Documented:
    """Fill in the placeholders of a class's docstring."""
    if cls.__doc__:
        text = inspect.cleandoc(cls.__doc__)
        for placeholder, part in _PARTS.items():
            text = text.replace(placeholder, part)
        cls.__doc__ = text
    return cls
