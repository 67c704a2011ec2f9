"""Run a model kernel for any number of parameter sets, a block at a time."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numba import typeof, types

from sistercube.kernels.jit import lean_kernel
from sistercube.kernels.lanes import keep_loops_plain, lane_count, new_table

_LANES = lane_count(np.float64)
#: The steps that are run and then transposed while they are in the cache.
_TILE = 192


def around_model(
    loop: Any, model: Callable[..., None], forcing: np.ndarray, *arguments: Any
) -> Callable[..., None]:
    """A compiled loop around a model that gets ``forcing``, for ``arguments`` of just these kinds.

    The model goes in as a function pointer, so the loop is compiled and cached once for all models.
    Numba does that only for an explicit signature.
    """
    return partial(_compiled(loop, typeof(forcing), *map(typeof, arguments)), model)


@cache
def _compiled(loop: Any, forcing: Any, *arguments: Any) -> Callable[..., None]:
    table = forcing.copy(ndim=2)
    return loop.compile(
        (types.FunctionType(types.none(table, forcing, table, table, table)), *arguments)
    )


def run_sets(
    model: Callable[..., None],
    values: np.ndarray,
    stores: np.ndarray,
    forcing: np.ndarray,
    flow: np.ndarray,
    at: int,
) -> None:
    """`Definition.run` for a model kernel, in double precision."""
    count = values.shape[1]
    sets = np.minimum(np.arange(-(-count // _LANES) * _LANES), count - 1).reshape(-1, _LANES)

    def by_block(table: np.ndarray) -> np.ndarray:
        """From (..., set) to (block, ..., lane). The last set fills the spare lanes."""
        return np.ascontiguousarray(np.moveaxis(table[..., sets], -2, 0), float)

    weather = by_block(forcing) if forcing.ndim == 3 else np.array(forcing[None], float, order="C")
    levels, tables = by_block(stores), (new_table(_TILE), new_table(_TILE + 3 * len(stores)))
    arguments = by_block(values), levels, weather, *tables, flow, at
    around_model(_run_blocks, model, weather[0], *arguments)(*arguments)
    stores[:] = np.hstack(list(levels))[:, :count]


@lean_kernel
def _run_blocks(
    model: Any,
    values: np.ndarray,
    stores: np.ndarray,
    forcing: np.ndarray,
    tile: np.ndarray,
    work: np.ndarray,
    flow: np.ndarray,
    at: int,
) -> None:
    keep_loops_plain()
    for block in range(len(values)):
        for start in range(0, forcing.shape[1], _TILE):
            weather = forcing[block % len(forcing)][start : start + _TILE]
            model(values[block], weather, stores[block], tile[: len(weather)], work)
            # Filling all the block's rows side by side hides the wait for memory.
            rows = flow[block * _LANES : (block + 1) * _LANES]
            for step in range(len(weather)):
                column = np.uintp(at + start + step)
                for lane in range(len(rows)):
                    rows[lane, column] = tile[step, lane]
