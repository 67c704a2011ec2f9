"""The problems that failed, in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.execution import inside_task
from sistercube.cube.names import STATION
from sistercube.errors import Status, warn

MEANINGS = {
    Status.NO_DATA: "it has no data in a period that it needs",
    Status.TOO_FEW_OBSERVATIONS: "it has too few observations; lengthen its periods",
    Status.INVALID_VALUES: (
        "it has infinite or impossible values, a gap in the forcing, or sisters that the fit "
        "does not know; run it alone and in memory for the details"
    ),
    Status.FAILED: "its model raised an error; run it alone and in memory for the details",
}
_MOST_LISTED = 50


def problem_name(cube: xr.DataArray | xr.Dataset, position: Mapping[Any, int]) -> str:
    """A problem in words, such as ``"station K134181001"``."""
    return ", ".join(f"{dim} {cube.get_index(dim)[at]}" for dim, at in position.items())


def failed(status: xr.DataArray) -> xr.DataArray:
    """Which problems failed. A cell of a grid that has no data is masked, and has not."""
    is_grid = status.ndim > 0 and STATION not in status.dims
    return (status != Status.OK) & ((status != Status.NO_DATA) | (not is_grid))


def status_lines(status: xr.DataArray, reasons: xr.DataArray | None = None) -> list[str]:
    """A line for each problem that failed, and one for all that are masked."""
    lines, found = [], np.argwhere(failed(status).values)
    for index in map(tuple, found[:_MOST_LISTED]):
        name = problem_name(status, dict(zip(status.dims, index, strict=True))) or "the result"
        flag = Status(status.values[index])
        told = "" if reasons is None else reasons.values[index]
        reason = told.splitlines()[0] if isinstance(told, str) and told else MEANINGS[flag]
        lines.append(f"{name} is {flag.name.lower()}: {reason}")
    if len(found) > _MOST_LISTED:
        lines.append(f"{len(found) - _MOST_LISTED} more problems failed; see 'status'")
    masked = int((status != Status.OK).sum()) - len(found)
    if masked:
        lines.append(f"{masked} of {status.size} problems are no_data, and hold NaN")
    return lines


def warn_of_statuses(status: xr.DataArray, reasons: xr.DataArray | None = None) -> None:
    """Warn of the problems that are not ok."""
    # A run tells of all its problems together, at its end.
    if not inside_task() and status.values.any():
        for line in status_lines(status, reasons):
            warn(line)
