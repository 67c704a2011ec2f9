"""`run_step`: one job for all the problems of a record, from cutting them to joining the results.

A run is one such step or several. Whatever is done between two of them sees all the problems.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import active_client
from sistercube.cube.faults import problem_name, status_lines
from sistercube.cube.names import PERIODS, READ_ERROR, STATION, describe, is_lazy
from sistercube.cube.problems import problem_coords
from sistercube.errors import InputError, Status, collecting_warnings
from sistercube.pipeline.batches.blocks import (
    SISTERS_GROUP,
    UNEXPECTED,
    BlockSolver,
    Job,
    load,
    template_of,
)
from sistercube.pipeline.batches.checkpoints import Checkpoints
from sistercube.pipeline.batches.cutting import Cutting, batch_dims, count_of, cut, series_length
from sistercube.pipeline.batches.shares import (
    MESSAGE,
    STATUS,
    STEP,
    Form,
    Groups,
    Share,
    Spans,
    covering,
    gather,
    time_axes,
)
from sistercube.pipeline.batches.tasks import BatchInputs, Solving, Surveying
from sistercube.pipeline.batches.workers import Workers
from sistercube.progress import Progress, silent


@dataclass(frozen=True)
class RunContext:
    """The source, checkpoint folder, cluster and progress callback of a run."""

    #: Attributes for the run's files, such as the ``command`` that repeats it.
    provenance: Mapping[str, str]
    #: The warnings from before the run, such as the reader's.
    warnings: Sequence[str] = ()
    progress: Progress = silent
    #: A folder for the finished batches. Without one they are held in memory.
    checkpoints: Path | None = None
    #: Write large variables into Zarr arrays in that folder, for a run that is saved as Zarr.
    regions: bool = False
    #: The files behind lazy input. A worker reads its own copy only if that is the same.
    input_files: Sequence[Path] = ()
    #: The `distributed.Client` whose workers are used, if any.
    client: Any = field(default_factory=active_client)


@dataclass(frozen=True)
class Outcome:
    """The results of a step over all problems. Large ones are read lazily from the checkpoints."""

    groups: Groups
    status: xr.DataArray
    #: Why each problem failed, and its warnings.
    message: xr.DataArray
    #: A line for each problem that failed, and one for each warning.
    failures: list[str]
    warnings: list[str]


def run_step(
    job: Job,
    inputs: Groups,
    context: RunContext,
    *,
    n_sisters: int,
    calibrating: bool,
    name: str = "run",
) -> Outcome:
    """Do a job for every problem of ``inputs["record"]``. Raises if it fails for all.

    Other inputs are cut like the record, where they have its dimensions. Each ``name`` has its own
    checkpoints. The results of a single problem also hold its sisters, if they were made here.
    """
    dims = batch_dims(inputs["record"], job.together)
    template = template_of(job, inputs, dims)
    results = {variable for group in template.values() for variable in group.data_vars}
    results |= {MESSAGE}
    if clashing := results & set(inputs["record"].coords):  # A station's own "status", say.
        inputs = inputs | {"record": inputs["record"].drop_vars(clashing)}
        template = template_of(job, inputs, dims)
    record = inputs["record"]
    cutting = cut(record, dims, n_sisters, calibrating)
    solver = BlockSolver(
        job, Form.of(template, record, cutting.whole), count_of(cutting.whole) == 1
    )

    too_large = 8 * n_sisters * series_length(record, dims) > HELD_BYTES
    if solver.alone and (too_large or context.client is None):
        # One river's stages are run from here, so that Dask can spread its chunks of sisters.
        given = inputs if too_large else load(inputs)
        share, made = solver.solve(given, cutting.whole, context.progress)
        outcome = _assemble([share], None, solver.form, cutting, template, record)
        if SISTERS_GROUP in made and not dims:
            outcome.groups[SISTERS_GROUP] = made[SISTERS_GROUP]
        return outcome
    with collecting_warnings() as of_workers:
        shares, checkpoints = _solve_batches(solver, inputs, cutting, context, name)
    outcome = _assemble(shares, checkpoints, solver.form, cutting, template, record)
    outcome.warnings.extend(of_workers)
    return outcome


def _solve_batches(
    solver: BlockSolver, inputs: Groups, cutting: Cutting, context: RunContext, name: str
) -> tuple[list[Share], Checkpoints | None]:
    source = BatchInputs(inputs, cutting)
    workers = Workers(context.client, _files_behind(inputs, context), context.checkpoints)
    noun = {(STATION,): "Stations", (): "Working"}.get(tuple(cutting.whole), "Problems")
    stage = noun if name == "run" else f"{noun}: {name}"

    def find_spans() -> Spans:
        """A Zarr array's time axis must be known before any batch is written to it."""
        context.progress("Choosing the periods")
        survey = Surveying(solver, source)
        workers.do(survey, cutting.batches)
        return covering(survey.spans)

    checkpoints = None
    if context.checkpoints is not None:
        # Only the last step's results become the run's files.
        regions = find_spans if context.regions and name == "run" else None
        checkpoints = Checkpoints.open(
            context.checkpoints, name, cutting, solver.form.slots, regions
        )
    solving = Solving(solver, source, checkpoints, partial(context.progress, stage))
    left = solving.restore()
    if left and checkpoints is not None:
        checkpoints.forget_later_steps()
    workers.do(solving, left)
    return solving.shares(), checkpoints


