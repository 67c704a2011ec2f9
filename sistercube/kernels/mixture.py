"""Quantiles of the equal mixture of the sisters' predictive distributions."""

import math

import numpy as np

from sistercube.kernels.jit import kernel

_TOLERANCE = 1e-10


@kernel()
def _distribution(knots: np.ndarray, scores: np.ndarray, value: float) -> tuple[float, float]:
    """The mixture's cumulative probability and density at ``value``."""
    probability = density = 0.0
    last = scores.size - 2
    for k in range(knots.shape[0]):
        j = 0
        while j < last and knots[k, j + 1] <= value:
            j += 1
        width = knots[k, j + 1] - knots[k, j]
        if width <= 0.0:  # Only an outermost piece can be flat here: that tail is a point mass.
            probability += value >= knots[k, j]
            continue
        slope = (scores[j + 1] - scores[j]) / width
        score = scores[j] + slope * (value - knots[k, j])
        probability += 0.5 * math.erfc(-score / math.sqrt(2.0))
        density += slope * math.exp(-0.5 * score * score) / math.sqrt(2.0 * math.pi)
    return probability / knots.shape[0], density / knots.shape[0]


@kernel()
def _invert(knots: np.ndarray, scores: np.ndarray, q: int, probability: float) -> float:
    """Newton's method, kept by bisection between the least and largest sister's quantile."""
    low, high, value = np.inf, -np.inf, 0.0
    for k in range(knots.shape[0]):
        low, high = min(low, knots[k, q]), max(high, knots[k, q])
        value += knots[k, q] / knots.shape[0]
    close = _TOLERANCE * (high - low)
    for attempt in range(200):
        if high - low <= close:
            break
        reached, density = _distribution(knots, scores, value)
        if abs(reached - probability) <= _TOLERANCE * min(probability, 1.0 - probability):
            return value
        if reached < probability:
            low = value
        else:
            high = value
        value += (probability - reached) / density
        if attempt > 10 or not low < value < high:
            value = 0.5 * (low + high)
    return high


@kernel()
def mixture_quantiles(
    auxiliary: np.ndarray, probabilities: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """From sorted (sister, quantile, time) to the mixture's (quantile, time).

    Each sister's quantile function is linear in the normal ``scores`` of the probabilities,
    between its quantiles and beyond the outermost ones.
    """
    sisters, count, steps = auxiliary.shape
    result = np.full((count, steps), np.nan)
    knots = np.empty((sisters, count))
    for t in range(steps):
        present = 0
        for k in range(sisters):
            if not np.isnan(auxiliary[k, 0, t]):
                for q in range(count):
                    knots[present, q] = auxiliary[k, q, t]
                present += 1
        if present:
            for q in range(count):
                result[q, t] = _invert(knots[:present], scores, q, probabilities[q])
    return result
