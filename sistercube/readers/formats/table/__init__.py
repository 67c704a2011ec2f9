"""Text tables and workbooks as a `Source`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, STATION, TIME, listing
from sistercube.errors import InputError
from sistercube.readers.formats.table import preamble
from sistercube.readers.formats.table.columns import Columns, read_columns
from sistercube.readers.formats.table.forecasts import (
    find_issue_column,
    read_issues,
    stack_lead_columns,
)
from sistercube.readers.formats.table.layout import Layout, find_layout
from sistercube.readers.formats.table.long_form import find_keys, widen
from sistercube.readers.formats.table.times import find_times, is_time_name
from sistercube.readers.formats.table.workbook import WORKBOOK_MARKS, read_sheets
from sistercube.readers.meaning.missing import mask_flagged
from sistercube.readers.meaning.names import (
    compact_name,
    key_role,
    lead_unit,
    meaning,
    place_role,
    select,
    square_kilometres,
    tokens,
)
from sistercube.readers.meaning.vocabulary import (
    FLAG,
    FLAG_WORDS,
    ISSUE_WORDS,
    OTHER,
    UNIT_WORDS,
    VARIABLE,
)
from sistercube.readers.options import DECIMAL_COMMAS, KEY_ROLES, Options, split_codes
from sistercube.readers.parsing.lines import DATE, JUDGED_COLUMNS, NUMBER, SPACE, TEXT
from sistercube.readers.parsing.text import decode_table
from sistercube.readers.source import Series, Source

_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACE: "spaces"}
#: Dates and labels come first or last, and a wide table's other columns need no closer look.
_EDGE_COLUMNS = 20


def read_table(path: Path, data: bytes, options: Options) -> Source:
    """Read the table in a file's unpacked content."""
    if data.startswith(WORKBOOK_MARKS):
        return _read_workbook(path, data, options)
    data, encoding = decode_table(path, data)
    source = read_text(path, data, options)
    source.form = f"{encoding} {source.form}"
    return source


def read_text(path: Path, text: bytes, options: Options, separator: str | None = None) -> Source:
    """Read the table in UTF-8 text whose lines end in line feeds."""
    layout = find_layout(str(path), text, separator, _gives_positions(options))
    form = f"text with {_SEPARATOR_NAMES[layout.separator]}"
    return _source(str(path), form, text, layout, options)


def _gives_positions(options: Options) -> bool:
    return any(
        re.fullmatch(r"[\d,]+", p) for patterns in options.columns.values() for p in patterns
    )


def _read_workbook(path: Path, data: bytes, options: Options) -> Source:
    texts = read_sheets(path, data, options.sheet)
    layouts, faults = {}, []
    for name, text in texts.items():
        try:
            layouts[name] = find_layout(str(path), text, "\t", _gives_positions(options))
        except InputError as error:
            faults.append(error)
    if not layouts:
        raise faults[0]
    # Sheets of notes have a few numbers too, but neither dates nor many rows.
    tables = [n for n, layout in layouts.items() if _is_record(texts[n], layout)] or list(layouts)
    if len(tables) > 1:
        raise InputError(
            f"{path} has tables on the sheets {listing(tables, 20)}; choose one with --sheet NAME "
            "(sheet= in Python)"
        )
    name = tables[0]
    return _source(str(path), f"workbook, sheet {name!r}", texts[name], layouts[name], options)


def _is_record(text: bytes, layout: Layout) -> bool:
    rows = text.count(b"\n", layout.start, layout.end)
    kinds = layout.header.kinds
    return NUMBER in kinds and (rows >= 50 or (rows > 2 and DATE in kinds))


def _given(path: str, layout: Layout, options: Options) -> dict[str, list[int]]:
    """The columns that the user named as times or labels."""
    names, given = layout.header.names, {}
    by_position = layout.header.line is None or options.file_count == 1
    for role in (*KEY_ROLES, SISTER):
        found = select(options.columns.get(role, ()), names, by_position=by_position)
        if found is None and role != SISTER and options.file_count == 1 and not options.is_joined:
            raise InputError(
                f"{path} has no column {listing(options.columns[role])!r} for --column {role}=; "
                f"its columns are {listing(names, 30)}"
            )
        # Several columns can only be sisters; one may hold a long table's labels.
        if found and (role != SISTER or len(found) == 1):
            given[role] = found
    return given


def _as_text(layout: Layout, given: dict[str, list[int]]) -> set[int]:
    """Dates and labels are read as text, so that they keep their leading zeros."""
    names, kinds = layout.header.names, layout.header.kinds
    found = {column for role, columns in given.items() for column in columns if role != SISTER}
    for column, kind in enumerate(kinds):
        if kind != NUMBER:
            found.add(column)
        elif column < _EDGE_COLUMNS or column >= len(kinds) - _EDGE_COLUMNS:
            first = layout.sample[0][column].strip() if column < len(layout.sample[0]) else ""
            name = names[column]
            is_label = first.isdigit() and (key_role(name) or re.fullmatch(r"0\d\d+", first))
            if is_label or is_time_name(name) or ISSUE_WORDS & set(tokens(name)):
                found.add(column)
    return found


