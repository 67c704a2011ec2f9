"""What a cell of text holds: a number in any of its spellings, or a missing value."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

MISSING_WORDS = {"", ".", "?", "\\n", "na", "nan", "-nan", "n/a", "n.a.", "n.a", "#n/a", "#na"}
MISSING_WORDS |= {"<na>", "null", "none", "nd", "n.d.", "n/d", "s/d", "nodata", "no data"}
MISSING_WORDS |= {"missing", "m", "mq", "lacune", "lücke", "#nv"}
# What the USGS writes in place of a value: ice, equipment, season, backwater and so on.
MISSING_WORDS |= {"ice", "eqp", "ssn", "bkw", "dis", "mnt", "rat", "fld"}
_TO_NINES = str.maketrans("012345678", "9" * 9)
_GROUPED = r"9{1,3}(?:([ '’.,])999)(?:\1(?:999))*"
_NUMBER_SHAPE = re.compile(rf"[-+]?(?:(?:9+|{_GROUPED})(?:\.9*|,9+)?|[.,]9+)(?:[eEdD][-+]?9+)?")
_PROVES = {
    mark: re.compile(
        rf"[-+]?(?:(?:0?|\d{{4,}}|[\d '’{other}]*[ '’{other}]\d{{3}})[{mark}]\d+"
        rf"|\d+[{mark}](?:\d{{1,2}}|\d{{4,}})|\d+[{mark}]\d*[eEdD][-+]?\d+"
        rf"|\d{{1,3}}(?:[{other}]\d{{3}}){{2,}})"
    )
    for mark, other in (".,", ",.")
}
_SPELT_WITH = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '’{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(mark + "dD", ".ee", " '’" + other) for mark, other in (".,", ",.")}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


def plain(cell: str) -> str:
    """A cell without padding, and with ASCII for wide digits, hard spaces and minus signs."""
    if not cell.isascii():
        cell = re.sub("[−–—]", "-", unicodedata.normalize("NFKC", cell)).replace("\ufeff", "")
    cell = cell.strip()
    # Exporters write ="0123" to keep a spreadsheet from dropping the zero.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def shape(cell: str) -> str:
    """A cell with a nine for each digit. A column has few shapes, however long it is."""
    return cell.translate(_TO_NINES)


@lru_cache(maxsize=4096)
def is_number_shape(form: str) -> bool:
    return _NUMBER_SHAPE.fullmatch(form) is not None


def is_number(cell: str) -> bool:
    return len(cell) < 400 and is_number_shape(shape(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS or not cell.strip("-*")


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only, as 1,234 cannot."""
    for cell in cells:
        for mark, proof in _PROVES.items():
            if ("," in cell or "." in cell) and len(cell) < 400 and proof.fullmatch(cell):
                return mark
    return None


def likely_mark(cells: list[str], separator: str) -> tuple[str | None, str]:
    """The decimal mark where no cell proves one, or None with a cell that could be either."""
    doubtful = next(filter(None, map(_EITHER_WAY.fullmatch, cells)), None)
    if doubtful is None:
        return ".", ""
    # Beside 987, 1.234 looks like a thousand and more; beside 1.987 it does not.
    among_hundreds = any(re.fullmatch(r"[1-8]\d\d|9[0-8]\d", cell) for cell in cells)
    if doubtful[1] == ".":
        mark = "." if separator == "," or not among_hundreds else None
    elif among_hundreds:
        mark = "." if separator == "," else None
    else:
        mark = "," if separator == ";" else None
    return mark, doubtful[0]


def distinct(cells: np.ndarray) -> tuple[np.ndarray, list[str | float]]:
    """A column's distinct cells, made plain, and the index of each row's cell among them."""
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    return codes, [plain(value) if isinstance(value, str) else value for value in values]


def of_one_width(cells: np.ndarray) -> np.ndarray | None:
    """Cells that fill one width, as dates mostly do, and need no tidying. None for any others."""
    try:
        text = "\n".join([*cells.tolist(), ""]).encode()
    except TypeError:  # Some are missing, or are numbers.
        return None
    size = len(cells[0]) + 1
    if len(text) != size * len(cells):
        return None
    letters = np.frombuffer(text, np.uint8).reshape(-1, size)
    return from_letters(letters[:, :-1]) if (letters[:, -1] == ord("\n")).all() else None


def from_letters(letters: np.ndarray) -> np.ndarray | None:
    """A row of bytes for each cell as text, if all are ASCII and have no padding or quotes."""
    letters = np.ascontiguousarray(letters)
    if not letters.size or letters.min() < ord(" ") or letters.max() > 127:
        return None
    if min(letters[:, 0].min(), letters[:, -1].min()) == ord(" ") or b'"' in letters.tobytes():
        return None
    return letters.astype(np.uint32).view(f"U{letters.shape[1]}")[:, 0]


def to_number(cell: str | float, mark: str, missing: frozenset[str]) -> float:
    """A cell's value: NaN if it is missing, and infinity if it is not a finite number."""
    if not isinstance(cell, str):
        return math.inf if isinstance(cell, bool | np.bool_) else cell
    if len(cell) < 400 and _SPELT_WITH[mark].fullmatch(cell):
        return float(cell.translate(_TO_PLAIN[mark]))
    return math.nan if is_missing(cell) or cell.lower() in missing else math.inf


def fold(text: str) -> str:
    """Lower case, without accents."""
    text = text.lower()
    if text.isascii():
        return text
    letters = unicodedata.normalize("NFKD", text.replace("ø", "o").replace("ł", "l"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
