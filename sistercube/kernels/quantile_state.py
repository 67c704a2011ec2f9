"""The arrays that the quantile-regression kernels work in, and how those kernels are compiled.

Every array is made here, in Python. Kernels that never allocate need no reference counts, which
makes them quicker both to compile and to call.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from sistercube.kernels.jit import kernel

EPSILON = float(np.finfo(np.float64).eps)
#: The working set is padded to a multiple of this, so that its short loops have no scalar ends.
PADDING = 16
#: How many of the jitters the simplex goes round; a power of two.
JITTER_CYCLE = 1024

_INNER = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
#: A kernel that Python calls.
entry = kernel(_nrt=False, no_cfunc_wrapper=True)
#: A kernel that only kernels call.
inner = kernel(**_INNER)
#: The same, written into its one caller, since each level of calls compiles all below it anew.
inlined = kernel(inline="always", **_INNER)
#: An inner kernel that is free to reorder its sums, so that they run in SIMD lanes.
vectorised = kernel(fastmath={"reassoc", "contract", "nsz"}, **_INNER)


def _prefer_wide_vectors(typing_context: Any) -> Any:
    """Let the calling kernel use 512-bit lanes where the processor has them; LLVM stops at 256."""

    def mark(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        attributes = builder.function.attributes
        if isinstance(attributes, set):  # llvmlite's own `add` knows no attributes with a value.
            set.add(attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), mark


prefer_wide_vectors: Any = intrinsic(_prefer_wide_vectors)


class Rows(NamedTuple):
    """The rows of one regression, in blocks of equal length. They are never copied whole."""

    predictors: np.ndarray  # (block, predictor, time)
    response: np.ndarray  # (block, time)


class Frame(NamedTuple):
    """The columns of a regression, and the coordinates in which they are orthonormal.

    Column 0 is the intercept. The first ``rank`` entries of ``kept`` name the independent columns.
    """

    counts: np.ndarray  # usable rows, rank
    magnitude: np.ndarray  # the mean absolute value of each column, and last of the response
    kept: np.ndarray
    triangle: np.ndarray  # R of the kept columns' QR factorisation, over the root of the row count
    stack: np.ndarray  # (column, column + time), scratch for that factorisation


class Simplex(NamedTuple):
    """The working set, in the frame's coordinates, and the state of the descent on it."""

    design: np.ndarray  # (column, row)
    source: np.ndarray  # each row's place among all rows
    side: np.ndarray  # 1 above the plane, -1 below it, 0 in the basis
    slack: np.ndarray  # the distance from the plane
    rate: np.ndarray  # how fast the plane nears the row along the present edge
    ahead: np.ndarray  # the rows that the plane may meet along that edge
    distance: np.ndarray  # and the steps at which it meets them
    basis: np.ndarray  # the rows that the plane passes through; -1 for none yet
    system: np.ndarray  # (column, 2 * column), scratch for linear equations
    pull: np.ndarray  # minus the gradient of the loss of all rows outside the basis
    shift: np.ndarray  # how far the plane has moved
    jitter: np.ndarray  # fixed numbers in (0, 1] that break ties


class Scratch(NamedTuple):
    """Room for one pass over a block."""

    partial: np.ndarray  # a plane's terms while they are being summed
    pull: np.ndarray  # of the rows outside the working set, for each column as given
    near: np.ndarray  # a byte for each row
    near_words: np.ndarray  # the same bytes as (64 rows, word)
    change: np.ndarray  # of the coefficients
    vertex: np.ndarray  # coefficients on trial


def new_frame(columns: int, steps: int) -> Frame:
    return Frame(
        counts=np.zeros(2, np.int64),
        magnitude=np.empty(columns + 1),
        kept=np.empty(columns, np.int64),
        triangle=np.empty((columns, columns)),
        stack=np.empty((columns, columns + steps)),
    )


def new_simplex(columns: int, steps: int, capacity: int) -> Simplex:
    capacity += PADDING
    return Simplex(
        design=np.empty((columns, capacity)),
        source=np.empty(capacity, np.int64),
        side=np.empty(capacity, np.int8),
        slack=np.empty(capacity),
        rate=np.empty(capacity),
        ahead=np.empty(capacity, np.int64),
        distance=np.empty(capacity),
        basis=np.empty(columns, np.int64),
        system=np.empty((columns, 2 * columns)),
        pull=np.empty(columns),
        shift=np.empty(columns),
        jitter=_cycle() if steps <= JITTER_CYCLE else _jitter(steps),
    )


def new_scratch(columns: int, steps: int) -> Scratch:
    words = np.zeros((-(-steps // 64), 8), np.uint64)
    return Scratch(
        partial=np.empty(steps),
        pull=np.empty(columns),
        near=words.ravel().view(np.uint8),
        near_words=words,
        change=np.empty(columns),
        vertex=np.empty(columns),
    )


def _jitter(length: int) -> np.ndarray:
    return 1.0 - np.random.default_rng(0).random(length, np.float32)


@cache
def _cycle() -> np.ndarray:
    return _jitter(JITTER_CYCLE)
