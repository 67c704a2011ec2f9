"""Vertex descent on the pinball loss of a working set of rows.

This is the dual simplex method with long steps (Barrodale and Roberts 1973). It works on
residuals, not on the response, so its precision grows as the plane nears the rows. A row's side
is part of the state, and its slack never falls below a tiny jitter: rows that tie are thereby
parted, and every step has a positive length.

Indices are unsigned in the inner loops, which spares Numba's test for negative ones.
"""

import math

import numpy as np

from sistercube.kernels.quantile_frame import solve_linear
from sistercube.kernels.quantile_state import (
    EPSILON,
    JITTER_CYCLE,
    Simplex,
    inlined,
    inner,
    vectorised,
)


@inlined
def _find_edges(simplex: Simplex, rank: int) -> bool:
    """Invert the basis. Column k of the inverse lifts the plane off basis row k alone."""
    system = simplex.system
    for k in range(rank):
        row = simplex.basis[k]
        for j in range(rank):
            unit = 1.0 if j == k else 0.0
            system[k, j] = unit if row < 0 else simplex.design[j, row]
            system[k, rank + j] = unit
    return solve_linear(system, rank, 2 * rank)


@inner
def _steepest_edge(
    simplex: Simplex, rank: int, probability: float, noise: float
) -> tuple[int, float, float, float]:
    """The basis place to release (-1 at the optimum), the way to go, the descent, the edge's norm.

    Places that hold no row yet go first, even if they gain nothing, so as to end on a vertex.
    """
    best, chosen = -1.0, (-1, 0.0, 0.0, 0.0)
    filling = False
    for k in range(rank):
        filling |= simplex.basis[k] < 0
    for k in range(rank):
        if filling and simplex.basis[k] >= 0:
            continue
        pull, square = 0.0, 0.0
        for j in range(rank):
            pull += simplex.pull[j] * simplex.system[j, rank + k]
            square += simplex.system[j, rank + k] * simplex.system[j, rank + k]
        norm = math.sqrt(square)
        resistance = 0.0 if filling else 1.0 - probability if pull > 0.0 else probability
        descent = abs(pull) - resistance - noise * norm
        if filling or descent > noise * norm:
            descent = max(descent, 0.0)
            if descent / norm > best:
                best, chosen = descent / norm, (k, 1.0 if pull > 0.0 else -1.0, descent, norm)
    return chosen


@vectorised
def _find_rates(
    simplex: Simplex, size: int, rank: int, edge: int, way: float, least: float
) -> tuple[float, float]:
    """Fill in the rates. Returns the sums of rate and of slack over the rows that lie ahead."""
    rate, design, side, slack = simplex.rate, simplex.design, simplex.side, simplex.slack
    # Coordinate 0 is the intercept, 1 in every row. The last is folded into the closing loop.
    level = way * simplex.system[0, rank + edge]
    for i in range(size):
        rate[i] = level
    for j in range(1, rank - 1):
        slope, column = way * simplex.system[j, rank + edge], design[j]
        for i in range(size):
            rate[i] += slope * column[i]
    slope = way * simplex.system[rank - 1, rank + edge] if rank > 1 else 0.0
    column = design[rank - 1]
    rates, slacks = 0.0, 0.0
    for i in range(size):
        value, room = (rate[i] + slope * column[i]) * side[i], slack[i]
        rate[i] = value
        rates += value if value > least else 0.0
        slacks += room if value > least else 0.0
    return rates, slacks


@inner
def _list_ahead(simplex: Simplex, size: int, reach: float, least: float) -> tuple[np.int64, float]:
    """List the rows that the plane meets within a step of ``reach``; their count and total rate."""
    rate, slack, ahead = simplex.rate, simplex.slack, simplex.ahead
    count = np.uint64(0)
    for i in range(size):
        ahead[count] = i
        count += np.uint64(slack[i] < reach * (rate[i] - least))
    total = 0.0
    for k in range(count):
        row = np.uint64(ahead[k])
        simplex.distance[k] = slack[row] / rate[row]
        total += rate[row]
    return np.int64(count), total


