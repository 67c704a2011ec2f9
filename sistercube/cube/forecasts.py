"""The forecaster's layout, (sister, issue_time, lead_time), with the valid `time` beside it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import check_units, in_calendar_of, match_problems
from sistercube.cube.arrays import as_array, as_numbers
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, MEMBER_NAMES, SISTER, TIME, Cube, describe
from sistercube.cube.time import (
    Step,
    checked_time,
    index_of,
    is_dated,
    label,
    span,
    time_step,
)
from sistercube.errors import InputError, Status

_ISSUE_NAMES = (ISSUE_TIME, "forecast_reference_time", "reference_time", "reftime", "init_time")
_LEAD_NAMES = (LEAD_TIME, "forecast_period", "leadtime", "lead", "step")
_ATTRS = {
    ISSUE_TIME: {**describe("time of issue"), "standard_name": "forecast_reference_time"},
    LEAD_TIME: {**describe("lead time"), "standard_name": "forecast_period"},
    TIME: {**describe("time for which the forecast is valid"), "standard_name": "time"},
}


def _find(cube: Any, names: tuple[str, ...], standard_name: str) -> str | None:
    """The dimension or coordinate that has one of these names, or else this CF standard name."""
    marked = [
        str(n) for n, c in cube.coords.items() if c.attrs.get("standard_name") == standard_name
    ]
    held = [name for name in (*names, *marked) if name in cube.dims or name in cube.coords]
    return next((name for name in held if name in cube.dims), held[0] if held else None)


def _issue_name(cube: Any) -> str | None:
    """What holds the times of issue. It is `time` if the valid times stand beside that."""
    name = _find(cube, _ISSUE_NAMES, "forecast_reference_time")
    if name is None and "valid_time" in cube.coords and TIME in cube.coords:
        same = cube["valid_time"].variable == cube[TIME].variable
        return None if same.all() else TIME
    return name


def is_forecast(cube: Any) -> bool:
    """Whether something is filed by time of issue. A series along its valid `time` is not."""
    if isinstance(cube, pd.Series | pd.DataFrame):
        return ISSUE_TIME in (*cube.index.names, *getattr(cube, "columns", ()))
    if not isinstance(cube, xr.DataArray | xr.Dataset):
        return False
    name = _issue_name(cube)
    if name is None or name in cube.dims:
        return name is not None
    return TIME not in cube.dims and _find(cube, _LEAD_NAMES, "forecast_period") is not None


def as_forecasts(given: Any, variable: str, what: str, step: Step | None = None) -> xr.DataArray:
    """Forecasts over (sister, issue_time, lead_time, ...), sorted, with their valid `time`.

    The dimensions may come under their other names, and one issue along its valid times. `sister`
    is there only if members were. ``step`` is the length of lead times that are given in steps.
    """
    array = as_numbers(given, variable, what)
    member = _find(array, (SISTER, *MEMBER_NAMES), "realization")
    if member in array.dims and member != SISTER:
        array = array.rename({member: SISTER})
    issue = _issue_name(array)
    if issue is None or (issue not in array.dims and array[issue].ndim and TIME in array.dims):
        raise InputError(
            f"there is no 'issue_time' dimension in {what}, only {list(array.dims)}; file the "
            "forecasts over (issue_time, lead_time), or give one forecast's time of issue with "
            ".assign_coords(issue_time=...)"
        )
    if issue != ISSUE_TIME:
        array = array.rename({issue: ISSUE_TIME})
    if "valid_time" in array.coords:
        array = array.drop_vars(TIME, errors="ignore") if TIME not in array.dims else array
        array = (
            array.drop_vars("valid_time") if TIME in array.dims else array.rename(valid_time=TIME)
        )
    if ISSUE_TIME not in array.dims and array[ISSUE_TIME].ndim:
        array = array.swap_dims({array[ISSUE_TIME].dims[0]: ISSUE_TIME})
    if ISSUE_TIME in array.dims and ISSUE_TIME in array.coords and ISSUE_TIME not in array.indexes:
        array = array.set_xindex(ISSUE_TIME)
    array = _along_lead_time(array, what, step)
    array = checked_time(array, what, ISSUE_TIME)
    if not is_dated(array.indexes[ISSUE_TIME]):
        raise InputError(
            f"issue_time in {what} must hold dates; convert it with pandas.to_datetime"
        )
    order = (SISTER, ISSUE_TIME, LEAD_TIME, ...)
    return with_valid_time(array.transpose(*order, missing_dims="ignore"))


def _along_lead_time(array: xr.DataArray, what: str, step: Step | None) -> xr.DataArray:
    """The array over `lead_time` as sorted time differences, and without its valid times."""
    name = _find(array, _LEAD_NAMES, "forecast_period")
    stated = None if name is None or name not in array.coords else array[name].variable
    if TIME in array.dims and (name in array.dims or array[ISSUE_TIME].size > 1):
        raise InputError(
            f"{what} have issue times and a dimension of valid times; file them over (issue_time, "
            "lead_time), or write them to a file and let sistercube.read do so"
        )
    if TIME in array.dims and is_dated(array):
        array = _from_issue_on(array, what)
        stated = None
    if TIME in array.coords and array[TIME].dtype.kind in "MO":
        stated = _lead_of_valid_times(array, stated, what)
    if stated is None:
        raise InputError(
            f"there are no lead times in {what}; label them as time differences, as in "
            ".assign_coords(lead_time=pandas.to_timedelta([1, 2], 'D'))"
        )
    if stated.ndim > 1:
        raise InputError(f"the lead times of {what} differ between issues; give all the same")
    leads = lead_times(stated, what, step)
    array = array.drop_vars([TIME, name], errors="ignore")
    if not stated.ndim:
        array = array.expand_dims(LEAD_TIME)
    elif stated.dims != (LEAD_TIME,):
        array = array.rename({stated.dims[0]: LEAD_TIME})
    array = array.assign_coords({LEAD_TIME: leads})
    return array if leads.is_monotonic_increasing else array.sortby(LEAD_TIME)


def _from_issue_on(array: xr.DataArray, what: str) -> xr.DataArray:
    """One forecast along its valid times, without the past and the padding that files add."""
    ahead = (array[TIME] >= array[ISSUE_TIME]).values.ravel()
    if array.chunks is None:
        ahead &= array.notnull().any([dim for dim in array.dims if dim != TIME]).values
    if not ahead.any():
        issue = label(array[ISSUE_TIME].values.flat[0])
        raise InputError(f"{what} have no value from their issue at {issue} on; check issue_time")
    return array.isel({TIME: ahead})


def _lead_of_valid_times(array: xr.DataArray, stated: xr.Variable | None, what: str) -> xr.Variable:
    """The lead times that the valid times imply. Any that are stated must agree with them."""
    implied = (array[TIME].variable - array[ISSUE_TIME].variable).astype("timedelta64[ns]")
    first = implied.isel({ISSUE_TIME: 0}, missing_dims="ignore")
    has_unit = stated is not None and (stated.dtype.kind == "m" or "units" in stated.attrs)
    agrees = bool((implied == first).all())
    if agrees and stated is not None and has_unit and stated.ndim <= 1:
        agrees = np.array_equal(lead_times(stated, what), first.values.ravel())
    if not agrees:
        raise InputError(
            f"the valid times of {what} are not their times of issue plus the same lead times; "
            "correct them, or drop them with .drop_vars('time')"
        )
    return first


def lead_times(lead: Any, what: str, step: Step | None = None) -> pd.TimedeltaIndex:
    """Lead times as time differences, from those or from numbers with a ``units`` attribute."""
    values, units = np.ravel(lead.values), str(lead.attrs.get("units", "")).strip().lower()
    if values.dtype.kind in "fiu":
        if units.rstrip("s") == "step" and step is not None and step.unit == "second":
            values, units = values * step.size, "seconds"
        if (length := unit_length(units)) is None:
            if units.rstrip("s") in ("month", "year"):
                raise InputError(
                    f"the lead times of {what} are in {units}, which differ in length; file the "
                    "forecasts by the time that they are valid for, over (time, lead_time)"
                )
            stated = f"are in {units!r}" if units else "have no unit, and could be hours or days"
            raise InputError(
                f"the lead times of {what} {stated}; give them as time differences, or set "
                "their attrs['units'] to 'hours' or 'days' (--units lead_time=days)"
            )
        values = np.round(values.astype(float) * length.total_seconds()).astype("timedelta64[s]")
    try:
        leads = pd.to_timedelta(values).as_unit("ns")
    except (TypeError, ValueError):
        raise InputError(
            f"the lead times of {what} are like {values[0]!r}; give them as time differences"
        ) from None
    faulty = leads[leads.isna() | leads.duplicated() | (leads < pd.Timedelta(0))]
    if len(faulty) or not len(leads):
        which = f"the lead time {lead_label(faulty[0])}" if len(faulty) else "no lead time"
        raise InputError(f"{what} have {which}; each must be given once, and not be negative")
    return leads


def unit_length(units: str) -> pd.Timedelta | None:
    """How long a unit of time is, if that is fixed and certain: an ``m`` may be a month."""
    units = units.strip().lower()
    if not units.isalpha() or units == "m":
        return None
    try:
        return pd.Timedelta(f"1 {'D' if units == 'd' else units}")
    except ValueError:
        return None


def lead_label(lead: Any) -> str:
    """One lead time as people write it, such as ``"3 days"`` or ``"6 hours"``."""
    lead = pd.Timedelta(lead)
    return "NaT" if pd.isna(lead) else str(Step(round(lead.total_seconds()), "second"))


def valid_times(cube: xr.DataArray | xr.Dataset) -> np.ndarray:
    """The time that each forecast is for, over (issue_time, lead_time)."""
    issues, leads = cube.indexes[ISSUE_TIME], cube.indexes[LEAD_TIME]
    lengths = leads.to_pytimedelta() if isinstance(issues, xr.CFTimeIndex) else leads.to_numpy()
    return np.add.outer(issues.to_numpy(), lengths)


def with_valid_time(cube: Cube) -> Cube:
    """Forecasts with the coordinate `time`, and with CF's names on all three kinds of time."""
    coords = {dim: (dim, cube.indexes[dim], _ATTRS[dim]) for dim in (ISSUE_TIME, LEAD_TIME)}
    coords[TIME] = ((ISSUE_TIME, LEAD_TIME), valid_times(cube), _ATTRS[TIME])  # type: ignore[assignment]
    return cube.assign_coords(coords)


