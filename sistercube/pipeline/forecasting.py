"""Calibrated forecasts from a finished run of a model: what ``sistercube forecast`` does."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import align_observed
from sistercube.cube.arrays import as_dataset
from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import compute, computing_here
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, SISTERS, TIME, problem_dims
from sistercube.cube.periods import Period
from sistercube.cube.time import time_step
from sistercube.errors import InputError, collecting_warnings, warn
from sistercube.hydrology.ensemble import Ensemble
from sistercube.hydrology.forcing import step_days
from sistercube.hydrology.forecasting import make_forecasts
from sistercube.hydrology.repair import REPAIRS
from sistercube.hydrology.timetable import calibrated_steps
from sistercube.pipeline.batches import RunContext
from sistercube.pipeline.options import Options, checked_thresholds
from sistercube.pipeline.records import prepare_record
from sistercube.pipeline.result import Result, continue_run, data_of
from sistercube.pipeline.running import run_record
from sistercube.pipeline.schedule import driven_steps
from sistercube.report import hindcast_scores

# The weather makes most of a forecast's spread, so more parameter sets would only cost time.
_MOST_SETS = 100
#: Hindcasts are issued so many days apart, or more sparsely to stay within so many.
_DAYS_APART, _MOST_HINDCASTS = 5, 800
#: With fewer past issues than this, an archive of weather cannot teach the error model.
_FEWEST_PAST_ISSUES = 50


def forecast_run(
    earlier: Result,
    recent: Any,
    context: RunContext,
    *,
    weather: Any = None,
    horizon: int | None = None,
    repair: bool = False,
    thresholds: Any = None,
) -> Result:
    """Bands for the steps after a run's record, which ``recent`` input may bring up to date.

    The error model ``"forecast"`` learns from hindcasts over the record, with ``update=1``. The
    scores hold its skill on the last third of those, when it has learnt from the others.
    """
    old = data_of(earlier).options
    if earlier.parameters is None:
        raise InputError(
            "the run was made from sisters and has no model to forecast with; make one with "
            "--model, or give it new forecasts with sistercube predict"
        )
    unsaved = replace(context, checkpoints=None, regions=False)
    with collecting_warnings() as warnings, computing_here():
        record = _up_to_date(earlier, recent, unsaved, repair)
        sisters = _hindcasts_and_forecast(earlier, record, weather, horizon)
    issues = sisters.indexes[ISSUE_TIME].rename(TIME)
    archive = xr.Dataset(
        {SISTERS: sisters, "observed": record["observed"].reset_coords(drop=True)},
        attrs={name: v for name, v in record.attrs.items() if name in ("source", REPAIRS)},
    )
    recorded = json.loads(earlier.scores.attrs["settings"])
    keywords = {name: recorded[name] for name in ("quantiles", "floor", "water_year_start")}
    keywords["update"] = 1
    options = Options(None, old.seed, thresholds=checked_thresholds(thresholds) or old.thresholds)

    def run_from(first: int, last: int, context: RunContext) -> Result:
        """Predict some issues, after learning from all that was known before the first."""
        time = record.indexes[TIME]
        known = Period.between(time, 0, int(np.searchsorted(time, issues[first])) - 1)
        periods = {"train": known, "predict": Period.between(issues, first, last)}
        return run_record(*prepare_record(archive, periods, options, keywords), context)

    latest = len(issues) - 1
    result = run_from(latest, latest, replace(context, warnings=[*context.warnings, *warnings]))
    try:
        held_out = run_from(2 * latest // 3, latest - 1, unsaved)
    except InputError:  # Too few hindcasts to spare a third of them.
        return result
    result.scores.update(hindcast_scores(held_out.scores))
    return result


def _up_to_date(earlier: Result, recent: Any, context: RunContext, repair: bool) -> xr.Dataset:
    """The run's record with any recent input, up to the last step that has forcing."""
    record, options = data_of(earlier).record, data_of(earlier).options
    recent = None if recent is None else as_dataset(recent, "the recent input")
    if recent is not None and set(recent.data_vars) == {"observed"}:
        known = record["observed"]
        newer = align_observed(recent["observed"], known, "the run's record")
        merged = newer.variable.fillna(known.variable).transpose(*known.dims)
        record = record.assign(observed=known.copy(data=merged.data))
    elif recent is not None:
        carried = continue_run(earlier, recent, None, context, repair=repair)
        for message in carried.warnings:
            warn(message)
        record = data_of(carried).record
    (driven,) = compute(driven_steps(record, options))
    forced = np.flatnonzero(driven.any([dim for dim in driven.dims if dim != TIME]).values)
    record = record.drop_vars(["calibrate", "train", "predict"], errors="ignore")
    return record.isel({TIME: slice(forced[-1] + 1)})


def _hindcasts_and_forecast(
    earlier: Result, record: xr.Dataset, weather: Any, horizon: int | None
) -> xr.DataArray:
    """The sisters of past issues and, last, of the latest."""
    options, time = data_of(earlier).options, record.indexes[TIME]
    days = step_days(time) or 1
    if days > 27:
        raise InputError(
            f"the run has steps of {time_step(time)}, and forecasts are calibrated at lead times "
            "of one length; make the run with a daily model, such as gr4j"
        )
    assert earlier.parameters is not None
    parameters = earlier.parameters.isel({SISTER: slice(_MOST_SETS)})
    alone = not problem_dims(parameters)
    if alone:
        parameters, record = parameters.compute(), record.compute()
        weather = None if weather is None else as_dataset(weather, "the weather").compute()
    ensemble = Ensemble.of(options.model, parameters, record)
    sisters = _from_last_known(make_forecasts(ensemble, None, horizon, weather, options.seed), time)
    if sisters.sizes[ISSUE_TIME] <= _FEWEST_PAST_ISSUES:
        if weather is not None:
            warn(
                f"the weather has fewer than {_FEWEST_PAST_ISSUES} past issues, so the bands are "
                "calibrated on hindcasts with other years' weather. They allow for the model's "
                "errors, but take the members' spread at its word"
            )
        latest = sisters.isel({ISSUE_TIME: [-1]})
        calibrated = calibrated_steps(parameters, time).compute()
        free = ~calibrated.all(set(calibrated.dims) - {TIME}).values
        free = np.flatnonzero(free & (time < latest.indexes[ISSUE_TIME][0]))
        apart = max(round(_DAYS_APART / days), math.ceil(len(free) / _MOST_HINDCASTS), 1)
        issued, steps = time[free[::apart]], latest.sizes[LEAD_TIME]
        past = make_forecasts(ensemble, issued, steps, None, options.seed, strict=False)
        both = [
            one.drop_vars(TIME).assign_coords({SISTER: np.arange(one.sizes[SISTER])})
            for one in (past, latest)
        ]
        sisters = xr.concat(both, ISSUE_TIME, coords="minimal", compat="override", join="outer")
    sisters = sisters.drop_vars([TIME, "status", "message"], errors="ignore")
    return sisters.compute() if alone and sisters.nbytes <= HELD_BYTES else sisters


def _from_last_known(sisters: xr.DataArray, time: pd.Index) -> xr.DataArray:
    """Weather that starts at lead time zero counts as issued a step earlier, like the hindcasts."""
    if sisters.indexes[LEAD_TIME][0]:
        return sisters
    step, issues = min(time[1:] - time[:-1]), sisters.indexes[ISSUE_TIME]
    leads = sisters.indexes[LEAD_TIME] + step
    return sisters.assign_coords({ISSUE_TIME: issues - step, LEAD_TIME: leads})
