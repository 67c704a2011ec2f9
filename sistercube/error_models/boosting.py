"""Gradient boosting of the pinball loss (Friedman 2001), with trees that all quantiles share."""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.learning import trees
from sistercube.error_models.learning.calibrated_model import CalibratedModel
from sistercube.error_models.learning.table import KNOTS, Inputs, Table
from sistercube.error_models.protocol import State
from sistercube.kernels.learners.forest import leaves

_FOLDS = 4
_ROUNDS = 60
_NODES = 31
_RATE = 0.1


class BoostedTrees:
    """The mean of a few sequences of trees, each of which misses some of the years.

    A tree separates the rows below the present quantiles from those above. Each leaf then takes a
    short step toward the quantiles of its rows' residuals. The first tree's leaves hold the start.
    """

    def layout(self, width: int) -> Mapping[str, Output]:
        sizes = {"tree": _FOLDS * _ROUNDS, "node": _NODES, "knot": len(KNOTS)}
        return {
            **trees.layout(_FOLDS * _ROUNDS, _NODES, width),
            "leaf_step": Output(sizes, "float32"),
        }

    def learn(self, rows: Table, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        response = rows.response
        state = trees.empty_trees(rows.inputs.values, _FOLDS * _ROUNDS, _NODES)
        bins, grown = trees.bin_values(state, rows.inputs.values), trees.tree_arrays(state)
        steps = np.zeros((_FOLDS * _ROUNDS, _NODES, len(KNOTS)), "float32")
        held_out = np.empty((len(response), len(KNOTS)))
        leaf = max(round(len(response) ** 0.5 / 2), 5)
        for fold, held in enumerate(rows.folds(_FOLDS)):
            start = np.quantile(response[~held], KNOTS)
            quantiles = np.tile(start, (len(response), 1))
            for k in range(fold * _ROUNDS, (fold + 1) * _ROUNDS):
                below = trees.classify(response, quantiles)
                chosen = rows.draw_half(rng)[rows.year] & ~held
                trees.grow(tuple(part[k] for part in grown), bins, below, chosen, leaf, rng)
                reached = leaves(bins, *(part[k : k + 1] for part in grown))[0]
                for node in np.unique(reached[~held]):
                    own = np.flatnonzero((reached == node) & ~held)
                    steps[k, node] = _RATE * _quantile_of_each(response[own, None] - quantiles[own])
                quantiles += steps[k, reached]
            steps[fold * _ROUNDS] += start
            held_out[held] = quantiles[held]
        return {**state, "leaf_step": steps}, held_out

    def quantiles(self, state: State, inputs: Inputs) -> np.ndarray:
        reached = leaves(trees.bin_values(state, inputs.values), *trees.tree_arrays(state))
        total = np.zeros((len(inputs.values), len(KNOTS)))
        for steps, nodes in zip(state["leaf_step"], reached, strict=True):
            total += steps[nodes]
        return total / _FOLDS


def _quantile_of_each(residual: np.ndarray) -> np.ndarray:
    """From residuals (row, knot), each knot's own quantile."""
    return np.sort(residual, axis=0)[(KNOTS * len(residual)).astype(int), np.arange(len(KNOTS))]


class Boosting(CalibratedModel):
    """Boosted trees, with their width calibrated on held-out years."""

    name = "boosting"
    learners = ((BoostedTrees(), 1.0),)
