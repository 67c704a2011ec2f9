"""What a name such as ``Qobs [m³/s]`` says of its column, and which names a pattern picks."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache

from sistercube.cube import units
from sistercube.cube.names import LEAD_TIME, METHOD_DIMS, PERIODS, SISTER, SISTERS
from sistercube.cube.quantities import quantity_of
from sistercube.readers.meaning import vocabulary as words
from sistercube.readers.meaning.vocabulary import (
    DISCHARGE,
    FLAG,
    OTHER,
    WATER_LEVEL,
    WATER_TEMPERATURE,
)
from sistercube.readers.options import KEY_ROLES, OBSERVED, SERIES_ROLES
from sistercube.readers.parsing.cells import fold, is_missing

_QUANTITY_OF = {word: name for name, group in words.QUANTITIES.items() for word in group}
_QUALIFIERS = words.OBSERVED_WORDS | words.SIMULATED_WORDS | words.MEAN_WORDS
_QUALIFIERS |= words.MINIMUM_WORDS | words.MAXIMUM_WORDS | {"flag", "tot"}
_KNOWN = _QUANTITY_OF.keys() | _QUALIFIERS | words.NEUTRAL_WORDS | words.POTENTIAL_WORDS
_KNOWN |= {"h2o"}
#: What a qualifier may be glued to, as in "Qobs".
_HEADS = _QUANTITY_OF.keys() | {"h", "wl", "tw"}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_GLUED_UNIT = re.compile(r"(?i)(q|qobs|qsim|p|e|pet|etp|flow)(mm|mmd|ls|m3s|cms|cfs)")
# Other suffixes that spell a unit, such as "ml" or "m", usually mean something else.
_SUFFIX_UNITS = re.compile(r"mm|mm (d|h|month)-1|(m3|l|ft3|kg m-2) s-1|(m3|Ml) d-1|l s-1 km-2")
_USGS_DISCHARGE = re.compile(r"(?:\w+_)?00060(?:_(?:00003|00000|00011|mean|inst))?")
#: The codes of its other parameters and statistics, which only look like a family of sisters.
_USGS_OTHER = re.compile(r"(?:x_|\d+_)?00\d{3}_(?:000[01]\d|mean|minimum|maximum)")
_LIKE_A_UNIT = re.compile(r"[^\W\d][\d²³]?\s*/\s*\w|\w [a-z]{1,3}-[123]\b|%")
LONGEST_NAME = 200


@dataclass(frozen=True)
class Meaning:
    """A name taken apart. ``label`` holds the words that tell it from others of its kind."""

    quantity: str | None = None
    #: `OBSERVED`, `SISTER`, or None if the name does not say.
    origin: str | None = None
    unit: str | None = None
    label: tuple[str, ...] = ()
    #: A mean, median, minimum or maximum.
    is_summary: bool = False


@lru_cache(maxsize=4096)
def tokens(name: str) -> tuple[str, ...]:
    """The words and numbers of a name."""
    found: list[str] = []
    for run in re.findall(r"[^\W_]+", unicodedata.normalize("NFC", name[:LONGEST_NAME])):
        if fold(run) in _KNOWN:
            found.append(fold(run))
        else:
            spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", run)
            found += re.findall(r"\d+|[^\W\d]+", fold(spaced))
    return tuple(found)


def without_brackets(name: str) -> str:
    return _BRACKETS.sub("", name[:LONGEST_NAME]).strip()


def without_unit(name: str) -> str:
    """A name less the unit that it has in brackets."""

    def kept(match: re.Match[str]) -> str:
        return "" if unit_in(match[0][1:-1]) else match[0]

    has_brackets = len(name) < LONGEST_NAME and ("(" in name or "[" in name)
    return _BRACKETS.sub(kept, name).strip() if has_brackets else name


@lru_cache(maxsize=4096)
def compact_name(name: str) -> str:
    """A name's words as one, without what it has in brackets."""
    return "".join(tokens(without_brackets(name)))


@lru_cache(maxsize=4096)
def key_role(name: str) -> str | None:
    """The dimension that a column or dimension with this name labels, if any."""
    parts = tokens(without_brackets(name))
    core = "".join(part for part in parts if part not in words.KEY_FILLERS) or "".join(parts)
    if parts[1:] and lead_unit(parts[-1]) and key_role("_".join(parts[:-1])) == LEAD_TIME:
        return LEAD_TIME
    return next((role for role, names in words.KEYS.items() if core in names), None)


def lead_unit(name: str) -> str | None:
    """The unit of time that a name such as ``lead_time [days]`` or ``lead_h`` holds."""
    said = set(tokens(name))
    return next((unit for unit, names in words.LEAD_UNITS.items() if said & names), None)


@lru_cache(maxsize=4096)
def place_role(name: str) -> str | None:
    """Whether a name is that of an area, a latitude or a longitude."""
    core = re.sub(r"(in)?(km2|sqkm|m2|sqmi|mi2|ha|deg|dd)$", "", compact_name(name))
    return next((role for role, names in words.PLACE_WORDS.items() if core in names), None)


