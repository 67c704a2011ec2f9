"""What the text around a table says of its series: the place, the zone, the unit and the codes."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from sistercube.cube import units
from sistercube.errors import InputError
from sistercube.readers.meaning import vocabulary as words
from sistercube.readers.meaning.names import key_role, place_role, square_kilometres, tokens
from sistercube.readers.parsing import cells
from sistercube.readers.parsing.zones import ZONES, zone_offsets
from sistercube.readers.source import STANDARD, Source, Stamps

_MOST_LINES = 200
_FLOW_UNIT = re.compile(
    r"(?<![\w/])(m\^?[3³]\s?/\s?s(?:ec)?|m\^?[3³] s-1|m3s|l/s|cumecs?|cfs|ft\^?[3³]/s|ml/d(?:ay)?"
    r"|cubic (?:met(?:er|re)s?|feet) per second|megalitres per day)(?![\w/])"
)
_LEVEL_WITH_UNIT = re.compile(
    rf"\b(?:{'|'.join(words.LEVEL_WORDS)})\b(?:\W*| in )"
    r"(?:[cm]?m|met(?:er|re)s|ft|feet)\b(?![\^³/])"
)
_WATER_TEMPERATURE = re.compile(
    r"(?:water|stream|river|wass+er) ?temp|temperatur\w* (?:del? l?'?|of )(?:eau|agua|water)"
)
_GAP = re.compile(r'[:=;\t|"]+|,(?!\d)|(?<!\d),| {2,}')
_NUMBER = re.compile(r"([-+]?\d+(?:[.,]\d+| \d{3}(?!\d))*) *(.*)")
_DEGREES = re.compile(r"([-+]?\d+)[°º ] ?(\d\d?(?:\.\d+)?)['′] ?(?:(\d\d?(?:\.\d+)?)['″]*)? *(.*)")
_ZONE = re.compile(
    r"(?i)(?<![\w/])(?:[a-z]+/[a-z][\w/+-]+|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|"
    rf"{'|'.join(ZONES)})(?![\w/])"
)
_ZONE_KEY = re.compile(
    r"(?i)(?:time ?_?zone|\btz\b|zeitbezug|zeitzone|fuseau horaire|utc.?offset"
    r"|times? (?:are )?in\b)[\s:=;,\"]*(?:is )?(.*)"
)
_MISSING = (
    r"(?:missing|no.?data|no.?value|fill.?value|null.?value|\bna.?value|invalid|gaps?\b|fehlwert"
    r"|fehlend|lücke|lacune|manquant|sin dato|faltante|mancant)"
)
_CODE = r"(?<![\w.-])(-\d+(?:[.,]\d+)?|(?:999+|888+)(?:\.\d+)?)(?![\w-])"
_MISSING_CODES = (
    rf"{_MISSING}[^\n\d-]{{0,40}}{_CODE}",
    rf"{_CODE}\"? *(?:[=:]|is|for|means|marks|denotes|indicates|represents) +\D{{0,12}}{_MISSING}",
    rf"(?:no_?data\w*|{_MISSING}\w*(?:.?\w+)?.?(?:code|marker|indicator))[ \t\"]*[:=;,\t ][ \"]*"
    r"([^\s\",;]+)[\s\",;]*$",
)
_QUALITY_CODE = re.compile(
    rf"(?<![\w.-])(\w{{1,3}})\"? *[-=:;,\t][ \"]*(?:(?:data|value|record) )?(?:{_MISSING}|no record"
    r"|not (?:yet )?(?:available|recorded)|unavailable|lost)"
    r"(?![^\n;=]{0,25}(?:fill|interpol|estimat|replac))"
)


def _text(lines: list[str]) -> str:
    return "\n".join(line[:300] for line in lines[:_MOST_LINES]).lower()


def find_missing_codes(lines: list[str]) -> list[str]:
    """The numbers and words that are declared to stand for a missing value."""
    found = (re.findall(pattern, _text(lines), re.MULTILINE) for pattern in _MISSING_CODES)
    return list(dict.fromkeys(code for codes in found for code in codes))


def find_missing_qualities(lines: list[str]) -> list[str]:
    """The quality codes that a legend gives to missing values, as in ``255 - no data``."""
    return _QUALITY_CODE.findall(_text(lines))


def find_legend(lines: list[str], column: str) -> dict[str, str]:
    """The meaning of a column's codes, from text such as ``Discharge (m3/s) (PARAM = 1)``."""
    pattern = rf"(?:^|\band )\W*((?:(?!\band ).)+?) *\({re.escape(column)} *= *(\w+)\)"
    found = (re.findall(pattern, line[:300], re.IGNORECASE) for line in lines[:_MOST_LINES])
    return {code: name for pairs in found for name, code in pairs}


