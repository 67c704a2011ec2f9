"""Error models that learn across stations: their training, and their use at any place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import match_problems, positions
from sistercube.cube.arrays import as_array
from sistercube.cube.cells import GAUGE, as_texts, gauged_cells, take_cells
from sistercube.cube.chunks import few_per_task
from sistercube.cube.execution import inside_task
from sistercube.cube.faults import problem_name
from sistercube.cube.grids import horizontal_axes
from sistercube.cube.names import LEVEL, SISTER, STATION, TIME, describe, is_lazy, problem_dims
from sistercube.cube.places import geographic_names, position_names
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Input, Output, first_outcome, map_problems
from sistercube.cube.rereading import reread
from sistercube.cube.seeds import key, repetition_labels
from sistercube.cube.time import span
from sistercube.error_models import State
from sistercube.error_models.pooled import PooledModel, Station
from sistercube.error_models.regional.attributes import TYPICAL_FLOW
from sistercube.errors import InputError, Status, warn
from sistercube.method.inputs import PeriodData, ProblemData, named_covariates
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


def as_stations(
    sisters: xr.DataArray, observed: Any, covariates: Any
) -> tuple[xr.DataArray, xr.DataArray, dict[str, Any]]:
    """The input of `fit` as a pool of stations. Of a grid, those are the cells with observations.

    Covariates without time describe the places, and become the sisters' coordinates.
    """
    observed, named = with_ungauged(observed, sisters), named_covariates(covariates)
    for name, values in list(named.items()):
        if isinstance(values, xr.DataArray) and TIME not in values.dims:
            what = f"the attribute {name!r}"
            values = match_problems(named.pop(name), sisters, what, "the sisters")
            sisters = sisters.assign_coords({name: values.variable})
    axes = tuple(horizontal_axes(sisters))
    if STATION in sisters.dims or len(axes) != 2:
        return sisters, observed, named
    if STATION in observed.dims:
        raise InputError(
            "the sisters are on a grid, and the observations are at stations; put the gauges in "
            "their cells with sistercube.at_gauges(grid, gauges), and fit on what that gives"
        )
    observed = match_problems(observed, sisters, "the observations", "the sisters")
    cells = gauged_cells(observed, axes)
    for name, values in named.items():
        if isinstance(values, xr.DataArray):
            values = match_problems(values, sisters, f"the covariate {name!r}", "the sisters")
            named[name] = take_cells(values, cells)
    return take_cells(sisters, cells), take_cells(observed, cells), named


def train_pool(
    data: PeriodData,
    settings: Settings,
    summary: TrainingSummary,
    attributes: Mapping[str, xr.DataArray],
) -> xr.Dataset:
    """The shared state and each station's own, with each station's `status` and `message`."""
    facts, model = summary.facts, _pooled(settings)
    _check_transform(settings)
    problems = problem_dims(facts["status"])
    pools = [dim for dim in problems if dim != STATION]
    labels = facts[STATION] if STATION in (*facts.coords, *facts.dims) else xr.DataArray("")
    tasks = _PoolTasks(Trainer.of(data.axis, settings))
    gauged = facts["n_observed"].variable > 0
    pool_size = gauged.sum([dim for dim in gauged.dims if dim == STATION])
    known = [summary.mean_sister, *facts.data_vars.values(), *attributes.values()]
    inputs: dict[str, Input] = {
        "mean": summary.mean_sister,
        "data": read_again(data, *known, pool_size).fields(facts),
        "repetition": repetition_labels(data.sisters, data.observed),
        "label": xr.DataArray(as_texts(labels), dims=labels.dims),
        "attributes": attributes,
        "pool_size": xr.DataArray(pool_size),
    }
    per_task = few_per_task(4, facts["status"].size)
    each: dict[str, Any] = {"problems": problems, "explain": True, "problems_per_task": per_task}
    first = map_problems(
        tasks.contribute, {**inputs, "status": facts["status"]}, {"contribution": _OBJECT}, **each
    )
    layout = model.shared_layout(settings.design)
    across = {"contributions": first["contribution"], "repetition": inputs["repetition"]}
    shared = map_problems(tasks.train_across, across, layout, problems=pools, explain=True)
    outcome = first_outcome(facts, first, shared)
    inputs["data"] = read_again(data, outcome["status"], *shared.data_vars.values()).fields(facts)
    own = map_problems(
        tasks.train_own,
        {**inputs, "status": outcome["status"], "shared": {name: shared[name] for name in layout}},
        model.layout(settings.design),
        **each,
    )
    for name, score in model.scores.items():
        units = settings.units if score.in_data_units else "1"
        own.variables[name].attrs = describe(score.long_name, units)
    learnt = {name: shared.variables[name] for name in layout}
    own = own.assign(learnt | {n: v.variable for n, v in first_outcome(outcome, own).items()})
    if model.scores:
        levels, _, _ = intervals(settings.design.probabilities)
        own.coords[LEVEL] = LEVEL, levels, describe("nominal coverage of the central interval", "1")
    return own


def read_again(data: PeriodData, *after: xr.DataArray | xr.Variable) -> PeriodData:
    """The same input, which Dask reads anew ``after`` values that need all the stations.

    It would otherwise hold every station's series while it waits for them. Name all else that the
    series meet in their tasks too, or it reads them all before it turns to that.
    """
    awaited = [array.data for array in after if is_lazy(array)]
    lazy = {n: getattr(data, n) for n in ("observed", "covariates") if is_lazy(getattr(data, n))}
    if not awaited:
        return data
    return replace(data, **{n: own.copy(data=reread(own.data, awaited)) for n, own in lazy.items()})


def _check_transform(settings: Settings) -> None:
    """Errors of different rivers can only be compared on the scale that the model was made for."""
    model = _pooled(settings)
    suits = settings.transform.name == model.transform and not settings.quantity.signed
    if suits or model.transform is None:
        return
    if settings.quantity.signed:
        raise InputError(
            f"the error model {model.name!r} compares rivers by their flow, and a "
            f"{settings.quantity} has no common scale; choose 'blend', which learns at each station"
        )
    raise InputError(
        f"the error model {model.name!r} takes the transform {model.transform}, not "
        f"{settings.transform.name}; leave out transform= (--transform)"
    )


@dataclass(frozen=True)
class _PoolTasks:
    trainer: Trainer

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
        pool_size: int,
    ) -> tuple[Any, Station]:
        values = np.array([attributes[name] for name in self.trainer.settings.attributes], float)
        station = Station(str(label), values, max(int(pool_size), 1))
        return self.trainer.sample(mean, data, repetition), station


@dataclass(frozen=True)
class _Held:
    """Any value as one element of an object array, which would spread a sequence out."""

    value: Any


def station_positions(fit: xr.Dataset, places: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Which of the fit's stations each place is; −1 for a place that it has never seen.

    A station is known by its label, and a cell by its gauge's name or by its place on the axes.
    """
    count = fit.sizes.get(STATION, 1)
    if STATION in places.coords and STATION in fit.coords:
        wanted, held = (pd.Index(np.atleast_1d(c[STATION].values)) for c in (places, fit))
        found = positions(wanted, held, "the fit").reshape(places[STATION].shape)
        return xr.DataArray(found, dims=places[STATION].dims)
    if GAUGE in places.coords and STATION in fit.coords:
        gauge, held = places[GAUGE], pd.Index(as_texts(fit[STATION]).ravel())
        found = held.get_indexer(pd.Index(as_texts(gauge).ravel())).reshape(gauge.shape)
        return xr.DataArray(found, dims=gauge.dims)
    located = {name for name, coord in fit.coords.items() if coord.dims == (STATION,)}
    for names in (position_names(places), geographic_names(places)):
        if names and set(names) <= located and STATION not in places.dims:
            return _cell_positions(fit, places, names)
    unlabelled = STATION not in fit.coords and places.sizes.get(STATION, 1) == count
    if unlabelled and STATION in places.dims:
        return xr.DataArray(np.arange(count), dims=STATION)
    return xr.DataArray(0 if unlabelled else -1)


