"""Calibrate a band's width on predictions for years that were held out.

Each quantile's distance from the median is stretched until the right share of held-out errors
lies beyond it. In widening, the mean distance is stretched along as a cushion, so that a closed
band can open, and a wide one does not pay for the misses of narrow ones.

A model's bias also drifts, and years to come lie further from the training period than its own
years do from each other. The variance of the yearly bias is therefore added once more, as far as
the latest known error does not tell of it.
"""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.learning.table import KNOTS, MEDIAN, Table
from sistercube.error_models.protocol import State

#: A tail with fewer rows than this beyond it takes the stretch of the quantile inside it.
_FEWEST_BEYOND = 4
_SIDE = np.sign(KNOTS - 0.5)

LAYOUT: Mapping[str, Output] = {
    name: Output({"knot": len(KNOTS)}) for name in ("stretch", "cushion", "drift")
}


def calibrate(held_out: np.ndarray, table: Table) -> State:
    """The widths that suit the held-out quantiles (row, knot) of a table's response."""
    from scipy.special import ndtri

    residual, count = table.response - held_out[:, MEDIAN], len(held_out)
    distance = _distance(held_out, count)
    cushion, excess = distance.mean(axis=0), _SIDE * residual[:, None] - distance
    excess = np.maximum(excess / np.maximum(distance + cushion * (excess > 0), 1e-12), -1)
    stretch = np.zeros(len(KNOTS))
    for step in range(1, MEDIAN + 1):
        tail = KNOTS[MEDIAN - step]
        for knot, inner in ((MEDIAN - step, MEDIAN - step + 1), (MEDIAN + step, MEDIAN + step - 1)):
            if step == 1 or tail * count >= _FEWEST_BEYOND:
                stretch[knot] = np.quantile(excess[:, knot], 1 - tail, method="weibull")
            else:
                stretch[knot] = stretch[inner]
    drift = table.unexplained_share * _yearly_deviation(residual, table.year) * np.abs(ndtri(KNOTS))
    return {"stretch": stretch, "cushion": cushion, "drift": drift}


def widen(state: State, quantiles: np.ndarray, rows: int) -> np.ndarray:
    """Calibrated quantiles (row, knot), from those of learners that saw so many rows."""
    distance = _distance(quantiles, rows)
    distance += state["stretch"] * (distance + state["cushion"] * (state["stretch"] > 0))
    return np.sort(quantiles[:, [MEDIAN]] + _SIDE * np.hypot(distance, state["drift"]), axis=1)


def interpolate(quantiles: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """From the knots to any probabilities, linearly in log-odds, which gives exponential tails."""
    knots, wanted = (np.log(p / (1 - p)) for p in (KNOTS, probabilities))
    left = np.clip(np.searchsorted(knots, wanted) - 1, 0, len(KNOTS) - 2)
    share = (wanted - knots[left]) / np.diff(knots)[left]
    return quantiles[:, left] + share * (quantiles[:, left + 1] - quantiles[:, left])


def _distance(quantiles: np.ndarray, rows: int) -> np.ndarray:
    """Distances from the median. Tails that so few rows cannot show are at least normal."""
    from scipy.special import ndtri

    distance = np.abs(quantiles - quantiles[:, [MEDIAN]])
    seen = min(int(np.searchsorted(KNOTS * rows, _FEWEST_BEYOND)), MEDIAN - 1)
    for side in (distance, distance[:, ::-1]):
        normal = side[:, [seen]] * ndtri(KNOTS[:seen]) / ndtri(KNOTS[seen])
        side[:, :seen] = np.maximum(side[:, :seen], normal)
    return distance


def _yearly_deviation(residual: np.ndarray, year: np.ndarray) -> float:
    """The standard deviation of the yearly means, less what independent errors would give."""
    count = np.bincount(year)
    means = np.bincount(year, residual) / count
    between = np.sum(count * (means - residual.mean()) ** 2) / (len(count) - 1)
    return float(np.sqrt(max(between - residual.var(), 0) / count.mean()))