def issues_as_time(forecasts: Cube) -> Cube:
    """Each lead time as a series along its issues, called `time`, for code that works on series."""
    series = forecasts.drop_vars(TIME, errors="ignore").rename({ISSUE_TIME: TIME})
    return series.assign_coords({TIME: series.indexes[TIME]})  # Without the marks of an issue.


def time_as_issues(series: Cube) -> Cube:
    """The reverse of `issues_as_time`."""
    return with_valid_time(series.rename({TIME: ISSUE_TIME}))


def at_valid_times(
    series: Any, forecasts: xr.DataArray, what: str, other: str, *, overlap: bool = True
) -> xr.DataArray:
    """Observations over (time, ...) as (issue_time, lead_time, ...), NaN where there is none.

    Those that have this layout already are matched by label. Stamps that never meet are refused,
    and with ``overlap`` so are observations of other dates altogether. Lazy input stays lazy.
    """
    if is_forecast(series):
        given = as_forecasts(series, "observed", what).drop_vars(TIME)
        given = given.reindex({dim: forecasts.indexes[dim] for dim in (ISSUE_TIME, LEAD_TIME)})
    else:
        given = _look_up(as_array(series, "observed", what), forecasts, what, other, overlap)
    check_units(given.attrs.get("units"), forecasts.attrs.get("units"), what, other)
    places = [dim for dim in given.dims if dim not in (ISSUE_TIME, LEAD_TIME)]
    return with_valid_time(match_problems(given, forecasts, what, other, places))


