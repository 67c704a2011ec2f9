"""Rows whose columns a format fixes, as numbers and times that know their place in the file."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sistercube.errors import InputError
from sistercube.readers.formats.common.file import File, Lines
from sistercube.readers.parsing import cells, dates
from sistercube.readers.source import Stamps


def split(line: str, separator: str | None) -> list[str]:
    """A line's cells, without quotes. Without a separator, any white space parts them."""
    if separator is None:
        return line.replace('"', " ").split()
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A cell of many megabytes, which the count of cells will then refuse.
        return [line]


def split_header(line: str) -> tuple[list[str], str | None]:
    """A header's names in lower case, and its separator."""
    separator = max("\t;,|", key=line.count) if re.search(r"[\t;,|]", line) else None
    names = split(line.rstrip(" \t;,"), separator)
    return [cells.plain(name).lower() for name in names], separator


def _regular_cells(
    lines: Lines, width: int, separator: str | None, optional: int
) -> np.ndarray | None:
    """The cells of lines that are all alike, cut in one pass. None if they need a closer look."""
    text, count = f"{separator or ' '}\0{separator or ' '}".join(lines.texts), len(lines)
    if not count or '"' in text:
        return None
    found = [*text.split(separator), "\0"]
    size = len(found) // count
    is_regular = len(found) == size * count and found[size - 1 :: size].count("\0") == count
    if not is_regular or not width - optional <= size - 1 <= width:
        return None
    return np.array(found, dtype=object).reshape(count, size)[:, :-1]


def _plain_numbers(column: np.ndarray) -> np.ndarray | None:
    """A column's values, if each cell is empty or a number as programs write them."""
    texts = column.tolist()
    try:
        values = np.fromiter(map(float, [text or "nan" for text in texts]), float, len(texts))
    except ValueError:
        return None
    return None if "_" in "".join(texts) else values  # Python reads 1_5 as fifteen.


def to_float(text: object) -> float:
    """A number of a header, with either decimal mark, or NaN."""
    try:
        value = float(str(text).replace(",", "."))
    except ValueError:
        return np.nan
    return value if np.isfinite(value) else np.nan


