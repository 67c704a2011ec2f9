"""The times of a NetCDF file, in any CF calendar, with their bounds and lead times."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
import xarray as xr

from sistercube.cube.names import LEAD_TIME, TIME, listing
from sistercube.cube.time import DAY
from sistercube.errors import InputError
from sistercube.readers.formats.table.times import is_time_name
from sistercube.readers.options import Options
from sistercube.readers.parsing import dates
from sistercube.readers.parsing.time_axis import EPOCH, spread
from sistercube.readers.source import STANDARD, Source, Stamps

_SINCE = re.compile(r"\s*([a-zA-Z]+?)s?\s+since\s+(.+)")
_SECONDS = {"day": DAY, "d": DAY, "hour": 3600, "hr": 3600, "h": 3600, "minute": 60, "min": 60}
_SECONDS |= {"second": 1, "sec": 1, "s": 1, "week": 7 * DAY}
_FRACTIONS = {"millisecond": 10**3, "microsecond": 10**6, "nanosecond": 10**9}
_CALENDARS = {
    "standard": STANDARD,
    "gregorian": STANDARD,
    "365_day": "noleap",
    "366_day": "all_leap",
}


def _time_variable(path: str, dataset: xr.Dataset, options: Options) -> str:
    wanted = options.columns.get(TIME, ())
    if given := [name for name in wanted if name in dataset.variables or name in dataset.dims]:
        return given[0]
    ranks = {}
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        is_dated = _SINCE.match(str(attrs.get("units"))) is not None
        is_named = is_time_name(str(name)) and name not in ("period", "data", "valid")
        is_named = is_named or attrs.get("axis") == "T"
        if variable.ndim == 1 and (is_dated or is_named):
            is_used = any(
                variable.dims[0] in v.dims for k, v in dataset.data_vars.items() if k != name
            )
            is_valid_time = attrs.get("standard_name") == TIME or name == "valid_time"
            ranks[str(name)] = (
                is_used,
                variable.size > 1,
                is_dated,
                is_valid_time,
                is_named,
                name in dataset.dims,
            )
    if ranks:
        return max(ranks, key=ranks.__getitem__)
    if named := [str(dim) for dim in dataset.dims if is_time_name(str(dim)) and dim != "period"]:
        return named[0]
    raise InputError(
        f"{path} has no time dimension, only {listing(dataset.dims) or 'none at all'}; give a file "
        "of series, or name the dimension with --column time=NAME"
    )


def find_times(
    path: str, dataset: xr.Dataset, options: Options, notes: list[str]
) -> tuple[Stamps, str, list[str]]:
    """The times, their dimension, and the variables that hold them."""
    name = _time_variable(path, dataset, options)
    variable = dataset[name].variable
    if variable.ndim != 1 or not variable.size:
        raise InputError(f"{path}: {name!r} holds no series of times; give a file that has one")
    dim, values, attrs = str(variable.dims[0]), variable.values, variable.attrs
    used = [name] if name in dataset.variables else []

    def place(index: int) -> str:
        return f"{path}, {name}[{index}]"

    if values.dtype.kind in "SOUT" or "%Y%m%d" in str(attrs.get("units")):
        texts = values.astype("int64") if values.dtype.kind == "f" else values
        cells = np.array([v.decode() if isinstance(v, bytes) else str(v) for v in texts], object)
        return dates.parse(cells, place, options, notes), dim, used
    if not (sound := np.abs(values.astype(float)) < 9e18).all():
        raise InputError(f"{place(int(sound.argmin()))} is missing; give every step its time")
    if not _SINCE.match(str(attrs.get("units"))):
        if np.any(values % 1 != 0):
            raise InputError(
                f"{path}: {name!r} has no units such as 'days since 2000-01-01'; add them"
            )
        if f"{values.min():.0f}" >= "17000101" and 17e6 < values.min() <= values.max() < 23e6:
            cells = values.astype("int64").astype(str).astype(object)
            return dates.parse(cells, place, options, notes), dim, used
        return Stamps(values.astype("int64"), None, place), dim, used
    bounds = next(
        (b for b in (attrs.get("bounds"), "time_bnds", "time_bounds") if b in dataset.variables),
        None,
    )
    is_bounded = False
    if bounds is not None and set(dataset[bounds].sizes) > {dim}:
        used.append(bounds)
        edges = dataset[bounds].transpose(dim, ...).values.reshape(len(values), -1)
        own = dataset[bounds].attrs
        if is_bounded := bool(np.all(edges.max(1) > edges.min(1))):
            values, attrs = (
                edges.max(1),
                attrs | own if _SINCE.match(str(own.get("units"))) else attrs,
            )
    return replace(_decoded(path, values, attrs), place=place, bounded=is_bounded), dim, used


def _decoded(path: str, values: np.ndarray, attrs: Mapping[Any, Any]) -> Stamps:
    since = _SINCE.match(str(attrs["units"]))
    assert since is not None
    unit, calendar = since[1].lower(), str(attrs.get("calendar", "standard")).lower()
    try:
        origin = cftime.num2date(0, f"seconds since {since[2]}", calendar)
        start = int(cftime.date2num(origin, EPOCH, calendar))
        if unit in ("month", "year"):
            months = np.floor(values * (12 if unit == "year" else 1) + 1e-3).astype("int64")
            years, months = np.divmod(months + origin.month - 1, 12)
            pairs = zip(years + origin.year, months + 1, strict=True)
            firsts = [origin.replace(year=int(y), month=int(m), day=1) for y, m in pairs]
            seconds = np.asarray(cftime.date2num(firsts, EPOCH, calendar))
        elif unit in _FRACTIONS:
            seconds = start + (values + _FRACTIONS[unit] // 2) // _FRACTIONS[unit]
        else:
            # Single precision leaves fractions of a day a minute or so off.
            grain = 60 if values.dtype == np.float32 and _SECONDS[unit] > 60 else 1
            seconds = start + np.rint(values.astype(float) * _SECONDS[unit] / grain) * grain
        if np.abs(seconds).max() > 3e11:
            raise ValueError("times lie ten thousand years away")
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(
            f"{path}: times in {attrs['units']!r} and the {calendar!r} calendar cannot be read "
            f"({error}); correct those attributes"
        ) from None
    return Stamps(seconds.astype("int64"), _CALENDARS.get(calendar, calendar))


def decode_duration(values: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    """A coordinate that xarray stored as a duration, as a duration again."""
    unit = str(attrs.get("units", "")).removesuffix("s")
    if not str(attrs.get("dtype", "")).startswith("timedelta") or unit not in _SECONDS:
        return values
    del attrs["dtype"], attrs["units"]
    return (values * _SECONDS[unit]).astype("m8[s]").astype("m8[ns]")


def to_valid_times(source: Source, time_attrs: Mapping[Any, Any]) -> None:
    """Move forecasts that are filed by their time of issue to the time that they are valid for."""
    lead = source.coords.get(LEAD_TIME)
    said = f"{time_attrs.get('standard_name')} {time_attrs.get('long_name')} {source.spent[:1]}"
    if lead is None or not re.search(r"(?i)ref(erence)?[_ ]?time|init|issue", said):
        return
    unit = str(lead.attrs.get("units", "")).lower().removesuffix("s")
    if lead.dtype.kind == "m":
        ahead = np.atleast_1d(lead.values).astype("m8[s]").view("i8")
    elif unit in _SECONDS and source.stamps.calendar:
        ahead = np.rint(np.atleast_1d(lead.values) * _SECONDS[unit]).astype("int64")
    else:
        raise InputError(
            f"{source.path} is filed by time of issue, and its lead times have no units such as "
            "'hours' or 'days'; add them"
        )
    issued = source.stamps.values
    valid, where = np.unique(issued + ahead[:, None], return_inverse=True)
    where = where.reshape(len(ahead), -1)
    for series in source.series:
        along = series.dims.index(TIME)
        if LEAD_TIME in series.dims:
            axis = series.dims.index(LEAD_TIME)
            leads = (series.data[(slice(None),) * axis + ([i],)] for i in range(len(ahead)))
            moved = [spread(v, along, at, len(valid)) for v, at in zip(leads, where, strict=True)]
            series.data = np.concatenate(moved, axis)
        elif lead.ndim:
            shared = np.isin(issued, valid)
            kept = series.data[(slice(None),) * along + (np.flatnonzero(shared),)]
            series.data = spread(kept, along, np.searchsorted(valid, issued[shared]), len(valid))
    source.stamps = replace(source.stamps, values=valid, place=lambda index: source.path)
    source.notes.append(
        "forecasts are moved from their time of issue to the time they are valid for"
    )
