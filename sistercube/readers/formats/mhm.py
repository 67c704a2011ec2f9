"""The mesoscale Hydrologic Model: its gauge files, and its output ``daily_discharge.out``."""

import re

from sistercube.errors import warn
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.rows import Rows, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

_GAUGE = re.compile(
    r"^nodata[ \t]+\S.*\n\s*n[ \t]+\d.*\n\s*start[ \t]+\d.*\n\s*end[ \t]+\d", re.M | re.I
)
_PARTS = ("year", "month", "day", "hour", "minute")
_OUTPUT = re.compile(r"\s*No\s+(?:Hour\s+)?Day\s+Mon\s+Year\s+Qobs_\d+\s+Qsim_\d")


def recognises_gauge(file: File) -> object:
    return _GAUGE.search(file.head[:2000])


def read_gauge(file: File) -> Source:
    """A title, the missing code, the values a day, the first and last time, and then the rows."""
    texts = file.lines.texts
    start = next(row for row, line in enumerate(texts) if line.lower().startswith("nodata"))
    rows = Rows.from_lines(file, file.lines[start + 4 :], (*_PARTS, "discharge"))
    stamps = rows.times_from_parts(**{part: part for part in _PARTS})
    last = [to_float(part) for part in texts[start + 3].split()[1:4]]
    if len(rows) and last > [rows.required(part)[-1] for part in _PARTS[:3]]:
        warn(f"{file.path} ends before its header says; if it is cut short, fetch it again")
    gauge = re.match(r"\s*(\d+)", texts[start - 1] if start else "")
    series = TimeSeries(
        "discharge",
        (DISCHARGE, OBSERVED),
        stamps,
        *rows.values("discharge", [to_float(texts[start].split()[1])]),
        unit="m3 s-1",
        station=gauge[1] if gauge else None,
        position=len(_PARTS) + 1,
    )
    return assemble(file, [series])


def recognises_output(file: File) -> object:
    return _OUTPUT.match(file.head)


def read_output(file: File) -> Source:
    source = file.table()
    for series in source.series:
        if series.name.startswith(("Qobs_", "Qsim_")):
            series.unit = "m3/s"
    return source
