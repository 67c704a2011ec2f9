"""The Raven framework: time series in ``.rvt`` files, and its output ``Hydrographs.csv``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sistercube.cube.names import SISTER
from sistercube.cube.time import DAY
from sistercube.errors import InputError, warn
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines, has_words
from sistercube.readers.formats.common.parameters import Holds, plain_unit
from sistercube.readers.formats.common.rows import Rows, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source, Stamps

_MISSING = (-1.2345,)
_BLOCKS = (":MultiData", ":Data", ":ObservationData", ":IrregularObservations")
_COMMANDS = (*_BLOCKS, ":Gauge", ":RedirectToFile")
_COMMAND = re.compile(rf'^[ \t"]*({"|".join(_COMMANDS)})\b', re.M)
#: Each variable's quantity, and the unit that Raven takes it in.
_VARIABLES = {
    "HYDROGRAPH": (DISCHARGE, "m3/s"),
    "PRECIP": ("precipitation", "mm/d"),
    "RAINFALL": ("rain", "mm/d"),
    "SNOWFALL": ("snow", "mm/d"),
    "PET": ("pet", "mm/d"),
    **dict.fromkeys(("TEMP_AVE", "TEMP_DAILY_AVE"), ("temperature", "degC")),
    **dict.fromkeys(("TEMP_MIN", "TEMP_DAILY_MIN", "MIN_TEMPERATURE"), ("tmin", "degC")),
    **dict.fromkeys(("TEMP_MAX", "TEMP_DAILY_MAX", "MAX_TEMPERATURE"), ("tmax", "degC")),
}
_COLUMN = re.compile(
    r"(?:ID=)?(.+?)(?: \((observed|local|[a-z. ]*res\.[a-z. ]*)\))? \[m3/s\]", re.I
)


@dataclass
class _Block:
    """A command that holds time series, with the words of each line up to its end."""

    words: list[str]
    line: int
    gauge: str | None
    place: dict[str, float]
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)


def recognises_input(file: File) -> object:
    return any(word in file.head for word in _COMMANDS) and _COMMAND.search(file.head)


def read_input(file: File) -> Source:
    blocks = list(_blocks(file))
    if not blocks:
        raise InputError(
            f"{file.path} holds no time series itself; give the files that it redirects to"
        )
    if len({block.gauge for block in blocks} - {None}) == 1:  # It serves all the sub-basins.
        for block in blocks:
            block.gauge = None
    return assemble(file, (one for block in blocks for one in _series(file, block)))


def _blocks(file: File) -> Iterator[_Block]:
    block, gauge = None, None
    place: dict[str, float] = {}
    for number, line in file.lines:
        words = line.partition("#")[0].replace(",", " ").replace('"', " ").split()
        if not words or words[0].startswith("*"):
            continue
        if words[0] in _BLOCKS and block is None:
            block = _Block(words, number, gauge, place)
        elif block is not None and words[0].startswith(":End"):
            yield block
            block = None
        elif block is not None:
            block.rows.append(words)
            block.lines.append(number)
        elif words[0] in (":Gauge", ":EndGauge"):
            gauge, place = " ".join(words[1:]) or None, {}
        elif words[0] in (":Latitude", ":Longitude"):
            place[words[0][1:].lower()] = to_float(words[-1])
        elif words[0] == ":RedirectToFile":
            file.notes.append(f"the series in {' '.join(words[1:])} are not read: give it too")
    if block is not None:  # Raven itself needs no end, as it counts the values.
        yield block


def _series(file: File, block: _Block) -> Iterator[TimeSeries]:
    command, *told = *block.words, "", "", "", ""
    if not block.rows or block.rows[0][0].startswith(":"):
        file.notes.append(f"{' '.join(block.words)} at line {block.line} holds no values itself")
        return
    station, names, units = block.gauge, told[:1], told[1:2]
    if command == ":IrregularObservations":
        station, units = told[1], told[3:4]
        lines = Lines(block.lines, [" ".join(row) for row in block.rows])
        rows = Rows.from_lines(file, lines, ["date", "time", *names])
        stamps = rows.times("date", "time")
    else:
        if command == ":ObservationData":
            station, units = told[1], told[2:3]
        if command == ":MultiData":
            lists = {row[0]: row[1:] for row in block.rows[1:3]}
            names, units = lists.get(":Parameters", []), lists.get(":Units", [])
        rows = _values(file, block, names)
        stamps = _times(file, block, rows)
    for position, name in enumerate(names):
        quantity, usual = _VARIABLES.get(name, (OTHER, None))
        unit = plain_unit(units[position]) if len(units) == len(names) else None
        holds = quantity, OBSERVED if "Observation" in command else None
        values, fault = rows.values(name, _MISSING)
        unit = unit or plain_unit(usual)
        yield TimeSeries(name, holds, stamps, values, fault, unit, station or None, block.place)


def _values(file: File, block: _Block, names: list[str]) -> Rows:
    found = zip(block.lines[1:], block.rows[1:], strict=True)
    lines = [(number, row) for number, row in found if row[0] not in (":Parameters", ":Units")]
    if block.words[0] != ":MultiData":  # A single series may have several values on a line.
        lines = [(number, [cell]) for number, row in lines for cell in row]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"{file.place(block.line)}: the block needs a line :Parameters that names each of its "
            "columns once; correct it"
        )
    return Rows.from_lines(file, Lines.of((n, " ".join(row)) for n, row in lines), names)


def _times(file: File, block: _Block, rows: Rows) -> Stamps:
    """The block's first line gives its start, its step in days and the number of its values."""
    first = Lines(block.lines[:1], [" ".join(block.rows[0])])
    told = Rows.from_lines(file, first, ("date", "time", "step", "count"))
    start, step = told.times("date", "time"), told.text("step")[0]
    parts = [to_float(part) for part in step.split(":")]
    seconds = np.dot(parts, (3600, 60, 1)) if len(parts) == 3 else to_float(step) * DAY
    if not 1 <= seconds <= 366 * DAY:
        raise InputError(f"{told.place(0)}: {step[:60]!r} is no time step in days; correct it")
    # An hour is written as 0.0417 days.
    seconds = round(seconds / 60) * 60 if seconds > 59 else round(seconds)
    if (count := told.required("count")[0]) != len(rows):
        raise InputError(
            f"{told.place(0)}: the block announces {count:,} steps and has {len(rows):,}, so their "
            "dates are unsure; correct the count, or restore the values"
        )
    return Stamps(start.values[0] + seconds * np.arange(count), place=rows.place)


