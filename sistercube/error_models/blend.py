"""The mean of the quantiles of an honest forest, of small neural networks and of lines.

They err in different ways. The forest is safe but blurs, the networks are sharp but too sure of
themselves, and the lines cannot overfit.
"""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.forest import HonestForest
from sistercube.error_models.learning.model import CalibratedModel
from sistercube.error_models.learning.table import GRID, Inputs, Table, fit_lines, on_line
from sistercube.error_models.protocol import State
from sistercube.kernels.network import EXTRA_ROWS, HIDDEN, descend, evaluate

_NETWORKS = 6
_STEPS = 300
_BATCH = 96
_RATE = 0.03
#: The weight decay is this over the number of rows.
_DECAY = 30.0
_LINE_FOLDS = 4


class Networks:
    """Networks that each miss some of the years. They learn the response over its size."""

    def layout(self, width: int) -> Mapping[str, Output]:
        sizes = {"network": _NETWORKS, "weight_row": width + 1 + EXTRA_ROWS, "hidden": HIDDEN}
        return {"weight": Output(sizes, "float32")}

    def learn(self, rows: Table, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        values, size = _squashed(rows.inputs), rows.inputs.size
        response = rows.response / size
        networks, held_out = [], np.empty((len(size), len(GRID)))
        for held in rows.folds(_NETWORKS):
            weights = _first_weights(values.shape[1], rng)
            batches = _batches(rows.importance * ~held, rng)
            descend(weights, values[batches], response[batches], GRID, _RATE, _DECAY / len(size))
            networks.append(weights)
            held_out[held] = evaluate(weights, values[held], len(GRID))
        return {"weight": np.array(networks)}, held_out * size[:, None]

    def quantiles(self, state: State, inputs: Inputs) -> np.ndarray:
        values, networks = _squashed(inputs), np.array(state["weight"], "float32", order="C")
        total = sum(evaluate(weights, values, len(GRID)) for weights in networks)
        return total * inputs.size[:, None] / len(networks)


def _squashed(inputs: Inputs) -> np.ndarray:
    """The inputs with their tails drawn in, and a column of ones."""
    values = np.column_stack([np.arcsinh(inputs.values), np.ones(len(inputs.values))])
    return values.astype("float32", order="C")


def _first_weights(width: int, rng: np.random.Generator) -> np.ndarray:
    """Small random weights, and the shape of a logistic distribution."""
    weights = np.zeros((width + EXTRA_ROWS, HIDDEN), "float32")
    weights[: width - 1] = rng.normal(0, 0.5 / width**0.5, (width - 1, HIDDEN))
    weights[width : width + 3] = rng.normal(0, 0.03, (3, HIDDEN))
    weights[-1, : len(GRID)] = np.log(0.6 * np.abs(np.log(GRID / (1 - GRID))) + 0.01)
    return weights


def _batches(importance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shuffled rows (step, row), each as often as its importance asks."""
    passed, count = np.cumsum(importance), _STEPS * _BATCH
    drawn = np.searchsorted(passed, (np.arange(count) + 0.5) / count * passed[-1])
    return rng.permutation(drawn).reshape(_STEPS, _BATCH)


class Lines:
    """Linear quantile regression on a few predictors: the mean of lines that miss some years."""

    def layout(self, width: int) -> Mapping[str, Output]:
        return {"line": Output({"knot": len(GRID), "term": width + 1})}

    def learn(self, rows: Table, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        values = rows.inputs.values
        fitted, held_out = [], np.empty((len(values), len(GRID)))
        for held in rows.folds(_LINE_FOLDS):
            fitted.append(fit_lines(values[~held], rows.response[~held], rows.linear, GRID))
            held_out[held] = _on_lines(fitted[-1], values[held])
        return {"line": np.mean(fitted, axis=0)}, held_out

    def quantiles(self, state: State, inputs: Inputs) -> np.ndarray:
        return _on_lines(state["line"], inputs.values)


def _on_lines(lines: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([on_line(line, values) for line in lines])


class Blend(CalibratedModel):
    """The recommended error model for real rivers."""

    name = "blend"
    learners = ((HonestForest(100), 0.4), (Networks(), 0.45), (Lines(), 0.15))
