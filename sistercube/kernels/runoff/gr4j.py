"""GR4J (Perrin, Michel and Andréassian 2003). Its stores are shares of x1 and of x3."""

import math

import numpy as np

from sistercube.kernels.jit import inner_kernel, lean_kernel
from sistercube.kernels.lanes import (
    Lanes,
    add_product,
    approximate,
    approximate_ratio,
    formula,
    keep_loops_plain,
    load,
    maximum,
    minimum,
    rarely,
    sqrt,
    store,
    zeros_like,
)
from sistercube.kernels.runoff.production import floored, moisture_change

# Up to this fourth power of the routing store's level, singles drain it without square roots.
_FLOOD = 1.5


def _outflow_over_fifth_power(fourth_power: np.ndarray) -> np.ndarray:
    """What a store loses in a step is its level times 1 - (1 + level⁴)^-¼."""
    return -np.expm1(-0.25 * np.log1p(fourth_power)) / fourth_power


def _percolation_over_fifth_power(fourth_power: np.ndarray) -> np.ndarray:
    return _outflow_over_fifth_power(fourth_power * (4 / 9) ** 4) * (4 / 9) ** 4


@formula
def produce(level: Lanes, rain: Lanes, pet: Lanes, x1: Lanes) -> tuple[Lanes, Lanes]:
    """One step of the production store: its new level, and the water that is routed, in mm."""
    net = rain - pet
    change = moisture_change(level, net * (1 / x1))
    level = floored(level + change)
    square = level * level
    fourth = square * square
    series = approximate(_percolation_over_fifth_power, fourth, 1, 2 if level.single else 4)
    percolation = level * fourth * series
    return level - percolation, maximum(net - change * x1, 0) + percolation * x1


def _s_curve(time: Lanes) -> Lanes:
    within = minimum(maximum(time, 0), 1)
    return within * within * sqrt(within)


@formula
def _ordinates(lag: Lanes, x3: Lanes, x4: Lanes) -> tuple[Lanes, Lanes]:
    """What the slow and the quick unit hydrograph release of 1 mm after a lag, as shares of x3."""
    start, end = lag / x4, (lag + 1) / x4
    rise, fall = _s_curve(end) - _s_curve(start), _s_curve(2 - start) - _s_curve(2 - end)
    return 0.9 * rise / x3, 0.05 * (rise + fall) / x3


@formula
def _drain(level: Lanes, slow: Lanes, quick: Lanes, x2: Lanes, x3: Lanes) -> tuple[Lanes, Lanes]:
    """One step of the routing store: its new level, and the discharge in mm."""
    exchange = (x2 / x3 * level) * (level * level) * sqrt(level)
    level = floored(level + slow + exchange)
    square = level * level
    fourth = square * square

    def by_roots() -> Lanes:
        """The outflow in a form that does not cancel at low flows."""
        root = sqrt(1 + fourth)
        return level * fourth / ((root + 1) * (root + sqrt(root)))

    if level.single:
        ratio = approximate_ratio(_outflow_over_fifth_power, fourth, _FLOOD, 2)
        drained = rarely(fourth > _FLOOD, by_roots, level * fourth * ratio)
    else:
        drained = by_roots()
    return level - drained, (drained + maximum(quick + exchange, 0)) * x3


@inner_kernel
def route(
    parameters: np.ndarray, stores: np.ndarray, named: int, flow: np.ndarray, work: np.ndarray
) -> None:
    """Turn the routed water that ``flow`` holds into discharge. ``named`` counts the stores."""
    keep_loops_plain()
    x2, x3, x4 = load(parameters, 1), load(parameters, 2), load(parameters, 3)
    memory, longest = len(stores) - named, 0.0
    for lane in range(flow.shape[1]):
        longest = max(longest, parameters[3, lane])
    # Lanes with a shorter unit hydrograph than the longest only add zeros.
    slow_lags, lags = min(math.ceil(longest), memory), min(math.ceil(2 * longest), memory)
    # The work table holds the slow ordinates, the quick ones, and all routed water in order.
    first = 3 * memory
    for lag in range(lags):
        slow, quick = _ordinates(lag, x3, x4)
        store(work, lag, slow)
        store(work, memory + lag, quick)
    for lag in range(memory):
        store(work, first - 1 - lag, load(stores, named + lag))

    level = load(stores, 1)
    for step in range(len(flow)):
        store(work, first + step, load(flow, step))
        slow = quick = zeros_like(level)
        for lag in range(slow_lags):
            earlier = load(work, first + step - lag)
            slow = add_product(slow, load(work, lag), earlier)
            quick = add_product(quick, load(work, memory + lag), earlier)
        for lag in range(slow_lags, lags):
            quick = add_product(quick, load(work, memory + lag), load(work, first + step - lag))
        level, discharge = _drain(level, slow, quick, x2, x3)
        store(flow, step, discharge)
    store(stores, 1, level)
    for lag in range(memory):
        store(stores, named + lag, load(work, first + len(flow) - 1 - lag))


@lean_kernel
def gr4j(
    parameters: np.ndarray,
    forcing: np.ndarray,
    stores: np.ndarray,
    flow: np.ndarray,
    work: np.ndarray,
) -> None:
    """Parameters x1 to x4; forcing precipitation and pet; stores production and routing.

    The stores must remember at least 2 x4 steps.
    """
    keep_loops_plain()
    x1, level = load(parameters, 0), load(stores, 0)
    for step in range(len(flow)):
        weather = forcing[step]
        level, routed = produce(level, load(weather, 0), load(weather, 1), x1)
        store(flow, step, routed)
    store(stores, 0, level)
    route(parameters, stores, 2, flow, work)
