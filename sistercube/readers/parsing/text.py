"""From a file on disk to its unpacked bytes, and from those to UTF-8 lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sistercube.errors import InputError
from sistercube.readers import limits

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
ZIP_MARK = b"PK\x03\x04"
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_EXPECTED = "give a text table, an Excel workbook, NetCDF or Zarr"
_BLOCK = 2**20
_CELL_LINES = 20
_NOT_QUOTES = bytes(set(range(256)) - set(b'"\n'))


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file, or all of it for a count of -1."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}") from None


def unpack(path: Path) -> bytes:
    """A file's content, out of gzip, bzip2, xz or a zip archive of one file."""
    if path.stat().st_size > limits.MAX_UNPACKED_BYTES:
        raise _too_large(path, limits.MAX_UNPACKED_BYTES)
    data = first_bytes(path, -1)
    limit = limits.unpacking_limit(len(data))
    try:
        if data.startswith(ZIP_MARK):
            return _unzip(path, data, limit)
        for mark, packer in _PACKERS.items():
            if data.startswith(mark):
                return _read_at_most(path, packer.open(io.BytesIO(data)), limit)
    except _DAMAGED as error:
        raise InputError(f"{path} is damaged or cut short ({error}); fetch it again") from None
    return data


def _read_at_most(path: Path, stream: Any, limit: int) -> bytes:
    result = io.BytesIO()
    with stream:
        while block := stream.read(_BLOCK):
            if result.write(block) and result.tell() > limit:
                raise _too_large(path, limit)
    return result.getvalue()


def _unzip(path: Path, data: bytes, limit: int) -> bytes:
    """The one file in an archive. A workbook is an archive too, and stays packed."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
        if sum(member.file_size for member in members) > limit:
            raise _too_large(path, limit)
        if any(member.filename.startswith("xl/") for member in members):
            return data
        if len(members) != 1:
            raise InputError(
                f"{path} is an archive of {len(members)} files; unpack it and give the ones to "
                "read, or, if it is a spreadsheet, save it as .xlsx or .csv"
            )
        return _read_at_most(path, archive.open(members[0]), limit)


def _too_large(path: Path, limit: int) -> InputError:
    return InputError(
        f"{path} holds more than the limit of {limit // 2**20:,} MB; unpack it if it is packed, "
        "and split it or store it as NetCDF if it is that large"
    )


def decode(path: Path, data: bytes) -> tuple[bytes, str]:
    """Text as UTF-8 with line feeds, and the name of the encoding that it came in."""
    encoding = _encoding(data)
    if encoding != "utf-8":
        try:
            data = data.decode(encoding, "strict" if "utf-" in encoding else "replace").encode()
        except UnicodeError:
            raise InputError(f"{path} is not whole {encoding} text; {_EXPECTED}") from None
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a"), encoding  # DOS programs end a file with this


def decode_table(path: Path, data: bytes) -> tuple[bytes, str]:
    """As `decode`, with a line for each row. What cannot hold a table is refused."""
    data, encoding = decode(path, data)
    if not data or data.isspace():
        raise InputError(f"{path} is empty; check that it was written in full")
    if b"\0" in data or re.search(rb"[\x01-\x08\x0e-\x19]", data[:1024]):
        raise InputError(f"{path} is a binary or damaged file; {_EXPECTED}")
    if re.match(rb"\s*(<[!?a-zA-Z]|\{\s*\"|\[\s*\{|%PDF)", data[:256]):
        raise InputError(
            f"{path} is a web page, XML, JSON or PDF in no known format; of these, PI-XML, "
            f"WaterML and the JSON of the USGS and of KiWIS are read. Otherwise {_EXPECTED}"
        )
    _check_line_length(path, data)
    return _without_quoted_breaks(data), encoding


def _without_quoted_breaks(data: bytes) -> bytes:
    """Put a cell that runs over several lines on one. Blank lines keep the later line numbers."""
    if b'"' not in data or b'"' not in data.translate(None, _NOT_QUOTES).replace(b'""', b""):
        return data
    letters = np.frombuffer(data, np.uint8)
    ends = np.append(np.flatnonzero(letters == ord("\n")), len(data))
    quotes = np.diff(np.searchsorted(np.flatnonzero(letters == ord('"')), ends), prepend=0)
    pieces, done = [], 0
    for first, last in pairwise(np.flatnonzero(quotes % 2).tolist()):
        start = ends[first - 1] + 1 if first else 0
        is_opened = re.search(rb'(^|[,;\t|] ?)"(?:[^"]|"")*$', data[start : ends[first]][-2000:])
        if start >= done and is_opened and last - first <= _CELL_LINES:
            pieces += [data[done:start], data[start : ends[last]].replace(b"\n", b" ")]
            pieces.append(b"\n" * (last - first))
            done = ends[last]
    return b"".join([*pieces, data[done:]]) if pieces else data


def _check_line_length(path: Path, data: bytes) -> None:
    start = 0
    while len(data) - start > limits.MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + limits.MAX_LINE_BYTES + 1)
        if end < 0:
            line = data.count(b"\n", 0, start) + 1
            raise InputError(
                f"{path}, line {line} is longer than the limit of "
                f"{limits.MAX_LINE_BYTES // 2**20} MB; a table has one line for each time step"
            )
        start = end + 1


def _encoding(data: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    head = data[:2048]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return _code_page(data[:65536])
    return "utf-8"


def _code_page(head: bytes) -> str:
    """Lone accents and degree signs are too little for a detector, which is left whole words."""
    text = head.decode(errors="replace")
    strays = text.count("\ufffd")
    if len(re.findall("[^\0-\x7f]", text)) - strays > 2 * strays:
        return "utf8"  # with a stray byte, which is replaced
    lines = [line for line in head.splitlines() if re.search(rb"[\x80-\xff]{4}", line)]
    if not lines:
        return "cp1252"
    from charset_normalizer import from_bytes

    pages = ["cp1251", "cp1253", "cp1250", "cp1252", "cp932", "gb18030", "cp949", "cp950"]
    best = from_bytes(b"\n".join(lines[:50]), cp_isolation=pages).best()
    return "cp1252" if best is None else best.encoding
