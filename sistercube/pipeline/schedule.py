"""Which steps are calibrated on, trained on and predicted, problem by problem.

A run's record has the coordinates `calibrate`, `train` and `predict`, each with a `Period` for all
problems or for each. One that the user left out is empty until it has been chosen.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations, groupby
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.execution import compute
from sistercube.cube.forecasts import at_valid_times
from sistercube.cube.names import (
    ISSUE_TIME,
    PERIODS,
    SISTER,
    SISTERS,
    TIME,
)
from sistercube.cube.periods import Period, PeriodLike, period_mask, window
from sistercube.cube.time import is_dated, span
from sistercube.errors import InputError, Status
from sistercube.hydrology import resolve_model, warmup_steps
from sistercube.hydrology.forcing import usable_steps
from sistercube.pipeline.batches import batch_dims
from sistercube.pipeline.options import Options

_UNGAUGED = (
    "there are no observations to train on: all are missing. Check their column or file; for a "
    "place without a gauge, run it among gauged ones with --error-model regional"
)


def period_axis(record: xr.Dataset) -> str:
    """The dimension that periods select along: the times of issue, if there are any."""
    return ISSUE_TIME if ISSUE_TIME in record.dims else TIME


def with_periods(record: xr.Dataset, periods: Mapping[str, PeriodLike]) -> xr.Dataset:
    """Put the periods among the coordinates. One given here replaces the station table's."""
    for name in PERIODS:
        given = periods.get(name)
        if isinstance(given, xr.DataArray):
            given = match_problems(given, record, f"the {name} periods", "the record")
            if not set(given.dims) <= set(batch_dims(record)):
                raise InputError(f"the {name} periods are over {given.dims}, unlike the record")
        elif given is None and name in record.coords:
            given = record[name]
        if isinstance(given, xr.DataArray):
            variable = parse_each(given.variable, f"{name} period")
        else:
            period = Period.empty() if given is None else Period.parse(given, f"{name} period")
            variable = for_all(period)
        record = record.assign_coords({name: variable})
    return record


def for_all(period: Period) -> xr.Variable:
    """One period as a coordinate."""
    return xr.Variable((), np.array(period, object))


def parse_each(texts: xr.Variable, name: str = "period") -> xr.Variable:
    """Each problem's period. A text that is blank or missing gives the empty one."""

    @cache
    def parse(text: Any) -> Period:
        blank = isinstance(text, str) and not text.strip()
        return Period.empty() if blank or pd.isna(text) else Period.parse(text, name)

    given = [tuple(p) if isinstance(p, list) else p for p in texts.values.ravel().tolist()]
    return xr.Variable(texts.dims, np.array(list(map(parse, given)), object).reshape(texts.shape))


def period_of(record: xr.Dataset, name: str) -> Period | xr.DataArray:
    """One of the record's periods, as `fit` and the others take it."""
    periods = record[name].reset_coords(drop=True)
    distinct = set(periods.values.flat)
    return distinct.pop() if len(distinct) == 1 else periods


def mask_of(record: xr.Dataset, name: str) -> xr.DataArray:
    """The steps or issues of one of the record's periods, along a dimension called `time`."""
    axis = record.indexes[period_axis(record)].rename(TIME)
    return period_mask(period_of(record, name), axis, f"{name} period")


def steps_of(record: xr.Dataset, name: str) -> dict[str, pd.Index]:
    """The stretch of the record's axis that any problem's period reaches."""
    axis = period_axis(record)
    return {axis: record.indexes[axis][window(mask_of(record, name))]}


def _masks(given: Mapping[str, Period], time: pd.Index) -> dict[str, np.ndarray]:
    masks = {
        name: period_mask(period, time.rename(TIME), f"{name} period").values
        for name, period in given.items()
        if period
    }
    for first, second in combinations(masks, 2):
        both = masks[first] & masks[second]
        if both.any():
            raise InputError(
                f"{first} period {given[first]} and {second} period {given[second]} overlap, from "
                f"{span(time[both])}. The bands would look better than they are; let one period "
                "end before the other starts"
            )
    return masks


def check_periods(record: xr.Dataset) -> None:
    """Refuse periods that overlap or do not suit the axis, and shared ones without data."""
    periods = xr.broadcast(*(record[name].reset_coords(drop=True) for name in PERIODS))
    for given in set(zip(*(array.values.flat for array in periods), strict=True)):
        try:
            _masks(dict(zip(PERIODS, given, strict=True)), record.indexes[period_axis(record)])
        except InputError as error:
            if error.status != Status.NO_DATA or periods[0].size == 1:
                raise


