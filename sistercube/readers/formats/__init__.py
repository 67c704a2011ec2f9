"""A reader for each form of file: the known formats, NetCDF and Zarr, and any other table."""

from collections.abc import Callable
from pathlib import Path

from sistercube.readers.options import Options
from sistercube.readers.source import Source

#: Each reader gives None for a file that is not in its format.
FORMATS: tuple[Callable[[Path, bytes, Options], Source | None], ...] = ()


def read_known(path: Path, data: bytes, options: Options) -> Source | None:
    """The series of a file in a known format, or None if it is in none."""
    return next(filter(None, (read(path, data, options) for read in FORMATS)), None)


def annotate(source: Source) -> Source:
    """Add to a NetCDF file's series what only its publisher's documents say."""
    return source
