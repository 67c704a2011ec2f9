"""The times of a NetCDF file, in any CF calendar, with their zone and their bounds."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
import xarray as xr

from sistercube.cube.names import TIME, listing
from sistercube.cube.time import DAY
from sistercube.errors import InputError
from sistercube.readers.formats.table.times import is_time_name
from sistercube.readers.options import Options
from sistercube.readers.parsing import dates
from sistercube.readers.parsing.time_axis import EPOCH
from sistercube.readers.parsing.zones import ZONES
from sistercube.readers.source import STANDARD, Stamps

_SINCE = re.compile(r"(?i)\s*([a-z]+)\s+(?:since|after|from)\s+(.+?)\s*")
_ORIGIN = re.compile(
    r"(?i)(-?\d+-\d+-\d+(?:[ T]+\d+(?::\d+)*(?:\.\d*)?)?) *([a-z]*) *(?:([-+]?)(\d\d?):?(\d\d)?)?"
)
_SECONDS = {"day": DAY, "d": DAY, "hour": 3600, "hr": 3600, "h": 3600, "minute": 60, "min": 60}
_SECONDS |= {"second": 1, "sec": 1, "s": 1, "week": 7 * DAY}
_FRACTIONS = {"millisecond": 10**3, "microsecond": 10**6, "nanosecond": 10**9}
_FRACTIONS |= {"ms": 10**3, "msec": 10**3, "millisec": 10**3, "us": 10**6, "ns": 10**9}
_CALENDARS = {
    "standard": STANDARD,
    "gregorian": STANDARD,
    "365_day": "noleap",
    "366_day": "all_leap",
}


def is_dated(variable: xr.Variable) -> bool:
    return _SINCE.fullmatch(str(variable.attrs.get("units"))) is not None


def _time_variable(path: str, dataset: xr.Dataset, options: Options) -> str:
    wanted = options.columns.get(TIME, ())
    if given := [name for name in wanted if name in dataset.variables or name in dataset.dims]:
        return given[0]
    ranks = {}
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        is_named = is_time_name(str(name)) and name not in ("period", "data", "valid")
        is_named = is_named or attrs.get("axis") == "T"
        if variable.ndim == 1 and (is_dated(variable) or is_named):
            is_used = any(
                variable.dims[0] in v.dims for k, v in dataset.data_vars.items() if k != name
            )
            is_valid_time = attrs.get("standard_name") == TIME or name == "valid_time"
            ranks[str(name)] = (
                is_used,
                variable.size > 1,
                is_dated(variable),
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
    stamps, dim = read_times(path, name, variable, options, notes), str(variable.dims[0])
    used = [name] if name in dataset.variables else []
    names = (variable.attrs.get("bounds"), "time_bnds", "time_bounds")
    bounds = next((b for b in names if b in dataset.variables), None)
    if bounds is not None and is_dated(variable) and set(dataset[bounds].sizes) > {dim}:
        used.append(bounds)
        edges = dataset[bounds].transpose(dim, ...).values.reshape(variable.size, -1)
        if np.all(edges.max(1) > edges.min(1)) and not _are_instants(dataset, dim):
            own = dataset[bounds].attrs if is_dated(dataset[bounds].variable) else {}
            ends = decode_times(path, edges.max(1), variable.attrs | own)
            stamps = replace(ends, place=stamps.place, bounded=True)
    return stamps, dim, used


def _are_instants(dataset: xr.Dataset, dim: str) -> bool:
    """Whether the values hold for their stamps alone, whatever bounds those have."""
    methods = " ".join(str(v.attrs.get("cell_methods")) for v in dataset.variables.values())
    return set(re.findall(rf"\b(?:time|{re.escape(dim)}): *(\w+)", methods)) == {"point"}


def read_times(
    path: str, name: str, variable: xr.Variable, options: Options, notes: list[str]
) -> Stamps:
    """The times that a variable holds, as CF has them, as text, as compact dates or as steps."""
    values, units = np.ravel(variable.values), str(variable.attrs.get("units"))

    def place(index: int) -> str:
        return f"{path}, {name}[{index}]"

    if values.dtype.kind in "SOUT" or "%Y%m%d" in units:
        texts = values.astype("int64") if values.dtype.kind == "f" else values
        cells = np.array([v.decode() if isinstance(v, bytes) else str(v) for v in texts], object)
        return dates.parse(cells, place, options, notes)
    if not (sound := np.abs(values.astype(float)) < 9e18).all():
        raise InputError(f"{place(int(sound.argmin()))} is missing; give every step its time")
    if is_dated(variable):
        return replace(decode_times(path, values, variable.attrs), place=place)
    if np.any(values % 1 != 0) or re.search(r"(?i)since|\d{4}-\d", units):
        raise InputError(f"{path}: {name!r} has no units such as 'days since 2000-01-01'; add them")
    if 17e6 < values.min() <= values.max() < 23e6:
        return dates.parse(values.astype("int64").astype(str).astype(object), place, options, notes)
    return Stamps(values.astype("int64"), None, place)


def _split_zone(origin: str) -> tuple[str, int]:
    """The origin of CF times as local time, and the seconds that its zone is ahead of UTC."""
    if (match := _ORIGIN.fullmatch(origin)) is None:
        return origin, 0
    local, zone, sign, hours, minutes = match.groups()
    ahead = (int(hours or 0) * 60 + int(minutes or 0)) * (-60 if sign == "-" else 60)
    return local, ZONES.get(zone.lower(), 0) * 3600 + ahead


def decode_times(path: str, values: np.ndarray, attrs: Mapping[Any, Any]) -> Stamps:
    """CF times as local times with their offset, so that a daily value stays on its day."""
    since = _SINCE.fullmatch(str(attrs["units"]))
    assert since is not None
    unit, calendar = since[1].lower(), str(attrs.get("calendar", "standard")).lower()
    unit = unit if unit in _SECONDS | _FRACTIONS else unit.removesuffix("s")
    local, ahead = _split_zone(since[2])
    try:
        origin = cftime.num2date(0, f"seconds since {local}", calendar)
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
    offsets = np.broadcast_to(ahead, values.shape)
    return Stamps(seconds.astype("int64"), _CALENDARS.get(calendar, calendar), offsets=offsets)


def decode_duration(values: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    """A coordinate that xarray stored as a duration, as a duration again."""
    unit = str(attrs.get("units", "")).removesuffix("s")
    if not str(attrs.get("dtype", "")).startswith("timedelta") or unit not in _SECONDS:
        return values
    del attrs["dtype"], attrs["units"]
    return (values * _SECONDS[unit]).astype("m8[s]").astype("m8[ns]")