def _source(path: str, form: str, data: bytes, layout: Layout, options: Options) -> Source:
    given, around = _given(path, layout, options), layout.preamble + layout.footer
    numbers, words = split_codes(preamble.find_missing_codes(around))
    options = replace(options, missing_words=options.missing_words | words)
    table = read_columns(path, data, layout, _as_text(layout, given), options)
    notes: list[str] = []
    issue = find_issue_column(table, given)
    stamps, timing = find_times(table, given.get(TIME, []) if issue is None else [issue], notes)
    source = Source(path, form, stamps, [], has_header=layout.header.line is not None, notes=notes)
    source.missing = numbers
    preamble.apply_zone(stamps, layout.preamble, " ".join(map(table.name, timing)))
    source.spent = [(table.name(c), TIME if issue is None else ISSUE_TIME) for c in timing]
    valid, leads = ([], None) if issue is None else read_issues(table, source, issue, given)
    timing += valid
    keys = find_keys(table, source, given, timing, leads)
    source.spent += [(table.name(column), f"{role} labels") for role, column in keys.items()]
    spent = {*timing, *keys.values()}
    source.series = [_series(table, c) for c in range(len(table.arrays)) if c not in spent]
    _mask_by_quality(source, table, preamble.find_missing_qualities(around))
    _widen(source, table, keys, leads)
    if source.issues is not None and LEAD_TIME not in source.coords:
        stack_lead_columns(source, source.issues, table.name(timing[0]))
    _take_places(source)
    first_row = zip(layout.sample[0], layout.header.kinds[:_EDGE_COLUMNS], strict=False)
    remarks = [cell for cell, kind in first_row if kind == TEXT]
    preamble.read_preamble(source, layout.preamble, remarks, table.mark)
    _add_notes(source, table)
    return source


def _widen(source: Source, table: Columns, keys: dict[str, int], leads: np.ndarray | None) -> None:
    """Spread a long table's rows by their labels, with what the header and legend say of those."""
    labels = {role: table.text(column) for role, column in keys.items()}
    title = table.name(keys[VARIABLE]) if VARIABLE in keys else ""
    if title and (legend := preamble.find_legend(table.layout.preamble, title)):
        labels[VARIABLE] = np.array([legend.get(code, code) for code in labels[VARIABLE]], object)
    labels |= {} if leads is None else {LEAD_TIME: leads}
    widen(source, labels, _unit_column(table, source))
    for series in source.series if compact_name(title).startswith(("param", "var")) else ():
        if series.name.isdigit() and not meaning(series.name).quantity:
            series.quantity = OTHER  # Codes of parameters are no family of sisters.
    if LEAD_TIME in keys and source.coords[LEAD_TIME].dtype.kind in "fiu":
        below = table.layout.header.units[keys[LEAD_TIME]]
        unit = lead_unit(table.name(keys[LEAD_TIME])) or lead_unit(below or "")
        source.coords[LEAD_TIME].attrs = {"units": unit} if unit else {}


def _series(table: Columns, column: int) -> Series:
    values, fault = table.numbers(column)
    unit = table.layout.header.units[column]
    return Series(table.name(column), values, position=column + 1, unit=unit, fault=fault)


def _mask_by_quality(source: Source, table: Columns, declared: list[str]) -> None:
    """Blank the values that a column of quality codes, usually to their right, calls missing."""
    some = source.series[:JUDGED_COLUMNS]
    numeric = [s for s in some if s.data is not None and meaning(s.name).quantity != FLAG]
    for flags in (series for series in some if numeric and FLAG_WORDS & set(tokens(series.name))):
        column = int(flags.position or 0) - 1
        values = [numeric[0], *(s for s in numeric if int(s.position or 0) <= column)][-1]
        at, codes = pd.factorize(table.text(column))
        for index, code in enumerate(codes[:JUDGED_COLUMNS]):
            mask_flagged(values, at == index, code, code.lower() in declared, source.notes)


def _unit_column(table: Columns, source: Source) -> np.ndarray | None:
    """The unit of each row's value, where a column gives it."""
    for column, kind in enumerate(table.layout.header.kinds[:_EDGE_COLUMNS]):
        if kind == TEXT and compact_name(table.name(column)).endswith(tuple(UNIT_WORDS)):
            source.series = [series for series in source.series if series.position != column + 1]
            source.spent.append((table.name(column), "units"))
            return table.text(column)
    return None


def _take_places(source: Source) -> None:
    """Columns that repeat a station's area, latitude or longitude become coordinates."""
    for series in source.series[:_EDGE_COLUMNS] + source.series[_EDGE_COLUMNS:][-_EDGE_COLUMNS:]:
        role = place_role(series.name)
        if role is None or series.data is None or series.fault or role in source.coords:
            continue
        others = tuple(axis for axis, dim in enumerate(series.dims) if dim != STATION)
        low, high = (extreme.reduce(series.data, others) for extreme in (np.fmin, np.fmax))
        if np.array_equal(low, high, equal_nan=True) and not np.isnan(low).all():
            size = square_kilometres(series.unit or series.name) if role == "area" else 1.0
            source.coords[role] = xr.Variable([STATION] * low.ndim, low * size)
            source.spent.append((series.name, role))
            source.series = [other for other in source.series if other is not series]


def _add_notes(source: Source, table: Columns) -> None:
    layout = table.layout
    if table.mark == ",":
        source.notes.append(DECIMAL_COMMAS)
    if layout.footer:
        remark = layout.footer[0][:60]
        source.notes.append(f"the text below line {table.lines[-1]} is left out: {remark!r}")
