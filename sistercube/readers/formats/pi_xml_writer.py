"""Bands as Delft-FEWS PI-XML: a series for each station, issue and quantile."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import xarray as xr

from sistercube._version import __version__
from sistercube.cube import units
from sistercube.cube.forecasts import lead_times, valid_times
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    QUANTILE,
    SISTER,
    SISTERS,
    STATION,
    TIME,
    listing,
)
from sistercube.cube.quantities import Quantity, quantity_of
from sistercube.cube.time import calendar
from sistercube.errors import InputError

_BANDS = "predictive_quantile"
_START = """<?xml version="1.0" encoding="UTF-8"?>
<TimeSeries xmlns="http://www.wldelft.nl/fews/PI" \
xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" \
xsi:schemaLocation="http://www.wldelft.nl/fews/PI \
https://fewsdocs.deltares.nl/schemas/version1.0/pi-schemas/pi_timeseries.xsd" version="1.9">
  <timeZone>0.0</timeZone>
"""
_PARAMETERS = {Quantity.DISCHARGE: "Q", Quantity.WATER_LEVEL: "H", Quantity.TEMPERATURE: "T"}
_CALENDARS_WITH_OTHER_DATES = ("undated", "360_day", "all_leap", "366_day")
#: Lazy bands are computed for as many stations at a time as hold this many values.
_SLAB_VALUES = 2**23


def check_pi_xml(cube: xr.Dataset | xr.DataArray) -> None:
    """Refuse a record or a prediction that PI-XML cannot hold: a grid, or one without dates."""
    if isinstance(cube, xr.Dataset):
        names = (_BANDS, SISTERS, "observed", *cube.data_vars)
        cube = next(cube[name] for name in names if name in cube)
    remedy = "write it with --format netcdf"
    places = _place_dims(cube)
    if len(places) > 1:
        raise InputError(
            f"PI-XML holds series at locations, and this runs over {listing(places)}; {remedy}"
        )
    kind = calendar(cube.indexes[ISSUE_TIME if ISSUE_TIME in cube.dims else TIME])
    if kind in _CALENDARS_WITH_OTHER_DATES:
        raise InputError(f"PI-XML needs ordinary dates, and these times are {kind}; {remedy}")


def write_pi_xml(prediction: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a prediction's ``predictive_quantile`` as a Delft-FEWS PI-XML file.

    Each series has the station for its ``locationId`` and the probability, such as ``q0.05``, for
    its ``qualifierId``. A forecast has its time of issue for ``forecastDate``. Times are written
    as they are held, in UTC. The file appears whole or not at all.

    Parameters
    ----------
    prediction
        Bands over `quantile` and either `time` or (`issue_time`, `lead_time`), and over stations
        if there are several. Lazy ones are computed some stations at a time.
    path
        The file to write.
    """
    check_pi_xml(prediction)
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("w", encoding="utf-8", newline="\n") as stream:
            stream.write(_START)
            for location, bands in _each_location(prediction[_BANDS]):
                stream.writelines(_each_series(location, bands))
            stream.write("</TimeSeries>\n")
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _place_dims(cube: xr.DataArray) -> list[str]:
    others = (SISTER, QUANTILE, TIME, ISSUE_TIME, LEAD_TIME)
    return [str(dim) for dim, size in cube.sizes.items() if dim not in others and size > 1]


