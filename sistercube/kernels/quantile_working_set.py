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
    PADDING,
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
#: Times eight bytes of 0 or 1, this collects them as the bits of the highest byte.
BYTES_TO_BITS = np.uint64(0x0102040810204080)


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
    for run in range(len(scratch.near_words)):
        # A bit for each of 64 rows, as a branch for each row would be mispredicted.
        marks = np.uint64(0)
        for word in range(8):
            bits = (scratch.near_words[run, word] * BYTES_TO_BITS) >> np.uint64(56)
            marks |= bits << np.uint64(8 * word)
        while marks:
            lowest = np.int64(trailing_zeros(marks))  # type: ignore[call-arg]
            source[np.uint64(min(size, source.size - 1))] = 64 * run + lowest
            marks &= marks - np.uint64(1)
            size += 1
    if size + PADDING > source.size:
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


@inner
def _pad(simplex: Simplex, size: int, rank: int) -> int:
    """Add rows that are on neither side, and so count for nothing. Returns the padded size."""
    for i in range(PADDING):
        simplex.side[np.uint64(size + i)], simplex.slack[np.uint64(size + i)] = 0, 1.0
    for j in range(1, rank):
        for i in range(PADDING):
            simplex.design[j, np.uint64(size + i)] = 0.0
    return (size + PADDING - 1) // PADDING * PADDING


@vectorised
def _prepare(frame: Frame, simplex: Simplex, size: int, probability: float) -> None:
    """Turn the working set and the pull to the frame's coordinates, and add the set's own pull."""
    design, pull, weight = simplex.design, simplex.pull, simplex.rate
    rank = frame.counts[1]
    for i in range(size):
        design[0, i] = 1.0
        weight[i] = (probability - 0.5) * abs(simplex.side[i]) + 0.5 * simplex.side[i]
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
) -> np.int64:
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
        if size + PADDING > simplex.source.size:
            return size
        padded = _pad(simplex, size, rank)
        _prepare(frame, simplex, padded, probability)
        if not descend(simplex, padded, rank, probability, EPSILON * count, floor):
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
