"""`at_gauges`: a grid's series at some gauges; and the reverse, the gauges in the grid."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import check_unique, match_problems, match_time
from sistercube.cube.arrays import as_array, as_dataset
from sistercube.cube.cells import (
    GAUGE,
    Cells,
    as_texts,
    cells_at,
    name_gauges,
    place_in_cells,
    take_cells,
)
from sistercube.cube.execution import computing_here
from sistercube.cube.grids import horizontal_axes
from sistercube.cube.names import FORCING, SISTERS, STATION, TIME, describe, listing, problem_dims
from sistercube.cube.units import convert
from sistercube.errors import InputError, Status, warn
from sistercube.pipeline.regional.matching import match_gauges, upstream_area
from sistercube.readers import split_gauges

#: The attribute of a run's record that holds the matches, as JSON.
MATCHES = "gauge_matches"
_DESCRIBED = {
    "matched": describe("the gauge was put in a cell"),
    "match_by": describe("what the gauge and its cell were compared in"),
    "match_ratio": describe("the cell's upstream area or mean flow over the gauge's", "1"),
    "match_distance": describe("distance from the gauge to its cell", "km"),
    "match_note": describe("why the gauge was refused"),
}


def at_gauges(grid: xr.Dataset | xr.DataArray, gauges: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A grid's series in the cells of some gauges, with the gauges' observations.

    Each gauge takes the cell, within 2.6 cells of its position, that best matches its upstream
    area, if both have an `area`, or else its mean flow and its rises and falls. Gauges are left out
    with a warning if they lie off the grid, if the area is more than 1.3 times off or the mean flow
    more than twice, or if another gauge fits the same cell better.

    Parameters
    ----------
    grid
        `sister_prediction` and any forcing over (time, y, x), or the sisters alone.
    gauges
        `observed` over (time, station), with `latitude` and `longitude`, or with coordinates that
        are named as the grid's axes.

    Returns
    -------
    xarray.Dataset
        The grid's variables and `observed`, over (..., station, time), lazy if the grid is. Its
        coordinates are the cells', the gauges' own as `gauge_latitude` and so on, `match_by`,
        `match_ratio` (cell over gauge) and `match_distance` (km). A fit on it knows its gauges'
        cells when it predicts for the whole grid.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sistercube as sc
    >>> wave = xr.DataArray(2 + np.sin(np.arange(50)), dims="time")
    >>> size = xr.DataArray([[1.0, 40, 1], [1, 45, 1]], {"y": [0, 1], "x": [0, 1, 2]})
    >>> gauges = (44 * wave).expand_dims(station=["A"])
    >>> gauges = gauges.assign_coords(y=("station", [0.9]), x=("station", [0.3]))
    >>> gauged = sc.at_gauges(size * wave, gauges)
    >>> gauged["y"].item(), gauged["x"].item(), gauged["match_ratio"].round(2).item()
    (1, 1, 1.02)
    """
    grid, observed, matches, cells = _match(grid, gauges)
    own = {
        f"gauge_{name}": coord.variable
        for name, coord in observed.coords.items()
        if coord.dims == (STATION,) and name != STATION
    }
    kept = matches.isel({STATION: matches["matched"].values})
    told = {name: kept[name].variable for name in ("match_by", "match_ratio", "match_distance")}
    gauged = take_cells(grid, cells).assign(observed=observed.variable)
    return gauged.assign_coords(own | told).transpose(..., STATION, TIME)


def put_gauges_in_grid(record: xr.Dataset, gauges: Any = None) -> xr.Dataset:
    """A grid with a lazy `observed` in the gauges' cells, which the coordinate `gauge` names.

    The record may hold the gauges itself, as `read` gives it. Any other is returned as it is.
    """
    both = split_gauges(record) if gauges is None else (record, gauges)
    if both is None:
        return record
    grid, observed, matches, cells = _match(*both)
    grid = name_gauges(grid, cells)
    grid = grid.assign(observed=place_in_cells(observed, cells, _largest(grid)))
    return grid.assign_attrs({MATCHES: json.dumps(matches.to_dict())})


def put_known_gauges(record: xr.Dataset, earlier: xr.Dataset) -> xr.Dataset:
    """Likewise for later observations, in the cells that an ``earlier`` run found for the gauges.

    The record may hold the gauges alone.
    """
    if GAUGE not in earlier.coords or STATION in earlier.coords:
        return record
    if list(record.data_vars) == ["observed"] and STATION in record.coords:
        axes = {dim: earlier[dim].variable for dim in earlier[GAUGE].dims if dim in earlier.coords}
        both: Any = xr.Dataset(coords=axes | {TIME: record[TIME].variable}), record
    elif (both := split_gauges(record)) is None:
        return record
    grid, gauges = both
    names = match_problems(earlier[GAUGE], grid, "the run", "the new input")
    found = np.nonzero(names.values != "")
    labels = as_texts(names.values[found])
    observed = _over_stations(as_array(gauges, "observed", "the gauges")).reset_coords(drop=True)
    observed = observed.assign_coords({STATION: as_texts(observed[STATION])})
    observed = match_time(observed, grid, "the gauges", "the grid", overlap=False)
    cells, like = cells_at(names.dims, found, labels), _largest(grid) if grid.data_vars else names
    return grid.assign(observed=place_in_cells(observed.reindex({STATION: labels}), cells, like))


