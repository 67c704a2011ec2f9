"""Long tables, whose rows are told apart by station, sister, lead time or variable."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, STATION, TIME, listing
from sistercube.cube.time import DAY
from sistercube.errors import InputError
from sistercube.readers import limits
from sistercube.readers.formats.table.columns import Columns
from sistercube.readers.formats.table.preamble import find_legend
from sistercube.readers.meaning.names import compact_name, key_role, meaning, unit_in
from sistercube.readers.meaning.vocabulary import DISCHARGE, FLAG, OTHER, VALUE_WORDS, VARIABLE
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.lines import JUDGED_COLUMNS, NUMBER, TEXT
from sistercube.readers.source import Series, Source


def find_keys(
    table: Columns,
    source: Source,
    given: dict[str, list[int]],
    timing: list[int],
    leads: np.ndarray | None,
) -> dict[str, int]:
    """The columns that label the rows, by role. A station that never changes is the file's id.

    ``leads`` are the rows' lead times, if their valid times gave them.
    """
    names, kinds = table.layout.header.names, table.layout.header.kinds
    free = [column for column in range(min(len(names), JUDGED_COLUMNS)) if column not in timing]
    candidates = [
        (role, columns[0]) for role, columns in given.items() if role not in (TIME, ISSUE_TIME)
    ]
    named = [(key_role(names[c]), c) for c in free if key_role(names[c]) not in (None, *given)]
    # A code is a better label than a name, and a gauge's than its site's.
    named.sort(key=lambda item: ("nam" in names[item[1]].lower(), "station" not in names[item[1]]))
    candidates += [(str(role), column) for role, column in named]
    if not source.has_header and free and free[0] == 0 and timing and _is_id(table):
        candidates.append((STATION, 0))
    candidates += [(VARIABLE, column) for column in free if kinds[column] == TEXT]
    keys: dict[str, int] = {}
    if source.issues is not None and leads is None:
        candidates += [(LEAD_TIME, c) for c in free if compact_name(names[c]) in ("step", "lt")]
    if source.issues is not None and leads is None and LEAD_TIME in dict(candidates):
        keys[LEAD_TIME] = next(column for role, column in candidates if role == LEAD_TIME)
        leads = table.text(keys[LEAD_TIME])
    is_coded = VARIABLE in dict(named)
    if (
        STATION not in dict(candidates)
        and not is_coded
        and np.all(np.diff(source.stamps.values) > 0)
    ):
        return keys
    groups = pd.factorize(source.stamps.values)[0]
    if leads is not None:
        groups = pd.factorize(groups * len(groups) + pd.factorize(leads)[0])[0]
    for role, column in candidates:
        has_legend = role == VARIABLE and bool(find_legend(table.layout.preamble, names[column]))
        is_unique = groups.max() + 1 == len(groups)
        if (
            role in keys
            or column in keys.values()
            or (is_unique and role != STATION and not has_legend)
        ):
            continue
        codes, labels = pd.factorize(table.text(column))
        finer = pd.factorize(groups * len(labels) + codes)[0]
        if role == VARIABLE and not _are_variables(labels) and not key_role(names[column]):
            continue
        is_label = kinds[column] != NUMBER or role == LEAD_TIME or "".join(labels).isdigit()
        few = len(labels) <= len(codes) / 2
        # Stations need not overlap in time; other labels show by telling rows apart.
        if is_label and (
            finer.max() > groups.max()
            or has_legend
            or (role == STATION and few and _is_named(names[column], given))
        ):
            keys[role], groups = column, finer
        elif role == STATION and len(labels) == 1 and labels[0]:
            keys[role] = column
        if keys.get(role) == column and "" in labels:
            place = table.place(int(np.argmax(table.text(column) == "")), column)
            raise InputError(f"{place}: the row has no {role}; give it one, or remove the row")
    return keys


def _is_named(name: str, given: dict[str, list[int]]) -> bool:
    return STATION in given or compact_name(name) not in ("id", "location", "feature")


def _is_id(table: Columns) -> bool:
    cells = {row[0].strip() for row in table.layout.sample}
    return all(cell.isalnum() and len(cell) >= 4 for cell in cells) and len(table.arrays) > 2


def _are_variables(labels: np.ndarray) -> bool:
    """Whether labels are names such as a wide table's columns have."""
    meanings = [meaning(label) for label in labels if len(label) > 1 or label == "Q"]
    is_plain = (said.quantity not in (None, FLAG, OTHER) and not said.label for said in meanings)
    return any(is_plain) or any(said.origin == OBSERVED for said in meanings)


