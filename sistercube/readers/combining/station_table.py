"""The table that gives each station its area, its place, its periods and other attributes."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import PERIODS, STATION, listing
from sistercube.errors import InputError
from sistercube.readers.formats.table.workbook import WORKBOOK_MARKS, read_sheets
from sistercube.readers.meaning.names import (
    compact_name,
    is_attribute_name,
    key_role,
    meaning,
    place_role,
    square_kilometres,
    without_brackets,
)
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.parsing import cells
from sistercube.readers.parsing.lines import SPACE, has_content, split
from sistercube.readers.parsing.text import decode_table, first_bytes, unpack

_PERIOD_NAMES = {"calibration": "calibrate", "training": "train", "prediction": "predict"}
_RANGES = {"area": (1e-9, 1e8), "latitude": (-90, 90), "longitude": (-360, 360)}


class StationIndex:
    """Finds a station among labels: by its own, or by the id that both carry in a longer name."""

    def __init__(self, labels: Iterable[object]) -> None:
        self.labels = [str(label) for label in labels]
        self.exact = {label: index for index, label in enumerate(self.labels)}
        self.by_id: dict[str, set[int]] = defaultdict(set)
        for label, index in self.exact.items():
            for key in self._ids(label):
                self.by_id[key].add(index)

    @staticmethod
    def _ids(label: str) -> set[str]:
        # A spreadsheet drops an id's leading zeros, so they do not count here.
        pieces = [piece for piece in re.split(r"[\W_]+", label) if re.search(r"\d{3}", piece)]
        if (said := meaning(label)).quantity == DISCHARGE and said.label:  # As in "Q_17".
            pieces = pieces or ["".join(said.label)]
        return {piece.lower().lstrip("0") for piece in (*pieces, label)}

    def find(self, *names: object) -> int | None:
        texts = [str(name) for name in names if name is not None]
        for text in texts:
            if text in self.exact:
                return self.exact[text]
        for text in texts:
            ids = self._ids(text)
            # One name must hold the other's id as a whole, or each must have no other id.
            found = {i for key in ids for i in self.by_id.get(key, ()) if len(self.by_id[key]) == 1}
            if len(found) == 1 and self._agrees(ids, next(iter(found))):
                return found.pop()
        return None

    def _agrees(self, ids: set[str], index: int) -> bool:
        theirs = self._ids(self.labels[index])
        mine, others = ({key for key in keys if key.isalnum()} for keys in (ids, theirs))
        return mine <= others or others <= mine


@dataclass
class StationTable:
    name: str
    labels: list[str]
    columns: dict[str, np.ndarray]

    def __post_init__(self) -> None:
        self.index = StationIndex(self.labels)

    def row(self, *names: object) -> int:
        """The row of the station that goes by any of these names."""
        found = self.index.find(*names)
        if found is None:
            raise InputError(
                f"station {next(n for n in names if n is not None)} is not in {self.name}, which "
                f"has {listing(self.labels)}; add a row for it, or leave out --stations"
            )
        return found

    def label(self, *names: str | None) -> str:
        """The table's label for a station, with the leading zeros that its own name has."""
        own = next(name for name in names if name is not None)
        row = self.index.find(*names)
        return own if row is None or own.lstrip("0") == self.labels[row] else self.labels[row]

    def coords(self, rows: int | Sequence[int | None]) -> dict[str, xr.Variable]:
        """The columns as coordinates: of one station, or of many, blank where there is no row."""
        dims, at = (
            ((), rows)
            if isinstance(rows, int)
            else ((STATION,), [-1 if r is None else r for r in rows])
        )
        blanks = {name: "" if name in PERIODS else np.nan for name in self.columns}
        return {n: xr.Variable(dims, np.append(v, blanks[n])[at]) for n, v in self.columns.items()}


