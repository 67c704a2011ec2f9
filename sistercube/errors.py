"""How faults are told: the error, the warning, and the status of one problem among many."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from pathlib import Path
from sys import _getframe


class Status(IntEnum):
    """The outcome for one independent problem, such as a station or a cell."""

    OK = 0
    NO_DATA = 1
    TOO_FEW_OBSERVATIONS = 2
    INVALID_VALUES = 3
    FAILED = 4


class InputError(ValueError):
    """A fault in the data or the settings. The message names the cause and the remedy.

    ``status`` is the flag that a problem gets in place of the error when it is one among many.
    """

    def __init__(self, message: str, status: Status = Status.INVALID_VALUES) -> None:
        super().__init__(message)
        self.status = status


class SistercubeWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_PACKAGE = str(Path(__file__).parent)


def warn(message: str) -> None:
    """Issue a `SistercubeWarning` that points at the caller's line outside this package."""
    collected = _collected.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SistercubeWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list. `warnings.catch_warnings` is not thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
