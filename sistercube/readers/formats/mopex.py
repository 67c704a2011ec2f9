"""MOPEX daily files, which have fixed widths and no header."""

import re

from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines
from sistercube.readers.formats.common.rows import Rows
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.source import Source

_DATE_PARTS = ("year", "month", "day")
_UNITS = {"precipitation": "mm", "pet": "mm", DISCHARGE: "mm", "tmax": "degC", "tmin": "degC"}
#: Year, month and day have the widths 4, 2 and 2, so they run together as in "1948 110".
_DATE = re.compile(r"^(\d{4})([ \d]\d)([ \d]\d)(?=\s)")
_AS_PUBLISHED = re.compile(r"\d{4} \d[ \d]\d(?:[ \d-]{5}\.\d{4}){5} *\n")


def _parted(line: str) -> str:
    return _DATE.sub(r"\1 \2 \3", line)


def recognises(file: File) -> object:
    if ".dly" not in file.path.name.lower():
        return _AS_PUBLISHED.match(file.head)
    first = _parted(file.head.lstrip().partition("\n")[0])
    return re.fullmatch(r"\d{4}(\s+-?[\d.]+){7}\s*", first)


def read(file: File) -> Source:
    lines = Lines.of((number, _parted(line.lstrip())) for number, line in file.lines)
    rows = Rows.from_lines(file, lines, [*_DATE_PARTS, *_UNITS])
    stamps = rows.times_from_parts(**{part: part for part in _DATE_PARTS})
    gauge = re.match(r"\d{8}(?=\.)", file.path.name)
    series = []
    for position, (name, unit) in enumerate(_UNITS.items(), len(_DATE_PARTS) + 1):
        one = TimeSeries(name, (name, None), stamps, *rows.values(name), unit, position=position)
        one.station = gauge[0] if gauge else None
        series.append(one)
    return assemble(file, series)
