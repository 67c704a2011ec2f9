"""GR2M (Mouelhi et al. 2006), monthly. Arrays are as in `gr4j`."""

from typing import Any

import numpy as np

from sistercube.kernels.jit import kernel
from sistercube.kernels.lanes import load, store
from sistercube.kernels.production import moisture_change

ROUTING_CAPACITY = 60.0  # mm


@kernel(inline="always")
def _retained_share(level: Any) -> Any:
    """(1 + level³)^-⅓ by Newton's method: for a level up to 1, four steps reach rounding error."""
    cube = level * level * level
    share = 1 - cube * (0.3 - 0.095 * cube)
    for _ in range(4):
        share = share + share * (1 - (1 + cube) * share * share * share) * (1 / 3)
    return min(share, 1)


@kernel()
def gr2m(parameters: np.ndarray, forcing: np.ndarray, stores: np.ndarray, flow: np.ndarray) -> None:
    """Parameters x1 and x2; forcing precipitation and pet; stores as shares of x1 and of 60 mm."""
    x1, x2 = load(parameters, 0), load(parameters, 1)
    precipitation, pet = forcing[0], forcing[1]
    per_x1 = 1 / x1
    production, routing = load(stores, 0), load(stores, 1) * ROUTING_CAPACITY
    for step in range(flow.shape[0]):
        rain = load(precipitation, step)
        gain = moisture_change(production, rain * per_x1)
        production = production + gain
        production = production + moisture_change(production, 0 - load(pet, step) * per_x1)
        production = max(production, 0)
        percolation = production * (1 - _retained_share(production))
        production = production - percolation
        routing = x2 * (routing + max(rain - gain * x1, 0) + percolation * x1)
        drained = routing * routing / (routing + ROUTING_CAPACITY)
        routing = routing - drained
        store(flow, step, drained)
    store(stores, 0, production)
    store(stores, 1, routing * (1 / ROUTING_CAPACITY))
