"""Hydrologic Reference Stations of Australia's Bureau of Meteorology.

The Bureau's Water Data Online is a KiWIS service, and writes that format and WaterML 2.
"""

import re

import xarray as xr

from sistercube.readers.formats.common.file import File
from sistercube.readers.source import Source

_NUMBER = r'[ ",;\t]+(-?\d+(?:\.\d+)?)[ ",;\t]+'
_PLACES = {
    "area": re.compile(rf"Catchment area:{_NUMBER}km"),
    "longitude": re.compile(rf"Location:{_NUMBER}degrees E"),
    "latitude": re.compile(rf"degrees E{_NUMBER}degrees S"),
}
_STATION = re.compile(r'^"?#.*\(([A-Z]{0,2}\d{6,7}[A-Z]?)\)', re.M)


def recognises(file: File) -> bool:
    head = file.head
    return "Bureau QCode" in head or ("Hydrologic Reference Stations" in head and "(ML" in head)


def read(file: File) -> Source:
    source = file.table()
    for name, pattern in _PLACES.items():
        if match := pattern.search(file.head):
            value = -abs(float(match[1])) if name == "latitude" else float(match[1])
            source.coords[name] = xr.Variable((), value)
    if station := _STATION.search(file.head):
        source.station = station[1]
    return source