@dataclass
class Rows:
    """Columns of text by name. ``numbers`` are those of the lines, or of whatever ``kind`` is."""

    file: File
    columns: dict[str, np.ndarray]
    numbers: Sequence[int]
    kind: str = "line"

    @classmethod
    def from_cells(
        cls, file: File, names: Sequence[str], rows: Sequence[Sequence[str]], numbers: Sequence[int]
    ) -> "Rows":
        table = np.array(rows, dtype=object).reshape(len(rows), len(names))
        return cls(file, dict(zip(names, table.T, strict=True)), numbers)

    @classmethod
    def from_lines(
        cls,
        file: File,
        lines: Lines,
        names: Sequence[str],
        separator: str | None = None,
        *,
        optional: int = 0,
        more: bool = False,
    ) -> "Rows":
        """Cut lines into the named cells.

        The last ``optional`` cells may be absent. With ``more``, further ones are dropped.
        """
        width, rows = len(names), []
        if (table := _regular_cells(lines, width, separator, optional)) is not None:
            return cls(file, dict(zip(names, table.T, strict=False)), lines.numbers)
        for number, line in lines:
            row = split(line, separator)
            if len(row) != width:
                if len(row) < width - optional or not (more or not "".join(row[width:]).strip()):
                    raise InputError(
                        f"{file.place(number)}: {line.strip()[:60]!r} has {len(row)} cells, where "
                        f"the format has {width}; correct the line, or remove it"
                    )
                row = row[:width] + [""] * (width - len(row))
            rows.append(row)
        return cls.from_cells(file, names, rows, lines.numbers)

    @classmethod
    def from_table(cls, file: File, lines: Lines) -> "Rows":
        """The rows below a header, by its names in lower case. It may repeat between them."""
        header = lines.texts[0]
        body = Lines.of((n, line) for n, line in lines if line != header and line[0] != "#")
        return cls.from_lines(file, body, *split_header(header))

    def __len__(self) -> int:
        return len(self.numbers)

    def place(self, row: int) -> str:
        return f"{self.file.path}, {self.kind} {self.numbers[row]}"

    def position(self, name: str) -> int | None:
        """A column's place in the rows, counted from one."""
        return list(self.columns).index(name) + 1 if name in self.columns else None

    def text(self, name: str) -> np.ndarray:
        """A column without padding. One that is absent is empty."""
        if name not in self.columns:
            return np.full(len(self), "", object)
        column = self.columns[name]
        whole = "".join(column.tolist())
        if whole.isascii() and not any(mark in whole for mark in ' \t\n="'):
            return column
        if whole.isascii() and "=" not in whole:
            return np.array(list(map(str.strip, column.tolist())), dtype=object)
        codes, distinct = cells.distinct(column)
        return np.array(distinct, dtype=object)[codes]

    def has_code(self, name: str, *codes: str) -> np.ndarray:
        """Where a column of flags holds one of these codes, which are in lower case."""
        if name not in self.columns:
            return np.zeros(len(self), bool)
        rows, distinct = cells.distinct(self.columns[name])
        found = (re.sub(r"[.,]0+$", "", str(cell).lower()) for cell in distinct)
        return np.array([code in codes for code in found], bool)[rows]

    def groups(self, *names: str) -> Iterable[tuple[tuple[str, ...], "Rows"]]:
        """The rows of each combination of labels in these columns, in the file's order."""
        labels = [self.text(name) for name in names]
        if len(self) and all(label.tolist().count(label[0]) == len(self) for label in labels):
            yield tuple(label[0] for label in labels), self
            return
        numbers = np.asarray(self.numbers)
        found = pd.Series(numbers).groupby(labels, sort=False).indices.values()
        for rows in sorted(found, key=lambda rows: rows[0]):
            columns = {name: column[rows] for name, column in self.columns.items()}
            key = tuple(label[rows[0]] for label in labels)
            yield key, replace(self, columns=columns, numbers=numbers[rows].tolist())

    def values(
        self, name: str, missing: Iterable[float] = (), words: Mapping[str, float] | None = None
    ) -> tuple[np.ndarray, str | None]:
        """A column's numbers, with NaN for the missing codes, and the fault of its first bad cell.

        ``words`` are the format's own, in lower case, with the value that each stands for.
        """
        column = self.columns.get(name, np.full(len(self), "", object))
        values = _plain_numbers(column)
        if values is None:
            values = self._spelt(column, words or {})
        fault = None
        if (bad := np.isinf(values)).any():
            row = int(bad.argmax())
            text = column[row].strip()[:60]
            remedy = f"if it marks a missing value, add --missing {text!r} (missing= in Python)"
            if re.fullmatch(r"[-+]?\d+,\d{3}", text) and "." not in "".join(column):
                remedy = "if its comma is decimal, add --decimal , (decimal= in Python)"
            fault = f"{self.place(row)}: {text!r} is not a number; correct it, or {remedy}"
        for code in missing:
            # A code such as -999.9 may have passed through single precision.
            if (marked := np.isclose(values, code, rtol=1e-7, atol=0)).any():
                bad |= marked
                self.file.notes.append(f"{code:g} marks missing values")
        return np.where(bad, np.nan, values), fault

    def _spelt(self, column: np.ndarray, words: Mapping[str, float]) -> np.ndarray:
        """Numbers among words, or with decimal commas. A cell that is neither is infinite."""
        options = self.file.options
        codes, found = cells.distinct(column)
        texts = [str(text) for text in found]
        # No format writes thousands apart, so a point is decimal, whatever other files have.
        has_commas = not any("." in text for text in texts) and "," in (
            options.decimal or cells.proven_mark(texts) or cells.likely_mark(texts, ";")[0] or ""
        )
        mark, slips = (",", set(" '’.")) if has_commas else (".", set(" '’,"))
        values = []
        for text in texts:
            value = cells.to_number(text, mark, options.missing_words)
            is_slip = value == value and not slips.isdisjoint(text)
            values.append(words.get(text.lower(), np.inf if is_slip else value))
        return np.array(values, dtype=float)[codes]

    def required(self, name: str) -> np.ndarray:
        """A column of whole numbers that has no gaps, such as a year."""
        values = self.values(name)[0]
        if (bad := ~(np.abs(values) < 1e9) | (values % 1 != 0)).any():
            row = int(bad.argmax())
            raise InputError(
                f"{self.place(row)}: {name} is {self.columns[name][row][:60]!r}, not a whole "
                "number; correct it"
            )
        return values.astype("int64")

    def times(self, *names: str) -> Stamps:
        """The times that these columns spell when they are put side by side."""
        if not len(self):
            return Stamps(np.zeros(0, "int64"))
        is_single = len(names) == 1 and names[0] in self.columns
        text = cells.of_one_width(self.columns[names[0]]) if is_single else None
        if text is None:
            joined = map(" ".join, zip(*map(self.text, names), strict=True))
            text = np.array([cell.rstrip() or "?" for cell in joined], dtype=object)
        options = self.file.options
        if re.match(r"\d{4}-\d\d-\d\d|\d{12}", text[0]):  # --date-format is for other files.
            options = replace(options, date_format=None)
        return dates.parse(text, self.place, options, self.file.notes)

    def times_from_parts(self, **names: str) -> Stamps:
        """Times from the columns that hold the ``year``, ``month``, ``day`` and so on."""
        if not len(self):
            return Stamps(np.zeros(0, "int64"))
        parts = {part: self.required(name) for part, name in names.items()}
        return dates.from_fields(
            parts, self.place, lambda row: " ".join(str(part[row]) for part in parts.values())
        )
