"""From the order in which models compute to the order in which sisters are kept."""

import numpy as np

from sistercube.kernels.jit import lean_kernel
from sistercube.kernels.lanes import keep_loops_plain, lane_count

_LANES = lane_count(np.float64)


@lean_kernel
def unpack(block: np.ndarray, flow: np.ndarray, first: int) -> None:
    """Copy doubles (time, lane) into (sister, time), from step ``first`` on."""
    keep_loops_plain()
    source, tile = block.reshape(block.size), 128
    for start in range(0, len(block), tile):  # Tiles stay in the fastest cache.
        for lane in range(len(flow)):
            target, column = flow[lane, first + start :], source[start * _LANES + lane :]
            for step in range(min(tile, len(block) - start)):
                target[step] = column[step * _LANES]
