"""Carry out a job over all the problems of a record, under whichever Dask scheduler is active."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import dask
from dask.delayed import Delayed

from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import active_client, stream
from sistercube.cube.faults import status_lines
from sistercube.cube.names import STATION, TIME, problem_dims
from sistercube.errors import InputError, Status
from sistercube.pipeline.assembly import assemble, outcomes
from sistercube.pipeline.job import Groups
from sistercube.pipeline.parts import (
    UNEXPECTED,
    Job,
    Part,
    Piece,
    blocks,
    cut,
    layout_of,
    rehearse,
    select,
)
from sistercube.pipeline.store import MemoryStore, Store
from sistercube.progress import Progress, silent


@dataclass(frozen=True)
class Venue:
    """Where a run comes from, where it keeps its finished parts, and whom it tells."""

    #: Attributes for the run's files, such as the ``command`` that repeats it.
    provenance: Mapping[str, str]
    #: The warnings from before the run, such as the reader's.
    warnings: Sequence[str] = ()
    store: Store = field(default_factory=MemoryStore)
    progress: Progress = silent
    #: The workers cannot see the input's files, so each part is read here and sent to them.
    ship_input: bool = False


def carry_out(
    job: Job, inputs: Groups, venue: Venue, *, n_sisters: int, calibrating: bool
) -> tuple[Groups, list[str]]:
    """The outcome over all problems, and its warnings. Raises if no problem is ok.

    The outcome of a single problem also holds the ``"sisters"``, if they were made here.
    """
    record, store = inputs["record"], venue.store
    dims = problem_dims(record)
    template = rehearse(job, inputs, dims)
    results = {name for group in template.values() for name in group.data_vars}
    if clashing := results & set(record.coords):  # A station's own "status", say.
        record = record.drop_vars(clashing)
        inputs = inputs | {"record": record}
        template = rehearse(job, inputs, dims)
    layout, chunks = layout_of(template, record, dims), cut(record, n_sisters, calibrating)
    count = math.prod(record.sizes[dim] for dim in dims)
    part = Part(job, layout, dims, alone=count == 1)
    made: Groups = {}
    too_large = 8 * n_sisters * record.sizes[TIME] > HELD_BYTES
    if count == 1 and (too_large or active_client() is None):
        # One river's steps are run from here, so that Dask can spread its chunks of sisters.
        store = MemoryStore()
        piece, made = part.work(inputs if too_large else _loaded(inputs), venue.progress)
        store.put(0, piece)
    else:
        _run_parts(part, inputs, blocks(chunks), venue)

    status, message, warnings = outcomes(store, chunks, record)
    failures = status_lines(status, message)
    if not (status == Status.OK).any():
        unexpected = all(text.startswith(UNEXPECTED) for text in message.values.flat)
        raise (RuntimeError if unexpected else InputError)(
            "\n".join(["no problem could be solved:", *failures[:5]])
        )
    groups = assemble(store, chunks, record, template, layout)
    groups["scores"]["message"] = message.variable
    if "sisters" in made and not dims:
        groups["sisters"] = made["sisters"]
    return groups, [*failures, *venue.warnings, *warnings]


def _loaded(inputs: Groups) -> Groups:
    return {name: group.compute(scheduler="synchronous") for name, group in inputs.items()}


def _run_parts(part: Part, inputs: Groups, places: list[dict[str, slice]], venue: Venue) -> None:
    sizes = [math.prod(s.stop - s.start for s in block.values()) for block in places]
    left = [number for number in range(len(places)) if not venue.store.has(number)]
    total = sum(sizes)
    done = total - sum(sizes[number] for number in left)
    stage = {(STATION,): "Stations", (): "Working"}.get(part.dims, "Problems")
    venue.progress(stage, done, total)

    def tasks() -> Iterator[Delayed]:
        for number in left:
            own = select(inputs, places[number])
            yield dask.delayed(part, name="part")(_loaded(own) if venue.ship_input else own)

    def keep(position: int, piece: Piece) -> None:
        nonlocal done
        venue.store.put(left[position], piece)
        done += sizes[left[position]]
        venue.progress(stage, done, total)

    stream(tasks(), keep, independent=True)
