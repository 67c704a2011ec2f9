"""What a cluster's worker is asked before it gets a task: its software, and the files it sees."""

import hashlib
import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from sistercube._version import __version__


@dataclass(frozen=True)
class Access:
    """Whether a worker has the same input files as this process, and whether it has its folder."""

    input: bool = True
    folder: bool = True


@dataclass(frozen=True)
class Needs:
    """The files that a worker must have, unchanged, to read the input and to write the output."""

    files: tuple[str, ...]
    marker: str | None

    def _stamps(self) -> tuple[tuple[Any, ...], ...]:
        """Each file's path and what the disk knows of it, for those within a folder too."""
        paths = []
        for path in self.files:
            within = (os.path.join(at, name) for at, _, names in os.walk(path) for name in names)
            paths += [path] if os.path.isfile(path) else sorted(within)
        stats = zip(paths, map(os.stat, paths), strict=True)
        return tuple((p, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for p, s in stats)

    def identity(self) -> str:
        """Equal on two machines only if they see the very same files."""
        return hashlib.sha256(ascii(self._stamps()).encode()).hexdigest()

    def content(self) -> str:
        """Equal for true copies too, but all of the files must be read."""
        return _digest(self._stamps())

    def look(self, identity: str) -> tuple[str | None, bool]:
        """On a worker: its files' digest, and whether it can write to the folder.

        The digest is None if they are the very same files, and empty if some are absent.
        """
        marker = self.marker
        has_folder = marker is None or (
            os.path.exists(marker) and os.access(os.path.dirname(marker), os.W_OK)
        )
        if self.identity() == identity:
            return None, has_folder
        readable = all(os.access(path, os.R_OK) for path in self.files)
        return self.content() if readable else "", has_folder


@lru_cache(maxsize=1)
def _digest(stamps: tuple[tuple[Any, ...], ...]) -> str:
    digest = hashlib.sha256()
    for path, *_ in stamps:
        with open(path, "rb") as file:
            digest.update(os.fsencode(path) + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def make_check(needs: Needs) -> Callable[[], Any]:
    """A task that gives what `Needs.look` does, or else why its worker cannot be used."""
    look, version = pickle.dumps(partial(needs.look, needs.identity())), __version__

    def check() -> Any:  # Local, so that it travels whole to a worker without this package.
        try:
            found = __import__("sistercube").__version__
            return pickle.loads(look)() if found == version else f"sistercube {found}"
        except ModuleNotFoundError as error:
            return f"no {error.name}"

    return check
