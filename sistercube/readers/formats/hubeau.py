"""The CSV of Hub'Eau, the service of France's hydrometric archive: a row for each result."""

from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.rows import Rows
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER, WATER_LEVEL
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

#: The columns of daily and monthly results have these names with "_elab" after them.
_COLUMNS = ("grandeur_hydro", "date_obs", "resultat_obs")
#: The other quantities are extremes.
_QUANTITIES = dict.fromkeys(("Q", "QmJ", "QmnJ", "QmM"), DISCHARGE) | {"H": WATER_LEVEL}


def _header_row(file: File) -> int | None:
    row = file.header_row(*_COLUMNS)
    return file.header_row(*(f"{name}_elab" for name in _COLUMNS)) if row is None else row


def recognises(file: File) -> bool:
    return _header_row(file) is not None


def read(file: File) -> Source:
    table = Rows.from_table(file, file.lines[_header_row(file) :])
    kind, date, result = (name + "_elab" * (name not in table.columns) for name in _COLUMNS)
    series = []
    for (site, station, name), rows in table.groups("code_site", "code_station", kind):
        holds = _QUANTITIES.get(name, OTHER), OBSERVED
        one = TimeSeries(name, holds, rows.times(date), *rows.values(result), column=result)
        one.unit, one.station = "mm" if name.startswith("H") else "l s-1", station or site or None
        one.place = {degrees: rows.values(degrees)[0][0] for degrees in ("latitude", "longitude")}
        series.append(one)
    return assemble(file, series)
