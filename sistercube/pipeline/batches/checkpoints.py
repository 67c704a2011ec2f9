"""Where finished batches wait on disk, so that a run outlasts a crash and needs little memory.

A batch has one file of plain arrays, which is written last and so marks it as finished. If the run
is to be saved as Zarr, its large variables go straight into their regions of the Zarr arrays
instead, which later become part of the output without being copied.
"""

import json
import math
import uuid
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.errors import Status
from sistercube.pipeline.batches.cutting import Cutting, Place, count_of, shape_of, within
from sistercube.pipeline.batches.shares import STATUS, STEP, Share, Slot, Spans, gather
from sistercube.storage import zarr
from sistercube.storage.files import whole_file

_NOTES = "notes"
# The file that names the steps in the order in which they were begun.
_STEPS = "steps.txt"
# Smaller variables are held by the commanding process, and written at the end in one piece.
_LEAST_REGION_BYTES = 512
_DAMAGED = (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Checkpoints:
    """The finished batches of one step of a run. Workers that see the folder write to it too."""

    folder: Path
    step: str
    #: Tells this run's files from any that a worker of an abandoned run still writes.
    token: str
    cutting: Cutting
    #: The variables that stay on disk.
    large: Sequence[Slot]
    #: The steps that the Zarr arrays cover. None if there are no such arrays.
    regions: Spans | None

    @classmethod
    def open(
        cls,
        folder: Path,
        step: str,
        cutting: Cutting,
        slots: Sequence[Slot],
        find_spans: Callable[[], Spans] | None,
    ) -> "Checkpoints":
        """Carry on with what the folder has, or begin. ``find_spans`` asks for Zarr regions."""

        def made(token: str, regions: Spans | None) -> "Checkpoints":
            per_problem = _LEAST_REGION_BYTES * count_of(cutting.whole)
            least = CHUNK_BYTES // 4 if regions is None else per_problem
            large = [slot for slot in slots if slot.dtype.kind in "fiub" and slot.nbytes > least]
            return cls(folder, step, token, cutting, large, regions)

        with (folder / _STEPS).open("a") as steps:
            print(step, file=steps)
        try:
            plan = json.loads((folder / f"{step}.json").read_text())
            found = made(plan["token"], _from_plain(plan["regions"]))
            if found.regions is None or all(zarr.is_array(found._array(s)) for s in found.large):
                return found
        except _DAMAGED:
            pass
        new = made(uuid.uuid4().hex[:8], None if find_spans is None else find_spans())
        new._begin()
        return new

    def _begin(self) -> None:
        for slot in self.large if self.regions is not None else ():
            sizes = shape_of(slot.window(self.cutting.whole, self.regions or {}))
            shapes = {"chunks": self.cutting.block, "shards": self.cutting.batch}
            zarr.create_array(self._array(slot), sizes, slot.dtype, slot.fill, **shapes)
        with whole_file(self._plan) as temporary:
            temporary.write_text(json.dumps({"token": self.token, "regions": _plain(self.regions)}))

    def forget_later_steps(self) -> None:
        """Drop what was built on this step's results, since some of them are to be made again."""
        steps = list(dict.fromkeys((self.folder / _STEPS).read_text().splitlines()))
        for step in steps[steps.index(self.step) + 1 :]:
            (self.folder / f"{step}.json").unlink(missing_ok=True)

    @property
    def _plan(self) -> Path:
        return self.folder / f"{self.step}.json"

    def _array(self, slot: Slot) -> Path:
        return self.folder / f"{self.step}-{self.token}.zarr" / str(self.large.index(slot))

    def _file(self, place: Place) -> Path:
        start = "".join(f"-{span.start}" for span in place.values())
        return self.folder / f"part-{self.step}-{self.token}{start}.npz"

    def _shard(self, slot: Slot, place: Place) -> Path:
        index = [place[d].start // self.cutting.batch[d] if d in place else 0 for d in slot.sizes]
        return zarr.shard_path(self._array(slot), index)

    def save(self, share: Share) -> Share:
        """Keep a finished batch, and give its share without the large variables."""
        if not self._plan.exists():
            raise OSError(f"the run in {self.folder.parent} has ended, or its files were removed")
        small = self._without_large(share)
        notes: dict[str, Any] = {"spans": _plain(share.spans), "warnings": share.warnings}
        if self.regions is not None:
            notes["shards"] = [self._write_region(slot, share) for slot in self.large]
        kept = (share if self.regions is None else small).arrays
        arrays: dict[str, Any] = {
            key: array.astype(str) if array.dtype == object else array
            for key, array in kept.items()
        }
        arrays[_NOTES] = np.array(json.dumps(notes))
        with whole_file(self._file(share.place)) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)
        return small

    def _without_large(self, share: Share) -> Share:
        large = {slot.key for slot in self.large}
        return replace(share, arrays={k: a for k, a in share.arrays.items() if k not in large})

    def _write_region(self, slot: Slot, share: Share) -> int:
        """Write a batch's part of an array, and give the size of its file."""
        spans = self.regions or {}
        region = within(slot.window(share.place, spans), slot.window(self.cutting.whole, spans))
        zarr.write_region(
            self._array(slot), list(region.values()), gather(slot, [share], share.place, spans)
        )
        return self._shard(slot, share.place).stat().st_size

    def restore(self, place: Place) -> Share | None:
        """What `save` gave for a batch, or None if it must be done again.

        That is so if its files are missing or damaged, or if a problem failed for a reason that may
        pass, such as a full disk.
        """
        try:
            with self._file(place).open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)  # Reading all of them checks their checksums.
            notes = json.loads(arrays.pop(_NOTES).item())
            if self.regions is not None:
                sizes = [self._shard(slot, place).stat().st_size for slot in self.large]
                if sizes != notes["shards"]:
                    return None
        except _DAMAGED:
            return None
        if (arrays[f"{STEP}/{STATUS}"] == Status.FAILED).any():
            return None
        warnings = [(text, position) for text, position in notes["warnings"]]
        spans = _from_plain(notes["spans"]) or {}
        return self._without_large(Share(place, arrays, spans, warnings))

    def lazy(self, slot: Slot, shares: Sequence[Share], spans: Spans) -> da.Array:
        """A large variable over all problems, from the batches in their order."""
        if self.regions is not None:
            return zarr.open_array(self._array(slot))
        name, batch = f"{slot.name}-{uuid.uuid4().hex}", self.cutting.batch
        graph = {}
        for share in shares:
            index = [share.place[d].start // batch[d] if d in batch else 0 for d in slot.sizes]
            read = partial(_read, self._file(share.place), slot, share.place, share.spans, spans)
            graph[name, *index] = (read,)
        sizes = shape_of(slot.window(self.cutting.whole, spans))
        chunks = [_lengths(size, batch.get(dim, size)) for dim, size in sizes.items()]
        return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), slot.dtype))


def _read(file: Path, slot: Slot, place: Place, own: Spans, spans: Spans) -> np.ndarray:
    with np.load(file) as stored:
        arrays = {slot.key: stored[slot.key]} if slot.key in stored else {}
    return gather(slot, [Share(place, arrays, own)], place, spans)


def _lengths(size: int, step: int) -> tuple[int, ...]:
    return tuple(min(step, size - step * n) for n in range(math.ceil(size / step)))


def _plain(spans: Spans | None) -> Any:
    if spans is None:
        return None
    return {group: {d: [s.start, s.stop] for d, s in own.items()} for group, own in spans.items()}


def _from_plain(plain: Mapping[str, Any] | None) -> Spans | None:
    if plain is None:
        return None
    return {group: {d: slice(*ends) for d, ends in own.items()} for group, own in plain.items()}
