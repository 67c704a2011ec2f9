import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sistercube.error_models.learning import trees
from sistercube.error_models.learning.table import KNOTS
from sistercube.kernels.learners import forest, network


def grown(values, response, leaf, rng):
    state = trees.empty_trees(values, 1, 63)
    bins, tree = trees.bin_values(state, values), trees.tree_arrays(state)
    below = trees.classify(response, np.quantile(response, KNOTS))
    trees.grow(tuple(part[0] for part in tree), bins, below, np.ones(len(bins), bool), leaf, rng)
    return bins, tree


def test_a_tree_first_splits_where_only_the_spread_changes():
    rng = np.random.default_rng(0)
    values = rng.integers(0, 10, (2000, 3)).astype(float)
    bins, tree = grown(values, rng.normal(0, np.where(values[:, 1] > 6, 4, 1)), 20, rng)
    np.testing.assert_array_equal(bins[:, tree[0][0, 0]] > tree[1][0, 0], values[:, 1] > 6)


@given(seed=st.integers(0, 999), rows=st.integers(10, 400), leaf=st.integers(1, 10))
def test_leaves_are_full_and_hold_the_rows_that_reach_them(seed, rows, leaf):
    rng = np.random.default_rng(seed)
    bins, tree = grown(rng.normal(size=(rows, 4)).round(1), rng.normal(size=rows), leaf, rng)
    reached = forest.leaves(bins, *tree)[0]
    members, span = np.arange(rows, dtype="int16"), np.zeros((63, 2), "int16")
    forest.sort_into_nodes(bins, members, *(part[0] for part in tree), span)
    for node in np.unique(reached):
        own = np.flatnonzero(reached == node)
        assert len(own) >= leaf
        assert tree[2][0, node] == 0
        assert sorted(members[slice(*span[node])]) == own.tolist()


@given(seed=st.integers(0, 999), rows=st.integers(16, 300))
def test_weighted_ranks_are_numpys_weighted_quantiles(seed, rows):
    rng = np.random.default_rng(seed)
    members = np.array([rng.permutation(rows) for _ in range(3)], "int16")
    span = np.tile(np.array([[0, 4], [4, 12], [12, 12]], "int16"), (3, 1, 1))
    leaf, importance = rng.integers(-1, 3, (3, 9), "int16"), rng.integers(1, 25, rows, "int8")
    probabilities = np.sort(rng.random(7))
    found = forest.weighted_ranks(leaf, span, members, importance, probabilities)
    for query, nodes in enumerate(leaf.T):
        weight = np.zeros(rows)
        for tree in np.flatnonzero((nodes == 0) | (nodes == 1)):
            own = members[tree, slice(*span[tree, nodes[tree]])]
            weight[own] += 1 / len(own)
        weight = importance * (weight if weight.any() else 1.0)
        expected = np.quantile(range(rows), probabilities, weights=weight, method="inverted_cdf")
        np.testing.assert_array_equal(found[query], expected)


def test_the_networks_gradient_is_that_of_the_pinball_loss():
    rng = np.random.default_rng(0)
    x, response = rng.normal(size=(400, 3)).astype("float32"), rng.normal(size=400)
    weights = rng.normal(0, 0.2, (3 + network.EXTRA_ROWS, network.HIDDEN)).astype("float32")

    def loss(at):
        miss = response[:, None] - network.evaluate(at, x, len(KNOTS))
        return np.maximum(KNOTS * miss, (KNOTS - 1) * miss).sum()

    slope = network.gradient(weights, x, response, KNOTS)
    for row in range(len(weights)):
        step = np.zeros_like(weights)
        step[row] = 1e-3 * np.sign(slope[row])
        change = (loss(weights + step) - loss(weights - step)) / 2
        np.testing.assert_allclose((slope * step).sum(), change, rtol=0.01)
