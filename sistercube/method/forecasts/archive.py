"""Line up forecasts with their observations and covariates, and cut them to a period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import check_units, in_calendar_of, match_problems, observed_at_problems
from sistercube.cube.arrays import as_array
from sistercube.cube.forecasts import at_valid_times, valid_times
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, TIME, problem_dims
from sistercube.cube.periods import PeriodLike, period_mask
from sistercube.cube.problems import Fields, Input
from sistercube.cube.time import Step, year_fraction
from sistercube.errors import InputError, warn
from sistercube.method.inputs import COVARIATE, covariates_of_fit, refuse_infinite
from sistercube.method.settings import Settings

_YEAR = 365.25 * 86_400


@dataclass(frozen=True)
class Axes:
    """The times of an `Archive`, as tasks need them.

    ``time`` joins the observations' times, the valid times and the steps between them. ``number``
    is those times in steps, and ``lead`` the lead times. The others are over (issue, lead): the
    ``position`` in ``time``, the ``season`` as a fraction of the year, and the number of the latest
    observation that is ``due`` by then.
    """

    issues: pd.Index
    time: pd.Index
    number: np.ndarray
    lead: np.ndarray
    position: np.ndarray
    season: np.ndarray
    due: np.ndarray


@dataclass(frozen=True)
class Problem:
    """One problem's part of an `Archive`, as plain arrays."""

    members: np.ndarray
    observed: np.ndarray
    covariates: np.ndarray
    wanted: np.ndarray
    status: int

    def refuse_infinite(self, axes: Axes) -> None:
        """Raise if any value is infinite."""
        refuse_infinite(self.observed, axes.time, "the observations")
        for values, what in ((self.members, "sisters"), (self.covariates, "covariates")):
            infinite = np.where(np.isinf(values).any(axis=(0, 2)), np.inf, 0)
            refuse_infinite(infinite, axes.issues, f"the {what} issued")

    def target(self, axes: Axes) -> np.ndarray:
        """The observation (issue, lead) that each forecast of the period is to be matched with."""
        present = self.wanted & ~np.isnan(self.members).all(axis=0)
        return np.where(present, self.observed[axes.position], np.nan).astype(float)


@dataclass(frozen=True)
class Archive:
    """The issues of a period. ``wanted`` marks each problem's (issue, lead) within it.

    ``observed`` lies along `Axes.time`, and ``covariates`` over (covariate, issue, lead).
    """

    sisters: xr.DataArray
    observed: xr.DataArray
    covariates: xr.DataArray
    wanted: xr.DataArray
    axes: Axes

    @property
    def problems(self) -> tuple[str, ...]:
        """The dimensions that hold independent problems."""
        return station_dims(self.sisters, self.observed, self.wanted)

    def fields(self, status: xr.DataArray) -> Fields:
        """The input that gives a task its `Problem`."""
        arrays: dict[str, Input] = {"observed": self.observed, "covariates": self.covariates}
        return Fields(Problem, members=self.sisters, wanted=self.wanted, status=status, **arrays)


def station_dims(*cubes: xr.DataArray) -> tuple[str, ...]:
    """The problem dimensions of forecasts, of which the lead time is not one."""
    return tuple(dim for dim in problem_dims(*cubes) if dim not in (ISSUE_TIME, LEAD_TIME))


def align_gauge(observed: Any, sisters: xr.DataArray) -> xr.DataArray:
    """Observations over (time, ...) for the sisters' problems, and in their kind of dates."""
    what = "the observations"
    observed = as_array(observed, "observed", what)
    if LEAD_TIME in observed.dims:  # A table by valid time repeats them for each lead time.
        observed = observed.max(LEAD_TIME, keep_attrs=True)
    observed = observed_at_problems(observed, sisters, "the sisters")
    observed = in_calendar_of(observed, sisters.indexes[ISSUE_TIME], what, "the sisters")
    return observed.transpose(TIME, ...)


