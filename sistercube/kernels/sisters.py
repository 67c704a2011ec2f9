"""Passes over a chunk of sisters. Time is the last axis, so that the loops vectorise."""

import numpy as np

from sistercube.kernels.jit import lean_kernel
from sistercube.kernels.lanes import (
    Lanes,
    Mask,
    formula,
    keep_loops_plain,
    lane_count,
    load_at,
    maximum,
    minimum,
    store_at,
    where,
)

_LANES = lane_count(np.float64)


@lean_kernel
def summarise(
    sisters: np.ndarray,
    total: np.ndarray,
    count: np.ndarray,
    least: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Take the sisters that are present into each step's sum, count, least and largest."""
    keep_loops_plain()
    steps = sisters.shape[1]
    whole = steps - steps % _LANES
    for k in range(sisters.shape[0]):
        for t in range(0, whole, _LANES):
            so_far = load_at(total, t), load_at(count, t), load_at(least, t), load_at(largest, t)
            taken = _take(load_at(sisters, (k, t)), so_far[0], so_far[1], so_far[2], so_far[3])
            store_at(total, t, taken[0])
            store_at(count, t, taken[1])
            store_at(least, t, taken[2])
            store_at(largest, t, taken[3])
        for t in range(whole, steps):
            value = sisters[k, t]
            total[t] += value if value == value else 0.0
            count[t] += value == value
            least[t] = value if value < least[t] else least[t]
            largest[t] = value if value > largest[t] else largest[t]


@formula
def _take(
    value: Lanes, total: Lanes, count: Lanes, least: Lanes, largest: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    present = value <= value
    return (
        total + where(present, value, 0),
        count + where(present, value.constant(1), 0),
        minimum(value, least),
        maximum(value, largest),
    )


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


def sort_quantiles(quantiles: np.ndarray) -> None:
    """Sort (sister, quantile, time) along quantile, in place. NaN stays where it is."""
    steps = quantiles.shape[2]
    if steps >= _LANES and quantiles.flags.c_contiguous and quantiles.dtype == np.float64:
        _sort_in_lanes(quantiles)
        return
    padded = np.zeros((*quantiles.shape[:2], max(steps, _LANES)))
    padded[..., :steps] = quantiles
    _sort_in_lanes(padded)
    quantiles[...] = padded[..., :steps]


@formula
def _in_order(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Mask]:
    crossed = low > high
    return where(crossed, high, low), where(crossed, low, high), crossed


@lean_kernel
def _sort_in_lanes(quantiles: np.ndarray) -> None:
    """Crossings are rare, so an insertion sort of a few steps at once mostly only looks."""
    keep_loops_plain()
    steps = quantiles.shape[2]
    for k in range(len(quantiles)):
        own = quantiles[k]
        for step in range(0, steps, _LANES):
            start = min(step, steps - _LANES)
            for row in range(1, len(own)):
                for upper in range(row, 0, -1):
                    low, high = load_at(own, (upper - 1, start)), load_at(own, (upper, start))
                    low, high, crossed = _in_order(low, high)
                    if not crossed:
                        break
                    store_at(own, (upper - 1, start), low)
                    store_at(own, (upper, start), high)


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
