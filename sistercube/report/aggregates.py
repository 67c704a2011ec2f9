"""Monthly volumes, annual peaks and the flow-duration curve, with bands from traces."""

from calendar import month_abbr, month_name
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from sistercube.cube.names import TIME, TRACE
from sistercube.cube.time import water_years
from sistercube.cube.units import convert, parse
from sistercube.errors import InputError
from sistercube.method.fitted import draw_traces, restore_fit
from sistercube.plot.labels import axis_title, percent
from sistercube.plot.scales import log_floor
from sistercube.report.charts import Axis, Chart
from sistercube.report.run_files import Problem, Run
from sistercube.report.series import Series

#: A year's peak counts if so much of the year is there. A month's volume needs every step.
_ENOUGH_OF_A_YEAR = 0.9
_OWN_TRACES, _MOST_TRACES = 200, 500
_EXCEEDED = np.array([0.5, 1, 2, *range(5, 100, 5), 98, 99]) / 100


class Aggregate(NamedTuple):
    """The chart of one statistic, and how many observed values lay inside, below and above."""

    chart: Chart
    noun: str
    counts: np.ndarray


def traces_of(run: Run, problem: Problem) -> np.ndarray | None:
    """A problem's traces over (trace, time): those that the run stored, or a lone one's afresh."""
    traces = run.traces
    if run.has_volumes and traces is None and not run.has_many:
        with suppress(InputError):  # The fit is absent, too old, or of the user's own error model.
            fit = restore_fit(run.fit.compute(), "the fit")
            seed = run.settings.get("seed", 0)
            traces = draw_traces(fit, run.prediction.compute(), n_traces=_OWN_TRACES, seed=seed)
    if not run.has_volumes or traces is None:
        return None
    own = traces.isel(run.place(problem.number)).isel({TRACE: slice(_MOST_TRACES)})
    own = own.compute(scheduler="synchronous").reindex({TIME: run.layout.time})
    values = own.transpose(TRACE, TIME).values
    return values if np.isfinite(values[:, problem.series.banded]).all() else None


def draw_aggregates(run: Run, problem: Problem, traces: np.ndarray) -> list[Aggregate]:
    """The statistics that a dated series is long enough for. ``traces`` is over (trace, time)."""
    # The observations ride along as the last row, so that they are treated like any trace.
    rows = np.vstack([traces, problem.series.observed])
    drawings = (_monthly_volumes, _annual_peaks, _duration_curve)
    return [found for draw in drawings if (found := draw(run, problem.series, rows))]


