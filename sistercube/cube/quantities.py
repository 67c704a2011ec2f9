"""What a series measures: a flow, whose zero means something, or a level above some datum."""

import re
from collections.abc import Mapping
from enum import StrEnum
from typing import Any

import xarray as xr

from sistercube.cube.units import parse


class Quantity(StrEnum):
    """The kinds of thing that are predicted. A value is its name in running text."""

    DISCHARGE = "discharge"
    WATER_LEVEL = "water level"
    TEMPERATURE = "temperature"
    #: An anomaly, a tidal velocity, or anything else that is as much at home below zero as above.
    SIGNED = "signed quantity"

    @property
    def signed(self) -> bool:
        """Whether zero is an arbitrary datum, so that neither a root nor a floor at zero fits."""
        return self is not Quantity.DISCHARGE


_LEVEL_WORDS = re.compile(
    r"\b(water ?level|level|stage|height|elevation|altitude|head|datum|water table|"
    r"wasserstand|pegel|niveau|hauteur|nivel|livello|waterstand)\b"
)
_FLOW_WORDS = re.compile(r"\b(discharge|runoff|(stream|in|out|base)?flow|precipitation|amount)\b")
_SIGNED_WORDS = re.compile(r"\b(anomaly|velocity|tendency)\b")
_LENGTH = r"(?:mm|cm|m|(?:milli|centi)?met(?:er|re)s?|ft|f(?:ee|oo)t)"
# A length above a named datum, such as "m a.s.l.", "mAOD", "m ü. M." or "m+NAP".
_ABOVE_DATUM = re.compile(
    rf"{_LENGTH}(?:above\w+|am?sl|msl|aod|od|ahd|bgl|nap|taw|ngf|(?:ü|ue)?nh?n|ü[ma]|slm|snm|"
    r"navd\d*|ngvd\d*)"
)


def quantity_of(*series: xr.DataArray | Mapping[Any, Any]) -> Quantity:
    """What some series of one thing measure, from their attributes. Unknown ones are discharge.

    >>> str(quantity_of({"units": "m"})), str(quantity_of({"units": "mm"}, {}))
    ('water level', 'discharge')
    >>> quantity_of({"units": "mm", "long_name": "stage"}).signed
    True
    """
    kinds = (_quantity(s.attrs if isinstance(s, xr.DataArray) else s) for s in series)
    return next((kind for kind in kinds if kind is not None), Quantity.DISCHARGE)


def _quantity(attrs: Mapping[Any, Any]) -> Quantity | None:
    """None where the attributes do not settle it."""
    if attrs.get("quantity") in list(Quantity):
        return Quantity(attrs["quantity"])
    names = (str(attrs.get(key, "")) for key in ("standard_name", "long_name"))
    words, units = " ".join(names).lower().replace("_", " "), str(attrs.get("units", ""))
    unit, plain = parse(units), re.sub(r"[\s.+_()]", "", units.lower())
    if unit.kind == "temperature" if unit else not units and "temperature" in words:
        return Quantity.TEMPERATURE
    if _SIGNED_WORDS.search(words):
        return Quantity.SIGNED
    if _ABOVE_DATUM.fullmatch(plain):
        return Quantity.WATER_LEVEL
    is_length = re.fullmatch(_LENGTH, plain) is not None
    if _FLOW_WORDS.search(words) and not _LEVEL_WORDS.search(words):
        return Quantity.DISCHARGE
    if _LEVEL_WORDS.search(words) and (is_length or not units or plain in ("in", "inch")):
        return Quantity.WATER_LEVEL
    # Millimetres alone are a depth of runoff for each step; no gauge's record of runoff is in feet.
    is_depth = unit is not None and unit.name == "mm"
    return Quantity.WATER_LEVEL if is_length and not is_depth else None
