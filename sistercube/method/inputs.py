"""Check and line up what `fit` and `predict` are given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import check_unique, check_units, match_problems, match_time
from sistercube.cube.arrays import as_array
from sistercube.cube.names import (
    LEAD_TIME,
    LEVEL,
    QUANTILE,
    SISTER,
    STATUS_ATTRS,
    TIME,
    is_lazy,
    listing,
)
from sistercube.cube.periods import PeriodLike, period_mask, window
from sistercube.cube.time import Step, is_dated, label, step_numbers, year_fraction
from sistercube.errors import InputError, Status, warn
from sistercube.method.predictors import RESERVED, Surroundings, reach
from sistercube.method.settings import Settings

COVARIATE = "covariate"


def checked_sisters(given: Any) -> xr.DataArray:
    """Sisters over (sister, time, ...), with labels. A plain series is one sister."""
    sisters = as_array(given, "sister_prediction", "the sisters")
    for dim in (QUANTILE, LEVEL):
        if dim in sisters.dims:
            raise InputError(f"the sisters have a {dim!r} dimension; pass point predictions")
    if SISTER not in sisters.dims:
        for dim in ("member", "realization", "number", "ens_member", "draw"):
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
    return sisters.transpose(SISTER, TIME, ...)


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
        try:
            lead = lead * pd.Timedelta(f"1 {units}").to_timedelta64()
        except ValueError:
            raise fault from None
    if step.unit == "undated":
        raise fault
    seconds = lead / np.timedelta64(1, "s")
    # 31 days are one month ahead, and so are 28.
    return seconds / (step.size if step.unit == "second" else step.size * 31 * 86_400)


def _covariates(given: Any, sisters: xr.DataArray, settings: Settings) -> xr.DataArray:
    """The covariates that the settings name, along a dimension of their own."""
    named, columns = named_covariates(given), []
    absent = [name for name in settings.covariates if name not in named]
    if absent:
        raise InputError(
            f"the fit was trained with the covariates {listing(absent)}; pass them as covariates="
        )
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
class Frame:
    """The steps that a period needs: its own, and before them those that its predictors look at.

    ``wanted`` marks each problem's steps of the period, less the warm-up. The period starts at the
    position ``first``.
    """

    sisters: xr.DataArray
    observed: xr.DataArray
    covariates: xr.DataArray
    wanted: xr.DataArray
    lag: xr.DataArray
    first: int

    @property
    def time(self) -> pd.Index:
        """The time axis of all the arrays."""
        return self.sisters.indexes[TIME]

    @property
    def status(self) -> xr.DataArray:
        """Why `simulate` could not make a problem's sisters, if it says."""
        flags = self.sisters.coords.variables.get("status")
        if flags is None or flags.attrs.get("flag_meanings") != STATUS_ATTRS["flag_meanings"]:
            return xr.DataArray(np.int8(Status.OK))
        return xr.DataArray(flags)

    def context(self) -> dict[str, xr.DataArray]:
        """The inputs, beside the sisters, of a function that builds predictors."""
        return {
            "observed": self.observed,
            "covariates": self.covariates,
            "wanted": self.wanted,
            "lag": self.lag,
        }


def make_frame(
    sisters: xr.DataArray,
    observed: xr.DataArray,
    covariates: Any,
    period: PeriodLike,
    settings: Settings,
    name: str,
) -> Frame:
    """Cut sisters, and observations that are aligned with them, down to what a period needs."""
    wanted = period_mask(period, sisters, name)
    wanted = match_problems(wanted, sisters, f"the {name}", "the sisters")
    own, lag = window(wanted), lags(sisters, settings)
    first = min(reach(settings.predictors, int(lag.max())), own.start)
    steps = {TIME: slice(own.start - first, own.stop)}
    sisters, wanted = sisters.isel(steps), wanted.isel(steps)
    if is_single(sisters):  # One copy here spares each kernel its own.
        sisters = sisters.copy(deep=False, data=as_floats(sisters.values))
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
    return Frame(sisters, observed.isel(steps), columns, wanted, lag, first)


@dataclass(frozen=True)
class Clock:
    """A frame's time axis and settings, as the tasks need them."""

    settings: Settings
    time: pd.Index
    number: np.ndarray
    season: np.ndarray
    first: int

    @classmethod
    def of(cls, frame: Frame, settings: Settings) -> "Clock":
        """The clock of a frame."""
        time = frame.time
        season = year_fraction(time) if is_dated(time) else np.zeros(len(time))
        return cls(settings, time, step_numbers(time, settings.step), season, frame.first)

    def surroundings(self, given: Mapping[str, Any]) -> Surroundings:
        """One problem's surroundings, from its part of `Frame.context` and of the fit."""
        filled = {}
        for name, values, mean in zip(
            self.settings.covariates, given["covariates"], given["covariate_mean"], strict=True
        ):
            refuse_infinite(values, self.time, f"the covariate {name!r}")
            filled[name] = np.where(np.isnan(values), mean, values).astype(float)
        refuse_infinite(given["observed"], self.time, "the observations")
        observed = self.transformed(given["observed"], given["offset"])
        return Surroundings(self.number, self.season, filled, observed, int(given["lag"]))

    def transformed(self, flow: np.ndarray, offset: float) -> np.ndarray:
        """Flow on the scale where errors are learnt."""
        return self.settings.transform.forward(as_floats(flow), offset)


def as_floats(values: np.ndarray) -> np.ndarray:
    """The one kind of array that the kernels are compiled for."""
    if values.flags.c_contiguous and values.flags.writeable and values.dtype == np.float64:
        return values
    return np.array(values, float, order="C")
