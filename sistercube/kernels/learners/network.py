"""A quantile regression network with one hidden layer of rectifiers, trained by Adam.

Its three outputs are the median m and the logarithms of a lower and an upper scale. The quantile
of probability p is m ∓ scale · exp(shape[p]). The last column of ``x`` is ones. All weights lie in
one array (row, `HIDDEN`): a row for each column of ``x``, three for the outputs, one of the
outputs' biases, and the shape.
"""

import math

import numpy as np

from sistercube.kernels.jit import kernel
from sistercube.kernels.pinball import pinball_slope

HIDDEN = 32
#: The rows of weights that follow those of the columns.
EXTRA_ROWS = 5
_LARGEST_LOG_SCALE = 6.0


@kernel()
def _signed_shape(weights: np.ndarray, count: int) -> np.ndarray:
    shape = np.empty(count)
    for q in range(count):
        shape[q] = math.exp(weights[-1, q]) * np.sign(q - count // 2)
    return shape


@kernel()
def evaluate(weights: np.ndarray, x: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` quantiles (row, quantile), each row with digits that are its own alone."""
    width, shape = x.shape[1], _signed_shape(weights, count)
    hidden, out = np.empty(weights.shape[1], np.float32), np.empty(3)
    result = np.empty((x.shape[0], count))
    for row in range(x.shape[0]):
        hidden.fill(0)
        for j in range(width):
            value = x[row, j]
            for h in range(hidden.size):
                hidden[h] += value * weights[j, h]
        for k in range(3):
            total = weights[-2, k]
            for h in range(hidden.size):
                total += max(hidden[h], np.float32(0)) * weights[width + k, h]
            out[k] = math.exp(min(total, _LARGEST_LOG_SCALE)) if k else total
        for q in range(count):
            result[row, q] = out[0] + shape[q] * out[1 if q < count // 2 else 2]
    return result


@kernel()
def gradient(
    weights: np.ndarray, x: np.ndarray, response: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """The gradient of the pinball loss, summed over the probabilities and the rows."""
    width, middle = x.shape[1], probabilities.size // 2
    shape, slope = _signed_shape(weights, probabilities.size), np.zeros(weights.shape, np.float32)
    hidden = np.dot(x, weights[:width])
    active = hidden.reshape(-1)
    for i in range(active.size):
        active[i] = max(active[i], np.float32(0))
    # It holds a row's outputs at first, and then the loss's derivatives by them.
    out = np.dot(hidden, weights[width : width + 3].T)
    for row in range(x.shape[0]):
        median, pull = out[row, 0] + weights[-2, 0], 0.0
        for side in range(1, 3):
            scale = math.exp(min(out[row, side] + weights[-2, side], _LARGEST_LOG_SCALE))
            total = 0.0
            for q in range((side - 1) * middle, middle if side == 1 else probabilities.size):
                distance = shape[q] * scale
                rise = -pinball_slope(response[row] - (median + distance), probabilities[q])
                pull += rise
                total += rise * distance
                slope[-1, q] += rise * distance
            out[row, side] = total
            slope[-2, side] += total
        out[row, 0] = pull
        slope[-2, 0] += pull
    np.dot(out.T, hidden, slope[width : width + 3])
    back = np.dot(out, weights[width : width + 3])
    passed = back.reshape(-1)
    for i in range(active.size):
        passed[i] *= np.float32(active[i] > 0)
    np.dot(x.T, back, slope[:width])
    return slope


@kernel()
def descend(
    weights: np.ndarray,
    x: np.ndarray,
    response: np.ndarray,
    probabilities: np.ndarray,
    rate: float,
    decay: float,
) -> None:
    """Take a step for each batch of ``x`` (step, row, column). The rate ends at zero."""
    steps, rows, width = x.shape
    mean, square = np.zeros(weights.shape), np.zeros(weights.shape)
    for step in range(steps):
        slope = gradient(weights, x[step], response[step], probabilities)
        pace = rate * min(1.0, 2 * (1 - step / steps))
        pace *= math.sqrt(1 - 0.99 ** (step + 1)) / (1 - 0.9 ** (step + 1))
        for j in range(weights.shape[0]):
            shrink = decay * rows if j != width - 1 and j < width + 3 else 0.0
            for h in range(weights.shape[1]):
                value = slope[j, h] + shrink * weights[j, h]
                mean[j, h] += 0.1 * (value - mean[j, h])
                square[j, h] += 0.01 * (value * value - square[j, h])
                weights[j, h] -= pace * mean[j, h] / (math.sqrt(square[j, h]) + 1e-6)
