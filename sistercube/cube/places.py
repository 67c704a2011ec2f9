"""Where stations and cells lie, and which cells of a grid lie near a station."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.grids import grid_mapping_of, horizontal_axes
from sistercube.cube.names import STATION, listing
from sistercube.errors import InputError

_EARTH_RADIUS = 6371.0
_NAMES = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long")}
_EASTWARD = {"x", "easting", "rlon", "grid_longitude", "projection_x_coordinate"}
_EASTWARD |= {"lon", "longitude", "degrees_east"}
#: The attributes in which files without a CF grid mapping keep their projection.
_PROJECTIONS = ("crs_wkt", "spatial_ref", "esri_pe_string", "proj4", "proj4_params", "crs")


def geographic_names(cube: xr.DataArray | xr.Dataset) -> tuple[str, str] | None:
    """The coordinates that hold latitude and longitude, if both are there."""
    found = [
        next((str(name) for name in cube.coords if str(name).lower() in known), None)
        for known in _NAMES.values()
    ]
    return (found[0], found[1]) if found[0] and found[1] else None


def position_names(cube: xr.DataArray | xr.Dataset) -> tuple[str, ...]:
    """The coordinates that were a grid's axes, among those of its cells; empty if none were."""
    alone = {
        name: xr.Variable(name, [0.0], coord.attrs)
        for name, coord in cube.coords.items()
        if coord.dtype.kind in "fiu" and set(coord.dims) <= {name, STATION}
    }
    axes = horizontal_axes(xr.Dataset(coords=alone))
    projected = [str(name) for name, geographic in axes.items() if not geographic]
    names = projected if len(projected) == 2 else [str(n) for n in axes if n not in projected]
    return tuple(names) if len(names) == 2 else ()


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points (..., 3) in km, whose straight distances are those on the ground while short."""
    north, east = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    parts = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return _EARTH_RADIUS * np.stack(parts, axis=-1)


@dataclass(frozen=True)
class Nearby:
    """The cells around each station, as ``rows`` and ``columns`` (station, cell) along two axes.

    The first is the nearest. ``distance`` is in km, or in the axes' units if those are not known,
    and ``steps`` in cells. Both are NaN for a station without coordinates.
    """

    rows: np.ndarray
    columns: np.ndarray
    distance: np.ndarray
    steps: np.ndarray

    def of_station(self, at: int) -> "Nearby":
        """The same for one station, over (cell)."""
        return Nearby(self.rows[at], self.columns[at], self.distance[at], self.steps[at])


def nearby_cells(
    grid: xr.Dataset, axes: tuple[Hashable, Hashable], stations: xr.Dataset, reach: int
) -> Nearby:
    """The cells within ``reach`` rows and columns of the one nearest to each station."""
    from scipy.spatial import KDTree

    cells, points = _common_coordinates(grid, axes, stations)
    shape, located = cells.shape[:2], np.isfinite(points).all(axis=1)
    flat = cells.reshape(-1, cells.shape[-1])
    usable = np.flatnonzero(np.isfinite(flat).all(axis=1))
    _, nearest = KDTree(flat[usable], balanced_tree=False).query(np.nan_to_num(points))
    row, column = np.unravel_index(usable[nearest], shape)
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    down, across = offsets[:, np.argsort((offsets**2).sum(axis=0), kind="stable")]
    rows = np.clip(row[:, None] + down, 0, shape[0] - 1)
    columns = np.clip(column[:, None] + across, 0, shape[1] - 1)
    distance = np.linalg.norm(cells[rows, columns] - points[:, None], axis=-1)
    distance[~located] = np.nan
    # The longer side of the nearest cell, from its four neighbours.
    sides = np.linalg.norm(
        cells[rows[:, 1:5], columns[:, 1:5]] - cells[row, column][:, None], axis=-1
    )
    return Nearby(rows, columns, distance, distance / np.fmax.reduce(sides, axis=1)[:, None])


def _common_coordinates(
    grid: xr.Dataset, axes: tuple[Hashable, Hashable], stations: xr.Dataset
) -> tuple[np.ndarray, np.ndarray]:
    """The cells (row, column, coordinate) and the stations (station, coordinate) in one space."""

    def of_cells(name: Hashable) -> np.ndarray:
        return grid[name].variable.set_dims({dim: grid.sizes[dim] for dim in axes}).values

    def of_stations(name: Hashable) -> np.ndarray:
        return np.broadcast_to(stations[name].values, stations.sizes[STATION]).astype(float)

    degrees, grid_degrees = geographic_names(stations), geographic_names(grid)
    east, north = axes if _is_eastward(grid[axes[0]]) else axes[::-1]
    if grid_degrees is None and all(horizontal_axes(grid).get(dim) for dim in axes):
        grid_degrees = str(north), str(east)
    is_projected = grid_degrees is None or not set(grid_degrees) <= set(axes)
    has_axes = all(dim in stations.coords and dim in grid.coords for dim in axes)
    if has_axes and is_projected:
        points = np.column_stack([of_stations(east), of_stations(north)])
    elif grid_degrees and (degrees or has_axes):
        located = map(of_stations, degrees or grid_degrees)
        return on_sphere(*map(of_cells, grid_degrees)), on_sphere(*located)
    elif degrees:
        points = _project(grid, east, *map(of_stations, degrees))
    else:
        held = listing([name for name in stations.coords if stations[name].dims == (STATION,)])
        raise InputError(
            f"the gauges have no position: their coordinates are {held}. Give them latitude and "
            f"longitude, or the grid's {axes[0]} and {axes[1]}, for example with --stations TABLE"
        )
    size = _kilometres(grid[east])
    return size * np.stack([of_cells(east), of_cells(north)], axis=-1), size * points


def _is_eastward(axis: xr.DataArray) -> bool:
    words = (axis.name, *(axis.attrs.get(key) for key in ("standard_name", "axis", "units")))
    return any(str(word).lower() in _EASTWARD for word in words)


def _kilometres(axis: xr.DataArray) -> float:
    """The length of the axis's unit; 1 if it is not known."""
    units = str(axis.attrs.get("units", "")).lower()
    if units.startswith("degree"):
        return float(np.radians(_EARTH_RADIUS))
    in_metres = units == "m" or units.startswith("met") or (not units and abs(axis).max() > 1e4)
    return 1e-3 if in_metres else 1.0


