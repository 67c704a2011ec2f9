"""Find a table's times: in one column, in several, or nowhere."""

import re

import numpy as np
import pandas as pd

from sistercube.cube.time import DAY
from sistercube.errors import InputError, warn
from sistercube.readers.formats.table.columns import Columns
from sistercube.readers.meaning import vocabulary as words
from sistercube.readers.meaning.names import (
    compact_name,
    key_role,
    meaning,
    tokens,
    without_brackets,
)
from sistercube.readers.meaning.vocabulary import OTHER
from sistercube.readers.options import Options
from sistercube.readers.parsing import dates
from sistercube.readers.parsing.cells import is_missing, is_number, of_one_width
from sistercube.readers.parsing.lines import CLOCK, DATE, EMPTY, JUDGED_COLUMNS, NUMBER, TEXT
from sistercube.readers.parsing.zones import ZONES
from sistercube.readers.source import STANDARD, Stamps

#: Excel counts days from 30 December 1899.
_EXCEL_1970 = 25569
_ISSUE_WORDS = words.ISSUE_WORDS | {"initial", "reference", "ref", "base"}
_DATE_WORDS = words.TIME_WORDS - {"time", "day", "month", "period", "data", "valid", "temps"}
_WITH_TIME = words.TIME_WORDS | words.STEP_WORDS | ZONES.keys() | {"local"}
_YEAR_FIRST = re.compile(r"(1[7-9]|2[0-2])\d\d((0\d|1[0-2])\d\d|[0-3]\d\d)")
#: A compact date that has been through a spreadsheet or an array of floats.
_DRESSED_DATE = re.compile(r"(1[7-9]|2[0-2])(\d{6}(\d\d){0,3}[.,]0+|(\D\d{3}){2}([.,]0+)?)")
_YEAR_LAST = re.compile(r"\d{3,4}(1[7-9]|2[0-2])\d\d")


def is_time_name(name: str) -> bool:
    parts = set(tokens(without_brackets(name)))
    return bool(parts & _DATE_WORDS or (parts & words.TIME_WORDS and parts <= _WITH_TIME))


def find_times(table: Columns, given: list[int], notes: list[str]) -> tuple[Stamps, list[int]]:
    """The table's times and the columns that hold them. Rows of bare separators are dropped."""
    kinds = table.layout.header.kinds
    parts = _named_parts(table)
    if "year" not in parts and DATE not in kinds and not given:
        found = _unnamed_parts(table)
        if len(found) > 1 or table.layout.header.line is None or "month" in parts:
            parts = found | parts
    if len(given) > 1 and kinds[given[0]] == NUMBER:
        return _from_parts(
            table, dict(zip(("year", "month", "day", "hour", "minute"), given, strict=False))
        )
    if {"month", "day"} <= parts.keys() and "year" not in parts and DATE not in kinds and not given:
        raise InputError(
            f"{table.path} has months and days but no column that is known as years; give the "
            "three with --column time=YEAR,MONTH,DAY"
        )
    column = given[0] if given else _date_column(table, parts)
    if column is None and "year" in parts:
        return _from_parts(table, parts)
    if column is None:
        column = _step_column(table)
    if column is None:
        notes.append("no column holds times, so the rows are numbered from 1 (--column time=NAME)")
        if table.options.date_format:
            raise InputError(
                f"{table.path}: no column holds dates; name it with --column time=NAME"
            )
        steps = np.arange(1, len(table.lines) + 1)
        return Stamps(steps, None, lambda row: f"{table.path}, line {table.lines[row]}"), []
    cells = _time_cells(table, column)
    used = [column]
    if table.options.date_format in (None, "excel") and is_number(cells[0]):
        if _DRESSED_DATE.fullmatch(cells[0]):
            cells = np.array([re.sub(r"[.,]0+$|\D(?=\d{3})", "", cell) for cell in cells], object)
        stamps = _from_numbers(table, column, cells, notes)
    else:
        used += _clock_columns(table, column, cells)
        for other in used[1:]:
            more = table.text(other)
            cells = cells + np.where([is_missing(c.replace(":", "")) for c in more], "", " " + more)
        stamps = _parse_dates(table, column, cells, notes)
    if stamps.calendar and "hour" in parts and len(used) == 1 and not (stamps.values % DAY).any():
        clock = {"year": np.full(len(cells), 1970)} | _clock_fields(table, parts)
        stamps.values += dates.from_fields(clock, stamps.place, str).values
    return stamps, used + [part for part in parts.values() if part not in used]


