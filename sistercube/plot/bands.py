"""The hydrograph: nested bands around the median, with the observations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import align_observed
from sistercube.cube.names import QUANTILE, TIME
from sistercube.cube.periods import period_mask
from sistercube.cube.probabilities import intervals
from sistercube.cube.quantities import quantity_of
from sistercube.cube.time import index_of, is_dated, label, step_numbers
from sistercube.plot import style
from sistercube.plot.labels import axis_title, percent
from sistercube.plot.scales import is_flashy, log_floor, set_log_scale
from sistercube.scores.distribution import median_of
from sistercube.scores.inputs import PREDICTION, Prediction, bands_of, level_position

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def hydrograph(
    prediction: Prediction,
    observed: Any = None,
    *,
    levels: Iterable[float] | float | None = None,
    period: str | slice | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw nested bands, the median, observations, misses and the largest training value.

    Parameters
    ----------
    prediction
        One problem's prediction, or its quantiles over (time, quantile). Gaps are left open.
    observed
        Observations over time. By default, the prediction's own `observed`, if it has any.
    levels
        The bands to draw; by default, all. Misses are marked for the one nearest to 0.9.
    period
        The steps to draw.
    log
        Use a logarithmic axis, which turns linear below the smallest flows that are measured. By
        default it is used where a few floods would flatten everything else, but never for water
        levels or temperatures.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sistercube as sc
    >>> flow = xr.DataArray(2 + np.sin(np.arange(99) / 9), dims="time", attrs={"units": "m3 s-1"})
    >>> bands = flow * xr.DataArray([0.8, 1.2], coords={"quantile": [0.05, 0.95]})
    >>> sc.plot.hydrograph(bands, flow).get_ylabel()
    'Discharge (m³/s)'
    """
    bands = style.select_single(
        bands_of(prediction, companions=["training_maximum"]), (TIME, QUANTILE), PREDICTION
    )
    if observed is None and isinstance(prediction, xr.Dataset):
        observed = prediction.get("observed")
    attrs, values = [bands.attrs], np.full(bands.sizes[TIME], np.nan)
    if observed is not None:
        observed = align_observed(observed, bands, PREDICTION)
        attrs.append(observed.attrs)
        values = style.select_single(observed, (TIME,), "the observations").values
    shown = period_mask(period, bands).values
    bands, values = bands[shown].compute(), values[shown]
    held, lower, upper = intervals(bands[QUANTILE].values)
    chosen = style.chosen_levels(held, levels)

    ax = style.axes(ax, (10, 4))
    x = _time_axis(ax, index_of(bands))
    _draw_bands(ax, x, bands, held[chosen], lower[chosen], upper[chosen])
    if np.isfinite(values).any():
        missed, name = np.zeros(len(x), dtype=bool), "_no band"
        if chosen:
            at = chosen[level_position(held[chosen])]
            missed = (values < bands.values[:, lower[at]]) | (values > bands.values[:, upper[at]])
            name = f"outside {percent(held[at])}"
        size = float(np.clip(60 / np.sqrt(len(x)), 1.5, 4))
        ax.plot(x[~missed], values[~missed], "o", color=style.INK, ms=size, mew=0, label="observed")
        ax.plot(x[missed], values[missed], "x", color=style.VERMILION, ms=size + 1.5, label=name)
    drawn, quantity = np.column_stack([bands.values, values]), quantity_of(*attrs)
    if not quantity.signed and is_flashy(drawn) if log is None else log:
        set_log_scale(ax, drawn, log_floor(values, median_of(bands.values, bands[QUANTILE].values)))
    _draw_maximum(ax, bands.coords.get("training_maximum"))
    ax.set_ylabel(style.literal(axis_title(*attrs)))
    ax.margins(x=0.005)
    style.legend_below(ax)
    return ax


def _draw_bands(
    ax: Axes,
    x: np.ndarray,
    bands: xr.DataArray,
    levels: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    from matplotlib import colormaps

    # A row of NaN wherever the time axis skips steps, so that no band is drawn across.
    gaps = np.flatnonzero(np.diff(step_numbers(bands)) > 1) + 1
    x, values = np.insert(x, gaps, x[gaps]), np.insert(bands.values * 1.0, gaps, np.nan, axis=0)
    present = np.pad(~np.isnan(values[:, 0]), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    shades = colormaps["Blues"](np.linspace(0.55, 0.2 if len(levels) > 2 else 0.28, len(levels)))
    for at in reversed(range(len(levels))):
        low, high = values[:, lower[at]], values[:, upper[at]]
        ax.fill_between(x, low, high, color=shades[at], lw=0, label=percent(levels[at]))
        if alone.any():
            ax.vlines(x[alone], low[alone], high[alone], color=shades[at], lw=4, zorder=1)
    if 0.5 in bands[QUANTILE]:
        median = values[:, bands.get_index(QUANTILE).get_loc(0.5)]
        ax.plot(x, median, color=style.NAVY, lw=0.7, marker="_", markevery=alone, label="median")


def _draw_maximum(ax: Axes, maximum: xr.DataArray | None) -> None:
    if maximum is None or np.isnan(value := float(maximum.squeeze())):
        return
    label = f"training maximum, {value:.4g}"
    if value > ax.dataLim.ymax + ax.dataLim.height:
        # A distant record flood would flatten the rest.
        ax.set_ylim(ax.get_ylim())
        label += " (off scale)"
    ax.axhline(value, color=style.GREY, lw=1, ls="--", label=label)


def _time_axis(ax: Axes, time: Any) -> np.ndarray:
    """Set up the horizontal axis, and give each step's position on it."""
    from matplotlib import dates, ticker

    if not is_dated(time):
        ax.set_xlabel("Time step")
        return time.to_numpy()
    if isinstance(time, pd.DatetimeIndex):
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return time.to_numpy()
    # Matplotlib knows only the standard calendar, so others are drawn by step and labelled here.
    steps = step_numbers(time)
    names = dict(zip(steps, time, strict=True))
    new_years = steps[np.diff(time.year, prepend=time[0].year) > 0]
    ax.xaxis.set_major_locator(
        ticker.FixedLocator(new_years.tolist(), nbins=7)
        if len(new_years) > 2
        else ticker.MaxNLocator(6, integer=True)
    )
    ax.xaxis.set_major_formatter(lambda step, _: label(names.get(step, "")))
    ax.set_xlabel(f"Date ({time.calendar} calendar)")
    return steps
