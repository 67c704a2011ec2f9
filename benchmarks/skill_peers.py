"""The peers of the skill study, as error models.

quantile-forest and MAPIE get what `blend` gets: its predictors, errors of square roots, and the
floor at zero. With updating they learn the change from the latest error, which suits trees better
than the error itself. Bluecat takes no predictors.
"""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

import sistercube as sc
from sistercube.error_models import Context, Design, Sample, State
from sistercube.error_models.blend import Blend


class Peer(sc.ErrorModel):
    """What the peers with predictors share."""

    variants = ("mean",)
    costly = True
    transform = "sqrt"

    def __init__(self) -> None:
        # A fit with updating trains the plain model again, on the very same rows.
        self.learnt: dict[bytes, Any] = {}

    def predictors(self, context: Context) -> Sequence[str]:
        return Blend().predictors(context)

    def error_predictors(self, context: Context) -> Sequence[str]:
        return Blend().error_predictors(context)

    def train(self, sample: Sample) -> State:
        predictors, error, year = sample.rows()
        key = predictors.tobytes() + error.tobytes()
        if key not in self.learnt:
            response = error - _latest(predictors, sample.design)
            self.learnt[key] = self.learn(predictors, response, year, sample.design.probabilities)
        return {"learner": self.learnt[key]}

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        return state["learner"](predictors) + _latest(predictors, design)[:, None]

    def learn(self, x: np.ndarray, y: np.ndarray, year: np.ndarray, at: np.ndarray) -> Any:
        """A function from predictors to the quantiles ``at`` those probabilities."""
        raise NotImplementedError


def _latest(predictors: np.ndarray, design: Design) -> np.ndarray:
    if "error" in design.predictors:
        return predictors[:, design.predictors.index("error")]
    return np.zeros(len(predictors))


class QuantileForest(Peer):
    """100 trees that keep all of their 15 or more rows a leaf, and try a third of the columns."""

    name = "quantile-forest"

    def learn(self, x: np.ndarray, y: np.ndarray, year: np.ndarray, at: np.ndarray) -> Any:
        from quantile_forest import RandomForestQuantileRegressor

        forest = RandomForestQuantileRegressor(
            min_samples_leaf=15, max_samples_leaf=None, max_features=1 / 3, random_state=0
        ).fit(x, y)
        return lambda rows: forest.predict(rows, quantiles=at.tolist())


class Mapie(Peer):
    """Conformalised quantile regression on boosted trees. Every third water year calibrates it."""

    name = "MAPIE CQR"

    def learn(self, x: np.ndarray, y: np.ndarray, year: np.ndarray, at: np.ndarray) -> Any:
        from mapie.regression import ConformalizedQuantileRegressor
        from sklearn.ensemble import HistGradientBoostingRegressor

        logging.disable(logging.INFO)  # It logs each time that quantiles cross.
        held, middle = (year - year.min()) % 3 == 1, len(at) // 2
        options = {"loss": "quantile", "max_leaf_nodes": 8, "max_bins": 64, "random_state": 0}
        trees = [
            HistGradientBoostingRegressor(quantile=p, **options).fit(x[~held], y[~held]) for p in at
        ]
        bands = [
            ConformalizedQuantileRegressor(
                [trees[k], trees[-1 - k], trees[middle]], round(1 - 2 * at[k], 6), prefit=True
            ).conformalize(x[held], y[held])
            for k in range(middle)
        ]

        def quantiles(rows: np.ndarray) -> np.ndarray:
            result = np.empty((len(rows), len(at)))
            for k, band in enumerate(bands):
                result[:, middle], ends = band.predict_interval(rows)
                result[:, [k, -1 - k]] = ends[:, :, 0]
            return result

        return quantiles


class Bluecat(sc.ErrorModel):
    """Empirical estimation from 100 neighbours on each side.

    It gives no band at the ends of its training range. The paper's quantile regression stands in.
    """

    name = "bluecat"
    variants = ("mean",)
    costly = True

    def predictors(self, context: Context) -> Sequence[str]:
        return ()

    def train(self, sample: Sample) -> State:
        return {"learner": sample}

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        import bluecat

        from sistercube.error_models.quantile import QuantileRegression

        trained, error, _ = state["learner"].rows()
        sister, flows = predictors[:, 0], np.empty((len(predictors), len(design.probabilities)))
        middle = flows.shape[1] // 2
        for k, tail in enumerate(design.probabilities[:middle]):
            run = bluecat.Bluecat(
                sister,
                trained[:, 0],
                trained[:, 0] - error,
                100,
                2 * tail,
                bluecat.EmpiricalEstimation(),
            )
            run.sim()
            flows[:, k], flows[:, -1 - k] = run.infpred, run.suppred
        # It gives a mean and no median. The intervals that are scored do not need one.
        flows[:, middle] = (flows[:, middle - 1] + flows[:, middle + 1]) / 2
        line = QuantileRegression()
        stand_in = line.predict(line.train(state["learner"]), predictors, design)
        return np.where(np.isnan(flows), stand_in, sister[:, None] - flows[:, ::-1])
