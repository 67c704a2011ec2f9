"""A grid's gauged cells, taken out as stations."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.names import STATION, TIME, Cube, describe
from sistercube.errors import InputError, Status

#: The coordinate of a grid that names the gauge in each cell, and is empty elsewhere.
GAUGE = "gauge"

#: For each of a grid's two axes, the positions along it of some cells, over `station`.
Cells = Mapping[Hashable, xr.DataArray]


def as_texts(labels: Any) -> np.ndarray:
    """Labels as plain strings, whether they are numbers, objects, or what Zarr gives back."""
    return np.asarray(labels).astype(object).astype(str)


def cells_at(
    axes: Sequence[Hashable], positions: Sequence[np.ndarray], labels: np.ndarray
) -> Cells:
    """The cells at these positions along each axis, as stations with these labels."""
    return {
        dim: xr.DataArray(own, {STATION: labels}, STATION)
        for dim, own in zip(axes, positions, strict=True)
    }


def gauged_cells(observed: xr.DataArray, axes: Sequence[Hashable]) -> Cells:
    """The cells that have a gauge. Only if no coordinate names them are the observations read."""
    if GAUGE in observed.coords and set(observed[GAUGE].dims) == set(axes):
        names = observed[GAUGE].transpose(*axes).values
        found = np.nonzero(names != "")
        labels = as_texts(names[found])
    else:
        held = observed.notnull().any([dim for dim in observed.dims if dim not in axes])
        found = np.nonzero(held.transpose(*axes).values)
        rows, columns = (held.get_index(dim)[own] for dim, own in zip(axes, found, strict=True))
        places = zip(rows, columns, strict=True)
        labels = np.array([f"at {axes[0]} {row}, {axes[1]} {column}" for row, column in places])
    if not len(labels):
        raise InputError("too few gauges: no cell of the grid has observations", Status.NO_DATA)
    return cells_at(axes, found, labels)


def name_gauges(grid: xr.Dataset, cells: Cells) -> xr.Dataset:
    """The grid with the coordinate `gauge`, which names these cells."""
    names = np.full([grid.sizes[dim] for dim in cells], "", object)
    labels = as_texts(next(iter(cells.values()))[STATION])
    names[tuple(own.values for own in cells.values())] = labels
    return grid.assign_coords({GAUGE: (tuple(cells), names, describe("the gauge in this cell"))})


def take_cells(cube: Cube, cells: Cells) -> Cube:
    """The cells as stations, with the grid's coordinates there. Lazy input stays lazy."""
    taken = cube.isel(cells, missing_dims="ignore")
    return taken.drop_vars(GAUGE, errors="ignore")


def place_in_cells(series: xr.DataArray, cells: Cells, like: xr.DataArray) -> xr.Variable:
    """The reverse: stations' series (time, station) on the grid of ``like``, and NaN elsewhere.

    The result is lazy, in the chunks of ``like``, so that no array as large as the grid is built.
    """
    values = series.transpose(..., STATION).values
    station = np.full([like.sizes[dim] for dim in cells], -1, "int32")
    station[tuple(own.values for own in cells.values())] = np.arange(series.sizes[STATION])
    most = max(int(np.sqrt(CHUNK_BYTES // (8 * len(values)))), 1)
    chunks = tuple(like.chunksizes.get(dim, most) for dim in cells)
    placed = da.blockwise(
        _place_block,
        "tyx",
        da.from_array(values, chunks=-1, name=False),
        "ts",
        da.from_array(station, chunks=chunks, name=False),
        "yx",
        concatenate=True,
        meta=np.empty((0, 0, 0)),
    )
    return xr.Variable((TIME, *cells), placed, series.attrs)


def _place_block(values: np.ndarray, station: np.ndarray) -> np.ndarray:
    block = np.full((len(values), *station.shape), np.nan)
    block[:, station >= 0] = values[:, station[station >= 0]]
    return block
