"""The coordinates by which sisters tell `fit` and `predict` what they are."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from sistercube.cube.names import STATUS_ATTRS, TIME, describe
from sistercube.cube.periods import sortable_times
from sistercube.cube.time import index_of
from sistercube.hydrology.definition import Definition
from sistercube.hydrology.parameter_sets import fingerprint


def marks(
    model: Definition, parameters: xr.Dataset, record: xr.Dataset, spans: xr.Dataset, warmup: int
) -> dict[Hashable, xr.Variable]:
    """`fingerprint`, `warmup` and `calibrated`; and `status`, where faults could not be raised."""
    never = xr.Variable((), np.nan)
    status = spans["status"].variable
    start = spans["start"].variable.where(status == 0) if warmup else never
    first, last = (
        parameters.variables.get(f"calibration_{end}", never) for end in ("start", "end")
    )
    found: dict[Hashable, xr.Variable] = {
        "fingerprint": fingerprint(model, parameters),
        "warmup": _between(np.arange(record.sizes[TIME]), start, start + warmup - 1),
        "calibrated": _between(sortable_times(index_of(record)), first, last),
    }
    found["warmup"].attrs = describe("the model's stores are still warming up")
    found["calibrated"].attrs = describe("the step was used in calibration")

    if "status" in parameters.coords:
        status = parameters["status"].variable.where(status == 0, status)
    if status.dims or status.chunks is not None or status.values:
        found["status"] = xr.Variable(status.dims, status.data.astype("int8"), STATUS_ATTRS)
    return found


def _between(steps: np.ndarray, first: xr.Variable, last: xr.Variable) -> xr.Variable:
    """Flag the steps from first to last. NaN flags none."""
    time = xr.Variable(TIME, steps)
    return (time >= _shared(first)) & (time <= _shared(last))


def _shared(ends: xr.Variable) -> xr.Variable:
    """One number if all the problems that have one agree, so that the flags are over time alone."""
    if ends.chunks is not None:
        return ends
    known = np.unique(ends.values[~np.isnan(ends.values)])
    return xr.Variable((), known[0]) if len(known) == 1 else ends
