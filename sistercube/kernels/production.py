"""The production store that the GR models share, in lanes and without calls to libm."""

from typing import Any

from sistercube.kernels.jit import kernel
from sistercube.kernels.lanes import where


@kernel(inline="always")
def moisture_change(level: Any, demand: Any) -> Any:
    """How far net rain (demand > 0) or net evaporation (demand < 0) moves the store.

    Level, demand and result are all shares of the store's capacity. With f = tanh|demand| and u the
    share that is out of reach (full, for rain; empty, for evaporation), the gain and the loss are
    one formula: (1 - u²) f / (1 + u f).
    """
    # The tanh is a Padé approximant at an eighth of the argument, doubled three times: right to
    # 1e-11. It stays a fraction p / q, so that the whole step takes a single division.
    y = min(max(demand, 0 - demand), 19) * 0.125
    square = y * y
    p = y * (1 + square * (1 / 9 + square * (1 / 945)))
    q = 1 + square * (4 / 9 + square * (1 / 63))
    for _ in range(3):
        p, q = 2 * p * q, p * p + q * q
    wet = demand > 0
    u = where(wet, level, 1 - level)
    return where(wet, 1 - level, 0 - level) * (1 + u) * p / (q + u * p)
