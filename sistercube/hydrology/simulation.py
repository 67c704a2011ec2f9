"""`simulate`: one sister prediction for each parameter set."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems, positions
from sistercube.cube.names import SISTER, TIME, describe, in_order, is_lazy, listing, problem_dims
from sistercube.cube.problems import Output, map_problems
from sistercube.errors import InputError, warn
from sistercube.hydrology.box import check_limits
from sistercube.hydrology.definition import Constant, Definition
from sistercube.hydrology.forcing import forced_spans, in_sequence, numbered, stack_forcing
from sistercube.hydrology.marks import marks
from sistercube.hydrology.models import resolve_model
from sistercube.hydrology.own import Model
from sistercube.hydrology.parameter_sets import as_parameters
from sistercube.hydrology.record import as_record, model_inputs, to_user_units, warmup_steps


def simulate(
    model: str | Definition,
    parameters: Any,
    data: xr.Dataset,
    *,
    initial_state: Mapping[str, Any] | None = None,
    warmup: int | None = None,
) -> xr.DataArray:
    """Run the model with each sister's parameters, from the record's first step.

    Parameters
    ----------
    model
        ``"gr4j"``, ``"cemaneige-gr4j"``, ``"gr2m"``, ``"linear"``, ``"quadratic"`` or a `Model`.
    parameters
        What `sample_parameters` returns, or sets made elsewhere: a DataFrame with a column for each
        parameter, a Dataset or InferenceData over (chain, draw), or a mapping of names to values.
    data
        The record, with the model's inputs; it needs no observations. Forcing that has a `sister`
        dimension is paired with the parameters by label.
    initial_state
        Where the stores start, as numbers or as DataArrays over sisters or problems. `production`
        and `routing` are shares of the store's capacity (x1; x3, or 60 mm in GR2M), by default 0.3
        and 0.5. `snow_pack` is in mm and `snow_temperature` in °C, both by default 0.
    warmup
        How many of the first steps to mark as warm-up. By default none if ``initial_state`` is
        given, and otherwise as many as in calibration, or a year.

    Returns
    -------
    xarray.DataArray
        `sister_prediction` over (sister, time, ...), lazy, in the units of the observed discharge.
        Its coordinates `fingerprint`, `warmup` and `calibrated` let `fit` and `predict` know the
        sisters and leave out the warm-up. With many problems or lazy forcing, `status` tells why a
        problem is NaN.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, sistercube as sc
    >>> forcing = {"precipitation": ("time", [30.0, 0, 0]), "pet": ("time", [1.0, 1, 1])}
    >>> record = xr.Dataset(forcing, {"time": pd.date_range("2020-01-01", periods=3)})
    >>> sets = pd.DataFrame({"x1": [300, 500], "x2": 0, "x3": 80, "x4": 1.5})
    >>> sisters = sc.simulate("gr4j", sets, record)
    >>> dict(sisters.sizes), sisters.attrs["units"]
    ({'sister': 2, 'time': 3}, 'mm d-1')
    """
    model, record = resolve_model(model), as_record(data)
    parameters = match_problems(
        as_parameters(model, parameters), record, "the parameters", "the record"
    )
    record = _with_known_catchment(record, parameters)
    inputs = [_paired(array, parameters) for array in model_inputs(model, record)]
    spans = forced_spans(model, record, inputs, lazy=is_lazy(parameters))
    rows = [parameters[name].reset_coords(drop=True) for name in model.names]
    rows += [_constant(constant, parameters, inputs) for constant in model.constants]
    rows += _initial_stores(model, initial_state, parameters, record)

    flow = _run_all(model, parameters[SISTER], rows, inputs, spans)
    if isinstance(model, Model) and flow.size == flow.sizes[SISTER] * flow.sizes[TIME]:
        _try_first_sister(model, rows, inputs, spans)
    kept = {name: c.variable for name, c in record.coords.items() if _describes(c, flow)}
    flow = flow.assign_coords(kept).rename("sister_prediction")
    flow.attrs = describe("sister prediction")
    units = record["observed"].attrs.get("units") if "observed" in record else None
    flow = to_user_units(model, flow, units or parameters.attrs.get("discharge_units"))

    if warmup is None:
        warmup = 0 if initial_state is not None else parameters.attrs.get("warmup")
    steps = warmup_steps(model, record, warmup)
    return in_order(flow.assign_coords(marks(model, parameters, record, spans, steps)))


def _describes(coordinate: xr.DataArray, flow: xr.DataArray) -> bool:
    """Whether a coordinate of the record still applies. Those of other sisters do not."""
    stale = coordinate.name in (SISTER, "status") or SISTER in coordinate.dims
    return set(coordinate.dims) <= set(flow.dims) and not stale


def _with_known_catchment(record: xr.Dataset, parameters: xr.Dataset) -> xr.Dataset:
    """Fresh forcing need not repeat the area and latitude that calibration was given."""
    for name in ("area", "latitude"):
        if name in record.data_vars:
            record = record.set_coords(name)
        elif name not in record.coords and name in parameters.coords:
            record = record.assign_coords({name: parameters[name].variable})
    return record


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


def _constant(constant: Constant, parameters: xr.Dataset, inputs: list) -> xr.DataArray:
    if constant.name in parameters:
        return parameters[constant.name].reset_coords(drop=True)
    warn(
        f"the parameters come without {constant.name}, so it is measured on this record, and a "
        f"longer record will give other sisters; add {constant.name} ({constant.units}) to them"
    )
    means = [array.mean(SISTER) if SISTER in array.dims else array for array in inputs]

    def measure(**arrays: np.ndarray) -> dict[str, float]:
        forcing = np.array(in_sequence("input", arrays), float)
        forcing = forcing[:, np.isfinite(forcing).all(axis=0)]
        return {"value": constant.measure(forcing) if forcing.size else np.nan}

    problems, outputs = problem_dims(*means), {"value": Output()}
    found = map_problems(measure, numbered("input", means), outputs, problems=problems, lazy=True)
    return found["value"]


def _initial_stores(
    model: Definition, state: Mapping[str, Any] | None, parameters: xr.Dataset, record: xr.Dataset
) -> list[xr.DataArray]:
    names = [store.name for store in model.stores]
    if state is not None and (not isinstance(state, Mapping) or set(state) - set(names)):
        given = listing(state) if isinstance(state, Mapping) else repr(state)
        stores = f"maps any of {', '.join(names)} to a value" if names else "has no stores to set"
        raise InputError(f"initial_state= holds {given}, but for {model.name} it {stores}")
    rows = []
    for store in model.stores:
        value = store.initial if state is None else state.get(store.name, store.initial)
        what = f"initial_state[{store.name!r}]"
        if not isinstance(value, xr.DataArray):
            if not np.isscalar(value) or isinstance(value, str) or not np.isfinite(value):
                raise InputError(f"{what} is {value!r}; give a number or a labelled DataArray")
            value = xr.DataArray(value)
        if TIME in value.dims:
            raise InputError(f"{what} has a 'time' dimension; select the step before the first")
        for other, name in ((record, "the record"), (parameters, "the parameters")):
            value = match_problems(value, other, what, name)
        if value.chunks is None:
            check_limits(f"{what} ({store.units})", value.values, store.limits, model)
        rows.append(_paired(value.rename(what), parameters).reset_coords(drop=True))
    return rows


@dataclass(frozen=True)
class _Simulation:
    """The task for one chunk of one problem's sisters."""

    model: Definition
    alone: bool

    def __call__(self, sister: np.ndarray, start: int, stop: int, **arrays: np.ndarray) -> dict:
        if start == stop:
            return {}
        series, rows = in_sequence("input", arrays), in_sequence("row", arrays)
        values = np.array([np.broadcast_to(row, sister.shape) for row in rows], float)
        forcing = stack_forcing(self.model, series, slice(start, stop))
        usable = self.model.usable(values)
        try:
            if usable.all() and stop - start == len(series[0]):
                return {"flow": self.model.run(values, forcing)}
            flow = np.full((len(sister), len(series[0])), np.nan)
            own = forcing if forcing.shape[2] == 1 else forcing[:, :, usable]
            flow[usable, start:stop] = self.model.run(values[:, usable], own)
        except InputError as error:
            if self.alone:
                return {"fault": error}
            warn(f"some sisters hold NaN, because {error}")
            raise
        return {"flow": flow}


