"""A table's rows as columns of cells or numbers, each row with the number of its line."""

import csv
import io
import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from sistercube.errors import InputError, warn
from sistercube.readers.formats.table.layout import Layout
from sistercube.readers.meaning.names import LONGEST_NAME
from sistercube.readers.options import DECIMAL_COMMAS, Options
from sistercube.readers.parsing import cells
from sistercube.readers.parsing.dates import LONGEST_DATE
from sistercube.readers.parsing.lines import CLOCK, DATE, NUMBER, SPACE, has_content, split

#: So many short rows are a habit of the program that wrote them; fewer are damage.
_HABIT = 3
_WIDE = 50
#: Parsing in one pass is quicker, and takes five times the memory of the text.
_ONE_PASS_BYTES = 2**25


@dataclass
class Columns:
    """The columns of one table. Those with dates or labels, and untidy ones, hold text."""

    path: str
    layout: Layout
    options: Options
    arrays: list[np.ndarray]
    lines: np.ndarray
    mark: str | None

    def name(self, column: int) -> str:
        return self.layout.header.names[column][:LONGEST_NAME] or f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        name = self.layout.header.names[column]
        named = f" ({name[:60]})" if name else ""
        return f"{self.path}, line {self.lines[row]}, column {column + 1}{named}"

    def sampled(self, column: int) -> list[str]:
        """A few cells from all through a column, as they are written."""
        return [cells.plain(row[column]) for row in self.layout.sample if len(row) > column] or [""]

    def keep(self, rows: np.ndarray) -> None:
        self.arrays, self.lines = [array[rows] for array in self.arrays], self.lines[rows]

    def text(self, column: int) -> np.ndarray:
        """A column as plain text, with "" where a cell is missing."""
        codes, values = cells.distinct(self.arrays[column])
        texts = [v if isinstance(v, str) else "" if v != v else f"{v:.15g}" for v in values]
        return np.array(texts, dtype=object)[codes]

    @cached_property
    def _table_mark(self) -> str | None:
        texts = (array for array in self.arrays if array.dtype == object)
        found = (
            cell.strip() for array in texts for cell in pd.unique(array) if isinstance(cell, str)
        )
        return self.mark or cells.proven_mark(found)

    def numbers(self, column: int) -> tuple[np.ndarray | None, str | None]:
        """A column's values, or None if it is text, and what is wrong with its first bad cell."""
        array = self.arrays[column]
        if array.dtype.kind in "fiu":
            values = array.astype(float, copy=False)
        else:
            codes, distinct = cells.distinct(array)
            texts = [cell for cell in distinct if isinstance(cell, str)]
            mark, doubt = self._mark_of(texts, has_numbers=len(texts) < len(distinct) - 1)
            if mark is None:
                return np.zeros(len(array)), (
                    f"{self.place(int(np.argmax(codes == distinct.index(doubt))), column)}: the "
                    f"mark in {doubt!r} is ambiguous, for decimals or for thousands; add "
                    "--decimal , or --decimal . (decimal= in Python)"
                )
            missing = self.options.missing_words
            values = np.array([cells.to_number(cell, mark, missing) for cell in distinct], float)[
                codes
            ]
        bad = np.isinf(values)
        if not bad.any():
            return values, None
        row = int(bad.argmax())
        text = str(array[row]).strip()[:60]
        what = "is infinite" if re.fullmatch(r"(?i)[-+]?inf(inity)?", text) else "is not a number"
        fault = (
            f"{self.place(row, column)}: {text!r} {what}; correct it, or, if it marks a missing "
            f"value, add --missing {text!r} (missing= in Python)"
        )
        # Cells such as "1.5 m3/s" are numbers gone wrong, and must not pass for remarks.
        is_numeric = np.isfinite(values).any() or re.match(r"[-+<>]?\d+([.,]\d|\s|$)", text)
        is_numeric = is_numeric and self.layout.header.kinds[column] not in (DATE, CLOCK)
        return (np.where(bad, np.nan, values) if is_numeric else None), fault

    def _mark_of(self, texts: list[str], has_numbers: bool) -> tuple[str | None, str]:
        if self.options.decimal or (has_numbers and self.mark):
            return self.mark, ""
        # A majority, so that one slip is the bad cell and not all the others.
        votes = [cells.proven_mark([cell]) for cell in texts[:200]]
        if (points := votes.count(".")) != (commas := votes.count(",")):
            return "." if points > commas else ",", ""
        mark = self.mark or cells.proven_mark(texts) or self._table_mark
        mark, doubt = (mark, "") if mark else cells.likely_mark(texts, self.layout.separator)
        return (
            (",", "") if mark is None and DECIMAL_COMMAS in self.options.habits else (mark, doubt)
        )