def _monthly_volumes(run: Run, series: Series, rows: np.ndarray) -> Aggregate | None:
    """Of the months that have a band at every step. Anything but a flow is averaged."""
    time, unit = run.layout.time, parse(str(run.attrs.get("units")))
    name, title, to_volume = "Monthly means", axis_title(run.attrs), None
    if unit is not None and not run.quantity.signed:
        to, title = (
            ("mm", "Runoff (mm)") if unit.kind == "depth" else ("hm3", "Volume (million m³)")
        )
        ones = xr.DataArray(np.ones(len(time)), {TIME: time}, attrs={"units": unit.name})
        name, to_volume = "Monthly volumes", convert(ones, to).values
    months, volumes = 12 * np.asarray(time.year) + np.asarray(time.month) - 1, {}
    is_monthly, steps_a_day = run.steps_a_year == 12, run.steps_a_year / 365.25
    due = np.floor(np.asarray(time.days_in_month) * steps_a_day + 1e-6)
    for month in np.unique(months[series.banded]).tolist():
        steps = np.flatnonzero(months == month)
        if series.banded[steps].all() and (is_monthly or len(steps) >= due[steps[0]]):
            own = rows[:, steps]
            volumes[month] = own.mean(axis=1) if to_volume is None else own @ to_volume[steps]
    if not volumes:
        return None
    first, last = min(volumes), max(volumes)
    step = next(n for n in (1, 3, 6, 12, 24, 60, 120, 600, 12_000) if 7 * n > last - first + 1)
    ticks = range(-(-first // step) * step, last + 1, step)
    labels = [month_abbr[month % 12 + 1] if month % 12 else str(month // 12) for month in ticks]
    x = Axis("", first - 1, last + 1, list(zip(ticks, labels, strict=True)))
    return _draw_intervals(run, name, x, title, volumes, "months")


def _annual_peaks(run: Run, series: Series, rows: np.ndarray) -> Aggregate | None:
    """Years start in the month that the bands do. An observed year counts its observed steps."""
    start = run.layout.time[np.argmax(series.banded)].month
    years, peaks = water_years(run.layout.time, start), {}
    for year in np.unique(years).tolist():
        for steps in (series.banded & (years == year), series.scored & (years == year)):
            if steps.sum() >= _ENOUGH_OF_A_YEAR * run.steps_a_year:
                peaks[year] = rows[:, steps].max(axis=1)
    if not peaks:
        return None
    first, last = min(peaks), max(peaks)
    ticks = [(year, str(year)) for year in range(first, last + 1, (last - first) // 6 + 1)]
    title = "Year" if start == 1 else f"Year to the end of {month_name[start - 1]}"
    x = Axis(title, first - 0.6, last + 0.6, ticks)
    return _draw_intervals(run, "Annual peaks", x, axis_title(run.attrs), peaks, "years")


def _duration_curve(run: Run, series: Series, rows: np.ndarray) -> Aggregate | None:
    """Over the observed steps if those make most of a year, and else over all."""
    fewest = _ENOUGH_OF_A_YEAR * run.steps_a_year
    steps = series.scored if series.scored.sum() >= fewest else series.banded
    if steps.sum() < fewest:
        return None
    low, median, high, observed = _ends(run, np.quantile(rows[:, steps], 1 - _EXCEEDED, axis=1))
    x, drawn, title = 100 * _EXCEEDED, np.array([low, high, observed]), axis_title(run.attrs)
    if run.quantity.signed or np.nanmin(drawn) < 0:
        y = Axis.around(title, drawn)
    else:
        y = Axis.logarithmic(title, drawn, log_floor(series.observed, median))
    name = "Duration curve" if run.quantity.signed else "Flow-duration curve"
    chart = Chart(name, Axis.around("Share of the time that it is exceeded (%)", 0, 100), y)
    chart.add_band(x, low, high, "fan-1", f"{percent(run.layout.level)} band")
    chart.add_line(x, median, "median thin", "median")
    return _with_observations(chart, x, low, high, observed, "points")


def _ends(run: Run, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The band's ends and median over the traces, and the observed value, from (case, row)."""
    tail = (1 - run.layout.level) / 2
    return *np.quantile(values[:, :-1], [tail, 0.5, 1 - tail], axis=1), values[:, -1]


def _draw_intervals(
    run: Run, name: str, axis: Axis, title: str, cases: Mapping[int, np.ndarray], noun: str
) -> Aggregate:
    x, (low, median, high, observed) = np.array([*cases]), _ends(run, np.array([*cases.values()]))
    chart = Chart(
        name, axis, Axis.around(title, low, high, observed, [] if run.quantity.signed else 0)
    )
    half = 0.4 if len(x) > 20 else 0.25
    chart.add_boxes(x - half, x + half, low, high, "fan-1", f"{percent(run.layout.level)} band")
    dashes = np.add.outer(x, [-half, half, np.nan]).ravel()
    chart.add_line(dashes, median.repeat(3), "median thin", "median")
    return _with_observations(chart, x, low, high, observed, noun)


def _with_observations(
    chart: Chart, x: np.ndarray, low: np.ndarray, high: np.ndarray, observed: np.ndarray, noun: str
) -> Aggregate:
    sides = np.array([(low <= observed) & (observed <= high), observed < low, observed > high])
    size = "small" if len(observed) > 20 else ""
    chart.add_dots(x, np.where(sides[0], observed, np.nan), f"observed {size}", "observed")
    chart.add_dots(x, np.where(sides[0], np.nan, observed), f"missed {size}", "outside the band")
    return Aggregate(chart, noun, sides.sum(axis=1))
