"""US Geological Survey daily and instantaneous values: RDB, JSON and CSV."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines, has_words
from sistercube.readers.formats.common.parameters import Holds, plain_unit
from sistercube.readers.formats.common.rows import Rows, split_header, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER, WATER_LEVEL, WATER_TEMPERATURE
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.zones import zone_offsets
from sistercube.readers.source import Source, Stamps

_PARAMETERS = {
    "00060": (DISCHARGE, "ft3/s"),
    "30208": (DISCHARGE, "m3/s"),
    "72137": (OTHER, "ft3/s"),  # discharge with the tide filtered out
    "00065": (WATER_LEVEL, "ft"),
    "00010": (WATER_TEMPERATURE, "degC"),
    "00011": (WATER_TEMPERATURE, "degF"),
    "00020": ("temperature", "degC"),
    "00021": ("temperature", "degF"),
    "00045": ("precipitation", "in"),
}
#: No statistic, instantaneous, mean and sum. The others are extremes, medians and single readings.
_WHOLE_STEP = ("", "00000", "00011", "00003", "00006")
#: What is written in place of a value, beside the words that any table may have.
_WORDS = {"zfl": 0.0, "dry": np.nan, "pr": np.nan, "tst": np.nan}
_NO_VALUE = (-999999.0,)
_HEADER_WORDS = ("agency_cd", "site_no", "datetime")
_WIDTHS = re.compile(r'"?\d+[sdn]"?[\t,; ]')
_FEATURE = ("monitoring_location_id", "parameter_code", "statistic_id", "time_series_id")
_FEATURE_CELLS = (*_FEATURE, "unit_of_measure", "time", "value")
_CSV_WORDS = ("monitoring_location_id", "parameter_code", "time", "value")


def what_code_holds(parameter: str, statistic: str = "") -> Holds:
    quantity = _PARAMETERS.get(parameter, (OTHER, None))[0]
    if statistic not in _WHOLE_STEP:
        extremes = {"00001": "tmax", "00002": "tmin"} if quantity == "temperature" else {}
        quantity = extremes.get(statistic, OTHER)
    return quantity, OBSERVED


def coded_series(
    rows: Rows,
    stamps: Stamps,
    site: str | None,
    parameter: str,
    statistic: str,
    column: str = "value",
) -> TimeSeries:
    """A column of values, whose meaning and usual unit the two codes give."""
    return TimeSeries(
        f"{parameter}_{statistic}" if statistic else parameter,
        what_code_holds(parameter, statistic),
        stamps,
        *rows.values(column, _NO_VALUE, _WORDS),
        unit=plain_unit(_PARAMETERS.get(parameter, (OTHER, None))[1]),
        station=site,
    )


def recognises_rdb(file: File) -> bool:
    row = file.header_row(*_HEADER_WORDS)
    below = file.lines.texts[row + 1 : row + 2] if row is not None else []
    return any(_WIDTHS.match(line) for line in below)


def read_rdb(file: File) -> Source:
    """Each site has a header of its own, and a pair of columns for each of its series."""
    series: list[TimeSeries] = []
    names, separator = None, None
    for line, lines in file.lines.sections(rf'"?#|{_WIDTHS.pattern}|"?[A-Za-z]+_(?i:cd)|\d+_\d'):
        if "#" not in line[:2] and has_words(line, *_HEADER_WORDS):
            names, separator = split_header(line)
        if names and lines:
            series += _rdb_series(file, names, separator, lines)
    return assemble(file, series)


def _rdb_series(
    file: File, names: list[str], separator: str | None, lines: Lines
) -> Iterator[TimeSeries]:
    # Editors strip the tabs that end a row without values.
    table = Rows.from_lines(file, lines, names, separator, optional=len(names) - 3)
    for (site,), rows in table.groups("site_no"):
        stamps = rows.times("datetime")
        if "tz_cd" in names:
            zones, stamps.offsets = rows.text("tz_cd"), np.zeros(len(rows), "int64")
            for zone, row in zip(*np.unique(zones, return_index=True), strict=True):
                stamps.offsets[zones == zone] = zone_offsets(zone, stamps, rows.place(row))[row]
        for position, name in enumerate(names, 1):
            if parts := _column_parts(name):
                sensor, parameter, statistic = parts
                one = coded_series(rows, stamps, site, parameter, statistic, name)
                one.detail, one.column, one.position = sensor, name, position
                yield one


def _column_parts(name: str) -> tuple[str, str, str] | None:
    """The sensor, parameter and statistic in a name such as 71202_00060_00003 or 69928_00060."""
    parts = name.split("_")
    if len(parts) in (2, 3) and all(re.fullmatch(r"\d{5}", part) for part in parts[1:]):
        if len(parts) == 2 and parts[0] in _PARAMETERS and parts[1] not in _PARAMETERS:
            return "", parts[0], parts[1]
        return parts[0], parts[1], "".join(parts[2:])
    return None


def recognises_json(file: File) -> bool:
    marks = ("timeSeriesResponseType", '"sourceInfo"', '"monitoring_location_id"')
    return file.head.lstrip().startswith("{") and any(mark in file.head for mark in marks)


def read_json(file: File) -> Source:
    with file.json() as document:
        each = _features if "features" in document else _water_services
        series = list(each(file, document))
    return assemble(file, series)


def _json_rows(file: File, items: list[Any], names: tuple[str, ...], kind: str) -> Rows:
    cells = [["" if item.get(n) is None else str(item[n]) for n in names] for item in items]
    rows = Rows.from_cells(file, names, cells, range(1, len(items) + 1))
    rows.kind = kind
    return rows


def _water_services(file: File, document: Any) -> Iterator[TimeSeries]:
    """WaterML 1 as JSON, in which a series has values for each method of measuring."""
    for number, item in enumerate(document["value"]["timeSeries"], 1):
        site, variable = item["sourceInfo"], item["variable"]
        place = site.get("geoLocation", {}).get("geogLocation", {})
        options = variable.get("options", {}).get("option", [])
        statistic = next((o.get("optionCode", "") for o in options if o["name"] == "Statistic"), "")
        codes = str(site["siteCode"][0]["value"]), str(variable["variableCode"][0]["value"])
        for count, block in enumerate(item["values"], 1):
            rows = _json_rows(
                file, block["value"], ("dateTime", "value"), f"series {number}, value"
            )
            one = coded_series(rows, rows.times("dateTime"), *codes, str(statistic))
            one.values[one.values == to_float(variable.get("noDataValue"))] = np.nan
            one.unit = plain_unit(variable.get("unit", {}).get("unitCode")) or one.unit
            one.place = {name: to_float(place.get(name)) for name in ("latitude", "longitude")}
            one.detail = str((block.get("method") or [{}])[0].get("methodID", count))
            yield one


def _features(file: File, document: Any) -> Iterator[TimeSeries]:
    """The GeoJSON of the Water Data API, with a feature for each value."""
    features = document["features"]
    if any(link.get("rel") == "next" for link in document.get("links", ())):
        file.notes.append("this is one page of the service's answer, and more follow it")
    table = _json_rows(file, [item["properties"] for item in features], _FEATURE_CELLS, "feature")
    for one, rows in _feature_series(table):
        point = (features[rows.numbers[0] - 1].get("geometry") or {}).get("coordinates", ())
        one.place = dict(zip(("longitude", "latitude"), map(to_float, point), strict=False))
        yield one


def _feature_series(table: Rows) -> Iterator[tuple[TimeSeries, Rows]]:
    for (site, parameter, statistic, sensor, unit), rows in table.groups(*_FEATURE_CELLS[:5]):
        codes = parameter.zfill(5), statistic and statistic.zfill(5)  # Spreadsheets drop zeros.
        one = coded_series(rows, rows.times("time"), site.removeprefix("USGS-"), *codes)
        one.unit, one.detail, one.column = plain_unit(unit) or one.unit, sensor, "value"
        yield one, rows


def recognises_csv(file: File) -> bool:
    return file.header_row(*_CSV_WORDS) is not None


def read_csv(file: File) -> Source:
    """The Water Data API's table, with a row for each feature."""
    series = []
    for one, rows in _feature_series(
        Rows.from_table(file, file.lines[file.header_row(*_CSV_WORDS) :])
    ):
        one.place = {"longitude": rows.values("x")[0][0], "latitude": rows.values("y")[0][0]}
        series.append(one)
    return assemble(file, series)
