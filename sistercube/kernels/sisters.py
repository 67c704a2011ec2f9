"""Passes over a chunk of sisters. Time is the last axis, so that the loops vectorise."""

import numpy as np

from sistercube.kernels.jit import lean_kernel


@lean_kernel
def summarise(
    sisters: np.ndarray,
    total: np.ndarray,
    count: np.ndarray,
    least: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Take the sisters that are present into each step's sum, count, least and largest."""
    steps = sisters.shape[1]
    for k in range(sisters.shape[0]):
        for t in range(steps):
            value = sisters[k, t]
            total[t] += value if value == value else 0.0
            count[t] += value == value
            least[t] = value if value < least[t] else least[t]
            largest[t] = value if value > largest[t] else largest[t]


def lines(coefficients: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """Evaluate (sister or 1, line, 1 + predictor) on (sister, predictor, time)."""
    result = np.empty((len(predictors), coefficients.shape[1], predictors.shape[2]))
    _evaluate_lines(coefficients, predictors, result)
    return result


@lean_kernel
def _evaluate_lines(coefficients: np.ndarray, predictors: np.ndarray, result: np.ndarray) -> None:
    sisters, width, steps = predictors.shape
    for k in range(sisters):
        own = coefficients[k if coefficients.shape[0] > 1 else 0]
        for line in range(own.shape[0]):
            target, intercept, slope = result[k, line], own[line, 0], own[line, 1]
            column = predictors[k, 0]
            for t in range(steps):
                target[t] = intercept + slope * column[t]
            for j in range(1, width):
                column, slope = predictors[k, j], own[line, 1 + j]
                for t in range(steps):
                    target[t] += slope * column[t]


@lean_kernel
def sort_quantiles(quantiles: np.ndarray) -> None:
    """Sort (sister, quantile, time) along quantile, in place.

    Crossings are rare, so an insertion sort of whole rows mostly only looks.
    """
    for k in range(quantiles.shape[0]):
        for row in range(1, quantiles.shape[1]):
            for upper in range(row, 0, -1):
                low, high = quantiles[k, upper - 1], quantiles[k, upper]
                crossed = 0
                for t in range(low.size):
                    crossed += low[t] > high[t]
                if crossed == 0:
                    break
                for t in range(low.size):
                    a, b = low[t], high[t]
                    low[t] = b if a > b else a
                    high[t] = a if a > b else b


@lean_kernel
def accumulate(
    sisters: np.ndarray, error: np.ndarray, squared: bool, total: np.ndarray, count: np.ndarray
) -> None:
    """Add each z(p) = ζ − e(1 − p) to ``total``, and count it, wherever it is a number.

    The errors are over (sister or 1, quantile, time). ``squared`` also undoes the square-root
    transform, which is common enough to fuse.
    """
    last = error.shape[1] - 1
    for k in range(sisters.shape[0]):
        own, sister = error[k if error.shape[0] > 1 else 0], sisters[k]
        for t in range(sister.size):
            count[t] += not np.isnan(sister[t] - own[0, t])
        for q in range(last + 1):
            target, mirrored = total[q], own[last - q]
            for t in range(sister.size):
                z = sister[t] - mirrored[t]
                z = z * abs(z) if squared else z
                target[t] += z if z == z else 0.0
