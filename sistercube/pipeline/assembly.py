"""Put finished parts together as Datasets over all the problems."""

import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES, Chunks
from sistercube.cube.faults import problem_name
from sistercube.cube.names import PERIODS, READ_ERROR, TIME, describe, in_order
from sistercube.cube.problems import Output, problem_coords
from sistercube.pipeline.job import Groups
from sistercube.pipeline.parts import MESSAGE, STATUS, WARNINGS, blocks
from sistercube.pipeline.store import Store


@dataclass(frozen=True)
class _Slot:
    """One variable of the whole, and how a part's share of it is laid out."""

    group: str
    name: str
    sizes: Mapping[str, int]
    dtype: np.dtype
    first_step: int

    def blank(self, block: Mapping[str, slice]) -> np.ndarray:
        shape = [block[d].stop - block[d].start if d in block else n for d, n in self.sizes.items()]
        text = self.dtype.kind == "U"
        return Output(dtype=object if text else self.dtype, fill="" if text else None).blank(
            tuple(shape)
        )

    def fill(self, share: np.ndarray, piece: Mapping[str, np.ndarray]) -> np.ndarray:
        """Copy a part's values into its share. A part that failed has only its status."""
        key = f"{self.group}/{self.name}"
        if self.name == STATUS and (self.group in _WITH_RUN_STATUS or key not in piece):
            key = STATUS
        if key in piece:
            where: list[Any] = [slice(None)] * len(self.sizes)
            if TIME in self.sizes:
                first, last = piece[f"{self.group}/{TIME}"] - self.first_step
                where[list(self.sizes).index(TIME)] = slice(first, last + 1)
            share[(*where, ...)] = piece[key]
        return share


# The fit and the parameters keep their own status: a failed prediction does not spoil them.
_WITH_RUN_STATUS = ("prediction", "scores")


def _read_share(store: Store, slot: _Slot, number: int, block: Mapping[str, slice]) -> np.ndarray:
    with store.open(number) as piece:
        return slot.fill(slot.blank(block), piece)


def _lazy(store: Store, slot: _Slot, chunks: Mapping[str, Chunks]) -> da.Array:
    name, own = f"{slot.name}-{uuid.uuid4().hex}", (0,) * (len(slot.sizes) - len(chunks))
    places = zip(np.ndindex(*map(len, chunks.values())), blocks(chunks), strict=True)
    graph = {
        (name, *own, *index): (partial(_read_share, store, slot, number, block),)
        for number, (index, block) in enumerate(places)
    }
    shape = tuple(chunks.get(dim, (size,)) for dim, size in slot.sizes.items())
    return da.Array(graph, name, shape, meta=np.empty((0,) * len(shape), slot.dtype))


def outcomes(
    store: Store, chunks: Mapping[str, Chunks], record: xr.Dataset
) -> tuple[xr.DataArray, xr.DataArray, list[str]]:
    """Each problem's status and message, and the warnings of all parts."""
    shape = tuple(sum(lengths) for lengths in chunks.values())
    coords = {dim: record[dim].variable for dim in chunks if dim in record.indexes}
    status = xr.DataArray(np.zeros(shape, "int8"), coords, tuple(chunks))
    message = status.copy(data=np.full(shape, "", object))
    places: dict[str, list[str]] = {}
    for number, block in enumerate(blocks(chunks)):
        with store.open(number) as piece:
            status.data[(*block.values(), ...)] = own = piece[STATUS]
            message.data[(*block.values(), ...)] = piece[MESSAGE]
            single = own.size == 1 < status.size
            name = problem_name(status, {d: s.start for d, s in block.items()}) if single else ""
            for text in piece[WARNINGS].tolist():
                places.setdefault(text, []).append(name)
    warnings = []
    for text, names in places.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        warnings.append(f"{names[0]}{others}: {text}" if all(names) else text)
    message.attrs = describe("why the problem failed, and its warnings")
    return status, message, warnings


def assemble(
    store: Store,
    chunks: Mapping[str, Chunks],
    record: xr.Dataset,
    template: Groups,
    layout: Mapping[str, Mapping[str, tuple[str, ...]]],
) -> Groups:
    """The whole outcome. Large variables of parts on disk stay there, behind Dask."""
    places = blocks(chunks)
    ends: dict[str, list[int]] = {group: [] for group in layout if TIME in template[group].dims}
    for number in range(len(places)):
        with store.open(number) as piece:
            for group in (group for group in ends if f"{group}/{TIME}" in piece):
                ends[group] += piece[f"{group}/{TIME}"].tolist()
    steps = {group: slice(min(found), max(found) + 1) for group, found in ends.items()}

    slots = []
    for group, variables in layout.items():
        own = steps.get(group, slice(0, 0))
        sizes = {**template[group].sizes, TIME: own.stop - own.start}
        sizes |= {dim: sum(lengths) for dim, lengths in chunks.items()}
        for name, dims in variables.items():
            dtype = template[group][name].dtype
            slots.append(_Slot(group, name, {dim: sizes[dim] for dim in dims}, dtype, own.start))

    def stays_on_disk(slot: _Slot) -> bool:
        large = math.prod(slot.sizes.values()) * slot.dtype.itemsize > CHUNK_BYTES // 4
        return store.on_disk and large and slot.dtype.kind in "fiub"

    arrays = [_lazy(store, s, chunks) if stays_on_disk(s) else s.blank({}) for s in slots]
    for number, block in enumerate(places):
        with store.open(number) as piece:
            for slot, array in zip(slots, arrays, strict=True):
                if isinstance(array, np.ndarray):
                    where: Any = (..., *block.values())
                    slot.fill(array[where], piece)

    shared = problem_coords(
        tuple(chunks), record.drop_vars([*PERIODS, READ_ERROR], errors="ignore")
    )
    groups = {}
    for group in layout:
        form = template[group]
        found = {
            slot.name: xr.Variable(tuple(slot.sizes), array, form[slot.name].attrs)
            for slot, array in zip(slots, arrays, strict=True)
            if slot.group == group
        }
        coords = {
            **{dim: form[dim].variable for dim in form.indexes if dim not in chunks},
            **shared,
        }
        if group in steps:
            coords[TIME] = record[TIME].variable[steps[group]]
        whole = xr.Dataset(found, coords, form.attrs)
        groups[group] = in_order(whole.set_coords([n for n in found if n in form.coords]))
    return groups