def _cell_positions(
    fit: xr.Dataset, grid: xr.DataArray | xr.Dataset, names: Sequence[str]
) -> xr.DataArray:
    """The station at each cell's two coordinates, which may be axes, fields or one cell's."""
    # A grid's coordinates come in single precision from one file and in double from another.
    stations, cells = (
        cube.variables[names[0]].astype("float32") + 1j * cube.variables[names[1]].astype("float32")
        for cube in (fit.coords, grid.coords)
    )
    distinct, first = np.unique(stations.values, return_index=True)
    found = np.searchsorted(distinct, cells.values).clip(max=len(distinct) - 1)
    return xr.DataArray(
        np.where(distinct[found] == cells.values, first[found], -1), dims=cells.dims
    )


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
    # State that took the name of an attribute, such as `size`, has become a coordinate.
    fit = fit.reset_coords([name for name in settings.layout if name in fit.coords])
    pools = [dim for dim in problem_dims(fit["status"]) if dim != STATION]
    fit = match_problems(fit, sisters, "the fit", "the sisters", pools)
    pools = [dim for dim in pools if dim in fit.dims]
    position = station_positions(fit, sisters)
    problems = problem_dims(sisters, fit["status"].isel({STATION: 0}, missing_dims="ignore"))
    shared, count = model.shared_layout(settings.design), fit.sizes.get(STATION, 1)
    stations = {
        str(name): xr.DataArray(variable.set_dims({STATION: count, **variable.sizes}))
        for name, variable in fit.data_vars.variables.items()
        if name not in (*shared, *model.scores, "normal_score", "training_mean_sister")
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


def warn_of_new_places(
    fit: xr.Dataset, settings: Settings, local: xr.Dataset, sisters: xr.DataArray
) -> None:
    """Warn of places that are unlike the training, or that are known from too few steps."""
    unseen, year = bool((station_positions(fit, sisters) < 0).any()), settings.step.per_year
    measured = TYPICAL_FLOW in settings.attributes and TYPICAL_FLOW not in sisters.coords
    if unseen and measured and sisters.sizes[TIME] < min(0.9 * year, fit.sizes[TIME]):
        warn(
            f"the sisters cover only {span(sisters)}. A place that the fit has not seen is scaled "
            "by its typical flow, which so few steps cannot show; pass a year or more of its "
            "sisters, and choose the steps to predict with period="
        )
    if "unlike_training" in local and not is_lazy(local) and not inside_task():
        for line in unlike_training_lines(local):
            warn(line)


def unlike_training_lines(places: xr.Dataset) -> list[str]:
    """A line that names the places with the flag `unlike_training`, if there are any."""
    unlike = places["unlike_training"] & (places["status"] == Status.OK)
    found = np.argwhere(np.atleast_1d(unlike.values))
    if not len(found):
        return []
    first = problem_name(unlike, dict(zip(unlike.dims, found[0], strict=False))) or "the place"
    others = f" and {len(found) - 1} more are" if len(found) > 1 else " is"
    return [
        f"{first}{others} unlike all the gauged stations in attributes or simulated flow, so the "
        "bands there may not hold (see 'unlike_training'); check the attributes' units, or add "
        "gauges on such rivers"
    ]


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
        layout = {n: o for n, o in model.layout(design).items() if n not in model.scores}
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
