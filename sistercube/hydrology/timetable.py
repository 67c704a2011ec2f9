"""Where in time each problem's model runs, warms up and restarts, and how sisters are marked so."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.faults import problem_name
from sistercube.cube.names import TIME, describe, is_lazy, listing, problem_dims
from sistercube.cube.periods import Period, sortable_times
from sistercube.cube.problems import Output, first_fault, first_message, map_problems
from sistercube.cube.time import index_of, label
from sistercube.errors import warn
from sistercube.hydrology.ensemble import Ensemble
from sistercube.hydrology.forcing import ForcingCheck, Inputs, extremes_over_sisters


def plan_steps(
    ensemble: Ensemble,
    warmup: int,
    *,
    needed: xr.DataArray | None = None,
    warmup_left: Any = None,
    resumes_at: xr.DataArray | None = None,
    rewind: int = 0,
) -> xr.Dataset:
    """Where each problem's model runs. A single record in memory raises its faults.

    The model starts with ``warmup_left`` of its ``warmup`` to do, at the first step or at the one
    that it ``resumes_at``. `simulate_with_state` describes ``needed`` and ``rewind``.

    `age` counts the steps since the model last started, and is -1 where it does not run. `warmup`
    marks the warm-ups. `resumed` tells whether the first start is from the stores that were given.
    The next state is taken before the position `cut`, with its `resumes_at` and `warmup_left`.
    """
    record, inputs = ensemble.record, extremes_over_sisters(ensemble.inputs)
    if needed is not None:
        needed = match_problems(needed, record, "the periods", "the record")
    left = xr.DataArray(warmup if warmup_left is None else warmup_left)
    given = [*inputs.values(), left, *([] if needed is None else [needed])]
    problems, steps = problem_dims(*given), {TIME: record.sizes[TIME]}
    single = all(a.sizes.get(d, 1) == 1 for a in given for d in problems) and not is_lazy(*given)
    timetable = map_problems(
        _Planning(
            ForcingCheck(ensemble.model, record, warmup), sortable_times(index_of(record)), rewind
        ),
        {"inputs": inputs, "needed": needed, "warmup_left": left, "resumes_at": resumes_at},
        {
            "age": Output(steps, "int32", fill=-1),
            "warmup": Output(steps, bool),
            "resumed": Output(dtype=bool),
            "cut": Output(dtype="int64"),
            "resumes_at": Output(),
            "warmup_left": Output(dtype="int64"),
        },
        problems=problems,
        explain=True,
        lazy=is_lazy(ensemble.parameters) and not single,
    )
    if not is_lazy(timetable):
        _warn_of_restarts(timetable, index_of(record), needed, warmup)
    return timetable


@dataclass(frozen=True)
class _Planning:
    """The task that finds where one problem's model runs. `plan_steps` describes its result."""

    check: ForcingCheck
    stamps: np.ndarray
    rewind: int

    def __call__(
        self, inputs: Inputs, needed: np.ndarray | None, warmup_left: int, resumes_at: float | None
    ) -> dict[str, Any]:
        warmup, resumed = self.check.warmup, True
        if resumes_at is not None:
            later = self.stamps >= resumes_at
            resumed = any(
                not any(np.isnan(values[at]) for values in inputs.values())
                for at in np.flatnonzero(self.stamps == resumes_at)
            )
            if resumed:
                inputs = {name: np.where(later, values, np.nan) for name, values in inputs.items()}
        left = int(warmup_left) if resumed else warmup
        stretches = self.check.stretches(inputs, needed, warmup - left)
        age, to_come = np.full(len(self.stamps), -1), np.zeros(len(self.stamps), int)
        for steps in stretches:
            age[steps] = np.arange(steps.stop - steps.start)
            to_come[steps], left = np.maximum(left - age[steps], 0), warmup
        cut = max(stretches[-1].stop - 1 - self.rewind, stretches[-1].start)
        return {
            "age": age,
            "warmup": to_come > 0,
            "resumed": resumed,
            "cut": cut,
            "resumes_at": self.stamps[cut],
            "warmup_left": to_come[cut],
        }


