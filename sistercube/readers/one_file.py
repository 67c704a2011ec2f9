"""One file as a record: which reader takes it, and what its series mean."""

from pathlib import Path

from sistercube.errors import InputError
from sistercube.readers.formats import annotate, read_known
from sistercube.readers.formats.netcdf import is_zarr, read_netcdf
from sistercube.readers.formats.table import read_table
from sistercube.readers.meaning.variables import to_record
from sistercube.readers.options import Options
from sistercube.readers.parsing.text import NETCDF_MARKS, first_bytes, unpack
from sistercube.readers.record import Record
from sistercube.readers.source import Source


def read_file(path: Path, options: Options) -> Record:
    return to_record(_open(path, options), options)


def _open(path: Path, options: Options) -> Source:
    """A file's series: a known format goes before the general readers."""
    if path.is_dir() and not is_zarr(path):
        raise InputError(f"{path} is a folder; give the files in it, as in {path / '*.csv'}")
    data = None if path.is_dir() or first_bytes(path, 4) in NETCDF_MARKS else unpack(path)
    if data is None or data.startswith(NETCDF_MARKS):
        return annotate(read_netcdf(path, options, data))
    return read_known(path, data, options) or read_table(path, data, options)
