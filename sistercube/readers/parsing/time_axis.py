"""From a file's time stamps to a sorted, regular axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cftime
import numpy as np

from sistercube.cube.time import DAY, Step, label
from sistercube.errors import InputError
from sistercube.readers import limits
from sistercube.readers.source import STANDARD, Stamps

EPOCH = "seconds since 1970-01-01"
_HOUR = 3600
_NEARLY_A_DAY = 18 * _HOUR
#: Nanoseconds, which every version of xarray takes, reach from 1678 to 2261.
_NANOSECOND_REACH = 9_200_000_000


@dataclass(frozen=True)
class Axis:
    """Regular times. ``first`` counts the step's unit: seconds or months since 1970, or steps."""

    step: Step
    first: int
    length: int
    calendar: str | None
    #: Hours that the file's standard time is ahead of UTC, if steps below a day have a zone.
    utc_offset: float | None = field(default=None, compare=False)

    @property
    def last(self) -> int:
        return self.first + (self.length - 1) * self.step.size

    @property
    def period(self) -> str | None:
        """The step as the period of a unit, such as "d" or "3h"."""
        size = self.step.size
        if self.step.unit == "month":
            return "year" if size == 12 else "month" if size == 1 else f"{size}month"
        if self.step.unit == "undated":
            return None
        length, name = next(
            u for u in ((DAY, "d"), (_HOUR, "h"), (60, "min"), (1, "s")) if size % u[0] == 0
        )
        return f"{size // length}{name}"

    def counts(self) -> np.ndarray:
        return self.first + self.step.size * np.arange(self.length)

    def values(self) -> np.ndarray:
        """The time coordinate."""
        counts = self.counts()
        if self.step.unit == "month":
            counts = _month_starts(counts, self.calendar)
        return as_times(counts, self.calendar)

    def describe(self) -> str:
        ends = replace(self, step=Step(self.last - self.first, self.step.unit), length=2)
        return " to ".join(map(label, ends.values()))

    def counted_in(self, calendar: str | None) -> np.ndarray:
        """The counts of the same dates in a calendar that has leap days."""
        counts = self.counts()
        if calendar == self.calendar or self.step.unit == "month":
            return counts
        years, within = np.divmod(counts, 365 * DAY)
        starts = _month_starts(years * 12, STANDARD)
        is_leap = _month_starts(years * 12 + 12, STANDARD) - starts > 365 * DAY
        return starts + within + DAY * (is_leap & (within >= 59 * DAY))

    def positions_on(self, other: "Axis") -> np.ndarray:
        return (self.counted_in(other.calendar) - other.first) // other.step.size


def as_times(seconds: np.ndarray, calendar: str | None) -> np.ndarray:
    if calendar is None:
        return seconds
    if calendar == STANDARD and max(-seconds.min(), seconds.max()) < _NANOSECOND_REACH:
        return (seconds * 10**9).view("M8[ns]")
    return np.asarray(cftime.num2date(seconds, EPOCH, calendar))


def as_seconds(times: np.ndarray) -> np.ndarray:
    """The reverse of `as_times`, for dates."""
    if times.dtype.kind == "M":
        return times.astype("M8[s]").view("i8")
    return np.asarray(cftime.date2num(times, EPOCH), dtype="int64")


def _months(seconds: np.ndarray, calendar: str | None) -> np.ndarray:
    if calendar == STANDARD:
        return seconds.astype("M8[s]").astype("M8[M]").view("i8")
    return np.array([(t.year - 1970) * 12 + t.month - 1 for t in as_times(seconds, calendar)])


