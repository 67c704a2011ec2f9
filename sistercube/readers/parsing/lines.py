"""One line of a table: its cells, their kinds, and whether it is a row at all."""

import csv
import re
from dataclasses import dataclass
from functools import lru_cache

from sistercube.readers.parsing.cells import is_missing, is_number_shape, plain, shape
from sistercube.readers.parsing.dates import is_clock, is_date

#: Any run of blanks.
SPACE = " "
NUMBER, DATE, CLOCK, TEXT, EMPTY = "number", "date", "clock", "text", "empty"
#: Dates and labels are looked for among so many columns.
JUDGED_COLUMNS = 100
_COMMENT = re.compile(r'\s*(?:"?#(?!N/A|NV|[A-Z/0]+[!?])|//|%|!|```|[-=+|:_ ]{3,}$)')


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def split(line: str, separator: str) -> list[str]:
    """A line's cells, without their quotes."""
    if '"' not in line:
        return line.split(None if separator == SPACE else separator)
    if separator == SPACE:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return line.split(separator)


def kind(cell: str) -> str:
    return TEXT if len(cell) > 400 else _kind_of_shape(shape(cell))


@lru_cache(maxsize=4096)
def _kind_of_shape(form: str) -> str:
    form = shape(plain(form))
    if is_number_shape(form):
        return NUMBER
    if is_missing(form):
        return EMPTY
    return DATE if is_date(form) else CLOCK if is_clock(form) else TEXT


def has_content(line: str) -> bool:
    return bool(line.strip(' \t,;|"').strip()) and not is_comment(line)


@dataclass(frozen=True)
class RowPattern:
    """What the rows of a table look like. ``column`` holds a date, or else a number."""

    column: int
    #: The kinds of the first cells of a typical row, and how many cells it has.
    kinds: tuple[str, ...]
    width: int

    def fits(self, cells: list[str]) -> bool:
        """Whether a line could be a row."""
        enough = len(cells) > self.column and len(cells) >= min(self.width, 2)
        return enough and kind(cells[self.column]) == self.kinds[self.column]

    def matches(self, cells: list[str]) -> bool:
        """Whether a line is a row beyond doubt, with dates and numbers just where they belong."""
        pairs = [(its, kind(cell)) for its, cell in zip(self.kinds, cells, strict=False)]
        values = [found == its for its, found in pairs if its in (DATE, NUMBER) and found != EMPTY]
        is_whole = len(cells) >= self.width - self.kinds.count(EMPTY) and self.fits(cells)
        return is_whole and all(values) and len(values) > 1
