"""Values that a NetCDF file or a Zarr store lacks, and that xarray would give as numbers."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from sistercube.errors import warn
from sistercube.readers.meaning.missing import mask_flagged
from sistercube.readers.options import split_codes
from sistercube.readers.source import Source

#: The bytes of each type of the classic formats, by its number.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
_SAMPLED_CHUNKS = 8
_MISSING_KEY = re.compile(r"(?i)(missing|fill|no_?data)(_?(value|data|code)s?)?")
_MISSING_FLAG = re.compile(
    r"(?i)(data_|value_)?(missing|no_?data|invalid|not_available)(_data|_value)?"
)


def check_classic_length(file: BinaryIO) -> None:
    """Raise `EOFError` for a classic file that is cut short, where the library would read zeros."""
    mark = file.read(4)
    if mark[:3] != b"CDF":
        return
    width = 8 if mark[3] == 5 else 4

    def number(size: int = width) -> int:
        if len(data := file.read(size)) < size:
            raise EOFError("its header is not whole")
        return int.from_bytes(data)

    def skip(size: int) -> None:
        file.seek(size + -size % 4, 1)

    def named_items() -> Iterator[None]:
        number(4)
        for _ in range(number()):
            skip(number())
            yield

    def skip_attributes() -> None:
        for _ in named_items():
            skip(_TYPE_BYTES[number(4)] * number())

    records, lengths = number(), [number() for _ in named_items()]
    skip_attributes()
    fixed = [(0, 0)]  # The start and the size of each variable.
    recorded: list[tuple[int, int]] = []
    for _ in named_items():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()
        (recorded if 0 in shape else fixed).append((number(4 if mark[3] == 1 else 8), size))
    stride = sum(size + -size % 4 * (len(recorded) > 1) for _, size in recorded)
    if 0 < records < 256**width - 1:  # A stream does not count its records.
        fixed += [(start + (records - 1) * stride, size) for start, size in recorded]
    if (lacking := max(map(sum, fixed)) - file.seek(0, 2)) > 0:
        raise EOFError(f"{lacking:,} bytes are lacking")


def mask_invalid(values: Any, variable: xr.Variable, has_default_fill: bool) -> Any:
    """Put NaN for what lies outside the valid range or was never written. Lazy stays lazy."""
    from netCDF4 import default_fillvals

    stated = {**variable.attrs, **variable.encoding}
    stored = np.dtype(stated.get("dtype", variable.dtype))
    scale, offset = float(stated.get("scale_factor", 1)), float(stated.get("add_offset", 0))
    is_unsigned = str(stated.get("_Unsigned")).lower() == "true" and stored.kind == "i"
    # Integers are compared within half a step, since unpacking rounds them.
    slack = abs(scale) / 2 if stored.kind in "iu" else 0.0

    def unpack(number: Any) -> float:
        wraps = is_unsigned and number < 0
        return (float(number) + wraps * 256.0**stored.itemsize) * scale + offset

    limits = [-math.inf, math.inf]
    given = np.ravel(stated.get("valid_range", [stated.get("valid_min"), stated.get("valid_max")]))
    for end, limit in enumerate(given if len(given) == 2 else ()):
        with suppress(TypeError, ValueError):
            # CF gives limits in the stored type; a fraction beside packed integers is unpacked.
            if slack and not isinstance(limit, int | np.integer):
                limits[end] = float(limit)
            else:
                limit = limit if slack else stored.type(float(limit))
                limits[end if scale > 0 else 1 - end] = unpack(limit)
    codes = list(np.ravel(stated.get("missing_value", []))) if is_unsigned else []
    if has_default_fill and slack and stored.itemsize > 1 and stated.get("_FillValue") is None:
        codes.append(default_fillvals[stored.str[1:]])
    if not codes and np.isinf(limits).all():
        return values
    rule = (limits[0] - slack, limits[1] + slack, [unpack(code) for code in codes], slack)
    if isinstance(values, np.ndarray):
        return _mask_block(values, *rule)
    return values.map_blocks(_mask_block, *rule, meta=values._meta)


def _mask_block(
    values: np.ndarray, low: float, high: float, codes: list[float], slack: float
) -> np.ndarray:
    is_invalid = (values < low) | (values > high)
    for code in codes:
        is_invalid |= np.abs(values - code) < slack
    return np.where(is_invalid, np.nan, values) if is_invalid.any() else values


def fill_absent_chunks(path: Path, name: str, variable: xr.Variable) -> xr.Variable:
    """A Zarr variable of integers, with missing values for the chunks that its store lacks.

    Zarr leaves out a chunk that holds nothing but its own fill value, which xarray sets to zero.
    So an absent chunk is taken for lost only if that value is foreign to the other chunks.
    """
    import dask.array
    import zarr

    array = zarr.open_array(path / name, mode="r")
    missing, fill = variable.encoding.get("_FillValue"), array.fill_value
    if array.dtype.kind not in "iu" or fill is None or fill == missing:
        return variable
    if not (absent := array.nchunks - array.nchunks_initialized):
        return variable
    missing = np.iinfo(array.dtype).max if missing is None else missing
    metadata = array.metadata.to_dict() | {"fill_value": int(missing)}
    refilled = zarr.Array.from_dict(array.store_path, metadata)
    sampled = np.unique(np.linspace(0, array.nchunks - 1, _SAMPLED_CHUNKS).astype(int))
    blocks = (
        refilled.blocks[tuple(map(int, np.unravel_index(at, array.cdata_shape)))] for at in sampled
    )
    is_lost = not any(np.any(block == fill) for block in blocks)
    warn(
        f"{path}: {name} lacks {absent:,} of its {array.nchunks:,} chunks, which are taken for "
        f"{'missing values' if is_lost else f'the stored value {fill}'}; fetch the store again, "
        "or write it with write_empty_chunks=True"
    )
    if not is_lost:
        return variable
    kept = ("scale_factor", "add_offset", "missing_value", "_Unsigned")
    attrs = variable.attrs | {k: v for k, v in variable.encoding.items() if k in kept}
    raw = (variable.dims, dask.array.from_zarr(refilled), attrs | {"_FillValue": missing})
    return xr.decode_cf(xr.Dataset({name: raw}), decode_timedelta=False).variables[name]


def mask_declared(source: Source) -> None:
    """Follow missing codes outside CF's attributes, and flags whose meaning is "missing"."""

    def codes(attrs: dict[str, Any]) -> list[float]:
        stated = [str(value) for key, value in attrs.items() if _MISSING_KEY.fullmatch(str(key))]
        return [code for code in split_codes(stated)[0] if not 0 <= code < 999]  # and no count

    source.missing += tuple(
        code for a in (source.attrs, *(s.attrs for s in source.series)) for code in codes(a)
    )
    by_name = {series.name: series for series in source.series}
    for series in source.series:
        for name in str(series.attrs.get("ancillary_variables", "")).split():
            flags = by_name.get(name)
            if flags is None or flags.dims != series.dims or "flag_masks" in flags.attrs:
                continue
            values = np.ravel(flags.attrs.get("flag_values", []))
            for value, said in zip(
                values, str(flags.attrs.get("flag_meanings")).split(), strict=False
            ):
                if _MISSING_FLAG.fullmatch(said):
                    mask_flagged(
                        series, flags.data == value, f"{value} ({said})", True, source.notes
                    )
