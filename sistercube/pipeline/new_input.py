"""Bring new input for a finished run into the layout, units and time axis of its record."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import dated_like, match_problems, match_time, positions
from sistercube.cube.arrays import as_dataset
from sistercube.cube.checks import whole_number
from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.forecasts import lead_times
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    SISTER,
    SISTERS,
    TIME,
    listing,
    problem_dims,
)
from sistercube.cube.periods import Period, PeriodLike, period_mask
from sistercube.cube.time import Step, calendar, label, time_step
from sistercube.cube.units import convert
from sistercube.errors import InputError, warn
from sistercube.hydrology import resolve_model
from sistercube.hydrology.record import as_record
from sistercube.method.inputs import checked_sisters
from sistercube.method.settings import Settings
from sistercube.pipeline.batches import Groups
from sistercube.pipeline.options import Options
from sistercube.pipeline.records import forecast_record, keep_only, repair_and_aggregate, require
from sistercube.pipeline.schedule import (
    period_axis,
    with_periods,
)


def match_new_input(
    data: Any, period: PeriodLike, saved: Groups, options: Options, settings: Settings
) -> Groups:
    """The new record and what the run saved, on one time axis and over the new problems.

    ``saved`` holds the run's record as ``"saved"``, its ``"scores"``, and what is cut by problem of
    its ``"fit"``, ``"parameters"`` and ``"state"``.
    """
    scores = saved["scores"]
    record = _new_record(data, saved["saved"], scores, options, settings)
    dims = problem_dims(scores["status"])
    for dim in dims:
        if dim not in record.dims and dim not in record.coords:
            if dim != "repetition" and scores.sizes[dim] > 1:
                raise InputError(
                    f"the run has {scores.sizes[dim]} of {dim}, and the new input does not say "
                    f"which it is; name its file after one of {listing(scores[dim].values)}"
                )
            record = record.assign(observed=record["observed"].expand_dims({dim: scores[dim]}))
    kept = [name for name in ("calibrate_period", "train_period", "nse", "kge") if name in scores]
    inputs = {
        name: match_problems(group, record, "the run", "the new input", dims)
        for name, group in (saved | {"scores": scores.reset_coords(drop=True)[kept]}).items()
    }
    periods: dict[str, PeriodLike] = {
        name: inputs["scores"][f"{name}_period"].reset_coords(drop=True).compute()
        for name in ("calibrate", "train")
    }
    inputs["scores"] = inputs["scores"].drop_vars(kept[:2])
    period_mask(period, record.indexes[period_axis(record)].rename(TIME), "predict period")
    periods["predict"] = Period.parse(None) if period is None else period
    record, inputs["saved"] = _on_one_axis(with_periods(record, periods), inputs["saved"], settings)
    return {"record": record, **inputs}


def within_horizon(record: xr.Dataset, horizon: Any, step: Step) -> xr.Dataset:
    """The forecasts up to so many steps ahead."""
    steps = whole_number(horizon, "--horizon", 0)
    if LEAD_TIME not in record.dims:
        raise InputError(
            "--horizon cuts forecasts short, but the input has no lead times; choose the steps "
            "with --predict"
        )
    limit = pd.Timedelta(days=round(steps * 365.25 / step.per_year, 9))
    return record.isel({LEAD_TIME: lead_times(record[LEAD_TIME], "the input", step) <= limit})


def _new_record(
    data: Any, saved: xr.Dataset, scores: xr.Dataset, options: Options, settings: Settings
) -> xr.Dataset:
    """The new input with the saved record's layout and variables, in its units."""
    new = as_dataset(data, "the record")
    if ISSUE_TIME in saved.dims and not _has_forecast(new):
        new = _with_latest_issue(new, saved)
    if options.model is None:
        remedy = "the run was made from sisters, so name their columns with --column sister=GLOB"
        require(new, SISTERS, "sisters", remedy)
    if ISSUE_TIME in saved.dims:
        new = forecast_record(new, settings.step)
    else:
        new = as_record(new)
        if options.model is None:
            new = new.assign({SISTERS: checked_sisters(new[SISTERS])})
    for fact in ("area", "latitude"):
        if fact not in new.variables and fact in scores.coords:
            known = match_problems(scores[fact], new, "the run", "the new input")
            new = new.assign_coords({fact: known.variable})
    new = repair_and_aggregate(new, options)
    inputs = () if options.model is None else resolve_model(options.model).inputs
    for needed in (*inputs, *settings.covariates):
        # Where the run had no evaporation, it came from temperature, and does so again.
        if needed in saved and needed not in new and saved[needed].notnull().any():
            require(new, needed, needed, f"the run needs it. Name it with --column {needed}=NAME")
    new = keep_only(new, set(map(str, saved.data_vars)))
    for name, old in saved.data_vars.items():
        if name not in new:
            new[name] = _blank_series(new, saved)
        units = old.attrs.get("units") or (
            settings.units if name in ("observed", SISTERS) else None
        )
        if units is not None and "units" in new[name].attrs:
            new[name] = convert(new[name], units)
        if units is not None:
            new[name].attrs = {**old.attrs, "units": units}
    return new


