"""The CSV of NOAA's Water Resources Evaluation Service: observations, forecasts and ensembles."""

from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.parameters import plain_unit, what_it_holds
from sistercube.readers.formats.common.rows import Rows
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.source import Source

_REQUIRED = ("value_date", "variable_name", "location", "measurement_unit", "value")
_SERIES = ("variable_name", "ensemble_name", "qualifier_id", "location", "measurement_unit")


def recognises(file: File) -> bool:
    return file.header_row(*_REQUIRED) is not None


def read(file: File) -> Source:
    table = Rows.from_table(file, file.lines[file.header_row(*_REQUIRED) :])
    series = []
    for labels, rows in table.groups(*_SERIES):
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
            position=rows.position("value"),
        )
        if any(rows.text("start_date")):
            one.issued = rows.times("start_date").in_utc()
        if any(members := rows.text("ensemblemember_id")):
            one.member = members
        series.append(one)
    return assemble(file, series)
