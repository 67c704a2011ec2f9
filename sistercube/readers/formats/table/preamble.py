"""What the lines above a table, and two well-known forms without names, say of its series."""

import re
from pathlib import Path

import xarray as xr

from sistercube.cube import units
from sistercube.readers.meaning import vocabulary as words
from sistercube.readers.meaning.names import key_role, place_role, square_kilometres, tokens
from sistercube.readers.parsing.cells import fold, is_number
from sistercube.readers.source import Source

_FORTRAN_DATE = re.compile(rb"^(\d{4})([ \d]\d)([ \d]\d)(?= )", re.MULTILINE)
_RUN_TOGETHER = re.compile(rb"^\d{4}(?: \d[1-3]\d|1[0-2] \d) ", re.MULTILINE)
_MOPEX = ("precipitation (mm)", "pet (mm)", "discharge (mm)", "tmax (C)", "tmin (C)")
_FLOW_UNIT = re.compile(
    r"(?<![\w/])(m\^?[3³]\s?/\s?s(?:ec)?|m\^?[3³] s-1|m3s|l/s|cumecs?|cfs|ft\^?[3³]/s|ml/d(?:ay)?"
    r"|cubic (?:met(?:er|re)s?|feet) per second|megalitres per day)(?![\w/])"
)
_FACT = re.compile(
    r'[#\s"]*(?:station[,\s]+(?=[a-z]))?([^\W\d][^:=;,\t]*?)"?\s*[:=;,\t][\s",]*(.+)'
)
_MOST_LINES = 200


def part_fortran_dates(data: bytes) -> bytes:
    """Set apart a year, month and day of widths 4, 2 and 2, which run together as "1948 110"."""
    if not _RUN_TOGETHER.search(data, 0, 4096):
        return data
    return _FORTRAN_DATE.sub(rb"\1 \2 \3", data)


def read_preamble(source: Source, lines: list[str], remarks: list[str]) -> None:
    """Take the station, its place, the missing code and the discharge's unit from the text.

    ``remarks`` are the text cells of one row, where some agencies name the quantity.
    """
    lines = [line[:300] for line in lines[:_MOST_LINES]]
    text = "\n".join([*lines, *(remark[:300] for remark in remarks)]).lower()
    for line in lines:
        if fact := _FACT.match(line):
            _take_fact(source, fact[1], fact[2].strip('",; \t'))
    if code := re.search(
        r"(?:missing|nodata|no data|fehlwert)[^\n\d-]{0,40}(-\d+(?:\.\d+)?|9999+)", text
    ):
        source.missing += (float(code[1]),)
    stated = {units.canonical(unit) for unit in _FLOW_UNIT.findall(text)}
    if len(stated) == 1:
        source.discharge_unit = stated.pop()
    said = {*re.findall(r"[^\W\d_]+", fold(text)), *tokens(Path(source.path).stem)}
    is_named = bool(source.discharge_unit or said & words.QUANTITIES["discharge"])
    source.about_discharge = is_named and not said & words.LEVEL_WORDS
    _apply_conventions(source, lines)


def _take_fact(source: Source, key: str, value: str) -> None:
    role = place_role(key)
    number = re.fullmatch(r"(-?\d+(?:\.\d+)?)\s*([^\W\d][\w. ]*|°)?", value)
    if role and number and role not in source.coords:
        amount = float(number[1])
        if role == "area":
            amount *= square_kilometres(number[2] or key)
        elif number[2] in ("S", "W"):
            amount = -abs(amount)
        if amount > 0 if role == "area" else abs(amount) <= (90 if role == "latitude" else 360):
            source.coords[role] = xr.Variable((), amount)
    elif key_role(key) == "station" and re.fullmatch(r"[A-Za-z]{0,3}\d[\w.-]*", value):
        source.station = source.station or value


def _apply_conventions(source: Source, lines: list[str]) -> None:
    """MOPEX and CAMELS publish files whose columns are told in their documents alone."""
    name = Path(source.path).name.lower()
    numeric = [series for series in source.series if series.data is not None]
    if not source.has_header and ".dly" in name and len(numeric) == len(_MOPEX):
        source.notes.append("the columns are taken to be those of a MOPEX file")
        for series, alias in zip(numeric, _MOPEX, strict=True):
            series.alias = alias
    elif not source.has_header and "_streamflow_qc" in name and len(numeric) == 1:
        source.notes.append("the column is taken to be that of a CAMELS streamflow file")
        numeric[0].alias = "observed discharge (cfs)"
    values = [line.strip() for line in lines]
    if len(values) == 3 and all(map(is_number, values)) and "dayl(s)" in (s.name for s in numeric):
        source.notes.append("latitude and area are taken from the first lines, as in CAMELS")
        _take_fact(source, "latitude", values[0])
        _take_fact(source, "area", f"{values[2]} m2")
    if usgs := re.match(r"(\d{8})(?:\.dly|_(?:\d\d_model_output|lump_|streamflow_qc))", name):
        source.station = source.station or usgs[1]
