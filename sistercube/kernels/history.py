"""Lags and running means that stop at a gap.

Arrays are (series, time). A run of values is broken by a NaN, and before any step that ``jump``
marks. Where a run is too short, its first value stands in for the lag and the mean covers what
there is, so that every step with a value has its predictors.
"""

import numpy as np

from sistercube.kernels.jit import kernel


@kernel()
def _steps_behind(values: np.ndarray, jump: np.ndarray, behind: np.ndarray) -> None:
    behind[0] = 0
    for t in range(1, values.size):
        behind[t] = 0 if jump[t] or np.isnan(values[t - 1]) else behind[t - 1] + 1


@kernel()
def lag(values: np.ndarray, jump: np.ndarray, steps: int) -> np.ndarray:
    """The value ``steps`` steps earlier."""
    result = np.empty(values.shape)
    behind = np.empty(values.shape[1], np.int64)
    for k in range(values.shape[0]):
        _steps_behind(values[k], jump, behind)
        for t in range(values.shape[1]):
            result[k, t] = (
                np.nan if np.isnan(values[k, t]) else values[k, t - min(steps, behind[t])]
            )
    return result


@kernel()
def running_mean(values: np.ndarray, jump: np.ndarray, steps: int) -> np.ndarray:
    """The mean of the last ``steps`` values, the present one included."""
    result = np.zeros(values.shape)
    length = values.shape[1]
    behind = np.empty(length, np.int64)
    for k in range(values.shape[0]):
        _steps_behind(values[k], jump, behind)
        # Each window is summed afresh. A running sum would make the last digits, and so a tree's
        # branch, depend on where the record starts.
        for back in range(min(steps, length)):
            total, source, reach = result[k, back:], values[k], behind[back:]
            for t in range(length - back):
                total[t] += source[t] if reach[t] >= back else 0.0
        for t in range(length):
            result[k, t] /= min(steps, behind[t] + 1)
    return result
