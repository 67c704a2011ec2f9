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
_NO_GAIN = 1e-12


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


@kernel()
def _count(
    bins: np.ndarray, below: np.ndarray, rows: np.ndarray, column: int, out: np.ndarray
) -> None:
    """Count the rows in or below each bin and class (bin, class), four classes to an addition."""
    out.fill(0)
    for row in rows:
        source, target = np.uint64(row), np.uint64(bins[np.uint64(row), column])
        for word in range(CLASSES // 4):
            out[target, word] += below[source, word]
    for b in range(1, BINS):
        for word in range(CLASSES // 4):
            out[b, word] += out[b - 1, word]


@kernel()
def _best_threshold(counts: np.ndarray, leaf: int, scratch: np.ndarray) -> tuple[float, int]:
    """The largest two-sample Anderson-Darling statistic of a split, and that split's bin."""
    total, share, weight = np.int64(counts[-1, -1]), scratch[0], scratch[1]
    for c in range(CLASSES):
        share[c] = counts[-1, c] / total
        weight[c] = 1 / (share[c] * (1 - share[c]) + 0.02)
    best, threshold, previous = 0.0, 0, np.int64(0)
    for b in range(BINS - 1):
        left = np.int64(counts[b, -1])
        if left > previous and leaf <= left <= total - leaf:
            gain = 0.0
            for c in range(CLASSES - 1):
                gain += weight[c] * (counts[b, c] - left * share[c]) ** 2
            gain /= left * (total - left)
            if gain > best:
                best, threshold = gain, b
        previous = left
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

    ``below`` (row, class), of 16 bits, is 1 where a row's response is in or below a class, as all
    are in the last. Each node tries the predictors in its row of ``candidates``, and leaves
    ``leaf`` rows or more on each side.
    """
    start, stop = np.zeros(child.size, np.int64), np.zeros(child.size, np.int64)
    words, scratch = np.zeros((BINS, CLASSES // 4), np.uint64), np.zeros((2, CLASSES))
    packed, counts = below.view(np.uint64), words.view(np.uint16)
    stop[0], used = rows.size, 1
    for node in range(child.size):
        own = rows[start[node] : stop[node]]
        if own.size < 2 * leaf or used + 2 > child.size:
            continue
        best = _NO_GAIN
        for column in candidates[node]:
            _count(bins, packed, own, column, words)
            gain, cut = _best_threshold(counts, leaf, scratch)
            if gain > best:
                best, predictor[node], threshold[node] = gain, column, cut
        if best > _NO_GAIN:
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


@kernel()
def leaves(
    bins: np.ndarray, predictor: np.ndarray, threshold: np.ndarray, child: np.ndarray
) -> np.ndarray:
    """The leaf (tree, row) that each row reaches in each of some trees (tree, node)."""
    out = np.zeros((child.shape[0], bins.shape[0]), np.int16)
    for tree in range(child.shape[0]):
        # All rows take one step at a time, so that the processor has no branch to guess.
        moving = True
        while moving:
            moving = False
            for row in range(bins.shape[0]):
                node = np.uint16(out[tree, row])
                left = child[tree, node]
                right = bins[row, np.uint16(predictor[tree, node])] > threshold[tree, node]
                out[tree, row] = max(node, (left + right) * (left > 0))
                moving |= left > 0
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
