"""Files that are whole or absent, and that show when they are damaged."""

import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MARK = b"sistercube crc32 "
# Larger files would take too long to check at each opening, and rely on their chunks' checksums.
_MOST_CHECKED_BYTES = 2**26


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary name to write to, which takes the final name only if all goes well."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    temporary = final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, final)
    finally:
        temporary.unlink(missing_ok=True)


def append_checksum(path: Path) -> None:
    """End a small NetCDF-4 file with a checksum of all its bytes.

    HDF5's own checksums leave out single numbers, texts and the index of chunks. Readers ignore
    what follows the file's recorded end, and a program that edits the file cuts it off.
    """
    if path.stat().st_size <= _MOST_CHECKED_BYTES:
        trailer = _trailer(path.read_bytes())
        with path.open("ab") as file:
            file.write(trailer)


def has_wrong_checksum(path: Path) -> bool:
    """Whether the file has a checksum, and has changed since."""
    length = len(_trailer(b""))
    if path.stat().st_size > _MOST_CHECKED_BYTES + length:
        return False
    content = path.read_bytes()
    body, trailer = memoryview(content)[:-length], content[-length:]
    return trailer.startswith(_MARK) and trailer != _trailer(body)


def _trailer(content: bytes | memoryview) -> bytes:
    return b"%s%08x" % (_MARK, zlib.crc32(content))
