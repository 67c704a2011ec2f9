"""One quantile regression from a guess: pick the rows near it, descend on those, check on all.

Two arrays over (block, time) pass from one regression to a similar one. ``sway`` is how far the
plane tends to move at each row, which says what "near" means there. ``side`` is the side of the
plane that each row was on, which is kept where a row lies exactly on the new guess.
"""

import math

import numpy as np

from sistercube.kernels.quantile_frame import solve_linear
from sistercube.kernels.quantile_simplex import descend
from sistercube.kernels.quantile_state import (
    EPSILON,
    Frame,
    Rows,
    Scratch,
    Simplex,
    inner,
    vectorised,
)

OPTIMAL, FAILED = 0, -1
#: The largest duality gap that is accepted, as a share of the loss, beside rounding.
GAP = 1e-10
#: Rows within this many sways of the guess form the first working set.
BAND = 3.0
#: The band grows after each miss; the last rounds take all rows.
BANDED_ROUNDS, ROUNDS = 6, 12
#: The weight of the latest move in the sway.
LEARNING = 0.25


@vectorised
def subtract_plane(
    values: np.ndarray, predictors: np.ndarray, coefficients: np.ndarray, out: np.ndarray
) -> None:
    """Take a plane from the values of one block. Rows with a NaN come out as NaN."""
    intercept = coefficients[0]
    if coefficients.size == 1:
        for t in range(out.size):
            out[t] = values[t] - intercept
        return
    slope, column = coefficients[1], predictors[0]
    for t in range(out.size):
        out[t] = values[t] - intercept - slope * column[t]
    for k in range(2, coefficients.size):
        slope, column = coefficients[k], predictors[k - 1]
        for t in range(out.size):
            out[t] -= slope * column[t]


