"""Open what sistercube wrote, as NetCDF or Zarr, and refuse it if it is damaged."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from sistercube.errors import InputError
from sistercube.storage.files import has_wrong_checksum
from sistercube.storage.versions import check_version


def open_stored(path: str | os.PathLike[str], what: str, **options: Any) -> xr.Dataset:
    """Open a file or a Zarr store without reading its values. ``options`` go to xarray."""
    path = Path(path)
    is_store = (path / "zarr.json").is_file() or (path / ".zgroup").is_file()
    if not is_store and not path.is_file():
        raise InputError(f"there is no file {path}; give the path of {what}")
    if not is_store and has_wrong_checksum(path):
        raise _damaged(path, "its checksum is wrong")
    try:
        dataset = xr.open_dataset(path, engine="zarr" if is_store else "netcdf4", **options)
    except MemoryError:
        raise
    except Exception as error:  # Damage shows as almost any error of the libraries beneath.
        raise InputError(
            f"{path} is not a whole {'Zarr store' if is_store else 'NetCDF file'} ({error}); give "
            f"the path of {what}, or if it is damaged restore it from a copy"
        ) from None
    try:
        check_version(dataset.attrs, path, what)
    except InputError:
        dataset.close()
        raise
    return dataset


def stored_attrs(path: Path) -> dict[str, Any]:
    """The global attributes of a NetCDF file or a Zarr store, read quickly."""
    if path.is_dir():
        import zarr

        return dict(zarr.open_group(path, mode="r", use_consolidated=False).attrs)
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as file:
        return file.__dict__


def load_stored(path: str | os.PathLike[str], what: str) -> xr.Dataset:
    """Read all of a stored Dataset into memory, and close it."""
    with open_stored(path, what) as dataset, refusing_damage(path):
        return dataset.load()


@contextmanager
def refusing_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a failure to read stored values into an error that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise _damaged(path, error) from None


def _damaged(path: str | os.PathLike[str], reason: Any) -> InputError:
    return InputError(f"{path} is damaged ({reason}); restore it from a copy, or make it again")