def _parse_dates(table: Columns, column: int, cells: np.ndarray, notes: list[str]) -> Stamps:
    def place(row: int) -> str:
        return table.place(row, column)

    return dates.parse(cells, place, table.options, notes)


def _date_column(table: Columns, parts: dict[str, int]) -> int | None:
    names, kinds = table.layout.header.names, table.layout.header.kinds
    dated = [column for column, kind in enumerate(kinds) if kind == DATE]
    if len(dated) > 1:
        # A column of export dates barely changes, and a forecast has two dates.
        def rank(column: int) -> tuple[bool, bool, bool]:
            said = set(tokens(names[column]))
            is_constant = (
                len({row[column] for row in table.layout.sample if len(row) > column}) == 1
            )
            return is_constant, "valid" not in said, bool(said & _ISSUE_WORDS)

        return min(dated, key=rank)
    if dated or ("year" in parts and len(parts) > 1):
        return dated[0] if dated else None
    named = [c for c, name in enumerate(names[:JUDGED_COLUMNS]) if _may_be_time(table, c, name)]
    if not named and table.options.date_format and TEXT in kinds:
        return kinds.index(TEXT)
    unnamed = (c for c, name in enumerate(names[:3]) if meaning(name).quantity in (None, OTHER))
    return named[0] if named else next((c for c in unnamed if _looks_dated(table, c)), None)


def _may_be_time(table: Columns, column: int, name: str) -> bool:
    if not is_time_name(name) or table.layout.header.kinds[column] in (CLOCK, EMPTY):
        return False
    if compact_name(name) in ("data", "valid"):  # A date in Italian, and values in English.
        return _looks_dated(table, column)
    return any(re.search(r"\d", cell) for cell in table.sampled(column))


def _looks_dated(table: Columns, column: int) -> bool:
    """Whether numbers without a telling name are compact dates, as a station's id is not."""
    cells = table.sampled(column)
    compact = all(
        c.isdigit() and len(c) in (6, 8, 10, 12, 14) and "18" <= c[:2] <= "21" for c in cells
    )
    return compact and len(set(cells)) > 1 and all("01" <= cell[4:6] <= "12" for cell in cells)


def _step_column(table: Columns) -> int | None:
    """A column that counts the steps."""
    names, kinds = table.layout.header.names, table.layout.header.kinds
    if kinds[0] == TEXT and re.search(r"\d{4}", table.sampled(0)[0]) and not key_role(names[0]):
        return 0  # Dates in a form that is not known must not pass for no dates.
    for column, name in enumerate(names[:3]):
        word = compact_name(name)
        if kinds[column] != NUMBER or not (word in words.STEP_WORDS or (column, name) == (0, "")):
            continue
        values = table.numbers(column)[0]
        if values is None or len(values) < 2 or np.any(values != np.rint(values)):
            continue
        # "T" may be a temperature, and a nameless column anything, unless it counts up.
        if len(word) > 1 or (np.diff(values).min() > 0 and np.median(np.diff(values)) == 1):
            return column
    return None


def _clock_columns(table: Columns, column: int, cells: np.ndarray) -> list[int]:
    """The columns that give a date its time of day and its zone."""
    names, kinds = table.layout.header.names, table.layout.header.kinds
    date_format = table.options.date_format
    found = []
    if CLOCK in kinds and not any(":" in cell for cell in table.sampled(column)):
        found.append(kinds.index(CLOCK))
    if date_format is None and (found or ":" in cells[0]):
        zones = (c for c, n in enumerate(names) if compact_name(n) in ("tz", "tzcd", "timezone"))
        found += [c for c in zones if all(z.lower() in ZONES for z in set(table.text(c)))][:1]
    return found


