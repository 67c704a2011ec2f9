"""The working set of a quantile regression: from the rows near a guess, and back to a plane."""

import math

import numpy as np

from sistercube.kernels.jit import inner_kernel
from sistercube.kernels.lanes import (
    Lanes,
    add_product,
    formula,
    keep_loops_plain,
    load,
    load_at,
    lowest_bit,
    store_at,
    sum_of,
    zeros,
)
from sistercube.kernels.quantile.arrays import CHUNK, Frame, Rows, Scratch, Simplex
from sistercube.kernels.quantile.frame import solve_linear


@inner_kernel
def gather(
    table: np.ndarray,
    block: int,
    guess: np.ndarray,
    tie: float,
    above: np.ndarray,
    kept: np.ndarray,
    scratch: Scratch,
    design: np.ndarray,
    side: np.ndarray,
    slack: np.ndarray,
    size: int,
) -> int:
    """Add the rows that `classify` marked to the working set. What does not fit is only counted."""
    keep_loops_plain()
    near_words, source, jitter = scratch.near_words, scratch.source, scratch.jitter
    for word in range(len(near_words)):
        marks = near_words[word]
        while marks:
            t, marks = 64 * word + lowest_bit(marks), marks & (marks - 1)
            if size + CHUNK < len(source):
                residual = table[0, t] - guess[0]
                for j in range(1, len(kept)):
                    design[j, size] = value = table[kept[j], t]
                    residual -= guess[kept[j]] * value
                least = tie * jitter[t]
                slack[size] = abs(residual) if abs(residual) > least else least
                side[size] = 2 * (above[t // CHUNK] >> t % CHUNK & 1) - 1
                source[size] = block * table.shape[1] + t
            size += 1
    return size


@formula
def _add_pull(total: Lanes, side: Lanes, probability: Lanes, value: Lanes) -> Lanes:
    return total + ((probability - 0.5) * abs(side) + 0.5 * side) * value


@inner_kernel
def change_frame(
    frame: Frame,
    rank: int,
    design: np.ndarray,
    side: np.ndarray,
    size: int,
    sums_above: np.ndarray,
    probability: float,
    pull: np.ndarray,
    whole: bool,
) -> None:
    """Turn the working set to the frame's coordinates, and find the pull of all rows in them.

    If the set is the ``whole`` of the rows, the pull is summed in those coordinates too, which
    spares it the rounding errors of nearly collinear columns.
    """
    keep_loops_plain()
    sums, _, kept, triangle = frame
    for j in range(rank):
        column, scale, total = kept[j], 1.0 / triangle[j, kept[j]], zeros()
        # Rows of padding are on neither side, and so count for nothing.
        store_at(design, (j, size), total)
        store_at(side, size, total)
        for i in range(0, size, CHUNK):
            value = load_at(design, (j, i)) if j else add_product(zeros(), 1.0, 1.0)
            for k in range(j):
                value = add_product(value, -triangle[k, column], load_at(design, (k, i)))
            value = add_product(zeros(), scale, value)
            store_at(design, (j, i), value)
            total = _add_pull(total, load_at(side, i), probability, value)
        own = sum_of(load(sums_above, column)) + (probability - 1.0) * sums[column]
        for k in range(j):
            own -= triangle[k, column] * pull[k]
        pull[j] = sum_of(total) if whole else own * scale


@inner_kernel
def find_planes(
    rows: Rows, frame: Frame, rank: int, simplex: Simplex, scratch: Scratch, guess: np.ndarray
) -> None:
    """Fill in the `change` that the descent made, and the two `planes` that it ended on.

    One is the guess plus the change. The other passes through the basis rows as they were given,
    free of jitter and of scaling, and those rows are kept as the `corners`.
    """
    keep_loops_plain()
    predictors, response, table = rows
    kept, triangle, system = frame.kept, frame.triangle, simplex.system
    change, planes, corners = scratch.change, scratch.planes, scratch.corners
    for k in range(rank):
        source = scratch.source[simplex.basis[k]]
        block, t = source // table.shape[1], source % table.shape[1]
        for j in range(rank + 1):
            value = (
                1.0
                if j == 0
                else response[block, t]
                if j == rank
                else predictors[block, kept[j] - 1, t]
            )
            system[k, j] = corners[k, j] = value
    regular = solve_linear(system, rank, rank + 1)
    for j in range(len(kept) - 1, -1, -1):
        value = vertex = 0.0
        if j < rank:
            value, vertex = simplex.shift[j], system[j, rank] if regular else math.nan
            for k in range(j + 1, rank):
                value -= triangle[j, kept[k]] * change[kept[k]]
            value /= triangle[j, kept[j]]
        change[kept[j]], planes[0, kept[j]], planes[1, kept[j]] = (
            value,
            vertex,
            guess[kept[j]] + value,
        )
