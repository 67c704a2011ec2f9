"""HYPE: observations, and its time, map and basin output."""

import re

import numpy as np

from sistercube.cube.names import SISTER
from sistercube.errors import InputError
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines, has_words
from sistercube.readers.formats.common.parameters import Holds, plain_unit
from sistercube.readers.formats.common.rows import Rows, split_header
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

#: Of several variables with one meaning the first is used: that of the whole upstream area.
_VARIABLES: dict[str, tuple[Holds, str]] = {
    "cout": ((DISCHARGE, SISTER), "m3/s"),
    "rout": ((DISCHARGE, OBSERVED), "m3/s"),
    **dict.fromkeys(("upcprc", "upprec", "cprc", "prec"), (("precipitation", None), "mm")),
    **dict.fromkeys(("upepot", "epot"), (("pet", None), "mm")),
    **dict.fromkeys(("upctmp", "uptemp", "ctmp", "temp"), (("temperature", None), "degC")),
    "tmin": (("tmin", None), "degC"),
    "tmax": (("tmax", None), "degC"),
}
#: Observations, and the time output of older versions, tell their variable by file name alone.
_FILE_NAME = re.compile(
    r"(?<![a-z])(?:(q|p|t|tmin|tmax)obs|(?:time|map)([a-z]\w{3}))(?![a-z])", re.I
)
_OBSERVATIONS = {"q": "rout", "p": "prec", "t": "temp"}
_BY_SUBBASIN = re.compile(r'[ "]*[A-Za-z]+"?(?:[\t ,;]+"?\d+(?:\.0)?"?)+[\t ,;]*')
_BY_PERIOD = re.compile(r'[ "]*SUBID"?[\t ,;]+"?\d{4}', re.I)


def _stated(file: File, key: str) -> str | None:
    match = re.search(rf'^"?!!.*\b{key}=([^;\n]*)', file.head, re.M)
    return match[1].strip() if match else None


def _variable(file: File) -> str | None:
    """The one variable of a file that has a column for each sub-basin."""
    if variable := _stated(file, "variable"):
        return variable.lower()
    named = _FILE_NAME.search(file.path.name)
    if named is None or (
        named[2] and not named[2].isupper() and named[2].lower() not in _VARIABLES
    ):
        return None
    return _OBSERVATIONS.get((named[1] or "").lower(), (named[1] or named[2]).lower())


def _subbasin_row(file: File) -> int | None:
    """The header of a file with a column for each sub-basin: a word, and then their numbers."""
    if _variable(file) is None or not file.head or file.head.lstrip()[:1] in "<{[":
        return None
    top = enumerate(file.lines[:50])
    return next((row for row, (_, line) in top if _BY_SUBBASIN.fullmatch(line)), None)


def _basin_row(file: File) -> int | None:
    """The header of one sub-basin's output, which has a row of units below it."""
    rows = (file.header_row("date", name) for name in ("cout", "rout"))
    row = next((row for row in rows if row is not None), None)
    below = file.lines.texts[row + 1 : row + 2] if row is not None else []
    return row if any(has_words(line, "units") for line in below) else None


def _map_row(file: File) -> int | None:
    """The header of map output, which has a row for each sub-basin and a column for each period."""
    row = file.header_row("subid") if _variable(file) else None
    return row if row is not None and _BY_PERIOD.match(file.lines.texts[row]) else None


def recognises(file: File) -> bool:
    return any(find(file) is not None for find in (_basin_row, _map_row, _subbasin_row))


def read(file: File) -> Source:
    if (row := _basin_row(file)) is not None:
        return _read_basin(file, row)
    if (row := _map_row(file)) is not None:
        return _read_map(file, file.lines[row:])
    lines = file.lines[_subbasin_row(file) :]
    if len(lines) < 2:
        raise InputError(f"{file.path} holds no values; check that it was written in full")
    names = re.findall(r"(\d+)(?:\.0)?", lines.texts[0])
    # Numbers make no header for the general reader, which is given names of our own.
    mark = split_header(lines.texts[0])[1]
    mark = mark if mark in (",", ";") else "\t" if "\t" in lines.texts[1] else " "
    header = mark.join(["date", *(f"sub_{name}" for name in names)])
    table = file.table(Lines(lines.numbers, [header, *(text.rstrip() for text in lines.texts[1:])]))
    variable = _variable(file) or ""
    holds, unit = _VARIABLES.get(variable, ((OTHER, None), ""))
    series = []
    for one in table.series:
        subbasin = one.name.removeprefix("sub_")
        if subbasin == one.name and one.data is not None and np.isnan(one.data).all():
            continue  # The rows end with a separator.
        if one.data is None or one.dims != ("time",) or subbasin == one.name:
            raise InputError(one.fault or f"{file.path}: {one.name} is no sub-basin; correct it")
        series.append(
            TimeSeries(
                variable,
                holds,
                table.stamps,
                one.data,
                one.fault,
                _unit(_stated(file, "unit") or unit),
                subbasin,
                detail=str(one.position),
                column=subbasin,
                position=one.position,
            )
        )
    return assemble(file, series)


def _unit(text: str) -> str | None:
    return "degC" if text.strip().lower() == "deg" else plain_unit(text)


def _read_map(file: File, lines: Lines) -> Source:
    (_, *periods), separator = split_header(lines.texts[0])
    if len(periods) < 2:
        raise InputError(
            f"{file.path} holds one value for each sub-basin, not a series; give the time output"
        )
    stamps = Rows.from_cells(
        file, ["date"], [[p] for p in periods], [lines.numbers[0]] * len(periods)
    )
    variable, series = _variable(file) or "", []
    holds, unit = _VARIABLES.get(variable, ((OTHER, None), ""))
    times, stated = stamps.times("date"), _unit(_stated(file, "unit") or unit)
    table = Rows.from_lines(file, lines[1:], ["subid", *map(str, range(len(periods)))], separator)
    values, faults = zip(
        *(table.values(str(column)) for column in range(len(periods))), strict=True
    )
    fault = next(filter(None, faults), None)
    for subbasin, row in zip(table.text("subid"), np.transpose(values), strict=True):
        series.append(
            TimeSeries(variable, holds, times, row, fault, stated, subbasin, column=subbasin)
        )
    return assemble(file, series)


def _read_basin(file: File, row: int) -> Source:
    source = file.table()
    (names, _), (units, _) = (split_header(line) for _, line in file.lines[row : row + 2])
    chosen = {_VARIABLES[name][0]: name for name in reversed(_VARIABLES) if name in names}
    stated = dict(zip(names, units, strict=False))
    for series in source.series:
        holds = (holds for holds, name in chosen.items() if name == series.name.lower())
        series.quantity, series.origin = next(holds, (OTHER, None))
        series.unit = _unit(stated.get(series.name.lower(), ""))
    if re.fullmatch(r"\d{7}", file.path.stem):
        source.station = str(int(file.path.stem))
    return source
