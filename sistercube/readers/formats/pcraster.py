"""Time series of PCRaster models: the ``.tss`` of LISFLOOD and wflow, and the older wflow's CSV.

Each column is a gauge. Only the file's name tells the quantity, and a ``.tss`` holds no dates.
"""

import re

from sistercube.cube.names import SISTER, STATION
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.rows import Rows
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.names import meaning, tokens
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER
from sistercube.readers.parsing.cells import is_number
from sistercube.readers.source import Source, Stamps

#: A title and the number of columns, before a line for each column's name.
_TSS = re.compile(r"\S.*\n *(\d{1,6}) *\n *time ?steps? *\n", re.I)
_CSV = re.compile(r"# Timestep,\d")
#: How the models start the names of their discharge files.
_DISCHARGES = {"dis", "chanq", "run"}


def recognises(file: File) -> object:
    return _TSS.match(file.head) or _CSV.match(file.head)


def read(file: File) -> Source:
    if tss := _TSS.match(file.head):
        start, separator = int(tss[1]) + 2, None
        gauges = file.lines.texts[3:start]
    else:
        start, separator = 1, ","
        gauges = file.lines.texts[0].split(",")[1:]
    columns = [str(position) for position in range(2, len(gauges) + 2)]
    rows = Rows.from_lines(file, file.lines[start:], ["timestep", *columns], separator)
    if all(map(is_number, rows.text("timestep")[:1])):
        stamps = Stamps(rows.required("timestep"), None, rows.place)
    else:
        stamps = rows.times("timestep")
    name = file.path.name.partition(".")[0]
    said = meaning(name)
    is_flow = said.quantity == DISCHARGE or _DISCHARGES.intersection(tokens(name)[:1])
    untold = DISCHARGE if file.options.along == STATION else OTHER
    holds = (DISCHARGE, said.origin or SISTER) if is_flow else (said.quantity or untold, None)
    series = []
    for column, gauge in zip(columns, gauges, strict=True):
        one = TimeSeries(name, holds, stamps, *rows.values(column), position=int(column))
        one.station, one.detail = gauge.strip().removesuffix(".0"), column
        series.append(one)
    return assemble(file, series)