def recognises_output(file: File) -> bool:
    row = file.header_row("m3", "date", "hour")
    header = "" if row is None else file.lines.texts[row]
    is_ravens = has_words(header, "time", "precip") or "(observed) [m3/s]" in header
    return is_ravens and bool(re.search(r"[^)] \[m3/s\]", header, re.I))


def read_output(file: File) -> Source:
    """Each gauged sub-basin has a simulated column, and may have an observed one and others."""
    table = file.table()
    series = []
    for one in (one for one in table.series if one.data is not None and one.dims == ("time",)):
        holds: Holds = OTHER, None
        name, station, unit = one.name, None, one.unit
        if column := _COLUMN.fullmatch(one.name):
            name, station, unit = (column[2] or "simulated").lower(), column[1], "m3 s-1"
            holds = {"simulated": (DISCHARGE, SISTER), OBSERVED: (DISCHARGE, OBSERVED)}.get(
                name, holds
            )
        elif one.name.lower().startswith("precip"):
            holds, unit = ("precipitation", None), "mm d-1"
        values = np.where(one.data == _MISSING[0], np.nan, one.data)
        series.append(TimeSeries(name, holds, table.stamps, values, one.fault, unit, station))
        series[-1].column, series[-1].position = one.name, one.position
        series[-1].detail = str(one.position)
    flows = [one for one in series if one.station]
    if len({one.station for one in flows}) == 1:
        for flow in flows:
            flow.name = flow.column
    # Only output that is stamped at each step's end starts with the initial state, without rain.
    if file.options.stamp is None and re.search(r"[,;]\s*---\s*[,;]", file.head):
        warn(
            f"{file.path}: Raven dates each step by its end, so a day's flow stands at the next "
            "date; add --stamp end (stamp= in Python) to move it, or --stamp start to keep it there"
        )
    return assemble(file, series)
