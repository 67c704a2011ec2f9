"""Tables of forecasts: a column for the time of issue, and lead times or valid times beside it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, TIME
from sistercube.errors import InputError
from sistercube.readers.formats.table.columns import Columns
from sistercube.readers.formats.table.preamble import apply_zone
from sistercube.readers.formats.table.times import find_times
from sistercube.readers.meaning import vocabulary as words
from sistercube.readers.meaning.forecasts import (
    issue_or_valid_error,
    set_single_issue,
    split_valid_times,
)
from sistercube.readers.meaning.names import key_role, lead_unit, meaning, tokens, without_unit
from sistercube.readers.parsing.lines import DATE, JUDGED_COLUMNS
from sistercube.readers.source import Series, Source, Stamps

_ANY_ISSUE_WORDS = words.ISSUE_WORDS | words.VAGUE_ISSUE_WORDS
_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}"
_LEAD_COLUMN = re.compile(r"(?i)([a-z_ .+-]*?)(\d+(?:\.\d+)?)[ _]?([a-z]*)")


def find_issue_column(table: Columns, given: dict[str, list[int]]) -> int | None:
    """The column that holds the time of issue. With ``--column time=`` alone there is none."""
    if ISSUE_TIME in given or TIME in given:
        return given.get(ISSUE_TIME, [None])[0]
    names = table.layout.header.names[:JUDGED_COLUMNS]
    if not any(_ANY_ISSUE_WORDS.intersection(tokens(name)) for name in names):
        return None
    dated = _date_columns(table)
    has_lead = LEAD_TIME in given or LEAD_TIME in map(key_role, names)
    said = {column: set(tokens(names[column])) for column in dated}
    plain = [c for c in dated if said[c] & words.ISSUE_WORDS]
    vague = [c for c in dated if said[c] & words.VAGUE_ISSUE_WORDS and "valid" not in said[c]]
    others = [c for c in dated if c not in (plain or vague)[:1]]
    if plain or not vague:
        return plain[0] if plain else None
    if others:  # A start beside an end is a step's, and a forecast has several steps.
        has_end = any(said[column] & {"end", "stop", "to"} for column in others)
        dates = pd.DataFrame({column: table.text(column) for column in (vague[0], others[0])})
        has_steps = len(dates.drop_duplicates()) > dates[vague[0]].nunique()
        return vague[0] if has_steps and not has_end else None
    if has_lead and "forecast" in said[vague[0]]:
        raise issue_or_valid_error(table.path, names[vague[0]])
    return vague[0] if has_lead else None


def _date_columns(table: Columns) -> list[int]:
    """The columns of dates, also as compact digits or, under a telling name, as Excel's serials."""

    def holds_dates(column: int) -> bool:
        is_named = bool(words.TIME_WORDS & set(tokens(table.name(column))))
        pattern = _COMPACT_DATE + r"|[1-7]\d{4}([.,]\d+)?" * is_named
        return all(re.fullmatch(pattern, cell) for cell in table.sampled(column))

    kinds = table.layout.header.kinds[:JUDGED_COLUMNS]
    return [column for column, kind in enumerate(kinds) if kind == DATE or holds_dates(column)]


def read_issues(
    table: Columns, source: Source, issue: int, given: dict[str, list[int]]
) -> tuple[list[int], np.ndarray | None]:
    """Give a source whose stamps are the times of issue its valid times, if a column holds them.

    Returns the columns that were used, and each row's lead time if the valid times give it.
    """
    dated = [column for column in _date_columns(table) if column != issue]
    # A date that never changes is that of the export.
    valid_named = [column for column in dated if "valid" in table.name(column).lower()]
    dated = valid_named or [column for column in dated if len(set(table.text(column))) > 1]
    if source.stamps.calendar is None:
        raise InputError(f"{table.place(0, issue)}: a time of issue must be a date; correct it")
    source.issues = source.stamps
    if not (columns := given.get(TIME, dated[:1])):
        return [], None
    valid, used = find_times(table, columns, source.notes)
    source.spent += [(table.name(column), "valid time") for column in used]
    if len(valid.values) != len(source.stamps.values) or valid.calendar is None:
        raise InputError(
            f"{table.place(0, columns[0])}: each row needs a valid time that is a date"
        )
    apply_zone(valid, table.layout.preamble, table.name(columns[0]))
    if np.ptp(source.stamps.values) == 0:
        issues, source.issues, source.stamps = source.stamps, None, valid
        set_single_issue(source, issues)
        return used, None
    issued, leads = split_valid_times(source.stamps, valid)
    if (early := leads < np.timedelta64(0)).any():
        raise InputError(
            f"{valid.place(int(early.argmax()))}: the valid time lies before the issue; remove "
            "such rows, or name both with --column issue_time=NAME --column time=NAME"
        )
    source.issues = source.stamps = replace(source.stamps, values=issued, offsets=None)
    return used, leads


def stack_lead_columns(source: Source, issues: Stamps, issue_name: str) -> None:
    """Stack columns such as ``day_1, day_2`` or ``+6h, +12h``, in a table without lead times."""
    found: dict[float, Series] = {}
    forms = set()
    for series in source.series:
        match = _LEAD_COLUMN.fullmatch(without_unit(series.name))
        if match and series.data is not None:
            is_lead = lead_unit(series.name) or re.search(r"(?i)lead|lt|step|\+", match[1])
            if is_lead or (not match[1] and any(len(s.dims) > 1 for s in source.series)):
                found[float(match[2])] = series
                forms.add((match[1], match[3], lead_unit(series.name)))
    if len(forms) != 1:
        raise InputError(
            f"{issues.place(0)} holds a time of issue, and no column is known as the lead time or "
            "the valid time; name it with --column lead_time=NAME or --column time=NAME, or, if "
            f"the values are valid at their issue, add --column 'time={issue_name}'"
        )
    columns, unit = list(found.values()), forms.pop()[2]
    source.coords[LEAD_TIME] = xr.Variable(LEAD_TIME, list(found), {"units": unit} if unit else {})
    forecast = Series(
        "forecast",
        np.stack([series.data for series in columns], -1),
        (*columns[0].dims, LEAD_TIME),
        unit=columns[0].unit or meaning(columns[0].name).unit,
        fault=next((series.fault for series in columns if series.fault), None),
    )
    source.spent += [(series.name, LEAD_TIME) for series in columns]
    source.series = [s for s in source.series if all(s is not c for c in columns)] + [forecast]