def _has_forecast(new: xr.Dataset) -> bool:
    """Whether any member has a value. An archive is not read to find out."""
    members = new.get(SISTERS)
    return members is not None and (members.nbytes > CHUNK_BYTES or bool(members.notnull().any()))


def _with_latest_issue(new: xr.Dataset, saved: xr.Dataset) -> xr.Dataset:
    """On a day without a forecast, the last one is predicted again with the new observations."""
    gauge = new.drop_vars([SISTERS, ISSUE_TIME, LEAD_TIME, SISTER], errors="ignore")
    latest = saved.drop_dims(TIME).isel({ISSUE_TIME: [-1]}).reset_coords(drop=True)
    latest = match_problems(latest, gauge, "the run", "the new input")
    issued = label(latest.indexes[ISSUE_TIME][0])
    warn(f"the input holds no new forecast, so the bands are still those issued on {issued}")
    return gauge.merge(latest, compat="override")


def _blank_series(new: xr.Dataset, saved: xr.Dataset) -> xr.DataArray:
    like = new[next(iter(new.data_vars))].reset_coords(drop=True)
    within = [SISTER, *((ISSUE_TIME, LEAD_TIME) if ISSUE_TIME in new.dims else ())]
    like = like.isel(dict.fromkeys(within, 0), drop=True, missing_dims="ignore")
    if TIME not in like.dims:
        like = like.expand_dims({TIME: new.indexes.get(TIME, saved.indexes[TIME][-1:])})
    return xr.full_like(like, np.nan, dtype=float).drop_attrs(deep=False)


def _on_one_axis(
    new: xr.Dataset, saved: xr.Dataset, settings: Settings
) -> tuple[xr.Dataset, xr.Dataset]:
    saved = saved.reset_coords(drop=True)
    step = time_step(new)
    if ISSUE_TIME in saved.dims:  # Each issue stands alone, and the gauge may have holes.
        saved = saved.drop_dims([ISSUE_TIME, SISTER], errors="ignore").drop_dims(LEAD_TIME)
        new = _with_all_steps(new, settings)
    elif step is not None and step != settings.step:
        raise InputError(
            f"the time steps differ: {step} in the new input, {settings.step} in the run; "
            "resample the input"
        )
    if SISTER in saved.dims and SISTER in new.dims:
        found = positions(new.get_index(SISTER), saved.get_index(SISTER), "the run")
        if (found != np.arange(len(found))).any() or len(found) != saved.sizes[SISTER]:
            saved = saved.reindex({SISTER: new.get_index(SISTER)})
    if calendar(new) != calendar(saved):  # A climate run, say, which cannot connect.
        return new, saved.isel({TIME: slice(0)}).assign_coords({TIME: new[TIME][:0]}).reindex(
            {TIME: new[TIME]}
        )
    # This refuses stamps at another hour, which would interleave.
    match_time(saved, new, "the run's record", "the new input", overlap=False)
    saved = dated_like(saved, new)
    axis = saved.indexes[TIME].union(new.indexes[TIME])
    return new.reindex({TIME: axis}), saved.reindex({TIME: axis})


def _with_all_steps(record: xr.Dataset, settings: Settings) -> xr.Dataset:
    """A short gauge file that lacks some days must not pass for one of a longer step."""
    time, step = record.indexes[TIME], settings.step
    if step.unit != "second" or len(time) > 9:
        return record
    cftime = isinstance(time, xr.CFTimeIndex)
    kind = {"calendar": time.calendar, "use_cftime": True} if cftime else {}
    regular = xr.date_range(time[0], time[-1], freq=f"{step.size}s", **kind)
    return record.reindex({TIME: time.union(regular)})
