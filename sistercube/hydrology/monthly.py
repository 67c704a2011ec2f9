"""Monthly records from daily or finer ones."""

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import TIME
from sistercube.cube.time import DAY, MONTHLY, checked_time, index_of, time_step
from sistercube.cube.units import convert, parse
from sistercube.errors import InputError
from sistercube.hydrology.evaporation import with_evaporation

_DISCHARGE = ("observed", "sister_prediction")
_DEPTHS = (*_DISCHARGE, "precipitation", "pet")


def to_monthly(record: xr.Dataset) -> xr.Dataset:
    """Aggregate a record to calendar months, each stamped on its first day.

    Depths of water are summed, and so is water without units, which is taken for mm per step. Rates
    such as m³/s, temperature and all other variables are averaged. A month that lacks any step is
    missing. Where the record has no `pet`, Oudin's is computed first. Lazy input stays lazy, and a
    record that is monthly already is returned as it is.

    Examples
    --------
    >>> import pandas as pd, xarray as xr
    >>> time = pd.date_range("2001-01-01", "2001-03-10")
    >>> record = xr.Dataset({"pet": ("time", [2.0] * len(time))}, {"time": time})
    >>> to_monthly(record)["pet"].values
    array([62., 56., nan])
    """
    record = checked_time(record, "the record")
    step = time_step(record)
    if step == MONTHLY:
        return record
    if step is None or step.unit != "second" or DAY % step.size:
        raise InputError(
            f"monthly steps (--step monthly) are made from dated daily or finer ones, but the "
            f"record has {'one time only' if step is None else f'steps of {step}'}; leave it out"
        )
    record = _with_shared_units(with_evaporation(record))
    index = index_of(record)
    month = np.asarray(index.year) * 12 + np.asarray(index.month)
    starts = np.flatnonzero(np.diff(month, prepend=-1))
    months = xr.date_range(
        index[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0),
        periods=month[-1] - month[0] + 1,
        freq="MS",
        calendar=getattr(index, "calendar", "standard"),
        use_cftime=not isinstance(index, pd.DatetimeIndex),
    )
    held = xr.DataArray(months[month[starts] - month[0]], dims=TIME)
    length = held.dt.days_in_month.values * (DAY // step.size)
    steps = np.where(np.diff(starts, append=len(index)) == length, length, np.nan)

    result = record.drop_dims(TIME).assign_coords({TIME: held.values})
    for name, array in record.data_vars.items():
        if TIME in array.dims and array.dtype.kind in "fiub":
            result[name] = _aggregate(array, starts, steps)
    flags = [name for name in ("warmup", "calibrated") if name in record.coords]
    for name in flags:
        result.coords[name] = _sums(record[name].variable, starts) > 0
    return result.reindex({TIME: months}, fill_value=dict.fromkeys(flags, False))


def _with_shared_units(record: xr.Dataset) -> xr.Dataset:
    """Unknown units agree with any, so one must not be summed while the other is averaged."""
    flows = {name: record[name] for name in _DISCHARGE if name in record}
    stated = {flow.attrs["units"] for flow in flows.values() if "units" in flow.attrs}
    if len(stated) != 1:
        return record
    return record.assign(
        {name: flow.assign_attrs(units=min(stated)) for name, flow in flows.items()}
    )


def _aggregate(array: xr.DataArray, starts: np.ndarray, steps: np.ndarray) -> xr.Variable:
    """``steps`` is each month's length, or NaN where the time axis lacks some of it."""
    unit = parse(array.attrs["units"]) if "units" in array.attrs else None
    attrs = {key: value for key, value in array.attrs.items() if key != "cell_methods"}
    summed = array.name in _DEPTHS and "units" not in attrs
    if unit is not None and array.name in _DEPTHS:
        summed = unit.period is None if unit.kind == "volume" else unit.period != "s"
        if summed and unit.kind == "depth":
            array, attrs["units"] = convert(array, "mm"), "mm month-1"
    divisor = xr.Variable(TIME, steps / steps if summed else steps)
    result = _sums(array.variable, starts) / divisor
    result.attrs = attrs
    return result


def _sums(variable: xr.Variable, starts: np.ndarray) -> xr.Variable:
    """Sums from each start to the next. A NaN spoils its sum, as it should."""
    sums = xr.apply_ufunc(
        lambda values: np.add.reduceat(values, starts, axis=-1, dtype=float),
        variable if variable.chunks is None else variable.chunk({TIME: -1}),
        input_core_dims=[[TIME]],
        output_core_dims=[["month"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"month": len(starts)}},
    )
    return xr.Variable((*sums.dims[:-1], TIME), sums.data).transpose(*variable.dims)
