"""Station files of the Global Runoff Data Centre, daily and monthly, old and new."""

import re

import numpy as np

from sistercube.errors import InputError, warn
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.rows import Rows, split_header, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

_MISSING = -999.0
_NOT_RECOMMENDED = 99


def _header_row(file: File) -> int | None:
    if "GRDC" not in file.head:
        return None
    found = (file.header_row("yyyy", "dd", "hh", name) for name in ("value", "original"))
    return next((row for row in found if row is not None), None)


def recognises(file: File) -> bool:
    return _header_row(file) is not None


def read(file: File) -> Source:
    start = _header_row(file) or 0
    above = "\n".join(file.lines.texts[:start])

    def fact(key: str) -> str:
        match = re.search(rf'^[#" ]+{key}[^:\n]*:[ \t]*([^\n]*?)[\s;,"]*$', above, re.I | re.M)
        return match[1] if match else ""

    titles, separator = split_header(file.lines.texts[start])
    names = ["date" if title.startswith("yyyy") else title.title() for title in titles]
    # Monthly files may give each month the day 00.
    lines = file.lines[start + 1 :].replace("-00;", "-01;")
    rows = Rows.from_lines(file, lines, names, separator)
    file.check_count(fact("Data lines"), len(rows))
    declared = re.search(r"missing values are indicated by *(-?[\d.]+)", above)
    missing = (_MISSING, to_float(declared[1])) if declared else (_MISSING,)
    content = fact("Data Set Content").upper()
    is_discharge = "DISCHARGE" in content or not content
    stamps = rows.times("date")
    series = [
        TimeSeries(name, (OTHER, OBSERVED), stamps, *rows.values(name, missing), position=position)
        for position, name in enumerate(names, 1)
        if name in ("Value", "Original", "Calculated")
    ]
    if not series:
        raise InputError(f"{file.path} has no column Value or Original; fetch it again")
    if len(series) == 2:
        series.insert(0, _merged(file, rows, *series))
    series[0].holds = DISCHARGE if is_discharge else OTHER, OBSERVED
    for one in series:
        one.unit = "m3 s-1" if is_discharge else fact("Unit") or None
        one.station = fact("GRDC-No") or None
        keys = {"area": "Catchment area", "latitude": "Latitude", "longitude": "Longitude"}
        one.place = {name: to_float(fact(key)) for name, key in keys.items()}
    return assemble(file, series)


def _merged(file: File, rows: Rows, original: TimeSeries, calculated: TimeSeries) -> TimeSeries:
    """The better of the two columns at each step.

    In daily files "Calculated" is the Centre's correction of the provider's value. In monthly ones
    it is a mean of daily values, for the months that the provider gives none for.
    """
    is_monthly = len(rows) > 1 and np.abs(np.diff(original.stamps.values)).min() > 27 * 86400
    first, second = (original, calculated) if is_monthly else (calculated, original)
    values = np.where(np.isnan(first.values), second.values, first.values)
    file.notes.append(f"the discharge is {first.name}, and {second.name} where that is missing")
    if "Flag" in rows.columns and not is_monthly:
        doubted = (rows.values("Flag")[0] == _NOT_RECOMMENDED) & ~np.isnan(values)
        if doubted.any() and OBSERVED not in file.options.columns:
            warn(
                f"{rows.place(int(doubted.argmax()))}: the provider advises against using this "
                f"value and {doubted.sum() - 1:,} more (flag 99), which are kept; if they matter, "
                "choose periods without them"
            )
    return TimeSeries("Value", original.holds, original.stamps, values, first.fault or second.fault)
