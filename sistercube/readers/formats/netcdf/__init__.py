"""NetCDF and Zarr as a `Source`: in memory for a single series, and otherwise lazy."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES, limit_problems, pieces
from sistercube.cube.names import LEAD_TIME, LEVEL, QUANTILE, SISTER, STATION, TIME, listing
from sistercube.errors import InputError
from sistercube.readers.formats.netcdf.times import decode_duration, find_times, to_valid_times
from sistercube.readers.meaning.names import key_role, place_role, square_kilometres
from sistercube.readers.options import Options
from sistercube.readers.source import Series, Source
from sistercube.storage.versions import FORMAT_VERSION

#: Single series are loaded while all the files together stay below this.
_IN_MEMORY_BYTES = 256 * 2**20
#: One problem's sisters stay in one chunk up to this size.
_WHOLE_SISTERS_BYTES = 4 * CHUNK_BYTES
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_UNREADABLE = (OSError, ValueError, RuntimeError, KeyError, TypeError, IndexError, OverflowError)


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def read_netcdf(path: Path, options: Options, content: bytes | None = None) -> Source:
    """Read a NetCDF file, a Zarr store, or the unpacked content of a NetCDF file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # of several fill values
            dataset = _open(path, content)
        with dataset:  # Lazy variables open the file again when they are computed.
            _check(path, dataset, content)
            return _source(path, dataset, options, must_load=content is not None)
    except InputError:
        raise
    except _UNREADABLE as error:
        what = "Zarr store" if path.is_dir() else "NetCDF file"
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} is not a whole {what}: it is damaged or cut short ({reason}); fetch or write "
            "it again"
        ) from None


def _open(path: Path, content: bytes | None) -> xr.Dataset:
    settings: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if path.is_dir():
        return xr.open_dataset(path, engine="zarr", consolidated=False, **settings)
    if content is None:
        root = xr.open_dataset(path, engine="netcdf4", **settings)
        if root.data_vars:
            return root
        root.close()
        return _merge_groups(xr.open_groups(path, engine="netcdf4", **settings))
    import netCDF4

    store = xr.backends.NetCDF4DataStore(netCDF4.Dataset(path.name, memory=content))
    return xr.open_dataset(store, **settings)


def _merge_groups(groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """The variables of all groups in one Dataset, as ArviZ has draws and observations apart."""
    kept = [
        group.rename({name: f"{Path(title).name} {name}" for name in group.data_vars})
        for title, group in groups.items()
        if not re.search("prior|warmup|sample_stats|log_likelihood", title)
    ]
    dataset = xr.merge(kept, join="outer", compat="override", combine_attrs="override")

    def close() -> None:
        for group in groups.values():
            group.close()

    dataset.set_close(close)
    return dataset


def _check(path: Path, dataset: xr.Dataset, content: bytes | None) -> None:
    version = dataset.attrs.get("format_version")
    is_ours = "sistercube_version" in dataset.attrs
    if is_ours and isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this sistercube reads up to version "
            f"{FORMAT_VERSION}; upgrade sistercube"
        )
    if content is None and path.is_file():
        _check_classic_length(path)


def _check_classic_length(path: Path) -> None:
    """The library reads zeros from beyond the end of a classic file that is cut short."""
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    from scipy.io import netcdf_file

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        netcdf_file(file, mmap=True).close()  # Maps every variable, and fails if one is not whole.


def _declared_role(variable: xr.Variable) -> str | None:
    if variable.attrs.get("cf_role") == "timeseries_id":
        return STATION
    roles = {"realization": SISTER, "forecast_period": LEAD_TIME}
    return roles.get(str(variable.attrs.get("standard_name")))


def _dimension_names(dataset: xr.Dataset, time: str, options: Options) -> dict[str, str]:
    """Our names for the file's dimensions."""
    found = {TIME: time}
    for role in (STATION, SISTER, LEAD_TIME):
        if named := [name for name in options.columns.get(role, ()) if name in dataset.dims]:
            found[role] = named[0]
    claims = [
        (_declared_role(v), str(v.dims[0])) for v in dataset.variables.values() if v.ndim == 1
    ]
    for dim in sorted(map(str, dataset.dims), key=lambda dim: dim not in (STATION, SISTER)):
        by_name = LEAD_TIME if dim == "step" else key_role(dim) or key_role(re.sub("^n_?", "", dim))
        claims.append((None if dim == "draw" else by_name, dim))
    for claim, dim in claims:
        if claim in (STATION, SISTER, LEAD_TIME) and dim not in found.values():
            found.setdefault(claim, dim)
    if "draw" in dataset.dims and "chain" not in dataset.dims:
        found.setdefault(SISTER, "draw")
    return {name: role for role, name in found.items()}


