"""A quantile regression forest (Meinshausen 2006) that is honest by years.

Each tree grows on half of the years, and its leaves are filled from the other half (Athey,
Tibshirani and Wager 2019). A leaf then shows how errors differ between years, and not only how
alike the days of one episode are.
"""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.learning import trees
from sistercube.error_models.learning.calibrated_model import CalibratedModel
from sistercube.error_models.learning.table import KNOTS, MOST_ROWS, MOST_YEARS, Inputs, Table
from sistercube.error_models.protocol import State
from sistercube.kernels.learners.forest import leaves, sort_into_nodes, weighted_ranks

_NODES = 511
_CLASS_LIMITS = [0.01, 0.025, 0.05, 0.1, 0.18, 0.28, 0.39, 0.5]
_CLASS_LIMITS += [1 - limit for limit in _CLASS_LIMITS[-2::-1]]
_ROW_TYPES = {"row_response": "float32", "row_year": "int8", "row_importance": "int8"}


class HonestForest:
    """The state keeps the binned rows, in the order of their response, and refills the leaves."""

    def __init__(self, count: int) -> None:
        self.count = count

    def layout(self, width: int) -> Mapping[str, Output]:
        return {
            **trees.layout(self.count, _NODES, width),
            "grown_on": Output({"tree": self.count, "year_group": MOST_YEARS}, "int8"),
            "row_bin": Output({"row": MOST_ROWS, "column": width}, "int8"),
            **{name: Output({"row": MOST_ROWS}, kind) for name, kind in _ROW_TYPES.items()},
        }

    def learn(self, rows: Table, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        order = np.argsort(rows.response, kind="stable")
        response, year = rows.response[order], rows.year[order]
        state = trees.empty_trees(rows.inputs.values, self.count, _NODES)
        bins = trees.bin_values(state, rows.inputs.values[order])
        below = trees.classify(response, np.quantile(response, _CLASS_LIMITS))
        halves = np.array([rows.draw_half(rng) for _ in range(self.count // 2)])
        grown_on = np.concatenate([halves, ~halves])
        leaf = max(round(len(year) ** 0.5 / 5), 5)
        for years, *tree in zip(grown_on, *trees.tree_arrays(state), strict=True):
            trees.grow(tuple(tree), bins, below, years[year], leaf, rng)

        importance = np.rint(8 * rows.importance[order]).astype("int8")
        kept = dict(zip(_ROW_TYPES, (response, year, importance), strict=True), row_bin=bins)
        for name, values in kept.items():
            state[name] = np.zeros((MOST_ROWS, *values.shape[1:]), _ROW_TYPES.get(name, "int8"))
            state[name][: len(values)] = values
        state["grown_on"] = grown_on

        # A year is held out by the trees that did not grow on it, with its own rows left out.
        reached = np.where(grown_on[:, year], np.int16(-1), leaves(bins, *trees.tree_arrays(state)))
        filled, held_out = _fill_leaves(state, len(year)), np.empty((len(year), len(KNOTS)))
        for own in (year == held for held in np.unique(year)):
            ranks = weighted_ranks(reached[:, own].copy(), *filled, importance * ~own, KNOTS)
            held_out[order[own]] = response[ranks]
        return state, held_out

    def quantiles(self, state: State, inputs: Inputs) -> np.ndarray:
        importance = np.trim_zeros(np.array(state["row_importance"], "int8"))
        reached = leaves(trees.bin_values(state, inputs.values), *trees.tree_arrays(state))
        ranks = weighted_ranks(reached, *_fill_leaves(state, len(importance)), importance, KNOTS)
        return state["row_response"][ranks].astype(float)


def _fill_leaves(state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's span (tree, node, 2) of the members (tree, member) that its tree did not see."""
    bins, year = np.array(state["row_bin"][:count], "int8", order="C"), state["row_year"][:count]
    grown = trees.tree_arrays(state)
    span = np.zeros((*grown[0].shape, 2), "int16")
    members = np.zeros((len(span), count), "int16")
    for k, (years, *tree) in enumerate(zip(state["grown_on"], *grown, strict=True)):
        others = np.flatnonzero(years[year] == 0)
        members[k, : len(others)] = others
        sort_into_nodes(bins, members[k, : len(others)], *tree, span[k])
    return span, members


class Forest(CalibratedModel):
    """The honest forest, with its width calibrated on held-out years."""

    name = "forest"
    learners = ((HonestForest(200), 1.0),)
