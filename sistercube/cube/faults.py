"""Warnings for what a lazy computation could only record: statuses and lost sisters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.execution import inside_task
from sistercube.cube.names import TIME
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


def warn_of_statuses(status: xr.DataArray) -> None:
    """Warn of each problem that is not ok; of many with one status, such as masked cells, once."""
    if inside_task():  # A run tells of all its problems together, at its end.
        return
    for flag, meaning in MEANINGS.items():
        found = np.argwhere(status.values == flag)
        if len(found) > _MOST_LISTED:
            warn(f"{len(found)} of {status.size} problems are {flag.name.lower()}; see 'status'")
            continue
        for index in found:
            name = problem_name(status, dict(zip(status.dims, index, strict=True))) or "the result"
            warn(f"{name} is {flag.name.lower()} and holds NaN: {meaning}")


def warn_of_lost_sisters(sister_count: xr.DataArray, n_sisters: int) -> None:
    """Warn where the mean holds some of the sisters but not all."""
    short = int(((sister_count > 0) & (sister_count < n_sisters)).sum().compute())
    if short:
        steps = "steps" if sister_count.dims == (TIME,) else "steps, over all problems"
        warn(
            f"some of the {n_sisters} sisters are missing at {short} {steps}; the bands there "
            "average the others. See 'sister_count'"
        )
