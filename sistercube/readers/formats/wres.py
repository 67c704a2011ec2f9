"""The CSV of NOAA's Water Resources Evaluation Service: observations, forecasts and ensembles."""

from dataclasses import replace

from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines
from sistercube.readers.formats.common.parameters import plain_unit, what_it_holds
from sistercube.readers.formats.common.rows import Rows, split_header
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.source import Source

_REQUIRED = ("value_date", "variable_name", "location", "measurement_unit", "value")
_SERIES = ("variable_name", "ensemble_name", "qualifier_id", "location", "measurement_unit")


def recognises(file: File) -> bool:
    return file.header_row(*_REQUIRED) is not None


def read(file: File) -> Source:
    lines = file.lines[file.header_row(*_REQUIRED) :]
    header = lines.texts[0]
    names, separator = split_header(header)
    body = Lines.of((n, line) for n, line in lines if line != header and line[0] != "#")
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
