"""Write NetCDF from one process, slab by slab."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from sistercube.cube.arrays import without_pint
from sistercube.cube.execution import stream
from sistercube.cube.faults import warn_of_statuses
from sistercube.errors import InputError
from sistercube.storage.cf import as_cf
from sistercube.storage.files import append_checksum, whole_file

# Lazy objects could be anything, such as dates. These are known to be text.
_TEXTS = ("message", "findings")


def save(dataset: xr.Dataset | xr.DataArray, path: str | os.PathLike[str]) -> None:
    """Write a Dataset as CF NetCDF, whole or not at all.

    Lazy variables are computed together, chunk by chunk, and written by the calling process, so
    they may be larger than memory. A file that is there already is replaced only once the new one
    is complete. Problems whose `status` is not ok are warned of.

    Parameters
    ----------
    dataset
        Everything in it is written. Select first to leave out the per-sister cubes.
    path
        The file to write. Its folder is made if need be.

    Examples
    --------
    >>> import tempfile, xarray as xr, sistercube as sc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sc.save(xr.Dataset({"flow": ("time", [1.0, 2.0])}), f"{folder}/flow.nc")
    ...     print(xr.load_dataset(f"{folder}/flow.nc")["flow"].values)
    [1. 2.]
    """
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "values")
    if not isinstance(dataset, xr.Dataset):
        raise InputError(
            f"save takes a Dataset, not {type(dataset).__name__}; a Fit and a Result have their "
            "own .save()"
        )
    write(dataset, path)
    if "flag_meanings" in getattr(dataset.variables.get("status"), "attrs", ()):
        with xr.open_dataset(path, engine="netcdf4") as written:
            warn_of_statuses(written["status"], written.get("message"))


def write(dataset: xr.Dataset, path: str | os.PathLike[str], *, compress: bool = False) -> None:
    """Do the work of `save`, without its warnings."""
    dataset = as_cf(without_pint(dataset))
    lazy = {
        name: variable
        for name, variable in dataset.variables.items()
        if variable.chunks is not None and variable.size and _is_plain(name, variable)
    }
    rest = dataset.drop_vars(list(lazy)).compute()
    for name, variable in rest.variables.items():
        if not variable.ndim and isinstance(variable.values.item(), str):  # See `_SingleText`.
            variable.encoding.update(dtype="S1", char_dim_name=f"{name}_length")
        if variable.ndim and variable.size and variable.dtype.kind in "fiubmM":
            variable.encoding.update(_filters(compress))
    with whole_file(path) as temporary:
        # Opening it plainly first gives the system's own reason when it cannot be written.
        temporary.touch()
        try:
            rest.to_netcdf(temporary, engine="netcdf4")
            if lazy:
                _append(lazy, temporary, compress)
        except RuntimeError as error:
            if "NetCDF" not in str(error):
                raise
            raise OSError(f"{path} could not be written ({error}); is the disk full?") from error
        append_checksum(temporary)


def _is_plain(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a lazy variable's values go to the file as they are: numbers, flags or text."""
    is_text = variable.dtype.kind == "O" and name in _TEXTS
    return is_text or variable.dtype.kind in "fiub"


def _filters(compress: bool) -> dict[str, Any]:
    """How chunks are stored: always with a checksum, so that damage does not read as values."""
    return {"fletcher32": True} | (
        {"zlib": True, "complevel": 1, "shuffle": True} if compress else {}
    )


@dataclass(frozen=True)
class _SingleText:
    """A variable that is made when its one text arrives, as an array of characters.

    With two single strings in a file, the NetCDF library crashes if it is opened while it is open.
    """

    file: Any
    name: Hashable
    variable: xr.Variable
    dtype = str

    def __setitem__(self, where: Any, text: np.ndarray) -> None:
        characters = np.frombuffer(str(text.item()).encode() or b"\0", "S1")
        self.file.createDimension(f"{self.name}_length", len(characters))
        target = self.file.createVariable(self.name, "S1", (f"{self.name}_length",))
        target[:] = characters
        target.setncatts({**self.variable.attrs, "_Encoding": "utf-8"})


def _create(file: Any, name: Hashable, variable: xr.Variable, compress: bool) -> Any:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    if variable.dtype.kind == "O" and not variable.ndim:
        return _SingleText(file, name, variable)
    if variable.dtype.kind == "O":
        target = file.createVariable(name, str, variable.dims)
        target.setncatts(variable.attrs)
        return target
    is_flag = variable.dtype.kind == "b"
    target = file.createVariable(
        name,
        "i1" if is_flag else variable.dtype,
        variable.dims,
        fill_value=np.nan if variable.dtype.kind == "f" else False,
        # Slabs that match the file's chunks are written in one piece, and need no cache.
        chunksizes=variable.data.chunksize or None,
        chunk_cache=2**20,
        **(_filters(compress) if variable.ndim else {}),
    )
    target.set_auto_maskandscale(False)
    target.setncatts({**variable.attrs, **({"dtype": "bool"} if is_flag else {})})
    return target


def _append(variables: dict[Hashable, xr.Variable], path: Path, compress: bool) -> None:
    # The NetCDF library is not thread-safe, and other threads may be reading lazy input.
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "a")
    try:
        with NETCDF4_PYTHON_LOCK:
            targets = [_create(file, name, v, compress) for name, v in variables.items()]
        tasks, slabs = [], []
        for target, array in zip(targets, (v.data for v in variables.values()), strict=True):
            # Optimised one by one, the variables would each repeat the work that they share.
            tasks += list(array.to_delayed(optimize_graph=False).ravel())
            slabs += [(target, where) for where in slices_from_chunks(array.chunks)]

        def write_slab(position: int, values: np.ndarray) -> None:
            target, where = slabs[position]
            with NETCDF4_PYTHON_LOCK:
                kind = object if target.dtype is str else target.dtype
                target[where or ...] = np.asarray(values, dtype=kind)

        stream(tasks, write_slab)
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()
