"""Total variation denoising on the CPU, for a penalty weight of one."""

import numpy as np

from .._runtime.jit import inline, kernel


@kernel
def dual_ascent_steps(
    bands: np.ndarray,
    data: np.ndarray,
    answer: np.ndarray,
    ahead: np.ndarray,
    signals: np.ndarray,
    schedule: np.ndarray,
    shape: np.ndarray,
    isotropic: bool,
) -> None:
    """Update in place the average signal and the dual in ``answer``, and its extrapolation.

    The last two axes of every array run over the lines of the grid, and along them. ``schedule``
    has the momentum and the share of each step. A row of ``bands`` holds a sample, a range along
    its first axis, and how far either end of the range moves in each step.
    """
    n_axes, width, strides = len(shape), data.shape[2], _line_strides(shape)
    step, lengths = data.dtype.type(0.25 / n_axes), np.empty(width, data.dtype)
    for band in bands:
        sample, low, high, low_move, high_move = band[0], band[1], band[2], band[3], band[4]
        average, dual, point = answer[sample, 0], answer[sample, 1:], ahead[sample]
        signal = signals[sample]
        for index in range(len(schedule)):
            momentum, share = schedule[index, 0], schedule[index, 1]
            for line in range(low * strides[0], high * strides[0]):
                _write_signal(signal[line], data[sample, line], point, line, strides)
                mean, values = average[line], signal[line]
                for i in range(width):
                    mean[i] += share * (values[i] - mean[i])
            # The dual of a line needs the signal of the next, so an end that moves down leads.
            first, stop = low + min(low_move, 0), high + min(high_move, 0)
            for line in range(first * strides[0], stop * strides[0]):
                for axis in range(n_axes - 1):
                    if line // strides[axis] % shape[axis] < shape[axis] - 1:
                        _ascend(point[axis, line], signal[line + strides[axis]], signal[line], step)
                _ascend(point[n_axes - 1, line], signal[line, 1:], signal[line], step)
                _project_and_extrapolate(dual, point, line, lengths, momentum, isotropic)
            low, high = low + low_move, high + high_move


