"""Forecasts over (issue_time, lead_time): their labels, and the observations that they hold."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.forecasts import lead_times
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, TIME
from sistercube.cube.time import DAY, Step, label
from sistercube.errors import InputError, warn
from sistercube.readers import limits
from sistercube.readers.options import OBSERVED, Options
from sistercube.readers.parsing.time_axis import Axis, as_seconds, as_times, is_daily
from sistercube.readers.record import Record, in_memory
from sistercube.readers.source import Series, Source, Stamps


def _in_seconds(leads: Any) -> np.ndarray:
    return np.asarray(leads).astype("m8[s]").view("i8")


def _as_leads(seconds: np.ndarray) -> np.ndarray:
    return seconds.astype("m8[s]").astype("m8[ns]")


def lead_step(coords: Mapping[str, xr.Variable]) -> int:
    """The seconds that each value of a forecast stands for; a day at most for a lone one."""
    leads = _in_seconds(coords[LEAD_TIME].values)
    return int(np.gcd.reduce(np.diff(leads)) or np.gcd(leads[0], DAY))


def split_valid_times(issues: Stamps, valid: Stamps) -> tuple[np.ndarray, np.ndarray]:
    """The times of issue and the lead times of values that are valid at these times.

    An issue between two steps, as at 06:13, counts from the earlier one, so that all issues have
    the same lead times.
    """
    daily = is_daily(valid.values.ravel())
    issued, due = (s.values if daily else s.in_utc() for s in (issues, valid))
    step = int(np.gcd.reduce(due.ravel() - due.flat[0], initial=DAY))
    if (off := (issued - due.flat[0]) % step).any():
        earlier = issued // DAY * DAY if daily else issued - off
        issued = earlier if len(np.unique(earlier)) == len(np.unique(issued)) else issued
    return issued, _as_leads(due - issued)


def issue_or_valid_error(path: str, name: str) -> InputError:
    return InputError(
        f"{path}: {name!r} could be the time of issue or the valid time; add --column "
        f"'issue_time={name}' or --column 'time={name}' (columns= in Python)"
    )


def set_single_issue(source: Source, issues: Stamps) -> None:
    """Mark series over valid time as the one forecast that was issued at the first of these."""
    seconds = issues.values if is_daily(source.stamps.values) else issues.in_utc()
    source.coords[ISSUE_TIME] = xr.Variable((), as_times(seconds[:1], issues.calendar)[0])


def date_single_issue(source: Source, axis: Axis, options: Options) -> None:
    """Label one forecast's time of issue as the steps of its axis are labelled."""
    if axis.step.unit == "second":
        issued = as_seconds(source.coords[ISSUE_TIME].values.reshape(1))
        grain = min(axis.step.size if axis.length > 1 else 1, DAY)
        issued -= (issued - axis.first) % (DAY if axis.step.size >= DAY else grain)
        issued -= axis.step.size * (source.stamps.bounded or options.stamp == "end")
        source.coords[ISSUE_TIME] = xr.Variable((), as_times(issued, axis.calendar)[0])


def label_forecasts(source: Source, issues: Stamps, options: Options) -> Axis:
    """Sort an archive's issues and lead times, and give the axis that holds its valid times."""
    lead = source.coords[LEAD_TIME]
    leads = lead_times(lead, f"the forecasts in {source.path}").to_numpy()
    source.coords[LEAD_TIME] = xr.Variable(LEAD_TIME, np.sort(leads))
    step = lead_step(source.coords)
    issued = issues.values if step % DAY == 0 and is_daily(issues.values) else issues.in_utc()
    if (repeated := pd.Index(issued).duplicated()).any():
        row = int(repeated.argmax())
        raise InputError(
            f"{issues.place(row)}: duplicate issue "
            f"{label(as_times(issued, issues.calendar)[row])}; keep one forecast for each"
        )
    if options.stamp == "end":
        issued = issued - step
        source.notes.append(
            "stamps mark a step's end: each issue is dated by the step that it ends"
        )
    source.coords[ISSUE_TIME] = xr.Variable(ISSUE_TIME, as_times(np.sort(issued), issues.calendar))
    for dim, labels in ((ISSUE_TIME, issued), (LEAD_TIME, leads)):
        if (labels[1:] < labels[:-1]).any():
            for series in (series for series in source.series if dim in series.dims):
                series.data = np.take(series.data, np.argsort(labels), series.dims.index(dim))
    return _axis_of(_valid_seconds(source.coords), issues.calendar)


def _valid_seconds(coords: Mapping[str, xr.Variable]) -> np.ndarray:
    return as_seconds(coords[ISSUE_TIME].values)[:, None] + _in_seconds(coords[LEAD_TIME].values)


