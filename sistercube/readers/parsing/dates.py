"""Dates in their many spellings, as seconds since 1970.

Cells are grouped by shape, so a pattern is matched once for each shape, and the digits are then
cut out of all its cells at once.
"""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd

from sistercube.cube.time import DAY
from sistercube.errors import InputError
from sistercube.readers.options import DATE_ORDER, Options
from sistercube.readers.parsing.cells import fold, shape
from sistercube.readers.parsing.zones import ZONES
from sistercube.readers.source import STANDARD, Stamps

Fields = dict[str, np.ndarray]
Place = Callable[[int], str]

LONGEST_DATE = 48
MONTHS = (
    "january janvier januar januari enero janeiro gennaio janner",
    "february fevrier februar februari febrero fevereiro febbraio",
    "march mars marz maart marzo marco mrz mrt",
    "april avril abril aprile",
    "may mai mei mayo maio maggio maj",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august aout augustus agosto augusti",
    "september septembre septiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dezembro dicembre",
)
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_GAP = r"(?:[-/.] ?| )"
_CLOCK = (
    r"(?P<hour>99?)(?:[:h](?P<minute>99)(?::(?P<second>99)(?P<fraction>[.,]9+)?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r" ?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[-+])(?P<ahead>99?)(?::?(?P<ahead_minutes>99))?)?"
_DAYS = (
    rf"(?P<year>9999){_GAP}(?P<month>99?){_GAP}(?P<day>99?)\.?",
    r"(?P<year>9999)年(?P<month>99?)月(?P<day>99?)日",
    rf"(?P<first>99?){_GAP}(?P<middle>99?){_GAP}(?P<year>9999)\.?",
    r"(?P<first>99?)[-/.](?P<middle>99?)[-/.](?P<last>99)",
    rf"(?P<day>99?)(?:st|nd|rd|th|er)?(?: de |{_GAP})?{_NAME},?(?: de |{_GAP})?(?P<year>9999|99)",
    rf"{_NAME}{_GAP}(?P<day>99?)(?:st|nd|rd|th)?(?:, ?|{_GAP})(?P<year>9999|99)",
    rf"(?P<year>9999){_GAP}?{_NAME}{_GAP}?(?P<day>99?)",
    r"(?P<year>9999)(?P<month>99)(?P<day>99)",
)
_PATTERNS = (
    *(rf"(?:[a-z]{{3,9}},? )??{day}(?:(?:,? +|[t_:]){_CLOCK})?(?:{_ZONE})" for day in _DAYS),
    *(rf"(?=99?:){_CLOCK} +{day}" for day in _DAYS[:3]),
    _DAYS[-1] + r"[t_ /]?(?P<hour>99)(?:(?P<minute>99)(?P<second>99)?)?z?",
    rf"{_DAYS[0]} (?P<hour>99):(?P<minute>99) ?- ?9999.99.99 99:99",  # A step, dated by its start.
    r"(?P<year>9999)(?:[-/.m ](?P<month>99?))?",
    r"(?P<year>9999)(?P<month>99)",
    r"(?P<year>9999)-?(?P<doy>999)",
    r"(?P<month>99?)[-/.](?P<year>9999)",
    rf"{_NAME},?{_GAP}?(?P<year>9999|99)",
    rf"(?P<year>9999){_GAP}{_NAME}",
)
_COMPILED = [re.compile(pattern, re.IGNORECASE) for pattern in _PATTERNS]
_CLOCK_ALONE = re.compile(f"(?=.*[:hm]){_CLOCK}{_ZONE}", re.IGNORECASE)
_ORDERS = {
    "day first": ("day", "month", "year"),
    "month first": ("month", "day", "year"),
    "year first": ("year", "month", "day"),
}


@lru_cache(maxsize=256)
def month_number(name: str) -> int | None:
    """The month that a name or its abbreviation stands for."""
    start = fold(name).rstrip(".")
    found = [n for n, names in enumerate(MONTHS, 1) if f" {start}" in f" {names}"]
    return found[0] if len(found) == 1 and len(start) >= 3 else None


@lru_cache(maxsize=4096)
def _match(form: str) -> re.Match[str] | None:
    for pattern in _COMPILED:
        if match := pattern.fullmatch(form):
            name, zone = (match.groupdict().get(part) for part in ("name", "zone"))
            if (not name or month_number(name)) and (not zone or zone.lower() in ZONES):
                return match
    return None


def is_date(cell: str) -> bool:
    return len(cell) <= LONGEST_DATE and _match(shape(cell)) is not None


def is_clock(cell: str) -> bool:
    match = _CLOCK_ALONE.fullmatch(shape(cell)) if len(cell) <= LONGEST_DATE else None
    return match is not None and (match["zone"] or "z").lower() in ZONES


def date_error(place: str, text: object) -> InputError:
    return InputError(
        f"{place}: {str(text)[:60]!r} is not a date; correct it, or give the dates' form with "
        "--date-format (date_format= in Python), such as '%d/%m/%Y'"
    )