def _from_numbers(table: Columns, column: int, cells: np.ndarray, notes: list[str]) -> Stamps:
    """Compact dates, Excel's serial days, Unix seconds or plain steps."""
    said = set(tokens(table.layout.header.names[column]))
    if table.options.date_format is None and not said & (words.STEP_WORDS - {"t"}):
        stamps = _compact(table, column, cells, notes, is_named=bool(said & _DATE_WORDS))
        if stamps is not None:
            return stamps
    values, fault = table.numbers(column)
    if values is None or fault or np.isnan(values).any():
        row = next((row for row, cell in enumerate(cells) if not is_number(cell)), 0)
        raise dates.date_error(table.place(row, column), cells[row])

    def place(row: int) -> str:
        return table.place(row, column)

    lowest = 400 if said & _DATE_WORDS else 10_000
    is_serial = lowest < values.min() < 80_000 and not said & words.STEP_WORDS
    if (is_serial or table.options.date_format) and np.abs(values).max() < 2.9e6:
        notes.append("times are read as Excel's serial days since 1900")
        minutes = np.rint((values - _EXCEL_1970) * 1440).astype("int64")
        return Stamps(minutes * 60, STANDARD, place)
    odd = (values % 1 != 0) | (np.abs(values) > 1e15)
    if odd.any():
        raise dates.date_error(place(int(odd.argmax())), cells[odd.argmax()])
    steps = values.astype("int64")
    for per_second in (1, 1000):
        if 1e8 < np.abs(steps).max() / per_second < 5e9 and not (steps % (60 * per_second)).any():
            notes.append("times are read as Unix time")
            return Stamps(steps // per_second, STANDARD, place)
    if said & _DATE_WORDS:
        warn(f"{place(0)}: times such as {cells[0]} are taken for step numbers, not for dates")
    return Stamps(steps, None, place)


def _compact(
    table: Columns, column: int, cells: np.ndarray, notes: list[str], is_named: bool
) -> Stamps | None:
    """Dates such as 20000131, 31012000, 200001 or 01.2000; None if the numbers are not dates."""
    first, sample = cells[0], table.sampled(column)
    if all(map(_YEAR_LAST.fullmatch, sample)) and not all(map(_YEAR_FIRST.fullmatch, sample)):
        parted = np.array([f"{c[:-6]}/{c[-6:-4]}/{c[-4:]}" for c in cells], dtype=object)
        try:
            return _parse_dates(table, column, parted, notes)
        except InputError as error:
            as_written = re.sub(r"'\S+/\S+'", lambda m: m[0].replace("/", ""), str(error))
            raise InputError(as_written) from None
    is_short = all(re.fullmatch(r"\d{6}", cell) for cell in sample) and len(cells) > 1
    if is_named and is_short and not _looks_dated(table, column):
        raise dates.date_error(table.place(0, column), first)  # The year could be at either end.
    year = first[-4:] if first[-5:-4] == "." else first[:4]
    is_year = year.isdigit() and "1700" <= year <= "2299" and len(year) == 4
    if not is_year or not dates.is_date(first) or (len(first) == 4 and not is_named):
        return None
    return _parse_dates(table, column, cells, notes)


def _time_cells(table: Columns, column: int) -> np.ndarray:
    """The cells of a time column. A row without one must have no values either."""
    array = table.arrays[column]
    tidy = array if array.dtype.kind == "U" else of_one_width(array)
    if tidy is not None:
        return tidy
    cells = table.text(column)
    blank = cells == ""
    if blank.any():
        numeric = (c for c, kind in enumerate(table.layout.header.kinds) if kind == NUMBER)
        for other in numeric:
            if (filled := blank & (table.text(other) != "")).any():
                place = table.place(int(filled.argmax()), column)
                raise InputError(
                    f"{place}: the row has values but no time; give it one, or remove it"
                )
        table.keep(~blank)
    if blank.all():
        raise InputError(f"{table.place(0, column) if len(table.lines) else table.path}: no times")
    return cells[~blank]


def _named_parts(table: Columns) -> dict[str, int]:
    """The columns named as year, month, day and so on."""
    parts: dict[str, int] = {}
    kinds = table.layout.header.kinds
    for column, name in enumerate(table.layout.header.names[:JUDGED_COLUMNS]):
        is_month_name = kinds[column] == TEXT and dates.month_number(table.sampled(column)[0])
        if kinds[column] != NUMBER and not is_month_name:
            continue
        word = compact_name(name)
        for part, known in words.DATE_PARTS.items():
            if word in known and part not in parts and (part != "minute" or "hour" in parts):
                parts[part] = column
                break
    letters = [name.lower() for name in table.layout.header.names[:4]]
    if {"y", "m", "d"} <= set(letters):
        parts |= {part: letters.index(part[0]) for part in ("year", "month", "day")}
    if "day" in parts and "month" not in parts:
        parts.setdefault("doy", parts.pop("day"))
    return parts


def _unnamed_parts(table: Columns) -> dict[str, int]:
    """Without known names: a column of years, with months and days beside it."""
    ranges, names = [], table.layout.header.names
    for column in range(min(len(table.arrays), 7)):
        values = table.numbers(column)[0] if table.layout.header.kinds[column] == NUMBER else None
        is_whole = values is not None and all(c.isdigit() for c in table.sampled(column))
        is_whole = (
            is_whole
            and meaning(names[column]).quantity in (None, OTHER)
            and not meaning(names[column]).origin
        )
        ranges.append(
            np.nanpercentile(values, [1, 99], method="nearest")
            if values is not None and is_whole
            else (-1, np.inf)
        )

    def within(column: int, low: int, high: int) -> bool:
        return 0 <= column < len(ranges) and low <= ranges[column][0] <= ranges[column][1] <= high

    year = next((column for column in range(len(ranges)) if within(column, 1700, 2300)), None)
    if year is None or DATE in table.layout.header.kinds:
        return {}
    if within(year - 1, 1, 31) and within(year - 2, 1, 31):
        if within(year - 1, 1, 12) == within(year - 2, 1, 12):
            raise InputError(
                f"{table.path}: which of columns {year - 1} and {year} is the month is ambiguous; "
                "give the positions of year, month and day with --column time=Y,M,D"
            )
        month, day = (year - 1, year - 2) if within(year - 1, 1, 12) else (year - 2, year - 1)
        return {"year": year, "month": month, "day": day}
    if not within(year + 1, 1, 12):
        return {"year": year} | ({"doy": year + 1} if within(year + 1, 1, 366) else {})
    parts = {"year": year, "month": year + 1}
    for offset, part, most in ((2, "day", 31), (3, "hour", 24), (4, "minute", 59)):
        repeats = pd.DataFrame({p: table.arrays[c] for p, c in parts.items()}).duplicated().mean()
        if repeats < 0.3 or not within(year + offset, int(part == "day"), most):
            break
        parts[part] = year + offset
    return parts


def _whole_numbers(table: Columns, column: int, part: str) -> np.ndarray:
    values, fault = table.numbers(column)
    if part == "month" and values is None:
        values = np.array([dates.month_number(cell) or np.nan for cell in table.text(column)])
    if values is None:
        raise InputError(str(fault))
    odd = ~(np.abs(values) < 1e6) | (values != np.rint(values)) | (values < 0)
    if odd.any():
        row = int(odd.argmax())
        raise InputError(
            f"{table.place(row, column)}: {table.text(column)[row]!r} is not a {part}; correct it"
        )
    return values.astype("int64")


def _clock_fields(table: Columns, parts: dict[str, int]) -> dates.Fields:
    fields: dates.Fields = {
        p: _whole_numbers(table, parts[p], p) for p in ("hour", "minute") if p in parts
    }
    if "hour" in fields and "minute" not in fields and np.median(fields["hour"]) > 24:
        fields["hour"], fields["minute"] = np.divmod(fields["hour"], 100)
    return fields


def _from_parts(table: Columns, parts: dict[str, int]) -> tuple[Stamps, list[int]]:
    _time_cells(table, parts["year"])
    wanted = ("year", "month", "day") if "day" in parts or "doy" not in parts else ("year", "doy")
    fields = {part: _whole_numbers(table, parts[part], part) for part in wanted if part in parts}
    if fields["year"].max() < 100:
        fields["year"] = dates.full_years(fields["year"])
    used, kinds = list(parts.values()), table.layout.header.kinds

    def place(row: int) -> str:
        return table.place(row, parts["year"])

    def text(row: int) -> str:
        return "-".join(table.text(column)[row] for column in used)

    stamps = dates.from_fields(fields | _clock_fields(table, parts), place, text)
    if CLOCK in kinds and "hour" not in parts:
        used.append(kinds.index(CLOCK))
        stamps.values += dates.parse(
            "1970-01-01 " + table.text(used[-1]), place, Options(), []
        ).values
    return stamps, used
