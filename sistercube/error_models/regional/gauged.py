"""The networks for gauged rivers, joined with each river's own model.

The region's networks learn what the errors of all rivers have in common, while adapters take up
what is a station's own. Each member misses a fifth of the years, at every station. A station then
refits its adapters on its whole record, the quantiles are averaged with those of a model of its
own, and the mean is calibrated on the years that each part missed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.blend import Lines
from sistercube.error_models.learning import calibration, table
from sistercube.error_models.learning.calibrated_model import CalibratedModel
from sistercube.error_models.network import Networks
from sistercube.error_models.protocol import Design, ErrorModel, Sample, State
from sistercube.error_models.regional import inputs, networks
from sistercube.error_models.regional.networks import MEMBERS, Batch
from sistercube.error_models.regional.pool import (
    Pool,
    draw_rows,
    row_importance,
    year_folds_of_region,
)
from sistercube.error_models.updating import is_error_predictor

_GROUPS, _ROWS = 32, 8
_PASSES, _FEWEST_STEPS = 1.4, 200
_RATE = 0.005
_ATTRIBUTE_NOISE = 0.2
_OWN_ROWS, _OWN_RATE = 128, 0.01
_OWN_PASSES, _FEWEST_OWN_STEPS, _MOST_OWN_STEPS = 4, 40, 150
#: The share of the region's networks in the mean with the station's own model.
_REGION_SHARE = 0.65
# A short record's years may all be wet or dry. The networks without its adapters get the share
# 1 / years², up to this, and their pull counts up to so many half-widths of the 90 % band.
_MOST_UNADAPTED, _MOST_PULL = 0.3, 1.5
_LONG_RECORD = 10
# A stretch found on one station's years is noisy. It is averaged with what is usual, which is this
# over the root of the number of years for the 90 % band.
_USUAL_STRETCH = 0.1
# Where the two medians differ, the band widens by this share of the difference. That tells part of
# what the yearly drift would, which is scaled down.
_DISAGREEMENT, _DRIFT = 0.6, 0.8
_FIVE_PERCENT = int(np.searchsorted(table.KNOTS, 0.05))


def layout(design: Design) -> Mapping[str, Output]:
    """The state of `train`."""
    weights = networks.weight_layout(inputs.input_count(design))
    return {**inputs.layout(design), **weights, "unit": Output()}


def train(pool: Pool, rng: np.random.Generator) -> State:
    """Train the networks with adapters for each station, and keep the mean of those."""
    # Scores count relative to each river's own, so a river with large errors must not dominate.
    responses = [pool.response[own] for own in pool.spans()]
    spread = np.array([np.abs(own - np.median(own)).mean() for own in responses])
    share = np.sqrt(np.diff(pool.starts)) / np.maximum(spread, 0.1)
    steps = max(round(_PASSES * len(pool.response) / (_GROUPS * _ROWS)), _FEWEST_STEPS)
    fold = np.concatenate([rows.year_fold for rows in pool.stations])
    batches = pool.draw_batches(fold, share, (steps, _GROUPS, _ROWS), _ATTRIBUTE_NOISE, rng)
    weights = networks.initial_weights(pool.inputs.shape[1], rng)
    adapters = networks.initial_adapters(len(pool.stations))
    networks.descend(weights, adapters, batches, steps, _RATE)
    mean = {name: values.mean(axis=1) for name, values in adapters.items()}
    return {**pool.state, **networks.add_adapters(weights, mean)}


class _OwnModel(CalibratedModel):
    """`blend` without its forest, which would make a station's state thirty times as large."""

    learners = ((Networks(), 0.7), (Lines(), 0.3))


