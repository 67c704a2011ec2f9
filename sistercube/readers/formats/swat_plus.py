"""SWAT+ output with a column ``flo_out``, such as ``channel_sd_day.txt``, as text or CSV."""

import re

import numpy as np

from sistercube.cube.names import SISTER
from sistercube.cube.time import DAY
from sistercube.errors import InputError
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines
from sistercube.readers.formats.common.rows import Rows, split, split_header
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER
from sistercube.readers.source import Source, Stamps

_HEADER_WORDS = ("gis_id", "jday", "mon", "day", "yr", "name", "flo_out")
_FLOWS = {"flo_out": DISCHARGE, "flo_in": OTHER}
#: The first of these in the row of units is that of the flows, with its size in m³.
_UNITS = {"m^3/s": ("m3 s-1", 1.0), "m3/s": ("m3 s-1", 1.0), "ha-m": ("m3", 1e4)}
_UNITS |= {"m^3": ("m3", 1.0), "m3": ("m3", 1.0)}


def recognises(file: File) -> bool:
    return file.header_row(*_HEADER_WORDS) is not None


def read(file: File) -> Source:
    start = file.header_row(*_HEADER_WORDS) or 0
    if start + 1 == len(file.lines):
        raise InputError(f"{file.path} holds no values; check that it was written in full")
    header, lines = file.lines.texts[start], file.lines[start + 1 :]
    names, separator = split_header(header)
    unit, size = None, 1.0
    if not re.match(r"\s*\d", lines.texts[0]):
        stated = re.split(r"[\s,;]+", lines.texts[0])
        lines = lines[1:]
        unit, size = next((_UNITS[text] for text in _UNITS if text in stated), (unit, size))
    _check_widths(file, header, lines, len(names), separator)
    flows = [name for name in _FLOWS if name in names]
    used = ["yr", "mon", "day", "name", *flows]
    if absent := {*used, "flo_out"} - set(names):
        raise InputError(f"{file.path}: the header runs {min(absent)} into another name; part them")
    columns = [names.index(name) for name in used]
    cells = [[row[c] for c in columns] for row in (split(line, separator) for _, line in lines)]
    series = []
    for (name,), rows in Rows.from_cells(file, used, cells, lines.numbers).groups("name"):
        stamps = _times(rows)
        for flow in flows:
            values, fault = rows.values(flow)
            holds = _FLOWS[flow], SISTER
            series.append(TimeSeries(flow, holds, stamps, values * size, fault, unit, name))
    return assemble(file, series)


def _check_widths(file: File, header: str, lines: Lines, width: int, separator: str | None) -> None:
    """Some revisions name more or fewer columns than they print, but only after the flows."""
    widths = [len(split(line.rstrip(" ,;"), separator)) for _, line in lines]
    expected = width
    if widths and separator is None:
        # The water temperature follows the last "null", with or without a name.
        is_unnamed = header.split()[-1] == "null" and widths[0] == width + 1
        expected = widths[0] if is_unnamed or _is_aligned(header, lines.texts[0]) else width
    for (number, _), found in zip(lines, widths, strict=True):
        if found != expected:
            raise InputError(
                f"{file.place(number)}: the row has {found} cells, where the file has {expected} "
                "columns; correct the line, or remove it"
            )


def _is_aligned(header: str, row: str) -> bool:
    """Whether the flows stand under their names."""
    ends = [cell.end() for cell in re.finditer(r"\S+", row)]
    names = enumerate(re.finditer(r"\S+", header))
    return all(
        i < len(ends) and abs(ends[i] - name.end()) < 7 for i, name in names if name[0] in _FLOWS
    )


def _times(rows: Rows) -> Stamps:
    """A month or a year has the date of its last simulated day."""
    days = rows.times_from_parts(year="yr", month="mon", day="day")
    distance = np.abs(np.diff(days.values)).max(initial=0) // DAY
    month_ends = (days.values + DAY).astype("M8[s]").astype("M8[M]") > days.values.astype("M8[s]")
    if distance < 28 or not month_ends[:-1].all():
        return days
    if (rows.required("mon")[:-1] == 12).all() and distance > 31:
        return rows.times_from_parts(year="yr")
    return rows.times_from_parts(year="yr", month="mon")
