"""The passes over all rows of a quantile regression. They take most of its time.

Each works on the table of one block. A row to leave out has a NaN residual and counts nowhere.
``above`` has a bit for each row, by chunk, that is set if the row is above the plane.
"""

import math

import numpy as np

from sistercube.kernels.jit import inner_kernel
from sistercube.kernels.lanes import (
    Lanes,
    Mask,
    add_product,
    count_bits,
    formula,
    keep_loops_plain,
    load_at,
    maximum,
    minimum,
    rarely,
    store_at,
    sum_of,
    where,
    zeros,
)
from sistercube.kernels.quantile.arrays import CHUNK


@formula
def _blank_with(response: Lanes, predictor: Lanes) -> Lanes:
    return where(abs(predictor) > -1, response, math.nan)


@formula
def _zero_without(predictor: Lanes, response: Lanes) -> Lanes:
    return where(abs(response) > -1, predictor, 0)


@inner_kernel
def fill_table(table: np.ndarray, predictors: np.ndarray, response: np.ndarray) -> None:
    """Copy in a block of at least a chunk's rows, as `Rows.table` describes."""
    keep_loops_plain()
    last = len(response) - CHUNK
    for step in range(0, len(response), CHUNK):
        start = step if step < last else last
        values = load_at(response, start)
        for k in range(len(predictors)):
            values = _blank_with(values, load_at(predictors, (k, start)))
        store_at(table, (0, start), values)
        for k in range(len(predictors)):
            store_at(table, (k + 1, start), _zero_without(load_at(predictors, (k, start)), values))


@formula
def _less_line(response: Lanes, intercept: Lanes, slope: Lanes, predictor: Lanes) -> Lanes:
    return response - intercept - slope * predictor


@formula
def _sides(
    residual: Lanes, sway: Lanes, band: Lanes, tie: Lanes, jitter: Lanes, was_above: Mask
) -> tuple[Mask, Mask]:
    """Which rows are above the plane, and which are near it."""

    def nudged() -> Lanes:
        nudge = tie * jitter
        return where(abs(residual) <= nudge, where(was_above, nudge, -nudge), residual)

    value = rarely(abs(residual) <= tie, nudged, residual)
    return value > 0, abs(value) <= band * sway + 0.01 * band * tie


@formula
def _add_where(total: Lanes, chosen: Mask, value: Lanes) -> Lanes:
    return total + where(chosen, value, 0)


@inner_kernel
def classify(
    table: np.ndarray,
    guess: np.ndarray,
    band: float,
    tie: float,
    jitter: np.ndarray,
    sway: np.ndarray,
    above: np.ndarray,
    near: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Find the rows' sides, mark those within the band, and add those above to ``sums``.

    A row closer to the guess than its jitter times ``tie`` counts as that far out on its old side.
    """
    keep_loops_plain()
    # The first predictor stays in registers, since there is usually no other.
    intercept, slope, count, first = guess[0], guess[1], 0, load_at(sums, (1, 0))
    for chunk in range(len(above)):
        start = chunk * CHUNK
        predictor = load_at(table, (1, start))
        residual = _less_line(load_at(table, (0, start)), intercept, slope, predictor)
        for k in range(2, len(table)):
            residual = add_product(residual, -guess[k], load_at(table, (k, start)))
        own_sway, own_jitter = load_at(sway, start), load_at(jitter, start)
        up, near[chunk] = _sides(residual, own_sway, band, tie, own_jitter, above[chunk])
        above[chunk], count, first = up, count + count_bits(up), _add_where(first, up, predictor)
        for k in range(2, len(table)):
            store_at(
                sums, (k, 0), _add_where(load_at(sums, (k, 0)), up, load_at(table, (k, start)))
            )
    sums[0, 0] += count
    store_at(sums, (1, 0), first)


@formula
def _blend(sway: Lanes, move: Lanes, gain: Lanes) -> Lanes:
    # The limits drop NaN, and keep clear of subnormal numbers, which are slow.
    return minimum(maximum((1 - gain) * sway + gain * abs(move), 1e-30), 1e30)


@inner_kernel
def blend_sway(table: np.ndarray, change: np.ndarray, gain: float, sway: np.ndarray) -> None:
    """Move each row's sway by a share ``gain`` towards the size of the plane's change there."""
    keep_loops_plain()
    intercept, slope = change[0], change[1]
    for start in range(0, len(sway), CHUNK):
        move = add_product(intercept, slope, load_at(table, (1, start)))
        for k in range(2, len(table)):
            move = add_product(move, change[k], load_at(table, (k, start)))
        store_at(sway, start, _blend(load_at(sway, start), move, gain))


@formula
def _positive(residual: Lanes) -> Mask:
    return residual > 0


@formula
def _add_distance(total: Lanes, chosen: Mask, residual: Lanes) -> Lanes:
    return total + where(chosen, maximum(abs(residual), 0), 0)


@inner_kernel
def wrong_distance(table: np.ndarray, plane: np.ndarray, above: np.ndarray, flip: int) -> float:
    """The total distance of the rows that are not on their side, whose bits ``flip`` may turn."""
    keep_loops_plain()
    intercept, slope, total = plane[0], plane[1], zeros()
    for chunk in range(len(above)):
        start = chunk * CHUNK
        residual = _less_line(
            load_at(table, (0, start)), intercept, slope, load_at(table, (1, start))
        )
        for k in range(2, len(table)):
            residual = add_product(residual, -plane[k], load_at(table, (k, start)))
        wrong = _positive(residual) ^ above[chunk] ^ flip
        if wrong:
            total = _add_distance(total, wrong, residual)
    return sum_of(total)
