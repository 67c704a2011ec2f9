"""Values from Kisters' KiWIS service, as CSV or JSON.

The BoM's Water Data Online, Waterinfo in Flanders, SEPA and the Irish agencies publish these.
"""

import re

import numpy as np

from sistercube.errors import InputError
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, has_words
from sistercube.readers.formats.common.parameters import most_telling, plain_unit, what_it_holds
from sistercube.readers.formats.common.rows import Rows, split_header, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

#: Keys in lower case and without gaps, as portals write station_no or "Station Number".
_KEYS = {
    "station": ("stationno", "stationnumber", "stationid", "stationname"),
    "parameter": ("parametertypename", "stationparametername", "parametername", "parameter"),
    "unit": ("tsunitsymbol", "unitsymbol", "unit", "tsunitname", "unitname"),
    "series": ("tsname", "timeseriesname", "tsshortname", "tsid"),
    "latitude": ("stationlatitude", "latitude"),
    "longitude": ("stationlongitude", "longitude"),
}


def without_missing_quality(rows: Rows, values: np.ndarray, column: str) -> np.ndarray:
    """WISKI marks a gap with the quality 255, and may write a zero for its value."""
    is_missing = rows.has_code(column, "255", "missing")
    if (is_missing & ~np.isnan(values)).any():
        rows.file.notes.append("values of quality 255 are missing")
    return np.where(is_missing, np.nan, values)


def _key(text: str) -> str:
    return re.sub(r"[\W_]", "", text).lower()


def _is_header(line: str) -> bool:
    return "#" in line and has_words(line, "timestamp", "value") and "#timestamp" in line.lower()


def recognises_csv(file: File) -> bool:
    row = file.header_row("timestamp", "value") if "#timestamp" in file.head.lower() else None
    return row is not None and _is_header(file.lines.texts[row])


def read_csv(file: File) -> Source:
    """Each series has lines of facts, a header and rows, of which only the rows lack a "#"."""
    series: list[TimeSeries] = []
    facts: dict[str, str] = {}
    coming: dict[str, str] = {}
    header = ""
    for line, lines in file.lines.sections(r'"?#|[A-Za-z].*#'):
        if _is_header(line):
            header, facts, coming = line, coming, {}
        else:
            key, value, *_ = *re.split(r"[;,\t]", line, maxsplit=1), ""
            coming[_key(key)] = value.strip(' \t;,"')
        if header and lines:
            titles, separator = split_header(header)
            names = [_key(title) for title in titles]
            optional = len(names) - 1 - (names.index("value") if "value" in names else 0)
            rows = Rows.from_lines(file, lines, names, separator, optional=optional)
            series.append(_series(facts, rows))
    return assemble(file, series)


def recognises_json(file: File) -> object:
    return re.match(r"\s*\[\s*\{", file.head) and re.search(
        r'"columns"\s*:\s*"Timestamp', file.head
    )


def read_json(file: File) -> Source:
    series = []
    with file.json() as document:
        for number, item in enumerate(document, 1):
            names = [_key(name) for name in item["columns"].split(",")]
            cells = [["" if cell is None else str(cell) for cell in row] for row in item["data"]]
            rows = Rows.from_cells(file, names, cells, range(1, len(cells) + 1))
            rows.kind = f"series {number}, value"
            facts = {_key(key): str(value) for key, value in item.items() if key != "data"}
            series.append(_series(facts, rows))
    return assemble(file, series)


def _series(facts: dict[str, str], rows: Rows) -> TimeSeries:
    file = rows.file
    if "value" not in rows.columns:
        raise InputError(f"{file.path} has no column Value; ask the service for it in returnfields")
    told = {name: [facts[key] for key in keys if facts.get(key)] for name, keys in _KEYS.items()}
    first = {name: next(iter(values), "") for name, values in told.items()}
    file.check_count(facts.get("rows"), len(rows))
    unit = plain_unit(first["unit"])
    meanings = [what_it_holds(name, unit) for name in told["parameter"] or [file.path.stem]]
    quantity, origin = most_telling(meanings)
    origin = origin or what_it_holds(first["series"], None)[1]
    values, fault = rows.values("value")
    for name in ("qualitycode", "qualitycodename"):
        values = without_missing_quality(rows, values, name)
    return TimeSeries(
        first["parameter"] or "Value",
        (quantity, (origin if told["parameter"] else None) or OBSERVED),
        rows.times("timestamp"),
        values,
        fault,
        unit,
        first["station"] or facts.get("tsid"),
        {name: to_float(first[name]) for name in ("latitude", "longitude")},
        detail=first["series"],
        column="Value",
        position=rows.position("value"),
    )
