"""Linear algebra for quantile regression: independent columns, and well-scaled coordinates."""

import math

import numpy as np

from sistercube.kernels.jit import inner_kernel
from sistercube.kernels.lanes import (
    Lanes,
    add_product,
    formula,
    keep_loops_plain,
    load_at,
    maximum,
    store_at,
    sum_of,
    where,
    zeros,
)
from sistercube.kernels.quantile.arrays import CHUNK, Frame

#: A column is dropped if the others explain all but this share of its magnitude.
COLLINEAR = 1e-13


@inner_kernel
def solve_linear(system: np.ndarray, size: int, width: int) -> bool:
    """Solve ``system[:size, :size]`` for columns ``size`` to ``width``, in place, if it is regular.

    Pivot rows are divided through, so a right side that equals a column gives exactly 1 and 0s.
    That puts the band of a dry river on zero itself, not a rounding error above it.
    """
    keep_loops_plain()
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[best, k]):
                best = i
        pivot = system[best, k]
        if not abs(pivot) > 0.0:
            return False
        for j in range(k, width):
            value = system[best, j]
            system[best, j] = system[k, j]
            system[k, j] = value / pivot
        for i in range(k + 1, size):
            for j in range(k + 1, width):
                system[i, j] -= system[i, k] * system[k, j]
    for k in range(size - 1, 0, -1):
        for i in range(k):
            for j in range(size, width):
                system[i, j] -= system[i, k] * system[k, j]
    return True


@inner_kernel
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two arrays of whole chunks."""
    keep_loops_plain()
    total = zeros()
    for start in range(0, len(first), CHUNK):
        total = add_product(total, load_at(first, start), load_at(second, start))
    return sum_of(total)


@inner_kernel
def add_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    keep_loops_plain()
    for start in range(0, len(target), CHUNK):
        store_at(target, start, add_product(load_at(target, start), factor, load_at(source, start)))


@formula
def _tally(total: Lanes, size: Lanes, value: Lanes) -> tuple[Lanes, Lanes]:
    return total + value, size + abs(value)


@formula
def _tally_response(size: Lanes, response: Lanes) -> tuple[Lanes, Lanes]:
    """The summed sizes, and the intercept's column: 1 in the rows that count."""
    return size + maximum(abs(response), 0), where(abs(response) > -1, size.constant(1), 0)


@inner_kernel
def stack_block(table: np.ndarray, frame: Frame, stack: np.ndarray, first: bool) -> None:
    """Put a block's columns below the R of the blocks before it, and add to their sums."""
    keep_loops_plain()
    sums, magnitude, _, triangle = frame
    columns, head, response = len(table), stack.shape[1] - table.shape[1], zeros()
    for k in range(columns):
        for j in range(columns):
            stack[k, j] = 0.0 if first else triangle[j, k]
        total = size = zeros()
        for start in range(0, table.shape[1], CHUNK):
            value = load_at(table, (k, start))
            if k == 0:
                response, value = _tally_response(response, value)
            total, size = _tally(total, size, value)
            store_at(stack, (k, head + start), value)
        for j in range(columns, head):
            stack[k, j] = 0.0
        sums[k] = sum_of(total) + (0.0 if first else sums[k])
        magnitude[k] = sum_of(size) + (0.0 if first else magnitude[k])
    magnitude[columns] = sum_of(response) + (0.0 if first else magnitude[columns])


@inner_kernel
def factorise(stack: np.ndarray, frame: Frame, tolerance: float) -> int:
    """Modified Gram-Schmidt, on the columns in order unless one is nearly explained.

    It fills ``kept`` and ``triangle``, and returns the rank. Without a ``tolerance`` there are
    blocks to come; with one, the triangle is scaled so that coordinates have a mean square of 1.
    """
    keep_loops_plain()
    sums, magnitude, kept, triangle = frame
    columns, rank = len(kept), 0
    for k in range(columns):
        kept[k] = k
        for j in range(columns):
            triangle[k, j] = 0.0
    while rank < columns and (rank < sums[0] or tolerance == 0):
        chosen, norm, best = rank, 0.0, 0.0
        for j in range(rank, columns if rank else 1):
            own = math.sqrt(dot(stack[kept[j]], stack[kept[j]]))
            share = own * math.sqrt(sums[0]) / magnitude[kept[j]]
            if share > 10.0 * best and share > tolerance:
                chosen, norm, best = j, own, share
        if norm == 0.0:
            break
        for j in range(chosen, rank, -1):
            kept[j], kept[j - 1] = kept[j - 1], kept[j]
        pivot = stack[kept[rank]]
        triangle[rank, kept[rank]] = norm
        # Twice, because the rounding errors of a sum of repeated values do not cancel.
        for j in range(2 * rank + 2, 2 * columns):
            column = kept[j // 2]
            factor = dot(stack[column], pivot) / norm / norm
            add_multiple(stack[column], -factor, pivot)
            triangle[rank, column] += factor * norm
        rank += 1
    for k in range(rank if tolerance else 0):
        for j in range(columns):
            triangle[k, j] /= math.sqrt(sums[0])
    return rank
