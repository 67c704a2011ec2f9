"""Trees on binned predictors, and the quantiles that a forest of them gives (Meinshausen 2006).

``bins`` is (row, predictor). A tree is three arrays over its nodes, the root first. A row goes to
``child`` if its bin of ``predictor`` is at most ``threshold``, and else to ``child + 1``. A leaf's
``child`` is 0.
"""

import numpy as np

from sistercube.kernels.jit import kernel

BINS = 32
CLASSES = 16
_BLOCK = 64


@kernel()
def _partition(bins: np.ndarray, rows: np.ndarray, predictor: int, threshold: int) -> int:
    """Move the rows that go left to the front, and count them."""
    left = 0
    for i in range(rows.size):
        row = rows[i]
        rows[i] = rows[left]
        rows[left] = row
        left += bins[row, predictor] <= threshold
    return left


@kernel(fastmath={"reassoc"})
def _best_threshold(
    counts: np.ndarray, share: np.ndarray, weight: np.ndarray, total: int, leaf: int
) -> tuple[float, int]:
    """The split with the largest two-sample Anderson-Darling statistic, and that statistic.

    ``counts`` (bin, class) holds the rows in or below each class, and ``share`` the node's.
    """
    best, threshold = 0.0, 0
    for b in range(BINS - 1):
        left = counts[b, CLASSES - 1]
        if left > total - leaf:
            break
        if left >= leaf:
            gain = 0.0
            for c in range(CLASSES):
                gain += weight[c] * (counts[b, c] - left * share[c]) ** 2
            gain /= left * (total - left)
            if gain > best:
                best, threshold = gain, b
        for c in range(CLASSES):
            counts[b + 1, c] += counts[b, c]
    return best, threshold


@kernel()
def grow(
    bins: np.ndarray,
    below: np.ndarray,
    rows: np.ndarray,
    candidates: np.ndarray,
    leaf: int,
    predictor: np.ndarray,
    threshold: np.ndarray,
    child: np.ndarray,
) -> None:
    """Grow one tree on ``rows``, breadth first, into three arrays of zeros.

    ``below`` (row, class) is 1 where a row's response is in or below a class, as all are in the
    last. Each node tries the predictors in its row of ``candidates``, and leaves ``leaf`` rows or
    more on each side.
    """
    start, stop = np.zeros(child.size, np.int64), np.zeros(child.size, np.int64)
    counts = np.zeros((BINS, CLASSES), np.float32)
    share, weight = np.zeros(CLASSES), np.zeros(CLASSES)
    stop[0], used = rows.size, 1
    for node in range(child.size):
        own = rows[start[node] : stop[node]]
        if own.size < 2 * leaf or used + 2 > child.size:
            continue
        for c in range(CLASSES):
            share[c] = 0.0
        for row in own:
            for c in range(CLASSES):
                share[c] += below[row, c]
        for c in range(CLASSES):
            share[c] /= own.size
            weight[c] = 1 / (share[c] * (1 - share[c]) + 0.02)
        best = 0.0
        for column in candidates[node]:
            counts.fill(0)
            for row in own:
                b = bins[row, column]
                for c in range(CLASSES):
                    counts[b, c] += below[row, c]
            gain, cut = _best_threshold(counts, share, weight, own.size, leaf)
            if gain > best:
                best, predictor[node], threshold[node] = gain, column, cut
        if best > 0:
            middle = start[node] + _partition(bins, own, predictor[node], threshold[node])
            start[used], stop[used] = start[node], middle
            start[used + 1], stop[used + 1] = middle, stop[node]
            child[node] = used
            used += 2


@kernel()
def sort_into_nodes(
    bins: np.ndarray,
    rows: np.ndarray,
    predictor: np.ndarray,
    threshold: np.ndarray,
    child: np.ndarray,
    span: np.ndarray,
) -> None:
    """Reorder ``rows`` so that each node of a tree holds those from ``span[node, 0]`` to ``1``."""
    span[0, 0], span[0, 1] = 0, rows.size
    for node in range(child.size):
        left, start, stop = child[node], span[node, 0], span[node, 1]
        if left > 0:
            middle = start + _partition(bins, rows[start:stop], predictor[node], threshold[node])
            span[left, 0], span[left, 1] = start, middle
            span[left + 1, 0], span[left + 1, 1] = middle, stop


@kernel(inline="always")
def _leaf(bins: np.ndarray, predictor: np.ndarray, threshold: np.ndarray, child: np.ndarray) -> int:
    node = 0
    while child[node] > 0:
        node = child[node] + (bins[predictor[node]] > threshold[node])
    return node


@kernel()
def leaves(
    bins: np.ndarray, predictor: np.ndarray, threshold: np.ndarray, child: np.ndarray
) -> np.ndarray:
    """The leaf (tree, row) that each row reaches in each of some trees (tree, node)."""
    out = np.empty((child.shape[0], bins.shape[0]), np.int16)
    for tree in range(child.shape[0]):
        own = predictor[tree], threshold[tree], child[tree]
        for row in range(bins.shape[0]):
            out[tree, row] = _leaf(bins[row], own[0], own[1], own[2])
    return out


@kernel()
def weighted_ranks(
    leaf: np.ndarray,
    span: np.ndarray,
    members: np.ndarray,
    importance: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """The rows (query, probability) at the quantiles of those that share leaves with each query.

    Rows are numbered in the order of their response. ``leaf`` (tree, query) is a node, or -1 to
    skip the tree, and ``span`` (tree, node, 2) is its part of ``members`` (tree, member). A row
    weighs its ``importance`` over the size of the leaf, summed over the trees. Weights are whole
    numbers, which add up exactly in any order.
    """
    out = np.empty((leaf.shape[1], probabilities.size), np.int64)
    blocks = importance.size // _BLOCK + 1
    weight, passed = np.zeros(blocks * _BLOCK, np.int32), np.zeros(blocks + 1, np.int64)
    for query in range(leaf.shape[1]):
        weight.fill(0)
        for tree in range(leaf.shape[0]):
            node = leaf[tree, query]
            if node >= 0:
                start, stop = span[tree, node, 0], span[tree, node, 1]
                each = np.int32(2.0**18 / max(stop - start, 1))
                for i in range(np.uint64(start), np.uint64(stop)):
                    weight[np.uint64(members[tree, i])] += each
        # A query whose leaves are all empty gets the quantiles of all rows.
        for base in range(2):
            for row in range(importance.size):
                weight[row] = (weight[row] + base) * importance[row]
            for block in range(blocks):
                passed[block + 1] = passed[block] + weight[block * _BLOCK :][:_BLOCK].sum()
            if passed[blocks] > 0:
                break
        block = 0
        for q in range(probabilities.size):
            target = probabilities[q] * passed[blocks]
            while passed[block + 1] < target:
                block += 1
            row, total = block * _BLOCK, passed[block]
            while total + weight[row] < target:
                total += weight[row]
                row += 1
            out[query, q] = row
    return out
