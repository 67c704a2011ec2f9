"""Cut the problems into parts, each of which is one Dask task from its record to its scores.

A part's sisters live and die within its task, so memory does not grow with the number of
stations, and a finished part can be kept on disk.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES, Chunks, limit_problems
from sistercube.cube.execution import as_task, compute
from sistercube.cube.faults import MEANINGS
from sistercube.cube.names import PERIODS, READ_ERROR, SISTER, STATION, TIME, problem_dims
from sistercube.errors import InputError, Status, collecting_warnings
from sistercube.pipeline.job import Groups
from sistercube.progress import Progress, silent

#: A finished part: plain arrays under ``"group/variable"``, and `STATUS`, `MESSAGE` and `WARNINGS`.
#: ``"group/time"`` holds the first and last position of the group's steps on the run's time axis.
Piece = dict[str, np.ndarray]
STATUS, MESSAGE, WARNINGS = "status", "message", "warnings"
#: How the message starts when a problem failed through no fault of its input.
UNEXPECTED = "unexpected"

_FEWEST_PARTS = 32
_MOST_CALIBRATED_SINGLY = 4096
_MOST_EXPLAINED = 20

logger = logging.getLogger("sistercube")


class Job(Protocol):
    """The work on one part. Its inputs hold a ``"record"``, and its outcome holds ``"scores"``."""

    def prepare(self, inputs: Groups) -> Groups:
        """Do what must see the values before anything can be built."""

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        """The outcome. Given lazy inputs, it computes nothing."""


def cut(record: xr.Dataset, n_sisters: int, calibrating: bool) -> dict[str, Chunks]:
    """The parts' lengths along each problem dimension. They do not depend on the workers."""
    sizes = {dim: record.sizes[dim] for dim in problem_dims(record)}
    count = math.prod(sizes.values())
    # The quantiles and their partial sums weigh as much as twenty sisters.
    per_problem = 8 * record.sizes[TIME] * (n_sisters + 20)
    most = min(CHUNK_BYTES // per_problem, -(-count // _FEWEST_PARTS))
    if calibrating and count <= _MOST_CALIBRATED_SINGLY:
        most = 1
    # A part that straddled the chunks of lazy input would have to read and join several.
    chunks = max(record.data_vars.values(), key=lambda array: array.size).chunksizes
    return limit_problems({d: chunks.get(d, (size,)) for d, size in sizes.items()}, max(most, 1))


def blocks(chunks: Mapping[str, Chunks]) -> list[dict[str, slice]]:
    """Where each part lies."""
    slices = []
    for lengths in chunks.values():
        stops = np.cumsum(lengths).tolist()
        slices.append([slice(stop - n, stop) for stop, n in zip(stops, lengths, strict=True)])
    return [dict(zip(chunks, block, strict=True)) for block in product(*slices)]


def select(inputs: Groups, block: Mapping[str, Any]) -> Groups:
    """Some of the problems of each input."""
    return {name: group.isel(block, missing_dims="ignore") for name, group in inputs.items()}


def rehearse(job: Job, inputs: Groups, dims: tuple[str, ...]) -> Groups:
    """Build the job on one problem without values.

    That raises any fault in the settings before the work starts, and shows the outcome's form.
    """
    blanks = {}
    for name, group in select(inputs, dict.fromkeys(dims, slice(1))).items():
        values = {
            n: da.empty(v.shape, dtype=v.dtype, chunks=-1) for n, v in group.data_vars.items()
        }
        blanks[name] = group.copy(data=values)
    blanks["record"] = blanks["record"].assign_coords(dict.fromkeys(PERIODS, ""))
    with collecting_warnings():
        return job(blanks, silent)


@dataclass(frozen=True)
class Part:
    """What turns a part's inputs into a `Piece`.

    ``layout`` gives the dimensions of each variable to keep. A problem that is ``alone`` in its
    run raises its faults; any other gets a status and a message.
    """

    job: Job
    layout: Mapping[str, Mapping[str, tuple[str, ...]]]
    dims: tuple[str, ...]
    alone: bool

    def __call__(self, inputs: Groups) -> Piece:
        with as_task():
            return self.work(inputs, silent)[0]

    def work(self, inputs: Groups, progress: Progress) -> tuple[Piece, Groups]:
        """The piece, and the outcome that it was made from."""
        record = inputs["record"]
        sizes = {dim: record.sizes[dim] for dim in self.dims}
        single = math.prod(sizes.values()) == 1
        outcome, reason, warnings = self._attempt(
            select(inputs, dict.fromkeys(sizes, 0)) if single else inputs, progress
        )
        if isinstance(reason, InputError):
            status, piece = np.full(tuple(sizes.values()), reason.status, "int8"), {}
        else:
            status = np.array(outcome["scores"][STATUS].variable.set_dims(sizes).values)
            piece = self._arrays(outcome, record, sizes)
        message = np.full(status.shape, str(reason or ""), dtype=object)
        if reason is None:
            self._explain(inputs, status, message)
        if single:
            message[...] = "\n".join(filter(None, [message.item(), *warnings]))
        piece |= {STATUS: status, MESSAGE: message.astype(str), WARNINGS: np.array(warnings, str)}
        return piece, outcome

    def _attempt(
        self, inputs: Groups, progress: Progress
    ) -> tuple[Groups, InputError | None, list[str]]:
        with collecting_warnings() as warnings:
            try:
                unread = inputs["record"].coords.get(READ_ERROR)
                if unread is not None and unread.size == 1 and unread.item():
                    raise InputError(str(unread.item()))
                outcome = self.job(self.job.prepare(inputs), progress)
                kept = [name for name in outcome if name in self.layout]
                outcome |= zip(kept, compute(*(outcome[name] for name in kept)), strict=True)
                return outcome, None, warnings
            except Exception as error:
                if self.alone or isinstance(error, MemoryError):
                    raise
                if isinstance(error, InputError):
                    return {}, error, warnings
                logger.debug("a part failed", exc_info=True)
                return {}, InputError(f"{UNEXPECTED} {error!r}", Status.FAILED), warnings

    def _explain(self, inputs: Groups, status: np.ndarray, message: np.ndarray) -> None:
        """Say why problems failed. Alone, a problem raises its fault with all the details."""
        retries = _MOST_EXPLAINED if status.size > 1 else 0
        for index in map(tuple, np.argwhere(status != Status.OK)):
            message[index] = MEANINGS[Status(status[index])]
            if retries and (STATION in self.dims or status[index] != Status.NO_DATA):
                retries -= 1
                one = select(inputs, dict(zip(self.dims, index, strict=True)))
                _, reason, _ = self._attempt(one, silent)
                if reason is not None:
                    status[index], message[index] = reason.status, str(reason)

    def _arrays(self, outcome: Groups, record: xr.Dataset, sizes: Mapping[str, int]) -> Piece:
        piece = {}
        for group, variables in self.layout.items():
            dataset = outcome[group]
            if TIME in dataset.dims:
                ends = dataset.indexes[TIME][[0, -1]]
                piece[f"{group}/{TIME}"] = record.indexes[TIME].get_indexer(ends)
            for name, dims in variables.items():
                variable = dataset.variables[name]
                shape = {dim: sizes.get(dim) or variable.sizes[dim] for dim in dims}
                piece[f"{group}/{name}"] = variable.set_dims(shape).values
        return piece


def layout_of(template: Groups, record: xr.Dataset, dims: tuple[str, ...]) -> dict[str, Any]:
    """The dimensions of the variables that parts deliver: their own, then all the problems'."""
    layout = {}
    for group, dataset in template.items():
        own = {
            str(name): (*(d for d in variable.dims if d not in dims), *dims)
            for name, variable in dataset.variables.items()
            if name not in record.coords and name not in dataset.dims and name != SISTER
        }
        layout[group] = own
    layout.pop("sisters", None)
    return layout
