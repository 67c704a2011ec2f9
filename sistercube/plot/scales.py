"""When an axis of flows is logarithmic, and where it stops being so."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def is_flashy(values: np.ndarray) -> bool:
    """Whether flows would lie flat on a linear axis: nine in ten below a thirtieth of the peak."""
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() >= 0 and 30 * np.quantile(values, 0.9) < values.max())


def log_floor(observed: np.ndarray, median: np.ndarray) -> float:
    """The power of ten below which flows are as good as zero.

    A model's recession runs on through decades that no gauge resolves. The floor lies below nearly
    all positive observations, or else medians, but within five decades of the high flows.
    """
    for values in (observed, median):
        positive = values[np.isfinite(values) & (values > 0)]
        if positive.size:
            small, large = np.quantile(positive, [0.02, 0.99])
            return float(10 ** np.floor(np.log10(max(small, 1e-4 * large))))
    return 1.0


def set_log_scale(ax: Axes, values: np.ndarray, floor: float) -> None:
    """Make the vertical axis logarithmic, and linear below the floor if values lie there."""
    lowest = values[np.isfinite(values)].min(initial=np.inf)
    if floor <= lowest < np.inf:
        ax.set_yscale("log")
    else:
        ax.set_yscale("symlog", linthresh=floor, linscale=0.6)
        ax.set_ylim(bottom=-0.1 * floor if lowest >= 0 else None)
    ax.yaxis.set_major_formatter("{x:g}")
