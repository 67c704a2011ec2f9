"""From a user's record to what a model takes: its variables, units, time step and warm-up."""

from typing import Any

import xarray as xr

from sistercube.cube.arrays import as_array, as_dataset
from sistercube.cube.checks import whole_number
from sistercube.cube.names import FORCING, TIME, listing
from sistercube.cube.time import MONTHLY, Step, checked_time, is_dated, time_step
from sistercube.cube.units import convert, parse
from sistercube.errors import InputError
from sistercube.hydrology.aggregation import STEPS
from sistercube.hydrology.evaporation import with_evaporation
from sistercube.hydrology.models import resolve_model
from sistercube.hydrology.models.definition import Definition

NO_PET_REMEDY = (
    "name its column with --column pet=NAME (columns= in Python), or give dated temperature and "
    "--latitude (latitude= in Python) for Oudin's formula"
)


def as_record(data: Any) -> xr.Dataset:
    """A Dataset with a sound time axis, from a Dataset or from a DataFrame indexed by time."""
    return checked_time(as_dataset(data, "the record"), "the record")


def warmup_steps(model: str | Definition, time: Any, warmup: int | None = None) -> int:
    """How many steps at a record's start are warm-up: the user's number, or else the model's."""
    if warmup is not None:
        return whole_number(warmup, "warmup= (--warmup)", 0)
    own, step = resolve_model(model).warmup, time_step(time)
    if own is not None:
        return own
    return round(step.per_year) if step is not None and is_dated(time) else 0


def model_inputs(model: Definition, record: xr.Dataset) -> dict[str, xr.DataArray]:
    """The model's inputs in its order and its units. Nothing is computed."""
    _check_step(model, record)
    if "pet" in model.inputs:
        record = with_evaporation(record)
    inputs = {}
    for name in model.inputs:
        if name not in record.variables:
            remedy = f"name its column with --column {name}=NAME (columns= in Python)"
            raise InputError(
                f"{model.name} needs {name}, but the record has only "
                f"{listing(record.data_vars, 10)}; {NO_PET_REMEDY if name == 'pet' else remedy}"
            )
        array = record[name]
        if TIME not in array.dims:
            array = array.expand_dims({TIME: record[TIME]})
        array = as_array(array, name, name)
        array = array if array.dims[0] == TIME else array.transpose(TIME, ...)
        inputs[name] = in_model_units(model, array).reset_coords(drop=True)
    return inputs


def in_model_units(
    model: Definition, array: xr.DataArray, step: Step | None = None
) -> xr.DataArray:
    """One of the inputs in mm per step or °C, if it is weather and the model has units."""
    if model.units is None or array.name not in FORCING:
        return array
    depth = _spelling(model, array.attrs.get("units"), "mm", step)
    return convert(array, "degC" if array.name == "temperature" else depth)


def _check_step(model: Definition, record: xr.Dataset) -> None:
    step = time_step(record)
    if model.step is None or step is None or not is_dated(record) or step == STEPS[model.step][0]:
        return
    remedy = f"resample it to {model.step} steps"
    if step == MONTHLY:
        remedy = "use gr2m"
    elif step.per_year > 365:
        way = f"hydrology.to_{model.step}"
        remedy = f"aggregate it with --step {model.step} (step= in run, or {way})"
    raise InputError(
        f"{model.name} is a {model.step} model, but the record's time step is {step}; {remedy}"
    )


def _spelling(model: Definition, other: str | None, units: str, step: Step | None = None) -> str:
    """Spell "mm" (per step) so that converting it to or from ``other`` works without dates."""
    unit = None if other is None else parse(other)
    if units != "mm" or (unit is not None and unit.period is None):
        return units
    if model.step is not None:
        return STEPS[model.step][1]
    return f"mm/{step.size}s" if unit and step and step.unit == "second" else units


def to_model_units(model: Definition, observed: xr.DataArray) -> xr.DataArray:
    """Observed discharge in the units that the model returns."""
    if model.units is None:
        return observed
    return convert(observed, _spelling(model, observed.attrs.get("units"), model.units))


def to_user_units(
    model: Definition, flow: xr.DataArray, units: str | None, step: Step | None
) -> xr.DataArray:
    """The model's discharge in the user's units, or in its own where those are unknown."""
    if model.units is None:
        return flow if units is None else flow.assign_attrs(units=units)
    flow = flow.assign_attrs(units=_spelling(model, units, model.units, step))
    return flow if units is None else convert(flow, units)
