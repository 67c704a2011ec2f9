"""CAMELS for the United States: streamflow, forcing, and the output of its models."""

import re

import xarray as xr

from sistercube.cube.names import SISTER
from sistercube.readers.formats.common.file import File
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

#: Rows of gauge, year, month, day, discharge and flag, with no header.
_STREAMFLOW = re.compile(r"\s*\d{8} +\d{4} +\d\d? +\d\d? +-?\d+\.\d+ +[AMP][\w:<>]*[ \t]*(\n|$)")
#: Latitude, elevation and area in m², above the header.
_FORCING = re.compile(r"\s*(-?\d+(?:\.\d*)?)\s+-?[\d.]+\s+(\d+(?:\.\d*)?)\s+Year\s.*(?i:dayl)\(s\)")
_OUTPUT = re.compile(r"\s*YR\s+MNTH\s.*\bMOD_RUN\b")
_RUNOFFS = {"MOD_RUN": SISTER, "OBS_RUN": OBSERVED}


def _is_streamflow(file: File) -> bool:
    is_named = "_streamflow_qc" in file.path.name.lower() and re.match(r"\s*\d", file.head)
    return bool(is_named or _STREAMFLOW.match(file.head))


def recognises(file: File) -> object:
    return _is_streamflow(file) or _FORCING.match(file.head) or _OUTPUT.match(file.head)


def read(file: File) -> Source:
    source = file.table()
    numeric = [series for series in source.series if series.data is not None]
    if place := _FORCING.match(file.head):
        source.coords["latitude"] = xr.Variable((), float(place[1]))
        source.coords["area"] = xr.Variable((), float(place[2]) * 1e-6)
    elif _is_streamflow(file) and numeric:
        numeric[0].quantity, numeric[0].origin, numeric[0].unit = DISCHARGE, OBSERVED, "ft3/s"
    for series in numeric:
        if series.name in _RUNOFFS:
            series.quantity, series.origin, series.unit = DISCHARGE, _RUNOFFS[series.name], "mm"
    if gauge := re.match(r"(\d{8})_", file.path.name):
        source.station = source.station or gauge[1]
    return source
