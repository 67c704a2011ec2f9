"""The CSV files of a run."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES, limit_problems
from sistercube.cube.names import LEVEL, QUANTILE, TIME, problem_dims
from sistercube.cube.periods import sortable_times
from sistercube.cube.time import is_dated
from sistercube.pipeline.parts import blocks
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


class _Rows:
    """Formats one problem's rows in a single call, which is several times as fast as pandas.

    A NUL stands where the problem's labels go.
    """

    def __init__(self, time: Any, width: int) -> None:
        keys = sortable_times(time)
        form = "%s"
        parts = [keys]
        if is_dated(time):
            # One form for the whole column, which goes as far as its finest time needs.
            count = 3 if not (keys % 10**6).any() else 5 if not (keys % 100).any() else 6
            form = "".join(("%04d", "-%02d", "-%02d", "T%02d", ":%02d", ":%02d")[:count])
            parts = [keys // 100**5, *(keys // 100 ** (5 - n) % 100 for n in range(1, count))]
        times = [form % fields for fields in zip(*(part.tolist() for part in parts), strict=True)]
        numbers, blanks = ",".join([_NUMBER] * width), "," * (width - 1)
        self.filled = [f"{text},\0{numbers}\n" for text in times]
        self.empty = [f"{text},\0{blanks}\n" for text in times]

    def of(self, table: np.ndarray) -> str:
        held = np.flatnonzero(~np.isnan(table).all(axis=1))
        first, stop = (held[0], held[-1] + 1) if held.size else (0, 0)
        text = "".join(self.filled[first:stop]) % tuple(table[first:stop].ravel().tolist())
        return "".join([*self.empty[:first], text.replace("nan", ""), *self.empty[stop:]])


def write_prediction(bands: xr.Dataset, path: Path) -> None:
    """A row for each step and problem, written a few problems at a time."""
    quantiles = bands["predictive_quantile"]
    dims = problem_dims(quantiles)
    observed = bands["observed"].variable.set_dims({d: bands.sizes[d] for d in (*dims, TIME)})
    names = [f"q{np.format_float_positional(p)}" for p in bands[QUANTILE].values]
    rows = _Rows(bands.indexes[TIME], 1 + len(names))
    whole = {dim: (bands.sizes[dim],) for dim in dims}
    most = max(CHUNK_BYTES // (8 * bands.sizes[TIME] * len(names)), 1)
    with whole_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.write(_line([TIME, *dims, "observed", *names]) + "\n")
        for block in blocks(limit_problems(whole, most)):
            part = quantiles.variable.isel(block).transpose(*dims, TIME, QUANTILE)
            values = part.compute(scheduler="synchronous").values
            known = observed.isel(block).compute(scheduler="synchronous").values
            labels = [bands.get_index(dim)[block[dim]] for dim in dims]
            for index in np.ndindex(values.shape[:-2]):
                text = rows.of(np.column_stack([known[index], values[index]]))
                cells = [own[at] for own, at in zip(labels, index, strict=True)]
                file.write(text.replace("\0", _line([*cells, ""]) if dims else ""))


def write_scores(scores: xr.Dataset, path: Path) -> None:
    """A row for each level and problem, with what is known of the problem."""
    dims = [*problem_dims(scores["status"]), LEVEL]
    names = [name for name, v in scores.data_vars.items() if set(v.dims) <= set(dims)]
    names.sort(key=lambda name: (LEVEL not in scores[name].dims, name == "message"))
    plain = scores.reset_coords(drop=True)[names].compute(scheduler="synchronous")
    table = plain.to_dataframe([dim for dim in dims if dim in plain.dims]).reset_index()
    if "status" in table:
        table["status"] = np.array(scores["status"].attrs["flag_meanings"].split())[table["status"]]
    for name in table.select_dtypes(exclude=["number", "datetime", "timedelta"]):
        table[name] = table[name].map(as_text)
    with whole_file(path) as temporary:
        table.rename(columns=as_text).to_csv(temporary, index=False, float_format=_NUMBER)