def _fields(cells: np.ndarray, place: Place) -> Fields:
    """The numbers in each cell, by the name of their part."""
    too_long = cells.dtype == object and max(map(len, cells)) > LONGEST_DATE
    letters = cells.astype(f"U{LONGEST_DATE + 1}" if too_long else str, copy=False)[:, None].view(
        np.uint32
    )
    letters = letters.astype(np.uint8) if letters.max() < 256 else letters
    digits = np.ascontiguousarray(letters.T) - letters.dtype.type(ord("0"))
    forms = np.maximum(digits, 9)
    if (forms == forms[:, :1]).all():
        groups: list = [(slice(None), 0)]
    else:
        kinds = pd.factorize(np.array([shape(cell) for cell in cells], dtype=object))[0]
        order = np.argsort(kinds, kind="stable")
        groups = [(rows, rows[0]) for rows in np.split(order, np.cumsum(np.bincount(kinds))[:-1])]
    fields: Fields = defaultdict(lambda: np.full(len(cells), -1))
    for rows, first in groups:
        match = _match(shape(cells[first])) if len(cells[first]) <= LONGEST_DATE else None
        if match is None:
            raise date_error(place(first), cells[first])
        for part, value in _parts(match, digits[:, rows]).items():
            fields[part][rows] = value
    return dict(fields)


def _parts(match: re.Match[str], digits: np.ndarray) -> dict[str, np.ndarray | int]:
    found = {part: text for part, text in match.groupdict().items() if text}
    parts: dict = {}
    for part in (part for part, text in found.items() if text.isdigit()):
        start, end = match.span(part)
        parts[part] = digits[start].astype("int64")
        for digit in digits[start + 1 : end]:
            parts[part] = parts[part] * 10 + digit
    if "name" in found:
        parts["month"] = month_number(found["name"])
    if len(found.get("year", "")) == 2:
        parts["short_year"] = parts.pop("year")
    if "fraction" in found:
        parts["second"] += digits[match.start("fraction") + 1] >= 5
    if "half" in found:
        parts["hour"] = parts["hour"] % 12 + 12 * (found["half"].lower() == "p")
    if "zone" in found or "sign" in found:
        ahead = parts.pop("ahead", 0) * 3600 + parts.pop("ahead_minutes", 0) * 60
        named = ZONES[found.get("zone", "z").lower()] * 3600
        parts["offset"] = named + (-ahead if found.get("sign") == "-" else ahead)
    return parts