def read_columns(
    path: str, data: bytes, layout: Layout, as_text: set[int], options: Options
) -> Columns:
    """Read the rows. Regular ones go straight to pandas; others are tidied first."""
    kinds = layout.header.kinds
    sampled = (
        c.strip() for row in layout.sample for c, k in zip(row, kinds, strict=False) if k == NUMBER
    )
    mark = options.decimal or cells.proven_mark(sampled)
    words = [form for word in options.missing_words for form in (word, word.title(), word.upper())]
    settings: dict[str, Any] = {"decimal": mark or ".", "na_values": words or None}
    settings["low_memory"] = len(data) > _ONE_PASS_BYTES
    if mark is None and layout.separator != ",":
        settings["dtype"] = object  # Only all the cells can tell what 1.234 means.
    elif len(kinds) > _WIDE:
        settings["converters"] = dict.fromkeys(as_text, str)  # A dtype slows down every column.
    else:
        settings["dtype"] = dict.fromkeys(as_text, object)
    arrays = _read_regular_rows(data, layout, settings)
    if arrays is None:
        text, lines = _tidy_rows(path, data, layout)
        arrays = _parse(text, 0, "\t", None, {**settings, "quoting": csv.QUOTE_NONE})
    else:
        lines = np.arange(layout.first_line, layout.first_line + len(arrays[0]))
    return Columns(path, layout, options, arrays, lines, mark)


def _parse(
    data: bytes, start: int, separator: str, rows: int | None, settings: dict
) -> list[np.ndarray]:
    stream = io.BytesIO(data)
    stream.seek(start)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # `numbers` takes mixed columns
        frame = pd.read_csv(
            stream,
            sep=separator,
            header=None,
            nrows=rows,
            skip_blank_lines=False,
            skipinitialspace=True,
            **settings,
        )
    if frame.shape[1] <= _WIDE:
        return [column.to_numpy() for _, column in frame.items()]
    numbers = frame.select_dtypes("number")  # All at once is quicker than thousands of Series.
    arrays = dict(zip(numbers.columns, numbers.to_numpy(float).T, strict=True))
    return [arrays[c] if c in arrays else frame[c].to_numpy() for c in range(frame.shape[1])]


def _read_regular_rows(data: bytes, layout: Layout, settings: dict) -> list[np.ndarray] | None:
    """The columns, if each line has just the header's number of cells."""
    separator, width = layout.separator, len(layout.header.names)
    if separator in (SPACE, settings["decimal"]) or width < 2:
        return None
    body = np.frombuffer(data, np.uint8, layout.end - layout.start - 1, layout.start)
    starts, separators = [np.zeros(1, int)], int(data[layout.end - 1] == ord(separator))
    for start in range(0, len(body), 2**18):  # Blocks stay in the cache, and count quickly.
        block = body[start : start + 2**18]
        starts.append(np.flatnonzero(block == ord("\n")) + (start + 1))
        separators += int(np.count_nonzero(block == ord(separator)))
    rows = sum(map(len, starts))
    has_comment = data.find(b"#", layout.start, layout.end) >= 0
    line = layout.header.line
    title = None if line is None else data[: layout.start].split(b"\n")[line]
    has_header = title is not None and data.find(title, layout.start) >= 0
    if separators != rows * (width - 1) or has_comment or has_header:
        return None
    dates = None
    if layout.header.kinds[0] == DATE and isinstance(settings.get("dtype"), dict):
        dates = _leading_dates(body, np.concatenate(starts), separator)
    if dates is not None:  # One byte spares pandas a string for each row, which is half its work.
        settings = settings | {"dtype": settings["dtype"] | {0: "S1"}}
    try:
        arrays = _parse(data, layout.start, separator, rows, settings)
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        return None
    if (len(arrays[0]), len(arrays)) != (rows, width):
        return None
    return arrays if dates is None else [dates, *arrays[1:]]


