"""A reader for each form of file: the known formats, NetCDF and Zarr, and any other table.

A known format is a module with `recognises` and `read`, and a line in `FORMATS`. It says what the
file's series are. Roles, units, the time axis and the user's options are applied later, as for
any file.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from sistercube.readers.formats import (
    airgr,
    bom,
    camels,
    caravan,
    ehyd,
    fews_csv,
    grdc,
    hbv_light,
    hubeau,
    hype,
    kiwis,
    mhm,
    mopex,
    pcraster,
    pi_xml,
    raven,
    swat,
    swat_plus,
    usgs,
    waterml,
    waterml_1,
    wres,
    zrxp,
)
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.table.workbook import WORKBOOK_MARKS
from sistercube.readers.options import Options
from sistercube.readers.source import Source


class Format(NamedTuple):
    name: str
    #: A quick look at the start of the file, which never fails.
    recognises: Callable[[File], object]
    read: Callable[[File], Source]


FORMATS = (
    Format("Delft-FEWS PI-XML", pi_xml.recognises, pi_xml.read),
    Format("WaterML 2", waterml.recognises, waterml.read),
    Format("WaterML 1", waterml_1.recognises, waterml_1.read),
    Format("USGS RDB", usgs.recognises_rdb, usgs.read_rdb),
    Format("USGS JSON", usgs.recognises_json, usgs.read_json),
    Format("USGS CSV", usgs.recognises_csv, usgs.read_csv),
    Format("GRDC station data", grdc.recognises, grdc.read),
    Format("ZRXP", zrxp.recognises, zrxp.read),
    Format("KiWIS CSV", kiwis.recognises_csv, kiwis.read_csv),
    Format("KiWIS JSON", kiwis.recognises_json, kiwis.read_json),
    Format("eHYD", ehyd.recognises, ehyd.read),
    Format("Hub'Eau", hubeau.recognises, hubeau.read),
    Format("BoM reference station", bom.recognises, bom.read),
    Format("Caravan", caravan.recognises, caravan.read),
    Format("CAMELS streamflow", camels.recognises_streamflow, camels.read_streamflow),
    Format("CAMELS forcing or model output", camels.recognises_table, camels.read_table),
    Format("MOPEX", mopex.recognises, mopex.read),
    Format("HYPE", hype.recognises, hype.read),
    Format("SWAT reach output", swat.recognises, swat.read),
    Format("SWAT+ channel output", swat_plus.recognises, swat_plus.read),
    Format("Raven time series", raven.recognises_input, raven.read_input),
    Format("Raven hydrographs", raven.recognises_output, raven.read_output),
    Format("mHM gauge", mhm.recognises_gauge, mhm.read_gauge),
    Format("mHM discharge output", mhm.recognises_output, mhm.read_output),
    Format("HBV-light PTQ", hbv_light.recognises_input, hbv_light.read_input),
    Format("HBV-light results", hbv_light.recognises_output, hbv_light.read_output),
    Format("airGR results", airgr.recognises, airgr.read),
    Format("PCRaster time series", pcraster.recognises, pcraster.read),
    Format("WRES CSV", wres.recognises, wres.read),
    Format("HEFS CSV", fews_csv.recognises_hefs, fews_csv.read),
    Format("Delft-FEWS CSV", fews_csv.recognises, fews_csv.read),
)


def read_known(path: Path, data: bytes, options: Options) -> Source | None:
    """The series of a file in a known format, or None if it is in none."""
    if data.startswith(WORKBOOK_MARKS):
        return None
    file = File(path, data, options)
    known = next((known for known in FORMATS if known.recognises(file)), None)
    if known is None:
        return None
    source = known.read(file)
    source.form = known.name
    return source


def annotate(source: Source) -> Source:
    """Add to a NetCDF file's series what only its publisher's documents say."""
    if caravan.has_its_names(series.name for series in source.series):
        caravan.describe(source)
        source.form = f"Caravan, {source.form}"
    return source
