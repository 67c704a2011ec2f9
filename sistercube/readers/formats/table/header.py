"""Which of the lines above a table's rows holds the names, and which the units."""

import re
from collections import Counter
from dataclasses import dataclass, field

from sistercube.cube.names import LEAD_TIME
from sistercube.readers.meaning import vocabulary as words
from sistercube.readers.meaning.names import key_role, lead_unit, meaning, tokens, unit_in
from sistercube.readers.meaning.vocabulary import FLAG
from sistercube.readers.parsing.cells import plain
from sistercube.readers.parsing.lines import (
    CLOCK,
    DATE,
    EMPTY,
    NUMBER,
    SPACE,
    TEXT,
    RowPattern,
    has_content,
    kind,
    split,
)

_TIME_WORDS = words.TIME_WORDS.union(*words.DATE_PARTS.values())
_MOST_LINES = 4
_JUDGED_CELLS = 30


@dataclass
class Header:
    """A table's columns. Lines are counted from zero, and ``line`` is None without a header."""

    names: list[str]
    units: list[str | None]
    #: What the sampled rows hold in each column.
    kinds: list[str]
    line: int | None
    first_row: int
    #: A line that reads like a header but has the wrong number of cells.
    misfit: int | None = None
    #: Cells beyond the columns' names that describe the table, such as "Station: 17".
    remarks: list[str] = field(default_factory=list)
    #: How many cells most rows have, if there is a header.
    width: int = 0


def _column_kinds(sample: list[list[str]]) -> list[str]:
    width = Counter(map(len, sample)).most_common(1)[0][0]
    rows = [row for row in sample if len(row) == width][: 2 if width > 100 else None]
    found = ({kind(cell) for cell in column} for column in zip(*rows, strict=True))
    return [next(k for k in (DATE, NUMBER, CLOCK, TEXT, EMPTY) if k in its) for its in found]


def _cells(line: str, separator: str, width: int) -> list[str]:
    line = re.sub(r'^\s*("?)(?:#+|//|%|!)', r"\1", line)
    if separator != SPACE:
        return [plain(cell) for cell in split(line, separator)]
    cells = split(line, SPACE)
    if len(cells) != width:
        # A unit in brackets belongs to the name before it, and may hold blanks itself.
        cells = re.findall(
            r'(?:"[^"]*"|[^\s(\[]+|(?=[(\[]))(?:\s{0,9}(?:\([^)]{0,40}\)|\[[^]]{0,40}\]))*', line
        )
        cells = [cell.strip('"') for cell in cells if cell]
    wide = re.split(r"\s{2,}|\t", line.strip())
    return wide if len(cells) > width >= len(wide) > 1 else cells


def _is_time(name: str) -> bool:
    return not _TIME_WORDS.isdisjoint(tokens(name))


def _familiarity(cells: list[str]) -> int:
    """How many cells read like the names of columns."""

    def is_familiar(cell: str) -> bool:
        if unit_in(cell) is not None and not re.search(r"\w.*[(\[_ ]", cell):
            return False
        said = meaning(cell)
        return bool(said.quantity or said.origin or _is_time(cell) or key_role(cell))

    return sum(is_familiar(cell) for cell in cells[:_JUDGED_CELLS] if cell)


def _without_spare_cells(
    cells: list[str], kinds: list[str], sample: list[list[str]], separator: str
) -> list[str]:
    """Allow for doubled separators, and for "Date, Time" above one column that holds both."""
    if len(cells) == len(kinds) and (separator != "\t" or all(cells)):
        return cells
    named = [cell for cell in cells if cell]
    filled = [column for column, its in enumerate(kinds) if its != EMPTY]
    over_nothing = [c for c, its in zip(cells, kinds, strict=False) if c and its == EMPTY]
    is_shifted = any(cells[len(kinds) :]) or (
        separator == "\t"
        and _familiarity(over_nothing) > 0
        and meaning(over_nothing[0]).quantity != FLAG
    )
    if is_shifted and cells[0] and len(named) == len(filled):
        names = dict(zip(filled, named, strict=True))
        return [names.get(column, "") for column in range(len(kinds))]
    at = kinds.index(DATE) if DATE in kinds else len(cells)
    is_pair = len(cells) == len(kinds) + 1 > at + 1 and all(map(_is_time, cells[at : at + 2]))
    if is_pair and any(":" in row[at] for row in sample if len(row) > at) and CLOCK not in kinds:
        return [*cells[:at], " ".join(cells[at : at + 2]), *cells[at + 2 :]]
    return cells


def _match_to_columns(
    cells: list[str], kinds: list[str], sample: list[list[str]], separator: str
) -> list[str] | None:
    """A line's cells with one for each column, or None if they cannot be the columns' names."""
    cells = _without_spare_cells(cells, kinds, sample, separator)
    if len(cells) == len(kinds) - 1:
        if separator == SPACE and CLOCK in kinds:
            at = kinds.index(CLOCK)
            return [*cells[:at], "", *cells[at:]]
        # R writes no name above its row names, which are counts or dates.
        counts = all(row[0].isdigit() for row in sample) and not _is_time(cells[0])
        dated = kinds[0] == DATE and separator != "," and not any(map(_is_time, cells))
        if kinds[-1] != EMPTY and (dated or counts or (kinds[1] == DATE and _is_time(cells[0]))):
            return ["", *cells]
    unnamed = kinds[len(cells) :]
    if NUMBER in unnamed or DATE in unnamed:
        return None
    # Between blanks, only flags at the end of a row can be left out.
    extra = cells[len(kinds) :] if separator == SPACE else []
    if any(meaning(name).quantity != FLAG for name in extra) and len(extra) > 1:
        return None
    return cells + [""] * len(unnamed)


