"""SWAT's ``output.rch``: a row for each reach and step, with summaries among the rows."""

import re

import numpy as np

from sistercube.cube.names import SISTER
from sistercube.cube.time import DAY
from sistercube.errors import InputError, warn
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines
from sistercube.readers.formats.common.rows import Rows
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER
from sistercube.readers.parsing.dates import from_fields
from sistercube.readers.source import Source, Stamps

#: Later names run together, and are not needed.
_HEADER = re.compile(
    r"^\s*(RCH\s+GIS\s+(?:MON|MO\s+DA\s+YR|DAY\s+DET)\s+AREAkm2\s(?:.*\s)?FLOW_OUTcms)", re.M
)
_FLOWS = {"FLOW_OUTcms": DISCHARGE, "FLOW_INcms": OTHER}


def recognises(file: File) -> object:
    return "AREAkm2" in file.head and _HEADER.search(file.head)


def read(file: File) -> Source:
    found = (
        (row, match) for row, (_, line) in enumerate(file.lines) if (match := _HEADER.match(line))
    )
    start, header = next(found, (0, None))
    if header is None:
        raise InputError(f"{file.path}: the header is not on one line; write the file again")
    names, lines = header[1].split(), []
    for number, line in file.lines[start + 1 :]:
        cells = line.removeprefix("REACH").split(None, len(names))[: len(names)]
        # The last rows are means of the whole run, with its length in years for a month.
        if len(cells) < 3 or "." not in cells[2]:
            lines.append((number, " ".join(cells)))
    table = Rows.from_lines(file, Lines.of(lines), names)
    settings, series = _settings(file), []
    for (reach,), rows in table.groups("RCH"):
        stamps, kept = _times(rows, settings)
        area = float(rows.values("AREAkm2")[0][0])
        for name in (name for name in _FLOWS if name in names):
            values, fault = rows.values(name)
            holds = _FLOWS[name], SISTER
            one = TimeSeries(
                name, holds, stamps, values[kept], fault, "m3 s-1", reach, {"area": area}
            )
            one.column = name.removesuffix("cms")
            series.append(one)
    return assemble(file, series)


def _settings(file: File) -> dict[str, int]:
    """The run's first year, the years that it does not print, and its step, from ``file.cio``."""
    try:
        with file.path.with_name("file.cio").open("rb") as stream:
            text = stream.read(2**16).decode("latin-1")
    except OSError:
        return {}
    found = re.findall(r"(?m)^ *(\d{1,4}) *\| *(IYR|NYSKIP|IPRINT)\b", text)
    return {name: int(value) for value, name in found}


def _times(rows: Rows, settings: dict[str, int]) -> tuple[Stamps, np.ndarray]:
    """One reach's times, and the rows that have them, which yearly summaries do not."""
    every = np.arange(len(rows))
    if "YR" in rows.columns:
        return rows.times_from_parts(year="YR", month="MO", day="DA"), every
    periods = rows.required("DAY" if "DET" in rows.columns else "MON")
    is_year = periods > 366
    if is_year.all():
        return rows.times_from_parts(year="MON"), every
    kept = np.flatnonzero(~is_year)
    within = periods[kept]
    years = np.cumsum(np.diff(within, prepend=0) < 0).astype(int)

    def place(index: int) -> str:
        return rows.place(int(kept[index]))

    is_monthly = within.max() <= 12 and settings.get("IPRINT", 0) == 0 and "DET" not in rows.columns
    if is_year.any():
        # A year's summary follows its last month.
        before = np.searchsorted(kept, np.flatnonzero(is_year)) - 1
        firsts = periods[is_year] - years[before]
        if np.ptp(firsts) or before[0] < 0:
            raise InputError(
                f"{place(0)}: the months of this reach do not agree with its yearly rows; give "
                "the file as SWAT wrote it"
            )
        years += firsts[0]
    elif "IYR" in settings:
        years += settings["IYR"] + settings.get("NYSKIP", 0)
        rows.file.notes.append(f"the first year, {years[0]}, is taken from file.cio")
    else:
        return _undated(rows, within), every
    fields = {"year": years, "month" if is_monthly else "doy": within}
    stamps = from_fields(fields, place, lambda index: f"{years[index]} {within[index]}")
    if "DET" in rows.columns:
        steps = rows.required("DET")[kept]
        stamps.values = stamps.values + (steps - 1) * DAY // max(int(steps.max()), 1)
    elif not is_monthly:
        _check_year_ends(stamps, years)
    return stamps, kept


def _check_year_ends(stamps: Stamps, years: np.ndarray) -> None:
    """A wrong first year shows where a leap year is not."""
    wrong = (np.diff(years) > 0) & (np.diff(stamps.values) != DAY)
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{stamps.place(row)}: this is not the last day of {years[row]}, so the file.cio "
            "beside it is of another run; put the right one there"
        )


def _undated(rows: Rows, within: np.ndarray) -> Stamps:
    """Steps counted from one, which takes rows that follow each other without a gap."""
    distances = np.diff(within)
    is_next = (distances == 1) | ((within[1:] == 1) & np.isin(within[:-1], (12, 365, 366)))
    if "DET" not in rows.columns and not is_next.all():
        raise InputError(
            f"{rows.place(int(is_next.argmin()) + 1)}: this row does not follow the reach's one "
            "before; give the file as SWAT wrote it"
        )
    warn(
        f"{rows.file.path} names no year, so its steps are numbered from 1; for dates, put the "
        "run's file.cio beside it, or print with ICALEN = 1"
    )
    return Stamps(np.arange(1, len(within) + 1), None, rows.place)
