"""Where each problem's forcing starts and ends, and whether a model can run through it."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from sistercube.cube.names import SISTER, is_lazy, problem_dims
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.time import index_of, is_dated, label, step_numbers, time_step
from sistercube.errors import InputError, Status
from sistercube.hydrology.definition import Definition
from sistercube.hydrology.record import NO_PET_REMEDY

_DEW = 0.5  # Reanalyses give slightly negative evaporation on winter days.
_MOST_PET = 20  # mm/d, on average. Deserts reach about 8.
_AIR = (-90, 60)  # °C
_MISSING_CODE = "if it marks missing data, declare it with --missing (missing= in Python)"


def numbered(prefix: str, arrays: Sequence[xr.DataArray]) -> dict[str, xr.DataArray]:
    """Keywords for `map_problems` that no name of a user's can clash with."""
    return {f"{prefix}_{number}": array for number, array in enumerate(arrays)}


def in_sequence(prefix: str, arrays: dict[str, np.ndarray]) -> list[np.ndarray]:
    """One problem's share of the arrays that `numbered` named."""
    return [array for key, array in arrays.items() if key.startswith(f"{prefix}_")]


def stack_forcing(model: Definition, series: Sequence[np.ndarray], steps: slice) -> np.ndarray:
    """Forcing (input, time, 1 or sister), from series over (time) or (time, sister)."""
    columns = [values[steps].reshape(steps.stop - steps.start, -1) for values in series]
    forcing = np.array(np.broadcast_arrays(*columns), float, order="C")
    if "pet" in model.inputs and model.units is not None:
        pet = forcing[model.inputs.index("pet")]
        np.maximum(pet, 0, out=pet)
    return forcing


class ForcingCheck:
    """Finds one problem's span of forcing, and refuses gaps and impossible values inside it."""

    def __init__(self, model: Definition, record: xr.Dataset) -> None:
        self.model, self.time = model, index_of(record)
        self.jumps = np.flatnonzero(np.diff(step_numbers(self.time)) > 1)
        step = time_step(self.time)
        dated = step is not None and is_dated(self.time)
        self.days = 365.25 / step.per_year if step and dated else math.inf

    def span(self, series: Sequence[np.ndarray]) -> slice:
        """The steps from the first to the last on which every input is present."""
        missing = [np.isnan(values) for values in series]
        for name, absent in zip(self.model.inputs, missing, strict=True):
            if absent.all():
                remedy = NO_PET_REMEDY if name == "pet" else "check how the record was read"
                raise InputError(
                    f"{self.model.name} needs {name}, but all its values are missing; {remedy}",
                    Status.NO_DATA,
                )
        present = np.flatnonzero(~np.logical_or.reduce(missing))
        if not len(present):
            raise InputError(
                f"there is no time step with all of {', '.join(self.model.inputs)}; give series "
                "that cover the same dates",
                Status.NO_DATA,
            )
        steps = slice(int(present[0]), int(present[-1]) + 1)
        self._refuse_gaps(np.array(missing)[:, steps], steps)
        for name, values in zip(self.model.inputs, series, strict=True):
            self._refuse_impossible(name, values[steps], steps.start)
        return steps

    def __call__(self, **arrays: np.ndarray) -> dict[str, int]:
        steps = self.span(in_sequence("input", arrays))
        return {"start": steps.start, "stop": steps.stop}

    def _refuse_gaps(self, missing: np.ndarray, steps: slice) -> None:
        remedy = "A model cannot run through a gap: fill it, or cut the record before or after it"
        holes = steps.start + np.flatnonzero(missing.any(axis=0))
        jumps = self.jumps[(self.jumps >= steps.start) & (self.jumps < steps.stop - 1)]
        if len(jumps) and not (len(holes) and holes[0] <= jumps[0]):
            before, after = (label(self.time[jumps[0] + offset]) for offset in (0, 1))
            raise InputError(
                f"the forcing has a gap: time jumps from {before} to {after}. {remedy}"
            )
        if len(holes):
            name = self.model.inputs[missing[:, holes[0] - steps.start].argmax()]
            more = f", the first of {len(holes)} steps without forcing" if len(holes) > 1 else ""
            raise InputError(
                f"the forcing has a gap: {name} is missing at {label(self.time[holes[0]])}{more}. "
                f"{remedy}"
            )

    def _refuse_impossible(self, name: str, values: np.ndarray, start: int) -> None:
        standard = self.model.units is not None
        faults = [(np.isinf(values), "is infinite; replace it")]
        if name == "precipitation":
            faults += [(values < 0, f"is negative; correct it or, {_MISSING_CODE}")]
        if name == "pet" and standard:
            faults += [
                (values < -_DEW, f"is negative; give losses as positive or, {_MISSING_CODE}")
            ]
        if name == "temperature" and standard:
            outside = (values < _AIR[0]) | (values > _AIR[1])
            remedy = "give its unit with --units temperature=K (units= in Python)"
            faults += [(outside, f"is no air temperature in °C; {remedy} or, {_MISSING_CODE}")]
        for wrong, fault in faults:
            if wrong.any():
                at = int(wrong.argmax())
                when = label(self.time[start + at])
                raise InputError(f"{name} at {when} is {values[at]:g}, which {fault}")
        if name == "pet" and standard and values.mean() / self.days > _MOST_PET:
            raise InputError(
                f"pet averages {values.mean() / self.days:.3g} mm a day, more than any climate "
                "gives; state its true unit with --units pet=UNIT (units= in Python)"
            )


def worst_over_sisters(array: xr.DataArray) -> xr.DataArray:
    """One series that is missing, negative or infinite wherever any sister's forcing is."""
    if SISTER not in array.dims:
        return array
    high = array.max(SISTER, skipna=False)
    return array.min(SISTER, skipna=False).where(high < np.inf, high)


def forced_spans(
    model: Definition, record: xr.Dataset, inputs: list[xr.DataArray], *, lazy: bool
) -> xr.Dataset:
    """Each problem's `start`, `stop` and `status`. A single record in memory raises its faults."""
    problems = problem_dims(*inputs)
    single = all(record.sizes[dim] == 1 for dim in problems) and not is_lazy(*inputs)
    return map_problems(
        ForcingCheck(model, record),
        numbered("input", [worst_over_sisters(array) for array in inputs]),
        {"start": Output(dtype="int64"), "stop": Output(dtype="int64")},
        problems=problems,
        lazy=lazy and not single,
    )
