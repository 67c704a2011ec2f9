"""Error models that learn across stations: their training, and their use at any place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import match_problems, positions
from sistercube.cube.arrays import as_array
from sistercube.cube.names import SISTER, STATION, TIME, describe, is_lazy, problem_dims
from sistercube.cube.problems import Input, Output, map_problems
from sistercube.cube.seeds import key, repetition_labels
from sistercube.error_models import State
from sistercube.error_models.pooled import PooledModel, Station
from sistercube.errors import InputError, Status
from sistercube.method.inputs import PeriodData, ProblemData, first_outcome
from sistercube.method.settings import Settings
from sistercube.method.training_summary import TrainingSummary
from sistercube.method.variants import Trainer

_OBJECT = Output(dtype=object)


def with_ungauged(observed: Any, sisters: xr.DataArray) -> xr.DataArray:
    """The observations, with NaN for each station of the sisters that they lack."""
    observed = as_array(observed, "observed", "the observations")
    if STATION in observed.coords and STATION not in observed.dims and STATION in sisters.dims:
        observed = observed.expand_dims(STATION)
    if STATION not in observed.indexes or STATION not in sisters.coords:
        return observed
    wanted = pd.Index(np.atleast_1d(sisters[STATION].values))
    found = positions(wanted, observed.indexes[STATION], "the observations")
    if (found >= 0).all():
        return observed
    return observed.reset_coords(drop=True).reindex({STATION: wanted})


def train_pool(
    data: PeriodData,
    settings: Settings,
    summary: TrainingSummary,
    attributes: Mapping[str, xr.DataArray],
) -> xr.Dataset:
    """The shared state and each station's own, with each station's `status` and `message`."""
    facts, model = summary.facts, _pooled(settings)
    problems = problem_dims(facts["status"])
    pools = [dim for dim in problems if dim != STATION]
    labels = facts[STATION] if STATION in (*facts.coords, *facts.dims) else xr.DataArray("")
    tasks = _PoolTasks(Trainer.of(data.axis, settings), facts.sizes.get(STATION, 1))
    inputs: dict[str, Input] = {
        "mean": summary.mean_sister,
        "data": data.fields(facts),
        "repetition": repetition_labels(data.sisters, data.observed),
        "label": xr.DataArray(labels.values.astype(str), dims=labels.dims),
        "attributes": attributes,
    }
    each: dict[str, Any] = {"problems": problems, "explain": True, "problems_per_task": 4}
    first = map_problems(
        tasks.contribute, {**inputs, "status": facts["status"]}, {"contribution": _OBJECT}, **each
    )
    layout = model.shared_layout(settings.design)
    across = {"contributions": first["contribution"], "repetition": inputs["repetition"]}
    shared = map_problems(tasks.train_across, across, layout, problems=pools, explain=True)
    outcome = first_outcome(facts, first, shared)
    own = map_problems(
        tasks.train_own,
        {**inputs, "status": outcome["status"], "shared": {name: shared[name] for name in layout}},
        model.layout(settings.design),
        **each,
    )
    learnt = {name: shared.variables[name] for name in layout}
    return own.assign(learnt | {n: v.variable for n, v in first_outcome(outcome, own).items()})


@dataclass(frozen=True)
class _PoolTasks:
    trainer: Trainer
    pool_size: int

    def contribute(self, status: int, **station: Any) -> dict[str, Any]:
        if status != Status.OK:
            return {}
        model = _pooled(self.trainer.settings)
        return {"contribution": _Held(model.contribute(*self._sample(**station)))}

    def train_across(self, contributions: Any, repetition: Any) -> State:
        settings = self.trainer.settings
        given = [held.value for held in np.ravel(contributions) if held is not None]
        if not given:
            raise InputError("no station has sisters in the train period", Status.NO_DATA)
        seed = key(settings.seed, "error model", repetition) % 2**31
        return _pooled(settings).train_across(given, settings.design, seed)

    def train_own(self, status: int, shared: State, **station: Any) -> State:
        if status != Status.OK:
            return {}
        return _pooled(self.trainer.settings).train_own(shared, *self._sample(**station))

    def _sample(
        self,
        mean: np.ndarray,
        data: ProblemData,
        repetition: Any,
        label: str,
        attributes: Mapping[str, float],
    ) -> tuple[Any, Station]:
        station = Station(str(label), np.array(list(attributes.values()), float), self.pool_size)
        return self.trainer.sample(mean, data, repetition), station


@dataclass(frozen=True)
class _Held:
    """Any value as one element of an object array, which would spread a sequence out."""

    value: Any


def station_positions(fit: xr.Dataset, places: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Which of the fit's stations each place is; −1 for a place that it has never seen.

    A station is known by its label, and a cell by the fit's coordinates of the grid's dimensions.
    """
    count = fit.sizes.get(STATION, 1)
    if STATION in places.coords and STATION in fit.coords:
        wanted, held = (pd.Index(np.atleast_1d(c[STATION].values)) for c in (places, fit))
        found = positions(wanted, held, "the fit").reshape(places[STATION].shape)
        return xr.DataArray(found, dims=places[STATION].dims)
    grid = [d for d in places.indexes if d in fit.coords and fit[d].dims == (STATION,)]
    if len(grid) < 2:
        unlabelled = STATION not in fit.coords and places.sizes.get(STATION, 1) == count
        if unlabelled and STATION in places.dims:
            return xr.DataArray(np.arange(count), dims=STATION)
        return xr.DataArray(0 if unlabelled else -1)
    cells = np.array(
        [positions(pd.Index(fit[d].values), places.indexes[d], "the grid") for d in grid]
    )
    on_grid = (cells >= 0).all(axis=0)
    found = np.full([places.sizes[dim] for dim in grid], -1)
    found[tuple(cells[:, on_grid])] = np.flatnonzero(on_grid)
    return xr.DataArray(found, dims=grid)


