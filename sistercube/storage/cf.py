"""Describe a Dataset as the CF conventions ask."""

import json
from collections.abc import Hashable
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube._version import __version__
from sistercube.cube.grids import grid_mapping_of, horizontal_axes
from sistercube.cube.names import ISSUE_TIME, STATION, TIME, describe
from sistercube.cube.time import is_dated
from sistercube.cube.units import canonical
from sistercube.storage.versions import FORMAT_VERSION

_KNOWN: dict[Hashable, dict[Hashable, Any]] = {
    "latitude": {**describe("latitude", "degrees_north"), "standard_name": "latitude"},
    "longitude": {**describe("longitude", "degrees_east"), "standard_name": "longitude"},
    "area": describe("catchment area", "km2"),
    "observed": describe("observed discharge"),
    "pet": describe("potential evaporation"),
}
_KNOWN |= {"lat": _KNOWN["latitude"], "lon": _KNOWN["longitude"]}
# These would describe the input's packing, range or neighbours, not what is written.
_STALE = (
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "coordinates"),
    *("valid_range", "valid_min", "valid_max", "actual_range", "grid_mapping", "cell_measures"),
)


def _storable(value: Any) -> Any:
    """NetCDF attributes hold numbers and strings only."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, int) and abs(value) >= 2**63:
        return str(value)
    if isinstance(value, str | int | float | np.number):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.ndim == 1:
        return value
    return json.dumps(value, default=str)


def _describe_variable(name: Hashable, variable: xr.Variable, dataset: xr.Dataset) -> None:
    attrs = {**_KNOWN.get(name, {}), **variable.attrs}
    attrs = {key: _storable(value) for key, value in attrs.items() if key not in _STALE}
    if attrs.get("bounds") not in dataset.variables:
        attrs.pop("bounds", None)
    if isinstance(attrs.get("units"), str) and name not in dataset.coords:
        attrs["units"] = canonical(attrs["units"])
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", str(name).replace("_", " "))
    variable.attrs, variable.encoding = attrs, {}
    if name in dataset.dims and variable.dtype.kind in "fiumM":
        variable.encoding["_FillValue"] = None
    # Many programs, and CF before 1.9, have no 64-bit integers.
    if name in (TIME, ISSUE_TIME) and name in dataset.coords and _holds_dates(variable):
        variable.encoding.update(dtype="float64", _FillValue=None)
        if getattr(variable.values.flat[0], "calendar", "standard") in ("standard", "julian"):
            variable.attrs["units_metadata"] = "leap_seconds: none"
    elif name in dataset.dims and variable.dtype == "int64" and (abs(variable) < 2**31).all():
        variable.encoding["dtype"] = "int32"
    if _is_label(name, variable):
        variable.encoding.update(dtype="S1", char_dim_name=f"{name}_length")


def _holds_dates(variable: xr.Variable) -> bool:
    return variable.size > 0 and (
        variable.dtype.kind == "M" or hasattr(variable.values.flat[0], "calendar")
    )


def _is_label(name: Hashable, variable: xr.Variable) -> bool:
    """Whether this is text that names a dimension's entries.

    CF wants numbers in a one-dimensional variable that has its dimension's name. As an array of
    characters it is an auxiliary coordinate to CF, and still an index to xarray.
    """
    text = variable.dims == (name,) and variable.dtype.kind in "OUT"
    return text and all(isinstance(label, str) for label in variable.values)


def _link_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Turn auxiliary coordinates into plain variables that the data variables point to."""
    auxiliary = {n: c for n, c in dataset.coords.items() if n not in dataset.dims}
    mapping, axes = grid_mapping_of(dataset), set(horizontal_axes(dataset))
    # A curvilinear grid's dimensions are known only by the coordinates that lie over them.
    for latitude in (c for n, c in auxiliary.items() if n in ("lat", "latitude") and c.ndim == 2):
        axes |= set(latitude.dims)
    unused = set(auxiliary)
    auxiliary |= {n: c for n, c in dataset.coords.items() if _is_label(n, c.variable)}
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        own = [n for n, c in auxiliary.items() if set(c.dims) <= set(variable.dims)]
        unused -= set(own)
        if own:
            variable.attrs["coordinates"] = " ".join(map(str, own))
        if mapping is not None and axes & set(variable.dims):
            variable.attrs["grid_mapping"] = str(mapping)
    plain = dataset.reset_coords()
    if unused:
        plain.attrs["coordinates"] = " ".join(sorted(map(str, unused)))
    return plain


def as_cf(dataset: xr.Dataset) -> xr.Dataset:
    """A shallow copy that is ready to write: CF attributes, versions, and no inherited encoding."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked).copy()
    for name, variable in dataset.variables.items():
        _describe_variable(name, variable, dataset)
    attrs = {key: _storable(value) for key, value in dataset.attrs.items() if key != "featureType"}
    if TIME in dataset.indexes and is_dated(dataset):
        dataset.variables[TIME].attrs.update(standard_name="time", axis="T")
    if STATION in dataset.coords and TIME in dataset.dims:
        dataset.variables[STATION].attrs["cf_role"] = "timeseries_id"
        attrs["featureType"] = "timeSeries"
    written = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by sistercube {__version__}"
    dataset.attrs = {
        "title": "sistercube output",
        "format_version": FORMAT_VERSION,
        **attrs,
        "Conventions": "CF-1.11",
        "history": "\n".join(filter(None, [str(attrs.get("history", "")), written])),
        "sistercube_version": __version__,
    }
    return _link_coordinates(dataset)
