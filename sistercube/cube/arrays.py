"""What users hand in, as plain xarray: Datasets, pandas tables and Pint quantities."""

import re
from collections.abc import Hashable
from contextlib import suppress
from datetime import date
from typing import Any

import pandas as pd
import xarray as xr

from sistercube.cube.grids import with_own_grid_mapping
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    MEMBER_NAMES,
    QUANTILE,
    REPETITION,
    SISTER,
    SISTERS,
    STATION,
    TIME,
    Cube,
    listing,
)
from sistercube.cube.time import checked_time, without_zone
from sistercube.cube.units import canonical
from sistercube.errors import InputError

# The dimension that a column, or a level of the rows or the columns, stands for.
_DIMENSIONS = {
    **{name: name for name in (SISTER, QUANTILE, REPETITION, STATION, ISSUE_TIME, LEAD_TIME)},
    **dict.fromkeys((TIME, "date", "dates", "datetime", "timestamp", "valid_time"), TIME),
    **dict.fromkeys(MEMBER_NAMES, SISTER),
    **dict.fromkeys(("station_id", "gauge", "gauge_id", "site", "basin", "catchment"), STATION),
}
# What the columns of a wide table are, by the variable that it holds.
_COLUMNS = {SISTERS: SISTER, "predictive_quantile": QUANTILE}


def as_array(given: Any, variable: str, what: str) -> xr.DataArray:
    """`as_numbers`, on a time axis that is labelled, sorted and free of repeats."""
    return checked_time(as_numbers(given, variable, what), what)


def as_numbers(given: Any, variable: str, what: str) -> xr.DataArray:
    """A numeric DataArray from itself, from a Dataset that holds ``variable``, or from pandas."""
    if isinstance(given, xr.Dataset):
        if variable not in given:
            raise InputError(
                f"the Dataset given as {what} has no {variable!r}, only "
                f"{listing(given.data_vars)}; pass the variable itself"
            )
        given = with_own_grid_mapping(given)[variable]
    if isinstance(given, pd.Series | pd.DataFrame):
        given = _from_table(given, variable, what)
    if not isinstance(given, xr.DataArray):
        raise InputError(
            f"{what} must be an xarray.DataArray with a 'time' dimension, not "
            f"{type(given).__name__}; sistercube.read makes one from a file"
        )
    if given.dtype.kind not in "fiu":
        raise InputError(
            f"{what} must hold numbers, not {given.dtype}; convert with .astype(float)"
        )
    return without_pint(with_own_grid_mapping(given))


def as_dataset(given: Any, what: str) -> xr.Dataset:
    """A Dataset from itself, or from a DataFrame with a column for each variable."""
    if isinstance(given, pd.DataFrame):
        table = _indexed(given, what)
        if table.columns.nlevels > 1:
            raise InputError(
                f"the columns of {what} have {table.columns.nlevels} levels of names; keep the "
                "variables' names there, and move the others to the rows with .stack()"
            )
        given = xr.Dataset({name: _from_series(table[name], what) for name in table})
    if not isinstance(given, xr.Dataset):
        raise InputError(
            f"{what} must be an xarray.Dataset, not {type(given).__name__}; sistercube.read makes "
            "one from a file"
        )
    return without_pint(with_own_grid_mapping(given))


def without_pint(cube: Cube) -> Cube:
    """Pint quantities as plain arrays, with their units in the attribute ``units``."""
    cube = cube.copy(deep=False)
    own: Any = [cube.variable] if isinstance(cube, xr.DataArray) else cube.variables.values()
    for variable in (*own, *cube.coords.variables.values()):
        # `data` would read a file's values that have not been loaded yet.
        quantity = variable._data
        if hasattr(quantity, "magnitude") and not isinstance(variable, xr.IndexVariable):
            variable.data = quantity.magnitude
            variable.attrs = {**variable.attrs, "units": _spelling(quantity.units)}
    return cube


def _spelling(pint_units: Any) -> str:
    return canonical(f"{pint_units:~C}") or "1"


def _dimension(name: Hashable) -> str | None:
    return _DIMENSIONS.get(name.strip().lower()) if isinstance(name, str) else None