def _leading_dates(body: np.ndarray, starts: np.ndarray, separator: str) -> np.ndarray | None:
    """The first cell of each line, cut straight from the text if all have one width."""
    width = body[: LONGEST_DATE + 3].tobytes().find(separator.encode())
    if width < 3 or starts[-1] + width >= len(body):
        return None
    letters = np.lib.stride_tricks.sliding_window_view(body, width + 1)[starts]
    is_end = letters == ord(separator)
    if np.count_nonzero(is_end) != len(starts) or not is_end[:, -1].all():
        return None
    is_quoted = letters[0, 0] == ord('"') and (letters[:, [0, -2]] == ord('"')).all()
    return cells.from_letters(letters[:, 1:-2] if is_quoted else letters[:, :-1])


def _tidy_rows(path: str, data: bytes, layout: Layout) -> tuple[bytes, np.ndarray]:
    """The rows alone, with tabs between their cells, and the numbers of their lines."""
    separator, header = layout.separator, layout.header
    width = len(header.names)
    needed = max(i for i, kind in enumerate(header.kinds) if kind in (NUMBER, DATE, CLOCK)) + 1
    stream = io.BytesIO(data[layout.start : layout.end])
    source = enumerate((line.decode().rstrip("\n") for line in stream), layout.first_line)
    result, numbers, short = io.BytesIO(), [], []
    edges = _edges(data, layout) if separator == SPACE else None
    for number, line in source:
        if not line[:1].isdigit() and not has_content(line):
            continue
        if separator not in (SPACE, "\t"):
            line = line.replace("\t", " ")
        if separator != SPACE and line.count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', line):
            raise InputError(f"{path}, line {number}: a quotation mark is never closed; remove it")
        row = split(line, separator)
        if '"' in line:
            row = [cell.replace("\t", " ") for cell in row]
        if edges and len(row) < width:
            row = _cut(line, edges) or row
        if row[0].strip() == header.names[0] and [cell.strip() for cell in row] == header.names:
            continue  # Files that were joined end to end repeat their header.
        if len(row) != width:
            if any(cells.is_number(cell.strip()) for cell in row[width:]):
                raise _ragged_error(
                    path, number, line, len(row), width, "quote or remove the extra separator"
                )
            # A row that ends with its date has no values, unless the file is cut short there.
            is_bare = header.kinds[: len(row)][-1:] == [DATE] and data.endswith(b"\n")
            if len(row) < needed and not is_bare:
                short.append((number, line, len(row)))
            row = list(chain(row[:width], [""] * (width - len(row))))
        result.write(("\t".join(row) + "\n").encode())
        numbers.append(number)
    if short and (len(short) < _HABIT or separator == SPACE):
        remedy = "the file is cut short" if short[0][0] == numbers[-1] else "a cell is lost"
        raise _ragged_error(path, *short[0], width, f"{remedy}: complete the row, or remove it")
    if short:
        warn(
            f"{path}: {len(short):,} rows end early, first at line {short[0][0]}; their last "
            "columns are taken for missing"
        )
    return result.getvalue(), np.array(numbers)


def _ragged_error(
    path: str, number: int, line: str, count: int, width: int, remedy: str
) -> InputError:
    return InputError(
        f"{path}, line {number} has {count} cells where the table has {width} columns "
        f"({line[:80]!r}); {remedy}"
    )


def _edges(data: bytes, layout: Layout) -> list[int] | None:
    """Where each column ends, if the table has fixed widths. Only then can a cell be blank."""
    lines = data[layout.start : min(layout.end, layout.start + 2**16)].decode(errors="ignore")
    found = [[m.end() for m in re.finditer(r"\S+", line)] for line in lines.splitlines()[:200]]
    count = sum(kind in (NUMBER, DATE, CLOCK) for kind in layout.header.kinds)
    full = [ends for ends in found if len(ends) == len(layout.header.names)]
    return full[0] if full and all(ends[:count] == full[0][:count] for ends in full) else None


def _cut(line: str, edges: list[int]) -> list[str] | None:
    """A line's cells at fixed widths, unless that would cut through one or leave a gap unshown."""
    row = [line[start:end].strip() for start, end in pairwise([0, *edges])]
    ends = {match.end() for match in re.finditer(r"\S+", line)}
    return row if ends <= set(edges) and "  " in line else None