def _project(
    grid: xr.Dataset, east: Hashable, latitude: np.ndarray, longitude: np.ndarray
) -> np.ndarray:
    """Points (station, 2) in the grid's own coordinates, eastward first."""
    from pyproj import CRS, Transformer
    from pyproj.exceptions import CRSError

    mapping = grid_mapping_of(grid)
    holders = [grid.attrs, *(variable.attrs for variable in grid.variables.values())]
    written: Any = next((own[key] for own in holders for key in _PROJECTIONS if key in own), None)
    remedy = (
        f"Give the gauges the grid's own coordinates, such as {east}, or give the grid a CF "
        "grid_mapping, or the latitude and longitude of its cells"
    )
    if mapping is None and written is None:
        raise InputError(
            "the gauges have latitude and longitude, and the grid does not say how it is "
            f"projected. {remedy}"
        )
    try:
        crs = CRS.from_user_input(written) if mapping is None else CRS.from_cf(grid[mapping].attrs)
    except CRSError as error:
        raise InputError(f"the grid's projection is not understood ({error}). {remedy}") from None
    points = Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(longitude, latitude)
    in_kilometres = str(grid[east].attrs.get("units", "")).lower().startswith("k")
    in_metres = crs.axis_info[0].unit_name.startswith("met")
    return np.column_stack(points) / (1000 if in_kilometres and in_metres else 1)
