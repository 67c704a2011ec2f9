"""A grid of simulations with the observations of gauges, which are yet to be put in its cells."""

from dataclasses import replace

import xarray as xr

from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    READ_ERROR,
    REPETITION,
    SISTER,
    STATION,
    TIME,
)
from sistercube.readers.combining.alignment import check_overlap, common_axis, lay_on
from sistercube.readers.options import MEMBER, OBSERVED
from sistercube.readers.record import Record

_OWN_DIMS = {SISTER, MEMBER, TIME, ISSUE_TIME, LEAD_TIME, REPETITION}
#: The grid has a latitude and an area too, so the gauges' coordinates start with this.
_GAUGE = "gauge_"


def is_grid(record: Record) -> bool:
    """Whether the simulations lie in cells: along two axes, or along one that has coordinates."""
    dims = {d for name, v in record.variables.items() if name != OBSERVED for d in v.dims}
    located = record.coords["latitude"].dims if "latitude" in record.coords else ()
    return STATION not in dims and (len(dims - _OWN_DIMS) > 1 or bool(dims & set(located)))


def add_gauges(grid: Record, gauges: Record) -> Record:
    """A grid with the observations of stations beside it, on the grid's own steps."""
    check_overlap(grid, [gauges])
    gauges = replace(gauges, variables={OBSERVED: gauges.variables[OBSERVED]})
    if grid.has_series:
        both = common_axis([grid, gauges])
        steps = grid.axis.positions_on(both)
        observed = lay_on(gauges, both).variables[OBSERVED]
        gauges = replace(gauges, axis=grid.axis, variables={OBSERVED: observed.isel({TIME: steps})})
    kept = (STATION, READ_ERROR)
    coords = {n if n in kept else _GAUGE + n: c for n, c in gauges.coords.items() if c.ndim}
    variables = grid.variables | gauges.variables
    return replace(grid, axis=gauges.axis, variables=variables, coords=grid.coords | coords)


def split_gauges(record: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset] | None:
    """The grid and the gauges of a record that holds both, or None for any other record."""
    others = {dim for name, v in record.data_vars.items() if name != OBSERVED for dim in v.dims}
    if STATION not in record.dims or STATION in others or not others - _OWN_DIMS:
        return None
    coords = {
        str(name).removeprefix(_GAUGE): coord.variable
        for name, coord in record.coords.items()
        if STATION in coord.dims or name == TIME
    }
    return record.drop_dims(STATION), xr.Dataset({OBSERVED: record[OBSERVED].variable}, coords)