def _text(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "SOUT":
        return values
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat]
    return np.array([text.strip() for text in texts], dtype=str).reshape(values.shape)


def _station_labels(dataset: xr.Dataset, names: dict[str, str]) -> str | None:
    """The variable that labels the stations: the declared one, or else the likeliest."""
    ranks = {}
    for name, variable in dataset.variables.items():
        is_declared = variable.attrs.get("cf_role") == "timeseries_id"
        dims = [names.get(str(dim)) for dim in variable.dims]
        is_own = name in dataset.dims and dims == [STATION]
        if dims in ([STATION], []) and (is_declared or is_own or key_role(str(name)) == STATION):
            values = np.ravel(variable.values)
            counts = values.dtype.kind in "iu" and np.array_equal(values, np.arange(values.size))
            is_unique = len(set(values.tolist())) == values.size
            ranks[str(name)] = (is_declared, is_unique, not counts, is_own, "nam" not in str(name))
    return max(ranks, key=ranks.__getitem__, default=None)


def _static(dataset: xr.Dataset, time: str, names: dict[str, str]) -> dict[str, xr.Variable]:
    """Everything that describes places, sisters or the grid rather than time, in memory."""
    mappings = {v.attrs.get("grid_mapping") for v in dataset.variables.values()}
    labels = _station_labels(dataset, names)
    coords = {}
    for name, variable in ((str(name), v) for name, v in dataset.variables.items()):
        attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        role = place_role(str(attrs.get("standard_name", ""))) or place_role(name)
        is_mapping = name in mappings or {"grid_mapping_name", "crs_wkt"} & set(attrs)
        is_kept = name in dataset.coords or role or is_mapping or name == labels
        if not is_kept or {time, QUANTILE, LEVEL} & set(variable.dims) or name == TIME:
            continue
        dims = [names.get(str(dim), dim) for dim in variable.dims]
        values = decode_duration(_text(variable.values), attrs)
        is_place = role and values.dtype.kind in "fiu" and (role not in coords or name == role)
        # A grid keeps its own coordinates, and gets a `latitude` beside them.
        is_of_grid = role != "area" and (name in dataset.dims or len(dims) > 1)
        if name == labels:
            coords[STATION] = xr.Variable(dims, values)
        elif is_place and role == "area":
            size = square_kilometres(str(attrs.get("units", name)))
            coords[role] = xr.Variable(dims, np.where(values > 0, values * size, np.nan))
        elif is_place and not is_of_grid:
            coords[str(role)] = xr.Variable(dims, values.astype(float))
        elif names.get(name, name) != STATION:
            coords[names.get(name, name)] = xr.Variable(dims, values, attrs)
            if is_place and role == "latitude" != name:
                coords[role] = xr.Variable(dims, values)
    return coords


def _stored_sisters(variables: dict[str, xr.Variable], names: dict[str, str]) -> int | None:
    """How many sisters the file keeps in one chunk, if its chunks are large."""
    for variable in variables.values():
        stored = variable.encoding.get("preferred_chunks", {})
        if 8 * math.prod(stored.values()) > CHUNK_BYTES // 8:
            return next((n for dim, n in stored.items() if names.get(dim, dim) == SISTER), None)
    return None


