"""One quantile regression from a guess: pick the rows near it, descend on those, check on all.

Two arrays over (block, time) pass from one regression to a similar one. ``sway`` is how far the
plane tends to move at each row, which says what "near" means there. ``side`` is the side of the
plane that each row was on, which is kept where a row lies exactly on the new guess.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sistercube.kernels.quantile_frame import solve_linear
from sistercube.kernels.quantile_passes import blend_sway, classify, is_optimal
from sistercube.kernels.quantile_simplex import descend
from sistercube.kernels.quantile_state import (
    EPSILON,
    JITTER_CYCLE,
    Frame,
    Rows,
    Scratch,
    Simplex,
    inlined,
    inner,
    vectorised,
)

OPTIMAL, FAILED = 0, -1
#: Rows within this many sways of the guess form the first working set.
BAND = 3.5
#: The band grows after each miss; the last rounds take all rows.
BANDED_ROUNDS, ROUNDS = 6, 12
#: The weight of the latest move in the sway.
LEARNING = 0.25


@inner
def _gather(
    rows: Rows,
    block: int,
    guess: np.ndarray,
    tie: float,
    side: np.ndarray,
    frame: Frame,
    simplex: Simplex,
    scratch: Scratch,
    size: int,
) -> int:
    """Add the rows that `classify` marked to the working set. What does not fit is only counted."""
    source, first = simplex.source, np.uint64(size)
    for word in range(scratch.near_words.size):
        marks = scratch.near_words[word]
        while marks:
            source[np.uint64(min(size, source.size - 1))] = (
                8 * word + np.int64(trailing_zeros(marks)) // 8
            )
            marks &= marks - np.uint64(1)
            size += 1
    if size >= source.size:
        return size
    for j in range(1, frame.counts[1]):
        column = rows.predictors[block, frame.kept[j] - 1]
        for i in range(first, np.uint64(size)):
            simplex.design[j, i] = column[np.uint64(source[i])]
    values = scratch.partial if guess.size > 2 else rows.response[block]
    intercept, slope, column = guess[0], guess[1], rows.predictors[block, 0]
    for i in range(first, np.uint64(size)):
        t = np.uint64(source[i])
        distance = abs(values[t] - intercept - slope * column[t])
        simplex.slack[i] = max(distance, tie * simplex.jitter[t])
        simplex.side[i] = side[t]
        source[i] += block * side.size
    return size


@vectorised
def _prepare(frame: Frame, simplex: Simplex, size: int, probability: float) -> None:
    """Turn the working set and the pull to the frame's coordinates, and add the set's own pull."""
    design, pull, weight = simplex.design, simplex.pull, simplex.rate
    rank = frame.counts[1]
    for i in range(size):
        design[0, i] = 1.0
        weight[i] = probability if simplex.side[i] > 0 else probability - 1.0
    for j in range(1, rank):
        column = design[j]
        for k in range(j):
            factor, earlier = frame.triangle[k, frame.kept[j]], design[k]
            pull[j] -= factor * pull[k]
            for i in range(size):
                column[i] -= factor * earlier[i]
        scale = 1.0 / frame.triangle[j, frame.kept[j]]
        pull[j] *= scale
        for i in range(size):
            column[i] *= scale
    for j in range(rank):
        total = 0.0
        for i in range(size):
            total += weight[i] * design[j, i]
        pull[j] += total


@inner
def _find_change(frame: Frame, shift: np.ndarray, change: np.ndarray) -> None:
    """Turn a shift in the frame's coordinates into a change of the coefficients."""
    kept, rank = frame.kept, frame.counts[1]
    for k in range(change.size):
        change[k] = 0.0
    for j in range(rank - 1, -1, -1):
        value = shift[j]
        for k in range(j + 1, rank):
            value -= frame.triangle[j, kept[k]] * change[kept[k]]
        change[kept[j]] = value / frame.triangle[j, kept[j]]


