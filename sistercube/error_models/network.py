"""Quantile regression neural networks (Taylor 2000; Cannon 2011), trained on the pinball loss."""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.learning.calibrated_model import CalibratedModel
from sistercube.error_models.learning.table import KNOTS, Inputs, Table
from sistercube.error_models.protocol import State
from sistercube.kernels.learners.network import EXTRA_ROWS, HIDDEN, descend, evaluate

_NETWORKS = 6
_STEPS = 300
_BATCH = 96
_RATE = 0.03
#: The weight decay is this over the number of rows.
_DECAY = 30.0


class Networks:
    """Networks that each miss some of the years. They learn the response over its size."""

    def layout(self, width: int) -> Mapping[str, Output]:
        sizes = {"network": _NETWORKS, "weight_row": width + 1 + EXTRA_ROWS, "hidden": HIDDEN}
        return {"weight": Output(sizes, "float32")}

    def learn(self, rows: Table, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        values, size = network_inputs(rows.inputs), rows.inputs.size
        response = rows.response / size
        networks, held_out = [], np.empty((len(size), len(KNOTS)))
        for held in rows.folds(_NETWORKS):
            weights = initial_weights(values.shape[1], rng)
            batches = draw_batches(rows.importance * ~held, rng)
            descend(weights, values[batches], response[batches], KNOTS, _RATE, _DECAY / len(size))
            networks.append(weights)
            held_out[held] = evaluate(weights, values[held], len(KNOTS))
        return {"weight": np.array(networks)}, held_out * size[:, None]

    def quantiles(self, state: State, inputs: Inputs) -> np.ndarray:
        values, networks = network_inputs(inputs), np.array(state["weight"], "float32", order="C")
        total = sum(evaluate(weights, values, len(KNOTS)) for weights in networks)
        return total * inputs.size[:, None] / len(networks)


def network_inputs(inputs: Inputs) -> np.ndarray:
    """The inputs with their tails drawn in, and a column of ones."""
    values = np.column_stack([np.arcsinh(inputs.values), np.ones(len(inputs.values))])
    return values.astype("float32", order="C")


def initial_weights(width: int, rng: np.random.Generator) -> np.ndarray:
    """Small random weights, and the shape of a logistic distribution."""
    weights = np.zeros((width + EXTRA_ROWS, HIDDEN), "float32")
    weights[: width - 1] = rng.normal(0, 0.5 / width**0.5, (width - 1, HIDDEN))
    weights[width : width + 3] = rng.normal(0, 0.03, (3, HIDDEN))
    weights[-1, : len(KNOTS)] = np.log(0.6 * np.abs(np.log(KNOTS / (1 - KNOTS))) + 0.01)
    return weights


def draw_batches(importance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shuffled rows (step, row), each as often as its importance asks."""
    passed, count = np.cumsum(importance), _STEPS * _BATCH
    drawn = np.searchsorted(passed, (np.arange(count) + 0.5) / count * passed[-1])
    return rng.permutation(drawn).reshape(_STEPS, _BATCH)


class Network(CalibratedModel):
    """The mean of a few networks, with its width calibrated on held-out years."""

    name = "network"
    learners = ((Networks(), 1.0),)
