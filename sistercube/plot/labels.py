"""Words for readers, which the plots and the report share."""

import re
from collections.abc import Sequence

from sistercube.cube.units import parse

_POWERS = str.maketrans("23", "²³", "1")
_NORTHWARD = ("y", "lat", "latitude", "rlat", "northing")
_EASTWARD = ("x", "lon", "longitude", "rlon", "easting")


def map_dims(dims: Sequence[str]) -> tuple[str, str] | None:
    """The dimensions that run north and east, if there are both."""
    north, east = ([d for d in dims if d.lower() in names] for names in (_NORTHWARD, _EASTWARD))
    return (north[0], east[0]) if north and east else None


def readable_units(units: str | None) -> str:
    """Units as people print them: ``"m3 s-1"`` becomes ``"m³/s"``. Empty if there are none."""
    if units is None or units == "1":
        return ""
    unit = parse(str(units))
    if unit is None:
        return str(units)
    text = re.sub(r" (\(.*?\)|\w+)-(\d)", lambda m: f"/{m[1]}{m[2].translate(_POWERS)}", unit.name)
    return re.sub(r"(?<=[a-z])3", "³", text).replace("deg", "°").replace("_", "-")


def with_units(name: str, units: str | None) -> str:
    """An axis label."""
    return f"{name} ({readable_units(units)})" if readable_units(units) else name


def quantity(units: str | None) -> str:
    """What values in these units are, as far as the units tell."""
    unit = parse(str(units)) if units else None
    return "Discharge" if unit and (unit.period or unit.name == "mm") else "Value"


def percent(level: float) -> str:
    """A level as in ``"97.5 %"``."""
    return f"{100 * level:.6g}\N{NO-BREAK SPACE}%"
