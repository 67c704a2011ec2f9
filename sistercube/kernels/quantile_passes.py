"""The passes over all rows of a quantile regression. They take most of its time.

Each works on one block. The first predictor is folded into the closing loop, so that the usual
case of one predictor reads its rows once. A row with a NaN has a NaN residual and counts nowhere.
"""

import math

import numpy as np

from sistercube.kernels.quantile_state import (
    EPSILON,
    Frame,
    Rows,
    Scratch,
    prefer_wide_vectors,
    vectorised,
)

#: The largest duality gap that is accepted, as a share of the loss, beside rounding.
GAP = 1e-10


@vectorised
def _subtract_later(rows: Rows, block: int, coefficients: np.ndarray, out: np.ndarray) -> None:
    """The response less the terms of all predictors but the first."""
    values = rows.response[block]
    for t in range(out.size):
        out[t] = values[t]
    for k in range(2, coefficients.size):
        slope, column = coefficients[k], rows.predictors[block, k - 1]
        for t in range(out.size):
            out[t] -= slope * column[t]


@vectorised
def classify(
    rows: Rows,
    block: int,
    guess: np.ndarray,
    probability: float,
    band: float,
    tie: float,
    jitter: np.ndarray,
    sway: np.ndarray,
    side: np.ndarray,
    scratch: Scratch,
) -> None:
    """Find the rows' sides, mark those within the band, and add the others to the pull.

    A row closer to the guess than its jitter times ``tie`` counts as that far out on its old side.
    """
    prefer_wide_vectors()
    near, pull, values = scratch.near, scratch.pull, rows.response[block]
    if guess.size > 2:
        _subtract_later(rows, block, guess, scratch.partial)
        values = scratch.partial
    intercept, slope, column = guess[0], guess[1], rows.predictors[block, 0]
    complement, least = probability - 1.0, 0.01 * band * tie
    total, moment = 0.0, 0.0
    # Plain selections, one to a line, are what the compiler turns into SIMD.
    for t in range(side.size):
        predictor, nudge = column[t], tie * jitter[t]
        value = values[t] - intercept - slope * predictor
        nudged = nudge if side[t] > 0 else -nudge
        value = nudged if abs(value) <= nudge else value
        limit = band * sway[t] + least
        below = -1 if value < 0.0 else 0
        side[t] = 1 if value > 0.0 else below
        near[t] = abs(value) <= limit
        weight = probability if value > 0.0 else complement
        weight = weight if abs(value) > limit else 0.0
        predictor = predictor if abs(value) > limit else 0.0
        total += weight
        moment += weight * predictor
    pull[0] += total
    pull[1] += moment
    for k in range(2, guess.size):
        column, moment = rows.predictors[block, k - 1], 0.0
        for t in range(side.size):
            predictor = column[t]
            weight = probability if side[t] > 0 else complement
            predictor = 0.0 if near[t] | (side[t] == 0) else predictor
            moment += weight * predictor
        pull[k] += moment


@vectorised
def blend_sway(
    rows: Rows, change: np.ndarray, gain: float, sway: np.ndarray, moved: np.ndarray
) -> None:
    """Move each row's sway by a share ``gain`` towards the size of the plane's change there."""
    prefer_wide_vectors()
    for block in range(sway.shape[0]):
        intercept, sways = change[0], sway[block]
        for k in range(2, change.size):
            slope, column = change[k], rows.predictors[block, k - 1]
            for t in range(moved.size):
                moved[t] = slope * column[t] + (moved[t] if k > 2 else 0.0)
        slope, column = change[1], rows.predictors[block, 0]
        for t in range(moved.size):
            move = intercept + slope * column[t] + (moved[t] if change.size > 2 else 0.0)
            value = np.float32(1.0 - gain) * sways[t] + np.float32(gain * abs(move))
            # The limits drop NaN, and keep clear of subnormal numbers, which are slow.
            value = value if value > np.float32(1e-30) else np.float32(1e-30)
            sways[t] = value if value < np.float32(1e30) else np.float32(1e30)


@vectorised
def is_optimal(
    rows: Rows,
    frame: Frame,
    coefficients: np.ndarray,
    side: np.ndarray,
    probability: float,
    partial: np.ndarray,
) -> bool:
    """Check coefficients against the sides, which the descent has shown to be a feasible dual.

    The duality gap is then at most the total distance of the rows that are not on their side.
    """
    prefer_wide_vectors()
    gap, loss = 0.0, 0.0
    intercept, slope = coefficients[0], coefficients[1]
    for block in range(side.shape[0]):
        values = rows.response[block]
        if coefficients.size > 2:
            _subtract_later(rows, block, coefficients, partial)
            values = partial
        column, sides = rows.predictors[block, 0], side[block]
        for t in range(partial.size):
            value = values[t] - intercept - slope * column[t]
            size = abs(value) if abs(value) > 0.0 else 0.0
            gap += 0.0 if value * sides[t] > 0.0 else size
            loss += size
    loss *= min(probability, 1.0 - probability)  # a lower bound
    magnitude = frame.magnitude[coefficients.size]
    for k in range(coefficients.size):
        magnitude += abs(coefficients[k]) * frame.magnitude[k]
    return gap <= GAP * loss + 2.0 * EPSILON * frame.counts[0] * magnitude < math.inf
