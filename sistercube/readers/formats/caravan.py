"""Caravan's time series, as CSV or NetCDF. The CSV files state no units."""

import re
from collections.abc import Iterable

from sistercube.readers.formats.common.file import File
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

_VARIABLES = {
    "streamflow": (DISCHARGE, "mm/d"),
    "total_precipitation_sum": ("precipitation", "mm"),
    "temperature_2m_mean": ("temperature", "degC"),
    "temperature_2m_min": ("tmin", "degC"),
    "temperature_2m_max": ("tmax", "degC"),
}
#: The first that a file has is used. ERA5-Land's own is known to be far too high.
_EVAPORATIONS = (
    "potential_evaporation_sum_FAO_PENMAN_MONTEITH",
    "potential_evaporation_sum",
    "potential_evaporation_sum_ERA5_LAND",
)
_OTHER_STATISTIC = re.compile(r"(dewpoint|snow_depth|surface_|[uv]_component|volumetric)\w+")


def has_its_names(names: Iterable[str]) -> bool:
    return {"total_precipitation_sum", "temperature_2m_mean"} <= set(names)


def recognises(file: File) -> bool:
    return "total_precipitation_sum" in file.head and has_its_names(
        re.findall(r"\w+", file.head.lstrip().partition("\n")[0])
    )


def read(file: File) -> Source:
    source = file.table()
    describe(source)
    return source


def describe(source: Source) -> None:
    """Give Caravan's own variables their meaning, and their unit unless the file states it."""
    names = [series.name for series in source.series]
    evaporation = next((name for name in _EVAPORATIONS if name in names), "")
    known = _VARIABLES | dict.fromkeys(_EVAPORATIONS, (OTHER, "mm")) | {evaporation: ("pet", "mm")}
    for series in source.series:
        if series.name in known:
            series.quantity, unit = known[series.name]
            series.unit = series.unit or unit
            series.origin = OBSERVED if series.quantity == DISCHARGE else None
        elif _OTHER_STATISTIC.fullmatch(series.name):
            series.quantity = OTHER
