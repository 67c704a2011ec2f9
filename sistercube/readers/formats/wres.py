"""The CSV of NOAA's Water Resources Evaluation Service: observations, forecasts and ensembles."""

import re
from dataclasses import replace

from sistercube.errors import InputError
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.parameters import plain_unit, what_it_holds
from sistercube.readers.formats.common.rows import Rows, split
from sistercube.readers.formats.common.timeseries import TimeSeries, assemble
from sistercube.readers.source import Source

_REQUIRED = ("value_date", "variable_name", "location", "measurement_unit", "value")
_SERIES = ("variable_name", "ensemble_name", "qualifier_id", "location", "measurement_unit")
_HEADER = re.compile(r"^(?!#).*\bvalue_date\b.*", re.M)


def _is_header(line: str) -> bool:
    return set(_REQUIRED) <= set(re.findall(r"\w+", line))


def recognises(file: File) -> bool:
    header = _HEADER.search(file.head) if "value_date" in file.head else None
    return header is not None and _is_header(header[0])


def read(file: File) -> Source:
    lines = [line for line in file.lines if not line[1].startswith("#")]
    start = next(row for row, (_, line) in enumerate(lines) if _is_header(line))
    header = lines[start][1]
    separator = max(",;\t|", key=header.count)
    names = [name.strip() for name in split(header, separator)]
    if absent := [name for name in _REQUIRED if name not in names]:
        raise InputError(
            f"{file.place(lines[start][0])}: there is no column {absent[0]}; correct it"
        )
    body = [line for line in lines[start + 1 :] if line[1] != header]
    series = []
    for labels, rows in Rows.from_lines(file, body, names, separator).groups(*_SERIES):
        *parts, location, stated = labels
        unit = plain_unit(stated)
        one = TimeSeries(
            "_".join(filter(None, parts)),
            what_it_holds(parts[0], unit),
            rows.times("value_date"),
            *rows.values("value"),
            unit=unit,
            station=location,
            column="value",
            position=names.index("value") + 1,
        )
        if any(rows.text("start_date")):
            one.issued = replace(one, stamps=rows.times("start_date")).utc
        if any(members := rows.text("ensemblemember_id")):
            one.member = members
        series.append(one)
    return assemble(file, series)
