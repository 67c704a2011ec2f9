"""An order of the sisters in which each resembles the one before, so that warm starts are close."""

import numpy as np

from sistercube.kernels.quantile_state import entry, prefer_wide_vectors

#: Sisters are compared at this many time steps, and within groups, as the cost is quadratic.
PROBES, GROUP = 16, 1024


def similar_order(response: np.ndarray) -> np.ndarray:
    """A nearest-neighbour tour through the sisters of ``response`` (sister, time)."""
    sisters, steps = response.shape
    order = np.arange(sisters, dtype=np.int64)
    if sisters < 3 or steps == 0:
        return order
    probes = response[:, :: -(-steps // PROBES)].T
    for start in range(0, sisters, GROUP):
        group = order[start : start + GROUP]
        # Ranks weigh floods and low flows alike, and are proof against NaN and any scale.
        ranks = np.empty((len(probes), group.size), np.float32)
        by_value = probes[:, start : start + GROUP].argsort(axis=1)
        np.put_along_axis(ranks, by_value, np.arange(group.size), axis=1)
        _tour(ranks, group, np.empty(group.size, np.float32))
    return order


@entry
def _tour(features: np.ndarray, order: np.ndarray, distance: np.ndarray) -> None:
    """Reorder in place, from the back: the sisters not yet visited stay together at the front."""
    prefer_wide_vectors()
    for last in range(order.size - 1, 0, -1):
        for i in range(last):
            distance[i] = 0
        for k in range(len(features)):
            here = features[k, last]
            for i in range(last):
                step = features[k, i] - here
                distance[i] += step * step
        nearest, least = 0, distance[0]
        for i in range(last):
            if distance[i] < least:
                nearest, least = i, distance[i]
        order[nearest], order[last - 1] = order[last - 1], order[nearest]
        for k in range(len(features)):
            feature = features[k]
            feature[nearest], feature[last - 1] = feature[last - 1], feature[nearest]
