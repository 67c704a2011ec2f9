"""Forecasts as they are given, by time of issue or by valid time, and the way back to that form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.arrays import as_numbers
from sistercube.cube.forecasts import as_forecasts, is_forecast, lead_times, valid_times
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, TIME, in_order
from sistercube.cube.periods import PeriodLike, window
from sistercube.cube.time import Step, checked_time, is_dated
from sistercube.errors import InputError
from sistercube.method.forecasts.archive import mark_period
from sistercube.method.inputs import checked_sisters, labelled_sisters

_WHAT = "the sisters"


@dataclass(frozen=True)
class Forecasts:
    """``sisters`` over (sister, issue_time, lead_time, ...).

    If they were given over (time, lead_time), ``by_valid_time`` is that array. A period then
    selects valid times, and the prediction is given back in that layout.
    """

    sisters: xr.DataArray
    by_valid_time: xr.DataArray | None = None

    @classmethod
    def parse(cls, given: Any, step: Step | None) -> "Forecasts":
        """Forecasts in either layout. ``step`` is the length of lead times that count steps."""
        array = as_numbers(given, "sister_prediction", _WHAT)
        if is_forecast(array) or (ISSUE_TIME in array.coords and not array[ISSUE_TIME].ndim):
            return cls(labelled_sisters(as_forecasts(array, "sister_prediction", _WHAT, step)))
        if LEAD_TIME not in array.coords or not is_dated(checked_time(array, _WHAT)):
            raise InputError(
                f"{_WHAT} are no forecasts: they need dates, and the dimensions (issue_time, "
                "lead_time). Give one forecast its time of issue with "
                ".assign_coords(issue_time=...), and fit a simulation with error_model='blend'"
            )
        array = checked_sisters(array if LEAD_TIME in array.dims else array.expand_dims(LEAD_TIME))
        array = array.sortby(LEAD_TIME)
        return cls(_file_by_issue(array, step), array)

    def mark(self, period: PeriodLike, name: str) -> xr.DataArray:
        """The forecasts that a period selects, over `issue_time` and maybe more."""
        if self.by_valid_time is None:
            issues = mark_period(period, self.sisters.indexes[ISSUE_TIME], self.sisters, name)
            return issues.rename({TIME: ISSUE_TIME})
        time = self.by_valid_time.indexes[TIME]
        found = _positions(time, valid_times(self.sisters), (ISSUE_TIME, LEAD_TIME))
        inside = mark_period(period, time, self.sisters, name).variable.isel({TIME: found})
        return xr.DataArray(inside & (found >= 0))

    def as_given(self, prediction: xr.Dataset, period: PeriodLike) -> xr.Dataset:
        """A prediction by time of issue, in the layout of the input."""
        if self.by_valid_time is None:
            return prediction
        time, leads = self.by_valid_time.indexes[TIME], prediction.indexes[LEAD_TIME]
        time = time[window(mark_period(period, time, self.sisters, "predict period"))]
        issues = _issue_times(time, leads)
        picked = {
            ISSUE_TIME: _positions(prediction.indexes[ISSUE_TIME], issues, (TIME, LEAD_TIME)),
            LEAD_TIME: xr.Variable(LEAD_TIME, np.arange(len(leads))),
        }
        refiled = prediction.drop_vars([TIME, ISSUE_TIME, LEAD_TIME]).isel(picked)
        labels = {TIME: time, LEAD_TIME: self.by_valid_time[LEAD_TIME].variable}
        return in_order(refiled.assign_coords(labels))


def _file_by_issue(array: xr.DataArray, step: Step | None) -> xr.DataArray:
    lead = array[LEAD_TIME]
    leads = lead_times(lead.assign_attrs({"units": "steps"} | lead.attrs), _WHAT, step)
    time = array.indexes[TIME]
    issues = type(time)(np.unique(_issue_times(time, leads)))
    axes = xr.Dataset(coords={ISSUE_TIME: issues, LEAD_TIME: leads})
    found = _positions(time, valid_times(axes), (ISSUE_TIME, LEAD_TIME))
    picked = {TIME: found, LEAD_TIME: xr.Variable(LEAD_TIME, np.arange(len(leads)))}
    refiled = array.drop_vars([TIME, LEAD_TIME]).isel(picked).where(found >= 0)
    refiled = refiled.assign_coords(axes.coords).transpose(SISTER, ISSUE_TIME, LEAD_TIME, ...)
    return as_forecasts(refiled, "sister_prediction", _WHAT)


def _issue_times(time: pd.Index, leads: Any) -> np.ndarray:
    """When each (time, lead_time) was issued."""
    return valid_times(xr.Dataset(coords={ISSUE_TIME: time.rename(None), LEAD_TIME: -leads}))


def _positions(held: pd.Index, times: np.ndarray, dims: tuple[str, str]) -> xr.Variable:
    return xr.Variable(dims, held.get_indexer(type(held)(times.ravel())).reshape(times.shape))
