"""NetCDF and Zarr as a `Source`: in memory for a single series, and otherwise lazy."""

import io
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES, limit_problems, pieces
from sistercube.cube.grids import with_own_grid_mapping
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    LEVEL,
    QUANTILE,
    SISTER,
    STATION,
    TIME,
    listing,
)
from sistercube.errors import InputError
from sistercube.readers import limits
from sistercube.readers.formats.netcdf.absent_values import (
    check_classic_length,
    fill_absent_chunks,
    mask_declared,
    mask_invalid,
)
from sistercube.readers.formats.netcdf.forecasts import (
    file_forecasts,
    find_filing,
    with_stated_issue,
)
from sistercube.readers.formats.netcdf.times import (
    decode_duration,
    find_times,
    is_dated,
)
from sistercube.readers.meaning.names import (
    is_attribute_name,
    key_role,
    meaning,
    place_role,
    square_kilometres,
    unit_in,
)
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.options import Options
from sistercube.readers.source import Series, Source
from sistercube.storage.versions import FORMAT_VERSION

#: Single series are loaded while all the files together stay below this.
_IN_MEMORY_BYTES = 256 * 2**20
#: One problem's sisters stay in one chunk up to this size.
_WHOLE_SISTERS_BYTES = 4 * CHUNK_BYTES
_DEGREES = {"degrees_north": "latitude", "degrees_east": "longitude"}
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_UNREADABLE = (OSError, ValueError, RuntimeError, KeyError, TypeError, IndexError, OverflowError)


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def read_netcdf(path: Path, options: Options, content: bytes | None = None) -> Source:
    """Read a NetCDF file, a Zarr store, or the unpacked content of a NetCDF file."""
    try:
        if not path.is_dir():
            with path.open("rb") if content is None else io.BytesIO(content) as file:
                check_classic_length(file)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # of several fill values
            dataset = _open(path, content)
        with dataset:  # Lazy variables open the file again when they are computed.
            _check_version(path, dataset)
            prepared = with_stated_issue(with_own_grid_mapping(dataset))
            return _source(path, prepared, options, must_load=content is not None)
    except InputError:
        raise
    except (*_UNREADABLE, EOFError) as error:
        what = "Zarr store" if path.is_dir() else "NetCDF file"
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} is not a whole {what}: it is damaged or cut short ({reason}); fetch or write "
            "it again"
        ) from None


def _open(path: Path, content: bytes | None) -> xr.Dataset:
    """Open a file, once its dimensions are known to be of a size whose labels can be read."""
    settings: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if path.is_dir():
        import zarr

        arrays = zarr.open_group(path, mode="r", use_consolidated=False).arrays()
        _check_lengths(path, ((name, max(array.shape, default=0)) for name, array in arrays))
        return xr.open_dataset(path, engine="zarr", consolidated=False, **settings)
    import netCDF4

    if content is None:
        store = xr.backends.NetCDF4DataStore.open(str(path.resolve()))
    else:
        store = xr.backends.NetCDF4DataStore(netCDF4.Dataset(path.name, memory=content))
    with ExitStack() as on_fault:
        on_fault.callback(store.close)
        groups = [store.ds]
        for group in groups:
            _check_lengths(path, ((name, dim.size) for name, dim in group.dimensions.items()))
            groups += group.groups.values()
        root = xr.open_dataset(store, **settings)
        if root.data_vars or content is not None:
            on_fault.pop_all()
            return root
    return _merge_groups(xr.open_groups(path, engine="netcdf4", **settings))


def _check_lengths(path: Path, lengths: Iterable[tuple[str, int]]) -> None:
    for name, length in lengths:
        if length > limits.MAX_STEPS:
            raise InputError(
                f"{path}: {name!r} has a length of {length:,}, above the limit of "
                f"{limits.MAX_STEPS:,} steps; split the file"
            )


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


def _check_version(path: Path, dataset: xr.Dataset) -> None:
    version = dataset.attrs.get("format_version")
    is_ours = "sistercube_version" in dataset.attrs
    if is_ours and isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this sistercube reads up to version "
            f"{FORMAT_VERSION}; upgrade sistercube"
        )


def _declared_role(variable: xr.Variable) -> str | None:
    if variable.attrs.get("cf_role") == "timeseries_id":
        return STATION
    roles = {"realization": SISTER, "forecast_period": LEAD_TIME}
    return roles.get(str(variable.attrs.get("standard_name")))


def _find_dims(dataset: xr.Dataset, known: dict[str, str], options: Options) -> dict[str, str]:
    """The file's dimension for each of ours that it has, beside those that are known."""
    found = dict(known)
    for role in (STATION, SISTER, LEAD_TIME):
        if named := [name for name in options.columns.get(role, ()) if name in dataset.dims]:
            found.setdefault(role, named[0])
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
    return found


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