@inner
def _find_vertex(rows: Rows, frame: Frame, simplex: Simplex, vertex: np.ndarray) -> None:
    """The plane through the basis rows as they were given, free of jitter and of scaling."""
    system, kept, rank = simplex.system, frame.kept, frame.counts[1]
    steps = np.uint64(rows.response.shape[1])
    for k in range(rank):
        source = np.uint64(simplex.source[simplex.basis[k]])
        block, t = source // steps, source % steps
        system[k, 0], system[k, rank] = 1.0, rows.response[block, t]
        for j in range(1, rank):
            system[k, j] = rows.predictors[block, kept[j] - 1, t]
    regular = solve_linear(system, rank, rank + 1)
    for j in range(vertex.size):
        vertex[kept[j]] = system[j, rank] if j < rank else 0.0
    if not regular:
        vertex[0] = math.nan


@inlined
def _choose_rows(
    rows: Rows,
    frame: Frame,
    simplex: Simplex,
    scratch: Scratch,
    probability: float,
    guess: np.ndarray,
    sway: np.ndarray,
    side: np.ndarray,
    band: float,
    round_: int,
) -> int:
    """Fill the working set, and the pull of the rows outside it. Returns its size."""
    size, jitter = np.int64(0), simplex.jitter
    rounding = EPSILON * frame.magnitude[guess.size]
    for k in range(guess.size):
        scratch.pull[k] = 0.0
    for block in range(side.shape[0]):
        # No two blocks or rounds share their jitter, or equal rows would tie again.
        tie = rounding * (0.5 + 0.5 * jitter[(block + round_) % JITTER_CYCLE])
        sides = side[block]
        classify(rows, block, guess, probability, band, tie, jitter, sway[block], sides, scratch)
        size = _gather(rows, block, guess, tie, sides, frame, simplex, scratch, size)
    for j in range(frame.counts[1]):
        simplex.pull[j] = scratch.pull[frame.kept[j]]
    return size


@inlined
def settle(
    rows: Rows,
    frame: Frame,
    simplex: Simplex,
    scratch: Scratch,
    probability: float,
    coefficients: np.ndarray,
    sway: np.ndarray,
    side: np.ndarray,
    cold: bool,
    gain: float,
) -> int:
    """Turn the guess in ``coefficients`` into a proven optimum. A ``cold`` start takes all rows.

    The move enters the sway with the weight ``gain``, and with at least LEARNING after a miss.
    Returns OPTIMAL, FAILED, or the size of a working set that the simplex has no room for.
    """
    count, rank, columns = frame.counts[0], frame.counts[1], coefficients.size
    for k in range(columns + 1):
        if not frame.magnitude[k] < math.inf:
            return FAILED
    all_zero = frame.magnitude[columns] == 0.0
    for j in range(columns):
        if j >= rank or all_zero or not math.isfinite(coefficients[frame.kept[j]]):
            coefficients[frame.kept[j]] = 0.0
    if all_zero:
        return OPTIMAL
    floor = 1e-3 * EPSILON * frame.magnitude[columns]
    band, sides = BAND, side.reshape(side.size)
    for round_ in range(BANDED_ROUNDS if cold else 0, ROUNDS):
        band = band if round_ < BANDED_ROUNDS else math.inf
        size = _choose_rows(
            rows, frame, simplex, scratch, probability, coefficients, sway, side, band, round_
        )
        if size >= simplex.source.size:
            return size
        _prepare(frame, simplex, size, probability)
        if not descend(simplex, size, rank, probability, EPSILON * count, floor):
            band *= 4.0
            continue
        for i in range(size):
            sides[np.uint64(simplex.source[i])] = simplex.side[i]
        _find_change(frame, simplex.shift, scratch.change)
        _find_vertex(rows, frame, simplex, scratch.vertex)
        done = is_optimal(rows, frame, scratch.vertex, side, probability, scratch.partial)
        if gain > 0.0 or round_ > 0 or not done:
            blend_sway(rows, scratch.change, max(gain, LEARNING), sway, scratch.partial)
        for k in range(columns):
            coefficients[k] = scratch.vertex[k] if done else coefficients[k] + scratch.change[k]
        # An ill-conditioned basis magnifies rounding; the plane that the descent tracked does not.
        if done or (
            round_ > 1 and is_optimal(rows, frame, coefficients, side, probability, scratch.partial)
        ):
            return OPTIMAL
        band *= 2.0
    return FAILED
