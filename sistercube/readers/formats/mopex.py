"""MOPEX daily files, which have fixed widths and no header."""

import re

from sistercube.readers.formats.common.file import File
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.source import Source

_COLUMNS = (
    ("precipitation", "mm"),
    ("pet", "mm"),
    (DISCHARGE, "mm"),
    ("tmax", "degC"),
    ("tmin", "degC"),
)
#: Year, month and day have the widths 4, 2 and 2, so they run together as in "1948 110".
_DATE = re.compile(r"^(\d{4})([ \d]\d)([ \d]\d)(?= )")
_ROWS = re.compile(r"(\d{4}[ \d]\d[ \d]\d(?:[ \d-]{5}\.\d{4}){5} *\n){2}")


def recognises(file: File) -> object:
    is_named = ".dly" in file.path.name.lower() and re.match(r"\s*\d{4}", file.head)
    return is_named or (_ROWS.match(file.head) and " " in file.head[4:8])


def read(file: File) -> Source:
    is_fixed = any(" " in line[4:8] and _DATE.match(line) for _, line in file.lines[:400])
    lines = [(number, _DATE.sub(r"\1 \2 \3", line)) for number, line in file.lines]
    source = file.table(lines if is_fixed else None)
    numeric = [series for series in source.series if series.data is not None]
    if not source.has_header and len(numeric) == len(_COLUMNS):
        for series, (quantity, unit) in zip(numeric, _COLUMNS, strict=True):
            series.quantity, series.unit = quantity, unit
    if gauge := re.match(r"\d{8}(?=\.)", file.path.name):
        source.station = source.station or gauge[0]
    return source
