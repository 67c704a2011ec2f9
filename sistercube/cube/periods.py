"""Periods such as ``"2006:2012"``, in which both ends count."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import TIME
from sistercube.cube.time import index_of, is_dated, label, span
from sistercube.errors import InputError, Status

Period = str | slice | xr.DataArray | None

_DATE = r"\d{4}(?:-\d\d?(?:-\d\d?(?:[T ]\d\d(?::\d\d(?!\d)){0,2})?)?)?"
_INTEGER = r"-?\d+"
# Year, month, day, hour, minute and second, as pairs of digits in one sortable number.
_PLACES = 100 ** np.arange(5, -1, -1, dtype="int64")
_LOWEST = (0, 1, 1, 0, 0, 0)
_HIGHEST = (9999, 12, 31, 23, 59, 59)


def period_text(period: str | slice | None) -> str:
    """A period in its string form."""
    if period is None:
        return ":"
    if isinstance(period, slice):
        if period.step is not None:
            raise InputError(f"period {period} has a step; give its first and last time only")
        return ":".join("" if end is None else label(end) for end in (period.start, period.stop))
    return str(period).strip()


def sortable_times(index: Any) -> np.ndarray:
    """Times as integers that compare across calendars: YYYYMMDDhhmmss, or as they are."""
    if not is_dated(index):
        return np.asarray(index)
    parts: tuple[str, ...] = ("year", "month", "day", "hour", "minute", "second")
    if isinstance(index, pd.DatetimeIndex) and index.is_normalized:
        parts = parts[:3]
    fields = (np.asarray(getattr(index, part), dtype="int64") for part in parts)
    return np.sum([place * field for place, field in zip(_PLACES, fields, strict=False)], axis=0)


def _date(text: str, filler: tuple[int, ...], fault: InputError) -> int:
    given = [int(part) for part in re.findall(r"\d+", text)]
    if any(not low <= v <= high for v, low, high in zip(given, _LOWEST, _HIGHEST, strict=False)):
        raise fault
    return int(_PLACES @ np.array([*given, *filler[len(given) :]]))


def _ends(text: str, dated: bool, name: str) -> tuple[float, float]:
    example = (
        "2006:2012, 2006-10-01:2012-09-30 or 2013:" if dated else "1001:2000, as time is undated"
    )
    fault = InputError(f"{name} {text!r} is not understood; write it like {example}")
    end = _DATE if dated else _INTEGER
    found = re.fullmatch(rf"({end})?\s*:\s*({end})?", text) or re.fullmatch(rf"(({end}))", text)
    if found is None:
        raise fault
    first, last = found.groups()
    low = -np.inf if not first else _date(first, _LOWEST, fault) if dated else int(first)
    high = np.inf if not last else _date(last, _HIGHEST, fault) if dated else int(last)
    if low > high:
        raise InputError(f"{name} {text} ends before it starts; swap its ends")
    return low, high


def period_mask(period: Period, time: Any, name: str = "period") -> xr.DataArray:
    """Mark the steps of a sorted time axis that lie in a period.

    The result is in memory, over `time`, and over the dimensions of ``period`` if that is a
    DataArray with a string for each problem. ``name`` is used in messages. A period that holds no
    step at all is refused.
    """
    index = index_of(time)
    if isinstance(period, xr.DataArray):
        texts, dims = period.values.astype(str), period.dims
        coords = {dim: period[dim].variable for dim in dims if dim in period.indexes}
    else:
        texts, dims, coords = np.array(period_text(period)), (), {}
    distinct, which = np.unique(texts, return_inverse=True)
    ends = np.array([_ends(str(text).strip() or ":", is_dated(index), name) for text in distinct])
    keys = sortable_times(index)[:, None]
    inside = (keys >= ends[:, 0]) & (keys <= ends[:, 1])
    if not inside.any():
        raise InputError(
            f"{name} {distinct[0]} holds no data; the input covers {span(index)}. "
            "Choose a period within that",
            Status.NO_DATA,
        )
    mask = inside[:, which.reshape(texts.shape)]
    return xr.DataArray(mask, dims=(TIME, *dims), coords={TIME: index, **coords})


def window(mask: xr.DataArray) -> slice:
    """The positions from the first to the last step that any problem's period holds."""
    held = np.flatnonzero(mask.values.reshape(mask.sizes[TIME], -1).any(axis=1))
    return slice(int(held[0]), int(held[-1]) + 1)
