"""Daily and monthly records from finer ones."""

from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import TIME, is_lazy
from sistercube.cube.time import DAILY, DAY, MONTHLY, Step, checked_time, index_of, span, time_step
from sistercube.cube.units import convert, parse
from sistercube.errors import InputError
from sistercube.hydrology.evaporation import with_evaporation

#: The steps that models run at and that records are aggregated to, with their unit of depth.
STEPS = {"daily": (DAILY, "mm d-1"), "monthly": (MONTHLY, "mm month-1")}
_DISCHARGE = ("observed", "sister_prediction")
_DEPTHS = (*_DISCHARGE, "precipitation", "pet")


def to_daily(record: xr.Dataset) -> xr.Dataset:
    """Aggregate a record to calendar days, by the rules of `to_monthly`.

    A value belongs to the day of its time stamp.

    Examples
    --------
    >>> import pandas as pd, xarray as xr
    >>> time = pd.date_range("2001-01-01", periods=60, freq="h")
    >>> record = xr.Dataset({"precipitation": ("time", [0.5] * 60)}, {"time": time})
    >>> to_daily(record)["precipitation"].values
    array([12., 12., nan])
    """
    return _resample(record, "daily")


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
    return _resample(record, "monthly")


def aggregate(record: xr.Dataset, step: str | None) -> xr.Dataset:
    """The record at the ``step`` that a user asked for, which must leave something of it."""
    if step is None:
        return record
    if step not in STEPS:
        raise InputError(f"step (--step) must be 'daily', 'monthly' or left out, not {step!r}")
    coarse = _resample(record, step)
    if not is_lazy(coarse) and not any(array.notnull().any() for array in coarse.values()):
        unit = "day" if step == "daily" else "month"
        raise InputError(f"the input, {span(record)}, holds no whole {unit}; give whole {unit}s")
    return coarse


def _resample(record: xr.Dataset, name: str) -> xr.Dataset:
    record = checked_time(record, "the record")
    step, (wanted, depth_units) = time_step(record), STEPS[name]
    if step == wanted or (step is None and wanted == DAILY):
        return record
    if step is None or step.unit != "second" or DAY % step.size:
        raise InputError(
            f"{name} steps (--step {name}) are made from dated ones that divide a day, but the "
            f"record has {'one time only' if step is None else f'steps of {step}'}; leave it out"
        )
    # Oudin's formula is for daily means of temperature.
    if wanted == MONTHLY:
        record = with_evaporation(record)
    record = _with_shared_units(record)
    index = index_of(record)
    if "utc_offset" in record[TIME].attrs:  # Days are the gauge's own.
        index = index + timedelta(hours=float(record[TIME].attrs["utc_offset"]))
    axis = _coarse_axis(index, wanted)
    position = np.searchsorted(np.asarray(axis), np.asarray(index), side="right") - 1
    starts = np.flatnonzero(np.diff(position, prepend=-1))
    present = xr.DataArray(axis[position[starts]], dims=TIME)
    length = (present.dt.days_in_month.values if wanted == MONTHLY else 1) * (DAY // step.size)
    steps = np.where(np.diff(starts, append=len(index)) == length, length, np.nan)

    result = record.drop_dims(TIME).assign_coords({TIME: present.values})
    for variable, array in record.data_vars.items():
        if TIME in array.dims and array.dtype.kind in "fiub":
            result[variable] = _sum_or_mean(array, starts, steps, depth_units)
    flags = [flag for flag in ("warmup", "calibrated") if flag in record.coords]
    for flag in flags:
        result.coords[flag] = _sums(record[flag].variable, starts) > 0
    return result.reindex({TIME: axis}, fill_value=dict.fromkeys(flags, False))


def _coarse_axis(index: pd.Index, step: Step) -> pd.Index:
    """The start of every day or month that the times touch or pass over."""
    first = index[0].replace(hour=0, minute=0, second=0, microsecond=0)
    return xr.date_range(
        first.replace(day=1) if step == MONTHLY else first,
        index[-1],
        freq="MS" if step == MONTHLY else "D",
        calendar=getattr(index, "calendar", "standard"),
        use_cftime=not isinstance(index, pd.DatetimeIndex),
    )


def _with_shared_units(record: xr.Dataset) -> xr.Dataset:
    """Unknown units agree with any, so one must not be summed while the other is averaged."""
    flows = {name: record[name] for name in _DISCHARGE if name in record}
    stated = {flow.attrs["units"] for flow in flows.values() if "units" in flow.attrs}
    if len(stated) != 1:
        return record
    return record.assign(
        {name: flow.assign_attrs(units=min(stated)) for name, flow in flows.items()}
    )


def _sum_or_mean(
    array: xr.DataArray, starts: np.ndarray, steps: np.ndarray, depth_units: str
) -> xr.Variable:
    """``steps`` is the length of each day or month, or NaN where the time axis lacks some of it."""
    unit = parse(array.attrs["units"]) if "units" in array.attrs else None
    attrs = {key: value for key, value in array.attrs.items() if key != "cell_methods"}
    summed = array.name in _DEPTHS and "units" not in attrs
    if unit is not None and array.name in _DEPTHS:
        summed = unit.period is None if unit.kind == "volume" else unit.period != "s"
        if summed and unit.kind == "depth":
            array, attrs["units"] = convert(array, "mm"), depth_units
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
        output_core_dims=[["coarse"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"coarse": len(starts)}},
    )
    return xr.Variable((*sums.dims[:-1], TIME), sums.data).transpose(*variable.dims)
