"""The compiled loop: for each model and quantile, guess, descend on the rows nearby, and prove.

Two arrays over (block, time) pass from one regression to a similar one. ``sway`` is how far the
plane tends to move at each row, which says what "near" means there. ``above`` is the side of the
plane that each row was on, which is kept where a row lies exactly on the new guess.

The passes read one block at a time from the rows' table. A lone block stays there after `_survey`.
"""

import math

import numpy as np

from sistercube.kernels.jit import inner_kernel, lean_kernel
from sistercube.kernels.lanes import keep_loops_plain, store, zeros
from sistercube.kernels.quantile.arrays import (
    CHUNK,
    EPSILON,
    JITTER_CYCLE,
    Frame,
    Rows,
    Scratch,
    Simplex,
)
from sistercube.kernels.quantile.frame import COLLINEAR, factorise, stack_block
from sistercube.kernels.quantile.guess import Trend, guess_from_previous, learn_trend
from sistercube.kernels.quantile.passes import blend_sway, classify, fill_table, wrong_distance
from sistercube.kernels.quantile.simplex import descend
from sistercube.kernels.quantile.working_set import change_frame, find_planes, gather

OPTIMAL, FAILED = 0, -1
#: The largest duality gap that is accepted, as a share of the loss, beside rounding.
GAP = 1e-10
#: Rows within this many sways of the guess form the first working set.
BAND = 4.0
#: The band grows after each miss; the last rounds take all rows.
BANDED_ROUNDS, ROUNDS = 6, 12
#: The weight of the latest move in the sway.
LEARNING = 0.25


@inner_kernel
def _survey(rows: Rows, frame: Frame, stack: np.ndarray) -> int:
    """Fill the frame of these rows, and return its rank."""
    keep_loops_plain()
    blocks, rank = len(rows.response), 0
    for block in range(blocks):
        fill_table(rows.table, rows.predictors[block], rows.response[block])
        stack_block(rows.table, frame, stack, block == 0)
        # Each block adds its rounding to R.
        tolerance = COLLINEAR * (0.1 * math.sqrt(blocks) if blocks > 100 else 1.0)
        rank = factorise(stack, frame, tolerance if block == blocks - 1 else 0.0)
    return rank


@inner_kernel
def _is_optimal(
    rows: Rows,
    frame: Frame,
    rank: int,
    corners: np.ndarray,
    plane: np.ndarray,
    above: np.ndarray,
    probability: float,
) -> bool:
    """Check a plane against the sides, which the descent has shown to be a feasible dual.

    The duality gap is then at most the total distance of the rows that are not on their side.
    """
    keep_loops_plain()
    gap, size = 0.0, frame.magnitude[len(plane)]
    for k in range(rank):
        residual = corners[k, rank]
        for j in range(rank):
            residual -= plane[frame.kept[j]] * corners[k, j]
        gap += abs(residual)
        size += abs(plane[frame.kept[k]]) * frame.magnitude[frame.kept[k]]
    # The rows that are on their side give a lower bound of the loss, which is seldom needed.
    for flip, weight in ((0, 1.0), (2**CHUNK - 1, -GAP * probability * (1.0 - probability))):
        for block in range(len(above)):
            if len(above) > 1:
                fill_table(rows.table, rows.predictors[block], rows.response[block])
            gap += weight * wrong_distance(rows.table, plane, above[block], flip)
        if gap <= 2.0 * EPSILON * size < math.inf:
            return True
    return False


