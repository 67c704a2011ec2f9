"""A quantile regression network with one hidden layer of rectifiers, trained by Adam.

Its three outputs are the median m and the logarithms of a lower and an upper scale. The quantile
of probability p is m ∓ scale · exp(shape[p]). All weights lie in one array (row, `HIDDEN`): a row
for each predictor, one of hidden biases, three for the outputs, one of their biases, and the shape.
"""

import math

import numpy as np

from sistercube.kernels.jit import kernel

HIDDEN = 32
#: The rows of weights that follow those of the predictors.
EXTRA_ROWS = 6
_LARGEST_LOG_SCALE = 6.0
_FAST = {"reassoc", "contract"}


@kernel(fastmath=_FAST, inline="always")
def _forward(weights: np.ndarray, x: np.ndarray, hidden: np.ndarray, out: np.ndarray) -> None:
    """Fill ``hidden``, and ``out`` with the median and the two scales."""
    width = x.size
    for h in range(HIDDEN):
        hidden[h] = weights[width, h]
    for j in range(width):
        value = x[j]
        for h in range(hidden.size):
            hidden[h] += value * weights[j, h]
    for h in range(hidden.size):
        hidden[h] = max(hidden[h], np.float32(0))
    for k in range(3):
        total = weights[width + 4, k]
        for h in range(hidden.size):
            total += hidden[h] * weights[width + 1 + k, h]
        out[k] = math.exp(min(total, _LARGEST_LOG_SCALE)) if k else total


@kernel(fastmath=_FAST)
def evaluate(weights: np.ndarray, x: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` quantiles (row, quantile) of predictors (row, predictor)."""
    hidden, out = np.empty(HIDDEN, np.float32), np.empty(3, np.float32)
    result, middle = np.empty((x.shape[0], count)), count // 2
    for row in range(x.shape[0]):
        _forward(weights, x[row], hidden, out)
        for q in range(count):
            scale = -out[1] if q < middle else out[2] if q > middle else 0.0
            result[row, q] = out[0] + scale * math.exp(weights[-1, q])
    return result


@kernel(fastmath=_FAST)
def gradient(
    weights: np.ndarray,
    x: np.ndarray,
    response: np.ndarray,
    batch: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """The gradient of the pinball loss, summed over the probabilities and a batch of rows."""
    width, middle = x.shape[1], probabilities.size // 2
    slope = np.zeros(weights.shape, np.float32)
    hidden, back = np.empty(HIDDEN, np.float32), np.empty(HIDDEN, np.float32)
    out, pull, shape = np.empty(3, np.float32), np.empty(3, np.float32), np.empty(HIDDEN)
    for q in range(probabilities.size):
        shape[q] = math.exp(weights[-1, q]) * ((q > middle) - (q < middle))
    for row in batch:
        _forward(weights, x[row], hidden, out)
        pull.fill(0)
        for q in range(probabilities.size):
            side = 1 if q < middle else 2
            distance = shape[q] * out[side]
            loss = (response[row] < out[0] + distance) - probabilities[q]
            pull[0] += loss
            pull[side] += loss * distance
            slope[-1, q] += loss * distance
        back.fill(0)
        for k in range(3):
            value = pull[k]
            slope[width + 4, k] += value
            for h in range(hidden.size):
                slope[width + 1 + k, h] += value * hidden[h]
                back[h] += value * weights[width + 1 + k, h] if hidden[h] > 0 else np.float32(0)
        for j in range(width + 1):
            value = x[row, j] if j < width else np.float32(1)
            for h in range(back.size):
                slope[j, h] += value * back[h]
    return slope


@kernel()
def descend(
    weights: np.ndarray,
    x: np.ndarray,
    response: np.ndarray,
    batches: np.ndarray,
    probabilities: np.ndarray,
    rate: float,
    decay: float,
) -> None:
    """Take one step for each of the ``batches`` (step, row). The rate falls to zero at the end."""
    width, steps = x.shape[1], batches.shape[0]
    mean, square = np.zeros(weights.shape), np.zeros(weights.shape)
    for step in range(steps):
        slope = gradient(weights, x, response, batches[step], probabilities)
        pace = rate * min(1.0, 2 * (1 - step / steps))
        pace *= math.sqrt(1 - 0.99 ** (step + 1)) / (1 - 0.9 ** (step + 1))
        for j in range(weights.shape[0]):
            shrink = decay if j < width or width < j < width + 4 else 0.0
            for h in range(HIDDEN):
                value = slope[j, h] / batches.shape[1] + shrink * weights[j, h]
                mean[j, h] += 0.1 * (value - mean[j, h])
                square[j, h] += 0.01 * (value * value - square[j, h])
                weights[j, h] -= pace * mean[j, h] / (math.sqrt(square[j, h]) + 1e-8)
