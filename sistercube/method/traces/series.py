"""Traces along `time`, each place from its own training or, without a gauge, from the nearest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.names import QUANTILE, SISTER, STATION, TIME, problem_dims
from sistercube.cube.periods import sortable_times
from sistercube.cube.problems import Fields, Output, map_problems
from sistercube.cube.seeds import generator, key, repetition_labels
from sistercube.cube.time import step_numbers
from sistercube.error_models.pooled import PooledModel
from sistercube.method.pooling import station_positions
from sistercube.method.settings import Settings
from sistercube.method.traces.memory import NoiseFilter, white_noise
from sistercube.method.traces.normal_scores import Distributions

#: At a place without a gauge, this share of the scores' variance is a bias that never fades.
_UNGAUGED_BIAS = 0.5
#: A station with fewer scores borrows those of another.
_FEWEST_SCORES = 10
# So many values stay in a core's cache between the passes over a batch of traces.
_BATCH_VALUES = 100_000
# Dimensions that reach a task whole, under names that no problem has.
_TRAINING, _GAUGE, _AXIS = "time in training", "gauge in fit", "map axis"


def draw_series_traces(
    fit: xr.Dataset, settings: Settings, prediction: xr.Dataset, numbers: xr.DataArray, seed: int
) -> xr.Variable:
    """The lazy values (sister, time, ...) of the traces with these numbers."""
    bands, time = prediction["predictive_quantile"], prediction.indexes[TIME]
    trained, steps = (step_numbers(index, settings.step) for index in (fit.indexes[TIME], time))
    return map_problems(
        _Drawer(settings, seed, sortable_times(time[:1])[0], trained, steps),
        {
            "numbers": numbers,
            "bands": bands.transpose(TIME, QUANTILE, ...),
            "dry": prediction["dry_probability"],
            "mean_sister": prediction["mean_sister"],
            "repetition": repetition_labels(bands),
            "training": _training_of_places(fit, settings, bands),
        },
        {"traces": Output({SISTER: numbers.size, TIME: len(time)})},
        problems=problem_dims(bands),
        split_sisters=True,
        lazy=True,
    ).variables["traces"]


@dataclass(frozen=True)
class _Training:
    """One place's normal scores and mean sister in training, and its floor.

    A place without a gauge has another's, and ``bias_key`` seeds its own lasting bias.
    """

    scores: np.ndarray
    mean_sister: np.ndarray
    floor: float
    bias_key: int | None = None


@dataclass(frozen=True)
class _Drawer:
    """``trained`` and ``steps`` count the steps of the training and of the prediction."""

    settings: Settings
    seed: int
    start: int
    trained: np.ndarray
    steps: np.ndarray

    def __call__(
        self,
        numbers: np.ndarray,
        bands: np.ndarray,
        dry: np.ndarray,
        mean_sister: np.ndarray,
        repetition: Any,
        training: _Training,
    ) -> dict[str, np.ndarray]:
        if np.isnan(training.scores).all() or np.isnan(bands).all():
            return {}
        memory = self._filter(training, mean_sister)
        probabilities = self.settings.design.probabilities
        distributions = Distributions(bands, probabilities, training.floor, dry)
        values = np.empty((len(numbers), len(self.steps)))
        batch = max(_BATCH_VALUES // memory.length, 1)
        for first in range(0, len(numbers), batch):
            some = numbers[first : first + batch]
            # The place is not in the key: the same noise is what ties places together.
            streams = (generator(self.seed, "traces", repetition, self.start, k) for k in some)
            scores = memory(np.array([white_noise(rng, memory.length) for rng in streams]))
            if training.bias_key is not None:
                bias = np.array(
                    [[generator(self.seed, training.bias_key, k).normal()] for k in some]
                )
                scores = np.sqrt(1 - _UNGAUGED_BIAS) * scores + np.sqrt(_UNGAUGED_BIAS) * bias
            values[first : first + batch] = distributions.to_values(scores)
        return {"traces": values}

    def _filter(self, training: _Training, mean_sister: np.ndarray) -> NoiseFilter:
        scores, flow = np.full((2, self.trained[-1] + 1), np.nan)
        scores[self.trained], flow[self.trained] = training.scores, training.mean_sister
        usual = flow[~np.isnan(scores)]
        # Another station's flows do not tell which are low here.
        later = _ranks(mean_sister, usual if training.bias_key is None else mean_sister)
        per_day = self.settings.step.per_year / 365.25
        return NoiseFilter.fit(scores, _ranks(flow, usual), self.steps, later, per_day)


def _ranks(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """From 0 to just under 1. Single precision keeps the chunks' last digits out of them."""
    among = np.sort(among[~np.isnan(among)].astype("float32"))
    return np.searchsorted(among, values.astype("float32")) / (len(among) + 1)


