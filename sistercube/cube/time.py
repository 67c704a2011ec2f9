"""Time axes: dates in any CF calendar, or plain integers."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import TIME, Cube
from sistercube.errors import InputError

DAY = 86_400
#: How many of each of pandas' units make a second.
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_YEAR = 365.25 * DAY
_UNDATED_BLOCKS = 10


@dataclass(frozen=True)
class Step:
    """The length of a time step. Its text, such as ``"1 day"``, is what files record."""

    size: int
    unit: Literal["second", "month", "undated"]

    def __str__(self) -> str:
        size, name = self.size, self.unit.replace("undated", "undated step")
        if self.unit == "second":
            for length, longer in ((DAY, "day"), (3600, "hour"), (60, "minute")):
                if self.size % length == 0:
                    size, name = self.size // length, longer
                    break
        return f"{size} {name}{'' if size == 1 else 's'}"

    @classmethod
    def parse(cls, text: str) -> "Step":
        """The step whose text this is."""
        size, name = int(text.split()[0]), text.split()[1].removesuffix("s")
        if name == "month":
            return cls(size, "month")
        if name == "undated":
            return cls(size, "undated")
        return cls(size * {"day": DAY, "hour": 3600, "minute": 60, "second": 1}[name], "second")

    @property
    def per_year(self) -> float:
        """Steps in a mean year. Undated steps are taken for days."""
        return {"second": _YEAR / self.size, "month": 12 / self.size, "undated": 365.25}[self.unit]


DAILY = Step(DAY, "second")
MONTHLY = Step(1, "month")


def index_of(cube: xr.DataArray | xr.Dataset | pd.Index) -> Any:
    """The time index of a cube or of a time coordinate."""
    return cube if isinstance(cube, pd.Index) else cube.get_index(TIME)


def is_dated(time: Any) -> bool:
    """Whether a time axis holds dates rather than integers."""
    return isinstance(index_of(time), pd.DatetimeIndex | xr.CFTimeIndex)


def checked_time(cube: Cube, what: str, dim: str = TIME) -> Cube:
    """Return ``cube`` with a time axis that is labelled, sorted and free of repeats."""
    if dim not in cube.dims:
        if dim in cube.coords and not cube[dim].ndim:
            return checked_time(cube.expand_dims(dim), what, dim)
        raise InputError(
            f"there is no {dim!r} dimension in {what}, only {list(cube.dims)}; "
            f"rename the one that holds time, as in .rename(date={dim!r})"
        )
    if cube.sizes[dim] == 0:
        raise InputError(f"there are no time steps in {what}; check how they were selected")
    if dim not in cube.indexes:
        cube = cube.assign_coords({dim: np.arange(cube.sizes[dim])})
    index: Any = cube.get_index(dim)
    if getattr(index, "tz", None) is not None:
        return checked_time(cube.assign_coords({dim: without_zone(index, dim)}), what, dim)
    if not is_dated(index) and index.dtype.kind not in "iu":
        if index.dtype.kind != "f" or np.any(index.to_numpy() % 1 != 0):
            raise InputError(
                f"{dim} in {what} holds values like {index[0]!r}; it must hold dates or integers. "
                "Convert it, for example with pandas.to_datetime"
            )
        return checked_time(cube.assign_coords({dim: index.astype("int64")}), what, dim)
    if isinstance(index, pd.DatetimeIndex) and index.hasnans:
        raise InputError(f"{dim} in {what} has a missing date; drop that step")
    if not index.is_unique:
        raise InputError(
            f"{dim} {label(index[index.duplicated()][0])} is duplicated in {what}; "
            "keep one value for each step"
        )
    return cube if index.is_monotonic_increasing else cube.sortby(dim)


def without_zone(index: pd.DatetimeIndex, dim: str) -> xr.Variable:
    """Times that have a zone, as a coordinate without one.

    A daily or longer value stays on its local day. Finer ones go to UTC, where no hour comes twice,
    and the attribute ``utc_offset`` keeps the hours that local standard time is ahead.
    """
    local, utc = index.tz_localize(None), index.tz_convert(None)
    offset = (local - utc).min()
    gaps = np.diff(np.unique(_seconds(utc.dropna())))
    # Summer time makes one day of the year an hour short.
    daily = gaps.min() >= DAY - 3600 if gaps.size else local.is_normalized
    if not daily:
        return xr.Variable(dim, utc, {"utc_offset": offset / pd.Timedelta(hours=1)})
    same_hour = (local - local.normalize()).nunique() == 1
    return xr.Variable(dim, local if same_hour else utc + offset)


def _seconds(index: Any) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex):
        return index.asi8 // _TICKS[index.unit]
    return np.asarray(index.asi8) // 1_000_000


def _months(index: Any) -> np.ndarray:
    return np.asarray(index.year, dtype="int64") * 12 + np.asarray(index.month) - 1


def _commonest(differences: np.ndarray) -> int:
    if (differences == differences[0]).all():
        return int(differences[0])
    values, counts = np.unique(differences, return_counts=True)
    return int(values[counts.argmax()])


def time_step(time: Any) -> Step | None:
    """The commonest distance between neighbours on a sorted axis; None for a single step."""
    index = index_of(time)
    if len(index) < 2:
        return None
    if not is_dated(index):
        return Step(_commonest(np.diff(index.to_numpy())), "undated")
    seconds = np.diff(_seconds(index))
    if seconds.min() >= 28 * DAY:
        months = np.diff(_months(index))
        if np.all((seconds >= months * 28 * DAY) & (seconds <= months * 31 * DAY)):
            return Step(_commonest(months), "month")
    return Step(max(_commonest(seconds), 1), "second")


def step_numbers(time: Any, step: Step | None = None) -> np.ndarray:
    """Count each time in steps from the first, so that a jump by more than one is a gap."""
    index = index_of(time)
    step = step or time_step(index)
    if step is None:
        return np.zeros(len(index), dtype="int64")
    measure = np.asarray(index)
    if step.unit != "undated":
        measure = _months(index) if step.unit == "month" else _seconds(index)
    return np.rint((measure - measure[0]) / step.size).astype("int64")


def water_years(time: Any, start_month: int = 10) -> np.ndarray:
    """The water year of each step, named for the year it ends in.

    Undated steps are cut into ten equal blocks.
    """
    index = index_of(time)
    if not is_dated(index):
        return np.arange(len(index)) * _UNDATED_BLOCKS // len(index)
    return (_months(index) + (13 - start_month) % 12) // 12


def year_fraction(time: Any) -> np.ndarray:
    """How far into its year each date lies, from 0 to 1."""
    index = index_of(time)
    length = 360 if getattr(index, "calendar", "") == "360_day" else 365.25
    day = index.day_of_year if isinstance(index, pd.DatetimeIndex) else index.dayofyear
    return (np.asarray(day) - 1 + np.asarray(index.hour) / 24) / length


def label(value: Any) -> str:
    """One time as people write it, and as a period accepts it."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if not hasattr(value, "year"):
        return str(value)
    date = f"{value.year:04d}-{value.month:02d}-{value.day:02d}"
    hour, minute, second = (getattr(value, part, 0) for part in ("hour", "minute", "second"))
    if hour or minute or second:
        return f"{date}T{hour:02d}:{minute:02d}" + (f":{second:02d}" if second else "")
    return date


def span(time: Any) -> str:
    """The first and last time, for a message."""
    index = index_of(time)
    return f"{label(index[0])} to {label(index[-1])}" if len(index) else "no steps"


def calendar(time: Any) -> str:
    """The name of an axis's calendar, or ``"undated"``."""
    index = index_of(time)
    if not is_dated(index):
        return "undated"
    name = getattr(index, "calendar", "standard")
    return "standard" if name in ("proleptic_gregorian", "gregorian") else name
