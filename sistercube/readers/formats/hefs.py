"""Ensemble and single forecasts of the US river forecast centres (HEFS), as the CNRFC gives them.

The first row names each column's place and the second its parameter. A place's columns are its
members.
"""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from sistercube.cube.names import SISTER
from sistercube.errors import InputError
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.parameters import what_it_holds
from sistercube.readers.formats.common.rows import Rows, split, split_header
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.source import Source

_PLACES = re.compile(r'^"?GMT[ "]*([,;\t])[ "]*[A-Z0-9]{4}', re.M)
_PARAMETERS = re.compile(r'[" ]*[,;\t][ "]*[A-Z]{3,4}\b')
#: The time of issue stands in the file's name alone.
_ISSUE = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)_")


def _start(file: File) -> int | None:
    """The row of the places. It may be longer than the head of the file."""
    if "GMT" not in file.head or not _PLACES.search(file.head):
        return None
    texts = file.lines.texts[:20]
    pairs = enumerate(pairwise(texts))
    return next((row for row, (a, b) in pairs if _PLACES.match(a) and _PARAMETERS.match(b)), None)


def recognises(file: File) -> bool:
    return _start(file) is not None


def read(file: File) -> Source:
    lines = file.lines[_start(file) :]
    (_, first), (number, second) = lines[:2]
    separator = split_header(first)[1]
    places, parameters = (split(line.rstrip(" ,;\t"), separator)[1:] for line in (first, second))
    if len(places) != len(parameters):
        raise InputError(
            f"{file.place(number)}: {len(parameters)} parameters stand under {len(places)} places; "
            "give each column both"
        )
    names = [str(column) for column in range(len(places) + 1)]
    rows = Rows.from_lines(file, lines[2:], names, separator)
    stamps, issued = rows.times("0"), _issued(file)
    if issued is not None and len(rows) and not 0 <= stamps.values.min() - issued <= 2 * 86400:
        issued = None
    keys = [(place.strip(), name.strip()) for place, name in zip(places, parameters, strict=True)]
    is_ensemble, counts, series = len(set(keys)) < len(keys), Counter[tuple[str, str]](), []
    for column, (place, name) in enumerate(keys, 1):
        counts[place, name] += 1
        quantity = what_it_holds(name, None)[0]
        one = TimeSeries(name, (quantity, SISTER), stamps, *rows.values(str(column)))
        one.station, one.column, one.issued = place, place, issued
        one.member = str(counts[place, name]) if is_ensemble else None
        if one.is_discharge:
            one.unit = "kcfs"
            file.notes.append("flows are taken to be in kcfs, as published; --units says otherwise")
        series.append(one)
    return assemble(file, series)


def _issued(file: File) -> int | None:
    named = _ISSUE.match(file.path.name)
    try:
        return (
            int(np.datetime64("{}-{}-{}T{}".format(*named.groups()), "s").astype(int))
            if named
            else None
        )
    except ValueError:
        return None
