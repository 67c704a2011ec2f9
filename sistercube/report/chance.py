"""How far a share of misses may stray from nominal by chance, when misses come in runs."""

import math

import numpy as np
from scipy.special import stdtrit

BLOCKS = 16
#: With fewer steps than this, the blocks say nothing.
FEWEST_STEPS = 2 * BLOCKS


def effective_size(flags: np.ndarray) -> float:
    """How many independent steps a series of flags is worth, by the method of batch means.

    The series is cut into blocks. The more their shares differ, the longer the runs are.
    """
    size, share = len(flags), np.count_nonzero(flags) / len(flags)
    edges = np.arange(BLOCKS + 1) * size // BLOCKS
    counts = np.add.reduceat(flags, edges[:-1], dtype=float)
    deviations = counts - share * (edges[1:] - edges[:-1])
    variance = BLOCKS / (BLOCKS - 1) * float(deviations @ deviations) / size**2
    return min(share * (1 - share) / variance, size) if variance else size


def limit(nominal: float, size: float, probability: float) -> float:
    """The quantile for ``probability`` of the share of misses among ``size`` independent steps.

    The arcsine makes a small share's spread nearly normal, and Student's t allows for ``size``
    being an estimate.
    """
    angle = math.asin(math.sqrt(nominal)) + stdtrit(BLOCKS - 1, probability) / math.sqrt(4 * size)
    return math.sin(min(max(angle, 0), math.pi / 2)) ** 2
