"""What an agency's or a forecasting system's name of a parameter means."""

import re

from sistercube.cube import units
from sistercube.cube.names import SISTER
from sistercube.readers.meaning.names import meaning, tokens
from sistercube.readers.meaning.vocabulary import (
    DISCHARGE,
    FLAG,
    LEVEL_WORDS,
    OTHER,
    WATER_LEVEL,
    WATER_TEMPERATURE,
)
from sistercube.readers.options import OBSERVED

#: A quantity, and whether it is observed or simulated, if that is told.
Holds = tuple[str, str | None]

#: Whole names, or their first word, that are no ordinary names of columns.
_CODES: dict[str, Holds] = {
    # The US National Weather Service
    **dict.fromkeys(("qin", "qine", "qme", "qr"), (DISCHARGE, None)),
    **dict.fromkeys(("sqin", "sqme"), (DISCHARGE, SISTER)),
    **dict.fromkeys(("map", "mapx", "fmap"), ("precipitation", None)),
    **dict.fromkeys(("mat", "fmat"), ("temperature", None)),
    "mape": ("pet", None),
    "stg": (WATER_LEVEL, OBSERVED),
    "sstg": (WATER_LEVEL, SISTER),
    # WISKI and Delft-FEWS
    **dict.fromkeys(("h", "w", "s", "sg"), (WATER_LEVEL, None)),
    **dict.fromkeys(("wt", "tw", "twater"), (WATER_TEMPERATURE, None)),
    "n": ("precipitation", None),
    "lt": ("temperature", None),
}
_DUTCH_ORIGINS = {"meting": OBSERVED, "gemeten": OBSERVED, "berekend": SISTER}
_DUTCH_ORIGINS |= {"voorspeld": SISTER, "verwacht": SISTER}
_UNIT_SPELLINGS = {"cfsd": "cfs", "cmsd": "cms", "[ft_i]3/s": "cfs", "[cft_i]/s": "cfs"}
_UNIT_SPELLINGS |= {"cel": "degC", "[degf]": "degF", "[in_i]": "in", "[ft_i]": "ft"}


def plain_unit(text: str | None) -> str | None:
    """A unit as the rest of the package spells it, or None for a mark that there is none."""
    text = (text or "").strip()
    text = _UNIT_SPELLINGS.get(text.lower(), text).strip("[]() ")
    # A "³" seldom survives a change of encoding.
    text = re.sub(r"^m(?:\ufffd+|\?|Â³|ï¿½)/s$", "m3/s", text)
    return units.canonical(text) if text.strip("-?") and text.lower() != "unknown" else None


def what_it_holds(name: str, unit: str | None) -> Holds:
    """The quantity of a parameter, by its name or else by its unit."""
    words = tokens(name)
    said = meaning(" ".join(words) + (f" [{unit}]" if unit else ""))
    origin = said.origin or next((_DUTCH_ORIGINS[w] for w in words if w in _DUTCH_ORIGINS), None)
    quantity = said.quantity
    if quantity is None and words and words[0] in _CODES:
        quantity, usual = _CODES[words[0]]
        origin = origin or usual
    elif quantity in (OTHER, WATER_LEVEL) and {*LEVEL_WORDS, "height"} & set(words):
        quantity = WATER_LEVEL
    parsed = units.parse(unit or "")
    is_flow_unit = parsed is not None and parsed.kind == "volume" and parsed.period is not None
    if quantity is None and is_flow_unit:
        quantity = DISCHARGE
    if quantity in (None, FLAG) or not _suits(quantity, unit):
        return OTHER, origin
    return str(quantity), origin


def most_telling(meanings: list[Holds]) -> Holds:
    """Of what a parameter's several names say, the first. "Tw" goes before "Temperature"."""
    return min(meanings, key=lambda said: (said[0] == OTHER, said[0] == "temperature"))


def _suits(quantity: str | None, unit: str | None) -> bool:
    """Whether a unit leaves a name credible, as mg/l does not for "P", nor m/s for "flow"."""
    if unit is None or quantity in (WATER_LEVEL, OTHER):
        return True
    parsed = units.parse(unit)
    if parsed is None:
        return quantity == DISCHARGE
    if quantity in ("temperature", "tmin", "tmax", WATER_TEMPERATURE):
        return parsed.kind == "temperature"
    if quantity == DISCHARGE:
        return parsed.kind != "temperature" and parsed.name not in ("m", "m s-1", "cm")
    return parsed.kind == "depth"