def is_attribute_name(name: str) -> bool:
    """Whether numbers under this name may describe a place, and are no labels, codes or roles."""
    is_taken = name in (*SERIES_ROLES, *KEY_ROLES, *METHOD_DIMS, *PERIODS, SISTERS, "crs")
    return bool(name) and not is_taken and not key_role(name) and meaning(name).quantity != FLAG


def square_kilometres(text: str) -> float:
    """The size in km² of the unit of area that a text ends with. Without one, it is km²."""
    unit = re.sub(r"[^a-z2]", "", fold(text))
    sizes = {"km2|sqkm": 1.0, "mi2|sqmi|miles?": 2.589988110336, "m2|sqm|squaremet(er|re)s": 1e-6}
    sizes |= {"ha|hectares": 0.01, "acres": 0.0040468564224}
    return next((size for form, size in sizes.items() if re.search(f"({form})$", unit)), 1.0)


@lru_cache(maxsize=4096)
def unit_in(text: str) -> str | None:
    """The unit that a bracket or a cell of a units row holds, even if it is not a known one."""
    if bracket := re.fullmatch(r"[^\[\]]*\[([^\[\]]*)\]\s*|\s*\((.*)\)\s*", text[:LONGEST_NAME]):
        text = bracket[1] or bracket[2] or ""
    text = re.sub(r"^(?:in|en|em|i) +(?!\w+-1)", "", text.strip())
    if len(text) > 40 or (is_missing(text) and text != "m"):
        return None
    if units.parse(text):
        return units.canonical(text)
    return text if _LIKE_A_UNIT.search(text) or quantity_of({"units": text}).signed else None


def _split_unit(name: str) -> tuple[str, str | None]:
    for match in _BRACKETS.finditer(name):
        if unit := unit_in(match[0][1:-1]):
            return name.replace(match[0], " "), unit
    if glued := _GLUED_UNIT.fullmatch(name):
        return glued[1], units.canonical(glued[2])
    for gap in re.finditer(r"[\s_.,:/-]+(?:(?:in|en) )?(?=[^\W\d]|°)", name):
        stem, suffix = name[: gap.start()], name[gap.end() :]
        parsed = units.parse(suffix.rstrip(".")) if stem else None
        if parsed is None:
            continue
        measures = {_QUANTITY_OF.get(part) for part in _split_glued(tokens(stem))}
        if parsed.kind == "temperature":
            usual = bool(measures & {"temperature", "tmin", "tmax"}) or len(suffix) > 1
        elif parsed.name in ("m", "cm", "ft"):
            usual = _is_level(_split_glued(tokens(stem)), parsed.name)
        elif parsed.name == "in":
            usual = bool(measures & {"precipitation", "rain", "pet"})
        else:
            usual = "/" in suffix or _SUFFIX_UNITS.fullmatch(parsed.name) is not None
        if usual:
            return stem, parsed.name
    return name, None


def _split_glued(parts: tuple[str, ...]) -> list[str]:
    return [piece for part in parts for piece in _halves(part)]


@lru_cache(maxsize=4096)
def _halves(word: str) -> tuple[str, ...]:
    """Part a word such as "qobs" or "meantemp"."""
    if word not in _KNOWN and not word.isdigit():
        for cut in range(1, len(word)):
            pair = word[:cut], word[cut:]
            if any(a in _HEADS and b in _QUALIFIERS for a, b in (pair, pair[::-1])):
                return pair
    return (word,)


@lru_cache(maxsize=4096)
def meaning(name: str) -> Meaning:
    """What a column's name says."""
    name = name.strip()[:LONGEST_NAME]
    # Thousands of sisters differ in a number alone, and need not be taken apart one by one.
    if numbered := re.fullmatch(r"(.*[^\d.^-])(\d{2,4})", name):
        said = meaning(numbered[1] + "7")
        if said.quantity is None and said.label[-1:] == ("7",):
            return Meaning(
                None, said.origin, said.unit, (*said.label[:-1], numbered[2]), said.is_summary
            )
    if _USGS_DISCHARGE.fullmatch(name.lower()):
        return Meaning(DISCHARGE, OBSERVED, "ft3 s-1")
    if _USGS_OTHER.fullmatch(name.lower()):
        return Meaning(OTHER)
    if (
        (alone := units.parse(name))
        and alone.kind == "volume"
        and alone.period == "s"
        and len(name) > 2
    ):
        return Meaning(DISCHARGE, unit=alone.name)
    stem, unit = _split_unit(name)
    if (published := words.WHOLE_NAMES.get(stem.strip().lower())) is not None:
        known = meaning(published)
        return replace(known, unit=unit or known.unit)
    if stem.strip() == "N" and str(unit).startswith("mm"):  # Niederschlag; without a unit, a count.
        return Meaning("precipitation", unit=unit)
    parts = _split_glued(tokens(stem))
    present = set(parts)
    origin = None
    if present & words.OBSERVED_WORDS and parts[-1] != "sim":
        origin = OBSERVED
    elif present & words.SIMULATED_WORDS:
        origin = SISTER
    label = tuple(part for part in parts if part not in _KNOWN)
    if present & words.FLAG_WORDS or (parts and {parts[0], parts[-1]} & words.COUNT_WORDS):
        return Meaning(FLAG, unit=unit)
    summaries = words.MEAN_WORDS | words.MINIMUM_WORDS | words.MAXIMUM_WORDS | {"median"}
    if _is_level(parts, unit):
        return Meaning(WATER_LEVEL, origin, unit, label, bool(present & summaries))
    if present & words.OTHER_WORDS or re.fullmatch(r"(?i)[qp]_?(0\.\d+|value)", name):
        return Meaning(OTHER, unit=unit)
    quantity = _quantity(parts, origin, unit, label)
    if unit is None and "discharge" in present:  # as in CAMELS-GB and its followers
        unit = "mm" if "spec" in present else "m3 s-1" if "vol" in present else None
    return Meaning(quantity, origin, unit, label, bool(present & summaries))


