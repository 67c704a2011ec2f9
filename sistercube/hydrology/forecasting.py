"""`forecast`: run each sister on from its state at the times of issue."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.forecasts import with_valid_time
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, TIME, is_lazy, problem_dims
from sistercube.cube.periods import Period, period_mask, sortable_times
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.seeds import checked_seed, generator
from sistercube.cube.time import DAY, Step, index_of, is_dated, label, span, time_step
from sistercube.errors import InputError, Status
from sistercube.hydrology.ensemble import Ensemble, runnable_sets
from sistercube.hydrology.forcing import Inputs, shifted, stack_forcing
from sistercube.hydrology.models.definition import CompiledModel, Definition
from sistercube.hydrology.timetable import faults_of, flags_of, plan_steps
from sistercube.hydrology.weather import MEMBER, ensemble_weather, other_years

DEFAULT_HORIZON = 30


def forecast(
    model: str | Definition,
    parameters: Any,
    record: xr.Dataset,
    *,
    issued: Any = None,
    horizon: int | None = None,
    weather: xr.Dataset | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Ensemble forecasts of a model, through ensemble weather or through other years' (ESP).

    Each sister follows the record up to a time of issue, and goes on through one member of the
    weather. Parameter sets and members are paired: the fewer are used in turn.

    Parameters
    ----------
    model, parameters, record
        As in `simulate`. The record must reach the step before each forecast's first.
    issued
        The times of issue: dates, or a period for all of its steps. By default those of the
        weather, or else the record's last step.
    horizon
        How many steps to forecast. By default as many as the weather has, or else 30.
    weather
        The model's inputs over (member, issue_time, lead_time), or over (member, time) for one
        forecast. Without it, the members are the same calendar days in all other years of the
        record, earlier or later, but never the days being forecast.
    seed
        For the pairing of years and parameter sets.

    Returns
    -------
    xarray.DataArray
        `sister_prediction` over (sister, issue_time, lead_time, ...), lazy, in the units of the
        observed discharge. Its coordinates `warmup` and `calibrated` mark such issues for `fit`. A
        sister is NaN where its member is absent, and all are at an issue in a gap of the forcing.

    Examples
    --------
    >>> import sistercube as sc
    >>> river = sc.synthetic_river(years=6)
    >>> sets = {"x1": 290, "x2": -0.1, "x3": 130, "x4": 1.6}
    >>> sisters = sc.forecast("gr4j", sets, river, issued=["2005-06-01", "2006-06-01"], horizon=14)
    >>> dict(sisters.sizes)
    {'sister': 5, 'issue_time': 2, 'lead_time': 14}
    """
    return make_forecasts(Ensemble.of(model, parameters, record), issued, horizon, weather, seed)


def make_forecasts(
    ensemble: Ensemble,
    issued: Any,
    horizon: int | None,
    weather: Any,
    seed: int,
    strict: bool = True,
) -> xr.DataArray:
    """Do the work of `forecast`. Unless ``strict``, a short gap restarts the model too."""
    model, time, step = ensemble.model, index_of(ensemble.record), time_step(ensemble.record)
    if step is None or not is_dated(time):
        raise InputError("forecasts need a record with dates, and more than one; label its time")
    issues = None if issued is None else _issue_times(issued, time, step)
    if horizon is not None:
        horizon = whole_number(horizon, "horizon= (--horizon)", 1)
    if weather is None:
        issues = time[-1:] if issues is None else issues
        given = xr.Dataset(
            coords={ISSUE_TIME: np.asarray(issues), LEAD_TIME: _leads(issues, step, horizon)}
        )
    else:
        given = ensemble_weather(model, weather, ensemble.record, issues)
        given = _select(given, issues, step, horizon)
    last, given = _last_known(given, time, step)

    needed = xr.DataArray(np.isin(np.arange(len(time)), last) & strict, {TIME: time})
    timetable = plan_steps(ensemble, ensemble.warmup(), needed=needed)
    years = np.empty((len(last), 0), int)
    if len(given) < len(model.inputs):
        years = other_years(time, last + 1, given.sizes[LEAD_TIME])
    _check_start(timetable, time, last, years)
    task = _Forecasting(model, last, _shuffled(years, time[last], seed), given.sizes[LEAD_TIME])
    flow = ensemble.as_sisters(with_valid_time(_run(task, ensemble, given, timetable["age"])))
    flags = {
        name: xr.Variable((ISSUE_TIME, *flag.dims[1:]), flag.data[last], flag.attrs)
        for name, flag in flags_of(ensemble, timetable).items()
    }
    return flow.assign_coords(flags | faults_of(ensemble, timetable))


def _keys(times: Any, step: Step) -> np.ndarray:
    """Numbers by which times are matched. A daily value is its date's, whatever the hour."""
    return sortable_times(times) // (10**6 if step.unit == "month" or step.size >= DAY else 1)


