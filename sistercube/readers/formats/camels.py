"""CAMELS for the United States: streamflow, forcing, and the output of its models."""

import re

import xarray as xr

from sistercube.cube.names import SISTER
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.rows import Rows
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

#: Rows of gauge, year, month, day, discharge and flag, with no header.
_STREAMFLOW = re.compile(r"\s*\d{7,8}[ \t]+\d{4}(?:[ \t]+\d\d?){2}[ \t]+-?[\d.]+[ \t]*(\S*)\s*")
_DATE_PARTS = ("year", "month", "day")
#: Latitude, elevation and area in m², above the header.
_FORCING = re.compile(r"\s*(-?\d+(?:\.\d*)?)\s+-?[\d.]+\s+(\d+(?:\.\d*)?)\s+Year\s.*(?i:dayl)\(s\)")
_OUTPUT = re.compile(r"\s*YR\s+MNTH\s.*\bMOD_RUN\b")
_RUNOFFS = {"MOD_RUN": SISTER, "OBS_RUN": OBSERVED}


def recognises_streamflow(file: File) -> object:
    row = _STREAMFLOW.fullmatch(file.head.lstrip().partition("\n")[0])
    is_named = "_streamflow_qc" in file.path.name.lower()
    return row and (is_named or re.fullmatch(r"[AP](:\S+)?|M", row[1]))


def read_streamflow(file: File) -> Source:
    table = Rows.from_lines(file, file.lines, ["gauge", *_DATE_PARTS, "flow", "flag"], optional=1)
    series = []
    for (gauge,), rows in table.groups("gauge"):
        stamps = rows.times_from_parts(**{part: part for part in _DATE_PARTS})
        values = rows.values("flow")
        holds = DISCHARGE, OBSERVED
        series.append(
            TimeSeries("streamflow", holds, stamps, *values, "ft3 s-1", gauge, position=5)
        )
    return assemble(file, series)


def recognises_table(file: File) -> object:
    return _FORCING.match(file.head) or _OUTPUT.match(file.head)


def read_table(file: File) -> Source:
    source = file.table()
    if place := _FORCING.match(file.head):
        source.coords["latitude"] = xr.Variable((), float(place[1]))
        source.coords["area"] = xr.Variable((), float(place[2]) * 1e-6)
    for series in (series for series in source.series if series.name in _RUNOFFS):
        series.quantity, series.origin, series.unit = DISCHARGE, _RUNOFFS[series.name], "mm"
    if gauge := re.match(r"(\d{8})_", file.path.name):
        source.station = source.station or gauge[1]
    return source