def _static(
    dataset: xr.Dataset, times: set[str], names: dict[str, str], options: Options
) -> dict[str, xr.Variable]:
    """Everything that describes places, sisters or the grid rather than time, in memory."""
    mappings = {v.attrs.get("grid_mapping") for v in dataset.variables.values()}
    labels = _station_labels(dataset, names)
    coords = {}
    for name, variable in ((str(name), v) for name, v in dataset.variables.items()):
        attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        role = place_role(str(attrs.get("standard_name", ""))) or place_role(name)
        if [names.get(str(dim)) for dim in variable.dims] == [STATION]:
            role = role or _DEGREES.get(str(attrs.get("units")))
        is_mapping = name in mappings or {"grid_mapping_name", "crs_wkt"} & set(attrs)
        is_kept = name in dataset.coords or role or is_mapping or name == labels
        is_kept = is_kept or _is_attribute(dataset, name, names, options)
        if not is_kept or {*times, QUANTILE, LEVEL} & set(variable.dims) or name == TIME:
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


def _is_attribute(dataset: xr.Dataset, name: str, names: dict[str, str], options: Options) -> bool:
    """Whether a variable describes the stations or cells by a number, as their elevation does."""
    variable = dataset.variables[name]
    is_of_places = variable.ndim or options.file_count > 1
    is_of_places = is_of_places and all(names.get(str(d)) in (None, STATION) for d in variable.dims)
    is_number = variable.dtype.kind in "fiu" and not is_dated(variable) and is_attribute_name(name)
    if not is_of_places or not is_number or "sistercube_version" in dataset.attrs:
        return False
    others = (v.dims for v in dataset.data_vars.variables.values() if v.ndim > variable.ndim)
    return "flag_values" not in variable.attrs and any({*variable.dims} < {*d} for d in others)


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

    whole = (TIME, ISSUE_TIME, LEAD_TIME) if ISSUE_TIME in sizes else (TIME,)
    forecasts = sizes[ISSUE_TIME] * sizes.get(LEAD_TIME, 1) if ISSUE_TIME in sizes else 1
    series_bytes = 8 * max(sizes.get(TIME, 1), forecasts)
    sisters = sizes.get(SISTER, 1)
    chunks: dict[str, Any] = dict.fromkeys((*whole, SISTER), -1)
    if ISSUE_TIME in sizes:  # The members of an issue are needed together.
        if sisters * series_bytes > _WHOLE_SISTERS_BYTES:
            issue_bytes = 8 * sisters * sizes.get(LEAD_TIME, 1)
            chunks[ISSUE_TIME] = pieces((sizes[ISSUE_TIME],), max(CHUNK_BYTES // issue_bytes, 1))
    elif sisters * series_bytes > _WHOLE_SISTERS_BYTES:
        chunks[SISTER] = pieces((sisters,), CHUNK_BYTES // series_bytes)
    elif stored_sisters:
        # Reading across them would unpack many of the file's large chunks at once.
        chunks[SISTER] = normalize_chunks(stored_sisters, (sisters,))[0]
    problems = {dim: (size,) for dim, size in sizes.items() if dim not in chunks}
    return chunks | limit_problems(problems, max(CHUNK_BYTES // (sisters * series_bytes), 1))


def _source(path: Path, dataset: xr.Dataset, options: Options, must_load: bool) -> Source:
    notes: list[str] = []
    filing = find_filing(str(path), dataset, _find_dims(dataset, {}, options), options)
    known = {} if filing is None else filing.dims
    used: list[str] = []
    labels: list[str] = []
    if filing is not None and filing.is_archive:
        stamps, labels = filing.issues, [filing.issue, str(filing.lead), str(filing.valid)]
        rest = dataset.drop_vars(labels, errors="ignore").drop_dims(known.values())
        if any(is_dated(v) and v.ndim == 1 for v in rest.variables.values()):
            stamps, known[TIME], used = find_times(str(path), rest, options, notes)
    else:
        stamps, known[TIME], used = find_times(str(path), dataset, options, notes)
    names = {dim: ours for ours, dim in _find_dims(dataset, known, options).items()}
    source = Source(str(path), "Zarr" if path.is_dir() else "NetCDF", stamps, [], notes=notes)
    source.attrs = dict(dataset.attrs)
    source.spent = [(name, TIME) for name in used]
    times = set(known.values())
    source.coords = _static(dataset, times, names, options)
    variables = {}
    for name, variable in dataset.data_vars.variables.items():
        if times & set(variable.dims) and name not in (*used, *labels):
            is_values = variable.dtype.kind in "fiu" and not is_dated(variable)
            if is_values and QUANTILE not in variable.dims:
                variables[str(name)] = variable
            else:
                source.spent.append((str(name), "ignored: not a series of values"))
    if not variables:
        raise InputError(
            f"{path} has no series of values along {listing(map(repr, times))}; it holds "
            f"{listing(dataset.data_vars, 12) or 'no variables'}"
        )
    is_one_issue = filing is not None and options.file_count > 1
    _add_series(source, dataset, variables, names, options.file_count, must_load, is_one_issue)
    mask_declared(source)
    if filing is not None:
        file_forecasts(source, dataset, filing)
    return source


def _add_series(
    source: Source,
    dataset: xr.Dataset,
    variables: dict[str, xr.Variable],
    names: dict[str, str],
    file_count: int,
    must_load: bool,
    load_if_small: bool,
) -> None:
    sizes = {names.get(str(d), str(d)): n for v in variables.values() for d, n in v.sizes.items()}
    is_chained = {"chain", "draw"} <= sizes.keys() and SISTER not in sizes
    if is_chained:
        sizes[SISTER] = sizes.pop("chain") * sizes.pop("draw")
        _label_draws(source, dataset)
    own = {SISTER, TIME}
    own |= {ISSUE_TIME, LEAD_TIME} if ISSUE_TIME in names.values() or TIME not in sizes else set()
    single = [dim for dim, size in sizes.items() if size == 1 and dim not in own]
    small = sum(8 * v.size for v in variables.values()) * file_count <= _IN_MEMORY_BYTES
    in_memory = must_load or (small and (load_if_small or sizes.keys() - single <= own))
    chunks = None if in_memory else _chunks(sizes, _stored_sisters(variables, names))
    for name, variable in variables.items():
        dims = tuple(names.get(str(dim), str(dim)) for dim in variable.dims)
        values = xr.Variable(
            dims, _values(Path(source.path), name, variable, dims, chunks, source.notes)
        )
        if is_chained and {"chain", "draw"} <= set(dims):
            values = values.stack({SISTER: ("chain", "draw")})
            values = values if chunks is None else values.chunk({SISTER: chunks[SISTER]})
        values = values.isel({dim: 0 for dim in single if dim in dims})
        values = values.transpose(SISTER, TIME, ..., missing_dims="ignore")
        dims, unit = tuple(map(str, values.dims)), _unit(name, variable, dataset.attrs)
        source.series.append(Series(name, values.data, dims, unit=unit, attrs=dict(variable.attrs)))
    _settle_coords(source, sizes, single)


def _unit(name: str, variable: xr.Variable, file_attrs: Mapping[Any, Any]) -> str | None:
    """A variable's unit, from its own attributes or from a line "name: … [unit]" in the file's."""
    stated, lines = (
        next((str(v).strip() for k, v in attrs.items() if k.lower() in ("units", "unit")), "")
        for attrs in (variable.attrs, file_attrs)
    )
    stated = str(variable.attrs.get("units", stated)).strip()
    if not stated:
        entries = re.findall(
            r"(?m)(?:^|[;,])[ \t]*(\w+)[ \t]*[:=]([^\n;]*?)(?=[\n;]|,\s*\w+\s*[:=]|$)", lines
        )
        fitting = [(len(key), text) for key, text in entries if f"{name}_".startswith(f"{key}_")]
        if fitting:
            stated = unit_in(max(fitting)[1].strip()) or ""
        elif not entries and meaning(name).quantity in (None, DISCHARGE):
            stated = unit_in(lines) or ""
    return None if stated.lower() in ("", "-", "1", "none", "unknown") else stated


def _values(
    path: Path,
    name: str,
    variable: xr.Variable,
    dims: tuple[str, ...],
    chunks: dict | None,
    notes: list[str],
) -> Any:
    is_store = path.is_dir()
    checked = fill_absent_chunks(path, name, variable) if is_store else variable
    if chunks is None:
        read = checked.values.astype(float, copy=False)
        values = mask_invalid(read, variable, not is_store)
        if values is not read and (count := np.isnan(values).sum() - np.isnan(read).sum()):
            notes.append(f"{count:,} values of {name} are outside its valid range, or unwritten")
        return values
    from dask.base import tokenize

    own = {old: chunks.get(new, -1) for old, new in zip(variable.dims, dims, strict=True)}
    if "chain" in own and SISTER in chunks and chunks[SISTER] != -1:
        own |= {"chain": 1, "draw": max(chunks[SISTER])}
    # Named for the file, so that reading it twice gives the same graph.
    token = tokenize(str(path.resolve()), path.stat().st_mtime_ns, path.stat().st_size, own)
    values = checked.chunk(own, name=f"read-{name}-{token}").data.astype(float)
    return mask_invalid(values, variable, not is_store)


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