def driven_steps(record: xr.Dataset, options: Options) -> xr.Variable:
    """The steps that have sisters, or all of the forcing that the problem has any of."""
    if options.model is None:
        return _any_within(record[SISTERS].variable.notnull(), record, options.together)
    names = [name for name in resolve_model(options.model).inputs if name in record]
    driven = any_forcing = None
    for name in names:
        present = record[name].variable.notnull()
        present = present.all(SISTER) if SISTER in present.dims else present
        if TIME in present.dims:
            own = present | ~present.any(TIME)
            driven = own if driven is None else driven & own
            any_forcing = present if any_forcing is None else any_forcing | present
    if driven is None or any_forcing is None:
        return xr.Variable(TIME, np.ones(record.sizes[TIME], bool))
    return driven & any_forcing


def _any_within(present: xr.Variable, record: xr.Dataset, together: Sequence[str]) -> xr.Variable:
    """Whether any sister has a value, at any of the lead times that are learnt together."""
    kept = (period_axis(record), *batch_dims(record, together))
    return present.any([dim for dim in present.dims if dim not in kept])


def observed_steps(record: xr.Dataset, together: Sequence[str]) -> xr.Variable:
    """The steps that have an observation, or the issues that have one at some lead time."""
    observed = record["observed"]
    if ISSUE_TIME in record.dims:
        observed = at_valid_times(observed, record[SISTERS], "the observations", "the forecasts")
    return _any_within(observed.variable.notnull(), record, together)


def trim(record: xr.Dataset, driven: xr.Variable) -> tuple[xr.Dataset, xr.Variable]:
    """Drop the padding, so that a station is treated among others as it is alone."""
    axis = period_axis(record)
    present = np.flatnonzero(driven.any([dim for dim in driven.dims if dim != axis]).values)
    if not present.size:
        raise InputError("the input has no sisters or forcing: all are missing", Status.NO_DATA)
    steps = {axis: slice(present[0], present[-1] + 1)}
    return record.isel(steps), driven.isel(steps)


def schedule(record: xr.Dataset, options: Options) -> tuple[xr.Dataset, xr.Dataset]:
    """The record without padding and with all its periods, and the problems' faults.

    A problem that has no room for its periods keeps them empty, and gets a `status` and a
    `message`. If none has room, the first fault is raised.
    """
    (driven,) = compute(driven_steps(record, options))
    record = record.assign(observed=compute(record["observed"].variable)[0])
    if ISSUE_TIME in record.dims or not options.together:  # Or the gauge's history would be lost.
        record, driven = trim(record, driven)
    axis, dims = period_axis(record), batch_dims(record, options.together)
    time, sizes = record.indexes[axis], {dim: record.sizes[dim] for dim in dims}
    wanted, warmup = list(PERIODS[1:]), 0
    if options.model is not None:
        wanted = list(PERIODS)
        warmup = warmup_steps(options.model, time, options.sampling.get("warmup"))

    @cache
    def choose(given: tuple[Period, ...], driven: bytes, observed: bytes) -> Any:
        usable = np.frombuffer(driven, bool)
        usable = usable_steps(usable, time, warmup) if warmup else usable
        chosen = dict(zip(PERIODS, given, strict=True))
        seen = usable & np.frombuffer(observed, bool)
        if usable.any() and not np.frombuffer(observed, bool).any():
            return InputError(_UNGAUGED, Status.NO_DATA)
        try:
            return list((chosen | _choose_left_out(chosen, wanted, time, usable, seen)).values())
        except InputError as error:
            return error

    given = zip(*(record[n].variable.set_dims(sizes).values.flat for n in PERIODS), strict=True)
    masks = (
        mask.set_dims({**sizes, axis: len(time)}).values.reshape(-1, len(time))
        for mask in (driven, observed_steps(record, options.together))
    )
    rows = [choose(own, a.tobytes(), b.tobytes()) for own, a, b in zip(given, *masks, strict=True)]
    errors = [row if isinstance(row, InputError) else None for row in rows]
    if all(errors):
        raise max(rows, key=lambda error: error.status == Status.NO_DATA)

    def each(values: Sequence[Any], dtype: Any = object) -> xr.Variable:
        return xr.Variable(dims, np.array(values, dtype).reshape(tuple(sizes.values())))

    for at, name in enumerate(PERIODS):
        chosen = [Period.empty() if isinstance(row, InputError) else row[at] for row in rows]
        record = record.assign_coords({name: each(chosen)})
    status = each([error.status if error else Status.OK for error in errors], "int8")
    return record, xr.Dataset({"status": status, "message": each([str(e or "") for e in errors])})


