"""Write Zarr stores, whose regions many processes can fill at the same time."""

import os
import shutil
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.execution import stream
from sistercube.storage.cf import as_cf

_METADATA = "zarr.json"
# The Dask name of an array from `open_array` starts so, and goes on with its path. Any operation
# gives another name, so a variable that still has it holds exactly what is stored.
_STORED = "stored-zarr-array-"

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Any]


def write(dataset: xr.Dataset, path: Path, map_slabs: Map | None = None) -> None:
    """Write a Dataset as a new Zarr store with CF's attributes.

    Variables from `open_array` are linked into it, not copied. Other lazy ones are written slab by
    slab: through ``map_slabs``, which is like `map`, or else by this process as Dask computes them.
    """
    import zarr

    dataset = as_cf(dataset)
    lazy = {
        name: variable
        for name, variable in dataset.variables.items()
        if variable.chunks is not None and variable.size and variable.dtype.kind in "fiub"
    }
    rest = dataset.drop_vars(list(lazy)).compute()
    texts = {n: v.astype(object) for n, v in rest.variables.items() if v.dtype.kind in "OUST"}
    rest = rest.assign({name: _as_text(variable) for name, variable in texts.items()})
    for variable in rest.variables.values():
        variable.encoding.update(compressors=_compressors(), write_empty_chunks=True)
    rest.to_zarr(path, mode="w-", zarr_format=3, consolidated=False)

    computed = {}
    for name, variable in lazy.items():
        place, array = path / str(name), variable.data
        if array.name.startswith(_STORED):
            shutil.copytree(array.name.removeprefix(_STORED), place, copy_function=_link)
        else:
            computed[place] = array = array.rechunk(_slab_shape(variable))
            sizes, chunks = (
                {str(d): n for d, n in zip(variable.dims, shape, strict=True)}
                for shape in (array.shape, array.chunksize)
            )
            create_array(
                place, sizes, array.dtype, np.nan if array.dtype.kind == "f" else 0, chunks
            )
        zarr.open_array(place).update_attributes(_plain(variable.attrs))
    _fill(computed, map_slabs)
    with warnings.catch_warnings():  # Without it, xarray warns whoever opens the store.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(path)


def _as_text(variable: xr.Variable) -> xr.Variable:
    """Zarr has strings of any length, and needs none of NetCDF's arrays of characters."""
    if not all(isinstance(value, str | bytes) for value in variable.values.flat):
        return variable  # Dates of another calendar.
    texts = [
        v.decode(errors="replace") if isinstance(v, bytes) else v for v in variable.values.flat
    ]
    values = np.array(texts, object).reshape(variable.shape)
    return xr.Variable(variable.dims, values, variable.attrs)


def _plain(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    return {str(name): np.asarray(value).tolist() for name, value in attrs.items()}


def _slab_shape(variable: xr.Variable) -> tuple[int, ...]:
    """Zarr needs chunks of one shape. Many small ones are joined along the last dimension."""
    *first, last = variable.data.chunksize or (1,)
    each = int(np.prod(first)) * last * variable.dtype.itemsize
    joined = min(last * max(CHUNK_BYTES // 8 // each, 1), variable.shape[-1] if first else last)
    return (*first, joined)[: variable.ndim]


def _link(source: str, target: str) -> None:
    """A second name for a chunk's file, so that a crash leaves the first intact."""
    if not source.endswith(_METADATA):
        try:
            return os.link(source, target)
        except OSError:  # The disk has no hard links.
            pass
    shutil.copyfile(source, target)


def _fill(arrays: Mapping[Path, da.Array], map_slabs: Map | None) -> None:
    slabs = [(path, where) for path, a in arrays.items() for where in slices_from_chunks(a.chunks)]
    if map_slabs is not None:
        map_slabs(partial(_compute_slab, arrays), slabs)
    elif slabs:
        # Optimised one by one, the variables would each repeat the work that they share.
        tasks = [t for a in arrays.values() for t in a.to_delayed(optimize_graph=False).ravel()]
        stream(tasks, lambda position, values: write_region(*slabs[position], values))


def _compute_slab(arrays: Mapping[Path, da.Array], slab: tuple[Path, Sequence[slice]]) -> None:
    path, where = slab
    write_region(path, where, arrays[path][tuple(where)].compute(scheduler="synchronous"))


def _compressors() -> list[Any]:
    from zarr.codecs import BloscCodec, Crc32cCodec

    return [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()]


def create_array(
    path: Path,
    sizes: Mapping[str, int],
    dtype: np.dtype,
    fill: Any,
    chunks: Mapping[str, int],
    shards: Mapping[str, int] | None = None,
) -> None:
    """Make an empty array. A shard is one file of several chunks. Other dimensions stay whole."""
    import zarr

    def shape(lengths: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(lengths.get(dim, size) for dim, size in sizes.items())

    zarr.create_array(
        path,
        shape=shape({}),
        dtype=dtype,
        chunks=shape(chunks),
        shards=None if shards is None or shards == chunks else shape(shards),
        compressors=_compressors(),
        fill_value=dtype.type(fill),
        dimension_names=list(sizes),
    )


def is_array(path: Path) -> bool:
    """Whether `create_array` has made one here."""
    return (path / _METADATA).is_file()


def shard_path(path: Path, index: Sequence[int]) -> Path:
    """The file of one shard of an array, or of one chunk if it has no shards."""
    return path.joinpath("c", *map(str, index))


def write_region(path: Path, region: Sequence[slice], values: np.ndarray) -> None:
    """Write whole shards. Even a blank one gets a file, so that an absent file means lost work."""
    import zarr

    array = zarr.open_array(path, mode="r+").with_config({"write_empty_chunks": True})
    array[tuple(region) or ...] = values


def open_array(path: Path) -> da.Array:
    """An array's values, lazily and a shard at a time."""
    import zarr

    array = zarr.open_array(path, mode="r")
    name, meta = f"{_STORED}{path.absolute()}", np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, array.shards or array.chunks, name=name, meta=meta)
