"""Drawing many small dictionaries from the patches of the data, at several scales.

They are not trained further: variety among them matters more to a classifier than the fit of any
one. What can be spread evenly (scales, views and alphas) is, so that seeds differ little.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.axes import along_long_axes, n_long_axes
from ..model.polyphase import cut_pieces
from ..model.units import typical_size
from ..model.views import view_names, views_by_scale
from ..working_set.banks import Dictionaries
from ..working_set.kernels.bank_descent import N_ATOMS, WIDTH
from ..working_set.kernels.bank_pooling import CEILING, KNEE

_SERIES_TAPS, _IMAGE_TAPS = 9, 3
_N_PATCHES = 128
_MOST_CHANNELS = 3
_NOISE = 0.2
"""The norm of the noise that is added to a unit patch, so that no two atoms are the same."""
_QUANTILES = (0.05, 0.97)
_FAINTEST = 0.25
"""The least root mean square that a typical patch is taken to have, in a signal of unit size."""
_NEGLIGIBLE = 1e-9
"""In signals of unit size, anything smaller is taken for rounding."""


def draw_dictionaries(
    groups: Sequence[np.ndarray],
    n_dictionaries: int,
    alpha_ratio: float,
    locality: float,
    rng: np.random.Generator,
) -> Dictionaries:
    """Draw from groups of signals of unit size. A group has one shape and no NaN margins."""
    shapes = np.concatenate([[group.shape[2:]] * len(group) for group in groups])
    largest = tuple(shapes.max(axis=0))
    atom_shape = along_long_axes(
        _SERIES_TAPS if n_long_axes(largest) == 1 else _IMAGE_TAPS, largest
    )
    scales = _spread_scales(n_dictionaries, np.median(shapes, axis=0).max(), max(atom_shape))
    share = -(-_N_PATCHES // len(shapes))
    sampled = [_sample(group, scales, atom_shape, share, rng) for group in groups]
    views = _spread_views(n_dictionaries, atom_shape)
    parts = []
    for scale in np.unique(scales):
        patches, sizes = map(np.concatenate, zip(*(each[scale] for each in sampled), strict=True))
        sizes = typical_size(sizes, _NEGLIGIBLE)
        parts.append(_draw_at_scale(patches, sizes, views[scales == scale], rng))
    atoms, weights, norms = map(np.concatenate, zip(*parts, strict=True))
    return Dictionaries(
        atoms.reshape(n_dictionaries, N_ATOMS, *atom_shape),
        scales,
        views,
        weights,
        alpha_ratio * norms,
        _draw_windows(n_dictionaries, atom_shape, locality, rng),
    )


def _spread_scales(n_dictionaries: int, length: float, n_taps: int) -> np.ndarray:
    """Share out the scales at which an atom fits, in whole banks if there are enough."""
    n_scales = 1 + int(math.log2(max(1, (length - 1) / max(n_taps - 1, 4))))
    turn = np.arange(n_dictionaries) // (WIDTH if n_dictionaries >= WIDTH * n_scales else 1)
    return 2 ** (n_scales * (turn + 0.5) / (turn[-1] + 1)).astype(np.int64)


def _spread_views(n_dictionaries: int, atom_shape: tuple[int, ...]) -> np.ndarray:
    """Take the kinds of view in turn, and within a kind the axes."""
    names = view_names(len(atom_shape))
    axes = [axis for axis, taps in enumerate(atom_shape) if taps > 1]
    suffixes = axes if len(atom_shape) > 1 else [""]
    cycle = [
        names.index(name)
        for axis in suffixes
        for name in (f"slope{axis}", "level", f"normslope{axis}", "band", "normband")
    ]
    return np.resize(cycle, n_dictionaries)


def _sample(
    signals: np.ndarray,
    scales: np.ndarray,
    atom_shape: tuple[int, ...],
    share: int,
    rng: np.random.Generator,
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return by scale ``(patch, tap, view, channel)``, and the size of each sample's views."""
    sampled, samples = {}, np.repeat(np.arange(len(signals)), share)[:, None]
    for scale, values, seen in views_by_scale(signals, scales[-1]):
        if scale in scales:
            pieces = cut_pieces(signals.shape[2:], atom_shape, scale)
            taps = rng.choice(pieces.corners, samples.shape) + pieces.taps
            sources = pieces.sources[rng.integers(len(pieces.sources), size=samples.shape), taps]
            patches = values[samples, :, :, sources] * (sources >= 0)[..., None, None]
            sizes = np.abs(values).mean(axis=3, where=seen[:, None, None], dtype=np.float64)
            sampled[scale] = patches, sizes
    return sampled


def _draw_at_scale(
    patches: np.ndarray, sizes: np.ndarray, views: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the atoms, the channel weights, and the patch norms that the alphas follow."""
    n, (n_patches, n_taps) = len(views), patches.shape[:2]
    weights = _draw_mixtures(sizes[views], rng)
    mixed = np.empty((n, n_patches, n_taps), np.float32)
    for view in np.unique(views):
        mixed[views == view] = np.inner(weights[views == view], patches[:, :, view])
    mixed = mixed.clip(-CEILING, CEILING)
    mixed /= (1 + np.square(mixed / KNEE)) ** (3 / 8)
    norms = np.sqrt(np.einsum("ijk,ijk->ij", mixed, mixed)) + _NEGLIGIBLE
    # Without replacement, and with odds in proportion to the norm.
    chosen = np.argsort(rng.exponential(size=norms.shape) / norms, axis=1)[:, :N_ATOMS]
    rows = np.arange(n)[:, None]
    atoms = np.divide(mixed[rows, chosen], norms[rows, chosen, None], dtype=np.float64)
    atoms += _NOISE / math.sqrt(n_taps) * rng.normal(size=atoms.shape)
    atoms /= np.linalg.norm(atoms, axis=2, keepdims=True)
    # In rising order: a bank runs until its slowest lane ends, and small alphas are slow.
    ranks = (n_patches * np.interp(rows + 0.5, (0, n), _QUANTILES)).astype(np.int64)
    quantiles = np.sort(norms, axis=1)[rows, ranks][:, 0]
    return atoms, weights, np.maximum(quantiles, _FAINTEST * math.sqrt(n_taps))


def _draw_mixtures(sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Weigh a few of the channels that vary, each in units of its own size."""
    varies = sizes > 0
    order = np.argsort(np.argsort(rng.random(sizes.shape) - varies, axis=1), axis=1)
    chosen = varies & (order <= rng.integers(_MOST_CHANNELS, size=(len(sizes), 1)))
    weights = rng.normal(size=sizes.shape) * chosen
    first = np.sum(weights * (order == 0), axis=1, keepdims=True)
    units = sizes * np.copysign(np.linalg.norm(weights, axis=1, keepdims=True), first)
    return np.divide(weights, units, out=np.zeros_like(weights), where=chosen)


def _draw_windows(
    n_dictionaries: int, atom_shape: tuple[int, ...], locality: float, rng: np.random.Generator
) -> np.ndarray:
    """Give each atom a random stretch of every axis along which it extends."""
    windows = np.tile([0.0, 1.0], (n_dictionaries, N_ATOMS, len(atom_shape), 1))
    axes = np.flatnonzero(np.array(atom_shape) > 1)
    widths = 1 - locality * rng.random((n_dictionaries, N_ATOMS, len(axes)))
    starts = (1 - widths) * rng.random(widths.shape)
    windows[:, :, axes] = np.stack([starts, starts + widths], axis=-1)
    return windows