def _choose_left_out(
    given: Mapping[str, Period],
    wanted: Sequence[str],
    time: pd.Index,
    usable: np.ndarray,
    observed: np.ndarray,
) -> dict[str, Period]:
    """The periods that are left out."""
    masks = _masks(given, time)
    left = [name for name in wanted if name not in masks]
    if not left:
        return {}
    ends = {name: np.flatnonzero(mask)[[0, -1]] for name, mask in masks.items()}
    free = ~np.any([*masks.values(), np.zeros(len(time), bool)], axis=0)
    # Each stretch that the given periods leave free has its own number.
    stretch = np.where(free, np.cumsum(~free), -1)

    def needed(names: Sequence[str]) -> np.ndarray:
        return usable if list(names) == ["predict"] else observed

    def richest(names: Sequence[str], within: np.ndarray) -> np.ndarray | None:
        stretches = stretch[needed(names) & free & within]
        return stretch == np.bincount(stretches).argmax() if stretches.size >= len(names) else None

    steps, places = np.arange(len(time)), []
    order = [name for name in PERIODS if name in left or name in masks]
    for is_left, group in groupby(order, key=lambda name: name in left):
        names = list(group)
        if is_left:
            earlier, later = order[: order.index(names[0])], order[order.index(names[-1]) + 1 :]
            after = ends[earlier[-1]][1] if earlier else -1
            before = ends[later[0]][0] if later else len(time)
            places.append((names, richest(names, (steps > after) & (steps < before))))
    if any(place is None for _, place in places):
        places = [(left, richest(left, free))]
    chosen = {}
    for names, place in places:
        if place is None:
            raise InputError(
                f"no {'observed ' * (left != ['predict'])}steps are left for the "
                f"{' and '.join(left)} period: the input covers {span(time)}, and the other "
                "periods and any warm-up take the rest. Shorten those, or give a longer record",
                Status.TOO_FEW_OBSERVATIONS if observed.any() else Status.NO_DATA,
            )
        shared = np.flatnonzero(needed(names) & place)
        last = np.flatnonzero(usable & place)[-1] if names[-1] == "predict" else shared[-1]
        starts = _even_starts(shared, len(names), time)
        for name, first, following in zip(names, starts, [*starts[1:], last + 1], strict=True):
            chosen[name] = Period.between(time, first, following - 1)
    return chosen


def _even_starts(shared: np.ndarray, count: int, time: pd.Index) -> list[int]:
    """Where each of ``count`` even shares starts: at a new year, unless that is too uneven."""
    cuts = np.arange(1, count) * len(shared) // count
    if is_dated(time):
        year = np.asarray(time.year)
        new_years = np.flatnonzero(np.diff(year[shared])) + 1
        if new_years.size:
            nearest = new_years[np.abs(new_years - cuts[:, None]).argmin(axis=1)]
            if np.diff([0, *nearest, len(shared)]).min() >= len(shared) / count / 2:
                return [shared[0], *np.searchsorted(year, year[shared[nearest]])]
    return [shared[0], *shared[cuts]]


def periods_of_steps(steps: xr.Variable, within: xr.Variable, time: pd.Index) -> xr.Variable:
    """For each problem, the part of a period's mask from the first marked step to the last."""
    rows = steps.transpose(..., time.name)
    masks = (mask.values.reshape(-1, len(time)) for mask in (rows, within.set_dims(rows.sizes)))
    periods = []
    for marked, allowed in zip(*masks, strict=True):
        reached = np.logical_or.accumulate(marked) & np.logical_or.accumulate(marked[::-1])[::-1]
        edges = np.flatnonzero(np.diff(allowed & reached, prepend=False, append=False))
        ranges = [Period.between(time, first, stop - 1) for first, stop in edges.reshape(-1, 2)]
        periods.append(Period.parse(ranges) if ranges else Period.empty())
    return xr.Variable(rows.dims[:-1], np.array(periods, object).reshape(rows.shape[:-1]))
