"""Componentwise linear boosting of the pinball loss (Bühlmann and Hothorn 2007).

Each round moves each quantile's line a short way along the one predictor that best fits the loss's
gradient. Stopping early keeps most coefficients small or zero, so the lines can be given all the
predictors, where plain quantile regression would overfit.
"""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.learning.calibrated_model import CalibratedModel
from sistercube.error_models.learning.table import KNOTS, Inputs, Table, on_lines
from sistercube.error_models.protocol import State
from sistercube.kernels.pinball import pinball_loss, pinball_slope

_FOLDS = 4
_MOST_ROUNDS = 150
_RATE = 0.3


class BoostedLines:
    """The mean of lines that each miss some years. They learn the response over its size."""

    def layout(self, width: int) -> Mapping[str, Output]:
        return {"line": Output({"knot": len(KNOTS), "term": width + 1})}

    def learn(self, rows: Table, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        values, size, folds = rows.inputs.values, rows.inputs.size, rows.folds(_FOLDS)
        terms, response = np.column_stack([np.ones(len(size)), values]), rows.response / size
        paths = np.array([boost(terms[~held], response[~held], _MOST_ROUNDS) for held in folds])
        loss = sum(
            _loss_by_round(path, terms[held], response[held])
            for path, held in zip(paths, folds, strict=True)
        )
        # Each quantile stops at the round that serves the held-out years best.
        lines = paths[:, np.argmin(loss, axis=0), np.arange(len(KNOTS))]
        held_out = np.empty((len(size), len(KNOTS)))
        for own, held in zip(lines, folds, strict=True):
            held_out[held] = on_lines(own, values[held])
        return {"line": lines.mean(axis=0)}, held_out * size[:, None]

    def quantiles(self, state: State, inputs: Inputs) -> np.ndarray:
        return on_lines(state["line"], inputs.values) * inputs.size[:, None]


def boost(terms: np.ndarray, response: np.ndarray, rounds: int) -> np.ndarray:
    """The lines (round, knot, term) after each round. The first of the ``terms`` is all ones."""
    from scipy.special import ndtri

    knot, squares = np.arange(len(KNOTS)), np.maximum((terms**2).sum(axis=0), 1)
    lines = np.zeros((len(KNOTS), terms.shape[1]))
    lines[:, 0] = np.quantile(response, KNOTS)
    excess = response - lines[:, :1]
    # A gradient over the response's density is Newton's step. The density is taken as normal.
    pace = _RATE * np.pi * np.abs(excess[len(KNOTS) // 2]).mean() * np.exp(ndtri(KNOTS) ** 2 / 2)
    path = np.empty((rounds, *lines.shape))
    for number in range(rounds):
        fit = pinball_slope(excess, KNOTS[:, None]) @ terms
        best = np.argmax(fit**2 / squares, axis=1)
        step = pace * fit[knot, best] / squares[best]
        lines[knot, best] += step
        excess -= step[:, None] * terms.T[best]
        path[number] = lines
    return path


def _loss_by_round(path: np.ndarray, terms: np.ndarray, response: np.ndarray) -> np.ndarray:
    """The pinball loss (round, knot) of some rows."""
    excesses = (response - lines @ terms.T for lines in path)
    return np.array([pinball_loss(excess, KNOTS[:, None]).sum(axis=1) for excess in excesses])


class LinearBoosting(CalibratedModel):
    """Boosted lines, with their width calibrated on held-out years."""

    name = "linear-boosting"
    learners = ((BoostedLines(), 1.0),)