def localise_fit(
    fit: xr.Dataset,
    settings: Settings,
    sisters: xr.DataArray,
    attributes: Mapping[str, xr.DataArray],
) -> xr.Dataset:
    """The fit's facts at each place of the sisters, with the model's flags and its `state` there.

    A place that the fit has never seen, or that failed in it, gets blank facts and no own state.
    """
    model = _pooled(settings)
    pools = [dim for dim in problem_dims(fit["status"]) if dim != STATION]
    fit = match_problems(fit, sisters, "the fit", "the sisters", pools)
    pools = [dim for dim in pools if dim in fit.dims]
    position = station_positions(fit, sisters)
    problems = problem_dims(sisters, fit["status"].isel({STATION: 0}, missing_dims="ignore"))
    shared, count = model.shared_layout(settings.design), fit.sizes.get(STATION, 1)
    stations = {
        str(name): xr.DataArray(variable.set_dims({STATION: count, **variable.sizes}))
        for name, variable in fit.data_vars.variables.items()
        if name not in (*shared, "normal_score")
    }
    # One object holds the whole fit, so that places share it and none has a copy.
    whole = map_problems(
        _hold_fit,
        {
            "stations": stations,
            "shared": {name: xr.DataArray(fit[name].variable) for name in shared},
        },
        {"fit": _OBJECT},
        problems=pools,
    )
    own = model.layout(settings.design)
    facts = {
        name: Output(
            {str(d): n for d, n in array.sizes.items() if d not in (STATION, *pools)},
            object if array.dtype.kind in "OUT" else array.dtype,
            "" if array.dtype.kind in "OUT" else None,
        )
        for name, array in stations.items()
        if name not in (*own, "status", "message")
    }
    sizes = {dim: sisters.sizes[dim] for dim in problem_dims(sisters)}
    position = xr.DataArray(position.variable.set_dims(sizes))
    if is_lazy(sisters):
        position = position.chunk({dim: sisters.chunksizes[dim] for dim in sizes})
    local = map_problems(
        _Localiser(settings, tuple(facts)),
        {"fit": whole["fit"], "position": position, "attributes": attributes},
        {**facts, **dict.fromkeys(model.flags, Output(dtype=bool)), "state": _OBJECT},
        problems=problems,
        explain=True,
        coords={dim: fit[dim].variable for dim in (SISTER, TIME)},
    )
    for name in facts:
        local.variables[name].attrs = dict(fit[name].attrs)
    for name, long_name in model.flags.items():
        local.variables[name].attrs = describe(long_name)
    return local


@dataclass(frozen=True)
class _WholeFit:
    """One pool's variables, those of ``stations`` with the station first.

    ``typical`` has the facts that a place needs even if it was not in training.
    """

    stations: Mapping[str, np.ndarray]
    shared: State
    typical: Mapping[str, Any]


def _hold_fit(stations: Mapping[str, np.ndarray], shared: State) -> dict[str, _WholeFit]:
    trained = stations["status"] == Status.OK
    typical = {}
    if trained.any():
        typical = {n: np.median(stations[n][trained], axis=0) for n in ("offset", "covariate_mean")}
        floors = stations["floor"][trained]
        typical["floor"] = np.sort(floors)[(len(floors) - 1) // 2]
    return {"fit": _WholeFit(stations, shared, typical)}


@dataclass(frozen=True)
class _Localiser:
    settings: Settings
    facts: Sequence[str]

    def __call__(
        self, fit: _WholeFit, position: int, attributes: Mapping[str, float]
    ) -> dict[str, Any]:
        model, design = _pooled(self.settings), self.settings.design
        status = fit.stations["status"]
        # Only a station's faulty values are its own fault. One without sisters then is like new.
        if not fit.typical or (position >= 0 and status[position] > Status.NO_DATA):
            return {name: fit.stations[name][position] for name in ("status", "message")}
        layout = model.layout(design)
        if position >= 0 and status[position] == Status.OK:
            facts = {name: fit.stations[name][position] for name in self.facts}
            own = {name: fit.stations[name][position] for name in layout}
        else:
            facts = dict(fit.typical)
            own = {
                n: np.broadcast_to(o.blank(()), tuple(o.sizes.values())) for n, o in layout.items()
            }
        values = np.array([attributes[name] for name in design.attributes], float)
        state = dict(model.localise({**fit.shared, **own}, values, design))
        return {**facts, **{name: state[name] for name in model.flags}, "state": state}


def _pooled(settings: Settings) -> PooledModel:
    assert isinstance(settings.error_model, PooledModel)
    return settings.error_model