def _warn_of_restarts(
    timetable: xr.Dataset, time: Any, needed: xr.DataArray | None, warmup: int
) -> None:
    """Tell of the gaps that leave needed steps without sisters, or in a new warm-up."""
    restarted, gaps = (timetable["age"].values == 0).sum(axis=0) > 1, []
    for position in np.argwhere(restarted):
        place = dict(zip(timetable["status"].dims, position, strict=True))
        age = timetable["age"].isel(place).values
        wanted = np.ones(len(age), bool)
        if needed is not None:
            wanted = needed.isel(place, missing_dims="ignore").values
        for start in np.flatnonzero(age == 0)[1:]:
            before = np.flatnonzero(age[:start] >= 0)[-1]
            if wanted[before + 1 : start + warmup].any():
                where = f" at {problem_name(timetable, place)}" if place else ""
                gaps.append(f"between {label(time[before])} and {label(time[start])}{where}")
    if gaps:
        warn(
            f"the forcing has a long gap {listing(gaps)}. The model restarts after it, so the gap "
            f"and a new warm-up of {warmup} steps get no band; fill it from another source to "
            "keep them"
        )


def stretches_of(age: np.ndarray) -> list[slice]:
    """The stretches that a problem's model runs through without a new start."""
    starts, lengths = np.flatnonzero(age == 0), age[(age >= 0) & (np.append(age[1:], 0) <= 0)] + 1
    return [slice(start, start + length) for start, length in zip(starts, lengths, strict=True)]


def flags_of(ensemble: Ensemble, timetable: xr.Dataset) -> dict[str, xr.Variable]:
    """`warmup` and `calibrated`, over `time` first."""
    warmup = _shared(timetable.variables["warmup"], timetable.variables["status"] == 0)
    calibrated = calibrated_steps(ensemble.parameters, index_of(ensemble.record))
    warmup.attrs = describe("the model's stores are still warming up")
    calibrated.attrs = describe("the step was used in calibration")
    return {"warmup": warmup, "calibrated": calibrated}


def faults_of(ensemble: Ensemble, timetable: xr.Dataset) -> dict[str, xr.Variable]:
    """`status` and `message` as coordinates, where faults could not be raised."""
    sources = [timetable, *([ensemble.parameters] * ("status" in ensemble.parameters.coords))]
    status = first_fault(*(source["status"] for source in sources)).variable
    if not (status.dims or status.chunks is not None or status.values):
        return {}
    message = first_message(*(source["message"] for source in sources if "message" in source))
    return {"status": status.astype("int8"), "message": message.variable}


def calibrated_steps(parameters: xr.Dataset, time: Any) -> xr.Variable:
    """The steps that the parameters were calibrated on."""
    if "calibration_start" not in parameters.variables:
        return xr.Variable(TIME, np.zeros(len(time), bool))
    first, last = (parameters.variables[f"calibration_{end}"] for end in ("start", "end"))
    stamps = xr.Variable(TIME, sortable_times(time))
    used = (stamps >= first) & (stamps <= last)
    texts = parameters.variables.get("calibration_period")
    if texts is not None and any("," in str(text) for text in texts.values.flat):
        masks = [Period.from_stored(str(text)).mask(time) for text in texts.values.flat]
        used = used & xr.Variable((*texts.dims, TIME), np.reshape(masks, (*texts.shape, -1)))
    return _shared(used, first.notnull())


def _shared(flags: xr.Variable, counted: xr.Variable) -> xr.Variable:
    """Flags over time alone, if all the problems that are ``counted`` agree."""
    if flags.chunks is not None or flags.ndim == 1:
        return flags.copy(deep=False)
    columns = flags.transpose(TIME, *counted.dims).values[:, counted.values]
    agree = columns.size and (columns == columns[:, :1]).all()
    return xr.Variable(TIME, columns[:, 0]) if agree else flags.copy(deep=False)
