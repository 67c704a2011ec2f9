"""Linear algebra for quantile regression: independent columns, and well-scaled coordinates."""

import math

import numpy as np

from sistercube.kernels.quantile_state import (
    Frame,
    Rows,
    inlined,
    inner,
    prefer_wide_vectors,
    vectorised,
)

#: A column is dropped if the others explain all but this share of its magnitude.
COLLINEAR = 1e-13


@inner
def solve_linear(system: np.ndarray, size: int, width: int) -> bool:
    """Solve ``system[:size, :size]`` for columns ``size`` to ``width``, in place, if it is regular.

    Pivot rows are divided through, so a right side that equals a column gives exactly 1 and 0s.
    That puts the band of a dry river on zero itself, not a rounding error above it.
    """
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[best, k]):
                best = i
        pivot = system[best, k]
        if not abs(pivot) > 0.0:
            return False
        for j in range(np.uint64(k), np.uint64(width)):
            value = system[best, j]
            system[best, j] = system[k, j]
            system[k, j] = value / pivot
        for i in range(k + 1, size):
            factor = system[i, k]
            for j in range(np.uint64(k + 1), np.uint64(width)):
                system[i, j] -= factor * system[k, j]
    for k in range(size - 1, 0, -1):
        for i in range(k):
            factor = system[i, k]
            for j in range(np.uint64(size), np.uint64(width)):
                system[i, j] -= factor * system[k, j]
    return True


@vectorised
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@vectorised
def add_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@inner
def _project_out(column: np.ndarray, pivot: np.ndarray, norm: float) -> float:
    """One step of modified Gram-Schmidt. Returns the entry of R.

    It is taken twice, because the rounding errors of a sum of repeated values do not cancel.
    """
    total = 0.0
    for _ in range(2 if norm > 0.0 else 0):
        factor = dot(column, pivot) / norm / norm
        add_multiple(column, -factor, pivot)
        total += factor
    return total * norm


@vectorised
def _mark_usable(rows: Rows, block: int, usable: np.ndarray) -> None:
    prefer_wide_vectors()
    predictors, response = rows
    for t in range(usable.size):
        usable[t] = 0.0 if math.isnan(response[block, t]) else 1.0
    for k in range(predictors.shape[1]):
        for t in range(usable.size):
            usable[t] = 0.0 if math.isnan(predictors[block, k, t]) else usable[t]


@vectorised
def _absolute_sum(values: np.ndarray, usable: np.ndarray) -> float:
    total = 0.0
    for t in range(usable.size):
        value = abs(values[t])
        total += value if usable[t] > 0.0 else 0.0
    return total


@inner
def _measure(rows: Rows, frame: Frame) -> None:
    """Count the usable rows, and find each column's magnitude."""
    magnitude, columns = frame.magnitude, frame.kept.size
    usable = frame.stack[0][columns:]
    for k in range(columns + 1):
        magnitude[k] = 0.0
    for block in range(rows.response.shape[0]):
        _mark_usable(rows, block, usable)
        magnitude[0] += dot(usable, usable)
        for k in range(1, columns):
            magnitude[k] += _absolute_sum(rows.predictors[block, k - 1], usable)
        magnitude[columns] += _absolute_sum(rows.response[block], usable)
    frame.counts[0] = int(magnitude[0])
    for k in range(columns + 1):
        magnitude[k] /= frame.counts[0]


@inner
def _factorise(rows: Rows, frame: Frame) -> None:
    """Leave R of the columns, each at unit magnitude, in the head of the stack, block by block."""
    stack, triangle, columns = frame.stack, frame.triangle, frame.kept.size
    usable = stack[0][columns:]
    for k in range(columns):
        for j in range(columns):
            stack[k, j] = 0.0
    for block in range(rows.response.shape[0]):
        if rows.response.shape[0] > 1:  # A lone block is still marked.
            _mark_usable(rows, block, usable)
        for k in range(1, columns):
            scale = 1.0 / frame.magnitude[k] if frame.magnitude[k] > 1e-300 else 0.0
            values, scaled = rows.predictors[block, k - 1], stack[k][columns:]
            for t in range(usable.size):
                value = values[t] * scale
                scaled[t] = value if usable[t] > 0.0 else 0.0
        for k in range(columns):
            triangle[k, k] = math.sqrt(dot(stack[k], stack[k]))
            for j in range(k + 1, columns):
                triangle[k, j] = _project_out(stack[j], stack[k], triangle[k, k])
        for k in range(columns):
            for j in range(columns):
                stack[k, j] = triangle[j, k] if j <= k else 0.0


@inner
def _choose_columns(frame: Frame, tolerance: float) -> None:
    """Factorise the small R again, taking columns in order unless one is nearly explained."""
    stack, triangle, kept = frame.stack, frame.triangle, frame.kept
    columns, root = kept.size, math.sqrt(frame.counts[0])
    for k in range(columns):
        kept[k] = k
    rank = 0
    while rank < min(columns, frame.counts[0]):
        chosen, norm = rank, 0.0
        for j in range(rank, columns if rank else 1):
            column = stack[kept[j]][:columns]
            candidate = math.sqrt(dot(column, column))
            if candidate > max(10.0 * norm, tolerance * root):
                chosen, norm = j, candidate
        if norm == 0.0:
            break
        for j in range(chosen, rank, -1):
            kept[j], kept[j - 1] = kept[j - 1], kept[j]
        triangle[rank, kept[rank]] = norm
        for j in range(rank + 1, columns):
            column = stack[kept[j]][:columns]
            triangle[rank, kept[j]] = _project_out(column, stack[kept[rank]][:columns], norm)
        for j in range(rank, columns):
            triangle[rank, kept[j]] *= frame.magnitude[kept[j]] / root
        rank += 1
    frame.counts[1] = rank


@inlined
def survey(rows: Rows, frame: Frame) -> None:
    """Fill the frame of these rows. Its triangle is indexed by (coordinate, column)."""
    _measure(rows, frame)
    _factorise(rows, frame)
    # Each block adds its rounding to R.
    _choose_columns(frame, COLLINEAR * max(1.0, 0.1 * math.sqrt(rows.response.shape[0])))
