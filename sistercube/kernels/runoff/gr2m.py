"""GR2M (Mouelhi et al. 2006), monthly. Its stores are shares of x1 and of 60 mm."""

import numpy as np

from sistercube.kernels.jit import lean_kernel
from sistercube.kernels.lanes import Lanes, formula, keep_loops_plain, load, maximum, minimum, store
from sistercube.kernels.runoff.production import floored, moisture_change

_ROUTING_CAPACITY = 60.0  # mm


def _retained_share(level: Lanes) -> Lanes:
    """(1 + level³)^-⅓ by Newton's method: for a level up to 1, four steps reach rounding error."""
    cube = level * level * level
    share = 1 - cube * (0.3 - 0.095 * cube)
    for _ in range(4):
        share = share + share * (1 - (1 + cube) * share * share * share) * (1 / 3)
    return minimum(share, 1)


@formula
def _month(
    production: Lanes, routing: Lanes, rain: Lanes, pet: Lanes, x1: Lanes, x2: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Both stores' new levels, and the discharge in mm."""
    gain = moisture_change(production, rain / x1)
    production = production + gain
    production = floored(production + moisture_change(production, -pet / x1))
    percolation = production * (1 - _retained_share(production))
    inflow = maximum(rain - gain * x1, 0) + percolation * x1
    routing = x2 * (routing + inflow * (1 / _ROUTING_CAPACITY))
    drained = routing * routing / (routing + 1)
    return production - percolation, routing - drained, drained * _ROUTING_CAPACITY


@lean_kernel
def gr2m(
    parameters: np.ndarray,
    forcing: np.ndarray,
    stores: np.ndarray,
    flow: np.ndarray,
    work: np.ndarray,
) -> None:
    """Parameters x1 and x2; forcing precipitation and pet; stores production and routing."""
    keep_loops_plain()
    x1, x2 = load(parameters, 0), load(parameters, 1)
    production, routing = load(stores, 0), load(stores, 1)
    for step in range(len(flow)):
        rain, pet = load(forcing[step], 0), load(forcing[step], 1)
        production, routing, discharge = _month(production, routing, rain, pet, x1, x2)
        store(flow, step, discharge)
    store(stores, 0, production)
    store(stores, 1, routing)