@vectorised
def blend_sway(
    predictors: np.ndarray,
    change: np.ndarray,
    keep: float,
    gain: float,
    sway: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Blend the size of the plane's change at each row of a block into its sway."""
    intercept = change[0]
    for t in range(moved.size):
        moved[t] = intercept
    for k in range(1, change.size):
        slope, column = change[k], predictors[k - 1]
        for t in range(moved.size):
            moved[t] += slope * column[t]
    for t in range(moved.size):
        value = np.float32(keep) * sway[t] + np.float32(gain) * np.float32(abs(moved[t]))
        # The limits drop NaN, and keep clear of subnormal numbers, which are slow.
        value = value if value > np.float32(1e-30) else np.float32(1e-30)
        sway[t] = value if value < np.float32(1e30) else np.float32(1e30)


@vectorised
def _classify(
    scratch: Scratch,
    jitter: np.ndarray,
    sway: np.ndarray,
    side: np.ndarray,
    probability: float,
    band: float,
    tie: float,
) -> float:
    """Mark the near rows of a block, and weigh the others by their side. Returns total weight."""
    residual, weight, near = scratch.residual, scratch.weight, scratch.near
    total = 0.0
    for t in range(residual.size):
        nudge = tie * jitter[t]
        value = residual[t] + (nudge if side[t] > 0 else -nudge)
        limit = band * (sway[t] + 0.01 * tie)
        residual[t] = value
        side[t] = 1 if value > 0.0 else -1
        near[t] = abs(value) <= limit
        far = probability if value > limit else 0.0
        far = probability - 1.0 if value < -limit else far
        weight[t] = far
        total += far
    return total


@vectorised
def _weighted_sum(weight: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for t in range(weight.size):
        value = values[t]
        total += weight[t] * (value if weight[t] != 0.0 else 0.0)
    return total


@inner
def _gather(
    predictors: np.ndarray, block: int, frame: Frame, simplex: Simplex, scratch: Scratch, size: int
) -> int:
    """Add a block's near rows to the working set. Those that do not fit are only counted."""
    source, first = simplex.source, size
    for word in range(scratch.near_words.size):
        if scratch.near_words[word]:
            for t in range(8 * word, 8 * word + 8):
                source[np.uint64(min(size, source.size - 1))] = t
                size += scratch.near[np.uint64(t)]
    if size >= source.size:
        return size
    for j in range(1, frame.counts[1]):
        column = predictors[frame.kept[j] - 1]
        for i in range(np.uint64(first), np.uint64(size)):
            simplex.design[j, i] = column[np.uint64(source[i])]
    for i in range(np.uint64(first), np.uint64(size)):
        simplex.slack[i] = scratch.residual[np.uint64(source[i])]
        source[i] += block * scratch.residual.size
    return size


@vectorised
def _prepare(frame: Frame, simplex: Simplex, size: int, probability: float, floor: float) -> None:
    """Turn the working set and the pull to the frame's coordinates, and add the set's own pull."""
    design, pull, slack, weight = simplex.design, simplex.pull, simplex.slack, simplex.rate
    rank = frame.counts[1]
    for i in range(size):
        value = slack[i]
        design[0, i] = 1.0
        weight[i] = probability if value > 0.0 else probability - 1.0
        simplex.side[i] = 1 if value > 0.0 else -1
        slack[i] = abs(value) if abs(value) > floor else floor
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
def _find_vertex(rows: Rows, frame: Frame, simplex: Simplex, vertex: np.ndarray) -> bool:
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
    return regular


@vectorised
def _is_optimal(
    rows: Rows,
    frame: Frame,
    coefficients: np.ndarray,
    side: np.ndarray,
    probability: float,
    residual: np.ndarray,
) -> bool:
    """Check coefficients against the sides, which the descent has shown to be a feasible dual.

    The duality gap is then at most the total distance of the rows that are not on their side.
    """
    gap, absolute, signed = 0.0, 0.0, 0.0
    for block in range(side.shape[0]):
        subtract_plane(rows.response[block], rows.predictors[block], coefficients, residual)
        sides = side[block]
        for t in range(residual.size):
            value = 0.0 if math.isnan(residual[t]) else residual[t]
            gap += 0.0 if value * sides[t] > 0.0 else abs(value)
            absolute += abs(value)
            signed += value
    loss = 0.5 * absolute + (probability - 0.5) * signed
    magnitude = frame.magnitude[coefficients.size]
    for k in range(coefficients.size):
        magnitude += abs(coefficients[k]) * frame.magnitude[k]
    return gap <= GAP * loss + 2.0 * EPSILON * frame.counts[0] * magnitude < math.inf


@inner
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
) -> int:
    """Turn the guess in ``coefficients`` into a proven optimum. A ``cold`` start takes all rows.

    Returns OPTIMAL, FAILED, or the size of a working set that the simplex has no room for.
    """
    count, rank, columns = frame.counts[0], frame.counts[1], coefficients.size
    tie = EPSILON * frame.magnitude[columns]
    noise = EPSILON * count
    for j in range(columns):
        if j >= rank or tie == 0.0 or not math.isfinite(coefficients[frame.kept[j]]):
            coefficients[frame.kept[j]] = 0.0
    if tie == 0.0:  # The response is zero throughout.
        return OPTIMAL
    band, sides = BAND, side.reshape(side.size)
    for round_ in range(BANDED_ROUNDS if cold else 0, ROUNDS):
        band = band if round_ < BANDED_ROUNDS else math.inf
        size = 0
        for j in range(rank):
            simplex.pull[j] = 0.0
        for block in range(side.shape[0]):
            predictors = rows.predictors[block]
            subtract_plane(rows.response[block], predictors, coefficients, scratch.residual)
            nudge = tie * (0.5 + 0.5 * simplex.jitter[(block + round_) % simplex.jitter.size])
            simplex.pull[0] += _classify(
                scratch, simplex.jitter, sway[block], side[block], probability, band, nudge
            )
            for j in range(1, rank):
                simplex.pull[j] += _weighted_sum(scratch.weight, predictors[frame.kept[j] - 1])
            size = _gather(predictors, block, frame, simplex, scratch, size)
        if size >= simplex.source.size:
            return size
        _prepare(frame, simplex, size, probability, 1e-6 * tie)
        if not descend(simplex, size, rank, probability, noise, 1e-3 * tie):
            band *= 4.0
            continue
        for i in range(size):
            sides[np.uint64(simplex.source[i])] = simplex.side[i]
        _find_change(frame, simplex.shift, scratch.change)
        for block in range(side.shape[0]):
            blend_sway(
                rows.predictors[block],
                scratch.change,
                1.0 - LEARNING,
                LEARNING,
                sway[block],
                scratch.weight,
            )
        if _find_vertex(rows, frame, simplex, scratch.vertex) and _is_optimal(
            rows, frame, scratch.vertex, side, probability, scratch.residual
        ):
            for k in range(columns):
                coefficients[k] = scratch.vertex[k]
            return OPTIMAL
        for k in range(columns):
            coefficients[k] += scratch.change[k]
        # An ill-conditioned basis magnifies rounding; the plane that the descent tracked does not.
        if round_ > 0 and _is_optimal(
            rows, frame, coefficients, side, probability, scratch.residual
        ):
            return OPTIMAL
        band *= 2.0
    return FAILED
