"""Excel sheets as tab-separated text, so that one table reader serves both."""

import datetime
import io
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sistercube.cube.names import listing
from sistercube.errors import InputError
from sistercube.readers import limits
from sistercube.readers.parsing.text import ZIP_MARK

WORKBOOK_MARKS = (ZIP_MARK, b"\xd0\xcf\x11\xe0")
_Sheets = dict[str, Iterable[Iterable[Any]]]


def read_sheets(path: Path, data: bytes, wanted: str | None) -> dict[str, bytes]:
    """The text of the wanted sheet, or of every visible one that is not empty, by name."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
            rows = _new_format(data) if data.startswith(ZIP_MARK) else _old_format(data)
            names = [name for name in rows if wanted is None or name.lower() == wanted.lower()]
            texts = {name: _text(path, rows[name], len(data)) for name in names}
    except InputError:
        raise
    except Exception as error:  # The libraries raise whatever a damaged part leads to.
        raise InputError(
            f"{path} is not a workbook that can be read ({error}); save it again as .xlsx or .csv"
        ) from None
    if not texts:
        raise InputError(f"{path} has no sheet {wanted!r}; give --sheet one of {listing(rows, 20)}")
    texts = {name: text for name, text in texts.items() if text.strip()}
    if not texts:
        raise InputError(f"{path} is empty; check that it was written in full")
    return texts


def _new_format(data: bytes) -> _Sheets:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in visible:
        sheet.reset_dimensions()  # Some programs declare a wrong size.
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in visible}


def _old_format(data: bytes) -> _Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value

    def rows(sheet: Any) -> Iterator[Iterable[Any]]:
        return (map(value, row) for row in sheet.get_rows())

    return {sheet.name: rows(sheet) for sheet in book.sheets() if not sheet.visibility}


def _text(path: Path, rows: Iterable[Iterable[Any]], packed: int) -> bytes:
    lines = ["\t".join(map(_cell, row)).rstrip("\t") for row in rows]
    counts = [line.count("\t") for line in lines]
    widest = max(counts, default=0)
    if widest * len(lines) > limits.unpacking_limit(packed):
        raise InputError(
            f"{path} has a sheet of {len(lines):,} rows and {widest + 1:,} columns, nearly all "
            "empty; delete the stray cells"
        )
    padded = (line and line + "\t" * (widest - n) for line, n in zip(lines, counts, strict=True))
    return ("\n".join(padded) + "\n").encode()


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # An exponent shows that the point is a decimal mark, whatever text cells use.
        text = repr(value).removesuffix(".0")
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.datetime):
        # A date with a time is stored as a fraction of days, a few milliseconds off.
        return (value + datetime.timedelta(milliseconds=500)).isoformat(timespec="seconds")
    return " ".join(str(value).replace('"', "'").split())