def _state_unit(source: Source, series: Series, stated: np.ndarray) -> None:
    """Give a series the unit that its rows state."""
    found = list(dict.fromkeys(unit_in(text) for text in pd.unique(stated) if text))
    if len(found) > 1:
        series.fault = (
            f"{source.path}: the rows of {series.name!r} differ in unit ({listing(found)}); bring "
            "them to one, or give each unit a file of its own"
        )
    series.unit = series.unit or next(iter(found), None)


def widen(source: Source, labels: dict[str, np.ndarray], stated: np.ndarray | None) -> None:
    """Give each label of a long table its own series, or its place along a dimension.

    ``stated`` holds each row's unit, if the table has a column for that.
    """
    is_of_sisters = SISTER in labels
    if is_of_sisters and VARIABLE not in labels and _are_variables(pd.unique(labels[SISTER])):
        labels[VARIABLE] = labels.pop(SISTER)
    for series in source.series if VARIABLE not in labels and stated is not None else ():
        said = meaning(series.name)
        is_value = said.quantity == DISCHARGE or (said.origin and not said.quantity)
        if (
            stated is not None
            and not said.unit
            and (is_value or compact_name(series.name) in VALUE_WORDS)
        ):
            _state_unit(source, series, stated)
    if STATION in labels and (labels[STATION] == labels[STATION][0]).all():
        source.station = labels.pop(STATION)[0]
    if not labels and source.issues is None:
        return
    stamps, along = source.stamps, TIME if source.issues is None else ISSUE_TIME
    codes, coords = {}, {}
    for dim in (VARIABLE, SISTER, along, STATION, LEAD_TIME):
        if dim == along:
            codes[dim], coords[dim] = pd.factorize(_common_times(source, labels))
        elif dim in labels:
            codes[dim], coords[dim] = _factorize(labels[dim], dim)
    shape = tuple(len(values) for values in coords.values())
    cells = _checked_cells(source, codes, shape)
    first_rows = np.unique(codes[along], return_index=True)[1]
    source.stamps = replace(
        stamps, values=coords.pop(along), offsets=None, place=lambda i: stamps.place(first_rows[i])
    )
    if source.issues is not None and stamps.offsets is not None:  # Issues keep their zone.
        source.stamps.values, source.stamps.offsets = (
            stamps.values[first_rows],
            stamps.offsets[first_rows],
        )
    source.issues = source.issues and source.stamps
    source.series = [_spread(series, cells, shape, tuple(codes)) for series in source.series]
    if VARIABLE in coords:
        _split_variables(source, coords.pop(VARIABLE), is_of_sisters)
        for code, series in enumerate(source.series):
            if stated is not None:
                _state_unit(source, series, stated[codes[VARIABLE] == code])
    source.coords |= {dim: xr.Variable(dim, values) for dim, values in coords.items()}


def _factorize(labels: np.ndarray, dim: str) -> tuple[np.ndarray, np.ndarray]:
    codes, distinct = pd.factorize(labels)
    if dim == LEAD_TIME:
        if distinct.dtype.kind == "m":
            leads = distinct.astype("m8[ns]")
        elif np.isnan(
            leads := pd.to_numeric([x.replace(",", ".") for x in distinct], errors="coerce")
        ).any():
            # Such as "1 days" and "6h". A bare number among them would pass for nanoseconds.
            texts = [text if re.search("[a-zA-Z:]", text) else "" for text in distinct]
            leads = pd.to_timedelta(texts, errors="coerce").to_numpy("m8[ns]")
        if not pd.isna(leads).any():
            leads, order = np.unique(leads, return_inverse=True)
            return order[codes], leads
    return codes, distinct.astype(str)


