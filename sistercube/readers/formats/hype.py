"""HYPE: observations, and its time, map and basin output."""

import re
from itertools import cycle

import numpy as np

from sistercube.cube.names import SISTER
from sistercube.errors import InputError
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines, has_words
from sistercube.readers.formats.common.parameters import Holds, plain_unit
from sistercube.readers.formats.common.rows import Rows, split_header
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER, WATER_LEVEL
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source, Stamps

#: Of several variables with one meaning the first is used: that of the whole upstream area.
_VARIABLES: dict[str, tuple[Holds, str]] = {
    "cout": ((DISCHARGE, SISTER), "m3/s"),
    "rout": ((DISCHARGE, OBSERVED), "m3/s"),
    **dict.fromkeys(("upcprc", "upprec", "cprc", "prec"), (("precipitation", None), "mm")),
    **dict.fromkeys(("upepot", "epot"), (("pet", None), "mm")),
    **dict.fromkeys(("upctmp", "uptemp", "ctmp", "temp"), (("temperature", None), "degC")),
    "wcom": ((WATER_LEVEL, SISTER), "m"),
    "wstr": ((WATER_LEVEL, OBSERVED), "m"),
    "tmin": (("tmin", None), "degC"),
    "tmax": (("tmax", None), "degC"),
}
#: Observations, and the time output of older versions, tell their variable by file name alone.
_FILE_NAME = re.compile(
    r"(?<![a-z])(?:(q|p|t|tmin|tmax)obs|(?:time|map)([a-z]\w{3}))(?![a-z])", re.I
)
_OBSERVATIONS = {"q": "rout", "p": "prec", "t": "temp"}
_BY_SUBBASIN = re.compile(r'[ "]*[A-Za-z]+"?(?:[\t ,;]+"?\d+(?:\.0)?"?)+[\t ,;]*')
#: Xobs.txt has a comment, a row of variables and a row of sub-basins.
_BY_VARIABLE = re.compile(
    r"(?:!!.*\n)+\w+((?:[\t ]+[A-Za-z]\w{3})+)[\t ]*\n[0xX](?:[\t ]+\d+)+[\t ]*\n"
)
_BY_PERIOD = re.compile(r'[ "]*SUBID"?[\t ,;]+"?\d{4}', re.I)


def _stated(file: File, key: str) -> str | None:
    match = "!!" in file.head and re.search(rf'^"?!!.*\b{key}=([^;\n]*)', file.head, re.M)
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
    rows = (find(file) for find in (_basin_row, _map_row, _subbasin_row))
    return bool(_BY_VARIABLE.match(file.head)) or any(row is not None for row in rows)


def read(file: File) -> Source:
    if above := _BY_VARIABLE.match(file.head):
        lines = file.lines[above[0].count("\n") - 1 :]
        return _read_columns(file, lines, above[1].lower().split())
    if (row := _basin_row(file)) is not None:
        return _read_basin(file, row)
    if (row := _map_row(file)) is not None:
        return _read_map(file, file.lines[row:])
    return _read_columns(file, file.lines[_subbasin_row(file) :], [_variable(file) or ""])


def _series(
    variable: str,
    unit: str | None,
    subbasin: str,
    stamps: Stamps,
    values: np.ndarray,
    fault: str | None,
) -> TimeSeries:
    holds, usual = _VARIABLES.get(variable, ((OTHER, None), ""))
    return TimeSeries(
        variable, holds, stamps, values, fault, _unit(unit or usual), subbasin, column=subbasin
    )


def _unit(text: str) -> str | None:
    return "degC" if text.strip().lower() == "deg" else plain_unit(text)


def _read_columns(file: File, lines: Lines, variables: list[str]) -> Source:
    """A column for each sub-basin, of one variable or of one each."""
    if len(lines) < 2:
        raise InputError(f"{file.path} holds no values; check that it was written in full")
    names = re.findall(r"(\d+)(?:\.0)?", lines.texts[0].removeprefix("0"))
    if len(variables) not in (1, len(names)):
        raise InputError(f"{file.place(lines.numbers[0])}: give each variable above one sub-basin")
    # Numbers make no header for the general reader, which is given names of our own.
    mark = split_header(lines.texts[0])[1]
    mark = mark if mark in (",", ";") else "\t" if "\t" in lines.texts[1] else " "
    header = mark.join(["date", *(f"sub_{name}" for name in names)])
    table = file.table(Lines(lines.numbers, [header, *(text.rstrip() for text in lines.texts[1:])]))
    series, unit = [], _stated(file, "unit")
    for column, variable in zip(table.series, cycle(variables)):
        subbasin = column.name.removeprefix("sub_")
        if subbasin == column.name and column.data is not None and np.isnan(column.data).all():
            continue  # The rows end with a separator.
        if column.data is None or column.dims != ("time",) or subbasin == column.name:
            raise InputError(
                column.fault or f"{file.path}: {column.name} is no sub-basin; correct it"
            )
        one = _series(variable, unit, subbasin, table.stamps, column.data, column.fault)
        one.detail, one.position = str(column.position), column.position
        series.append(one)
    return assemble(file, series)


def _read_map(file: File, lines: Lines) -> Source:
    (_, *periods), separator = split_header(lines.texts[0])
    if len(periods) < 2:
        raise InputError(
            f"{file.path} holds one value for each sub-basin, not a series; give the time output"
        )
    dates = Rows.from_cells(
        file, ["date"], [[p] for p in periods], [lines.numbers[0]] * len(periods)
    )
    columns = [str(column) for column in range(len(periods))]
    table = Rows.from_lines(file, lines[1:], ["subid", *columns], separator)
    values, faults = zip(*map(table.values, columns), strict=True)
    variable, unit = _variable(file) or "", _stated(file, "unit")
    stamps, fault = dates.times("date"), next(filter(None, faults), None)
    rows = zip(table.text("subid"), np.transpose(values), strict=True)
    return assemble(file, (_series(variable, unit, name, stamps, row, fault) for name, row in rows))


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