def _training_of_places(fit: xr.Dataset, settings: Settings, bands: xr.DataArray) -> Fields:
    """The input that gives each place of the bands its `_Training`."""
    own = problem_dims(fit["normal_score"])
    pooled = isinstance(settings.error_model, PooledModel) and STATION in own
    matched = [dim for dim in own if dim != STATION or not pooled]
    fit = match_problems(fit, bands, "the fit", "the prediction", matched)
    renamed = {TIME: _TRAINING} | ({STATION: _GAUGE} if pooled else {})
    sources = {"scores": "normal_score", "mean_sister": "training_mean_sister", "floor": "floor"}
    inputs = {}
    for field, name in (sources | ({"count": "n_observed"} if pooled else {})).items():
        variable = fit[name].variable.transpose(TIME, ..., missing_dims="ignore")
        inputs[field] = xr.DataArray(
            variable.data, dims=[renamed.get(str(d), d) for d in variable.dims]
        )
    if not pooled:
        return Fields(_Training, **inputs)
    name_key = xr.DataArray(0)
    for dim in (dim for dim in problem_dims(bands) if dim not in matched):
        name_key = name_key ^ xr.DataArray([key(dim, n) for n in bands[dim].values], dims=dim)
    gauges, place = _map_positions(fit, bands)
    position = station_positions(fit, bands)
    return Fields(_borrow, **inputs, position=position, gauges=gauges, place=place, name=name_key)


def _map_positions(fit: xr.Dataset, bands: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Where the fit's stations (axis, gauge) and the places (axis, ...) lie; zeros if unknown."""
    for names in (("y", "x"), ("latitude", "longitude"), ("lat", "lon")):
        if all(n in bands.coords and n in fit.coords and fit[n].dims == (STATION,) for n in names):
            places = xr.broadcast(*(xr.DataArray(bands[n].data, dims=bands[n].dims) for n in names))
            gauges = xr.DataArray([fit[name].values for name in names], dims=(_AXIS, _GAUGE))
            return gauges, xr.concat(places, _AXIS)
    return xr.DataArray(np.zeros((1, fit.sizes[STATION])), dims=(_AXIS, _GAUGE)), xr.DataArray(0.0)


def _borrow(
    scores: np.ndarray,
    mean_sister: np.ndarray,
    floor: np.ndarray,
    count: np.ndarray,
    position: int,
    gauges: np.ndarray,
    place: np.ndarray,
    name: int,
) -> _Training:
    """A place's own training, or else that of the nearest station with a fair record."""
    if position >= 0 and np.count_nonzero(~np.isnan(scores[:, position])) >= _FEWEST_SCORES:
        return _Training(scores[:, position], mean_sister[:, position], floor[position])
    distance = np.nan_to_num(((gauges.T - place) ** 2).sum(axis=1), nan=np.inf)
    nearest = np.lexsort((-count, distance, count < count.max() / 2))[0]
    own_floor = floor[nearest if position < 0 else position]
    return _Training(scores[:, nearest], mean_sister[:, nearest], own_floor, int(name))
