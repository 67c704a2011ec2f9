"""A grid's horizontal axes, and the CF grid mapping that says where they lie."""

import re
from collections.abc import Hashable

import xarray as xr

from sistercube.cube.names import Cube

_GEOGRAPHIC = {"lon", "lat", "longitude", "latitude"}
_PROJECTED = {"x", "y", "easting", "northing", "rlon", "rlat", "grid_longitude", "grid_latitude"}
_PROJECTED |= {"projection_x_coordinate", "projection_y_coordinate"}


def is_grid_mapping(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether a variable is there to describe a coordinate reference system."""
    return bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(variable.attrs))


def horizontal_axes(cube: xr.DataArray | xr.Dataset) -> dict[Hashable, bool]:
    """The dimensions that run east and north, and whether each is geographic."""
    axes = {}
    for dim in cube.dims:
        attrs = cube.coords[dim].attrs if dim in cube.coords else {}
        names = {str(dim).lower(), str(attrs.get("standard_name"))}
        in_degrees = re.fullmatch(r"degrees?_?(e|n|east|north)", str(attrs.get("units")), re.I)
        if in_degrees or names & (_GEOGRAPHIC | _PROJECTED) or attrs.get("axis") in ("X", "Y"):
            axes[dim] = bool(in_degrees or names & _GEOGRAPHIC)
    return axes


def with_own_grid_mapping(cube: Cube) -> Cube:
    """Keep, as a coordinate, only the grid mapping that the variables name for their axes.

    Results do not inherit attributes, so this is the last moment at which it can be told.
    """
    arrays = [cube] if isinstance(cube, xr.DataArray) else list(cube.data_vars.values())
    held = cube.coords.variables if isinstance(cube, xr.DataArray) else cube.variables
    named = {_named_mapping(array) for array in arrays} & set(held)
    if not named:
        return cube
    cube = cube.drop_vars([n for n, v in held.items() if is_grid_mapping(v) and n not in named])
    return cube if isinstance(cube, xr.DataArray) else cube.set_coords(named)


def _named_mapping(array: xr.DataArray) -> str | None:
    """From ``"crs"``, or from CF's extended form, ``"crs: x y wgs84: lat lon"``."""
    text = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    listed = re.findall(r"(\S+?):\s*(.*?)(?=\s+\S+:|$)", text)
    own = [name for name, axes in listed if set(axes.split()) <= set(array.dims)]
    return own[0] if own else listed[0][0] if listed else text.strip() or None


def grid_mapping_of(dataset: xr.Dataset) -> Hashable | None:
    """The one coordinate that can be the grid's mapping. None is better than a wrong one."""
    mappings = {name: c.attrs for name, c in dataset.coords.items() if is_grid_mapping(c)}
    geographic = all(horizontal_axes(dataset).values())
    fitting = [
        name
        for name, attrs in mappings.items()
        if len(mappings) == 1
        or (attrs.get("grid_mapping_name") == "latitude_longitude") == geographic
    ]
    return fitting[0] if len(fitting) == 1 else None
