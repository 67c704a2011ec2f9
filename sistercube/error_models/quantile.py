"""Linear quantile regression (Koenker and Bassett 1978), solved exactly."""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.names import QUANTILE
from sistercube.cube.problems import Output
from sistercube.error_models.protocol import (
    Design,
    Sample,
    State,
    VectorisedModel,
    with_sister_axis,
)
from sistercube.kernels.quantile.regression import solve_each, solve_pooled
from sistercube.kernels.sisters import lines


class QuantileRegression(VectorisedModel):
    """One line for each probability. The first term is the intercept."""

    name = "quantile"

    def layout(self, design: Design) -> Mapping[str, Output]:
        sizes = {QUANTILE: len(design.probabilities), "term": 1 + len(design.predictors)}
        return {"coefficient": Output(sizes)}

    def train(self, sample: Sample) -> State:
        probabilities = sample.design.probabilities
        return {"coefficient": solve_pooled(sample.predictors, sample.error, probabilities)}

    def train_each(self, sample: Sample) -> State:
        probabilities = sample.design.probabilities
        return {"coefficient": solve_each(sample.predictors, sample.error, probabilities)}

    def predict_sisters(
        self, state: State, predictors: np.ndarray, design: Design, *, each: bool
    ) -> np.ndarray:
        return lines(with_sister_axis(state["coefficient"], each), predictors)