@inner_kernel
def _settle(
    rows: Rows,
    frame: Frame,
    rank: int,
    simplex: Simplex,
    scratch: Scratch,
    probability: float,
    guess: np.ndarray,
    sway: np.ndarray,
    above: np.ndarray,
    trials: np.ndarray,
    cold: bool,
    learning: float,
) -> int:
    """Turn the ``guess`` into a proven optimum. A ``cold`` start takes all rows.

    The move enters the sway with the weight ``learning``, and with at least LEARNING after a miss.
    Returns OPTIMAL, FAILED, or the size of a working set that the simplex has no room for.
    """
    keep_loops_plain()
    table, jitter, source, count = rows.table, scratch.jitter, scratch.source, frame.sums[0]
    design, side, bits = simplex.design, simplex.side, above.reshape(above.size)
    rounding = EPSILON * frame.magnitude[len(guess)] / count
    for j in range(len(guess)):
        if j >= rank or rounding == 0.0 or not math.isfinite(guess[frame.kept[j]]):
            guess[frame.kept[j]] = 0.0
    if rounding == 0.0:  # The response is zero throughout.
        return OPTIMAL
    status, band, round_ = FAILED, BAND, BANDED_ROUNDS if cold else 0
    while status == FAILED and round_ < ROUNDS:
        round_, size = round_ + 1, 0
        band = band if round_ <= BANDED_ROUNDS else math.inf
        for k in range(len(guess)):
            store(scratch.sums, k, zeros())
        for block in range(len(above)):
            # No two blocks or rounds share their jitter, or equal rows would tie again.
            tie = rounding * (0.5 + 0.5 * jitter[(block + round_) % JITTER_CYCLE])
            own = above[block]
            if len(above) > 1:
                fill_table(rows.table, rows.predictors[block], rows.response[block])
            for trial in range(len(trials) if round_ == 1 else 0):
                blend_sway(table, trials[trial], 1.0 / (trial + 1), sway[block])
            classify(table, guess, band, tie, jitter, sway[block], own, scratch.near, scratch.sums)
            kept = frame.kept[:rank]
            size = gather(
                table, block, guess, tie, own, kept, scratch, design, side, simplex.slack, size
            )
        if size + CHUNK > len(source):
            return size
        change_frame(
            frame, rank, design, side, size, scratch.sums, probability, simplex.pull, size == count
        )
        if not descend(simplex, size, rank, probability, EPSILON * count, 1e-3 * rounding, jitter):
            band *= 4.0
            continue

        for i in range(size):  # The descent has changed some rows' sides.
            chunk, bit = source[i] // CHUNK, source[i] % CHUNK
            bits[chunk] = bits[chunk] & ~(1 << bit) | (side[i] > 0) << bit
        find_planes(rows, frame, rank, simplex, scratch, guess)
        # An ill-conditioned basis magnifies rounding; the plane that the descent tracked does not.
        best = 1
        for trial in range(2 if round_ > 2 else 1):
            if _is_optimal(
                rows, frame, rank, scratch.corners, scratch.planes[trial], above, probability
            ):
                status, best = OPTIMAL, trial
                break
        for k in range(len(guess)):
            guess[k] = scratch.planes[best, k]
        if status == FAILED or learning > 0.0 or (round_ > 1 and len(above) == 1):
            for block in range(len(above)):
                if len(above) > 1:
                    fill_table(rows.table, rows.predictors[block], rows.response[block])
                gain = learning if learning > LEARNING else LEARNING
                blend_sway(table, scratch.change, gain, sway[block])
        band *= 2.0
    return status


@lean_kernel
def solve_in_turn(
    rows: Rows,
    frame: Frame,
    simplex: Simplex,
    scratch: Scratch,
    probabilities: np.ndarray,
    first: int,
    order: np.ndarray,
    trend: Trend,
    trials: np.ndarray,
    sway: np.ndarray,
    above: np.ndarray,
    fitted: np.ndarray,
) -> tuple[int, int]:
    """Fit the quantiles from ``first`` on. Returns the last status of `_settle`, and its quantile.

    The guess is the model before, or the quantile before, or else what ``fitted`` holds already,
    if there are ``trials`` (quantile, trial, column) of how far off that may be.
    """
    keep_loops_plain()
    blocks, columns = above.shape[1], fitted.shape[2]
    previous, solved = np.int64(-1), 0
    for model in order:
        start, stop = model * blocks, (model + 1) * blocks
        own = Rows(rows.predictors[start:stop], rows.response[start:stop], rows.table)
        rank = _survey(own, frame, scratch.stack)
        for k in range(columns + 1):
            if not frame.magnitude[k] < 1e150:
                return FAILED, 0
        if rank == 0:
            continue
        if solved:
            guess_from_previous(trend, fitted, previous, model)
        # Sways are learnt from the first few models, then kept up from every fourth.
        learning = 0.0
        if len(order) > 1 and (solved < 16 or solved % 4 == 0):
            learning = 1.0 / solved if solved else 1.0
        for q in range(first, len(probabilities)):
            guess, slot, cold = fitted[model, q], q % len(above), solved + trials.size == 0
            for k in range(columns if cold and q else 0):
                guess[k] = fitted[model, q - 1, k]
            status = _settle(
                own,
                frame,
                rank,
                simplex,
                scratch,
                probabilities[q],
                guess,
                sway[slot],
                above[slot],
                trials[q],
                cold,
                learning,
            )
            if status != OPTIMAL:
                return status, q
        if solved:
            learn_trend(trend, fitted, previous, model)
        previous, solved = model, solved + 1
    return OPTIMAL, 0
