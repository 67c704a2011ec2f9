"""Check and line up what `fit` and `predict` are given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import check_unique, check_units, match_problems, match_time
from sistercube.cube.arrays import as_array
from sistercube.cube.forecasts import unit_length
from sistercube.cube.names import (
    LEAD_TIME,
    LEVEL,
    MEMBER_NAMES,
    QUANTILE,
    SISTER,
    STATUS_ATTRS,
    TIME,
    is_lazy,
    listing,
)
from sistercube.cube.periods import PeriodLike, period_mask, window
from sistercube.cube.problems import Fields
from sistercube.cube.time import Step, is_dated, label, step_numbers, year_fraction
from sistercube.errors import InputError, Status, warn
from sistercube.method.predictors import RESERVED, Surroundings, reach
from sistercube.method.settings import Settings

COVARIATE = "covariate"


def checked_sisters(given: Any) -> xr.DataArray:
    """Sisters over (sister, time, ...), with labels. A plain series is one sister."""
    sisters = as_array(given, "sister_prediction", "the sisters")
    return labelled_sisters(sisters).transpose(SISTER, TIME, ...)


def labelled_sisters(sisters: xr.DataArray) -> xr.DataArray:
    """Point predictions with a `sister` dimension first, whose labels are unique."""
    for dim in (QUANTILE, LEVEL):
        if dim in sisters.dims:
            raise InputError(f"the sisters have a {dim!r} dimension; pass point predictions")
    if SISTER not in sisters.dims:
        for dim in (*MEMBER_NAMES, "draw"):
            if dim in sisters.dims:
                raise InputError(
                    f"the sisters have no 'sister' dimension, but have {dim!r}; "
                    f"rename it with .rename({dim}='sister')"
                )
        sisters = sisters.expand_dims(SISTER)
    for name, size in sisters.sizes.items():
        if size == 0:
            raise InputError(f"the sisters' {name!r} dimension is empty; check the selection")
    if SISTER not in sisters.indexes:
        sisters = sisters.assign_coords({SISTER: np.arange(sisters.sizes[SISTER])})
    check_unique(sisters.indexes[SISTER], "the sisters")
    return sisters.transpose(SISTER, ...)


def named_covariates(given: Any) -> dict[str, Any]:
    """Covariates by name, from a Dataset, a mapping, a DataFrame or one named DataArray."""
    if given is None:
        return {}
    if isinstance(given, xr.DataArray | pd.Series):
        given = {COVARIATE if given.name is None else given.name: given}
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError(
            f"covariates must be a Dataset such as record[['precipitation']], not {given!r}"
        )
    named = {str(name): values for name, values in given.items()}
    for name in named:
        if name == "observed":
            raise InputError(
                "'observed' is among the covariates, which would give the answer away; select "
                "the others, as in record[['precipitation']], and use update= for past observations"
            )
        if name in RESERVED or ":" in name:
            raise InputError(f"a covariate cannot be called {name!r}; rename it")
    return named


def is_single(*arrays: xr.DataArray) -> bool:
    """Whether these are one problem in memory, whose faults raise at once."""
    sizes = {dim: n for array in arrays for dim, n in array.sizes.items()}
    many = any(n > 1 for dim, n in sizes.items() if dim not in (SISTER, TIME, COVARIATE))
    return not many and not is_lazy(*arrays)


def refuse_infinite(values: np.ndarray, time: pd.Index, what: str) -> None:
    """Raise if any value of a series is infinite."""
    infinite = np.flatnonzero(np.isinf(values))
    if infinite.size:
        raise InputError(
            f"there is an infinite value in {what} at {label(time[infinite[0]])}; "
            "replace it, or make it NaN to leave it out"
        )


def lags(sisters: xr.DataArray, settings: Settings) -> xr.DataArray:
    """How many steps before each prediction the latest usable observation lies."""
    if not settings.update or (LEAD_TIME not in sisters.coords and LEAD_TIME not in sisters.dims):
        return xr.DataArray(settings.update or 0)
    if LEAD_TIME not in sisters.coords:
        raise InputError("lead_time has no coordinate; label it in steps or as time differences")
    lead = sisters[LEAD_TIME].reset_coords(drop=True)
    steps = _in_steps(lead.values, str(lead.attrs.get("units", "steps")), settings.step)
    return lead.copy(data=np.maximum(np.ceil(steps - 1e-9), settings.update).astype("int64"))


def _in_steps(lead: np.ndarray, units: str, step: Step) -> np.ndarray:
    fault = InputError(
        f"lead_time of type {lead.dtype} in {units!r} cannot be counted in steps of {step}; "
        "give it as a number of steps or as time differences"
    )
    if lead.dtype.kind not in "fium":
        raise fault
    if lead.dtype.kind != "m":
        if units.rstrip("s") in ("step", "1", ""):
            return lead
        if units.rstrip("s") == "month" and step.unit == "month":
            return lead / step.size
        if (length := unit_length(units)) is None:
            raise fault
        lead = lead * length.to_timedelta64()
    if step.unit == "undated":
        raise fault
    seconds = lead / np.timedelta64(1, "s")
    # 31 days are one month ahead, and so are 28.
    return seconds / (step.size if step.unit == "second" else step.size * 31 * 86_400)


def covariates_of_fit(given: Any, settings: Settings) -> dict[str, Any]:
    """The covariates that the settings name, none of which may be absent."""
    named = named_covariates(given)
    absent = [name for name in settings.covariates if name not in named]
    if absent:
        raise InputError(
            f"the fit was trained with the covariates {listing(absent)}; pass them as covariates="
        )
    return {name: named[name] for name in settings.covariates}


def _covariates(given: Any, sisters: xr.DataArray, settings: Settings) -> xr.DataArray:
    """The covariates that the settings name, along a dimension of their own."""
    named, columns = covariates_of_fit(given, settings), []
    for name, units in settings.covariates.items():
        what = f"the covariate {name!r}"
        column = as_array(named[name], name, what)
        check_units(column.attrs.get("units"), units, what, "the fit")
        if SISTER in column.dims:
            column = column.mean(SISTER)
        column = match_problems(column, sisters, what, "the sisters")
        column = match_time(column, sisters, what, "the sisters")
        extra = [dim for dim in column.dims if dim not in sisters.dims]
        if extra:
            raise InputError(f"{what} has the dimension {extra[0]!r}, and the sisters do not")
        columns.append(column.variable)
    if not columns:
        return xr.DataArray(np.empty((0, sisters.sizes[TIME])), dims=(COVARIATE, TIME))
    sizes = {dim: size for column in columns for dim, size in column.sizes.items()}
    stacked = xr.Variable.concat([column.set_dims(sizes) for column in columns], COVARIATE)
    return xr.DataArray(stacked.transpose(COVARIATE, TIME, ...))


@dataclass(frozen=True)
class TimeAxis:
    """The steps of a `PeriodData`, as tasks need them. The period starts at the position ``first``.

    ``number`` counts the steps, and skips at a gap. ``season`` is the fraction of the year.
    """

    time: pd.Index
    number: np.ndarray
    season: np.ndarray
    first: int


@dataclass(frozen=True)
class ProblemData:
    """One problem's part of a `PeriodData`, beside the sisters, with two facts of its training."""

    observed: np.ndarray
    covariates: np.ndarray
    wanted: np.ndarray
    lag: int
    offset: float
    covariate_mean: np.ndarray

    def transformed(self, flow: np.ndarray, settings: Settings) -> np.ndarray:
        """Flow on the scale where errors are learnt."""
        return settings.transform.forward(as_floats(flow), self.offset)

    def surroundings(self, axis: TimeAxis, settings: Settings) -> Surroundings:
        """What the predictors are made from. A covariate's mean fills its gaps."""
        filled = {}
        for name, values, mean in zip(
            settings.covariates, self.covariates, self.covariate_mean, strict=True
        ):
            refuse_infinite(values, axis.time, f"the covariate {name!r}")
            filled[name] = np.where(np.isnan(values), mean, values).astype(float)
        refuse_infinite(self.observed, axis.time, "the observations")
        observed = self.transformed(self.observed, settings)
        return Surroundings(axis.number, axis.season, filled, observed, int(self.lag))


