"""Words for readers, which the plots and the report share."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.quantities import Quantity, quantity_of
from sistercube.cube.units import parse

_POWERS = str.maketrans("23", "²³", "1")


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


def axis_title(*attrs: Mapping[Any, Any]) -> str:
    """What some series of one thing are, as far as their attributes tell, with the units."""
    units = next((each["units"] for each in attrs if each.get("units")), None)
    quantity, unit = quantity_of(*attrs), parse(str(units))
    is_flow = unit is not None and (unit.period or unit.name == "mm")
    is_known = quantity is not Quantity.SIGNED and (quantity.signed or is_flow)
    return with_units(quantity.capitalize() if is_known else "Value", units)


def percent(level: float) -> str:
    """A level as in ``"97.5 %"``."""
    return f"{100 * level:.6g}\N{NO-BREAK SPACE}%"


def lead_axis(leads: xr.DataArray) -> tuple[np.ndarray, str]:
    """Lead times as numbers, in the unit that suits them, and the title of their axis."""
    if leads.dtype.kind != "m":
        numbers = leads.values if leads.dtype.kind in "fiu" else np.arange(leads.size)
        return numbers, with_units("Lead time", leads.attrs.get("units"))
    hours = leads.values / np.timedelta64(1, "h")
    in_days = hours.max() > 96 or not np.any(hours % 24)
    return (hours / 24, "Lead time (days)") if in_days else (hours, "Lead time (hours)")
