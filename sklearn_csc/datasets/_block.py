"""Planted block-sparse problems, as in Section 5 of Hauffen, Jung and Mücke (2022)."""

from typing import Any

import numpy as np

from .._base.arguments import check_flag, check_number, check_rng
from .._block.blocks import root_mean_square
from .._block.simulation import draw_pairs, standard_normal
from .._runtime.memory import require_memory
from ..operators._linear_map import check_operator
from ..operators._structured import Circulant


def make_gaussian_measurement(
    n_measurements: int = 32, n_features: int = 128, *, random_state: Any = None
) -> np.ndarray:
    """Draw a Gaussian matrix with columns of norm one. The defaults are the unfolding paper's.

    Parameters
    ----------
    n_measurements : int, default=32
    n_features : int, default=128
        The length of the signals.
    random_state : int, RandomState, Generator or None, default=None

    Returns
    -------
    measurement : ndarray of shape (n_measurements, n_features)
    """
    check_number("n_measurements", n_measurements, at_least=1, integer=True)
    check_number("n_features", n_features, at_least=1, integer=True)
    require_memory(16.0 * n_measurements * n_features, "The measurement matrix")
    matrix = check_rng(random_state).standard_normal((n_measurements, n_features))
    return matrix / np.linalg.norm(matrix, axis=0)


def make_circulant_measurement(
    rank: int = 32, n_features: int = 128, *, random_state: Any = None
) -> Circulant:
    """Draw a rank-deficient circular convolution. The defaults are the unfolding paper's.

    The kernel has norm one. Its spectrum is real, Gaussian at ``rank`` random frequencies that
    are symmetric about zero, and zero elsewhere.

    Parameters
    ----------
    rank : int, default=32
    n_features : int, default=128
        The length of the signals, and of their measurements.
    random_state : int, RandomState, Generator or None, default=None

    Returns
    -------
    measurement : Circulant of shape (n_features, n_features)
    """
    check_number("n_features", n_features, at_least=1, integer=True)
    check_number("rank", rank, at_least=1, at_most=n_features, integer=True)
    require_memory(64.0 * n_features, "The kernel")
    rng = check_rng(random_state)
    # Each frequency brings its negative along, except zero and the highest of an even length.
    frequencies = list(1 + rng.permutation((n_features - 1) // 2)[: rank // 2])
    frequencies += [0, n_features // 2][: rank - 2 * len(frequencies)]
    spectrum = np.zeros(n_features // 2 + 1)
    spectrum[frequencies] = rng.standard_normal(len(frequencies))
    kernel = np.fft.irfft(spectrum, n_features)
    return Circulant(kernel / np.linalg.norm(kernel))


def make_block_sparse_signals(
    n_samples: int,
    measurement: Any,
    *,
    block_size: int = 1,
    n_vectors: int = 1,
    sparsity: float = 0.1,
    snr: float | None = None,
    complex_signal: bool = False,
    random_state: Any = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw signals whose blocks are zero or standard Gaussian, and measure them.

    The unfolding paper has ``n_vectors=15`` and ``sparsity=0.1``.

    Parameters
    ----------
    n_samples : int
    measurement : array, sparse array or linear operator of shape (n_measurements, n_features)
    block_size : int, default=1
        The consecutive features in a block. The last block may be shorter.
    n_vectors : int, default=1
        The vectors in a sample, which share their active blocks.
    sparsity : float, default=0.1
        The probability that a block is active.
    snr : float, default=None
        The power of the clean measurements over that of the white Gaussian noise added to them,
        in dB and over all samples. ``None`` adds no noise.
    complex_signal : bool, default=False
        Whether the signals and the noise are circular complex Gaussian. ``measurement`` may then be
        complex.
    random_state : int, RandomState, Generator or None, default=None

    Returns
    -------
    measurements : ndarray of shape (n_samples, n_measurements, n_vectors)
    signals : ndarray of shape (n_samples, n_features, n_vectors)
        With ``n_vectors=1`` both lack the last axis.
    """
    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("block_size", block_size, at_least=1, integer=True)
    check_number("n_vectors", n_vectors, at_least=1, integer=True)
    check_number("sparsity", sparsity, above=0, at_most=1)
    check_number("snr", snr, at_least=-300, optional=True)
    check_flag("complex_signal", complex_signal)
    operator = check_operator(
        "measurement", measurement, allow_complex=complex_signal, cure="Pass complex_signal=True."
    )
    rng = check_rng(random_state)
    measurements, signals = draw_pairs(
        n_samples, operator, block_size, n_vectors, sparsity, rng, complex_signal
    )
    if snr is not None:
        noise_std = root_mean_square(measurements) * 10 ** (-snr / 20)
        measurements = measurements + noise_std * standard_normal(
            measurements.shape, rng, complex_signal
        )
    return _vectors_last(measurements), _vectors_last(signals)


def _vectors_last(batch: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(batch[:, 0] if batch.shape[1] == 1 else batch.mT)
