"""Trees as plain arrays, for the forest and for boosting."""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.protocol import State
from sistercube.kernels.learners import forest as kernels

_PARTS = ("split_column", "split_bin", "left_child")
# The bins are finer at both ends, where floods and droughts lie.
_EDGES = np.interp(
    np.arange(1, kernels.BINS) / kernels.BINS, [0, 1 / 8, 7 / 8, 1], [0, 0.06, 0.94, 1]
)

#: The arrays of `sistercube.kernels.learners.forest`, each over (tree, node).
Trees = tuple[np.ndarray, ...]


def layout(trees: int, nodes: int, width: int) -> Mapping[str, Output]:
    """The state of so many trees, and of the bins that they split."""
    return {
        **{name: Output({"tree": trees, "node": nodes}, "int16") for name in _PARTS},
        "bin_edge": Output({"column": width, "edge": len(_EDGES)}),
    }


def empty_trees(values: np.ndarray, trees: int, nodes: int) -> dict[str, np.ndarray]:
    """The state of trees that have yet to grow, with bins for the values (row, column)."""
    edges = np.quantile(values, _EDGES, axis=0, method="lower").T
    return {"bin_edge": edges, **{name: np.zeros((trees, nodes), "int16") for name in _PARTS}}


def tree_arrays(state: State) -> Trees:
    """The trees of a state, as the kernels take them."""
    return tuple(np.require(state[name], "int16", ["C", "W"]) for name in _PARTS)


def bin_values(state: State, values: np.ndarray) -> np.ndarray:
    """The bin (row, column) of each value."""
    bins = np.empty(values.shape, "int8")
    for column, edges in enumerate(state["bin_edge"]):
        bins[:, column] = np.searchsorted(edges, values[:, column])
    return bins


def grow(
    tree: Trees,
    bins: np.ndarray,
    below: np.ndarray,
    chosen: np.ndarray,
    leaf: int,
    rng: np.random.Generator,
) -> None:
    """Grow one tree on the ``chosen`` rows, to tell apart those ``below`` (row, class) some limits.

    Each node tries a quarter of the columns, and at least three.
    """
    width, nodes = bins.shape[1], len(tree[0])
    tries = min(max(width // 4, 3), width)
    shuffled = rng.permuted(np.tile(np.arange(width), (nodes * tries // width + 1, 1)), axis=1)
    candidates = shuffled.ravel()[: nodes * tries].reshape(nodes, tries)
    kernels.grow(bins, below, np.flatnonzero(chosen).astype("int16"), candidates, leaf, *tree)


def classify(response: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Whether each row is at or below each of the limits (..., limit), as `grow` takes it."""
    below = np.ones((len(response), kernels.CLASSES), "uint16")
    below[:, : limits.shape[-1]] = response[:, None] <= limits
    return below