def _chunks(sizes: dict[str, int], stored_sisters: int | None) -> dict[str, Any]:
    """Time whole, sisters whole where they fit, and as many problems as a chunk holds."""
    from dask.array.core import normalize_chunks

    series_bytes = 8 * max(sizes[TIME], 1)
    sisters = sizes.get(SISTER, 1)
    chunks: dict[str, Any] = {TIME: -1, SISTER: -1}
    if sisters * series_bytes > _WHOLE_SISTERS_BYTES:
        chunks[SISTER] = pieces((sisters,), CHUNK_BYTES // series_bytes)
    elif stored_sisters:
        # Reading across them would unpack many of the file's large chunks at once.
        chunks[SISTER] = normalize_chunks(stored_sisters, (sisters,))[0]
    problems = {dim: (size,) for dim, size in sizes.items() if dim not in chunks}
    return chunks | limit_problems(problems, max(CHUNK_BYTES // (sisters * series_bytes), 1))


def _source(path: Path, dataset: xr.Dataset, options: Options, must_load: bool) -> Source:
    notes: list[str] = []
    stamps, time, time_names = find_times(str(path), dataset, options, notes)
    names = _dimension_names(dataset, time, options)
    source = Source(str(path), "Zarr" if path.is_dir() else "NetCDF", stamps, [], notes=notes)
    source.attrs = dict(dataset.attrs)
    source.spent = [(name, TIME) for name in time_names]
    source.coords = _static(dataset, time, names)
    variables = {}
    for name, variable in dataset.data_vars.variables.items():
        if time in variable.dims and name not in time_names:
            if variable.dtype.kind in "fiu" and not {QUANTILE} & set(variable.dims):
                variables[str(name)] = variable
            else:
                source.spent.append((str(name), "ignored: not a series of values"))
    if not variables:
        raise InputError(
            f"{path} has no series of values along {time!r}; it holds "
            f"{listing(dataset.data_vars, 12) or 'no variables'}"
        )
    sizes = {names.get(str(d), str(d)): n for v in variables.values() for d, n in v.sizes.items()}
    is_chained = {"chain", "draw"} <= sizes.keys() and SISTER not in sizes
    if is_chained:
        sizes[SISTER] = sizes.pop("chain") * sizes.pop("draw")
        _label_draws(source, dataset)
    single = [dim for dim, size in sizes.items() if size == 1 and dim not in (SISTER, TIME)]
    is_series = sizes.keys() - single <= {SISTER, TIME}
    small = sum(8 * v.size for v in variables.values()) * options.file_count <= _IN_MEMORY_BYTES
    in_memory = must_load or (is_series and small)
    chunks = None if in_memory else _chunks(sizes, _stored_sisters(variables, names))
    for name, variable in variables.items():
        dims = tuple(names.get(str(dim), str(dim)) for dim in variable.dims)
        values = xr.Variable(dims, _values(path, name, variable, dims, chunks))
        if is_chained and {"chain", "draw"} <= set(dims):
            values = values.stack({SISTER: ("chain", "draw")})
            values = values if chunks is None else values.chunk({SISTER: chunks[SISTER]})
        values = values.isel({dim: 0 for dim in single if dim in dims})
        values = values.transpose(SISTER, TIME, ..., missing_dims="ignore")
        stated = str(variable.attrs.get("units", "")).strip()
        unit = None if stated.lower() in ("", "-", "1", "none", "unknown") else stated
        dims = tuple(map(str, values.dims))
        source.series.append(Series(name, values.data, dims, unit=unit, attrs=dict(variable.attrs)))
    _settle_coords(source, sizes, single)
    to_valid_times(source, dataset[time_names[0]].attrs if time_names else {})
    return source


def _values(
    path: Path, name: str, variable: xr.Variable, dims: tuple[str, ...], chunks: dict | None
) -> Any:
    if chunks is None:
        return variable.values.astype(float, copy=False)
    from dask.base import tokenize

    own = {old: chunks.get(new, -1) for old, new in zip(variable.dims, dims, strict=True)}
    if "chain" in own and SISTER in chunks and chunks[SISTER] != -1:
        own |= {"chain": 1, "draw": max(chunks[SISTER])}
    # Named for the file, so that reading it twice gives the same graph.
    token = tokenize(str(path.resolve()), path.stat().st_mtime_ns, path.stat().st_size, own)
    return variable.chunk(own, name=f"read-{name}-{token}").data.astype(float)


def _label_draws(source: Source, dataset: xr.Dataset) -> None:
    labels = [f"{c}-{d}" for c in dataset["chain"].values for d in dataset["draw"].values]
    source.coords[SISTER] = xr.Variable(SISTER, np.array(labels))
    source.notes.append("each chain and draw is a sister")


def _settle_coords(source: Source, sizes: dict[str, int], single: list[str]) -> None:
    """Keep the coordinates of the dimensions that remain; those of length one become scalars."""
    coords = {}
    for name, coord in source.coords.items():
        lone = {
            dim: 0
            for dim, n in coord.sizes.items()
            if n == 1 and (dim in single or dim not in sizes)
        }
        if set(coord.dims) - lone.keys() <= sizes.keys():
            coords[name] = coord.isel(lone)
    for dim in (STATION, SISTER):
        if dim in coords and coords[dim].ndim == 0:
            value = coords.pop(dim).values.item()
            source.station = str(value) if dim == STATION else source.station
        elif dim in coords and len(set(coords[dim].values.tolist())) < math.prod(coords[dim].shape):
            raise InputError(f"{source.path}: the labels along {dim} are not unique; make them so")
    source.coords = coords