def _holds_values(cells: list[str], kinds: list[str]) -> bool:
    pairs = zip(cells[:_JUDGED_CELLS], kinds, strict=False)
    found = [kind(cell) for cell, its in pairs if its == NUMBER and cell != "1"]
    return found.count(NUMBER) > found.count(TEXT)


def find_header(
    above: list[str], sample: list[list[str]], separator: str, pattern: RowPattern
) -> Header:
    """Choose among the lines just above the rows. A damaged row among them stays a row."""
    kinds = _column_kinds(sample)
    first_row, misfit, is_adjacent = len(above), None, True
    options: dict[int, tuple[int, list[str]]] = {}
    lines: dict[int, list[str]] = {}
    for number in reversed(range(len(above))):
        line = above[number]
        cells = _cells(line, separator, len(kinds))
        if not any(cell.strip("-=+|:_`") for cell in cells):
            continue
        anchor = cells[pattern.column] if pattern.column < len(cells) else ""
        score = _familiarity(cells)
        if has_content(line) and len(cells) >= max(len(kinds) - 1, 2):
            is_row = pattern.fits(cells) or (
                _holds_values(cells, kinds) and re.search(r"\d", anchor)
            )
            if is_row and not score and any(score for score, _ in options.values()):
                break  # Values above a header end a small table of their own.
            if is_row and not score:
                first_row, options, lines, is_adjacent = number, {}, {}, True
                continue
        if len(lines) == _MOST_LINES or any(kind(c) == DATE for c in cells[:_JUDGED_CELLS]):
            break
        lines[number] = cells
        names = _match_to_columns(cells, kinds, sample, separator)
        if names is None:
            if score >= 2 and len(lines) == 1 and has_content(line) and any(map(_is_time, cells)):
                misfit = number
        elif (has_content(line) and is_adjacent) or (
            score >= 2 and any(map(_is_time, names[:_JUDGED_CELLS]))
        ):
            options[number] = (score, names)
        # Above a remark, as in a comment, only familiar names make a header.
        is_adjacent &= names is not None or not has_content(line) or any(map(unit_in, cells))
    if not options:
        blank = [""] * max(map(len, sample))
        kinds += [TEXT] * (len(blank) - len(kinds))
        return Header(blank, [None] * len(blank), kinds, None, first_row, misfit)

    def rank(number: int) -> tuple[int, bool, int]:
        """Of lines that are equally familiar, one of units or of weights holds no names."""
        describes = any(unit_in(c) or re.fullmatch(r"0\.\d+", c) for c in lines[number][:9])
        return options[number][0], not describes, number

    chosen = max(options, key=rank)
    names = options[chosen][1]
    below = [number for number in sorted(lines) if number > chosen]
    rows = (n for n in below if has_content(above[n]) and _holds_values(lines[n], kinds))
    first_row = next(rows, first_row)
    others = [lines[n] for n in (*below, chosen - 1) if n in lines and n < first_row]
    for cells in others[:1] if separator != SPACE else ():  # "Qual" may stand a line lower.
        lower = (cells + [""] * len(names))[: len(names)]
        names = [n or c * (meaning(c).quantity == FLAG) for n, c in zip(names, lower, strict=True)]
    width = len(kinds)
    remarks = names[width:] if any(re.search(r"\w: ?\S", name) for name in names[width:]) else []
    names = names[:width] if remarks else names
    kinds += [EMPTY] * (len(names) - width)
    units = _units(others, names, separator)
    return Header(names, units, kinds, chosen, first_row, remarks=remarks, width=width)


def is_header(line: str, separator: str, width: int) -> bool:
    """Whether a line is a header beyond doubt: all words, and one of them for the time."""
    cells = [cell for cell in _cells(line, separator, width) if cell]
    if any(kind(cell) != TEXT for cell in cells[:_JUDGED_CELLS]):
        return False
    return len(cells) >= max(width - 1, 2) and any(map(_is_time, cells[:_JUDGED_CELLS]))


def _units(lines: list[list[str]], names: list[str], separator: str) -> list[str | None]:
    for cells in lines:
        if separator == SPACE:
            cells = re.findall(r"\([^)]{0,40}\)|\[[^]]{0,40}\]|\S+", " ".join(cells))
            lacking = len(names) - len(cells)
            if lacking < 0 or not all(_is_time(name) or not name for name in names[:lacking]):
                continue
            cells = [""] * lacking + cells
        cells = (cells + [""] * len(names))[: len(names)]
        # "Rain_mm" and "T_min" have a word of time, but are none.
        are_times = (_is_time(n) and meaning(n).quantity not in words.QUANTITIES for n in names)
        found = [
            None if is_time else unit_in(c) for is_time, c in zip(are_times, cells, strict=True)
        ]
        for column, name in enumerate(names[:_JUDGED_CELLS]):
            found[column] = (
                lead_unit(cells[column]) if key_role(name) == LEAD_TIME else found[column]
            )
        if any(found):
            return found
    return [None] * len(names)
