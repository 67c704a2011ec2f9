"""The arithmetic of learning where to propose parameters next."""

import numpy as np

from sistercube.kernels.jit import kernel
from sistercube.kernels.sampler import TAIL_FREEDOM

#: How far points stay from the faces of the unit cube.
EDGE = 1e-9


@kernel(fastmath={"reassoc", "contract"})
def _shares(points: np.ndarray, mixture: tuple) -> np.ndarray:
    """How much of each point belongs to each Student-t component.

    ``points`` is (free parameter, point), and the result (component, point).
    """
    heights, centres, whiteners = mixture
    free, count = points.shape
    shares, total = np.empty((len(heights), count)), np.zeros(count)
    distance, work = np.empty(count), np.empty(count)
    for k in range(len(heights)):
        for p in range(count):
            distance[p] = 0.0
        for row in range(free):
            for p in range(count):
                work[p] = 0.0
            for column in range(row + 1):
                weight, centre, values = (
                    whiteners[k, row, column],
                    centres[k, column],
                    points[column],
                )
                for p in range(count):
                    work[p] += weight * (values[p] - centre)
            for p in range(count):
                distance[p] += work[p] * work[p]
        # The density's power is a whole number of square roots, which vectorises as pow does not.
        share = shares[k]
        for p in range(count):
            work[p] = 1 / np.sqrt(1 + distance[p] / TAIL_FREEDOM)
            share[p] = heights[k]
        for _ in range(int(TAIL_FREEDOM) + free):
            for p in range(count):
                share[p] *= work[p]
        for p in range(count):
            share[p] += 1e-300
            total[p] += share[p]
    for k in range(len(heights)):
        for p in range(count):
            shares[k, p] /= total[p]
    return shares


@kernel(fastmath={"reassoc", "contract"})
def moments(
    points: np.ndarray, mixture: tuple, mass: np.ndarray, centres: np.ndarray, scatter: np.ndarray
) -> None:
    """Fill in each component's share of the points, their centre, and their scatter about it."""
    shares = _shares(points, mixture)
    free, count = points.shape
    for k in range(len(mass)):
        share, total = shares[k], 0.0
        for p in range(count):
            total += share[p]
        mass[k] = total
        for row in range(free):
            first, total = points[row], 0.0
            for p in range(count):
                total += share[p] * first[p]
            centres[k, row] = total / mass[k]
            for column in range(row + 1):
                second, a, b, total = points[column], centres[k, row], centres[k, column], 0.0
                for p in range(count):
                    total += share[p] * (first[p] - a) * (second[p] - b)
                scatter[k, row, column] = scatter[k, column, row] = total


@kernel()
def offspring(
    point: np.ndarray, partners: tuple, step: np.ndarray, chance: np.ndarray
) -> np.ndarray:
    """Differential evolution's trial for each member of ``point`` (member, free parameter).

    It moves by ``step`` towards its first partner and along the difference of the other two, in
    each parameter whose ``chance`` is below 0.9. A move out of the unit cube goes half way there.
    """
    leaders, firsts, seconds = partners
    trial = np.empty(point.shape)
    for member in range(point.shape[0]):
        for free in range(point.shape[1]):
            value = own = point[member, free]
            if chance[member, free] < 0.9:
                difference = point[firsts[member], free] - point[seconds[member], free]
                value = own + step[member] * (point[leaders[member], free] - own + difference)
            value = own / 2 if value < 0 else (own + 1) / 2 if value > 1 else value
            trial[member, free] = min(max(value, EDGE), 1 - EDGE)
    return trial
