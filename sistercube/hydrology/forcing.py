"""Faults in the forcing, and the stretches between them that a model can run through.

A model starts afresh after any gap, with a new warm-up. After a long gap nothing better can be
done. A short gap or an implausible value can be repaired, so it is refused wherever the restart
would cost steps that are needed.
"""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.names import FORCING, SISTER
from sistercube.cube.time import Step, index_of, is_dated, label, step_numbers, time_step
from sistercube.errors import InputError, Status
from sistercube.hydrology.evaporation import AIR_TEMPERATURE
from sistercube.hydrology.models.definition import Definition
from sistercube.hydrology.record import NO_PET_REMEDY

#: One problem's series by name, each over (time) or (time, sister).
Inputs = Mapping[str, np.ndarray]

SHORT_GAP_DAYS = 14
#: mm. Reanalyses give slightly negative evaporation on winter days, and slightly negative rain.
NEGATIVE_NOISE = 0.5
_MOST_PET, _MOST_MEAN_PET = 50, 20  # mm/d. Deserts average about 8.
_MISSING_CODE = "if it marks missing data, declare it with --missing (missing= in Python)"
_REPAIR = "--repair (repair=True in read or run)"


def stack_forcing(model: Definition, inputs: Inputs) -> np.ndarray:
    """The forcing as models take it: (time, input), or (time, input, sister)."""
    series = np.broadcast_arrays(*(inputs[name].T for name in model.inputs))
    forcing = np.stack([values.T for values in series], axis=1, dtype=float)
    if "pet" in model.inputs and model.units is not None:
        pet = forcing[:, model.inputs.index("pet")]
        np.maximum(pet, 0, out=pet)
    return forcing


def step_days(time: Any) -> float | None:
    """The length of a time step in days, if the axis shows it."""
    step = time_step(time)
    return 365.25 / step.per_year if step is not None and is_dated(time) else None


def shifted(times: Any, step: Step, steps: int) -> Any:
    """An index of times, some steps later."""
    if step.unit == "undated":
        return times + steps * step.size
    if step.unit == "second":
        return times + timedelta(seconds=steps * step.size)
    later = []
    for time in times:
        year, month = divmod(12 * time.year + time.month - 1 + steps * step.size, 12)
        later.append(time.replace(year=year, month=month + 1, day=min(time.day, 28)))
    return type(times)(later)


def longest_short_gap(time: Any) -> int:
    """The most steps that a gap can have and still be filled. Undated steps count as days."""
    return max(round(SHORT_GAP_DAYS / (step_days(time) or 1)), 1)


def plausible_range(name: str, days: float | None) -> tuple[float, float]:
    """What a variable can be in a step of so many days, in mm or °C."""
    days = days or math.inf
    if name == "precipitation":
        return 0, 422 * (24 * days) ** 0.475  # The envelope of the world's records (Jennings 1950).
    if name == "pet":
        return -NEGATIVE_NOISE, _MOST_PET * max(days, 1)
    return AIR_TEMPERATURE if name == "temperature" else (-math.inf, math.inf)


def has_wrong_units(values: np.ndarray, implausible: np.ndarray) -> bool:
    """Whether the implausible values are too many and too varied to be slips or a missing code."""
    many = implausible.sum() > 0.05 * np.isfinite(values).sum()
    return bool(many and len(np.unique(values[implausible])) > 3)


def stretches(marked: np.ndarray, numbers: np.ndarray) -> list[slice]:
    """The runs of marked steps that follow one another, given each step's number on the axis."""
    at = np.flatnonzero(marked)
    pieces = np.split(at, np.flatnonzero(np.diff(numbers[at]) > 1) + 1)
    return [slice(int(piece[0]), int(piece[-1]) + 1) for piece in pieces if len(piece)]


def usable_steps(driven: np.ndarray, time: Any, warmup: int) -> np.ndarray:
    """Which steps have a warmed-up model once short gaps are filled, given those with forcing."""
    return _warmed_up(driven, step_numbers(time), longest_short_gap(time), warmup)


def _warmed_up(
    driven: np.ndarray, numbers: np.ndarray, bridged: int, warmup: int, done: int = 0
) -> np.ndarray:
    """The same, if gaps of ``bridged`` steps are filled and part of the first warm-up is done."""
    usable, known = np.zeros(len(driven), bool), numbers[driven]
    for piece in np.split(known, np.flatnonzero(np.diff(known) > bridged + 1) + 1):
        if len(piece):
            first, done = piece[0] + max(warmup - done, 0), 0
            usable[slice(*np.searchsorted(numbers, [first, piece[-1] + 1]))] = True
    return usable


