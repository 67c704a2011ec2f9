"""Vertex descent on the pinball loss of a working set of rows.

This is the dual simplex method with long steps (Barrodale and Roberts 1973). It works on
residuals, not on the response, so its precision grows as the plane nears the rows. A row's side
is part of the state, and its slack never falls below a tiny jitter: rows that tie are thereby
parted, and every step has a positive length.
"""

import math

import numpy as np

from sistercube.kernels.jit import inner_kernel
from sistercube.kernels.lanes import (
    Lanes,
    Mask,
    add_product,
    formula,
    keep_loops_plain,
    load_at,
    lowest_bit,
    maximum,
    store_at,
    sum_of,
    where,
    zeros,
)
from sistercube.kernels.quantile.arrays import CHUNK, EPSILON, JITTER_CYCLE, Simplex
from sistercube.kernels.quantile.frame import solve_linear


@inner_kernel
def _steepest_edge(
    inverse: np.ndarray, basis: np.ndarray, pulls: np.ndarray, probability: float, noise: float
) -> tuple[int, float, float, float]:
    """The basis place to release (-1 at the optimum), the way to go, the descent, the edge's norm.

    Column rank + k of ``inverse`` lifts the plane off basis row k alone. Places that hold no row
    yet go first, even if they gain nothing, so as to end on a vertex.
    """
    keep_loops_plain()
    rank, best, chosen, filling = len(basis), -1.0, (-1, 0.0, 0.0, 0.0), False
    for k in range(rank):
        filling |= basis[k] < 0
    for k in range(rank):
        if filling and basis[k] >= 0:
            continue
        pull, square = 0.0, 0.0
        for j in range(rank):
            entry = inverse[j, rank + k]
            pull, square = pull + pulls[j] * entry, square + entry * entry
        norm = math.sqrt(square)
        resistance = 0.0 if filling else 1.0 - probability if pull > 0.0 else probability
        descent = abs(pull) - resistance - noise * norm
        if filling or descent > noise * norm:
            descent = descent if descent > 0.0 else 0.0
            if descent / norm > best:
                best, chosen = descent / norm, (k, 1.0 if pull > 0.0 else -1.0, descent, norm)
    return chosen


@formula
def _approach(
    lift: Lanes, side: Lanes, slack: Lanes, least: Lanes, rates: Lanes, slacks: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The rows' rates, and the sums of rate and of slack with those that lie ahead added."""
    rate = lift * side
    return rate, rates + where(rate > least, rate, 0), slacks + where(rate > least, slack, 0)


@formula
def _within(slack: Lanes, rate: Lanes, reach: Lanes, least: Lanes) -> Mask:
    return slack < reach * (rate - least)


@formula
def _slack_after(slack: Lanes, rate: Lanes, step: Lanes, floor: Lanes, jitter: Lanes) -> Lanes:
    return maximum(abs(slack - step * rate), floor * jitter)


@inner_kernel
def _select(
    ahead: np.ndarray, distance: np.ndarray, rate: np.ndarray, count: int, descent: float
) -> int:
    """Weighted quickselect: the place at which the rows crossed have used up the descent.

    The rows crossed end up before that place.
    """
    keep_loops_plain()
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) >> 1
        pivot, pivot_row = distance[middle], ahead[middle]
        distance[middle], ahead[middle] = distance[high], ahead[high]
        split, before = low, 0.0
        for k in range(low, high):
            value, row = distance[k], ahead[k]
            distance[k], ahead[k] = distance[split], ahead[split]
            distance[split], ahead[split] = value, row
            # Equal distances go to either side in turn, or repeated rows would take square time.
            sooner = (value < pivot) | ((value == pivot) & (k & 1 == 1))
            split, before = split + sooner, before + sooner * rate[row]
        distance[high], ahead[high] = distance[split], ahead[split]
        distance[split], ahead[split] = pivot, pivot_row
        if split > low and before >= descent:
            high = split - 1
        elif split == high or before + rate[pivot_row] >= descent:
            return split
        else:
            descent -= before + rate[pivot_row]
            low = split + 1
    return low


@inner_kernel
def descend(
    simplex: Simplex,
    size: int,
    rank: int,
    probability: float,
    noise: float,
    floor: float,
    jitter: np.ndarray,
) -> bool:
    """Move the plane to the optimal vertex of the first ``size`` rows; False if none is found.

    The rows outside the working set act through the pull alone, so the loss can be unbounded.
    ``noise`` is the rounding error of the pull, and ``floor`` the size of the jitter.
    """
    keep_loops_plain()
    design, side, slack, rate, ahead, distance, basis, system, pull, shift = simplex
    for k in range(rank):
        basis[k], shift[k] = -1, 0.0
    for _ in range(1000 + 200 * rank):
        for k in range(rank):
            for j in range(rank):
                system[k, rank + j] = unit = 1.0 if j == k else 0.0
                system[k, j] = unit if basis[k] < 0 else design[j, basis[k]]
        if not solve_linear(system, rank, 2 * rank):
            return False
        edge, way, descent, norm = _steepest_edge(system, basis[:rank], pull, probability, noise)
        if edge < 0:
            return True

        # A row that repeats a basis row has a rate of mere rounding, and must not join it.
        least, rates, slacks = 16.0 * EPSILON * norm, zeros(), zeros()
        for i in range(0, size, CHUNK):
            lift = zeros()
            for j in range(rank):
                lift = add_product(lift, way * system[j, rank + edge], load_at(design, (j, i)))
            own, rates, slacks = _approach(
                lift, load_at(side, i), load_at(slack, i), least, rates, slacks
            )
            store_at(rate, i, own)
        all_rates = sum_of(rates)
        if not all_rates > descent:
            return False

        # List the rows that the plane meets within a reach that is just long enough.
        reach = sum_of(slacks) / all_rates * (2.0 * descent / all_rates + 4.0 / size)
        count, total = 0, 0.0
        while not total > descent:
            if not 0.0 < reach < math.inf:
                return False
            count, total = 0, 0.0
            for i in range(0, size, CHUNK):
                met = _within(load_at(slack, i), load_at(rate, i), reach, least)
                while met:
                    row, met = i + lowest_bit(met), met & (met - 1)
                    ahead[count], distance[count] = row, slack[row] / rate[row]
                    count, total = count + 1, total + rate[row]
            reach *= 4.0

        place = _select(ahead, distance, rate, count, descent)
        step, leaving = distance[place], basis[edge]
        for i in range(0, size, CHUNK):
            own = load_at(jitter, i & (JITTER_CYCLE - 1))
            store_at(slack, i, _slack_after(load_at(slack, i), load_at(rate, i), step, floor, own))
        # The rows crossed change sides, the one reached joins the basis, and one may leave it.
        for k in range(place + 1 + (leaving >= 0)):
            row = ahead[k] if k <= place else leaving
            old = 1.0 * side[row]
            side[row] = new = -old if k < place else 0.0 if k == place else -way
            change = (abs(new) - abs(old)) * (probability - 0.5) + 0.5 * (new - old)
            for j in range(rank):
                pull[j] += change * design[j, row]
        if leaving >= 0:
            slack[leaving] = step
        basis[edge] = ahead[place]
        for j in range(rank):
            shift[j] += step * way * system[j, rank + edge]
    return False
