"""Cut the problems into blocks and batches.

A block is computed at once, from its record to its scores, and its sisters are dropped before the
next. A batch is one or more blocks: one task, one checkpoint, and one file of a Zarr array. Neither
depends on the workers, so a run can be resumed on any.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, TIME, problem_dims

#: Some of the problems: a range of positions along each of their dimensions.
Place = dict[str, slice]

_FEWEST_BLOCKS = 32
_MOST_PER_BLOCK = 64
_MOST_CALIBRATED_SINGLY = 4096
# A batch costs the commanding process some milliseconds. Beyond this many, they hold more blocks.
_ENOUGH_BATCHES = 256
_MOST_BLOCKS_PER_BATCH = 16
# A step's quantiles and their partial sums weigh as much as this many sisters.
_OUTPUT_SERIES = 20


def batch_dims(record: xr.Dataset, together: Sequence[str] = ()) -> tuple[str, ...]:
    """The dimensions along which a record is cut. An issue's lead times always stay together."""
    together = (*together, ISSUE_TIME, LEAD_TIME) if ISSUE_TIME in record.dims else together
    return tuple(dim for dim in problem_dims(record) if dim not in together)


def shape_of(place: Place) -> dict[str, int]:
    """A place's length along each dimension."""
    return {dim: span.stop - span.start for dim, span in place.items()}


def count_of(place: Place) -> int:
    """How many problems a place holds."""
    return math.prod(shape_of(place).values())


def tiles(place: Place, shape: Mapping[str, int]) -> list[Place]:
    """Cut a place into pieces of one shape. The last along each dimension may be shorter."""
    spans = (
        [slice(at, min(at + shape[dim], own.stop)) for at in range(own.start, own.stop, shape[dim])]
        for dim, own in place.items()
    )
    return [dict(zip(place, piece, strict=True)) for piece in product(*spans)]


def split(place: Place) -> list[Place]:
    """A few smaller pieces of a place that holds several problems."""
    shape = shape_of(place)
    longest = max(shape, key=shape.__getitem__)
    return tiles(place, shape | {longest: math.ceil(shape[longest] / _MOST_BLOCKS_PER_BATCH)})


def within(place: Place, outer: Place) -> Place:
    """A place's positions counted from the start of one that holds it."""
    return {
        dim: slice(span.start - outer[dim].start, span.stop - outer[dim].start)
        for dim, span in place.items()
    }


@dataclass(frozen=True)
class Cutting:
    """All the problems, and the shapes of a block and of a batch."""

    whole: Place
    block: dict[str, int]
    batch: dict[str, int]

    @property
    def batches(self) -> list[Place]:
        """Where each batch lies."""
        return tiles(self.whole, self.batch)


def cut(record: xr.Dataset, dims: Sequence[str], n_sisters: int, calibrating: bool) -> Cutting:
    """Choose blocks whose sisters fit in memory, and batches that keep many workers busy."""
    sizes = {dim: record.sizes[dim] for dim in dims}
    count = math.prod(sizes.values())
    series_bytes = 8 * series_length(record, dims)
    fitting = CHUNK_BYTES // (series_bytes * (n_sisters + _OUTPUT_SERIES))
    most = min(fitting, math.ceil(count / _FEWEST_BLOCKS))
    if calibrating and count <= _MOST_CALIBRATED_SINGLY:
        most = 1
    elif calibrating or len(sizes) == 1:
        most = min(most, _MOST_PER_BLOCK)
    else:  # A block has a fixed cost, which a few cells of a short record would not repay.
        most = max(most, fitting // 8)
    chunks = max(record.data_vars.values(), key=lambda array: array.size).chunksizes
    block = _shape(sizes, most, {dim: max(chunks[dim]) for dim in sizes if dim in chunks})

    blocks = {dim: math.ceil(sizes[dim] / block[dim]) for dim in sizes}
    most = min(
        math.ceil(math.prod(blocks.values()) / _ENOUGH_BATCHES),
        2 * CHUNK_BYTES // (series_bytes * _OUTPUT_SERIES * math.prod(block.values())),
        _MOST_BLOCKS_PER_BATCH,
    )
    batch = {dim: block[dim] * times for dim, times in _shape(blocks, most, {}).items()}
    return Cutting({dim: slice(0, size) for dim, size in sizes.items()}, block, batch)


def series_length(record: xr.Dataset, dims: Sequence[str]) -> int:
    """How many values one sister has for one of the problems along ``dims``."""
    leads = 1 if LEAD_TIME in dims else record.sizes.get(LEAD_TIME, 1)
    return leads * record.sizes[ISSUE_TIME if ISSUE_TIME in record.dims else TIME]


def _shape(sizes: Mapping[str, int], most: int, chunks: Mapping[str, int]) -> dict[str, int]:
    """Lengths whose product is at most ``most``. The last dimension is filled first."""
    shape = {}
    for dim in reversed(list(sizes)):
        chunk = chunks.get(dim, sizes[dim])
        longest = max(min(most, sizes[dim]), 1)
        if chunk == sizes[dim]:
            shape[dim] = math.ceil(chunk / math.ceil(chunk / longest))
        else:  # A piece that straddled two chunks of lazy input would have to read both.
            fitting = (
                n for n in range(longest, longest // 2, -1) if not chunk % n or not n % chunk
            )
            shape[dim] = next(fitting, longest)
        most //= shape[dim]
    return {dim: shape[dim] for dim in sizes}
