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
    "potential_evaporation_sum_fao_penman_monteith",
    "potential_evaporation_sum",
    "potential_evaporation_sum_era5_land",
)
_SIGNATURE = ("total_precipitation_sum", "temperature_2m_mean")
_OTHER_STATISTIC = re.compile(r"(dewpoint|snow_depth|surface_|[uv]_component|volumetric)\w+")


def has_its_names(names: Iterable[str]) -> bool:
    return set(_SIGNATURE) <= set(names)


def recognises(file: File) -> bool:
    return file.header_row(*_SIGNATURE) is not None


def read(file: File) -> Source:
    source = file.table()
    describe(source)
    return source


def describe(source: Source) -> None:
    """Give Caravan's own variables their meaning, and their unit unless the file states it."""
    names = [series.name.lower() for series in source.series]
    evaporation = next((name for name in _EVAPORATIONS if name in names), "")
    known = _VARIABLES | dict.fromkeys(_EVAPORATIONS, (OTHER, "mm")) | {evaporation: ("pet", "mm")}
    for name, series in zip(names, source.series, strict=True):
        if name in known:
            series.quantity, unit = known[name]
            series.unit = series.unit or unit
            series.origin = OBSERVED if series.quantity == DISCHARGE else None
        elif _OTHER_STATISTIC.fullmatch(name):
            series.quantity = OTHER
