"""What is sent to a worker for each batch, what it does with it, and what comes back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.faults import problem_name
from sistercube.cube.names import is_lazy
from sistercube.errors import Status
from sistercube.pipeline.batches.blocks import BlockSolver, load, select
from sistercube.pipeline.batches.checkpoints import Checkpoints
from sistercube.pipeline.batches.cutting import Cutting, Place, count_of, split, tiles, within
from sistercube.pipeline.batches.shares import Groups, Share, Spans, covering, join
from sistercube.pipeline.batches.worker_checks import Access
from sistercube.pipeline.batches.workers import Work

_KILLS_WORKERS = (
    "workers died twice while at work on it, most likely for lack of memory; give them more, or "
    "run it alone for the details"
)


@dataclass(frozen=True)
class _Order:
    """One task: its problems, the inputs that its worker cannot read, and whether it may save."""

    place: Place
    sent: Groups
    save: bool = False


@dataclass(frozen=True)
class _Reader:
    """The inputs that each worker is sent once: those that are lazy, small or common to all."""

    inputs: Groups
    block: dict[str, int]

    def blocks(self, order: _Order) -> Iterator[tuple[Groups, Place]]:
        """The inputs of each block of an order, in memory."""
        own = {name: group for name, group in self.inputs.items() if name not in order.sent}
        inputs = select(own, order.place) | order.sent
        if sum(group.nbytes for group in inputs.values()) <= CHUNK_BYTES:
            inputs = load(inputs)
        for block in tiles(order.place, self.block):
            yield load(select(inputs, within(block, order.place))), block


class BatchInputs:
    """A step's inputs, divided between those that workers get once and those sent with a batch."""

    def __init__(self, inputs: Groups, cutting: Cutting) -> None:
        self.inputs, self.cutting = inputs, cutting
        once = {}
        for name, group in inputs.items():
            held = sum(v.nbytes for v in group.variables.values() if v.chunks is None)
            if held <= CHUNK_BYTES // 4 or not set(group.dims) & set(cutting.whole):
                once[name] = _detached(group)
        self.reader = _Reader(once, cutting.block)

    def order(self, place: Place, access: Access, save: bool = False) -> _Order:
        """The task for a worker with this access."""
        sent: Groups = {}
        for name, group in self.inputs.items():
            # The lazy results of an earlier step lie in the checkpoints' folder.
            readable = access.input and (access.folder or name == "record")
            if is_lazy(group) and not readable:
                sent |= load(select({name: group}, place))
            elif name not in self.reader.inputs:
                sent[name] = _detached(group.isel(place, missing_dims="ignore"))
        return _Order(place, sent, save)

    def name(self, place: Place) -> str:
        """The problems of a place in words."""
        first = problem_name(self.inputs["record"], {d: span.start for d, span in place.items()})
        return first + (f" with the {count_of(place) - 1} after it" * (count_of(place) > 1))


def _detached(group: xr.Dataset) -> xr.Dataset:
    """Read what xarray has left in a file without Dask, which a worker would open unchecked."""
    for variable in group.variables.values():
        if variable.chunks is None:
            variable.load()
    return group


def _survey(solver: BlockSolver, reader: _Reader, order: _Order) -> Spans:
    return covering(solver.spans(inputs, block) for inputs, block in reader.blocks(order))


def _solve(
    solver: BlockSolver, reader: _Reader, checkpoints: Checkpoints | None, order: _Order
) -> Share:
    shares = [solver.solve(inputs, block)[0] for inputs, block in reader.blocks(order)]
    share = join(shares, order.place, solver.form.slots)
    return checkpoints.save(share) if checkpoints is not None and order.save else share


class Surveying(Work):
    """Find where each batch's results will lie in time."""

    def __init__(self, solver: BlockSolver, source: BatchInputs) -> None:
        self.solver, self.source = solver, source
        self.spans: list[Spans] = []

    @property
    def function(self) -> Callable[[_Order], Spans]:
        return partial(_survey, self.solver, self.source.reader)

    def argument(self, item: Place, access: Access) -> _Order:
        return self.source.order(item, access)

    def receive(self, item: Place, value: Spans) -> None:
        self.spans.append(value)

    def after_death(self, item: Place, certain: bool) -> Sequence[Place]:
        if count_of(item) > 1:
            return split(item)
        if certain:
            self.spans.append(self.solver.form.whole_spans)
        return [] if certain else [item]

    def name(self, item: Place) -> str:
        return self.source.name(item)


@dataclass
class _Piece:
    """A batch, or a part of one that is tried apart because a worker died."""

    number: int
    place: Place
    saved_by_worker: bool = False


class Solving(Work):
    """Solve each batch, and keep it."""

    def __init__(
        self,
        solver: BlockSolver,
        source: BatchInputs,
        checkpoints: Checkpoints | None,
        progress: Callable[[int, int], None],
    ) -> None:
        self.solver, self.source, self.checkpoints = solver, source, checkpoints
        self.batches = source.cutting.batches
        self._progress, self._done = progress, 0
        self._finished: dict[int, Share] = {}
        self._pieces: dict[int, list[Share]] = {}

    def restore(self) -> list[_Piece]:
        """Take up the batches that the checkpoints have, and give the others."""
        for number, place in enumerate(self.batches):
            if self.checkpoints is not None and (share := self.checkpoints.restore(place)):
                self._finished[number] = share
        self._advance(sum(count_of(share.place) for share in self._finished.values()))
        return [_Piece(n, place) for n, place in enumerate(self.batches) if n not in self._finished]

    def shares(self) -> list[Share]:
        """The share of each batch, once all are done."""
        return [self._finished[number] for number in range(len(self.batches))]

    @property
    def function(self) -> Callable[[_Order], Share]:
        return partial(_solve, self.solver, self.source.reader, self.checkpoints)

    def argument(self, item: _Piece, access: Access) -> _Order:
        item.saved_by_worker = access.folder and item.place == self.batches[item.number]
        return self.source.order(item.place, access, item.saved_by_worker)

    def receive(self, item: _Piece, value: Share) -> None:
        batch, pieces = self.batches[item.number], self._pieces.setdefault(item.number, [])
        pieces.append(value)
        if sum(count_of(piece.place) for piece in pieces) == count_of(batch):
            pieces.sort(key=lambda piece: [span.start for span in piece.place.values()])
            share = join(self._pieces.pop(item.number), batch, self.solver.form.slots)
            if self.checkpoints is not None and not item.saved_by_worker:
                share = self.checkpoints.save(share)
            self._finished[item.number] = share
        self._advance(count_of(item.place))

    def after_death(self, item: _Piece, certain: bool) -> Sequence[_Piece]:
        if count_of(item.place) > 1:
            return [_Piece(item.number, place) for place in split(item.place)]
        if not certain or self.solver.alone:
            return super().after_death(item, certain)
        failed = self.solver.failed(item.place, Status.FAILED, _KILLS_WORKERS)
        self.receive(_Piece(item.number, item.place), failed)
        return []

    def name(self, item: _Piece) -> str:
        return self.source.name(item.place)

    def _advance(self, count: int) -> None:
        self._done += count
        self._progress(self._done, count_of(self.source.cutting.whole))