def full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years as one unbroken run that starts in the past."""
    held = np.unique(years)
    first = held[np.diff(held, prepend=held[-1] - 100).argmax()]
    run = 2000 + first + (years - first) % 100
    return run if run.max() <= datetime.date.today().year + 1 else run - 100


def from_fields(fields: Fields, place: Place, text: Callable[[int], str]) -> Stamps:
    """Times from years and any of month, day, doy, hour, minute, second and offset."""
    year = fields["year"]
    month, day = fields.get("month", np.ones_like(year)), fields.get("day", np.ones_like(year))
    wrong = (year < 1) | (year > 9999) | (month < 1) | (month > 12) | (day < 1)
    months = np.where(wrong, 0, (year - 1970) * 12 + month - 1)
    # Converting each month once is several times as quick as converting each row.
    starts = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").view("i8")
    first, length = starts[months - months.min()], np.diff(starts)[months - months.min()]
    calendar = STANDARD
    if day.max() == 30 and ((month == 2) & (day == 30)).any() and _has_short_months(month, day):
        calendar, first, length = "360_day", months * 30, np.full_like(day, 30)
    wrong |= day > length
    if "doy" in fields:
        day = np.where(fields["doy"] >= 0, fields["doy"], day)
        wrong |= (day < 1) | (day > 366)
    seconds = (first + day - 1) * DAY
    for part, size, most in (("hour", 3600, 24), ("minute", 60, 59), ("second", 1, 60)):
        if part in fields:
            wrong |= fields[part] > most
            seconds += np.maximum(fields[part], 0) * size
    if wrong.any():
        raise date_error(place(int(wrong.argmax())), text(int(wrong.argmax())))
    if "hour" in fields and (fields["hour"] == 24).all():
        seconds -= DAY  # Daily values that are stamped 24:00 belong to the day that is written.
    whole = 0 if {"day", "doy"} & fields.keys() else 1 if "month" in fields else 12
    offsets = np.where(fields["offset"] == -1, 0, fields["offset"]) if "offset" in fields else None
    return Stamps(seconds, calendar, place, months=whole, offsets=offsets)


def _has_short_months(month: np.ndarray, day: np.ndarray) -> bool:
    """One 30 February is a slip, unless the 29th is there too and a long month ends early."""
    return bool(((month == 2) & (day == 29)).any() and (month != 2).any())


def _readings(fields: Fields) -> dict[str, Fields]:
    """Each way to give the numbers their parts."""
    if "short_year" in fields:
        short = fields["short_year"] >= 0
        year = fields.setdefault("year", np.zeros(len(short), dtype="int64"))
        year[short] = full_years(fields["short_year"][short])
    if "first" not in fields:
        return {"": fields}
    rows, absent = fields["first"] >= 0, np.full_like(fields["first"], -1)
    short = fields.get("last", absent) >= 0
    readings = {}
    for name, order in list(_ORDERS.items())[: 3 if short.all() else 2]:
        reading = {part: fields.get(part, absent).copy() for part in order}
        for part, numbers in zip(order, ("first", "middle", "last"), strict=True):
            where = short if numbers == "last" else rows
            reading[part][where] = fields.get(numbers, absent)[where]
        if short.any():
            reading["year"][short] = full_years(reading["year"][short])
        readings[name] = fields | reading
    return readings


def _evenness(stamps: Stamps, grain: int) -> float:
    """The share of its steps that a reading fills, counted in so many seconds; zero if unsorted."""
    times = pd.unique(stamps.values // grain)
    steps = np.diff(times)
    if len(times) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return 0.0
    return float(min(np.abs(steps).min() * len(steps) / abs(times[-1] - times[0]), 1))


def parse(cells: np.ndarray, place: Place, options: Options, notes: list[str]) -> Stamps:
    """Read a column of dates, deciding day against month from all of it."""
    if options.date_format is not None:
        return _with_format(cells, place, options.date_format)
    fields = _fields(cells, place)
    if {"short_year", "last"} & fields.keys():
        notes.append("two-digit years are taken to end no later than next year")
    valid, faults = {}, []
    for name, reading in _readings(fields).items():
        try:
            valid[name] = from_fields(reading, place, cells.__getitem__)
        except InputError as error:
            faults.append((int((reading.get("month", np.zeros(1)) > 12).sum()), error))
    if not valid:
        raise min(faults, key=lambda fault: fault[0])[1]
    name, stamps = next(iter(valid.items()))
    if any(not np.array_equal(stamps.values, other.values) for other in valid.values()):
        usual = [name for name in valid if DATE_ORDER + name in options.habits]
        for grain in (DAY, 1):  # Three days could be three months, but not their hours.
            ranked = sorted(((_evenness(valid[name], grain), name) for name in valid), reverse=True)
            if is_plain := ranked[0][0] >= 0.85 and ranked[1][0] <= 0.5:
                break
        if not is_plain and len(usual) != 1:
            raise _ambiguity_error(cells, place, list(valid))
        name = ranked[0][1] if is_plain else usual[0]
    if name:
        notes.append(DATE_ORDER + name)
    return valid[name]


def _ambiguity_error(cells: np.ndarray, place: Place, names: list[str]) -> InputError:
    formats = []
    for name in names:
        codes = iter([f"%{part[0]}" for part in _ORDERS[name]] + ["%H", "%M", "%S"])
        form = re.sub(r"\d+", lambda m: next(codes, "") + "!" * (len(m[0]) == 4), cells[0])  # noqa: B023
        formats.append(f"'{form.replace('%y!', '%Y').replace('!', '')}' ({name})")
    return InputError(
        f"{place(0)}: dates such as {str(cells[0])!r} are ambiguous; add --date-format "
        f"(date_format= in Python) with {' or '.join(formats)}"
    )


def _with_format(cells: np.ndarray, place: Place, date_format: str) -> Stamps:
    zoned = "%z" in date_format
    # The format may leave out a time of day, which daily data does not need.
    exact = "%H" in date_format or not any(":" in cell for cell in cells[:1])
    dates, clocks = cells, None
    if not exact:
        pieces = pd.Series(cells).str.extract(r"^(.*?)(?:[ T,]+(\d+:.*))?$").fillna("00:00")
        dates, clocks = pieces[0].to_numpy(), ("1970-01-01 " + pieces[1]).to_numpy(object)
    try:
        times = pd.to_datetime(dates, format=date_format, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise InputError(
            f"--date-format {date_format!r} is not a format ({error}); give one such as '%d/%m/%Y'"
        ) from None
    if times.hasnans:
        row = int(times.isna().argmax())
        raise InputError(
            f"{place(row)}: {str(cells[row])[:60]!r} does not have the form {date_format!r}; "
            "correct the cell or --date-format (date_format= in Python), as in '%d/%m/%Y'"
        )
    seconds = times.tz_localize(None).to_numpy().astype("M8[s]").view("i8")
    stamps = Stamps(seconds, STANDARD, place, months=int(not re.search("%[dj]", date_format)))
    if "%y" in date_format:
        parts = {"year": full_years(times.year.to_numpy("int64") % 100)}
        parts |= {part: getattr(times, part).to_numpy("int64") for part in ("month", "day")}
        stamps.values = from_fields(parts, place, cells.__getitem__).values + seconds % DAY
    if clocks is not None:
        clock = from_fields(_fields(clocks, place), place, cells.__getitem__)
        stamps.values, stamps.offsets = stamps.values + clock.values, clock.offsets
    if zoned:
        ahead = [datetime.datetime.strptime(cell, date_format).utcoffset() for cell in cells]
        stamps.offsets = np.array(ahead, dtype="m8[s]").view("i8")
        stamps.values = stamps.values + stamps.offsets
    return stamps
