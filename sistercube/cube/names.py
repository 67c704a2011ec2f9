"""The names of the cube's dimensions, and what its variables say of themselves."""

from typing import Any, TypeVar

import numpy as np
import xarray as xr

from sistercube.errors import Status

SISTER = "sister"
TIME = "time"
QUANTILE = "quantile"
LEVEL = "level"
REPETITION = "repetition"
STATION = "station"
LEAD_TIME = "lead_time"
ISSUE_TIME = "issue_time"
TRACE = "trace"

#: Every other dimension holds independent problems.
METHOD_DIMS = (SISTER, TIME, QUANTILE, LEVEL)
#: What forecasting centres call the `sister` dimension.
MEMBER_NAMES = ("member", "realization", "number", "ens_member")
FORCING = ("precipitation", "pet", "temperature")
#: The variable that holds a record's sisters.
SISTERS = "sister_prediction"
PERIODS = ("calibrate", "train", "predict")
#: The coordinate that tells why a station's file could not be read.
READ_ERROR = "read_error"

Cube = TypeVar("Cube", xr.DataArray, xr.Dataset)

STATUS_ATTRS: dict[str, Any] = {
    "long_name": "outcome for this problem",
    "flag_values": np.array([status.value for status in Status], dtype="int8"),
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


def problem_dims(*cubes: xr.DataArray | xr.Dataset) -> tuple[str, ...]:
    """The dimensions that hold independent problems: `repetition` first, then as they come."""
    found = dict.fromkeys(str(d) for cube in cubes for d in cube.dims if d not in METHOD_DIMS)
    return tuple(sorted(found, key=lambda dim: dim != REPETITION))


def in_order(cube: Cube) -> Cube:
    """Put the dimensions in the order (sister, time, quantile, level, repetition, ...)."""
    return cube.transpose(*METHOD_DIMS, REPETITION, ..., missing_dims="ignore")


def describe(long_name: str, units: str | None = None) -> dict[Any, Any]:
    """Attributes made afresh, so that none of the input's leak. Units may be unknown."""
    return {"long_name": long_name} | ({} if units is None else {"units": units})


def is_lazy(*cubes: xr.DataArray | xr.Dataset | xr.Variable) -> bool:
    """Whether any of the values are held by Dask."""
    for cube in cubes:
        variables: list[Any] = [cube.variable if isinstance(cube, xr.DataArray) else cube]
        if isinstance(cube, xr.Dataset):
            variables = [cube.variables[name] for name in cube.data_vars]
        # Asking for `chunks` takes twenty times as long.
        if any(variable.__dask_graph__() is not None for variable in variables):
            return True
    return False


def listing(labels: Any, most: int = 5) -> str:
    """The first few of many labels, for a message."""
    labels = [str(label) for label in labels]
    rest = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(labels[:most]) + rest
