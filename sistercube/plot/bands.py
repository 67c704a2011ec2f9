"""The hydrograph and a forecast's fan: nested bands around the median, with the observations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import dated_like, match_problems
from sistercube.cube.arrays import as_array
from sistercube.cube.forecasts import at_valid_times, is_forecast
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, QUANTILE, TIME
from sistercube.cube.periods import PeriodLike, period_mask
from sistercube.cube.probabilities import intervals
from sistercube.cube.quantities import quantity_of
from sistercube.cube.time import index_of, is_dated, label, span, step_numbers, time_step
from sistercube.errors import InputError, collecting_warnings
from sistercube.plot import style
from sistercube.plot.labels import axis_title, percent
from sistercube.plot.scales import is_flashy, log_floor, set_log_scale
from sistercube.scores.distribution import median_of
from sistercube.scores.inputs import (
    PREDICTION,
    Prediction,
    aggregated_along,
    bands_of,
    level_position,
    pair_up,
    time_index,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OBSERVATIONS = "the observations"


def hydrograph(
    prediction: Prediction,
    observed: Any = None,
    *,
    levels: Iterable[float] | float | None = None,
    period: PeriodLike = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw nested bands, the median, observations, misses and the largest training value.

    Parameters
    ----------
    prediction
        One problem's prediction, or its quantiles over (time, quantile). Gaps are left open. Of
        forecasts, one lead time is drawn along its valid times, and several as by `forecast`. The
        result of `sistercube.bands` may have another dimension in the place of `time`.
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
    bands = bands_of(prediction, companions=["training_maximum", "quality_flag"])
    if observed is None and isinstance(prediction, xr.Dataset):
        observed = prediction.get("observed")
    along = aggregated_along(bands)
    if along is None and is_forecast(bands) and bands.sizes[LEAD_TIME] > 1:
        chosen = period_mask(period, time_index(bands[ISSUE_TIME].values)).values
        return forecast(bands[{ISSUE_TIME: chosen}], observed, levels=levels, log=log, ax=ax)
    if observed is None:
        observed = xr.full_like(bands.isel({QUANTILE: 0}, drop=True), np.nan, dtype=float)
    with collecting_warnings():  # Steps of the training may be drawn, though not scored.
        pairs = pair_up(bands, observed)
    bands = style.select_single(pairs.bands, (TIME, QUANTILE), PREDICTION)
    observed = style.select_single(pairs.observed, (TIME,), _OBSERVATIONS)
    labels, ax = pairs.times, style.axes(ax, (10, 4))
    is_axis = is_dated(labels) or labels.dtype.kind in "iu"
    bands = bands.assign_coords({TIME: labels}) if is_axis else bands
    shown = period_mask(period, bands).values
    bands = bands[shown].compute()
    x = _time_axis(ax, index_of(bands))
    if along and not is_dated(labels):
        ax.set_xlabel(style.literal(along[0].replace("_", " ").capitalize()))
    if not is_axis:
        ax.set_xticks(x, [style.literal(name) for name in labels[shown]])
    step = time_step(bands)
    # Nothing lies between one year's peak and the next one's, and issues may be unevenly spaced.
    are_apart = along == ["year"] or not is_axis or (step and step.per_year <= 1)
    longest_jump = 0 if are_apart else 2 if is_forecast(prediction) else 1
    gaps = np.flatnonzero(np.diff(step_numbers(bands)) > longest_jump) + 1
    _draw(ax, x, bands, observed[shown], gaps, levels, log)
    return ax


def forecast(
    prediction: Prediction,
    observed: Any = None,
    *,
    issue: Any = None,
    history: int | None = None,
    thresholds: Iterable[float] = (),
    levels: Iterable[float] | float | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one forecast's fan after the recent observations.

    Parameters
    ----------
    prediction
        One station's forecasts, over (issue_time, lead_time, quantile).
    observed
        Observations over time. Those that came after the issue are drawn too.
    issue
        The time of issue, such as ``"2024-03-01"`` or ``"2024-03-01T12:00"``. By default, the
        latest.
    history
        How many steps of observations lead up to the fan. By default, as long a time as it covers.
    thresholds
        Values to mark, such as warning levels.
    levels, log, ax
        As for `hydrograph`.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, sistercube as sc
    >>> coords = {"lead_time": pd.to_timedelta([1, 2], "D"), "quantile": [0.05, 0.95]}
    >>> bands = xr.DataArray([[4.0, 6.0], [3.0, 8.0]], coords)
    >>> sc.plot.forecast(bands.assign_coords(issue_time=pd.Timestamp("2024-03-01"))).get_title()
    'Issued 2024-03-01'
    """
    bands = bands_of(prediction, companions=["training_maximum", "quality_flag"])
    if not {ISSUE_TIME, LEAD_TIME} <= set(bands.dims):
        raise InputError(f"{PREDICTION} is not over (issue_time, lead_time); use plot.hydrograph")
    issues = time_index(bands[ISSUE_TIME].values)
    named = [issue == label(each) or issue == each for each in issues]
    if issue is not None and not any(named):
        raise InputError(
            f"no forecast was issued at {label(issue)}; choose one from {span(issues)}"
        )
    at = -1 if issue is None else named.index(True)
    bands = bands.isel({ISSUE_TIME: [at]})
    if observed is None and isinstance(prediction, xr.Dataset):
        observed = prediction.get("observed")
    observed = _observed_around(bands, observed, history)
    fan = style.select_single(bands, (LEAD_TIME, QUANTILE), PREDICTION).compute()
    fan = fan.swap_dims({LEAD_TIME: TIME}).drop_vars(LEAD_TIME).reindex({TIME: index_of(observed)})
    ax = style.axes(ax, (8, 4))
    for threshold in thresholds:
        ax.axhline(threshold, color=style.PURPLE, lw=1, label=f"threshold {threshold:g}")
    _draw(ax, _time_axis(ax, index_of(fan)), fan, observed, np.zeros(0, dtype=int), levels, log)
    ax.set_title(f"Issued {label(issues[at])}")
    return ax


