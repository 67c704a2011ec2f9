"""The meta-Gaussian model (Kelly and Krzysztofowicz 1997; Montanari and Brath 2004).

Each predictor and the error become standard normal by their own distributions in training, which
is the normal quantile transform. There the error is normal about a line: with the sister as the
only predictor and the correlation ρ, it has the mean ρ · sister and the variance 1 − ρ².
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from sistercube.cube.problems import Output
from sistercube.error_models.protocol import Design, ErrorModel, Sample, State

#: Distributions are kept at evenly spaced normal scores, which resolves the tails. Odd, so that
#: the median is a knot.
_KNOTS = 65
# A normal score beyond that of any probability that can be asked for.
_FAR = 40.0


class MetaGaussian(ErrorModel):
    """Normal scores of the error, regressed on normal scores of the predictors.

    The state holds each distribution's values at the normal scores `knot_score`, and the line's
    `coefficient`, intercept first, and `deviation`. A predictor beyond its range in training counts
    as the end of that range. Beyond its own, the error goes on as the normal distribution through
    its median and its extreme.
    """

    name = "meta-gaussian"

    def layout(self, design: Design) -> Mapping[str, Output]:
        width = len(design.predictors)
        return {
            "knot_score": Output({"knot": _KNOTS}),
            "knot_predictor": Output({"column": width, "knot": _KNOTS}),
            "knot_error": Output({"knot": _KNOTS}),
            "coefficient": Output({"term": 1 + width}),
            "deviation": Output(),
        }

    def train(self, sample: Sample) -> State:
        predictors, error, _ = sample.rows()
        if not len(error):
            return {}
        # Sisters repeat each other's steps, so the steps say how far into the tails data reaches.
        steps = np.count_nonzero(~np.isnan(sample.error).all(axis=0))
        scores = np.linspace(1, -1, _KNOTS) * ndtri(1 / (steps + 1))
        knots = np.array([_knots(column, scores) for column in (error, *predictors.T)])
        response = _normal_scores(error, knots[0], scores)
        table = _table(predictors, knots[1:], scores)
        # Ties and the finite sample shrink the scores, and the way back assumes a variance of 1.
        response = (response - response.mean()) / (response.std() or 1.0)
        coefficient, _, rank, _ = np.linalg.lstsq(table.T @ table, table.T @ response, rcond=1e-12)
        unexplained = np.mean((response - table @ coefficient) ** 2)
        return {
            "knot_score": scores,
            "knot_predictor": knots[1:],
            "knot_error": knots[0],
            "coefficient": coefficient,
            "deviation": np.sqrt(unexplained * (steps - 1) / max(steps - rank, 1)),
        }

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        return _errors(state, predictors, design.probabilities[None])

    def draw(self, state: State, predictors: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """A random error for each row of predictors, from a uniform number for each."""
        return _errors(state, predictors, uniform[:, None])[:, 0]


def _knots(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Quantiles at the normal scores, with the rank i at the probability i / (n + 1)."""
    ranks = np.arange(1, len(values) + 1)
    return np.interp(ndtr(scores) * (len(values) + 1), ranks, np.sort(values))


def _normal_scores(values: np.ndarray, knots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The normal quantile transform. Ties, such as zero flows, get their middle probability."""
    distinct, first, count = np.unique(knots, return_index=True, return_counts=True)
    middle = (ndtr(scores[first]) + ndtr(scores[first + count - 1])) / 2
    return np.interp(values, distinct, ndtri(middle))


def _table(predictors: np.ndarray, knots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    columns = [_normal_scores(*pair, scores) for pair in zip(predictors.T, knots, strict=True)]
    return np.column_stack([np.ones(len(predictors)), *columns])


def _errors(state: State, predictors: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Error quantiles (row, quantile) for probabilities over (row or 1, quantile)."""
    scores, knots = state["knot_score"], state["knot_error"]
    if np.isnan(scores[0]):
        return np.full((len(predictors), probabilities.shape[1]), np.nan)
    mean = _table(predictors, state["knot_predictor"], scores) @ state["coefficient"]
    median = knots[_KNOTS // 2]
    low, high = median + (knots[[0, -1]] - median) * _FAR / scores[-1]
    wanted = mean[:, None] + state["deviation"] * ndtri(probabilities)
    return np.interp(wanted, np.r_[-_FAR, scores, _FAR], np.r_[low, knots, high])