def _run_all(
    model: Definition, sister: xr.DataArray, rows: list, inputs: list, spans: xr.Dataset
) -> xr.DataArray:
    arrays = {
        # Positions serve, since the task needs only the chunk's length.
        "sister": xr.DataArray(np.arange(sister.size), dims=SISTER),
        "start": spans["start"],
        "stop": spans["stop"],
        **numbered("row", rows),
        **numbered("input", inputs),
    }
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    problems = problem_dims(*inputs, *rows)
    alone = math.prod(sizes[dim] for dim in problems) == 1
    outputs = {"flow": Output({SISTER: sister.size, TIME: sizes[TIME]})}
    if alone and isinstance(model, Model):
        outputs["fault"] = Output({SISTER: sister.size}, dtype=object)
    result = map_problems(
        _Simulation(model, alone),
        arrays,
        outputs,
        problems=problems,
        split_sisters=True,
        lazy=True,
        coords={SISTER: sister.variable},
    )
    if "fault" not in result:
        return result["flow"]
    # With no other problem to protect, a fault in the user's function is raised on computing.
    return xr.apply_ufunc(
        _raise_fault, result["flow"], result["fault"], dask="parallelized", output_dtypes=[float]
    )


def _raise_fault(flow: np.ndarray, fault: np.ndarray) -> np.ndarray:
    if fault.flat[0] is not None:
        raise fault.flat[0]
    return flow


def _try_first_sister(model: Model, rows: list, inputs: list, spans: xr.Dataset) -> None:
    """Most faults of a user's function show on any call: tell them now rather than on computing."""
    if is_lazy(*rows, *inputs):
        return
    values = np.array([[row.values.flat[0]] for row in rows], float)
    series = [array.values.reshape(array.sizes[TIME], -1)[:, 0] for array in inputs]
    steps = slice(spans["start"].item(), spans["stop"].item())
    model.run(values[:, model.usable(values)], stack_forcing(model, series, steps))
