"""The mean sister, from one pass over each chunk of sisters."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import TIME
from sistercube.cube.problems import PARTIAL, Output, map_problems
from sistercube.kernels.sisters import summarise
from sistercube.method.inputs import as_floats, refuse_infinite


def sum_sisters(sisters: np.ndarray, skip: Any, time: pd.Index) -> dict[str, np.ndarray]:
    """Partial sums of one chunk. Infinite values are refused."""
    if skip:
        return {}
    total, count, least, largest = summarise(as_floats(sisters))
    refuse_infinite(np.where(count > 0, np.maximum(-least, largest), 0), time, "the sisters")
    return {"total": total, "count": count, "negative": least < 0}


def summary(sisters: xr.DataArray, skip: xr.DataArray, problems: Sequence[str]) -> xr.Dataset:
    """The `mean` and `count` of the sisters, whether any is `negative`, and a `status`.

    The problems that ``skip`` marks are not looked at.
    """
    steps = {TIME: sisters.sizes[TIME]}
    sums = map_problems(
        partial(sum_sisters, time=sisters.indexes[TIME]),
        {"sisters": sisters, "skip": skip},
        {
            "total": Output(steps, fill=0.0, partial=True),
            "count": Output(steps, "int32", partial=True),
            "negative": Output(steps, bool, partial=True),
        },
        problems=[dim for dim in problems if dim in sisters.dims or dim in skip.dims],
        split_sisters=True,
    ).variables
    count = sums["count"].sum(PARTIAL, dtype="int32")
    return xr.Dataset(
        {
            "mean": sums["total"].sum(PARTIAL, skipna=False) / count.where(count > 0),
            "count": count,
            "negative": sums["negative"].any(PARTIAL),
            "status": sums["status"],
        }
    )