def _issue_times(issued: Any, time: Any, step: Step) -> Any:
    """The record's own stamps for the times that were asked for, sorted."""
    if isinstance(issued, str | slice | Period):
        return time[period_mask(issued, time, "issued=").values]
    given = np.ravel(issued)
    try:
        if given.dtype.kind in "fiub" or not given.size:
            raise ValueError
        cftime = hasattr(given[0], "calendar")
        asked = xr.CFTimeIndex(given) if cftime else pd.DatetimeIndex(given)
    except (TypeError, ValueError):
        raise InputError(
            f"issued= is {issued!r}; give dates, or a period like '2010:2012'"
        ) from None
    return type(time)([_stamped_like(one, time, step) for one in asked]).unique().sort_values()


def _stamped_like(date: Any, time: Any, step: Step) -> Any:
    """A date in the record's calendar and, unless its steps are shorter than a day, at its hour."""
    fine = step.unit == "second" and step.size < DAY
    parts = ("year", "month", "day", *(("hour", "minute", "second") if fine else ()))
    try:
        return time[-1].replace(**{part: getattr(date, part) for part in parts})
    except (TypeError, ValueError):
        raise InputError(
            f"issued= has {label(date)}, which the record's calendar lacks; drop it"
        ) from None


def _leads(issues: Any, step: Step, horizon: int | None) -> pd.TimedeltaIndex:
    ahead = range(1, 1 + (horizon or DEFAULT_HORIZON))
    if step.unit == "second":
        return pd.to_timedelta(np.array(ahead) * step.size, "s").as_unit("ns")
    leads = np.array([pd.to_timedelta(shifted(issues, step, k) - issues) for k in ahead])
    if (leads != leads[:, :1]).any():
        raise InputError(
            "months differ in length, so monthly forecasts of several issues have no lead times "
            "in common; forecast one issue at a time, or use a daily model"
        )
    return pd.TimedeltaIndex(leads[:, 0]).as_unit("ns")


def _select(weather: xr.Dataset, issues: Any, step: Step, horizon: int | None) -> xr.Dataset:
    if horizon is not None and horizon > weather.sizes[LEAD_TIME]:
        raise InputError(
            f"horizon= (--horizon) is {horizon}, but the weather reaches "
            f"{weather.sizes[LEAD_TIME]} steps; shorten it or leave it out"
        )
    weather = weather.isel({LEAD_TIME: slice(horizon)})
    if issues is None:
        return weather
    held = weather.indexes[ISSUE_TIME]
    found = np.searchsorted(_keys(held, step), _keys(issues, step))
    found[~np.isin(_keys(issues, step), _keys(held, step))] = -1
    if (found < 0).any():
        raise InputError(
            f"the weather has no issue {label(issues[(found < 0).argmax()])}, only some from "
            f"{span(held)}; leave out issued= to take them all"
        )
    return weather.isel({ISSUE_TIME: found})


def _last_known(given: xr.Dataset, time: Any, step: Step) -> tuple[np.ndarray, xr.Dataset]:
    """Where in the record each forecast starts from, and the issues stamped like the record."""
    issues = given.indexes[ISSUE_TIME]
    before = issues if given.indexes[LEAD_TIME][0] else shifted(issues, step, -1)
    last = pd.Index(_keys(time, step)).get_indexer(_keys(before, step))
    if (last < 0).any():
        at = int((last < 0).argmax())
        raise InputError(
            f"the forecast issued on {label(issues[at])} starts from the model's state on "
            f"{label(before[at])}, but the record, {span(time)}, has no such step; give the "
            "forcing up to then",
            Status.NO_DATA,
        )
    stamps = time[last] if given.indexes[LEAD_TIME][0] else shifted(time[last], step, 1)
    if not stamps.is_unique:
        raise InputError(
            f"the weather has several issues on {label(stamps[stamps.duplicated()][0])}; keep one "
            f"for each step of {step}"
        )
    return last, given.assign_coords({ISSUE_TIME: np.asarray(stamps)})


def _check_start(timetable: xr.Dataset, time: Any, last: np.ndarray, years: np.ndarray) -> None:
    if years.shape[1] and (years < 0).all(axis=1).any():
        raise InputError(
            f"the record, {span(time)}, has no other year with the days that follow "
            f"{label(time[last[(years < 0).all(axis=1).argmax()]])}; give a longer record, a "
            "shorter horizon= (--horizon), or weather= (--weather)"
        )
    age = timetable["age"]
    if age.ndim == 1 and not is_lazy(age) and (age.values[last] < 0).all():
        raise InputError(
            f"the forcing, {span(time[age.values >= 0])}, lacks {label(time[last[-1]])}, from "
            "which the forecast starts; give it, or choose another issued=",
            Status.NO_DATA,
        )


def _shuffled(years: np.ndarray, issues: Any, seed: int) -> np.ndarray:
    """Each issue's years in an order of its own, so that none is always the one used most."""
    seed = checked_seed(seed)
    pairs = zip(years, sortable_times(issues).tolist(), strict=True)
    return np.array([generator(seed, "years", issue).permutation(own) for own, issue in pairs])


