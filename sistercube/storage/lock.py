"""One writer for a folder at a time.

The operating system holds the lock, so it ends with the process, however that ends.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from sistercube.errors import InputError

_NAME = ".sistercube.lock"
_held: ContextVar[tuple[Path, ...]] = ContextVar("held", default=())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it, or refuse if another run does. The holder may enter again."""
    if folder.resolve() in _held.get():
        yield
        return
    with _made(folder), _acquire(folder / _NAME) as file:
        token = _held.set((*_held.get(), folder.resolve()))
        try:
            yield
        finally:
            _held.reset(token)
            if sys.platform == "win32":  # There an open file cannot be removed.
                file.close()
            with suppress(OSError):
                (folder / _NAME).unlink()


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """Make the folder, and afterwards take away whatever was made and is still empty."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    nearest = new[-1].parent if new else folder
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder; choose another place for the output")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for path in new:
            with suppress(OSError):
                path.rmdir()


def _acquire(path: Path) -> IO[bytes]:
    while True:
        file = path.open("ab")
        if not _try_to_lock(file):
            file.close()
            raise InputError(
                f"{path.parent} is in use: another run is writing there. Wait for it to end, or "
                "choose another folder"
            )
        # The last holder may have removed the file between our opening and our locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def _try_to_lock(file: IO[bytes]) -> bool:
    """False if another holds it. On a file system that has no locks, runs go unguarded."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