def _cells(table: str | os.PathLike[str] | pd.DataFrame) -> tuple[str, list[list[str]]]:
    """The table's name, and its header and rows as text."""
    if isinstance(table, pd.DataFrame):
        is_labelled = table.index.name is not None or table.index.dtype.kind not in "iu"
        frame = (
            table.rename_axis(table.index.name or STATION).reset_index() if is_labelled else table
        )
        rows = [
            ["" if pd.isna(v) else f"{v:.15g}" if isinstance(v, float) else str(v) for v in row]
            for row in frame.itertuples(index=False)
        ]
        return "the stations table", [list(map(str, frame.columns)), *rows]
    path = Path(table).expanduser()
    first_bytes(path, 1)
    data = unpack(path)
    if data.startswith(WORKBOOK_MARKS):
        data = next(iter(read_sheets(path, data, None).values()))
    lines = [line for line in decode_table(path, data)[0].decode().split("\n") if has_content(line)]
    separator = next((s for s in "\t;,|" if lines and s in lines[-1]), SPACE)
    rows = [[cells.plain(cell) for cell in split(line, separator)] for line in lines]
    start = next((n for n, row in enumerate(rows) if any(map(_role, row[:200]))), 0)
    return str(path), rows[start:]


def _role(name: str) -> str | None:
    word = compact_name(name).removesuffix("period")
    period = _PERIOD_NAMES.get(word, word)
    return period if period in PERIODS else place_role(name) or {"areagages2": "area"}.get(word)


def read_stations(table: str | os.PathLike[str] | pd.DataFrame) -> StationTable:
    """Read a table of stations from a file or a DataFrame."""
    name, rows = _cells(table)
    header = rows.pop(0) if rows else []
    roles = {str(_role(title)): n for n, title in reversed(list(enumerate(header))) if _role(title)}
    if len(header) < 2 or not rows or not (roles or STATION in map(key_role, header)):
        raise InputError(
            f"{name} is not a table of stations: it needs a row for each, with its label and any "
            f"of area, latitude, longitude, {', '.join(PERIODS)}; it has {listing(header, 12)}"
        )
    for row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"{name}: the row of {row[0]!r} has more cells than the header; correct it"
            )
        row += [""] * (len(header) - len(row))
    keys = [n for n, title in enumerate(header) if key_role(title) == STATION]
    key = min(keys, key=lambda n: "nam" in header[n].lower(), default=0)
    labels = [row[key] for row in rows]
    if len(set(labels)) < len(labels):
        repeated = labels[int(pd.Index(labels).duplicated().argmax())]
        raise InputError(f"{name} has station {repeated!r} twice; keep one row for each")
    columns = {}
    for role, column in sorted(roles.items(), key=lambda item: item[1]):
        texts = [row[column] for row in rows]
        if role in PERIODS:
            columns[role] = np.array(["" if cells.is_missing(text) else text for text in texts])
        else:
            columns[role] = _numbers(name, header[column], role, texts, labels)
    for column, title in enumerate(header):
        attribute = re.sub(r"\W+", "_", without_brackets(title)).strip("_")
        if column != key and not _role(title) and is_attribute_name(attribute):
            columns |= _attribute(attribute, [row[column] for row in rows])
    return StationTable(name, labels, columns)


def _attribute(name: str, texts: list[str]) -> dict[str, np.ndarray]:
    """A further column under its name, if it holds numbers, and nothing otherwise."""
    mark = cells.proven_mark(texts) or "."
    values = np.array([cells.to_number(text, mark, frozenset()) for text in texts])
    values[np.isin(values, (-999, -9999))] = np.nan
    return {name: values} if np.isfinite(values).any() and not np.isinf(values).any() else {}


def _numbers(name: str, title: str, role: str, texts: list[str], labels: list[str]) -> np.ndarray:
    mark = cells.proven_mark(texts)
    if mark is None and any("," in text for text in texts):
        if role == "area":
            raise InputError(f"{name}: the commas in {title!r} are ambiguous; write 1234 or 1.234")
        mark = ","
    values = np.array([cells.to_number(text, mark or ".", frozenset()) for text in texts])
    values[np.isin(values, (-999, -9999))] = np.nan
    values *= square_kilometres(title) if role == "area" else 1.0
    wrong = (values < _RANGES[role][0]) | (values > _RANGES[role][1])
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{name}: {texts[row]!r} is not the {role} of station {labels[row]}; correct it"
        )
    return values
