"""From the order in which models compute to the order in which sisters are kept."""

import numpy as np

from sistercube.kernels.jit import kernel

_TILE = 128


@kernel()
def unpack(block: np.ndarray, flow: np.ndarray) -> None:
    """Copy (time, lane) into (sister, time), in tiles that stay in the fastest cache."""
    for first in range(0, len(block), _TILE):
        tile = block[first : first + _TILE]
        for lane in range(len(flow)):
            target = flow[lane, first : first + _TILE]
            for t in range(len(target)):
                target[t] = tile[t, lane]
