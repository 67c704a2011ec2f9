"""Exports of eHYD, the archive of Austria's hydrographic service."""

import re
from dataclasses import replace

import numpy as np

from sistercube.readers import limits
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.parameters import plain_unit, what_it_holds
from sistercube.readers.formats.common.rows import Rows, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import OTHER, WATER_TEMPERATURE
from sistercube.readers.options import DATE_ORDER, OBSERVED
from sistercube.readers.source import Source, Stamps

_START = re.compile(r'^"?Werte:')
_GAP = re.compile(r"L\S{1,3}cke")
#: The exported series is described as "Abfluss,I,Mit,T,…": its parameter and statistic.
_DESCRIPTION = re.compile(r"([^\W\d][^,;:(\n]{0,60}),[A-Z],(\w*),")
#: Surface water, groundwater and springs.
_WATER_BRANCHES = ("OWF", "GWS", "QUE")
_ANGLES = re.compile(r"(\d\d) (\d\d) (\d\d)[ ;]+(\d\d) (\d\d) (\d\d)")


def recognises(file: File) -> bool:
    return "HZB-Nummer" in file.head and any(map(_START.match, file.lines.texts[:1000]))


def read(file: File) -> Source:
    start = next(row for row, (_, line) in enumerate(file.lines) if _START.match(line))
    above = "\n".join(line.replace('"', "") for _, line in file.lines[:start])

    def fact(key: str) -> str:
        match = re.search(rf"^[\w.]*{key}[^:\n]*:[ \t;]*([^;\n]*)", above, re.M)
        return match[1].strip() if match else ""

    # Commas are decimal and days come first, however few rows there are to show it.
    lines = file.lines[start + 1 :].replace(";", " ").replace(",", ".")
    for gap in set(_GAP.findall("\n".join(lines.texts))):
        lines = lines.replace(gap, "NaN")
    file.options = replace(file.options, habits=[f"{DATE_ORDER}day first"])
    rows = Rows.from_lines(file, lines, ("date", "time", "value"), more=True)
    described = _DESCRIPTION.search(above.partition("Exportzeitreihe")[2])
    name, statistic = described.groups() if described else ("Wert", "")
    unit = plain_unit(fact("Einheit"))
    quantity = OTHER if statistic.lower() in ("max", "min") else what_it_holds(name, unit)[0]
    if quantity == "temperature" and fact("Sachgebiet") in _WATER_BRANCHES:
        quantity = WATER_TEMPERATURE
    series = TimeSeries(
        name,
        (quantity, OBSERVED),
        rows.times("date", "time"),
        *rows.values("value"),
        unit=unit,
        station=fact("HZB-Nummer") or None,
        place={"area": to_float(fact("Einzugsgebiet")), **_position(above)},
        position=2,
    )
    if "zusammengefasst" in above:
        _expand_runs(file, series)
    return assemble(file, [series])


def _position(above: str) -> dict[str, float]:
    """The latest of the station's positions, which are in degrees, minutes and seconds."""
    found = _ANGLES.findall(above.partition("Geographische Koordinaten")[2])
    if not found:
        return {}
    longitude, latitude = np.array(found[-1], float).reshape(2, 3) @ [1, 1 / 60, 1 / 3600]
    return {"latitude": latitude, "longitude": longitude}


def _expand_runs(file: File, series: TimeSeries) -> None:
    """Some exports write a run of zeros, or of gaps, as its first row alone."""
    stamps = series.stamps
    distances = np.diff(stamps.values)
    if not distances.size or distances.min() <= 0:
        return
    step = int(np.gcd.reduce(distances))
    if distances.sum() // step < limits.MAX_STEPS:
        times = np.arange(stamps.values[0], stamps.values[-1] + 1, step)
        rows = np.searchsorted(stamps.values, times, "right") - 1
        is_told = (stamps.values[rows] == times) | (series.values[rows] == 0)
        series.values = np.where(is_told, series.values[rows], np.nan)
        series.stamps = Stamps(times, place=lambda index: stamps.place(int(rows[index])))
        file.notes.append("a zero holds until the next row, as the file says")
