"""How well simulations fit: NSE and KGE, on plain arrays whose last axis is time."""

from collections.abc import Callable

import numpy as np


def nse(simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The Nash-Sutcliffe efficiency: 1 is a perfect fit, and 0 that of the mean flow."""
    return 1 - np.mean((simulated - observed) ** 2, axis=-1, dtype=float) / observed.var()


def kge(simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The Kling-Gupta efficiency (Gupta et al. 2009). A constant simulation has no correlation."""
    mean, spread = simulated.mean(axis=-1, dtype=float), simulated.std(axis=-1, dtype=float)
    covariance = np.mean(simulated * (observed - observed.mean()), axis=-1)
    correlation = covariance / np.where(spread > 0, spread * observed.std(), np.inf)
    misses = (correlation - 1, spread / observed.std() - 1, mean / observed.mean() - 1)
    return 1 - np.sqrt(sum(miss**2 for miss in misses))


def efficiencies(simulated: np.ndarray, observed: np.ndarray) -> tuple[float, float]:
    """NSE and KGE of one series. Both are NaN if the observations do not vary."""
    if len(observed) == 0 or observed.min() == observed.max():
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        return float(nse(simulated, observed)), float(kge(simulated, observed))


OBJECTIVES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {"nse": nse, "kge": kge}

# Each takes flows and the mean observed flow. The logarithm is that of flow plus a hundredth of the
# mean, in that same unit: finite on dry days, and free of the data's unit, which would sway KGE.
FLOW_TRANSFORMS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "raw": lambda flow, mean: flow,
    "sqrt": lambda flow, mean: np.copysign(np.sqrt(np.abs(flow)), flow),
    "log": lambda flow, mean: np.copysign(np.log1p(np.abs(flow) * (100 / mean)), flow),
}
