"""The arrays that the quantile-regression kernels work in.

Every array is made here, in Python, so that the kernels need allocate nothing. Rows are taken a
*chunk* at a time, which fills the lanes; what is over rows is padded to whole chunks.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from sistercube.kernels.lanes import lane_count, new_table

EPSILON = float(np.finfo(np.float64).eps)
CHUNK = lane_count(np.float64)
#: How many of the jitters the simplex goes round; a power of two.
JITTER_CYCLE = 1024


class Rows(NamedTuple):
    """The rows of one regression, in blocks of equal length. They are never copied whole."""

    predictors: np.ndarray  # (block, predictor, time)
    response: np.ndarray  # (block, time)
    #: One block (column, time): the response, then the predictors; NaN and 0 in rows to leave out.
    table: np.ndarray


class Frame(NamedTuple):
    """The columns of a regression, and the coordinates in which they are orthonormal.

    Column 0 is the intercept. The first entries of ``kept`` name the independent columns.
    """

    sums: np.ndarray  # of each column, and so first the number of usable rows
    magnitude: np.ndarray  # the summed absolute values of each column, and last of the response
    kept: np.ndarray
    triangle: np.ndarray  # (coordinate, column): R of the QR factorisation


class Simplex(NamedTuple):
    """The working set, in the frame's coordinates, and the state of the descent on it."""

    design: np.ndarray  # (column, row)
    side: np.ndarray  # 1 above the plane, -1 below it, 0 in the basis
    slack: np.ndarray  # the distance from the plane
    rate: np.ndarray  # how fast the plane nears the row along the present edge
    ahead: np.ndarray  # the rows that the plane may meet along that edge
    distance: np.ndarray  # and the steps at which it meets them
    basis: np.ndarray  # the rows that the plane passes through; -1 for none yet
    system: np.ndarray  # (column, 2 * column), room for linear equations
    pull: np.ndarray  # minus the gradient of the loss of all rows outside the basis
    shift: np.ndarray  # how far the plane has moved


class Scratch(NamedTuple):
    """Room for one regression's passes."""

    stack: np.ndarray  # (column, column + time), for the factorisation
    sums: np.ndarray  # (column, lane), of the rows above the guess
    near: np.ndarray  # a bit for each row of a block, by chunk
    near_words: np.ndarray  # the same bits, 64 at a time
    source: np.ndarray  # the place among all rows of each that is in the working set
    change: np.ndarray  # of the coefficients
    planes: np.ndarray  # (2, column), coefficients on trial
    corners: np.ndarray  # the basis rows: their kept columns, then their response
    jitter: np.ndarray  # fixed numbers in (0, 1] that break ties


def padded(steps: int) -> int:
    return -(-steps // CHUNK) * CHUNK


def new_columns(columns: int, steps: int) -> np.ndarray:
    """Zeros (column, padded steps)."""
    return new_table(columns * padded(steps) // CHUNK).reshape(columns, padded(steps))


def new_frame(columns: int) -> Frame:
    return Frame(
        sums=np.empty(columns),
        magnitude=np.empty(columns + 1),
        kept=np.empty(columns, np.int64),
        triangle=np.empty((columns, columns)),
    )


def new_simplex(columns: int, capacity: int) -> Simplex:
    capacity = padded(capacity) + CHUNK
    return Simplex(
        design=new_columns(columns, capacity),
        side=np.empty(capacity, np.float32),
        slack=new_columns(1, capacity)[0],
        rate=new_columns(1, capacity)[0],
        ahead=np.empty(capacity, np.int64),
        distance=np.empty(capacity),
        basis=np.empty(columns, np.int64),
        system=np.empty((columns, 2 * columns)),
        pull=np.empty(columns),
        shift=np.empty(columns),
    )


def new_scratch(columns: int, steps: int, capacity: int) -> Scratch:
    words = np.zeros(-(-steps // 64), "<i8")
    return Scratch(
        stack=new_columns(columns, padded(columns) + steps),
        sums=new_table(columns),
        near=words.view("<u2"),
        near_words=words,
        source=np.empty(padded(capacity) + CHUNK, np.int64),
        change=np.empty(columns),
        planes=np.empty((2, columns)),
        corners=np.empty((columns, columns + 1)),
        jitter=_cycle() if steps <= JITTER_CYCLE else _jitter(padded(steps)),
    )


def _jitter(length: int) -> np.ndarray:
    return 1.0 - np.random.default_rng(0).random(length, np.float32)


@cache
def _cycle() -> np.ndarray:
    return _jitter(JITTER_CYCLE)
