"""Do a job for one block of problems, and turn whatever goes wrong into a status."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.execution import compute
from sistercube.cube.faults import MEANINGS
from sistercube.cube.names import READ_ERROR, STATUS_ATTRS
from sistercube.errors import InputError, Status, collecting_warnings
from sistercube.pipeline.batches.cutting import Place, count_of, shape_of
from sistercube.pipeline.batches.shares import (
    MESSAGE,
    STATUS,
    STEP,
    Form,
    Groups,
    Share,
    Spans,
    time_axes,
)
from sistercube.progress import Progress, silent

#: How the message starts when a problem failed through no fault of its input.
UNEXPECTED = "unexpected"
#: The input group in which `Job.prepare` may give single problems a `status` and a `message`.
FAULTS = "faults"
#: The output group that is not kept, since it is large and can be made again.
SISTERS_GROUP = "sisters"
# The fit and the parameters keep their own status: a failed prediction does not spoil them.
_WITH_STEP_STATUS = ("prediction", "scores")

#: For some groups, their steps along `time` or `issue_time`.
Steps = Mapping[str, Mapping[str, pd.Index]]

logger = logging.getLogger("sistercube")


class Job(ABC):
    """The work on some of the problems. It is sent to the workers, so it must be picklable.

    Its inputs hold a ``"record"``. A problem's status is that of the ``"prediction"`` that it
    gives, or else the first fault among its groups.
    """

    @property
    def together(self) -> tuple[str, ...]:
        """Further dimensions that must not be cut."""
        return ()

    def prepare(self, inputs: Groups) -> Groups:
        """Do what must see the values before anything can be built."""
        return inputs

    @abstractmethod
    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        """The results for prepared inputs. Given lazy ones, it computes nothing."""

    def blank(self, inputs: Groups) -> Groups:
        """What `prepare` would give, for inputs that have no values."""
        return inputs

    def steps(self, inputs: Groups, sizes: Mapping[str, Mapping[Any, int]]) -> Steps:
        """The steps that groups of the results will have for prepared inputs, if not all.

        ``sizes`` are those that the groups have for blank inputs.
        """
        return {}


def select(inputs: Groups, place: Mapping[str, Any]) -> Groups:
    """Some of the problems of each input."""
    return {name: group.isel(place, missing_dims="ignore") for name, group in inputs.items()}


def load(inputs: Groups) -> Groups:
    """Read lazy inputs in this thread."""
    return {name: group.compute(scheduler="synchronous") for name, group in inputs.items()}


def template_of(job: Job, inputs: Groups, dims: Sequence[str]) -> Groups:
    """Build the job on one problem without values.

    That raises any fault in the settings before the work starts, and shows the results' form.
    """
    blanks = {}
    for name, group in select(inputs, dict.fromkeys(dims, slice(1))).items():
        values = {
            n: da.empty(v.shape, dtype=v.dtype, chunks=-1) for n, v in group.data_vars.items()
        }
        blanks[name] = group.copy(data=values)
    with collecting_warnings():
        template = job(job.blank(blanks), silent)
    template.pop(SISTERS_GROUP, None)
    return template


@dataclass(frozen=True)
class BlockSolver:
    """Turns a block's inputs into its `Share` of the results.

    A problem that is ``alone`` in its run raises its faults. Any other gets a status and a message.
    """

    job: Job
    form: Form
    alone: bool

    def solve(
        self, inputs: Groups, place: Place, progress: Progress = silent
    ) -> tuple[Share, Groups]:
        """The share, and the Datasets that it was taken from."""
        results: Groups = {}
        with collecting_warnings() as warnings:
            try:
                prepared = self._prepare(inputs, place)
                results = self.job(prepared, progress)
                kept = [name for name in results if name != SISTERS_GROUP]
                results |= zip(kept, compute(*(results[name] for name in kept)), strict=True)
                share = self._share(results, prepared, place)
            except Exception as error:
                if self.alone:
                    raise
                if isinstance(error, InputError):
                    share = self.failed(place, error.status, str(error))
                else:
                    logger.debug("a block failed", exc_info=True)
                    share = self.failed(place, Status.FAILED, f"{UNEXPECTED} {error!r}")
        position = None
        if count_of(place) == 1:
            position = {dim: span.start for dim, span in place.items()}
            key, shape = f"{STEP}/{MESSAGE}", (1,) * len(place)
            message = "\n".join(filter(None, [share.arrays[key].item(), *warnings]))
            share = replace(share, arrays={**share.arrays, key: np.full(shape, message, object)})
        return replace(share, warnings=[(text, position) for text in warnings]), results

    def spans(self, inputs: Groups, place: Place) -> Spans:
        """Where the results will lie in time, found without computing them."""
        with collecting_warnings():
            try:
                return self.form.spans(
                    self.job.steps(self._prepare(inputs, place), self.form.sizes)
                )
            except InputError:  # `solve` will meet it again, and report it.
                return {}
            except Exception:  # It may pass, and the problems then need room for their results.
                return self.form.whole_spans

    def failed(self, place: Place, status: Status, message: str) -> Share:
        """The share of problems that have no results."""
        arrays = {}
        for slot in self.form.slots:
            if slot.name in (STATUS, MESSAGE):
                shape = tuple(shape_of(slot.window(place, {})).values())
                value = status if slot.name == STATUS else message
                arrays[slot.key] = np.full(shape, value, slot.dtype)
        return Share(place, arrays)

    def _prepare(self, inputs: Groups, place: Place) -> Groups:
        if count_of(place) == 1:  # Without its dimensions, it is treated as it would be alone.
            inputs = select(inputs, dict.fromkeys(place, 0))
        unread = inputs["record"].coords.get(READ_ERROR)
        if unread is not None and unread.size == 1 and unread.item():
            raise InputError(str(unread.item()))
        return self.job.prepare(inputs)

    def _share(self, results: Groups, prepared: Groups, place: Place) -> Share:
        problems = shape_of(place)
        step = _first_faults(results, prepared, problems)
        arrays = {}
        for slot in self.form.slots:
            is_status = slot.name == STATUS and slot.sizes.keys() == problems.keys()
            from_step = slot.group == STEP or (is_status and slot.group in _WITH_STEP_STATUS)
            variable = (step if from_step else results[slot.group].variables)[slot.name]
            shape = {dim: problems.get(dim) or variable.sizes[dim] for dim in slot.sizes}
            arrays[slot.key] = variable.set_dims(shape).values
        steps = {
            group: {axis: results[group].indexes[axis] for axis in time_axes(results[group])}
            for group in self.form.sizes
        }
        return Share(place, arrays, self.form.spans(steps))


def _first_faults(
    results: Groups, prepared: Groups, problems: Mapping[str, int]
) -> dict[str, xr.Variable]:
    """Each problem's status and message, from the earliest stage that found a fault."""
    sources = [dict(group.variables) for group in results.values()]
    if "prediction" in results:
        sources = [dict(results["prediction"].variables)]
    if FAULTS in prepared:
        sources.insert(0, dict(prepared[FAULTS].variables))
    if READ_ERROR in prepared["record"].coords:
        unread = prepared["record"].variables[READ_ERROR]
        sources.insert(0, {STATUS: (unread != "") * Status.INVALID_VALUES.value, MESSAGE: unread})

    shape = tuple(problems.values())
    status, message = np.zeros(shape, "int8"), np.full(shape, "", object)
    for source in (source for source in sources if STATUS in source):
        # Where each lead time has a status, their station has failed only if all of them have.
        own = source[STATUS].min(set(source[STATUS].dims) - set(problems)).set_dims(problems).values
        new = (status == Status.OK) & (own != Status.OK)
        if new.any():
            status[new] = own[new]
            given = source.get(MESSAGE, xr.Variable((), ""))
            given = given.isel(dict.fromkeys(set(given.dims) - set(problems), 0))
            texts = given.set_dims(problems).values[new]
            message[new] = [
                text or MEANINGS[Status(flag)] for text, flag in zip(texts, own[new], strict=True)
            ]
    return {
        STATUS: xr.Variable(tuple(problems), status, STATUS_ATTRS),
        MESSAGE: xr.Variable(tuple(problems), message),
    }