def _look_up(
    series: xr.DataArray, forecasts: xr.DataArray, what: str, other: str, overlap: bool
) -> xr.DataArray:
    issues, leads = forecasts.indexes[ISSUE_TIME], forecasts.indexes[LEAD_TIME]
    series = in_calendar_of(series, issues, what, other)
    held, valid, step = index_of(series), valid_times(forecasts), time_step(series)
    found = held.get_indexer(type(issues)(valid.ravel()))
    first, last = issues[0] + leads[0], issues[-1] + leads[-1]
    within = (valid >= held.to_numpy()[0]) & (valid <= held.to_numpy()[-1])
    if (found < 0).all() and (overlap or within.any()):
        remedy = "give both the same stamps" if within.any() else "give the same dates"
        raise InputError(
            f"there are no common time steps in {what} ({span(held)}) and {other} (valid from "
            f"{label(first)} to {label(last)}); {remedy}",
            Status.NO_DATA,
        )
    closest = pd.Timedelta(np.diff(leads).min()) if len(leads) > 1 else None
    # A few scattered readings do not show a step.
    if (
        step
        and closest is not None
        and len(held) > 9
        and pd.Timedelta(np.diff(held).min()) > closest
    ):
        raise InputError(
            f"the time steps differ: {step} in {what}, {lead_label(closest)} between the lead "
            f"times of {other}; resample one of them, or reindex {what} with NaN"
        )
    taken = series.variable.transpose(TIME, ...).isel({TIME: np.maximum(found, 0)})
    taken = taken.where(xr.Variable(TIME, found >= 0))
    values = taken.data.reshape(*valid.shape, *taken.shape[1:])
    coords = {n: c.variable for n, c in series.coords.items() if TIME not in c.dims}
    coords |= {ISSUE_TIME: issues, LEAD_TIME: leads}
    dims = (ISSUE_TIME, LEAD_TIME, *taken.dims[1:])
    return xr.DataArray(values, coords, dims, series.name, series.attrs)
