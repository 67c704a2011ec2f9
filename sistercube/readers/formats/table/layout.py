"""Find the table in a text: its separator, its header, and where its rows start and end."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from sistercube.errors import InputError
from sistercube.readers import limits
from sistercube.readers.formats.table.header import Header, find_header, is_header
from sistercube.readers.meaning.names import meaning
from sistercube.readers.meaning.vocabulary import FLAG, OTHER
from sistercube.readers.parsing.cells import is_missing, plain
from sistercube.readers.parsing.lines import (
    DATE,
    JUDGED_COLUMNS,
    NUMBER,
    SPACE,
    TEXT,
    RowPattern,
    has_content,
    kind,
    split,
)

_SEPARATORS = (";", "\t", "|", ",", SPACE)
_SAMPLE_LINES = 6
_SAMPLE_CHARACTERS = 400
_FOOTER_LINES = 50
#: So many lines above a header may look like rows.
_STRAY_ROWS = 3
_UNPARTED = re.compile(r"(?=.*\d)[-+\d.,;:/|\s]*")
_TOTAL = re.compile(r"(?i)total|sum|mean|average|m[iu][nm]|max|count|moy|mittel|gesamt|m[eé]dia")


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


def _merit(lines: list[str], separator: str) -> tuple[int, int]:
    """How many lines a separator turns into rows, and in how many it leaves numbers unparted."""
    rows = broken = 0
    for line in lines:
        cells = split(line[:_SAMPLE_CHARACTERS], separator)
        cells = cells[:-1] if len(line) > _SAMPLE_CHARACTERS else cells
        kinds = [kind(cell) for cell in cells]
        if len(cells) > 1 and (NUMBER in kinds or DATE in kinds):
            rows += 1
            texts = (cell for cell, its in zip(cells, kinds, strict=True) if its == TEXT)
            broken += any(map(_UNPARTED.fullmatch, texts))
    return rows, broken


def _separators(lines: list[str]) -> list[str]:
    """The separators that could be the table's, the likeliest first."""
    present = [s for s in _SEPARATORS if any(s in line for line in lines)]
    if len(present) == 1:
        return present
    merits = {separator: _merit(lines, separator) for separator in present}
    most = max((rows for rows, _ in merits.values()), default=0)
    if not most:
        return [next((s for s in present if all(s in line for line in lines)), SPACE)]
    usable = [separator for separator in present if merits[separator][0] > most * 0.6]
    words = (word for line in lines for word in line[:_SAMPLE_CHARACTERS].split() if "," in word)
    if "," in usable and SPACE in usable and all(kind(word) == NUMBER for word in words):
        usable.append(usable.pop(usable.index(",")))  # Its commas may all be decimal marks.
    return sorted(usable, key=lambda separator: merits[separator][1] > merits[separator][0] / 2)


def _pattern(rows: list[list[str]]) -> RowPattern | None:
    """The kind of line that holds the most numbers."""
    votes: Counter[tuple[int, str]] = Counter()
    fullest: dict[tuple[int, str], tuple[int, RowPattern]] = {}
    for cells in rows:
        kinds = [kind(cell) for cell in cells[:JUDGED_COLUMNS]]
        if DATE not in kinds and cells and kind(cells[-1]) == DATE:
            kinds = [kind(cell) for cell in cells]
        if anchor := next((wanted for wanted in (DATE, NUMBER) if wanted in kinds), None):
            key, weight = (kinds.index(anchor), anchor), kinds.count(NUMBER) + 2 * (anchor == DATE)
            votes[key] += weight
            if weight > fullest.get(key, (0,))[0]:
                fullest[key] = weight, RowPattern(key[0], tuple(kinds), len(cells))
    return fullest[votes.most_common(1)[0][0]][1] if votes else None


def find_layout(
    path: str, data: bytes, separator: str | None = None, by_position: bool = False
) -> Layout:
    """Find the table among titles, comments and footers. A header decides between separators.

    If the user gives columns ``by_position``, a header that does not match them is passed over.
    """
    lines = _sample(data)
    outcomes: list[Layout | InputError] = []
    for candidate in [separator] if separator else _separators(lines):
        try:
            layout = _layout(path, data, lines, candidate, by_position)
        except InputError as error:
            outcomes.append(error)
            continue
        if sum(map(bool, layout.header.names)) > 1:
            return layout
        outcomes.append(layout)
    if isinstance(outcomes[0], InputError):
        raise outcomes[0]
    return outcomes[0]


