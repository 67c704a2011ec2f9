"""Nearest neighbours (Sikorska, Montanari and Koutsoyiannis 2015).

A step's error is distributed as the errors of the k training steps that resemble it most.
"""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from sistercube.cube.problems import Output
from sistercube.error_models.protocol import Design, ErrorModel, Sample, State

#: The most rows that a model keeps: eleven years of days. More are thinned evenly.
CAPACITY = 4096
_GOLDEN = (5**0.5 - 1) / 2
_ROWS_AT_ONCE = 1024


class NearestNeighbours(ErrorModel):
    """Quantiles of the errors of the k = n^(2/3) nearest of n training steps.

    Distance is Euclidean, with each predictor divided by its standard deviation. The state holds
    the kept rows in the order of the sister's value, padded with NaN, their `scale`, and k as
    `neighbours`.
    """

    name = "knn"
    variants = ("mean", 1, 2, 3)
    costly = True

    def layout(self, design: Design) -> Mapping[str, Output]:
        width = len(design.predictors)
        return {
            "kept_predictor": Output({"column": width, "row": CAPACITY}),
            "kept_error": Output({"row": CAPACITY}),
            "scale": Output({"column": width}),
            "neighbours": Output(dtype="int32"),
        }

    def train(self, sample: Sample) -> State:
        predictors, error, _ = sample.rows()
        if not len(error):
            return {}
        kept = _thin_rows(predictors[:, 0], error)
        # Pooled sisters repeat each other's steps, so k grows with the rows that a step has.
        steps = min(int((~np.isnan(sample.error)).any(axis=0).sum()), len(kept))
        rows = np.full((1 + predictors.shape[1], CAPACITY), np.nan)
        rows[:, : len(kept)] = np.column_stack([error[kept], predictors[kept]]).T
        varies = np.ptp(predictors[kept], axis=0) > 0
        return {
            "kept_predictor": rows[1:],
            "kept_error": rows[0],
            "scale": np.where(varies, predictors[kept].std(axis=0), np.inf),
            "neighbours": round(len(kept) / steps ** (1 / 3)),
        }

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        result = np.full((len(predictors), len(design.probabilities)), np.nan)
        if not state["neighbours"]:
            return result
        # Similar rows go together, because they often have the very same neighbours.
        order = np.argsort(predictors[:, 0])
        for some in np.array_split(order, 1 + len(order) // _ROWS_AT_ONCE):
            errors, which = _neighbourhoods(state, predictors[some])
            errors.sort(axis=1)
            result[some] = _quantiles(errors, design.probabilities)[which]
        return result

    def draw(self, state: State, predictors: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """For each row of predictors the error of one neighbour, chosen by a uniform number."""
        result = np.empty(len(predictors))
        chosen = (uniform * state["neighbours"]).astype(int)
        for start in range(0, len(predictors), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            errors, which = _neighbourhoods(state, predictors[some])
            result[some] = errors[which, chosen[some]]
        return result


def _thin_rows(sister: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The rows to keep, in the order of the sister's value."""
    order = np.lexsort((error, sister))
    count = min(len(order), CAPACITY)
    order = order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]
    # Where many rows tie, as at zero flow, the neighbours are a run of them. Dealing them out in
    # steps of the golden ratio makes every run a fair sample of their errors.
    dealt = np.empty_like(order)
    dealt[np.lexsort((np.arange(count) * _GOLDEN % 1, sister[order]))] = order
    return dealt


def _neighbourhoods(state: State, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A new array of errors (neighbourhood, neighbour), and each row's neighbourhood."""
    count, k = np.count_nonzero(~np.isnan(state["kept_error"])), int(state["neighbours"])
    known, errors = state["kept_predictor"][:, :count], state["kept_error"][:count]
    if len(known) == 1:
        # On a line the neighbours are a run, which moves on at the midpoint of its two ends.
        midpoints = (known[0, : count - k] + known[0, k:]) / 2
        first, which = np.unique(np.searchsorted(midpoints, predictors[:, 0]), return_inverse=True)
        return sliding_window_view(errors, k)[first], which
    from scipy.spatial import KDTree

    _, nearest = KDTree(known.T / state["scale"]).query(predictors / state["scale"], k)
    return errors[nearest.reshape(len(predictors), k)], np.arange(len(predictors))


def _quantiles(errors: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Quantiles of sorted rows, with the rank i at the probability i / (k + 1).

    Beyond the ranks, they follow the normal distribution through the median and the extreme.
    """
    k = errors.shape[1]
    reached = np.clip(np.r_[probabilities, 0.5], 1 / (k + 1), k / (k + 1))
    below, share = np.divmod(np.maximum(reached * (k + 1) - 1, 0), 1)
    low, high = (errors.take(below.astype(int) + up, axis=1, mode="clip") for up in (0, 1))
    found, median = np.hsplit(low + share * (high - low), [-1])
    beyond = (probabilities != reached[:-1]) & (k > 1)
    stretch = ndtri(probabilities[beyond]) / ndtri(reached[:-1][beyond])
    found[:, beyond] = median + stretch * (found[:, beyond] - median)
    return found
