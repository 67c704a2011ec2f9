"""Where finished parts wait until the run is whole: in memory, or on disk to outlast a crash."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from sistercube.pipeline.parts import Piece
from sistercube.storage.files import whole_file


class Store(Protocol):
    """Parts by number."""

    on_disk: bool

    def has(self, number: int) -> bool:
        """Whether the part is finished."""

    def put(self, number: int, piece: Piece) -> None:
        """Keep a finished part."""

    def open(self, number: int) -> AbstractContextManager[Mapping[str, np.ndarray]]:
        """A finished part. Its arrays are read as they are asked for."""


class MemoryStore:
    """A `Store` that lasts as long as the process."""

    on_disk = False

    def __init__(self) -> None:
        self._pieces: dict[int, Piece] = {}

    def has(self, number: int) -> bool:
        return number in self._pieces

    def put(self, number: int, piece: Piece) -> None:
        self._pieces[number] = piece

    def open(self, number: int) -> AbstractContextManager[Mapping[str, np.ndarray]]:
        return nullcontext(self._pieces[number])


class DiskStore:
    """A `Store` with a file of plain arrays for each part. Only the client reads and writes it."""

    on_disk = True

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, number: int) -> Path:
        return self.folder / f"part-{number:06d}.npz"

    def has(self, number: int) -> bool:
        return self._path(number).exists()

    def put(self, number: int, piece: Piece) -> None:
        arrays: dict[str, Any] = dict(piece)
        with whole_file(self._path(number)) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    @contextmanager
    def open(self, number: int) -> Iterator[Mapping[str, np.ndarray]]:
        with np.load(self._path(number), allow_pickle=False) as arrays:
            yield arrays
