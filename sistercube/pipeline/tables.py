"""The CSV files of a run."""

import csv
import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES, limit_problems
from sistercube.cube.forecasts import valid_times
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, LEVEL, QUANTILE, TIME, problem_dims
from sistercube.cube.periods import sortable_times
from sistercube.cube.time import is_dated
from sistercube.pipeline.batches.cutting import Place, count_of, shape_of, tiles
from sistercube.pipeline.number_text import number_fields
from sistercube.storage.files import whole_file

_NUMBER = "%.9g"


def as_text(value: Any) -> Any:
    """Keep a name from a user's file from being taken for a formula by a spreadsheet."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    risky = isinstance(value, str) and (
        value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{value}" if risky else value


def _line(cells: list[Any]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(map(as_text, cells))
    return text.getvalue().removesuffix("\r\n")


def _time_texts(time: Any) -> list[str]:
    """Times in one form, which goes as far as the finest of them needs."""
    keys = sortable_times(time)
    form, parts = "%s", [keys]
    if is_dated(time):
        count = 3 if not (keys % 10**6).any() else 5 if not (keys % 100).any() else 6
        form = "".join(("%04d", "-%02d", "-%02d", "T%02d", ":%02d", ":%02d")[:count])
        parts = [keys // 100**5, *(keys // 100 ** (5 - n) % 100 for n in range(1, count))]
    return [form % fields for fields in zip(*(part.tolist() for part in parts), strict=True)]


def _lead_column(leads: pd.Index) -> tuple[str, np.ndarray]:
    """The header and the numbers of lead times, in the longest unit that makes them whole."""
    seconds = leads.total_seconds().to_numpy()
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60))
    unit, length = next((u for u in units if not (seconds % u[1]).any()), ("seconds", 1))
    return f"{LEAD_TIME} [{unit}]", (seconds // length).astype(int)


def _row_labels(bands: xr.Dataset) -> dict[str, Sequence[Any]]:
    """The columns that say what each of a problem's rows is for."""
    if ISSUE_TIME not in bands.dims:
        return {TIME: _time_texts(bands.indexes[TIME])}
    issues = bands.indexes[ISSUE_TIME]
    header, leads = _lead_column(bands.indexes[LEAD_TIME])
    return {
        ISSUE_TIME: np.repeat(_time_texts(issues), len(leads)).tolist(),
        header: np.tile(leads, len(issues)).tolist(),
        TIME: _time_texts(type(issues)(valid_times(bands).ravel())),
    }


def _as_bytes(texts: Sequence[str]) -> np.ndarray:
    """Texts as rows of bytes, padded with NUL."""
    encoded = np.array([text.encode(errors="replace") for text in texts], bytes)
    return encoded.view("u1").reshape(len(texts), -1)


def _rows(starts: np.ndarray, names: Sequence[Any], table: np.ndarray) -> bytes:
    """One problem's lines: the ``starts`` that all problems have, its names, and its numbers."""
    own = _as_bytes(["," + _line([*names, ""])[:-1] if names else "", "\n"])
    name, end = (np.broadcast_to(row, (len(table), len(row))) for row in own)
    cells = np.hstack([starts, name, number_fields(table).reshape(len(table), -1), end])
    return cells.tobytes().translate(None, b"\0")


def write_prediction(bands: xr.Dataset, path: Path) -> None:
    """A row for each step, or issue and lead time, of each problem; a few problems at a time."""
    axes = (ISSUE_TIME, LEAD_TIME) if ISSUE_TIME in bands.dims else (TIME,)
    dims = [dim for dim in problem_dims(bands["predictive_quantile"]) if dim not in axes]
    names = ["observed", *(f"q{_plain(p)}" for p in bands[QUANTILE].values)]
    variables = [bands["observed"].variable, bands["predictive_quantile"].variable]
    if "exceedance_probability" in bands:
        names += [f"p_above_{_plain(threshold)}" for threshold in bands["threshold"].values]
        variables.append(bands["exceedance_probability"].variable)
    labels = _row_labels(bands)
    starts = _as_bytes([",".join(map(str, row)) for row in zip(*labels.values(), strict=True)])
    whole = {dim: (bands.sizes[dim],) for dim in dims}
    most = max(CHUNK_BYTES // (8 * len(starts) * len(names)), 1)
    shape = {dim: max(lengths) for dim, lengths in limit_problems(whole, most).items()}
    with whole_file(path) as temporary, temporary.open("wb") as file:
        file.write(f"{_line([*labels, *dims, *names])}\n".encode())
        for block in tiles({dim: slice(0, bands.sizes[dim]) for dim in dims}, shape):
            sizes = shape_of(block) | {axis: bands.sizes[axis] for axis in axes}
            parts = [_columns(variable, block, sizes, len(starts)) for variable in variables]
            places = itertools.product(*(bands.get_index(dim)[block[dim]] for dim in dims))
            for cells, *columns in zip(places, *parts, strict=True):
                file.write(_rows(starts, cells, np.hstack(columns, dtype=float)))


def _plain(number: float) -> str:
    return np.format_float_positional(number, trim="-")


def _columns(variable: xr.Variable, block: Place, sizes: dict[str, int], rows: int) -> np.ndarray:
    """A block's values over (problem, row, column)."""
    part = variable.isel(block, missing_dims="ignore").compute(scheduler="synchronous")
    values = part.set_dims(sizes | dict(part.sizes)).values
    return values.reshape(count_of(block), rows, -1)


def write_scores(scores: xr.Dataset, path: Path) -> None:
    """A row for each level and problem, with what is known of the problem."""
    dims = [*problem_dims(scores.get("coverage", scores["status"])), LEVEL]
    names = [name for name, v in scores.data_vars.items() if set(v.dims) <= set(dims)]
    names.sort(key=lambda name: (LEVEL not in scores[name].dims, name == "message"))
    plain = scores.reset_coords(drop=True)[names].compute(scheduler="synchronous")
    table = plain.to_dataframe([dim for dim in dims if dim in plain.dims]).reset_index()
    for name in names:
        if {"flag_values", "flag_meanings"} <= set(attrs := scores[name].attrs):
            meanings = zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=True)
            table[name] = table[name].map(dict(meanings))
    if LEAD_TIME in table and table[LEAD_TIME].dtype.kind == "m":
        header, table[LEAD_TIME] = _lead_column(pd.Index(table[LEAD_TIME]))
        table = table.rename(columns={LEAD_TIME: header})
    write_table(table, path)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table's columns, with texts that a spreadsheet will not run."""
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "timedelta"]):
        table = table.assign(**{name: table[name].map(as_text)})
    with whole_file(path) as temporary:
        table.rename(columns=as_text).to_csv(temporary, index=False, float_format=_NUMBER)