def _as_times(labels: pd.Index) -> pd.Index:
    """Dates from pandas periods, Python dates or ISO text. Anything else stays as it is."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    first = labels[0] if len(labels) and labels.dtype.kind in "OT" else None
    if isinstance(first, date) or (isinstance(first, str) and re.match(r"\d{4}-\d\d", first)):
        with suppress(ValueError, TypeError):
            return pd.to_datetime(labels, format="ISO8601")
    return labels


def _holds_times(labels: Any) -> bool:
    return isinstance(_as_times(pd.Index(labels[:1])), pd.DatetimeIndex | xr.CFTimeIndex)


def _indexed(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """The table with its dates, stations and the like as rows, named for their dimensions."""
    tops = list(table.columns.get_level_values(0))
    dims = [
        _dimension(name) or (TIME if _holds_times(table.iloc[:, at]) else None)
        for at, name in enumerate(tops)
    ]
    rows = [
        (_dimension(labels.name) or (TIME if _holds_times(labels) else labels.name), labels)
        for labels in map(table.index.get_level_values, range(table.index.nlevels))
    ]
    if len(rows) == 1 and rows[0][0] not in _DIMENSIONS.values():  # Steps, or mere row numbers.
        rows = [] if {TIME, ISSUE_TIME} & set(dims) else [(TIME, table.index)]
    rows += [(dim, pd.Index(table.iloc[:, at])) for at, dim in enumerate(dims) if dim]
    names = [dim for dim, _ in rows]
    if None in names or len(set(names)) < len(names):
        raise InputError(
            f"the rows of {what} are labelled by {listing(labels.name for _, labels in rows)}; "
            "keep one column of dates, and name any other level, as in "
            ".rename_axis(['station', 'time'])"
        )
    levels = [(_as_times(v) if dim in (TIME, ISSUE_TIME) else v).rename(dim) for dim, v in rows]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return table.loc[:, [dim is None for dim in dims]].set_axis(index)


def _from_table(given: pd.Series | pd.DataFrame, variable: str, what: str) -> xr.DataArray:
    """The column named ``variable``, the only column, or the columns along a dimension."""
    table = _indexed(given.to_frame(variable) if isinstance(given, pd.Series) else given, what)
    if variable in table.columns.get_level_values(0):
        table = pd.DataFrame(table[variable])
    else:
        table = table.loc[:, table.columns.get_level_values(0) != "observed"]
    for name, dtype in table.dtypes.items():
        if dtype.kind not in "fiu" and not hasattr(dtype, "units"):
            raise InputError(
                f"{what} must hold numbers, but the column {name!r} holds {dtype}; drop it, or "
                "convert it with .astype(float)"
            )
    along = _COLUMNS.get(variable)
    lone = along is None or along in table.index.names or list(table.columns) == [variable]
    if table.shape[1] == 1 and lone and _dimension(table.columns.name) is None:
        return _from_series(table.iloc[:, 0], what)
    columns = _column_labels(table.columns, along, what)
    units = {_spelling(dtype.units) for dtype in table.dtypes if hasattr(dtype, "units")}
    if len(units) > 1:
        raise InputError(f"the columns of {what} are in {listing(sorted(units))}; convert to one")
    values = (table.pint.dequantify() if units else table).to_numpy(float, na_value=float("nan"))
    return _labelled(values, [table.index, columns], units.pop() if units else None, what)


def _column_labels(columns: pd.Index, along: str | None, what: str) -> pd.Index:
    """The columns, named for their dimensions. Unnamed levels together label the sisters."""
    levels = [columns.get_level_values(level) for level in range(columns.nlevels)]
    named = [v.rename(dim) for v in levels if (dim := _dimension(v.name)) not in (None, along)]
    others = [v for v in levels if _dimension(v.name) in (None, along)]
    if not columns.size or (others and along is None):
        raise InputError(
            f"{what} have the columns {listing(columns) or 'of dates alone'}; pass one of them, "
            "or say that they are stations with .rename_axis(columns='station')"
        )
    if others:
        parts = zip(*others, strict=True)
        own = others[0] if len(others) == 1 else pd.Index("/".join(map(str, p)) for p in parts)
        if along == QUANTILE:  # As in prediction.csv: q0.05.
            with suppress(ValueError):
                own = pd.Index([float(str(name).removeprefix("q")) for name in own])
        named.append(own.rename(along))
    return named[0] if len(named) == 1 else pd.MultiIndex.from_arrays(named)


def _from_series(series: pd.Series, what: str) -> xr.DataArray:
    units = getattr(series.dtype, "units", None)
    series = series if units is None else series.pint.magnitude
    numeric = series.dtype.kind in "fiu"
    values = series.to_numpy(float, na_value=float("nan")) if numeric else series.to_numpy()
    return _labelled(values, [series.index], None if units is None else _spelling(units), what)


def _labelled(values: Any, axes: list[pd.Index], units: str | None, what: str) -> xr.DataArray:
    """An array with a dimension for each level of each axis."""
    dims = [axis.name if axis.nlevels == 1 else f"axis {n}" for n, axis in enumerate(axes)]
    array = xr.DataArray(values, dims=dims, attrs={"units": units} if units else {})
    for dim, axis in zip(dims, axes, strict=True):
        if axis.nlevels == 1:
            array = array.assign_coords({dim: axis})
            continue
        if not axis.is_unique:
            raise InputError(
                f"{axis[axis.duplicated()][0]} is duplicated in {what}; keep one value for each"
            )
        coords = xr.Coordinates.from_pandas_multiindex(axis.remove_unused_levels(), dim)
        array = array.assign_coords(coords).unstack(dim)
    for dim, labels in list(array.indexes.items()):
        if getattr(labels, "tz", None) is not None:
            array = array.assign_coords({dim: without_zone(labels, str(dim))})
    return array