def apply_zone(stamps: Stamps, lines: list[str], title: str) -> None:
    """Give times the zone that the title of their column states, or else the text above."""
    if stamps.offsets is not None or stamps.calendar != STANDARD:
        return
    stated = [m[1] for line in lines[:_MOST_LINES] if (m := _ZONE_KEY.search(line[:300]))]
    for text in (*re.findall(r"[(\[]([^)\]]+)", title), *stated[:1]):
        # In "CET (UTC+1)" the offset is the surer part.
        for zone in sorted(_ZONE.findall(text), key=lambda zone: not zone[-1].isdigit()):
            with suppress(InputError):  # Such as "dd/mm", which only looks like a region.
                stamps.offsets = zone_offsets(zone, stamps, title)
                return


def read_preamble(source: Source, lines: list[str], remarks: list[str], mark: str | None) -> None:
    """Take the station, its place and what the values are of from the text.

    ``remarks`` are the text cells of one row, where some agencies name the quantity, and ``mark``
    is the table's decimal mark.
    """
    for key, value in _facts([line[:300] for line in lines[:_MOST_LINES]]):
        _take_fact(source, key, value, mark)
    text = _text([*lines[: _MOST_LINES - len(remarks)], *remarks])
    stated = {units.canonical(unit) for unit in _FLOW_UNIT.findall(text)}
    if len(stated) == 1:
        source.discharge_unit = stated.pop()
    said = {*re.findall(r"[^\W\d_]+", cells.fold(text)), *tokens(Path(source.path).stem)}
    is_of_water = _WATER_TEMPERATURE.search(text) is not None
    if source.discharge_unit:  # A level is often mentioned in passing, but not with its unit.
        source.about_discharge = not _LEVEL_WITH_UNIT.search(text)
    else:
        is_named = bool(said & words.QUANTITIES[words.DISCHARGE])
        source.about_discharge = is_named and not (said & words.LEVEL_WORDS or is_of_water)
    source.about_water_temperature = is_of_water and not said & {"air", "lufttemperatur", "aire"}


def _facts(lines: list[str]) -> Iterator[tuple[str, str]]:
    """Each text that may be a key, with the text after it, or below it in a small table."""
    rows = [[cell.strip(" #!/") for cell in _GAP.split(line)] for line in lines]
    rows = [list(filter(None, row)) for row in rows]
    for row in rows:
        for at, cell in enumerate(row):
            key = re.sub(r"^[-+\d.]+(?:°? ?[NSEW]\b)?\W*", "", cell)
            yield key, " ".join(row[at + 1 : at + 3])
            if spaced := re.fullmatch(r"(\D+(?:2\W)?) (-?\d.*)", key):
                yield spaced[1], spaced[2]
    by_commas = [line.split(",") for line in lines]  # Commas between digits may part cells too.
    for keys, values in chain(pairwise(rows), pairwise(by_commas)):
        if len(keys) == len(values) > 2 and not any(map(cells.is_number, keys)):
            yield from zip(keys, values, strict=True)


def _take_fact(source: Source, key: str, value: str, mark: str | None) -> None:
    role = place_role(key)
    if role is None and key_role(key) == "station":
        if label := re.match(r"[A-Za-z]{0,3}\d[\w.-]*(?!\S)", value):
            source.station = source.station or label[0]
    elif role is not None and role not in source.coords:
        amount = _area(key, value, mark) if role == "area" else _degrees(value)
        if (
            0 < amount < 1e8
            if role == "area"
            else abs(amount) <= (90 if role == "latitude" else 360)
        ):
            source.coords[role] = xr.Variable((), amount)


def _area(key: str, value: str, mark: str | None) -> float:
    if (number := _NUMBER.match(value)) is None or number[2].startswith("%"):
        return np.nan
    amount = cells.to_number(number[1], cells.proven_mark([number[1]]) or mark or ".", frozenset())
    unit = re.match(r"(?:sq(?:uare|\.)? )?[a-z]+(?:\^?[2²])?", number[2].lower())
    sizes = [square_kilometres(text) for text in (unit[0] if unit else "", key)]
    return amount * next((size for size in sizes if size != 1), 1.0)


def _degrees(value: str) -> float:
    if match := _DEGREES.match(value):
        parts = [abs(float(part or 0)) / 60**n for n, part in enumerate(match.groups()[:3])]
        amount, rest = sum(parts) * (-1 if match[1][0] == "-" else 1), match[4]
    elif match := re.match(r"([-+]?\d+(?:[.,]\d+)?)(?![\d.])°? *(.*)", value):
        amount, rest = float(match[1].replace(",", ".")), match[2]
        if "." not in match[1] and "," not in match[1] and rest[:1].isdigit():
            return np.nan  # Degrees and minutes without their signs.
    else:
        return np.nan
    is_negative = re.match(r"(?:deg(?:rees)? )?(?:[SW]|[Ss]outh|[Ww]est)\b", rest)
    return -abs(amount) if is_negative else amount
