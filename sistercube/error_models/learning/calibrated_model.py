"""An error model that averages the quantiles of learners, and calibrates them by years."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.learning import calibration, river_predictors, table
from sistercube.error_models.learning.table import Inputs, Table
from sistercube.error_models.protocol import Context, Design, ErrorModel, Sample, State

# Rows are predicted so many at a time, which bounds the memory of a long record.
_BATCH = 8192


class Learner(Protocol):
    """Learns the quantiles (row, knot) of a table's response, at the probabilities of `KNOTS`."""

    def layout(self, width: int) -> Mapping[str, Output]:
        """Its state, for a table of so many columns."""

    def learn(self, rows: Table, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        """Its state, and each row's quantiles as predicted without that row's year."""

    def quantiles(self, state: State, inputs: Inputs) -> np.ndarray:
        """The quantiles of new rows."""


class CalibratedModel(ErrorModel):
    """A subclass names its ``learners``, each with its share in the mean."""

    variants = ("mean",)
    costly = True
    takes_forcing = True
    transform = "sqrt"
    learners: tuple[tuple[Learner, float], ...]

    def predictors(self, context: Context) -> Sequence[str]:
        return river_predictors.from_sister_and_covariates(context)

    def error_predictors(self, context: Context) -> Sequence[str]:
        return river_predictors.from_observations(context)

    def layout(self, design: Design) -> Mapping[str, Output]:
        width = len(table.column_names(design.predictors))
        layout = {**table.layout(width), **calibration.LAYOUT}
        layout.update(rows=Output(dtype="int32"), response_range=Output({"end": 2}))
        for learner, _ in self.learners:
            layout.update(learner.layout(width))
        return layout

    def train(self, sample: Sample) -> State:
        state, rows, held_out = self.train_learners(sample)
        return {**state, **calibration.calibrate(held_out, rows)}

    def train_learners(self, sample: Sample) -> tuple[State, Table, np.ndarray]:
        """The uncalibrated state, the table, and its rows' quantiles with their year held out."""
        rng = np.random.default_rng(sample.seed)
        prepared, rows = table.build_table(sample, rng)
        extremes = np.array([rows.response.min(), rows.response.max()])
        state = {**prepared, "rows": len(rows.response), "response_range": extremes}
        held_out = np.zeros((len(rows.response), len(table.KNOTS)))
        for learner, share in self.learners:
            learnt, quantiles = learner.learn(rows, rng)
            state.update(learnt)
            held_out += share * _sort_and_clip(quantiles, state)
        return state, rows, held_out

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        batches = np.split(predictors, range(_BATCH, len(predictors), _BATCH))
        return np.concatenate([self._predict(state, batch, design) for batch in batches])

    def predict_learners(self, state: State, inputs: Inputs) -> np.ndarray:
        """The mean of the learners' quantiles (row, knot), before calibration."""
        mean = np.zeros((len(inputs.values), len(table.KNOTS)))
        for learner, share in self.learners:
            mean += share * _sort_and_clip(learner.quantiles(state, inputs), state)
        return mean

    def _predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        inputs, trend, growth = table.standardise(state, predictors, design.predictors)
        mean = self.predict_learners(state, inputs)
        calibrated = calibration.widen(state, mean, int(state["rows"]))
        response = calibration.interpolate(calibrated, design.probabilities)
        return state["unit"] * (trend[:, None] + growth[:, None] * response)


def _sort_and_clip(quantiles: np.ndarray, state: State) -> np.ndarray:
    """In order, and within the responses seen: a network can run wild on a new mix of values."""
    return np.clip(np.sort(quantiles, axis=1), *state["response_range"])