def _month_starts(months: np.ndarray, calendar: Any) -> np.ndarray:
    if calendar == STANDARD:
        return months.astype("M8[M]").astype("M8[s]").view("i8")
    dates = [cftime.datetime(1970 + m // 12, m % 12 + 1, 1, calendar=calendar) for m in months]
    return np.asarray(cftime.date2num(dates, EPOCH, calendar), dtype="int64")


def _typical_step(values: np.ndarray) -> int | None:
    """The lower quartile of the distances, which neither gaps nor a stray stamp move."""
    steps = np.diff(values)
    if steps.size and steps.min() == steps.max() != 0:
        return abs(int(steps[0]))
    steps = np.diff(np.unique(values))
    return int(np.sort(steps)[len(steps) // 4]) if steps.size else None


def is_daily(seconds: np.ndarray) -> bool:
    """Whether times lie a day or more apart, so that the date counts and not the hour."""
    return (_typical_step(seconds) or DAY) >= _NEARLY_A_DAY


def _count_steps(stamps: Stamps, end: bool, notes: list[str]) -> tuple[np.ndarray, Step]:
    """Count each stamp in the unit of its step, and give the smallest step that unit can have."""
    values = stamps.values
    if stamps.calendar is None:
        return values, Step(1, "undated")
    typical = _typical_step(values) or DAY
    if stamps.months or (typical > 27 * DAY and _falls_monthly(values, stamps.calendar)):
        back = 15 * DAY if end and not stamps.months else 0
        return _months(values - back, stamps.calendar), Step(max(stamps.months, 1), "month")
    if typical < _NEARLY_A_DAY:
        if stamps.offsets is not None and stamps.offsets.any():
            notes.append("times are converted to UTC")
        return stamps.in_utc(), Step(1, "second")
    clock = values % DAY
    if end:
        values = values - DAY // 2 - 1  # The day that holds most of the step.
    elif clock.any():
        if (
            clock.max() >= 22 * _HOUR
            and np.all((clock >= 22 * _HOUR) | (clock == 0))
            and not clock.all()
        ):
            values = values + 2 * _HOUR  # Midnight, which summer time has moved.
        hours = f"{clock[0] // _HOUR:02d}:{clock[0] % _HOUR // 60:02d}"
        advice = "" if hours >= "12" else " (--stamp end if their step ends then)"
        notes.append(f"values stamped at {hours} count for that date{advice}")
    return values // DAY * DAY, Step(DAY, "second")


def _falls_monthly(seconds: np.ndarray, calendar: str | None) -> bool:
    """Tell months from four-week steps, which sooner or later fall twice in a month."""
    steps = np.diff(np.unique(seconds))
    return len(steps) < 2 or not np.all(steps == 28 * DAY)


def regular_axis(
    stamps: Stamps, stamp: str | None, notes: list[str]
) -> tuple[Axis, np.ndarray | None]:
    """The axis that holds the stamps, and the position of each on it unless they are that axis."""
    end = stamps.bounded or stamp == "end"
    counts, smallest = _count_steps(stamps, end, notes)
    steps = np.diff(counts)
    in_place = not steps.size or steps.min() == steps.max() > 0
    size = int(steps[0]) if steps.size else smallest.size
    if not in_place:
        size = _checked_step(stamps, counts)
    first, length = int(counts.min()), int(np.ptp(counts)) // size + 1
    if length > limits.MAX_STEPS:
        raise InputError(
            f"{stamps.place(length - 1 if in_place else int(counts.argmax()))}: the record has "
            f"{length:,} steps, above the limit of {limits.MAX_STEPS:,}; split it"
        )
    positions = None if in_place else (counts - first) // size
    if end:
        # Counting has already moved the stamp into the last day or month of its step.
        moved = smallest.size if smallest.unit == "month" or smallest.size == DAY else 0
        first -= size if stamps.months else size - moved
        why = (
            "the file's time bounds are followed" if stamps.bounded else "stamps mark a step's end"
        )
        notes.append(f"{why}: each value is dated by the start of its step")
    offsets = stamps.offsets if smallest == Step(1, "second") else None
    offset = None if offsets is None else float(offsets.min()) / _HOUR
    axis = Axis(Step(size, smallest.unit), first, length, stamps.calendar, offset)
    return (axis, None) if positions is None else _without_leap_days(axis, positions, notes)


def _without_leap_days(
    axis: Axis, positions: np.ndarray, notes: list[str]
) -> tuple[Axis, np.ndarray]:
    """A record that lacks every 29 February, and nothing else, has years of 365 days."""
    absent = axis.length - len(positions)
    if axis.calendar != STANDARD or axis.step != Step(DAY, "second") or not 2 <= absent < 1000:
        return axis, positions
    dates = axis.counts().astype("M8[s]").astype("M8[D]")
    leap = (dates - dates.astype("M8[Y]") == np.timedelta64(59, "D")) & (
        dates.astype("M8[M]").view("i8") % 12 == 1
    )
    if leap.sum() != absent or leap[positions].any():
        return axis, positions
    notes.append("there is no 29 February: the calendar is taken for noleap")
    start = cftime.num2date(axis.first, EPOCH, STANDARD)
    start = cftime.datetime(start.year, start.month, start.day, calendar="noleap")
    first = int(cftime.date2num(start, EPOCH, "noleap"))
    return Axis(axis.step, first, len(positions), "noleap"), positions - leap.cumsum()[positions]


def _checked_step(stamps: Stamps, counts: np.ndarray) -> int:
    """The step of stamps that are out of order or have gaps. Refuse ones that have none."""
    order = np.argsort(counts, kind="stable")
    steps = np.diff(counts[order])

    def shown(rank: int) -> tuple[str, str]:
        row = int(order[rank])
        return stamps.place(row), label(as_times(stamps.values[[row]], stamps.calendar)[0])

    if steps.min() == 0:
        (earlier, _), (place, time) = shown(int(steps.argmin())), shown(int(steps.argmin()) + 1)
        raise InputError(
            f"{place}: duplicate time {time}, first seen at {_within(earlier)}; keep one row for "
            "each step, or name the column that tells the rows apart with --column station=NAME "
            "or --column sister=NAME"
        )
    size, widest = int(np.gcd.reduce(steps)), int(steps.argmax())
    sizes, frequencies = np.unique(steps, return_counts=True)
    usual = int(sizes[frequencies.argmax()])
    if usual != size and (steps == size).mean() < 0.1:
        place, time = shown(int(np.argmax(steps % usual != 0)) + 1)
        raise InputError(
            f"{place}: time {time} is off the record's usual step; correct it, or bring the "
            "record to a regular step"
        )
    gap, span = int(steps[widest]) // size, int(steps.sum()) // size
    before, after = widest + 1, len(steps) - widest
    two_years = Step(size, "second").per_year * 2 if size >= DAY else 730
    is_stray = min(before, after) <= 2 < max(before, after) and gap > max(span - gap, two_years)
    if is_stray or span - len(steps) > limits.MAX_ABSENT_STEPS:
        place, time = shown(widest if before < after else widest + 1)
        limit = "" if is_stray else f", and at most {limits.MAX_ABSENT_STEPS:,} may be absent"
        raise InputError(
            f"{place}: time {time} lies {gap:,} steps from the rest of the record{limit}; correct "
            "the year if it is mistyped, or remove the row"
        )
    return size


def _within(place: str) -> str:
    """A place without the file's name."""
    return place[place.rfind(", line ") + 2 :] if ", line " in place else place.rpartition(", ")[2]


def union(axes: Sequence[Axis], names: Sequence[str]) -> Axis:
    """The axis that holds all of these, which belong to the files so named."""
    longest = max(range(len(axes)), key=lambda i: (axes[i].calendar == STANDARD, axes[i].length))
    base = axes[longest]
    ends = []
    for axis, name in zip(axes, names, strict=True):
        if (fault := mismatch(axis, base)) is not None:
            raise InputError(f"{name} does not fit {names[longest]}: {fault}")
        same = axis.calendar == base.calendar
        ends += [axis.first, axis.last] if same else list(axis.counted_in(base.calendar)[[0, -1]])
    length = int(max(ends) - min(ends)) // base.step.size + 1
    if length - sum(axis.length for axis in axes) > limits.MAX_ABSENT_STEPS:
        raise InputError(
            f"{names[int(np.argmin(ends)) // 2]} and {names[int(np.argmax(ends)) // 2]} lie "
            f"{length:,} steps apart; check their years"
        )
    return replace(base, first=int(min(ends)), length=length)


def mismatch(axis: Axis, base: Axis) -> str | None:
    """Why an axis cannot be laid on another, and the remedy."""
    if axis.step.unit != base.step.unit or (axis.step != base.step and axis.length > 1):
        return f"its time step is {axis.step}, not {base.step}; bring the files to one step"
    by_date = {axis.calendar, base.calendar} == {"noleap", STANDARD} or axis.step.unit == "month"
    if axis.calendar != base.calendar and not by_date:
        return f"its calendar is {axis.calendar}, not {base.calendar}; convert one of the two"
    if (axis.first - base.first) % base.step.size:
        return f"its times ({axis.describe()}) fall between the other's; stamp them alike"
    return None


def spread(values: Any, along: int, positions: np.ndarray, length: int) -> Any:
    """Lay values out at their positions along one axis, with NaN between. Lazy stays lazy."""
    if not isinstance(values, np.ndarray):
        whole = values.rechunk({along: -1})
        chunks = (*whole.chunks[:along], (length,), *whole.chunks[along + 1 :])
        return whole.map_blocks(spread, along, positions, length, chunks=chunks, meta=whole._meta)
    shape = (*values.shape[:along], length, *values.shape[along + 1 :])
    result = np.full(shape, np.nan)
    result[(slice(None),) * along + (positions,)] = values
    return result