def _over_stations(observed: xr.DataArray) -> xr.DataArray:
    """One gauge, whose label is a scalar, as a set of one."""
    alone = STATION in observed.coords and STATION not in observed.dims
    return xr.concat([observed], STATION, coords="all") if alone else observed


def matches_of(record: xr.Dataset) -> xr.Dataset | None:
    """Every gauge's match, refused ones too, if the record's observations were put in a grid."""
    if MATCHES not in record.attrs:
        return None
    return xr.Dataset.from_dict(json.loads(record.attrs[MATCHES]))


def _largest(grid: xr.Dataset) -> xr.DataArray:
    return max(grid.data_vars.values(), key=lambda array: array.size)


def _match(grid: Any, gauges: Any) -> tuple[xr.Dataset, xr.DataArray, xr.Dataset, Cells]:
    """The grid, the accepted gauges' observations on its steps, all matches, and the cells."""
    grid, axes = _checked_grid(grid)
    observed = _checked_gauges(gauges, grid)
    with computing_here():
        observed = observed.compute()
        table = match_gauges(grid, axes, observed)
    _warn_of_refused(table)
    matches = xr.Dataset(
        {name: (STATION, table[name].to_numpy(), attrs) for name, attrs in _DESCRIBED.items()},
        {STATION: as_texts(table.index)},
    )
    for dim, at in zip(axes, ("row", "column"), strict=True):
        matches[dim] = STATION, grid.get_index(dim).to_numpy()[table[at]]
    kept = table[table["matched"]]
    cells = cells_at(axes, list(kept[["row", "column"]].to_numpy().T), kept.index.to_numpy())
    return grid, observed.isel({STATION: table["matched"].to_numpy()}), matches, cells


def _checked_grid(given: Any) -> tuple[xr.Dataset, tuple[Hashable, Hashable]]:
    """The grid as a record whose numbers without time are coordinates, and its two axes."""
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=SISTERS)
    grid = as_dataset(given, "the grid").drop_vars("observed", errors="ignore")
    grid = grid.set_coords([name for name, array in grid.items() if TIME not in array.dims])
    flows = [name for name in grid.data_vars if name not in FORCING]
    if len(flows) == 1:
        grid = grid.rename({flows[0]: SISTERS})
    dims = problem_dims(*grid.data_vars.values())
    axes = tuple(dim for dim in dims if len(dims) == 2 or dim in horizontal_axes(grid))
    if len(axes) != 2 or STATION in dims:
        raise InputError(
            f"gauges are put in a grid over time and two axes, and this one is over "
            f"{listing(grid.dims)}; observations at its stations are matched by their labels"
        )
    return grid, (axes[0], axes[1])


def _checked_gauges(given: Any, grid: xr.Dataset) -> xr.DataArray:
    """The observations (time, station), on the grid's steps and in its units."""
    if isinstance(given, xr.Dataset):
        given = given.set_coords([name for name, array in given.items() if TIME not in array.dims])
        given = next(iter(given.values())) if len(given.data_vars) == 1 else given
    observed = _over_stations(as_array(given, "observed", "the gauges"))
    if set(observed.dims) != {TIME, STATION}:
        raise InputError(
            f"the gauges must be over time and station, not over {listing(observed.dims)}; "
            "rename their dimension with .rename(...='station')"
        )
    observed = observed.assign_coords({STATION: observed.get_index(STATION)})
    check_unique(observed.indexes[STATION], "the gauges")
    observed = match_time(observed, grid, "the gauges", "the grid").transpose(TIME, STATION)
    units = grid[SISTERS].attrs.get("units") if SISTERS in grid else None
    return convert(observed, units, area=upstream_area(observed)) if units else observed


def _warn_of_refused(table: pd.DataFrame) -> None:
    refused = table.loc[~table["matched"], "match_note"]
    reasons = "; ".join(f"{label}: {note}" for label, note in refused.head(5).items())
    reasons += f"; and {len(refused) - 5} more" * (len(refused) > 5)
    remedy = "Check their positions, areas and units"
    if len(refused) == len(table):
        raise InputError(
            f"no gauge matches a cell of the grid ({reasons}). {remedy}", Status.NO_DATA
        )
    if len(refused):
        warn(
            f"{len(refused)} of {len(table)} gauges match no cell of the grid, and are left out "
            f"({reasons}). {remedy}"
        )
