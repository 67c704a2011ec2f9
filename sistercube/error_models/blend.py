"""The mean of the quantiles of an honest forest, of small neural networks and of lines.

They err in different ways. The forest is safe but blurs, the networks are sharp but too sure of
themselves, and the lines cannot overfit.
"""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.forest import HonestForest
from sistercube.error_models.learning.calibrated_model import CalibratedModel
from sistercube.error_models.learning.table import KNOTS, Inputs, Table, fit_lines, on_lines
from sistercube.error_models.network import Networks
from sistercube.error_models.protocol import State

_LINE_FOLDS = 4


class Lines:
    """Linear quantile regression on a few predictors: the mean of lines that miss some years."""

    def layout(self, width: int) -> Mapping[str, Output]:
        return {"line": Output({"knot": len(KNOTS), "term": width + 1})}

    def learn(self, rows: Table, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        values = rows.inputs.values
        fitted, held_out = [], np.empty((len(values), len(KNOTS)))
        for held in rows.folds(_LINE_FOLDS):
            fitted.append(fit_lines(values[~held], rows.response[~held], rows.linear, KNOTS))
            held_out[held] = on_lines(fitted[-1], values[held])
        return {"line": np.mean(fitted, axis=0)}, held_out

    def quantiles(self, state: State, inputs: Inputs) -> np.ndarray:
        return on_lines(state["line"], inputs.values)


class Blend(CalibratedModel):
    """The recommended error model for real rivers."""

    name = "blend"
    learners = ((HonestForest(100), 0.4), (Networks(), 0.45), (Lines(), 0.15))
