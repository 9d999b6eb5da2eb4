"""Total variation denoising on the CPU, for a penalty weight of one."""

import numpy as np

from .jit import inline, kernel


@kernel
def dual_ascent_step(
    data: np.ndarray,
    dual: np.ndarray,
    ahead: np.ndarray,
    average: np.ndarray,
    momentum: float,
    share: float,
    shape: np.ndarray,
    isotropic: bool,
) -> None:
    """Update ``dual``, its extrapolation ``ahead`` and the signals' ``average`` in place.

    Signals are ``(n_samples, n_lines, width)`` and duals ``(n_samples, n_axes, n_lines, width)``.
    """
    n_axes, width = len(shape), data.shape[2]
    strides = np.array([np.prod(shape[axis + 1 : n_axes - 1]) for axis in range(n_axes - 1)])
    step, momentum, share = np.array([0.25 / n_axes, momentum, share]).astype(data.dtype)
    signal = np.empty(data.shape[1:], data.dtype)
    lengths = np.empty(width, data.dtype)
    for sample in range(len(data)):
        point = ahead[sample]
        for line in range(len(signal)):
            _write_signal(signal[line], data[sample, line], point, line, strides)
            mean, values = average[sample, line], signal[line]
            for i in range(width):
                mean[i] += share * (values[i] - mean[i])
        for line in range(len(signal)):
            for axis in range(n_axes - 1):
                if line // strides[axis] % shape[axis] < shape[axis] - 1:
                    _ascend(point[axis, line], signal[line + strides[axis]], signal[line], step)
            _ascend(point[n_axes - 1, line], signal[line, 1:], signal[line], step)
            _project_and_extrapolate(dual[sample], point, line, lengths, momentum, isotropic)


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
