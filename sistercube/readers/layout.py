"""Find the table in a text: its separator, its header, and where its rows start and end."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from sistercube.errors import InputError
from sistercube.readers import limits
from sistercube.readers.cells import is_missing, plain
from sistercube.readers.header import Header, find_header
from sistercube.readers.lines import DATE, NUMBER, SPACE, TEXT, RowPattern, has_content, kind, split

_SEPARATORS = (";", "\t", "|", ",", SPACE)
_SAMPLE_LINES = 8
_SAMPLE_CHARACTERS = 400
_FOOTER_LINES = 50


@dataclass
class Layout:
    """Where a table lies in its text, and what a sample of its rows looks like."""

    separator: str
    header: Header
    #: The offsets of the rows in the text, and the number of the first one's line.
    start: int
    end: int
    first_line: int
    sample: list[list[str]]
    preamble: list[str]
    footer: list[str]


def _lines(data: bytes, start: int = 0) -> Iterator[tuple[int, str]]:
    """Each line with its offset."""
    while start < len(data):
        end = data.find(b"\n", start)
        end = len(data) if end < 0 else end
        yield start, data[start:end].decode()
        start = end + 1


def _lines_backwards(data: bytes) -> Iterator[tuple[int, str]]:
    end = len(data)
    while end > 0:
        start = data.rfind(b"\n", 0, end) + 1
        yield start, data[start:end].decode()
        end = start - 1


def _sample(data: bytes) -> list[str]:
    """Lines from the end and from all through the text, most of which are rows."""
    last = (item for item in _lines_backwards(data) if has_content(item[1]))
    found = dict(islice(last, _SAMPLE_LINES))
    for part in range(1, _SAMPLE_LINES):
        start = data.find(b"\n", len(data) * part // _SAMPLE_LINES) + 1
        found.update(item for item in islice(_lines(data, start), 1) if has_content(item[1]))
    return [found[start] for start in sorted(found)]


def _separator(lines: list[str]) -> str:
    """The separator that leaves the most lines with whole numbers and dates for cells."""

    def merit(separator: str) -> tuple[int, int]:
        rows = broken = 0
        for line in lines:
            cells = split(line[:_SAMPLE_CHARACTERS], separator)
            cells = cells[:-1] if len(line) > _SAMPLE_CHARACTERS else cells
            kinds = [kind(cell) for cell in cells]
            if len(cells) > 1 and {NUMBER, DATE} & set(kinds):
                rows += 1
                texts = (cell for cell, its in zip(cells, kinds, strict=True) if its == TEXT)
                broken += any(re.fullmatch(r"[-+\d.,;:/|\s]*\d[-\d.,;:/|\s]*", t) for t in texts)
        return rows, broken

    present = [s for s in _SEPARATORS if any(s in line for line in lines)]
    merits = {separator: merit(separator) for separator in present}
    most = max((rows for rows, _ in merits.values()), default=0)
    if not most:
        return next((s for s in present if all(s in line for line in lines)), SPACE)
    usable = [separator for separator in present if merits[separator][0] > most * 0.6]
    return min(usable, key=lambda separator: merits[separator][1] > merits[separator][0] / 2)


def _pattern(rows: list[list[str]]) -> RowPattern | None:
    votes: Counter[tuple[int, str]] = Counter()
    widths = {}
    for cells in rows:
        kinds = [kind(cell) for cell in cells[:100]]
        if DATE not in kinds and kind(cells[-1]) == DATE:
            kinds = [kind(cell) for cell in cells]
        anchor = next((wanted for wanted in (DATE, NUMBER) if wanted in kinds), None)
        if anchor is not None:
            votes[kinds.index(anchor), anchor] += kinds.count(NUMBER) + 2 * (anchor == DATE)
            widths[kinds.index(anchor), anchor] = len(cells)
    if not votes:
        return None
    best = votes.most_common(1)[0][0]
    return RowPattern(*best, widths[best])


def find_layout(path: str, data: bytes, separator: str | None = None) -> Layout:
    """Find the table among titles, comments and footers."""
    lines = _sample(data)
    separator = separator or _separator(lines)
    for line in lines:
        if (
            count := len(line.split()) if separator == SPACE else line.count(separator) + 1
        ) > limits.MAX_COLUMNS:
            raise InputError(
                f"{path} has {count:,} columns, above the limit of {limits.MAX_COLUMNS:,}; a "
                "table has a row for each time step, and NetCDF suits larger ensembles"
            )
    rows = [split(line, separator) for line in lines]
    pattern = _pattern(rows)
    if pattern is None:
        raise InputError(
            f"{path} holds no rows of data; a table needs a row for each time step, with numbers "
            "in columns set apart by commas, semicolons, tabs or spaces"
        )
    sample = [cells for cells in rows if pattern.fits(cells)]
    head = _head(path, data, separator, pattern)
    above = [line for _, line in head[:-1]]
    header = find_header(above, sample, separator, pattern)
    if header.line is None and separator == "\t" and above and "\t" not in above[-1]:
        spaced = find_layout(path, data, SPACE)  # Some files mix tabs and spaces.
        if spaced.header.line is not None:
            return spaced
    if header.misfit is not None:
        raise InputError(
            f"{path}, line {header.misfit + 1}: the header {above[header.misfit][:80]!r} does not "
            f"match the {pattern.width} columns of line {len(head)}; give each column one name, "
            "and use a separator that is in neither names nor numbers"
        )
    end, footer = _footer(data, head[-1][0], separator, pattern)
    first = header.first_row
    preamble = above[: first if header.line is None else header.line]
    return Layout(separator, header, head[first][0], end, first + 1, sample, preamble, footer)


def _head(path: str, data: bytes, separator: str, pattern: RowPattern) -> list[tuple[int, str]]:
    """The lines down to the first of three rows in a run."""
    head: list[tuple[int, str]] = []
    run: list[int] = []
    longest: list[int] = []
    others = 0
    for item in _lines(data):
        head.append(item)
        if not has_content(item[1]):
            continue
        if pattern.fits(split(item[1], separator)):
            run = [*run, len(head)]
            longest = max(run, longest, key=len)
        else:
            run, others = [], others + 1
        if len(run) == 3:
            break
        if others > limits.MAX_PREAMBLE_LINES:
            raise InputError(
                f"{path} has no table in its first {limits.MAX_PREAMBLE_LINES:,} lines; remove "
                "the text above it, or start those lines with #"
            )
    return head[: longest[0]]


def _footer(data: bytes, start: int, separator: str, pattern: RowPattern) -> tuple[int, list[str]]:
    """Where the rows end, and the totals and remarks below. A damaged last row is still a row."""
    footer: list[str] = []
    for offset, line in _lines_backwards(data):
        if not has_content(line):
            continue
        cells = split(line, separator)
        cell = plain(cells[pattern.column]) if len(cells) > pattern.column else plain(cells[0])
        is_row = pattern.fits(cells) or re.fullmatch(r"\d\S*(\s[\d:]*)?", cell)
        # Where rows have no dates, the first value of the last ones may well be missing.
        is_row = is_row or (pattern.kind == NUMBER and is_missing(cell))
        if is_row or offset <= start or len(footer) == _FOOTER_LINES:
            return min(offset + len(line.encode()) + 1, len(data)), footer
        footer.insert(0, line)
    return len(data), footer