@kernel
def certificate_sums(
    cells: np.ndarray,
    data: np.ndarray,
    answer: np.ndarray,
    shape: np.ndarray,
    isotropic: bool,
    edges: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the objective and the duality gap of some cells to ``sums``.

    That is ``(2, n_samples, n_bands)``. A cell is one band of one sample, of lines between edges.
    """
    n_axes, width, strides = len(shape), data.shape[2], _line_strides(shape)
    from_dual, lengths = np.empty(width, data.dtype), np.empty(width)
    for cell in cells:
        sample, band = divmod(cell, len(edges) - 1)
        signal, dual = answer[sample, 0], answer[sample, 1:]
        for line in range(edges[band], edges[band + 1]):
            values, noisy = signal[line], data[sample, line]
            lengths[:] = 0
            agreement = _add_steps(lengths, values[1:], values, dual[n_axes - 1, line], isotropic)
            for axis in range(n_axes - 1):
                if line // strides[axis] % shape[axis] < shape[axis] - 1:
                    after = signal[line + strides[axis]]
                    agreement += _add_steps(lengths, after, values, dual[axis, line], isotropic)
            _write_signal(from_dual, noisy, dual, line, strides)
            variation = misfit = mismatch = 0.0
            for i in range(width):
                variation += np.sqrt(lengths[i]) if isotropic else lengths[i]
                misfit += np.float64(values[i] - noisy[i]) ** 2
                mismatch += np.float64(values[i] - from_dual[i]) ** 2
            sums[0, sample, band] += misfit / 2 + variation
            sums[1, sample, band] += mismatch / 2 + variation - agreement


@inline
def _add_steps(
    lengths: np.ndarray, after: np.ndarray, before: np.ndarray, dual: np.ndarray, squared: bool
) -> float:
    """Add the differences' sizes to ``lengths``, and return their inner product with the dual."""
    agreement = 0.0
    for i in range(len(after)):
        step = np.float64(after[i] - before[i])
        lengths[i] += step * step if squared else abs(step)
        agreement += step * dual[i]
    return agreement


@inline
def _line_strides(shape: np.ndarray) -> np.ndarray:
    """Count the lines between neighbours along each axis but the last."""
    strides = np.ones(len(shape) - 1, np.int64)
    for axis in range(len(shape) - 3, -1, -1):
        strides[axis] = strides[axis + 1] * shape[axis + 1]
    return strides


@inline
def _write_signal(
    signal: np.ndarray, data: np.ndarray, dual: np.ndarray, line: int, strides: np.ndarray
) -> None:
    """The dual is zero at the far end of each axis, so only the array's ends need care."""
    along = dual[len(strides), line]
    signal[0] = data[0] + along[0]
    for i in range(len(signal) - 1):
        signal[i + 1] = data[i + 1] + along[i + 1] - along[i]
    for axis in range(len(strides)):
        here = dual[axis, line]
        if line >= strides[axis]:
            before = dual[axis, line - strides[axis]]
            for i in range(len(signal)):
                signal[i] += here[i] - before[i]
        else:
            for i in range(len(signal)):
                signal[i] += here[i]


@inline
def _ascend(dual: np.ndarray, after: np.ndarray, before: np.ndarray, step: float) -> None:
    for i in range(len(after)):
        dual[i] += step * (after[i] - before[i])


@inline
def _project_and_extrapolate(
    dual: np.ndarray,
    ahead: np.ndarray,
    line: int,
    shrink: np.ndarray,
    momentum: float,
    isotropic: bool,
) -> None:
    one = np.float32(1)
    if isotropic:
        shrink[:] = 0
        for axis in range(len(dual)):
            values = ahead[axis, line]
            for i in range(len(shrink)):
                shrink[i] += values[i] * values[i]
        for i in range(len(shrink)):
            shrink[i] = one / np.sqrt(max(shrink[i], one))
    for axis in range(len(dual)):
        old, values = dual[axis, line], ahead[axis, line]
        for i in range(len(shrink)):
            new = values[i] * shrink[i] if isotropic else min(max(values[i], -one), one)
            values[i] = new + momentum * (new - old[i])
            old[i] = new


@kernel
def denoise_series(data: np.ndarray) -> np.ndarray:
    """Solve each 1-D problem exactly, in linear time, by Johnson's dynamic programme (2013).

    The best cost so far, as a function of the latest value, has a piecewise linear derivative.
    Its knots sit in a double-ended queue. Passing to the next entry clips it to [-1, 1].
    """
    length = data.shape[1]
    signals = np.empty(data.shape)
    knots, slopes, offsets = np.empty((3, 2 * length))
    lowest, highest = np.empty((2, length))
    for sample in range(len(data)):
        first, last = length, length - 1
        for i in range(length):
            edge = 1.0 if i else 0.0
            level = -1.0 if i < length - 1 else 0.0
            slope, offset = 1.0, -data[sample, i] - edge
            while first <= last and slope * knots[first] + offset <= level:
                slope, offset, first = slope + slopes[first], offset + offsets[first], first + 1
            lowest[i] = (level - offset) / slope
            first -= 1
            knots[first], slopes[first], offsets[first] = lowest[i], slope, offset + 1
            slope, offset = 1.0, -data[sample, i] + edge
            while last > first and slope * knots[last] + offset >= 1:
                slope, offset, last = slope - slopes[last], offset - offsets[last], last - 1
            highest[i] = (1 - offset) / slope
            last += 1
            knots[last], slopes[last], offsets[last] = highest[i], -slope, 1 - offset
        value = lowest[length - 1]
        signals[sample, length - 1] = value
        for i in range(length - 2, -1, -1):
            value = min(max(value, lowest[i]), highest[i])
            signals[sample, i] = value
    return signals
