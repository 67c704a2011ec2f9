"""Fill short gaps in the forcing and replace its implausible values, keeping a list of both."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.execution import compute
from sistercube.cube.names import FORCING, TIME
from sistercube.cube.time import (
    DAY,
    checked_time,
    index_of,
    is_dated,
    label,
    step_numbers,
    time_step,
)
from sistercube.cube.units import convert, parse
from sistercube.errors import warn
from sistercube.hydrology.forcing import (
    NEGATIVE_NOISE,
    has_wrong_units,
    longest_short_gap,
    plausible_range,
    shifted,
    step_days,
    stretches,
)

#: The attribute in which a record lists its repairs, as JSON.
REPAIRS = "repairs"
_MOST_LISTED = 20


@dataclass(frozen=True)
class Repair:
    """Consecutive steps of one series that were changed. Values are in the record's units."""

    place: dict[str, str]
    variable: str
    first: str
    last: str
    steps: int
    fault: Literal["missing", "implausible"]
    #: The first implausible value.
    found: float | None
    #: The mean of the new values. None where too many were implausible, and a gap was left.
    filled: float | None

    def __str__(self) -> str:
        return f"{self.variable}: {self.details()}"

    def details(self) -> str:
        """Where, when and what, in words."""
        place = "".join(f"{dim} {name}, " for dim, name in self.place.items())
        when = self.first if self.steps == 1 else f"{self.first} to {self.last}"
        was = "missing" if self.found is None else f"{self.found:g}"
        now = "left as a gap"
        if self.filled is not None:
            verb = "filled with" if self.found is None else "replaced by"
            now = f"{verb} {self.filled:.3g}{' on average' * (self.steps > 1)}"
        return f"{place}{when} ({was}, {now})"


def repair_forcing(record: xr.Dataset) -> xr.Dataset:
    """Mend `precipitation`, `pet` and `temperature`, and warn of every change.

    Precipitation is filled with its mean in that calendar month, and the others are interpolated.
    Long gaps, the padding at a series' ends and a series in the wrong units are left alone. Lazy
    values stay lazy, but are read once to list the repairs. See `repairs_of` for that list.
    """
    names = [name for name in FORCING if name in record and TIME in record[name].dims]
    if not names:
        return record
    mended = _with_absent_steps(checked_time(record, "the record"))
    repairs: list[Repair] = []
    for name in names:
        mended[name], own = _repair_variable(mended[name])
        if own:
            warn(_summary(own))
        repairs += own
    if not repairs:
        return record
    listed = json.loads(record.attrs.get(REPAIRS, "[]")) + [asdict(repair) for repair in repairs]
    return mended.assign_attrs({REPAIRS: json.dumps(listed)})


def repairs_of(record: xr.Dataset) -> list[Repair]:
    """What `repair_forcing` has done to the stations that the record holds."""
    repairs = [Repair(**fields) for fields in json.loads(record.attrs.get(REPAIRS, "[]"))]
    dims = {dim for repair in repairs for dim in repair.place if dim in record.coords}
    labels = {dim: set(map(str, np.atleast_1d(record[dim].values))) for dim in dims}
    return [r for r in repairs if all(r.place[dim] in labels[dim] for dim in dims & set(r.place))]


def _summary(repairs: list[Repair]) -> str:
    count, rest = sum(repair.steps for repair in repairs), len(repairs) - _MOST_LISTED
    listed = "; ".join(repair.details() for repair in repairs[:_MOST_LISTED])
    more = f"; and {rest} more, all listed in the record's attribute {REPAIRS!r}" * (rest > 0)
    return f"repaired {count} value{'s' * (count > 1)} of {repairs[0].variable}: {listed}{more}"


def _with_absent_steps(record: xr.Dataset) -> xr.Dataset:
    """A copy of the record with a blank row for each step that a short jump in time leaves out."""
    index, step = index_of(record), time_step(record)
    absent, axis = np.diff(step_numbers(index)) - 1, index
    absent[absent > longest_short_gap(index)] = 0
    for count in range(1, 1 + absent.max(initial=0)):
        assert step is not None
        axis = axis.union(shifted(index[:-1][absent >= count], step, count))
    flags = {name: False for name, values in record.variables.items() if values.dtype == bool}
    return (
        record.reindex({TIME: axis}, fill_value=flags) if len(axis) > len(index) else record.copy()
    )