def _observed_around(bands: xr.DataArray, observed: Any, history: int | None) -> xr.DataArray:
    """The observations that lead up to one forecast, and then those at its valid times."""
    valid, issued = time_index(bands[TIME].values), bands.indexes[ISSUE_TIME][0]
    if observed is None:
        return xr.DataArray(np.full(len(valid), np.nan), {TIME: valid})
    later = at_valid_times(observed, bands, _OBSERVATIONS, PREDICTION, overlap=False)
    values = style.select_single(later, (LEAD_TIME,), _OBSERVATIONS).values
    if is_forecast(observed):
        return xr.DataArray(values, {TIME: valid}, attrs=later.attrs)
    gauge = dated_like(as_array(observed, "observed", _OBSERVATIONS), valid)
    gauge = match_problems(gauge, bands, _OBSERVATIONS, PREDICTION)
    time = index_of(gauge)
    past = np.flatnonzero((time <= issued) & (time < valid[0]))
    if history is None:
        history = int(np.sum(time[past] >= issued - (valid[-1] - issued)))
    past = past[max(len(past) - history, 0) :]
    values = np.r_[style.select_single(gauge, (TIME,), _OBSERVATIONS)[past].values, values]
    return xr.DataArray(values, {TIME: time[past].append(valid)}, attrs=later.attrs)


def _draw(
    ax: Axes,
    x: np.ndarray,
    bands: xr.DataArray,
    observed: xr.DataArray,
    gaps: np.ndarray,
    levels: Iterable[float] | float | None,
    log: bool | None,
) -> None:
    """Bands, observations and the vertical axis. No band is drawn up to the steps in ``gaps``."""
    attrs, values = (bands.attrs, observed.attrs), observed.values
    held, lower, upper = intervals(bands[QUANTILE].values)
    chosen = style.chosen_levels(held, levels)
    if "quality_flag" in bands.coords and (flagged := np.ravel(bands["quality_flag"] > 0)).any():
        look: dict[str, Any] = {"color": style.FLAG, "lw": 3, "zorder": 0, "label": "flagged"}
        ax.vlines(
            x[np.broadcast_to(flagged, x.shape)], 0, 1, transform=ax.get_xaxis_transform(), **look
        )
    _draw_bands(ax, x, bands, gaps, held[chosen], lower[chosen], upper[chosen])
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
    ax.margins(x=0.005 if len(x) > 60 else 0.03)
    style.legend_below(ax)


def _draw_bands(
    ax: Axes,
    x: np.ndarray,
    bands: xr.DataArray,
    gaps: np.ndarray,
    levels: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    from matplotlib import colormaps

    x, values = np.insert(x, gaps, x[gaps]), np.insert(bands.values * 1.0, gaps, np.nan, axis=0)
    present = np.pad(~np.isnan(values[:, 0]), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    shades = colormaps["Blues"](np.linspace(0.55, 0.2 if len(levels) > 2 else 0.28, len(levels)))
    for at in reversed(range(len(levels))):
        low, high = values[:, lower[at]], values[:, upper[at]]
        ax.fill_between(x, low, high, color=shades[at], lw=0, label=percent(levels[at]))
        if alone.any():
            ax.vlines(
                x[alone],
                low[alone],
                high[alone],
                color=shades[at],
                lw=np.clip(200 / len(x), 4, 14),
                zorder=1,
            )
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
        ax.locator_params(axis="x", integer=True)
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