def _each_location(bands: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    kept = (QUANTILE, TIME, ISSUE_TIME, LEAD_TIME, *_place_dims(bands))
    bands = bands.squeeze([dim for dim in bands.dims if dim not in kept])
    if not _place_dims(bands):
        yield str(bands[STATION].item()) if STATION in bands.coords else "outlet", bands.compute()
        return
    (dim,) = _place_dims(bands)
    labels = bands[dim].values
    count = max(_SLAB_VALUES * len(labels) // max(bands.size, 1), 1)
    for start in range(0, len(labels), count):
        slab = bands.isel({dim: slice(start, start + count)}).compute()
        for row, label in enumerate(labels[start : start + count]):
            yield str(label), slab.isel({dim: row})


def _each_series(location: str, bands: xr.DataArray) -> Iterator[str]:
    """One location's series, less those of issues that have no value."""
    if ISSUE_TIME in bands.dims:
        values = bands.transpose(ISSUE_TIME, QUANTILE, LEAD_TIME).values
        forecasts = list(zip(bands.indexes[ISSUE_TIME], valid_times(bands), values, strict=True))
        forecasts = [one for one in forecasts if not np.isnan(one[2]).all()] or forecasts[:1]
    elif LEAD_TIME in bands.dims:
        forecasts = list(_by_issue(bands))
    else:
        issued = bands[ISSUE_TIME].values[()] if ISSUE_TIME in bands.coords else None
        forecasts = [(issued, bands[TIME].values, bands.transpose(QUANTILE, TIME).values)]
    letter = _PARAMETERS.get(quantity_of(bands), "X")
    ending = _header_ending(bands)
    for issued, times, values in forecasts:
        seconds = _as_seconds(times)
        stamps = _date_attributes(seconds)
        period = [_time_step(seconds), f"<startDate {stamps[0]}/>", f"<endDate {stamps[-1]}/>"]
        if issued is not None:
            period.append(f"<forecastDate {_date_attributes(_as_seconds([issued]))[0]}/>")
        for probability, row in zip(bands[QUANTILE].values, values, strict=True):
            header = [
                _element("type", "instantaneous"),
                _element("locationId", location),
                _element("parameterId", f"{letter}.{'sim' if issued is None else 'fcst'}"),
                _element("qualifierId", f"q{probability:.10g}"),
                *period,
                _element("missVal", "NaN"),
                *ending,
            ]
            yield "  <series>\n    <header>\n      " + "\n      ".join(header) + "\n    </header>\n"
            cells = np.where(np.isfinite(row), row.astype(str), "NaN").tolist()
            yield "".join(
                f'    <event {stamp} value="{cell}" flag="{9 if cell == "NaN" else 0}"/>\n'
                for stamp, cell in zip(stamps, cells, strict=True)
            )
            yield "  </series>\n"


def _by_issue(bands: xr.DataArray) -> Iterator[tuple[np.datetime64, np.ndarray, np.ndarray]]:
    """The forecasts of bands that are filed by their valid time and lead time."""
    times = _as_seconds(bands[TIME].values)
    leads = lead_times(bands[LEAD_TIME], "the prediction").to_numpy().astype("m8[s]")
    values = bands.transpose(QUANTILE, TIME, LEAD_TIME).values
    held = ~np.isnan(values).all(0)
    for issued in np.unique(np.subtract.outer(times, leads)[held]):
        rows = pd.Index(times).get_indexer(issued + leads)
        columns = np.flatnonzero(rows >= 0)
        yield issued, times[rows[columns]], values[:, rows[columns], columns]


def _header_ending(bands: xr.DataArray) -> list[str]:
    """The elements after ``missVal``, in the order that Delft-FEWS writes them."""
    elements = []
    place = [bands.coords.get(name) for name in ("latitude", "longitude")]
    degrees = [float(c) for c in place if c is not None and not c.ndim and np.isfinite(c)]
    if len(degrees) == 2:
        elements += [_element("lat", degrees[0]), _element("lon", degrees[1])]
    if unit := bands.attrs.get("units"):
        spelt = re.sub(r"^(\S+) (\w+)-1$", r"\1/\2", units.canonical(unit))
        elements.append(_element("units", spelt))
    return [*elements, _element("sourceSystem", f"sistercube {__version__}")]


def _element(name: str, value: object) -> str:
    text = re.sub(r"[\x00-\x1f]", " ", str(value))  # XML cannot hold control characters.
    return f"<{name}>{escape(text)}</{name}>"


def _as_seconds(times: object) -> np.ndarray:
    """Times of any calendar whose dates exist in ours."""
    array = np.asarray(times)
    if array.dtype == object:
        array = np.array([time.isoformat() for time in array])
    return array.astype("M8[s]")


def _date_attributes(seconds: np.ndarray) -> list[str]:
    texts = np.datetime_as_string(seconds).tolist()
    return [f'date="{text[:10]}" time="{text[11:]}"' for text in texts]


def _time_step(seconds: np.ndarray) -> str:
    steps = np.unique(np.diff(seconds).view("i8"))
    if len(steps) != 1 or steps[0] > 27 * 86400:
        return '<timeStep unit="nonequidistant"/>'
    return f'<timeStep unit="second" multiplier="{steps[0]}"/>'
