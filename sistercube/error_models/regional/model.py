"""`Regional`: what is learnt at each stage, and which part of it predicts for a place."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from sistercube.cube.execution import one_blas_thread
from sistercube.cube.problems import Output
from sistercube.cube.seeds import generator
from sistercube.error_models.learning import river_predictors
from sistercube.error_models.pooled import PooledModel, Station
from sistercube.error_models.protocol import Context, Design, ErrorModel, Sample, State
from sistercube.error_models.regional import gauged, inputs, ungauged
from sistercube.error_models.regional.attributes import describe_places
from sistercube.error_models.regional.checks import check_gauges
from sistercube.error_models.regional.pool import Pool, Rows, contribute_rows
from sistercube.error_models.updating import OVERDUE, Updating, is_error_predictor

#: The shared state has two parts, whose names start with these.
GAUGED, UNGAUGED = "gauged_", "ungauged_"
# Rows are predicted so many at a time, which keeps the networks' layers in the cache.
_BATCH = 2048


class Regional(PooledModel):
    """Networks that learn from all gauged stations, joined with each station's own model.

    A run with donors trains the two ``parts`` on different sisters, and so one at a time.
    """

    name = "regional"
    takes_forcing = True
    transform = "sqrt"
    flags: ClassVar[Mapping[str, str]] = {
        "gauged": "the place's own observations were trained on",
        "unlike_training": "the place is unlike all the gauged stations",
    }
    scores = ungauged.LEFT_OUT_SCORES

    def __init__(self, parts: Sequence[str] = (GAUGED, UNGAUGED)) -> None:
        self.parts = tuple(parts)

    def predictors(self, context: Context) -> Sequence[str]:
        return river_predictors.for_many_rivers(context)

    def error_predictors(self, context: Context) -> Sequence[str]:
        return river_predictors.from_observations(context)

    def attributes(
        self, sisters: xr.DataArray, covariates: Mapping[str, Any], names: Sequence[str] | None
    ) -> Mapping[str, xr.DataArray]:
        return describe_places(sisters, covariates, names)

    def layout(self, design: Design) -> Mapping[str, Output]:
        return {
            **_gauge_model({}, np.empty(0), design).layout(design),
            **ungauged.left_out_layout(design),
            "station_attribute": Output({"attribute": len(design.attributes)}),
        }

    def shared_layout(self, design: Design) -> Mapping[str, Output]:
        plain = _without_updating(design)
        return _named(GAUGED, gauged.layout(plain)) | _named(UNGAUGED, ungauged.layout(plain))

    def contribute(self, sample: Sample, station: Station) -> Rows | None:
        return contribute_rows(_plain(sample), station) if _is_gauged(sample) else None

    @one_blas_thread()
    def train_across(self, contributions: Sequence[Any], design: Design, seed: int) -> State:
        stations = [rows for rows in contributions if rows is not None]
        pool = Pool(check_gauges(stations, len(contributions), design))
        state: dict[str, Any] = {}
        if GAUGED in self.parts:
            state |= _named(GAUGED, gauged.train(pool, generator(seed, GAUGED)))
        if UNGAUGED in self.parts:
            state |= _named(UNGAUGED, ungauged.train(pool, generator(seed, UNGAUGED)))
        return state

    def train_own(self, shared: State, sample: Sample, station: Station) -> State:
        state: dict[str, Any] = {"station_attribute": station.attributes}
        if _is_gauged(sample) and GAUGED in self.parts:
            model = _gauge_model(_part(GAUGED, shared), station.attributes, sample.design)
            state |= model.train(sample)
        if _is_gauged(sample) and UNGAUGED in self.parts:
            state |= ungauged.score_left_out(_part(UNGAUGED, shared), _plain(sample), station)
        return state

    def localise(self, state: State, attributes: np.ndarray, design: Design) -> State:
        # A station of the fit keeps its attributes, so that its bands do not depend on how many
        # years are passed to measure its regime on.
        if not np.isnan(state["station_attribute"]).all():
            attributes = state["station_attribute"]
        is_gauged = bool(state["rows"] > 0)
        unlike = (
            not is_gauged
            and UNGAUGED in self.parts
            and inputs.is_unlike_training(_part(UNGAUGED, state), attributes, design)
        )
        flags = {"gauged": is_gauged, "unlike_training": unlike}
        return {**state, "station_attribute": attributes, **flags}

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        batches = np.split(predictors, range(_BATCH, len(predictors), _BATCH))
        attributes = state["station_attribute"]
        if state["gauged"]:
            model = _gauge_model(_part(GAUGED, state), attributes, design)
            return np.concatenate([model.predict(state, rows, design) for rows in batches])
        region, plain = _part(UNGAUGED, state), _without_updating(design)
        batches = [rows[:, : len(plain.predictors)] for rows in batches]
        return np.concatenate([ungauged.predict(region, b, attributes, plain) for b in batches])


def _is_gauged(sample: Sample) -> bool:
    return int((~np.isnan(sample.error)).sum()) >= sample.design.fewest_rows


def _gauge_model(region: State, attributes: np.ndarray, design: Design) -> ErrorModel:
    model = gauged.GaugeModel(region, attributes)
    return Updating(model) if OVERDUE in design.predictors else model


def _without_updating(design: Design) -> Design:
    names = [name for name in design.predictors if name != OVERDUE and not is_error_predictor(name)]
    return replace(design, predictors=tuple(names))


def _plain(sample: Sample) -> Sample:
    """The sample without the predictors that need observations, which come last."""
    design = _without_updating(sample.design)
    return replace(sample, design=design, predictors=sample.predictors[:, : len(design.predictors)])


def _named(part: str, state: Mapping[str, Any]) -> dict[str, Any]:
    return {part + name: value for name, value in state.items()}


def _part(part: str, state: State) -> State:
    return {name.removeprefix(part): v for name, v in state.items() if name.startswith(part)}
