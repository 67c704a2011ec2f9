"""Which steps are calibrated on, trained on and predicted, problem by problem."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import cache
from itertools import combinations, groupby

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import PERIODS, SISTER, SISTERS, TIME, problem_dims
from sistercube.cube.periods import period_mask
from sistercube.cube.time import DAILY, is_dated, label, span, time_step
from sistercube.errors import InputError, Status
from sistercube.hydrology import resolve_model, warmup_steps
from sistercube.pipeline.options import Options


def _masks(given: Mapping[str, str], time: pd.Index) -> dict[str, np.ndarray]:
    masks = {
        name: period_mask(text, time, f"{name} period").values
        for name, text in given.items()
        if text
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
    """Refuse periods that are not understood or that overlap, and shared ones without data."""
    texts = xr.broadcast(*(record[name].reset_coords(drop=True) for name in PERIODS))
    for given in set(zip(*(array.values.ravel().tolist() for array in texts), strict=True)):
        try:
            _masks(dict(zip(PERIODS, given, strict=True)), record.indexes[TIME])
        except InputError as error:
            if error.status != Status.NO_DATA or texts[0].size == 1:
                raise


def driven_steps(record: xr.Dataset, options: Options) -> xr.Variable:
    """The steps that have sisters, or all of the forcing that the problem has any of."""
    if options.model is None:
        present = record[SISTERS].variable.notnull()
        return present.any(SISTER) if SISTER in present.dims else present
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


def choose_periods(record: xr.Dataset, driven: xr.Variable, options: Options) -> xr.Dataset:
    """The record with every period filled in. A problem that has no room keeps them empty."""
    time, dims = record.indexes[TIME], problem_dims(record)
    sizes = {dim: record.sizes[dim] for dim in dims}
    wanted, warmup = list(PERIODS[1:]), 0
    if options.model is not None:
        wanted = list(PERIODS)
        warmup = warmup_steps(options.model, time, options.sampling.get("warmup"))
    driven_rows, observed_rows = (
        variable.set_dims({**sizes, TIME: len(time)}).values.reshape(-1, len(time))
        for variable in (driven, record["observed"].variable.notnull())
    )
    texts = [record[name].variable.set_dims(sizes).values.ravel().tolist() for name in PERIODS]

    @cache
    def choose(given: tuple[str, ...], driven: bytes, observed: bytes) -> Sequence[str]:
        usable = np.frombuffer(driven, bool).copy()
        usable[: usable.argmax() + warmup] = False
        chosen = dict(zip(PERIODS, given, strict=True))
        try:
            chosen |= _fill(chosen, wanted, time, usable, usable & np.frombuffer(observed, bool))
        except InputError:
            if len(driven_rows) == 1:
                raise
            return [""] * len(PERIODS)
        return list(chosen.values())

    rows = zip(zip(*texts, strict=True), driven_rows, observed_rows, strict=True)
    chosen = np.array([choose(given, a.tobytes(), b.tobytes()) for given, a, b in rows])
    shape = tuple(sizes.values())
    return record.assign_coords(
        {n: (dims, chosen[:, i].reshape(shape)) for i, n in enumerate(PERIODS)}
    )


def _fill(
    given: Mapping[str, str],
    wanted: Sequence[str],
    time: pd.Index,
    usable: np.ndarray,
    observed: np.ndarray,
) -> dict[str, str]:
    """Texts for the periods that are left out."""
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
        held = stretch[needed(names) & free & within]
        return stretch == np.bincount(held).argmax() if held.size >= len(names) else None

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
        held = np.flatnonzero(needed(names) & place)
        last = np.flatnonzero(usable & place)[-1] if names[-1] == "predict" else held[-1]
        starts = _even_starts(held, len(names), time)
        for name, first, following in zip(names, starts, [*starts[1:], last + 1], strict=True):
            chosen[name] = _text(time, first, following - 1)
    return chosen


def _even_starts(held: np.ndarray, count: int, time: pd.Index) -> list[int]:
    """Where each of ``count`` even shares starts: at a new year, unless that is too uneven."""
    cuts = np.arange(1, count) * len(held) // count
    if is_dated(time):
        year = np.asarray(time.year)
        new_years = np.flatnonzero(np.diff(year[held])) + 1
        if new_years.size:
            nearest = new_years[np.abs(new_years - cuts[:, None]).argmin(axis=1)]
            if np.diff([0, *nearest, len(held)]).min() >= len(held) / count / 2:
                return [held[0], *np.searchsorted(year, year[held[nearest]])]
    return [held[0], *held[cuts]]


def _text(time: pd.Index, first: int, last: int) -> str:
    if not is_dated(time):
        return f"{time[first]}:{time[last]}"
    start, end = time[first], time[last]
    days = 365.25 / (time_step(time[:400]) or DAILY).per_year
    step = timedelta(days=31 if 28 <= days <= 31 else days)
    before = time[first - 1] if first else start - step / 2
    after = time[last + 1] if last + 1 < len(time) else end + step
    if before.year < start.year and after.year > end.year:
        return f"{start.year:04d}:{end.year:04d}"
    # A date alone would take in the rest of that day.
    return f"{label(start)}:{label(end)}" + "T00:00" * label(after).startswith(f"{label(end)}T")


def spanning(steps: xr.Variable, time: pd.Index) -> xr.Variable:
    """For each problem, the period from its first marked step to its last; empty if it has none."""
    rows = steps.transpose(..., TIME)
    texts = [
        _text(time, row.argmax(), len(row) - 1 - row[::-1].argmax()) if row.any() else ""
        for row in rows.values.reshape(-1, len(time))
    ]
    return xr.Variable(rows.dims[:-1], np.reshape(texts, rows.shape[:-1]))
