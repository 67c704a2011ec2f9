"""Periods such as ``"2006:2012"`` or ``"2001:2004,2009:2012"``, in which both ends count."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import TIME
from sistercube.cube.time import DAILY, index_of, is_dated, label, span, time_step
from sistercube.errors import InputError, Status

_DATE = r"\d{4}(?:-\d\d?(?:-\d\d?(?:[T ]\d\d(?::\d\d(?!\d)){0,2})?)?)?"
_INTEGER = r"-?\d+"
_DATED_EXAMPLE = "2006:2012, 2006-10-01:2012-09-30 or 2013:"
# Year, month, day, hour, minute and second, as pairs of digits in one sortable number.
_PLACES = 100 ** np.arange(5, -1, -1, dtype="int64")
_LOWEST = (0, 1, 1, 0, 0, 0)
_HIGHEST = (9999, 12, 31, 23, 59, 59)


def sortable_times(index: Any) -> np.ndarray:
    """Times as integers that compare across calendars: YYYYMMDDhhmmss, or as they are."""
    if not is_dated(index):
        return np.asarray(index)
    if isinstance(index, pd.DatetimeIndex) and index.tz is None:
        return _digits_of_dates(index.to_numpy().tobytes(), index.dtype).copy()
    return _digits(index)


@lru_cache(maxsize=4)
def _digits_of_dates(dates: bytes, dtype: np.dtype) -> np.ndarray:
    """Remembered, since every stage of every station asks for the same axis."""
    return _digits(pd.DatetimeIndex(np.frombuffer(dates, dtype)))


def _digits(index: Any) -> np.ndarray:
    parts: tuple[str, ...] = ("year", "month", "day", "hour", "minute", "second")
    if isinstance(index, pd.DatetimeIndex) and index.is_normalized:
        parts = parts[:3]
    fields = (np.asarray(getattr(index, part), dtype="int64") for part in parts)
    return np.sum([place * field for place, field in zip(_PLACES, fields, strict=False)], axis=0)


@dataclass(frozen=True)
class _Range:
    """A first and a last time, as `sortable_times` of a dated axis and of an undated one.

    Only the axis tells whether ``1001:2000`` are years or steps. A reading that the text does not
    allow is None.
    """

    text: str
    dates: tuple[float, float] | None
    steps: tuple[float, float] | None

    @classmethod
    def parse(cls, text: str, name: str) -> "_Range":
        dates, steps = _ends(text, dated=True), _ends(text, dated=False)
        ends = dates or steps
        if ends is None:
            raise InputError(f"{name} {text!r} is not understood; write it like {_DATED_EXAMPLE}")
        if ends[0] > ends[1]:
            raise InputError(f"{name} {text} ends before it starts; swap its ends")
        return cls(text, dates, steps)


def _ends(text: str, dated: bool) -> tuple[float, float] | None:
    end = _DATE if dated else _INTEGER
    found = re.fullmatch(rf"({end})?\s*:\s*({end})?", text) or re.fullmatch(rf"(({end}))", text)
    if found is None:
        return None
    ends = [-np.inf, np.inf]
    for side, (written, filler) in enumerate(zip(found.groups(), (_LOWEST, _HIGHEST), strict=True)):
        if written and dated:
            parts = [int(part) for part in re.findall(r"\d+", written)]
            if any(not a <= v <= b for v, a, b in zip(parts, _LOWEST, _HIGHEST, strict=False)):
                return None
            ends[side] = int(_PLACES @ np.array([*parts, *filler[len(parts) :]]))
        elif written:
            ends[side] = int(written)
    return ends[0], ends[1]


@dataclass(frozen=True)
class Period:
    """Ranges of time. An empty period holds no step and is false. Its text is what files record.

    >>> period = Period.parse(["2001:2002", "2004"])
    >>> str(period), period.mask(pd.date_range("2001", periods=4, freq="YS")).tolist()
    ('2001:2002,2004', [True, True, False, True])
    """

    ranges: tuple[_Range, ...]

    def __str__(self) -> str:
        return ",".join(one.text for one in self.ranges)

    def __repr__(self) -> str:
        return f"Period({str(self)!r})"

    def __bool__(self) -> bool:
        return bool(self.ranges)

    @classmethod
    def empty(cls) -> "Period":
        """The period that holds no step."""
        return cls(())

    @classmethod
    def parse(cls, given: Any, name: str = "period") -> "Period":
        """The period of a text, a slice or a list of those. None stands for all of time."""
        if isinstance(given, Period):
            return given
        if isinstance(given, list | tuple | np.ndarray):
            _check_list(given, name)
            return cls(tuple(one for part in given for one in cls.parse(part, name).ranges))
        if isinstance(given, slice):
            if given.step is not None:
                raise InputError(f"{name} {given} has a step; give its first and last time only")
            given = ":".join("" if end is None else label(end) for end in (given.start, given.stop))
        text = ("" if given is None else label(given).strip()) or ":"
        return cls(tuple(_Range.parse(part.strip(), name) for part in text.split(",")))

    @classmethod
    def from_stored(cls, text: str) -> "Period":
        """The period whose text a file holds, where no text stands for no period."""
        return cls.parse(text) if text else cls.empty()

    @classmethod
    def between(cls, time: pd.Index, first: int, last: int) -> "Period":
        """The steps from one position on an axis to another, as whole years if they are."""
        if not is_dated(time):
            return cls.parse(f"{time[first]}:{time[last]}")
        start, end = time[first], time[last]
        days = 365.25 / (time_step(time[:400]) or DAILY).per_year
        step = timedelta(days=31 if 28 <= days <= 31 else days)
        before = time[first - 1] if first else start - step / 2
        after = time[last + 1] if last + 1 < len(time) else end + step
        if before.year < start.year and after.year > end.year:
            return cls.parse(f"{start.year:04d}:{end.year:04d}")
        # A date alone would take in the rest of that day.
        midnight = "T00:00" * label(after).startswith(f"{label(end)}T")
        return cls.parse(f"{label(start)}:{label(end)}{midnight}")

    def mask(self, time: Any, name: str = "period") -> np.ndarray:
        """Which steps of a time axis the period holds."""
        index = index_of(time)
        return self._holds(sortable_times(index), is_dated(index), name)

    def _holds(self, keys: np.ndarray, dated: bool, name: str) -> np.ndarray:
        inside = np.zeros(len(keys), bool)
        for one in self.ranges:
            ends = one.dates if dated else one.steps
            if ends is None:
                example = _DATED_EXAMPLE if dated else "1001:2000, as time is undated"
                raise InputError(f"{name} {one.text!r} is not understood; write it like {example}")
            inside |= (keys >= ends[0]) & (keys <= ends[1])
        return inside


#: What a user may give as a period. A DataArray holds one for each problem.
PeriodLike = Period | str | slice | Sequence[str | slice] | xr.DataArray | None


def _check_list(parts: Any, name: str) -> None:
    if not len(parts):
        raise InputError(f"the {name} is an empty list; give ranges like ['2001:2004', '2009:']")
    single_times = all(not isinstance(p, slice | Period) and ":" not in label(p) for p in parts)
    if isinstance(parts, tuple) and len(parts) == 2 and single_times:
        first, last = map(label, parts)
        raise InputError(
            f"{name} {parts} could be one range or two; write '{first}:{last}' for one, or a list "
            "for two"
        )


def period_text(period: PeriodLike) -> str:
    """A period as files and messages give it."""
    return "per problem" if isinstance(period, xr.DataArray) else str(Period.parse(period))


def period_mask(period: PeriodLike, time: Any, name: str = "period") -> xr.DataArray:
    """Mark the steps of a sorted time axis that lie in a period.

    The result is in memory, over `time`, and over the dimensions of ``period`` if that is a
    DataArray with a text or a `Period` for each problem. ``name`` is used in messages. A period
    that holds no step at all is refused.
    """
    index = index_of(time)
    if isinstance(period, xr.DataArray):
        given = [p if isinstance(p, Period) else str(p) for p in period.values.flat]
        dims, shape = period.dims, period.shape
        coords = {dim: period[dim].variable for dim in dims if dim in period.indexes}
    else:
        given, dims, shape, coords = [Period.parse(period, name)], (), (), {}
    distinct = {one: position for position, one in enumerate(dict.fromkeys(given))}
    periods = [Period.parse(one, name) for one in distinct]
    keys = sortable_times(index)
    inside = np.column_stack([one._holds(keys, is_dated(index), name) for one in periods])
    if not inside.any():
        raise InputError(
            f"{name} {max(periods, key=bool) or '(empty)'} holds no data; the input covers "
            f"{span(index)}. Choose a period within that",
            Status.NO_DATA,
        )
    mask = inside[:, np.reshape([distinct[one] for one in given], shape)]
    return xr.DataArray(mask, dims=(TIME, *dims), coords={TIME: index, **coords})


def window(mask: xr.DataArray) -> slice:
    """The positions from the first to the last step that any problem's period holds."""
    held = np.flatnonzero(mask.values.reshape(mask.sizes[TIME], -1).any(axis=1))
    return slice(int(held[0]), int(held[-1]) + 1)
