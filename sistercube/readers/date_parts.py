"""Times that are spread over columns of years, months, days and hours."""

import numpy as np
import pandas as pd

from sistercube.errors import InputError
from sistercube.readers import dates
from sistercube.readers import vocabulary as words
from sistercube.readers.columns import Columns
from sistercube.readers.lines import CLOCK, DATE, JUDGED_COLUMNS, NUMBER, TEXT
from sistercube.readers.meanings import OTHER, meaning, squeezed
from sistercube.readers.options import Options
from sistercube.readers.source import Stamps


def time_cells(table: Columns, column: int) -> np.ndarray:
    """The cells of a time column. A row without one must have no values either."""
    cells = table.arrays[column]
    if cells.dtype.kind == "U":
        letters = cells[:, None].view(np.uint32)
        if letters[:, [0, -1]].min() > ord(" ") and letters.max() < 128 and cells[0][0] != "=":
            return cells  # They fill one width, and need no tidying.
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


def named_parts(table: Columns) -> dict[str, int]:
    """The columns named as year, month, day and so on."""
    parts: dict[str, int] = {}
    kinds = table.layout.header.kinds
    for column, name in enumerate(table.layout.header.names[:JUDGED_COLUMNS]):
        is_month_name = kinds[column] == TEXT and dates.month_number(table.sampled(column)[0])
        if kinds[column] != NUMBER and not is_month_name:
            continue
        word = squeezed(name)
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


def unnamed_parts(table: Columns) -> dict[str, int]:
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


def clock_fields(table: Columns, parts: dict[str, int]) -> dates.Fields:
    fields: dates.Fields = {
        p: _whole_numbers(table, parts[p], p) for p in ("hour", "minute") if p in parts
    }
    if "hour" in fields and "minute" not in fields and np.median(fields["hour"]) > 24:
        fields["hour"], fields["minute"] = np.divmod(fields["hour"], 100)
    return fields


def from_parts(table: Columns, parts: dict[str, int]) -> tuple[Stamps, list[int]]:
    time_cells(table, parts["year"])
    wanted = ("year", "month", "day") if "day" in parts or "doy" not in parts else ("year", "doy")
    fields = {part: _whole_numbers(table, parts[part], part) for part in wanted if part in parts}
    if fields["year"].max() < 100:
        fields["year"] = dates.full_years(fields["year"])
    used, kinds = list(parts.values()), table.layout.header.kinds

    def place(row: int) -> str:
        return table.place(row, parts["year"])

    def text(row: int) -> str:
        return "-".join(table.text(column)[row] for column in used)

    stamps = dates.from_fields(fields | clock_fields(table, parts), place, text)
    if CLOCK in kinds and "hour" not in parts:
        used.append(kinds.index(CLOCK))
        stamps.values += dates.parse(
            "1970-01-01 " + table.text(used[-1]), place, Options(), []
        ).values
    return stamps, used