@dataclass(frozen=True)
class GaugeModel(ErrorModel):
    """The error model of one gauged station, given the ``region``'s state and its ``attributes``.

    The region knows nothing of the latest errors. Where those are among the predictors, they tell
    more than it could, and the station's own model predicts alone.
    """

    region: State
    attributes: np.ndarray

    def layout(self, design: Design) -> Mapping[str, Output]:
        return {**_OwnModel().layout(design), **networks.ADAPTER_LAYOUT, "years": Output()}

    def train(self, sample: Sample) -> State:
        if _is_updated(sample.design):
            return _OwnModel().train(sample)
        rng = np.random.default_rng(sample.seed)
        years = np.count_nonzero(~np.isnan(sample.error)) / sample.design.steps_per_year
        sample = _thin(sample, rng)
        state, rows, own = _OwnModel().train_learners(sample)
        predictors, error, year = sample.rows()
        values, size = self._network_inputs(predictors, sample.design)
        fold = year_folds_of_region(year)
        adapters = self._adapt(values, error / size, row_importance(size), fold, rng)
        weights = networks.add_adapters(self.region, adapters)
        regional = networks.evaluate_held_out(weights, values, fold) * size[:, None]
        _, trend, growth = table.standardise(state, predictors, sample.design.predictors)
        held_out = _join(own, (regional / state["unit"] - trend[:, None]) / growth[:, None])
        widths = dict(calibration.calibrate(held_out, rows))
        usual = _USUAL_STRETCH / np.sqrt(max(years, 0.5)) * _deviates() / _deviates()[_FIVE_PERCENT]
        widths.update(stretch=(widths["stretch"] + usual) / 2, drift=_DRIFT * widths["drift"])
        return {**state, **adapters, **widths, "years": years}

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        if _is_updated(design):
            return _OwnModel().predict(state, predictors, design)
        values, size = self._network_inputs(predictors, design)
        standardised, trend, growth = table.standardise(state, predictors, design.predictors)

        def response_of(weights: State) -> np.ndarray:
            error = networks.evaluate_mean(weights, values) * size[:, None]
            return (error / state["unit"] - trend[:, None]) / growth[:, None]

        own = _OwnModel().predict_learners(state, standardised)
        regional = response_of(networks.add_adapters(self.region, state))
        joined = _join(own, regional)
        if state["years"] < _LONG_RECORD:
            reach = _MOST_PULL * (joined[:, [-1 - _FIVE_PERCENT]] - joined[:, [_FIVE_PERCENT]]) / 2
            pull = np.clip(response_of(self.region) - joined, -reach, reach)
            joined += min(state["years"] ** -2, _MOST_UNADAPTED) * pull
        apart = _DISAGREEMENT * (regional - own)[:, [table.MEDIAN]] * _deviates()
        widths = {**state, "drift": np.hypot(state["drift"], apart)}
        calibrated = calibration.widen(widths, joined, int(state["rows"]))
        response = calibration.interpolate(calibrated, design.probabilities)
        return state["unit"] * (trend[:, None] + growth[:, None] * response)

    def _network_inputs(
        self, predictors: np.ndarray, design: Design
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inputs (row, input), and the size by which the networks' quantiles are multiplied."""
        scaled = inputs.scale_rows(predictors, design, self.attributes)
        values = inputs.network_inputs(self.region, scaled.values, self.attributes)
        return values, self.region["unit"] * scaled.size

    def _adapt(
        self,
        values: np.ndarray,
        response: np.ndarray,
        importance: np.ndarray,
        fold: np.ndarray,
        rng: np.random.Generator,
    ) -> networks.Weights:
        """The station's adapters. A short record takes few steps, and so stays near the region."""
        passes = round(_OWN_PASSES * len(response) / _OWN_ROWS)
        steps = min(max(passes, _FEWEST_OWN_STEPS), _MOST_OWN_STEPS)
        drawn = [
            draw_rows(importance * (fold != k), steps * _OWN_ROWS, rng) for k in range(MEMBERS)
        ]
        values, response = values.astype("float32"), response.astype("float32")
        station = np.zeros((MEMBERS, 1), int)
        batches = (
            Batch(values[rows], response[rows], station)
            for rows in np.split(np.array(drawn)[:, None], steps, axis=2)
        )
        adapters = networks.initial_adapters(1)
        networks.descend(dict(self.region), adapters, batches, steps, _OWN_RATE, adapters_only=True)
        return {name: own[:, 0] for name, own in adapters.items()}


def _is_updated(design: Design) -> bool:
    return any(map(is_error_predictor, design.predictors))


def _deviates() -> np.ndarray:
    """Each knot's distance from the median of a standard normal distribution."""
    from scipy.special import ndtri

    return np.abs(ndtri(table.KNOTS))


def _join(own: np.ndarray, regional: np.ndarray) -> np.ndarray:
    return (1 - _REGION_SHARE) * own + _REGION_SHARE * regional


def _thin(sample: Sample, rng: np.random.Generator) -> Sample:
    """No more rows than a table takes, so that both parts are held out on the same ones."""
    error = sample.error.copy()
    rows = np.flatnonzero(~np.isnan(error))
    error.flat[rng.permutation(rows)[table.MOST_ROWS :]] = np.nan
    return replace(sample, error=error)
