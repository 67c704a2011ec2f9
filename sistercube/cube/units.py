"""Units of water and temperature: their UDUNITS spelling, and conversion between them.

A table of our own serves here rather than a units library, because hydrologists write ``ls-1``,
``cumecs`` and ``mm/j``, because a month is not a twelfth of a year, and because every command
needs this module at once.
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import xarray as xr

from sistercube.errors import InputError

Kind = Literal["depth", "volume", "temperature"]
_DAY = 86400.0
_FOOT = 0.3048

# Spelling: pattern, kind, and size in millimetres or cubic metres.
_AMOUNTS: dict[str, tuple[str, Kind, float]] = {
    "mm": (r"mm|millimet(?:er|re)s?", "depth", 1.0),
    "0.1 mm": (r"0[.,]1mm|1/10mm", "depth", 0.1),
    "cm": (r"cm", "depth", 10.0),
    "m": (r"m|met(?:er|re)s?(?:ofwaterequivalent)?|mofwaterequivalent", "depth", 1000.0),
    "in": (r"in|inch|inches", "depth", 25.4),
    "ft": (r"ft|f(?:ee|oo)t", "depth", 1000 * _FOOT),
    "kg m-2": (r"kgm-2|kg/m2", "depth", 1.0),
    "m3": (r"m3|cbm|cubicmet(?:er|re)s?|met(?:er|re)s?3", "volume", 1.0),
    "l": (r"l|lit(?:er|re)s?|dm3", "volume", 1e-3),
    "ft3": (r"ft3|f(?:ee|oo)t3|cuft|cubicf(?:ee|oo)t", "volume", _FOOT**3),
    "1000 ft3": (r"1000ft3", "volume", 1e3 * _FOOT**3),
    "Ml": (r"ml|megalit(?:er|re)s?|dam3", "volume", 1e3),
    "hm3": (r"hm3|mcm|gl", "volume", 1e6),
    "km3": (r"km3", "volume", 1e9),
    "acre_foot": (r"acre-?f(?:ee|oo)?t|ac-?ft", "volume", 43560 * _FOOT**3),
}
# Spelling: pattern and seconds. Months and years take their length from the calendar.
_PERIODS: dict[str, tuple[str, float]] = {
    "s": (r"s|sec|secs|sek|seconds?", 1.0),
    "min": (r"min|minutes?", 60.0),
    "h": (r"h|hr|hrs|hours?", 3600.0),
    "d": (r"d|days?|j|jour|tag|dia|dygn", _DAY),
    "week": (r"wk|week", 7 * _DAY),
    "month": (r"mo|mon|mth|month|mois|monat|mes", math.nan),
    "year": (r"a|y|yr|year|an|jahr", math.nan),
}
# Spelling: pattern, and the scale and offset that give degrees Celsius.
_TEMPERATURES = {
    "degC": (r"(?:°|o|deg|degrees?|grad)?(?:c|celsius|celcius)", 1.0, 0.0),
    "K": (r"(?:°|deg|degrees?)?(?:k|kelvins?)", 1.0, -273.15),
    "degF": (r"(?:°|o|deg|degrees?)?(?:f|fahrenheit)", 5 / 9, -160 / 9),
}
_ABBREVIATIONS = {"cms": "m3/s", "cumec": "m3/s", "cumecs": "m3/s", "cfs": "ft3/s"}
_ABBREVIATIONS |= {"cusec": "ft3/s", "cusecs": "ft3/s", "lps": "l/s", "kcfs": "1000ft3/s"}
_PER_AREA = re.compile(r"(l|m3)(?:/s/km2|/\(?skm2\)?|s-1km-2|skm2)")


@dataclass(frozen=True)
class Unit:
    """An amount per period. Without a period, the amount is per time step."""

    name: str
    kind: Kind
    size: float
    period: str | None = None
    offset: float = 0.0


@lru_cache(maxsize=4096)
def parse(text: str) -> Unit | None:
    """The unit that a text spells, or None if it is not a known one of water or temperature."""
    plain = unicodedata.normalize("NFKC", text).lower().replace("−", "-").strip()
    plain = re.sub(r"(?<![a-z])per(?![a-z])", "/", plain)
    plain = re.sub(r"[\s_*^·{}]|\.(?!\d)", "", plain)
    plain = _ABBREVIATIONS.get(plain, plain)
    for name, (pattern, scale, offset) in _TEMPERATURES.items():
        if re.fullmatch(pattern, plain):
            return Unit(name, "temperature", scale, offset=offset)
    if match := _PER_AREA.fullmatch(plain):
        return Unit(f"{match[1]} s-1 km-2", "depth", _AMOUNTS[match[1]][2] * 1e-3, "s")
    for name, (pattern, kind, size) in _AMOUNTS.items():
        if re.fullmatch(rf"(?:{pattern})(?:/(?:time)?step|/dt|/ts)?", plain):
            return Unit(name, kind, size)
    for name, (pattern, kind, size) in _AMOUNTS.items():
        match = re.fullmatch(rf"(?:{pattern})(?:[/(]+([1-9]\d*)?)?([a-z]+)\)?(?:-?1)?", plain)
        if match and (period := _period(match[2])):
            count = int(match[1] or 1)
            per = period if count == 1 else f"({count} {period})"
            return Unit(f"{name} {per}-1", kind, size / count, period)
    return None


def _period(text: str) -> str | None:
    return next((name for name, (form, _) in _PERIODS.items() if re.fullmatch(form, text)), None)


def canonical(text: str) -> str:
    """The UDUNITS spelling of a unit. Text that is not a known unit is returned as it is.

    >>> canonical("m³/s"), canonical("mm/day"), canonical("mg/l")
    ('m3 s-1', 'mm d-1', 'mg/l')
    """
    unit = parse(text)
    return text if unit is None else unit.name


def same_units(first: str | None, second: str | None) -> bool:
    """Whether numbers in one unit stand unchanged in the other. None agrees with anything."""
    if first is None or second is None:
        return True
    a, b = parse(first), parse(second)
    if a is None or b is None:
        return first.strip() == second.strip()
    alike = (a.kind, a.period, a.offset) == (b.kind, b.period, b.offset)
    return alike and math.isclose(a.size, b.size)


def convert(
    array: xr.DataArray, to: str, *, area: float | xr.DataArray | None = None
) -> xr.DataArray:
    """Convert an array from its ``units`` attribute to another unit. Lazy input stays lazy.

    Parameters
    ----------
    array
        The values. Without a ``units`` attribute they are taken to be in ``to`` already.
    to
        The new unit. An amount without a period, such as ``"mm"``, is per time step.
    area
        Catchment area in km², to go between depths and volumes. By default, the array's ``area``
        coordinate.
    """
    source = array.attrs.get("units")
    if same_units(source, to):
        return array.assign_attrs(units=canonical(to))
    old, new = parse(str(source)), parse(to)
    what = f"{array.name or 'the values'} from {source} to {to}"
    if old is None or new is None or (old.kind == "temperature") != (new.kind == "temperature"):
        raise InputError(
            f"cannot convert {what}; if the unit is wrongly stated, give the right one with "
            f"--units {array.name or 'observed'}=UNIT (units= in Python)"
        )
    factor: float | xr.DataArray = old.size / new.size
    if old.period != new.period:
        factor = factor * (_seconds(new.period, array, what) / _seconds(old.period, array, what))
    if old.kind != new.kind:
        cubic_metres_per_mm = 1000.0 * _area(array, area, what)
        factor = factor * cubic_metres_per_mm ** (1 if old.kind == "depth" else -1)
    with xr.set_options(arithmetic_join="exact"):
        result = array * factor
    if old.offset != new.offset:
        result = result + (old.offset - new.offset) / new.size
    result.name, result.attrs = array.name, {**array.attrs, "units": new.name}
    return result


def _area(
    array: xr.DataArray, area: float | xr.DataArray | None, what: str
) -> float | xr.DataArray:
    area = array.coords.get("area") if area is None else area
    if area is None:
        raise InputError(
            f"converting {what} takes the catchment's area; give it in km² with --area "
            "(area= in Python), or per station with --stations"
        )
    if not isinstance(area, xr.DataArray):
        return area
    labels = {dim: array[dim] for dim in area.indexes if dim in array.indexes}
    return area.reset_coords(drop=True).reindex(labels)


def _seconds(period: str | None, array: xr.DataArray, what: str) -> float | xr.DataArray:
    """The length of a period, or of the array's time step: a number, or one for each step."""
    if period is not None and not math.isnan(_PERIODS[period][1]):
        return _PERIODS[period][1]
    time = array.coords.get("time")
    if time is None or time.dtype.kind not in "MO" or (period is None and time.size < 2):
        raise InputError(f"converting {what} takes the time step, which the times do not show")
    time = time.reset_coords(drop=True)
    if period is None:
        step = float(np.diff(time.values).astype("timedelta64[s]").astype(float).min())
        if 28 * _DAY <= step <= 31 * _DAY:
            period = "month"
        elif 360 * _DAY <= step <= 366 * _DAY:
            period = "year"
        else:
            return step
    days = time.dt.days_in_month if period == "month" else time.dt.days_in_year
    return days * _DAY
