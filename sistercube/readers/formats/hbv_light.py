"""HBV-light: its input ``ptq.txt``, and its output ``Results.txt``. Water is in mm per step."""

import re

from sistercube.cube.names import SISTER
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines
from sistercube.readers.formats.common.rows import Rows
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.names import meaning
from sistercube.readers.meaning.vocabulary import DISCHARGE, QUANTITIES
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.dates import full_years
from sistercube.readers.source import Source

#: A title that may be absent, a header, and rows of date, precipitation, temperature and discharge.
_INPUT = re.compile(
    r"(?:.*\n)??((?=.*[A-Za-z]).*)\n\s*"
    r"(?=\d{6}(?:\d\d){0,2}(?:[\t ,]+[-.\deE]+){3}[\t ,]*\n)"
)
_COLUMNS = {"P": ("precipitation", "mm"), "T": ("temperature", "degC"), "Q": (DISCHARGE, "mm")}
_RESULTS = {
    "qsim": (DISCHARGE, SISTER, "mm"),
    "qobs": (DISCHARGE, OBSERVED, "mm"),
    "precipitation": ("precipitation", None, "mm"),
    "pet": ("pet", None, "mm"),
    "temperature": ("temperature", None, "degC"),
}


def _titles(file: File) -> list[str]:
    """The titles of the three columns of values, if the header has as many."""
    above = _INPUT.match(file.head)
    line = above[1] if above else ""
    titles = [title.strip() for title in re.split(r"[\t,]+| +(?![ (\[])", line.strip("\t, "))]
    titles = [title for title in titles if title]
    return titles[1:] if len(titles) == 4 else []


def recognises_input(file: File) -> bool:
    """The model reads by position, so the titles may be anything that does not say otherwise."""
    if not (above := _INPUT.match(file.head[:2000])):
        return False
    said = [meaning(title).quantity for title in _titles(file)]
    expected = [quantity for quantity, _ in _COLUMNS.values()]
    if "ptq" in file.path.name.lower():
        pairs = zip(said, expected, strict=False)
        return not any(found != wanted and found in QUANTITIES for found, wanted in pairs)
    # Under another name, it takes the title line to tell it from any table with these columns.
    has_title = not file.head.startswith(above[1])
    return has_title and said == expected and meaning(_titles(file)[2]).origin != SISTER


def read_input(file: File) -> Source:
    above = _INPUT.match(file.head)
    skipped = file.head.count("\n", 0, above.end() if above else 0)
    lines = Lines.of(line for line in file.lines if line[0] > skipped).replace(",", " ")
    rows = Rows.from_lines(file, lines, ["date", *_COLUMNS])
    if len(rows.text("date")[0]) == 6 and not file.options.date_format:
        short = rows.required("date")
        rows.columns["date"] = (
            (full_years(short // 10000) * 10000 + short % 10000).astype(str).astype(object)
        )
        file.notes.append("two-digit years are taken to end no later than next year")
    stamps, series = rows.times("date"), []
    # Any table may have such columns, so only the file's name vouches for millimetres.
    is_sure = "ptq" in file.path.name.lower()
    titles = _titles(file) or list(_COLUMNS)
    for position, (title, column) in enumerate(zip(titles, _COLUMNS, strict=True), 2):
        quantity, unit = _COLUMNS[column]
        holds = quantity, OBSERVED if column == "Q" else None
        one = TimeSeries(title, holds, stamps, *rows.values(column), position=position)
        one.unit = meaning(title).unit or (unit if is_sure else None)
        series.append(one)
    return assemble(file, series)


def recognises_output(file: File) -> bool:
    return file.header_row("qsim", "qobs", "suz") is not None


def read_output(file: File) -> Source:
    """Beside ``Qsim`` stand its parts, such as ``Q1`` and ``Qsim_snow``, which are no sisters."""
    return file.table_of(_RESULTS)