@inner
def _select(simplex: Simplex, count: int, descent: float) -> np.int64:
    """Weighted quickselect: the place at which the rows crossed have used up the descent.

    The rows crossed end up before that place.
    """
    ahead, distance, rate = simplex.ahead, simplex.distance, simplex.rate
    one = np.uint64(1)
    low, high = np.uint64(0), np.uint64(count - 1)
    while low < high:
        middle = (low + high) >> one
        pivot, pivot_row = distance[middle], ahead[middle]
        distance[middle], ahead[middle] = distance[high], ahead[high]
        split = low
        for k in range(low, high):
            value, row = distance[k], ahead[k]
            distance[k], ahead[k] = distance[split], ahead[split]
            distance[split], ahead[split] = value, row
            # Equal distances go to either side in turn, or repeated rows would take square time.
            split += np.uint64((value < pivot) | ((value == pivot) & (k & one == one)))
        distance[high], ahead[high] = distance[split], ahead[split]
        distance[split], ahead[split] = pivot, pivot_row
        before = 0.0
        for k in range(low, split):
            before += rate[np.uint64(ahead[k])]
        if split > low and before >= descent:
            high = split - one
        elif split == high or before + rate[pivot_row] >= descent:
            return np.int64(split)
        else:
            descent -= before + rate[pivot_row]
            low = split + one
    return np.int64(low)


@vectorised
def _advance(simplex: Simplex, size: int, step: float, floor: float) -> None:
    slack, rate, jitter = simplex.slack, simplex.rate, simplex.jitter
    for start in range(0, size, JITTER_CYCLE):
        slacks, rates = slack[start:], rate[start:]
        for i in range(min(JITTER_CYCLE, size - start)):
            value, least = abs(slacks[i] - step * rates[i]), floor * jitter[i]
            slacks[i] = value if value > least else least


@inner
def _move_row(simplex: Simplex, rank: int, row: int, side: float, probability: float) -> None:
    """Put a row on a side of the plane, or in the basis, and keep the pull up to date."""
    old = simplex.side[row]
    change = (abs(side) - abs(old)) * (probability - 0.5) + 0.5 * (side - old)
    simplex.side[row] = side
    for j in range(rank):
        simplex.pull[j] += change * simplex.design[j, row]


@inner
def descend(
    simplex: Simplex, size: int, rank: int, probability: float, noise: float, floor: float
) -> bool:
    """Move the plane to the optimal vertex of the first ``size`` rows; False if none is found.

    The rows outside the working set act through the pull alone, so the loss can be unbounded.
    ``noise`` is the rounding error of the pull, and ``floor`` the size of the jitter.
    """
    for k in range(rank):
        simplex.basis[k], simplex.shift[k] = -1, 0.0
    for _ in range(1000 + 200 * rank):
        if not _find_edges(simplex, rank):
            return False
        edge, way, descent, norm = _steepest_edge(simplex, rank, probability, noise)
        if edge < 0:
            return True
        # A row that repeats a basis row has a rate of mere rounding, and must not join it.
        least = 16.0 * EPSILON * norm
        rates, slacks = _find_rates(simplex, size, rank, edge, way, least)
        if not rates > descent:
            return False
        reach = slacks / rates * (2.0 * descent / rates + 4.0 / size)
        count, total = _list_ahead(simplex, size, reach, least)
        while not total > descent:
            if not 0.0 < reach < math.inf:
                return False
            reach *= 4.0
            count, total = _list_ahead(simplex, size, reach, least)
        place = _select(simplex, count, descent)
        step, entering, leaving = simplex.distance[place], simplex.ahead[place], simplex.basis[edge]
        _advance(simplex, size, step, floor)
        for k in range(place):
            row = simplex.ahead[k]
            _move_row(simplex, rank, row, -1.0 * simplex.side[row], probability)
        _move_row(simplex, rank, entering, 0.0, probability)
        if leaving >= 0:
            _move_row(simplex, rank, leaving, -way, probability)
            simplex.slack[leaving] = step
        simplex.basis[edge] = entering
        for j in range(rank):
            simplex.shift[j] += step * way * simplex.system[j, rank + edge]
    return False
