"""Delft-FEWS's CSV: a row that names each column's place, and one that names its parameter.

The US river forecast centres publish their ensembles (HEFS) and single forecasts in it. A place's
repeated columns are its members.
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
from sistercube.readers.meaning.names import meaning, unit_in, without_unit
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.zones import zone_offsets
from sistercube.readers.source import Source

_PLACES = re.compile(r'^"?(GMT(?:[-+][\d:]+)?|Location Ids)[ "]*[,;\t][ "]*\w', re.M)
_PARAMETERS = re.compile(r'[" ]*(?:Time)?[" ]*[,;\t][ "]*([A-Za-z][^,;\t"]*)')
#: The codes of the National Weather Service, such as QINE.
_NWS_CODE = re.compile(r'[" ]*[,;\t][ "]*[A-Z]{3,4}\b(?!\.)')
#: The time of issue stands in the file's name alone.
_ISSUE = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)_")


def _start(file: File) -> int | None:
    """The row of the places. It may be longer than the head of the file."""
    if not ("GMT" in file.head or "Location Ids" in file.head) or not _PLACES.search(file.head):
        return None
    for row, (first, second) in enumerate(pairwise(file.lines.texts[:20])):
        if _PLACES.match(first) and (parameter := _PARAMETERS.match(second)):
            is_unit = unit_in(parameter[1]) and without_unit(parameter[1]) == parameter[1]
            return None if is_unit and len(parameter[1]) > 1 else row
    return None


def recognises(file: File) -> bool:
    return _start(file) is not None


def recognises_hefs(file: File) -> object:
    start = _start(file)
    return start is not None and _NWS_CODE.match(file.lines.texts[start + 1])


def read(file: File) -> Source:
    lines, is_hefs = file.lines[_start(file) :], recognises_hefs(file)
    (_, first), (number, second) = lines[:2]
    separator = split_header(first)[1]
    (zone, *places), (_, *parameters) = (
        [cell.strip() for cell in split(line.rstrip(" ,;\t"), separator)]
        for line in (first, second)
    )
    if len(places) != len(parameters):
        raise InputError(
            f"{file.place(number)}: {len(parameters)} parameters stand under {len(places)} places; "
            "give each column both"
        )
    rows = Rows.from_lines(file, lines[2:], list(map(str, range(len(places) + 1))), separator)
    stamps, issued = rows.times("0"), _issued(file) if is_hefs else None
    if zone.startswith(("GMT+", "GMT-")):
        stamps.offsets = zone_offsets(zone, stamps, str(file.path))
    if issued is not None and len(rows) and not 0 <= stamps.values.min() - issued <= 2 * 86400:
        issued = None
    if is_hefs:  # pandas numbers the names that repeat.
        places = [re.sub(r"\.\d+$", "", place) for place in places]
    keys = list(zip(places, parameters, strict=True))
    is_ensemble, counts, series = len(set(keys)) < len(keys), Counter[tuple[str, str]](), []
    for column, (place, name) in enumerate(keys, 1):
        counts[place, name] += 1
        unit = meaning(name).unit
        quantity, origin = what_it_holds(without_unit(name), unit)
        holds = quantity, SISTER if is_hefs else origin
        one = TimeSeries(name, holds, stamps, *rows.values(str(column)), unit, place)
        one.column, one.position, one.issued = place, column + 1, issued
        if is_ensemble and holds[1] != OBSERVED:
            one.member = str(counts[place, name])
        if is_hefs and one.is_discharge and not unit:
            one.unit = "kcfs"
            file.notes.append("flows are taken to be in kcfs, as published; --units says otherwise")
        series.append(one)
    return assemble(file, series)


def _issued(file: File) -> int | None:
    if not (named := _ISSUE.match(file.path.name)):
        return None
    try:
        return int(np.datetime64("{}-{}-{}T{}".format(*named.groups()), "s").astype(int))
    except ValueError:
        return None
