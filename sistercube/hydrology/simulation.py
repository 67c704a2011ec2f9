"""`simulate`: one sister prediction for each parameter set, and the state to carry on from."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.names import SISTER, TIME, describe, in_order, is_lazy, problem_dims
from sistercube.cube.problems import Output, map_problems
from sistercube.errors import InputError, warn
from sistercube.hydrology.ensemble import STORE, Ensemble, runnable_sets
from sistercube.hydrology.forcing import (
    Inputs,
    stack_forcing,
)
from sistercube.hydrology.models.custom import Model
from sistercube.hydrology.models.definition import CompiledModel, Definition
from sistercube.hydrology.parameters import fingerprint
from sistercube.hydrology.timetable import faults_of, flags_of, plan_steps, stretches_of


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
        dimension is paired with the parameters by label. After a gap of more than 14 days the model
        starts again, with a new warm-up. A shorter gap is refused: fill it, or read with
        ``repair=True``.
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
    ensemble = Ensemble.of(model, parameters, data)
    stores = ensemble.given_stores(initial_state)
    given = initial_state is not None and warmup is None
    steps = ensemble.warmup(warmup)
    timetable = plan_steps(ensemble, steps, warmup_left=0 if given else steps)
    return _sisters(ensemble, timetable, _run(ensemble, timetable, stores)["flow"])


def simulate_with_state(
    model: str | Definition,
    parameters: Any,
    data: xr.Dataset,
    *,
    needed: xr.DataArray | None = None,
    state: xr.Dataset | None = None,
    rewind: int = 0,
) -> tuple[xr.DataArray, xr.Dataset | None]:
    """`simulate`, with a state from which a later call carries on as an unbroken run would.

    Parameters
    ----------
    needed
        Marks the steps that will be used. A short gap that none of them depends on is not refused.
    state
        An earlier call's. Each problem runs from its `resumes_at` if the record holds that step,
        and otherwise from the record's first step with the usual stores.
    rewind
        How many steps before each problem's last one the new state is taken.

    Returns
    -------
    sisters, state
        The state holds `stores` (sister, store, ...) as they are before the step `resumes_at`, and
        the `warmup_left` then. It is None for a model that keeps its stores to itself.
    """
    ensemble = Ensemble.of(model, parameters, data)
    stores, start = None, {}
    if state is not None:
        state = match_problems(state, ensemble.record, "the state", "the record")
        state = state.reset_coords(drop=True)
        stores, start = state["stores"], {n: state[n] for n in ("warmup_left", "resumes_at")}
    timetable = plan_steps(ensemble, ensemble.warmup(), needed=needed, rewind=rewind, **start)
    keeps_state = isinstance(ensemble.model, CompiledModel)
    result = _run(ensemble, timetable, stores, keeps_state)
    sisters = _sisters(ensemble, timetable, result["flow"])
    if not keeps_state:
        return sisters, None
    state = result[["stores"]].assign(
        {name: timetable[name].variable for name in ("resumes_at", "warmup_left")}
    )
    state["stores"].attrs = describe("the model's stores, then the water routed on earlier steps")
    state["resumes_at"].attrs = describe("step before which the state holds, as YYYYMMDDhhmmss")
    state["warmup_left"].attrs = describe("steps of warm-up that are still to come")
    return sisters, state


@dataclass(frozen=True)
class _Simulation:
    """The task for one chunk of one problem's sisters. ``rows`` is the size of a state, or 0."""

    model: Definition
    rows: int
    alone: bool

    def __call__(
        self,
        sister: np.ndarray,
        values: Mapping[str, np.ndarray],
        inputs: Inputs,
        stores: np.ndarray | None,
        age: np.ndarray,
        resumed: bool,
        cut: int,
    ) -> dict[str, Any]:
        model, stretches = self.model, stretches_of(age)
        given = np.empty((0, len(sister)))
        if resumed and stores is not None:
            given = np.broadcast_to(stores, (len(sister), stores.shape[-1])).T
        table, given, usable = runnable_sets(model, values, given)
        if not stretches or not usable.any():
            return {}
        forcing = stack_forcing(model, inputs)
        usual = model.initial_stores(table.max(axis=1))
        usual = np.pad(usual, (0, max(self.rows - len(usual), len(given) - len(usual), 0)))
        flow, state = np.empty((len(sister), len(age))), None
        flow[:, age < 0] = np.nan
        try:
            for steps in stretches:
                levels = np.repeat(usual[:, None], len(sister), axis=1)
                if steps is stretches[0]:
                    levels[: len(given)] = given
                if self.rows and steps is stretches[-1]:
                    model.run(table, levels, forcing[steps.start : cut], flow, steps.start)
                    steps, state = slice(cut, steps.stop), self._state(table, levels)
                model.run(table, levels, forcing[steps], flow, steps.start)
        except InputError as error:
            if self.alone:
                return {"fault": error}
            warn(f"some sisters hold NaN, because {error}")
            raise
        flow[~usable] = np.nan
        return {"flow": flow} | (
            {} if state is None else {"stores": np.where(usable, state, np.nan).T}
        )

    def _state(self, table: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The stores, with zeros for what each sister has forgotten, which files compress."""
        memory = self.model.memory(dict(zip(self.model.names, table, strict=False)))
        kept = np.arange(self.rows)[:, None] < len(self.model.stores) + memory
        return np.where(kept, levels[: self.rows], 0)


def _run(
    ensemble: Ensemble, timetable: xr.Dataset, stores: xr.DataArray | None, keep_state: bool = False
) -> xr.Dataset:
    """The `flow` in the model's units and, if asked for, the `stores` of the next state."""
    model, sister = ensemble.model, ensemble.parameters[SISTER]
    arrays = [*ensemble.inputs.values(), *ensemble.values.values(), timetable["age"]]
    arrays += [] if stores is None else [stores]
    sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
    problems = [dim for dim in problem_dims(*arrays) if dim != STORE]
    alone = isinstance(model, Model) and math.prod(sizes[dim] for dim in problems) == 1
    outputs = {"flow": Output({SISTER: sister.size, TIME: sizes[TIME]})}
    rows = len(model.initial_stores(_upper_bounds(ensemble))) if keep_state else 0
    if keep_state:
        outputs["stores"] = Output({SISTER: sister.size, STORE: rows})
    if alone:
        outputs["fault"] = Output({SISTER: sister.size}, dtype=object)
        _try_first_sister(ensemble, timetable)
    result = map_problems(
        _Simulation(model, rows, alone),
        {
            # Positions serve, since the task needs only the chunk's length.
            "sister": xr.DataArray(np.arange(sister.size), dims=SISTER),
            "values": ensemble.values,
            "inputs": ensemble.inputs,
            "stores": None if stores is None else stores.transpose(..., STORE),
            **{name: timetable[name] for name in ("age", "resumed", "cut")},
        },
        outputs,
        problems=problems,
        split_sisters=True,
        lazy=True,
        coords={SISTER: sister.variable},
    )
    if alone:  # With no other problem to protect, a fault in the function is raised on computing.
        result["flow"] = xr.apply_ufunc(
            _raise_fault,
            result["flow"],
            result["fault"],
            dask="parallelized",
            output_dtypes=[float],
        )
    return result


def _upper_bounds(ensemble: Ensemble) -> np.ndarray:
    """The most that each parameter can be, so that all parts of a run have states of one size."""
    drawn_within = json.loads(ensemble.parameters.attrs.get("bounds", "{}"))
    ends = [drawn_within.get(p.name, p.limits)[1] for p in ensemble.model.parameters]
    return np.minimum(np.array(ends, float), [p.limits[1] for p in ensemble.model.parameters])


def _raise_fault(flow: np.ndarray, fault: np.ndarray) -> np.ndarray:
    if fault.flat[0] is not None:
        raise fault.flat[0]
    return flow


def _try_first_sister(ensemble: Ensemble, timetable: xr.Dataset) -> None:
    """Most faults of a user's function show on any call: tell them now rather than on computing."""
    if is_lazy(*ensemble.values.values(), *ensemble.inputs.values()):
        return
    model, steps = ensemble.model, stretches_of(timetable["age"].values.ravel())[0]
    values = np.array([[row.values.flat[0]] for row in ensemble.values.values()], float)
    inputs = {n: a.values.reshape(a.sizes[TIME], -1)[steps, 0] for n, a in ensemble.inputs.items()}
    forcing, no_stores = stack_forcing(model, inputs), np.empty((0, 1))
    if model.usable(values, no_stores).all():
        model.run(values, no_stores, forcing, np.empty((1, len(forcing))), 0)


def _sisters(ensemble: Ensemble, timetable: xr.Dataset, flow: xr.DataArray) -> xr.DataArray:
    """The flow with the coordinates by which `fit` and `predict` know what it is."""
    coords = {"fingerprint": fingerprint(ensemble.model, ensemble.parameters)}
    coords |= flags_of(ensemble, timetable) | faults_of(ensemble, timetable)
    return in_order(ensemble.as_sisters(flow, **coords))