@dataclass(frozen=True)
class PeriodData:
    """The input at the steps of a period, and at those before it that the predictors look back to.

    ``wanted`` marks each problem's steps of the period, less the warm-up.
    """

    sisters: xr.DataArray
    observed: xr.DataArray
    covariates: xr.DataArray
    wanted: xr.DataArray
    lag: xr.DataArray
    axis: TimeAxis

    @property
    def own_steps(self) -> dict[str, slice]:
        """Selects the period's own steps."""
        return {TIME: slice(self.axis.first, None)}

    @property
    def labels(self) -> np.ndarray:
        """The sisters' labels as text."""
        return self.sisters[SISTER].values.astype(str)

    @property
    def outcome(self) -> dict[str, xr.DataArray]:
        """The `outcome_of` the sisters."""
        return outcome_of(self.sisters)

    def fields(self, facts: xr.Dataset) -> Fields:
        """The input that gives a task its `ProblemData`."""
        return Fields(
            ProblemData,
            observed=self.observed,
            covariates=self.covariates,
            wanted=self.wanted,
            lag=self.lag,
            offset=facts["offset"],
            covariate_mean=facts["covariate_mean"],
        )


def select_period(
    sisters: xr.DataArray,
    observed: xr.DataArray,
    covariates: Any,
    period: PeriodLike,
    settings: Settings,
    name: str,
) -> PeriodData:
    """Cut sisters, and observations that are aligned with them, down to what a period needs."""
    wanted = period_mask(period, sisters, name)
    wanted = match_problems(wanted, sisters, f"the {name}", "the sisters")
    own, lag = window(wanted), lags(sisters, settings)
    first = min(reach(settings.predictors, int(lag.max())), own.start)
    steps = {TIME: slice(own.start - first, own.stop)}
    sisters, wanted = sisters.isel(steps), wanted.isel(steps)
    if "warmup" in sisters.coords:
        wanted = xr.DataArray(wanted.variable & ~sisters["warmup"].variable.astype(bool))
        if is_single(wanted) and not wanted.any():
            raise InputError(
                f"the {name} lies wholly in the model's warm-up; simulate from an earlier start, "
                "or choose a later period"
            )
    columns = _covariates(covariates, sisters, settings)
    if settings.covariates and is_single(columns, wanted):
        gaps = (columns.isnull() & wanted).values.reshape(len(settings.covariates), -1).sum(axis=1)
        for covariate, count in zip(settings.covariates, gaps, strict=True):
            if count:
                warn(
                    f"the covariate {covariate!r} is missing at {count} steps of the {name}; "
                    "its mean in training stands in for it there"
                )
    time = sisters.indexes[TIME]
    season = year_fraction(time) if is_dated(time) else np.zeros(len(time))
    axis = TimeAxis(time, step_numbers(time, settings.step), season, first)
    return PeriodData(sisters, observed.isel(steps), columns, wanted, lag, axis)


def outcome_of(sisters: xr.DataArray) -> dict[str, xr.DataArray]:
    """The `status` and `message` with which `simulate` tells why it made no sisters."""
    coords = sisters.coords.variables
    meanings = coords["status"].attrs.get("flag_meanings") if "status" in coords else None
    if meanings != STATUS_ATTRS["flag_meanings"]:
        return {"status": xr.DataArray(np.int8(Status.OK))}
    return {n: xr.DataArray(coords[n]) for n in ("status", "message") if n in coords}


def as_floats(values: np.ndarray) -> np.ndarray:
    """The one kind of array that the kernels are compiled for."""
    if values.flags.c_contiguous and values.flags.writeable and values.dtype == np.float64:
        return values
    return np.array(values, float, order="C")