def _is_level(parts: list[str], unit: str | None) -> bool:
    """Whether words name a water level, as "stage" and "H_obs" do, and nothing besides."""
    present = set(parts) - words.LEVEL_WORDS - {"height", "elevation", "groundwater", "gw"}
    if present & words.OTHER_WORDS or present & _QUANTITY_OF.keys():
        return False
    is_length = unit is not None and quantity_of({"units": unit, "long_name": "level"}).signed
    is_worded = bool(words.LEVEL_WORDS & set(parts)) or (
        bool({"height", "elevation"} & set(parts)) and bool({"gage", "gauge", "water"} & present)
    )
    if is_worded:
        return unit is None or is_length
    has_origin = bool(present & (words.OBSERVED_WORDS | words.SIMULATED_WORDS))
    return parts[:1] in (["h"], ["w"]) and (
        is_length or (parts[0] == "h" and has_origin and not unit)
    )


def _quantity(
    parts: list[str], origin: str | None, unit: str | None, label: tuple[str, ...]
) -> str | None:
    present = set(parts)
    named = [part for part in parts if part in _QUANTITY_OF]
    is_temperature = any(_QUANTITY_OF[part] in ("temperature", "tmin", "tmax") for part in named)
    is_of_water = (
        is_temperature
        and present & words.WATER_WORDS
        and not present & {"air", "basin", "catchment"}
    )
    if is_of_water or present & words.WATER_TEMPERATURE_WORDS:
        return WATER_TEMPERATURE
    # A lone letter gives way to any word, and after "sim" or "run" it is only a label.
    named = [part for part in named if len(part) > 1 or part == "q"] or named
    if named and len(named[0]) == 1 and named[0] != "q":
        if origin == SISTER and parts[0] != named[0]:
            return None
        if label and unit is None:
            return OTHER
    found = {_QUANTITY_OF[part] for part in named}
    if "pet" in found or ("evaporation" in found and present & words.POTENTIAL_WORDS):
        found = found - {"evaporation"} | {"pet"}
    if found & {"rain", "snow"}:
        found -= {"precipitation"}
    if found & {"tmin", "tmax"}:
        found -= {"temperature"}
    if len(found) != 1:
        return OTHER if found else None
    quantity = found.pop()
    low, high = present & words.MINIMUM_WORDS, present & words.MAXIMUM_WORDS
    if quantity == "temperature":
        if present & {"wet", "ground", "boden", "sol", "suelo"}:
            return OTHER
        return "tmin" if low else "tmax" if high else quantity
    if quantity in ("tmin", "tmax"):
        return quantity
    if low or high or "median" in present:
        return OTHER
    if quantity == "precipitation" and present & {"solid", "liquid"}:
        return "snow" if "solid" in present else "rain"
    return quantity


def select(patterns: Sequence[str], names: Sequence[str], *, by_position: bool) -> list[int] | None:
    """The indexes of the names that match, or None if some pattern matches none.

    A pattern is a name in any letter case, with or without its unit; a position counted from
    one; a glob; or several of these with commas between.
    """
    found: list[int] = []
    for pattern in patterns:
        matches = _matches(pattern.strip(), names, by_position)
        if not matches and "," in pattern:
            matches = select(pattern.split(","), names, by_position=by_position) or []
        if not matches:
            return None
        found += matches
    return list(dict.fromkeys(found))


def is_glob(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def _matches(pattern: str, names: Sequence[str], by_position: bool) -> list[int]:
    for form in (str, str.lower, lambda name: without_unit(name).lower()):
        wanted = pattern if form is str else pattern.lower()
        if matches := [index for index, name in enumerate(names) if form(name) == wanted]:
            return matches
    if pattern.isdecimal():
        return [int(pattern) - 1] if by_position and 1 <= int(pattern) <= len(names) else []
    for form in (str, str.lower, lambda name: without_unit(name).lower()):
        wanted = pattern if form is str else pattern.lower()
        if matches := [i for i, name in enumerate(names) if fnmatchcase(form(name), wanted)]:
            return matches
    return []