def _layout(path: str, data: bytes, lines: list[str], separator: str, by_position: bool) -> Layout:
    count = max((line.count(separator) + 1 for line in lines), default=0)
    if count > limits.MAX_COLUMNS and separator == SPACE:
        count = max(len(line.split(None, limits.MAX_COLUMNS)) for line in lines)
    if count > limits.MAX_COLUMNS:
        raise InputError(
            f"{path} has more columns than the limit of {limits.MAX_COLUMNS:,}; a table has a row "
            "for each time step, and NetCDF suits larger ensembles"
        )
    rows = [split(line, separator) for line in lines]
    pattern = _pattern(rows)
    if pattern is None:
        raise InputError(
            f"{path} holds no rows of data; a table needs a row for each time step, with numbers "
            "in columns set apart by commas, semicolons, tabs or spaces"
        )
    sample = [cells for cells in rows if pattern.fits(cells)]
    if not sample:
        raise InputError(f"{path} holds no table, only {lines[-1][:60]!r}; check the file")
    start = _start(data, separator, pattern)
    head = _head(path, data, start, separator, pattern)
    above = [line for _, line in head[:-1]]
    # Lines that only look like rows must not be taken for damaged ones.
    shown = [
        "" if at < start and pattern.fits(split(line, separator)) else line
        for at, line in head[:-1]
    ]
    header = find_header(shown, sample, separator, pattern)
    if _has_surplus_names(header, data, head[-1][0], separator):
        blank = [""] * header.width
        kinds = header.kinds[: header.width]
        header = Header(blank, [None] * len(blank), kinds, None, header.first_row, header.line)
    if header.misfit is not None and not by_position:
        raise InputError(
            f"{path}, line {header.misfit + 1}: the header {above[header.misfit][:80]!r} does not "
            f"match the {pattern.width} columns of line {len(head)}; give each column one name, "
            "with a separator that is in neither names nor numbers, or give the roles by position, "
            "as in --column observed=2"
        )
    if NUMBER not in header.kinds and DATE not in header.kinds:
        raise InputError(f"{path} holds no table: its rows differ in length; check the file")
    end, footer = _footer(data, head[-1][0], separator, pattern)
    first = header.first_row
    preamble = [line for number, line in enumerate(above[:first]) if number != header.line]
    preamble += header.remarks
    return Layout(separator, header, head[first][0], end, first + 1, sample, preamble, footer)


def _has_surplus_names(header: Header, data: bytes, start: int, separator: str) -> bool:
    """Whether a series is named that no row has a cell for, so that any name may be misplaced."""
    surplus = [meaning(name) for name in header.names[header.width :][:JUDGED_COLUMNS] if name]
    if not any(said.origin or said.quantity not in (None, FLAG, OTHER) for said in surplus):
        return False
    cell = (
        rb"[ \t]*\S+[ \t]+(?=\S)"
        if separator == SPACE
        else rb"[^\n%b]*%b" % ((re.escape(separator).encode(),) * 2)
    )
    return re.compile(rb"(?m)^(?:%b){%d}" % (cell, header.width)).search(data, start) is None


def _start(data: bytes, separator: str, pattern: RowPattern) -> int:
    """Where to look for rows from. A few lines that look like rows may stand above the header."""
    rows = {0: 0}  # How many follow each line at which the table may start.
    start = 0
    headers: set[str] = set()
    for offset, line in islice(_lines(data), limits.MAX_PREAMBLE_LINES):
        if not has_content(line):
            continue
        if pattern.fits(split(line, separator)):
            rows[start] += 1
            if rows[start] > _STRAY_ROWS:
                break
        elif line not in headers:
            is_named = is_header(line, separator, pattern.width)
            is_title = not headers and line.rstrip(separator).endswith(":")  # such as "Values:"
            headers |= {line} if is_named else set()
            if rows[start] and (is_named or is_title):
                start, rows[offset] = offset, 0
    return max(rows, key=rows.__getitem__)


def _head(
    path: str, data: bytes, start: int, separator: str, pattern: RowPattern
) -> list[tuple[int, str]]:
    """The lines down to the first sure row, or the first of three likely ones in a run."""
    head: list[tuple[int, str]] = []
    run: list[int] = []
    longest: list[int] = []
    others = 0
    for item in _lines(data):
        head.append(item)
        if not has_content(item[1]) or item[0] < start:
            continue
        cells = split(item[1], separator)
        if pattern.fits(cells):
            run = [*run, len(head)]
            if pattern.matches(cells):
                return head[: run[0]]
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
    return head[: longest[0]] if longest else head


def _footer(data: bytes, start: int, separator: str, pattern: RowPattern) -> tuple[int, list[str]]:
    """Where the rows end, and the totals and remarks below. A damaged last row is still a row."""
    footer: list[str] = []
    for offset, line in _lines_backwards(data):
        if not has_content(line):
            continue
        cells = split(line, separator)
        cell = (
            plain(cells[pattern.column])
            if len(cells) > pattern.column
            else plain("".join(cells[:1]))
        )
        has_values = len(cells) >= pattern.width > 1 and NUMBER in map(kind, cells[:JUDGED_COLUMNS])
        is_row = pattern.fits(cells) or bool(re.fullmatch(r"\d\S*(\s[\d:]*)?", cell))
        is_row = is_row or (has_values and separator != SPACE and not _TOTAL.search(line))
        # Where rows have no dates, the first value of the last ones may well be missing.
        is_row = is_row or (DATE not in pattern.kinds and is_missing(cell))
        if is_row or offset <= start or len(footer) == _FOOTER_LINES:
            return min(offset + len(line.encode()) + 1, len(data)), footer
        footer.insert(0, line)
    return len(data), footer