@dataclass(frozen=True)
class _Forecasting:
    """The task for one chunk of one problem's sisters.

    ``last`` is the position of each issue's last known step, and ``years`` as `other_years`.
    """

    model: Definition
    last: np.ndarray
    years: np.ndarray
    horizon: int

    def __call__(
        self,
        sister: np.ndarray,
        values: Mapping[str, np.ndarray],
        inputs: Inputs,
        weather: Mapping[str, np.ndarray],
        age: np.ndarray,
    ) -> dict[str, np.ndarray]:
        model, count = self.model, len(sister)
        table, stores, usable = runnable_sets(model, values, np.empty((0, count)))
        if not usable.any():
            return {}
        history, usual = stack_forcing(model, inputs), model.initial_stores(table.max(axis=1))
        past, reached = np.empty((count, len(age) + self.horizon)), -1
        flow = np.full((count, len(self.last), self.horizon), np.nan)
        for issue, last in enumerate(self.last):
            ahead = None if age[last] < 0 else self._weather(issue, sister, history, weather, age)
            if ahead is None:
                continue
            start, known = last - age[last], ~np.isnan(ahead).any(axis=1)
            ahead = np.nan_to_num(ahead)
            if isinstance(model, CompiledModel):
                if reached <= start:
                    stores, reached = np.repeat(usual[:, None], count, axis=1), start
                model.run(table, stores, history[reached : last + 1], past, 0)
                model.run(table, stores.copy(), ahead, past, 0)
                found, reached = past[:, : self.horizon], last + 1
            else:  # It keeps its stores to itself, and so must run from the start each time.
                behind = history[start : last + 1].reshape(last + 1 - start, len(inputs), -1)
                whole = np.concatenate(
                    [np.broadcast_to(behind, (len(behind), *ahead.shape[1:])), ahead]
                )
                model.run(table, stores, whole, past, 0)
                found = past[:, len(behind) : len(whole)]
            flow[:, issue] = np.where(np.logical_and.accumulate(known & usable).T, found, np.nan)
        return {"flow": flow}

    def _weather(
        self,
        issue: int,
        sister: np.ndarray,
        history: np.ndarray,
        weather: Mapping[str, np.ndarray],
        age: np.ndarray,
    ) -> np.ndarray | None:
        """The forcing (lead, input, sister) after an issue; None if no other year has the days."""
        series = {}
        if len(weather) < len(self.model.inputs):
            years = self.years[issue][self.years[issue] >= 0]
            years = years[age[years + self.horizon - 1] >= self.horizon - 1]
            if not len(years):
                return None
            steps = years[sister % len(years)] + np.arange(self.horizon)[:, None]
            own = () if history.ndim == 2 else (np.arange(len(sister)),)
            series = {n: history[steps, k, *own] for k, n in enumerate(self.model.inputs)}
        for name, values in weather.items():
            members = values[issue].reshape(self.horizon, -1)
            members = members[:, sister % members.shape[1]]
            series[name] = np.maximum(members, 0) if name == "precipitation" else members
        return stack_forcing(self.model, series)


def _run(
    task: _Forecasting, ensemble: Ensemble, given: xr.Dataset, age: xr.DataArray
) -> xr.DataArray:
    """The flow in the model's units, with a sister for each parameter set or for each member."""
    labels = ensemble.parameters.get_index(SISTER)
    sets = len(labels)
    if given.data_vars and given.sizes.get(MEMBER, 1) > sets:
        labels = given.get_index(MEMBER)
    elif not given.data_vars and (most := (task.years >= 0).sum(axis=1).max()) > sets:
        labels = pd.RangeIndex(most)
    position = xr.DataArray(np.arange(len(labels)), dims=SISTER)

    def in_turn(arrays: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
        picked = {SISTER: position % sets}
        return {
            n: a.drop_vars(SISTER, errors="ignore").isel(picked, missing_dims="ignore")
            for n, a in arrays.items()
        }

    weather = {str(n): a.transpose(ISSUE_TIME, LEAD_TIME, ...) for n, a in given.items()}
    dims = problem_dims(*ensemble.inputs.values(), *ensemble.values.values(), given)
    axes: dict[Any, xr.Variable] = {dim: given[dim].variable for dim in (ISSUE_TIME, LEAD_TIME)}
    result = map_problems(
        task,
        {
            "sister": position,
            "values": in_turn(ensemble.values),
            "inputs": in_turn(ensemble.inputs),
            "weather": weather,
            "age": age,
        },
        {"flow": Output({SISTER: len(labels), **{dim: axis.size for dim, axis in axes.items()}})},
        problems=[dim for dim in dims if dim not in (MEMBER, *axes)],
        split_sisters=True,
        lazy=True,
        problems_per_task=1,
        coords={SISTER: np.asarray(labels), **axes},
    )
    return result["flow"]