def _files_behind(inputs: Groups, context: RunContext) -> list[Path]:
    lazy = [group for group in inputs.values() if is_lazy(group)]
    encodings = [group.encoding for group in lazy]
    encodings += [variable.encoding for group in lazy for variable in group.variables.values()]
    named = [path for own in encodings for path in (own.get("source"), *own.get("sources", ()))]
    paths = [*(context.input_files if lazy else ()), *filter(None, named)]
    return [Path(path) for path in sorted(set(map(os.path.abspath, paths))) if os.path.exists(path)]


def _assemble(
    shares: Sequence[Share],
    checkpoints: Checkpoints | None,
    form: Form,
    cutting: Cutting,
    template: Groups,
    record: xr.Dataset,
) -> Outcome:
    """Datasets over all the problems, from the shares of all batches."""
    spans = covering(share.spans for share in shares)
    if checkpoints is not None and checkpoints.regions is not None:
        spans = checkpoints.regions
    variables: dict[str, dict[str, Any]] = {group: {} for group in (STEP, *template)}
    for slot in form.slots:
        if checkpoints is not None and slot in checkpoints.large:
            values: Any = checkpoints.lazy(slot, shares, spans)
        else:
            values = gather(slot, shares, cutting.whole, spans)
        attrs = None if slot.group == STEP else template[slot.group].variables[slot.name].attrs
        variables[slot.group][slot.name] = xr.Variable(tuple(slot.sizes), values, attrs)

    dims = tuple(cutting.whole)
    labels = {dim: record[dim].variable for dim in dims if dim in record.indexes}
    status, message = (xr.DataArray(variables[STEP][n], labels) for n in (STATUS, MESSAGE))
    message.attrs = describe("why the problem failed, and its warnings")
    failures = status_lines(status, message)
    if not (status == Status.OK).any():
        unexpected = all(text.startswith(UNEXPECTED) for text in message.values.flat)
        raise (RuntimeError if unexpected else InputError)(
            "\n".join(["no problem could be solved:", *failures[:5]])
        )

    shared = problem_coords(dims, record.drop_vars([*PERIODS, READ_ERROR], errors="ignore"))
    groups = {}
    for group, blank in template.items():
        coords = {dim: blank[dim].variable for dim in blank.indexes if dim not in dims} | shared
        for axis in time_axes(blank):
            steps = form.axes[axis][spans.get(group, {}).get(axis, slice(None))]
            coords[axis] = xr.Variable(axis, steps, record.get(axis, blank[axis]).attrs)
        whole = xr.Dataset(variables[group], coords, blank.attrs)
        groups[group] = whole.set_coords([n for n in variables[group] if n in blank.coords])
    return Outcome(groups, status, message, failures, _grouped_warnings(shares, status))


def _grouped_warnings(shares: Sequence[Share], status: xr.DataArray) -> list[str]:
    """Each warning once, led by the problems that it is about."""
    about: dict[str, list[Any]] = {}
    for share in shares:
        for text, position in share.warnings:
            about.setdefault(text, []).append(position)
    lines = []
    for text, positions in about.items():
        others = f" and {len(positions) - 1} more" if len(positions) > 1 else ""
        named = status.size > 1 and all(positions)
        lines.append(f"{problem_name(status, positions[0])}{others}: {text}" if named else text)
    return lines
