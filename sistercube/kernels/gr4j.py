"""GR4J (Perrin, Michel and Andréassian 2003), for one block of sisters in lanes.

Every model kernel takes ``parameters`` (parameter, lane), ``forcing`` (input, time, 1 or lane),
``stores`` (store, lane), which it leaves at their final values, and fills ``flow`` (time, lane).
The arrays are all single or all double precision.
"""

from typing import Any

import numpy as np

from sistercube.kernels.jit import kernel
from sistercube.kernels.lanes import load, sqrt, store, where
from sistercube.kernels.production import moisture_change


@kernel(inline="always")
def _fourth_power(level: Any) -> Any:
    # Subnormal numbers are a hundred times slower, and a drought reaches them in single precision.
    square = where(level > 1e-6, level * level, 0)
    return square * square


@kernel(inline="always")
def _percolating_share(level: Any) -> Any:
    """1 - (1 + z)^-¼ with z = (4 level / 9)⁴. As z < 0.04, its series is right to 1e-12."""
    z = _fourth_power(level) * (4 / 9) ** 4
    tail = -195 / 2048 + z * (663 / 8192 + z * (-4641 / 65536 + z * (16575 / 262144)))
    return z * (1 / 4 + z * (-5 / 32 + z * (15 / 128 + z * tail)))


@kernel(inline="always")
def _draining_share(level: Any) -> Any:
    """1 - (1 + level⁴)^-¼, in a form that does not cancel at low flows."""
    z = _fourth_power(level)
    root = sqrt(1 + z)
    fourth_root = sqrt(root)
    return z / ((root + 1) * (fourth_root + 1) * fourth_root)


@kernel(inline="always")
def _s_curve(time: Any) -> Any:
    within = min(max(time, 0), 1)
    return within * within * sqrt(within)


@kernel()
def run_gr4j(
    parameters: np.ndarray, rain: np.ndarray, pet: np.ndarray, stores: np.ndarray, flow: np.ndarray
) -> None:
    """The model on rain from any source. ``rain`` may be the same array as ``flow``.

    The first two stores are production and routing, as shares of x1 and x3.
    """
    x1, x2 = load(parameters, 0), load(parameters, 1)
    x3, x4 = load(parameters, 2), load(parameters, 3)
    per_x1, per_x3 = 1 / x1, 1 / x3

    # Lanes with a shorter unit hydrograph than the longest only add zeros.
    lanes, slow_lags = flow.shape[1], 1
    for lane in range(lanes):
        slow_lags = max(slow_lags, int(parameters[3, lane]) + 1)
    lags = 2 * slow_lags
    slow_weights = np.empty((lags, lanes), flow.dtype)
    quick_weights = np.empty((lags, lanes), flow.dtype)
    recent = np.empty((2 * lags, lanes), flow.dtype)  # A ring, stored twice so it never wraps.
    zero = x1 * 0
    for lag in range(lags):
        start, end = lag / x4, (lag + 1) / x4
        rise = _s_curve(end) - _s_curve(start)
        store(slow_weights, lag, 0.9 * rise)
        store(quick_weights, lag, 0.05 * (rise + (_s_curve(2 - start) - _s_curve(2 - end))))
        store(recent, lag, zero)
        store(recent, lag + lags, zero)

    production, routing = load(stores, 0), load(stores, 1)
    newest = 0
    for step in range(flow.shape[0]):
        net = load(rain, step) - load(pet, step)
        change = moisture_change(production, net * per_x1)
        production = production + change
        production = where(production > 1e-20, production, 0)
        percolation = production * _percolating_share(production)
        production = production - percolation
        routed = where(net > 0, max(net - change * x1, 0), 0) + percolation * x1

        newest = newest - 1 if newest else lags - 1
        store(recent, newest, routed)
        store(recent, newest + lags, routed)
        slow, quick = zero, zero
        for lag in range(slow_lags):
            earlier = load(recent, newest + lag)
            slow = slow + load(slow_weights, lag) * earlier
            quick = quick + load(quick_weights, lag) * earlier
        for lag in range(slow_lags, lags):
            quick = quick + load(quick_weights, lag) * load(recent, newest + lag)

        exchange = x2 * routing * routing * routing * sqrt(routing)
        routing = routing + (slow + exchange) * per_x3
        routing = where(routing > 1e-10, routing, 0)
        drained = routing * _draining_share(routing)
        routing = routing - drained
        store(flow, step, drained * x3 + max(quick + exchange, 0))
    store(stores, 0, production)
    store(stores, 1, routing)


@kernel()
def gr4j(parameters: np.ndarray, forcing: np.ndarray, stores: np.ndarray, flow: np.ndarray) -> None:
    """Parameters x1 to x4; forcing precipitation and pet; stores production and routing."""
    run_gr4j(parameters, forcing[0], forcing[1], stores, flow)