def _axis_of(seconds: np.ndarray, calendar: str | None) -> Axis:
    first = int(seconds.min())
    size = int(np.gcd.reduce(seconds.ravel() - first)) or DAY
    length = int(np.ptp(seconds)) // size + 1
    return Axis(Step(size, "second"), first if size % DAY else first // DAY * DAY, length, calendar)


def move_to_valid_times(source: Source, series: Series, calendar: str | None) -> Axis:
    """Take observations that are repeated beside each forecast, and lay them out over time."""
    valid = _valid_seconds(source.coords)
    if LEAD_TIME not in series.dims:
        valid = as_seconds(source.coords[ISSUE_TIME].values)
    axis = _axis_of(valid, calendar)
    if any(TIME in other.dims for other in source.series) or axis.length > limits.MAX_STEPS:
        raise InputError(
            f"{source.path}: {series.name!r} is filed by issue, and cannot be laid out over time; "
            "give the observations as --observed FILE"
        )
    array = xr.Variable(series.dims, np.asarray(series.data))
    array = array.transpose(ISSUE_TIME, LEAD_TIME, ..., missing_dims="ignore")
    shape, steps = array.shape[valid.ndim :], (valid.ravel() - valid.min()) // axis.step.size
    low, high = np.full((2, axis.length, *shape), np.nan)
    np.fmin.at(low, steps, array.values.reshape(-1, *shape))
    np.fmax.at(high, steps, array.values.reshape(-1, *shape))
    if (differs := ~np.isclose(low, high, equal_nan=True)).any():
        at = tuple(np.argwhere(differs)[0])
        raise InputError(
            f"{source.path}: {series.name!r} is both {low[at]:g} and {high[at]:g} for "
            f"{label(axis.values()[at[0]])}, so it is not the observation at each valid time; give "
            "the observations as --observed FILE, or name it with --column sister=NAME"
        )
    series.data, series.dims = low, (TIME, *map(str, array.dims[valid.ndim :]))
    return axis


def warn_of_running_totals(name: str, precipitation: xr.Variable) -> None:
    """Weather centres give precipitation as its total since the issue."""
    if precipitation.sizes.get(LEAD_TIME, 0) > 3 and in_memory(precipitation):
        changes = np.diff(precipitation.values, axis=precipitation.get_axis_num(LEAD_TIME))
        falls = changes < -1e-3 * np.fmax.reduce(precipitation.values, None)  # beyond packing
        if np.count_nonzero(changes > 0) > max(changes.size / 4, 8) and not falls.any():
            warn(
                f"{name}: precipitation never falls from one lead time to the next; if it is the "
                "total since the issue, give its differences instead"
            )


def date_daily_forecasts(record: Record, notes: list[str]) -> None:
    """Date daily forecasts as daily observations are: by their date, whatever the hour."""
    is_finer = record.has_series and record.axis.step.size < DAY
    if lead_step(record.coords) % DAY or is_finer:
        return
    issued, valid = as_seconds(record.coords[ISSUE_TIME].values), _valid_seconds(record.coords)
    days = issued // DAY * DAY
    leads = valid // DAY * DAY - days[:, None]
    if (valid % DAY).any() and np.all(np.diff(days) > 0) and (leads == leads[0]).all():
        notes.append("daily forecasts count for the date of their issue and of their valid time")
        record.coords[ISSUE_TIME] = xr.Variable(ISSUE_TIME, as_times(days, record.axis.calendar))
        record.coords[LEAD_TIME] = xr.Variable(LEAD_TIME, _as_leads(leads[0]))


def as_archive(record: Record) -> Record:
    """One forecast over valid time as an archive of one issue. Observations stay over time."""
    issue = record.coords[ISSUE_TIME].values.reshape(1)
    ahead = as_seconds(record.axis.values()) - as_seconds(issue)
    forecasts = {name: v for name, v in record.variables.items() if name != OBSERVED}
    is_used = ahead >= 0
    if all(variable.chunks is None for variable in forecasts.values()):
        held = (v.notnull().transpose(TIME, ...).values for v in forecasts.values())
        is_used &= sum(values.reshape(len(ahead), -1).any(1) for values in held) > 0
    if not is_used.any():
        raise InputError(
            f"{record.name} has no forecast after its time of issue, {label(issue[0])}; correct "
            "that, or leave the file out"
        )
    variables = dict(record.variables)
    for name, variable in forecasts.items():
        variable = variable.isel({TIME: np.flatnonzero(is_used)})
        at = variable.dims.index(TIME)
        dims = (*variable.dims[:at], ISSUE_TIME, LEAD_TIME, *variable.dims[at + 1 :])
        variables[name] = xr.Variable(dims, np.expand_dims(variable.data, at), variable.attrs)
    coords = {
        ISSUE_TIME: xr.Variable(ISSUE_TIME, issue),
        LEAD_TIME: xr.Variable(LEAD_TIME, _as_leads(ahead[is_used])),
    }
    return replace(record, variables=variables, coords=record.coords | coords)