class ForcingCheck:
    """Finds one problem's stretches of sound forcing, and refuses the faults that matter."""

    def __init__(self, model: Definition, record: xr.Dataset, warmup: int) -> None:
        self.model, self.time, self.warmup = model, index_of(record), warmup
        self.numbers, self.days = step_numbers(self.time), step_days(self.time)
        self.short_gap = longest_short_gap(self.time)

    def stretches(
        self, inputs: Inputs, needed: np.ndarray | None = None, warmup_done: int = 0
    ) -> list[slice]:
        """Where the model runs, for series over time. By default every step is ``needed``."""
        forcing = np.array([inputs[name] for name in self.model.inputs], float)
        missing = np.isnan(forcing)
        self._refuse_absent(missing)
        present = ~missing.any(axis=0)
        pairs = zip(self.model.inputs, forcing, strict=True)
        implausible = np.array([self._implausible(name, values) for name, values in pairs])
        implausible &= present
        sound = present & ~implausible.any(axis=0)
        found = stretches(sound, self.numbers)
        if len(found) == 1 and not implausible.any():
            return found

        # The step after a fault counts as lost even to a model that has no warm-up.
        warmup = 1 if needed is None else max(self.warmup, 1)
        if_repaired = _warmed_up(present, self.numbers, self.short_gap, warmup, warmup_done)
        lost = if_repaired & ~_warmed_up(sound, self.numbers, 0, warmup, warmup_done)
        lost |= implausible.any(axis=0) & (needed is None or not found)
        lost &= True if needed is None or not found else needed
        if lost.any():
            # The fault lies at the first lost step, or just before the stretch that holds it.
            at = int(lost.argmax())
            at = next((steps.start for steps in found if steps.start <= at < steps.stop), at)
            start = max((steps.stop for steps in found if steps.stop <= at), default=0)
            stop = min((steps.start for steps in found if steps.start >= at), default=len(sound))
            raise self._refusal(forcing, implausible, slice(start, stop))
        return found

    def _refuse_absent(self, missing: np.ndarray) -> None:
        for name, absent in zip(self.model.inputs, missing, strict=True):
            if absent.all():
                remedy = NO_PET_REMEDY if name == "pet" else "check how the record was read"
                raise InputError(
                    f"{self.model.name} needs {name}, but all its values are missing; {remedy}",
                    Status.NO_DATA,
                )
        if missing.any(axis=0).all():
            raise InputError(
                f"there is no time step with all of {', '.join(self.model.inputs)}; give series "
                "that cover the same dates",
                Status.NO_DATA,
            )

    def _implausible(self, name: str, values: np.ndarray) -> np.ndarray:
        """Mark the values that cannot be. A series in the wrong units is refused as a whole."""
        if self.model.units is None:  # The numbers may be in any unit.
            return np.isinf(values) | ((values < 0) & (name == "precipitation"))
        low, high = plausible_range(name, self.days)
        wrong = np.isinf(values) | (values < low) | (values > high)
        far_off = wrong & (abs(values) > NEGATIVE_NOISE)
        misread = has_wrong_units(values, far_off)
        if name == "pet" and self.days is not None:
            counted = values[np.isfinite(values) & (misread | ~wrong)]
            if len(counted) and counted.mean() / self.days > _MOST_MEAN_PET:
                raise InputError(
                    f"pet averages {counted.mean() / self.days:.3g} mm a day, more than any "
                    "climate gives; state its true unit with --units pet=UNIT (units= in Python)"
                )
        if misread:
            remedy = f"give its unit with --units {name}=UNIT (units= in Python)"
            if name == "temperature":
                remedy = remedy.replace("UNIT", "K" if np.nanmedian(values) > 150 else "degF")
            elif np.median(values[far_off]) < 0:
                remedy = "give it as a positive amount"
            fault = self._describe(name, values, int(far_off.argmax()))
            raise InputError(f"{fault}, like {far_off.sum() - 1} more of its values; {remedy}")
        return wrong

    def _describe(self, name: str, values: np.ndarray, at: int) -> str:
        fault = "negative" if values[at] < 0 else "more than was ever measured"
        fault = "no air temperature in °C" if name == "temperature" else fault
        fault = "infinite" if np.isinf(values[at]) else fault
        return f"{name} at {label(self.time[at])} is {values[at]:g}, which is {fault}"

    def _refusal(self, forcing: np.ndarray, implausible: np.ndarray, gap: slice) -> InputError:
        """The error for the steps between two stretches. A jump in time has none."""
        inputs = self.model.inputs
        if implausible[:, gap].any():
            offset, row = np.argwhere(implausible[:, gap].T)[0]
            remedy = f"replace it with {_REPAIR}" if inputs[row] in FORCING else "correct it"
            fault = self._describe(inputs[row], forcing[row], gap.start + offset)
            return InputError(f"{fault}; {remedy} or, {_MISSING_CODE}")
        if gap.start == gap.stop:
            before, after = (label(self.time[gap.start + offset]) for offset in (-1, 0))
            fault, repairable = f"time jumps from {before} to {after}", set(inputs) <= set(FORCING)
        else:
            name, count = inputs[np.isnan(forcing[:, gap.start]).argmax()], gap.stop - gap.start
            fault, repairable = (
                f"{name} is missing at {label(self.time[gap.start])}",
                name in FORCING,
            )
            fault += f", the first of {count} steps without forcing" * (count > 1)
        return InputError(
            f"the forcing has a gap: {fault}. A model cannot run through a gap: fill it"
            f"{f' with {_REPAIR}' * repairable}, or cut the record before or after it"
        )


def extremes_over_sisters(inputs: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """For each input, one series that is missing or implausible wherever any sister's is."""
    extremes = dict(inputs)
    for name, array in inputs.items():
        if SISTER in array.dims:
            low, high = array.min(SISTER, skipna=False), array.max(SISTER, skipna=False)
            most = plausible_range(name, step_days(array))[1]
            extremes[name] = low.where(high < most, high)
    return extremes