def select_issues(
    sisters: xr.DataArray,
    observed: xr.DataArray | None,
    covariates: Any,
    wanted: xr.DataArray,
    settings: Settings,
) -> Archive:
    """Cut forecasts to the issues from the first to the last that ``wanted`` marks."""
    held = np.flatnonzero(wanted.any([dim for dim in wanted.dims if dim != ISSUE_TIME]))
    issues = {ISSUE_TIME: slice(held[0], held[-1] + 1)}
    sisters, mask = sisters.isel(issues), wanted.variable.isel(issues)
    if "warmup" in sisters.coords:
        mask = mask & ~sisters["warmup"].variable.astype(bool)
    mask = mask.set_dims({dim: sisters.sizes[dim] for dim in (ISSUE_TIME, LEAD_TIME)} | mask.sizes)
    axes = _axes(sisters, None if observed is None else observed.indexes[TIME], settings)
    if observed is None:
        observed = xr.DataArray(np.full(len(axes.time), np.nan), {TIME: axes.time})
    observed = observed.reindex({TIME: axes.time})
    columns = _covariates(covariates, sisters, settings)
    return Archive(sisters, observed, columns, xr.DataArray(mask), axes)


def mark_period(
    period: PeriodLike, times: pd.Index, sisters: xr.DataArray, name: str
) -> xr.DataArray:
    """Which of some times lie in a period, over `time` and any of the sisters' problems."""
    inside = period_mask(period, times.rename(TIME), name)
    return match_problems(inside, sisters, f"the {name}", "the sisters")


def step_seconds(step: Step) -> float:
    """The length of a step. A month is a twelfth of a year."""
    return float(step.size) if step.unit == "second" else _YEAR / step.per_year


def _axes(sisters: xr.DataArray, gauge: pd.Index | None, settings: Settings) -> Axes:
    issues, step = sisters.indexes[ISSUE_TIME], step_seconds(settings.step)
    valid = valid_times(sisters)
    parts = [_steps_between(valid.min(), valid.max(), settings.step), valid.ravel()]
    times = np.concatenate(parts if gauge is None else [gauge.to_numpy(), *parts])
    distinct, which = np.unique(times, return_inverse=True)
    time = type(issues)(distinct, name=TIME)
    position = which[-valid.size :].reshape(valid.shape)
    lead = sisters.indexes[LEAD_TIME].total_seconds().to_numpy() / step
    # The lag behind the valid time is the larger of update and the lead time.
    before_issue = np.maximum((settings.update or 0) - np.ceil(lead - 1e-9), 0)
    issued, seconds = ((at - issues[0]).total_seconds().to_numpy() for at in (issues, time))
    due = (issued[:, None] - before_issue * step) / step
    return Axes(issues, time, seconds / step, lead, position, year_fraction(time)[position], due)


def _steps_between(first: Any, last: Any, step: Step) -> np.ndarray:
    """Every step from one time to another, so that a season without issues shows as a gap."""
    if step.unit != "second":
        return np.array([first])
    lengths = pd.timedelta_range(0, last - first, freq=f"{step.size}s")
    return first + (
        lengths.to_numpy() if isinstance(first, np.datetime64) else lengths.to_pytimedelta()
    )


def _covariates(given: Any, sisters: xr.DataArray, settings: Settings) -> xr.DataArray:
    """The covariates at the valid times, from series over time or from forecasts of their own."""
    sizes = {dim: sisters.sizes[dim] for dim in (ISSUE_TIME, LEAD_TIME)}
    columns = []
    for name, values in covariates_of_fit(given, settings).items():
        what, without_units = f"the covariate {name!r}", sisters.drop_attrs(deep=False)
        column = at_valid_times(values, without_units, what, "the sisters")
        check_units(column.attrs.get("units"), settings.covariates[name], what, "the fit")
        if extra := [dim for dim in column.dims if dim not in sisters.dims]:
            raise InputError(f"{what} has the dimension {extra[0]!r}, and the sisters do not")
        columns.append((column.mean(SISTER) if SISTER in column.dims else column).variable)
        sizes |= {str(dim): size for dim, size in columns[-1].sizes.items()}
        if not column.chunks and (gaps := int(columns[-1].isnull().sum())):
            warn(f"{what} is missing at {gaps} valid times; its mean in training stands in there")
    if not columns:
        return xr.DataArray(np.empty((0, *sizes.values())), dims=(COVARIATE, *sizes))
    return xr.DataArray(xr.Variable.concat([one.set_dims(sizes) for one in columns], COVARIATE))
