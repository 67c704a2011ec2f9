"""A model, its parameter sets and a record, matched to one another and ready to run."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems, positions
from sistercube.cube.names import SISTER, SISTERS, TIME, describe, listing, problem_dims
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.time import time_step
from sistercube.errors import InputError, warn
from sistercube.hydrology.forcing import Inputs
from sistercube.hydrology.models import resolve_model
from sistercube.hydrology.models.definition import Constant, Definition
from sistercube.hydrology.parameters import as_parameters
from sistercube.hydrology.record import as_record, model_inputs, to_user_units, warmup_steps

#: The dimension of a model's stores, which its memory of past steps may follow.
STORE = "store"


@dataclass(frozen=True)
class Ensemble:
    """What `simulate` and `forecast` start from. Nothing in it has been computed."""

    model: Definition
    parameters: xr.Dataset
    record: xr.Dataset
    #: The model's inputs in its units, and its parameters and constants, each in its order.
    inputs: dict[str, xr.DataArray]
    values: dict[str, xr.DataArray]

    @classmethod
    def of(cls, model: str | Definition, parameters: Any, data: Any) -> "Ensemble":
        """Check and match what a user gave."""
        model, record = resolve_model(model), as_record(data)
        parameters = as_parameters(model, parameters)
        parameters = match_problems(parameters, record, "the parameters", "the record")
        record = _with_known_catchment(record, parameters)
        inputs = {name: _paired(a, parameters) for name, a in model_inputs(model, record).items()}
        values = {name: _bare(parameters, name) for name in model.names}
        values |= {c.name: _constant(c, parameters, inputs) for c in model.constants}
        return cls(model, parameters, record, inputs, values)

    def warmup(self, given: int | None = None) -> int:
        """The steps of warm-up: those given, or as many as in calibration, or the model's."""
        steps = self.parameters.attrs.get("warmup") if given is None else given
        return warmup_steps(self.model, self.record, steps)

    def given_stores(self, state: Mapping[str, Any] | None) -> xr.DataArray | None:
        """A user's ``initial_state`` along `store`, with the usual values for those left out."""
        model, names = self.model, [store.name for store in self.model.stores]
        if state is not None and (not isinstance(state, Mapping) or set(state) - set(names)):
            given = listing(state) if isinstance(state, Mapping) else repr(state)
            stores = (
                f"maps any of {', '.join(names)} to a value" if names else "has no stores to set"
            )
            raise InputError(f"initial_state= holds {given}, but for {model.name} it {stores}")
        if not state:
            return None
        rows = []
        for store in model.stores:
            value = state.get(store.name, store.initial)
            what = f"initial_state[{store.name!r}]"
            if not isinstance(value, xr.DataArray):
                if not np.isscalar(value) or isinstance(value, str) or not np.isfinite(value):
                    raise InputError(f"{what} is {value!r}; give a number or a labelled DataArray")
                value = xr.DataArray(value)
            if TIME in value.dims:
                raise InputError(f"{what} has a 'time' dimension; select the step before the first")
            for other, name in ((self.record, "the record"), (self.parameters, "the parameters")):
                value = match_problems(value, other, what, name)
            if value.chunks is None:
                model.check_limits(f"{what} ({store.units})", value.values, store.limits)
            rows.append(_paired(value.rename(what), self.parameters).reset_coords(drop=True))
        return xr.concat(xr.broadcast(*rows), STORE)

    def as_sisters(self, flow: xr.DataArray, **coords: xr.Variable) -> xr.DataArray:
        """The model's flow in the user's units, with ``coords`` and the record's that fit."""
        kept = {n: c for n, c in self.record.coords.variables.items() if _describes(n, c, flow)}
        flow = flow.assign_coords(kept | coords).rename(SISTERS)
        flow.attrs = describe("sister prediction")
        units = self.record["observed"].attrs.get("units") if "observed" in self.record else None
        units = units or self.parameters.attrs.get("discharge_units")
        return to_user_units(self.model, flow, units, time_step(self.record))


def runnable_sets(
    model: Definition, values: Mapping[str, np.ndarray], stores: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A task's values and stores as the model takes them (row, set), and which sets are sound.

    A set that cannot run is replaced by one that can, and must be blanked afterwards.
    """
    count = stores.shape[1]
    table = np.array([np.broadcast_to(row, count) for row in values.values()], float)
    usable = model.usable(table, stores)
    stand_in = np.where(usable, np.arange(count), usable.argmax())
    return table[:, stand_in], stores[:, stand_in], usable


def _describes(name: Hashable, coordinate: xr.Variable, flow: xr.DataArray) -> bool:
    """Whether a coordinate of the record still applies. Those of other sisters do not."""
    stale = name in (SISTER, "status", "message") or SISTER in coordinate.dims
    return set(coordinate.dims) <= set(flow.dims) and not stale


def _with_known_catchment(record: xr.Dataset, parameters: xr.Dataset) -> xr.Dataset:
    """Fresh forcing need not repeat the area and latitude that calibration was given."""
    for name in ("area", "latitude"):
        if name in record.data_vars:
            record = record.set_coords(name)
        elif name not in record.coords and name in parameters.coords:
            record = record.assign_coords({name: parameters[name].variable})
    return record


def _bare(parameters: xr.Dataset, name: str) -> xr.DataArray:
    """A variable without the parameters' many diagnostics, which are slow to carry."""
    variable = parameters.variables[name]
    labels = {
        d: parameters.variables[d] for d in variable.dims if d != SISTER and d in parameters.coords
    }
    return xr.DataArray(variable, labels)


def _paired(array: xr.DataArray, parameters: xr.Dataset) -> xr.DataArray:
    if SISTER not in array.dims:
        return array
    wanted, held = parameters.get_index(SISTER), array.get_index(SISTER)
    if held.equals(wanted):
        return array
    found = positions(wanted, held, str(array.name))
    if (found < 0).any():
        raise InputError(
            f"sister {listing(wanted[found < 0])} is in the parameters but not in {array.name}, "
            f"which has {listing(held)}; label both alike, and draw n_sisters={len(held)}"
        )
    return array.isel({SISTER: found})


def _constant(
    constant: Constant, parameters: xr.Dataset, inputs: Mapping[str, xr.DataArray]
) -> xr.DataArray:
    if constant.name in parameters:
        return _bare(parameters, constant.name)
    warn(
        f"the parameters come without {constant.name}, so it is measured on this record, and a "
        f"longer record will give other sisters; add {constant.name} ({constant.units}) to them"
    )
    means = {n: a.mean(SISTER) if SISTER in a.dims else a for n, a in inputs.items()}
    task, problems = partial(_measure, constant), problem_dims(*means.values())
    found = map_problems(task, {"inputs": means}, {"value": Output()}, problems=problems, lazy=True)
    return found["value"]


def _measure(constant: Constant, inputs: Inputs) -> dict[str, float]:
    forcing = np.column_stack(list(inputs.values())).astype(float)
    forcing = forcing[np.isfinite(forcing).all(axis=1)]
    return {"value": constant.measure(forcing) if forcing.size else np.nan}