def _repair_variable(array: xr.DataArray) -> tuple[xr.DataArray, list[Repair]]:
    values, changes = xr.apply_ufunc(
        _SeriesRepair(array).each,
        array.variable if array.chunks is None else array.variable.chunk({TIME: -1}),
        input_core_dims=[[TIME]],
        output_core_dims=[[TIME], []],
        dask="parallelized",
        output_dtypes=[np.result_type(array.dtype, np.float32), object],
    )
    (changes,) = compute(changes)
    labels = {str(dim): np.asarray(array.get_index(dim)) for dim in changes.dims}
    repairs = [
        Repair({d: str(labels[d][i]) for d, i in zip(labels, at, strict=True)}, **change)
        for at, own in np.ndenumerate(changes.values)
        for change in own
    ]
    return array.copy(data=values.transpose(*array.dims).data) if repairs else array, repairs


class _SeriesRepair:
    """The repair of one variable's series, on plain arrays."""

    def __init__(self, array: xr.DataArray) -> None:
        self.name, self.time = str(array.name), index_of(array)
        self.numbers, self.short_gap = step_numbers(self.time), longest_short_gap(self.time)
        self.range = plausible_range(self.name, step_days(self.time))
        self.scale, self.offset = _to_standard_units(array)
        self.month, self.phase = _month_and_phase(self.time)

    def each(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mended values (..., time), and for each series a list of its changes."""
        mended = block.astype(np.result_type(block.dtype, np.float32))
        changes = np.empty(block.shape[:-1], object)
        for at in np.ndindex(changes.shape):
            changes[at] = self._mend(mended[at])
        return mended, changes

    def _mend(self, values: np.ndarray) -> list[dict[str, Any]]:
        standard, missing = values * self.scale + self.offset, np.isnan(values)
        wrong = np.isinf(values) | (standard < self.range[0]) | (standard > self.range[1])
        noise = wrong & (abs(standard) <= NEGATIVE_NOISE)
        sound = ~missing & (noise | ~wrong)
        if not (missing | wrong).any() or not sound.any():
            return []
        if has_wrong_units(standard, wrong & ~noise):
            return []
        given = values.copy()
        values[noise], values[~sound] = 0, np.nan
        first, last = np.flatnonzero(~missing)[[0, -1]]
        estimate, inside = self._estimate(values, sound), np.arange(len(values))
        for gap in stretches(~sound & (inside >= first) & (inside <= last), self.numbers):
            before = self.numbers[gap.start - 1] if gap.start else -1
            after = self.numbers[gap.stop] if gap.stop < len(values) else self.numbers[-1] + 1
            if after - before - 1 <= self.short_gap:
                values[gap] = estimate[gap]
        filled = missing & ~np.isnan(values)
        changed = [*stretches(wrong, self.numbers), *stretches(filled, self.numbers)]
        changed.sort(key=lambda steps: steps.start)
        return [self._change(steps, given[steps], values[steps]) for steps in changed]

    def _estimate(self, values: np.ndarray, sound: np.ndarray) -> np.ndarray:
        """A value for every step, from the sound ones."""
        # A wet day tells little of the next, and a zero would take water out of the balance.
        groups = self.month if self.name == "precipitation" else self.phase
        usual = pd.Series(values).groupby(groups).transform("mean").fillna(values[sound].mean())
        estimate = usual.to_numpy()
        if self.name != "precipitation":
            departure = (values - estimate)[sound]
            estimate = estimate + np.interp(self.numbers, self.numbers[sound], departure)
        return estimate if self.name == "temperature" else np.maximum(estimate, 0)

    def _change(self, steps: slice, given: np.ndarray, now: np.ndarray) -> dict[str, Any]:
        return {
            "variable": self.name,
            "first": label(self.time[steps.start]),
            "last": label(self.time[steps.stop - 1]),
            "steps": len(given),
            "fault": "missing" if np.isnan(given[0]) else "implausible",
            "found": None if np.isnan(given[0]) else float(given[0]),
            "filled": None if np.isnan(now).any() else float(now.mean()),
        }


def _to_standard_units(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The scale and offset, for each step, that give mm per step or °C."""
    unit = parse(array.attrs.get("units", ""))
    line = xr.DataArray([0.0, 1.0], dims="end").expand_dims({TIME: index_of(array)}, axis=1)
    if unit is not None and unit.kind == "temperature":
        line = convert(line.assign_attrs(units=unit.name), "degC")
    elif unit is not None and unit.kind == "depth":
        per_step = unit.period is None or step_days(array) is not None
        line = convert(line.assign_attrs(units=unit.name), "mm") if per_step else line * unit.size
    zero, one = line.transpose("end", TIME).values
    return one - zero, zero


def _month_and_phase(time: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each step's calendar month, and its place in the cycle that interpolation must follow."""
    step, flat = time_step(time), np.zeros(len(time), int)
    if step is None or not is_dated(time):
        return flat, flat
    month = np.asarray(time.month)
    if step.unit == "month":
        return month, month
    return month, np.asarray(time.hour) if step.size < DAY else flat