def _common_times(source: Source, labels: dict[str, np.ndarray]) -> np.ndarray:
    """Times in UTC, or dates if each label is read once a day at an hour of its own."""
    stamps = source.stamps
    if source.issues is not None:
        return stamps.in_utc()
    if stamps.calendar is None or not (stamps.values % DAY).any():
        return stamps.values
    days = stamps.values // DAY
    if pd.DataFrame({**labels, TIME: days}).duplicated().mean() > 0.1:
        return stamps.in_utc()
    return days * DAY + stamps.values[0] % DAY


def _checked_cells(
    source: Source, codes: dict[str, np.ndarray], shape: tuple[int, ...]
) -> np.ndarray:
    """Each row's place in the flattened cube."""
    along = TIME if TIME in codes else ISSUE_TIME
    rows = len(codes[along])
    if (np.prod(shape, dtype=float) - rows) * len(source.series) > limits.MAX_ABSENT_VALUES:
        sizes = " by ".join(f"{size:,} {dim}" for dim, size in zip(codes, shape, strict=True))
        raise InputError(
            f"{source.path}: {rows:,} rows would be spread over {sizes}, beyond the limit of "
            f"{limits.MAX_ABSENT_VALUES:,} empty values; check which columns hold the labels"
        )
    cells = np.ravel_multi_index(tuple(codes.values()), shape)
    repeated = pd.Index(cells).duplicated()
    if repeated.any():
        row = int(repeated.argmax())
        usual = (STATION, SISTER) if along == TIME else (LEAD_TIME, SISTER, STATION)
        lacking = next((dim for dim in usual if dim not in codes), LEAD_TIME)
        earlier = source.stamps.place(int(np.argmax(cells == cells[row])))
        raise InputError(
            f"{source.stamps.place(row)}: duplicate {along.removesuffix('_time')}"
            f"{' for this ' * (len(codes) > 1)}{listing(dim for dim in codes if dim != along)}, "
            f"first seen at "
            f"{earlier.removeprefix(source.path + ', ')}; keep one row for each, or "
            f"name the column that tells them apart, as in --column {lacking}=NAME"
        )
    return cells


def _spread(
    series: Series, cells: np.ndarray, shape: tuple[int, ...], dims: tuple[str, ...]
) -> Series:
    if series.data is None:
        return series
    values = np.full(shape, np.nan)
    values.reshape(-1)[cells] = series.data
    said = meaning(series.name)
    # Observations and forcing are repeated for each sister and lead time.
    is_simulated = said.origin != OBSERVED and said.quantity in (None, DISCHARGE)
    for dim in (SISTER,) if ISSUE_TIME in dims else (SISTER, LEAD_TIME):
        if dim in dims and not (
            is_simulated and (said.origin or dim == LEAD_TIME or shape[dims.index(dim)] == 1)
        ):
            low, high = (extreme.reduce(values, dims.index(dim)) for extreme in (np.fmin, np.fmax))
            if np.array_equal(low, high, equal_nan=True):
                values, dims = low, tuple(other for other in dims if other != dim)
    return replace(series, data=values, dims=dims)


def _split_variables(source: Source, labels: np.ndarray, is_of_sisters: bool) -> None:
    numeric = [s for s in source.series if s.data is not None and not np.isnan(s.data).all()]
    values = [s for s in numeric if compact_name(s.name) in VALUE_WORDS]
    values = values or [s for s in numeric if meaning(s.name).quantity not in (FLAG, OTHER)]
    if len(values) != 1:
        raise InputError(
            f"{source.path} has a row for each of {listing(labels)}, so it needs just one column "
            "of values, named 'value'; or name the labels with --column sister=NAME or "
            "--column station=NAME"
        )
    whole = values[0]
    unit = whole.unit or meaning(whole.name).unit
    source.spent.append((whole.name, "values"))
    source.series = []
    for label, data in zip(labels.tolist(), whole.data, strict=True):
        series = Series(label, data, whole.dims[1:], unit=unit, fault=whole.fault)
        said = meaning(label)
        if is_of_sisters and not said.origin and not said.quantity:
            series.origin = SISTER
        source.series.append(series)
