"""The inner loops of the posterior samplers.

A chain's *position* is the logit of each free parameter's place between its bounds. The random
numbers are drawn beforehand, so these loops are deterministic.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types

from sistercube.kernels.jit import kernel
from sistercube.kernels.lanes import load, sqrt, store

LINEAR, LOG, ASINH = 0, 1, 2
TAIL_FREEDOM = 6.0  # Of the Student-t components that propose independent draws.


@kernel()
def place_parameters(unit: np.ndarray, box: tuple, parameters: np.ndarray) -> None:
    """Fill the free rows of ``parameters`` (parameter, set) from ``unit`` (set, free parameter).

    ``box`` holds each free parameter's row, its scale, and its two bounds on that scale.
    """
    rows, scales, low, high = box
    for free in range(len(rows)):
        for index in range(len(unit)):
            value = low[free] + unit[index, free] * (high[free] - low[free])
            if scales[free] == LOG:
                value = math.exp(value)
            elif scales[free] == ASINH:
                value = math.sinh(value)
            parameters[rows[free], index] = value


@kernel()
def root_squared_error(flow: np.ndarray, root_observed: np.ndarray, total: np.ndarray) -> None:
    """Each lane's sum of squared errors in square-root flow. NaN marks steps to leave out."""
    partial = np.empty((1, flow.shape[1]), flow.dtype)
    for lane in range(len(total)):
        total[lane] = 0
    # Short sums in the lanes' precision, added up in double precision.
    for start in range(0, len(root_observed), 64):
        squares = load(flow, start) * 0
        for step in range(start, min(start + 64, len(root_observed))):
            if not math.isnan(root_observed[step]):
                error = sqrt(load(flow, step)) - root_observed[step]
                squares = squares + error * error
        store(partial, 0, squares)
        for lane in range(len(total)):
            total[lane] += partial[0, lane]


@kernel()
def propose(position: np.ndarray, moves: np.ndarray, independent: bool, unit: np.ndarray) -> None:
    """Turn ``moves`` into candidate positions, and give these in the unit cube as well."""
    for chain in range(position.shape[0]):
        for free in range(position.shape[1]):
            if not independent:
                moves[chain, free] += position[chain, free]
            unit[chain, free] = 1 / (1 + math.exp(-moves[chain, free]))


@kernel()
def _mixture_density(point: np.ndarray, mixture: tuple) -> float:
    """The density of a mixture of Student-t distributions, up to a constant."""
    heights, centres, whiteners = mixture
    size, density = len(point), 0.0
    for component in range(len(heights)):
        distance = 0.0
        for row in range(size):
            whitened = 0.0
            for column in range(row + 1):
                offset = point[column] - centres[component, column]
                whitened += whiteners[component, row, column] * offset
            distance += whitened * whitened
        density += heights[component] * (1 + distance / TAIL_FREEDOM) ** (
            -(TAIL_FREEDOM + size) / 2
        )
    return density


@kernel()
def decide(state: tuple, plan: tuple, generation: int, unit: np.ndarray, error: np.ndarray) -> None:
    """Accept or reject each chain's candidate, by the Metropolis-Hastings rule.

    ``state`` is the chains' positions, their log densities, the likelihood's sample size and the
    squared error below which all fits are alike. ``plan`` is the moves, which of the generations
    are independent draws, the log-uniform thresholds and the mixture. The candidates are
    overwritten by where the chains now stand.
    """
    position, log_density, sample_size, least_error = state
    moves, independent, thresholds, mixture = plan
    candidate = moves[generation]
    for chain in range(len(position)):
        counted = least_error if error[chain] < least_error else error[chain]
        # Gaussian errors with their variance integrated out; the prior is uniform in the cube.
        proposed = -0.5 * sample_size * math.log(counted)
        for share in unit[chain]:
            proposed += math.log(share * (1 - share))
        gain = proposed - log_density[chain]
        if independent[generation]:
            gain += math.log(_mixture_density(position[chain], mixture))
            gain -= math.log(_mixture_density(candidate[chain], mixture))
        accepted = gain > thresholds[generation, chain]
        if accepted:
            log_density[chain] = proposed
        for free in range(position.shape[1]):
            if accepted:
                position[chain, free] = candidate[chain, free]
            else:
                candidate[chain, free] = position[chain, free]


def _advance(model: Callable[..., None], problem: tuple, state: tuple, plan: tuple) -> None:
    box, parameters, forcing, initial, root_observed = problem
    position, moves, independent = state[0], plan[0], plan[1]
    chains = len(position)
    unit, error = np.empty(position.shape), np.empty(chains)
    stores = np.empty(initial.shape, np.float32)
    flow = np.empty((len(root_observed), chains), np.float32)
    for generation in range(len(moves)):
        propose(position, moves[generation], independent[generation], unit)
        place_parameters(unit, box, parameters)
        for row in range(len(stores)):
            store(stores, row, load(initial, row))
        model(parameters, forcing, stores, flow)
        root_squared_error(flow, root_observed, error)
        decide(state, plan, generation, unit, error)


@cache
def compiled_advance() -> Any:
    """The whole Metropolis loop for a model kernel, one chain a lane, in single precision.

    The model comes in as a function pointer, so the loop is compiled and cached once for all
    models. That takes an explicit signature, which compiles at once: hence this getter.
    """
    singles, doubles, indices = types.float32, types.float64, types.int64[::1]
    table, vector = singles[:, ::1], doubles[::1]
    model = types.FunctionType(types.none(table, singles[:, :, ::1], table, table))
    box = types.Tuple((indices, indices, vector, vector))
    problem = types.Tuple((box, table, singles[:, :, ::1], table, singles[::1]))
    state = types.Tuple((doubles[:, ::1], vector, doubles, doubles))
    mixture = types.Tuple((vector, doubles[:, ::1], doubles[:, :, ::1]))
    plan = types.Tuple((doubles[:, :, ::1], types.boolean[::1], doubles[:, ::1], mixture))
    advance = kernel()(_advance)
    advance.compile(types.none(model, problem, state, plan))
    advance.disable_compile()
    return advance


@kernel()
def gibbs_variances(least_squares: float, distance: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """The error variances (chain, draw) of the Gibbs sampler for a linear regression.

    Coefficients drawn with variance v, at a squared standardised ``distance`` from the estimate,
    leave a residual sum of squares of ``least_squares + v * distance``. The next variance is half
    of that over a ``gamma`` variate.
    """
    variances = np.empty(gamma.shape)
    for chain in range(gamma.shape[0]):
        variance = 0.0
        for draw in range(gamma.shape[1]):
            variance = (least_squares + variance * distance[chain, draw]) / (2 * gamma[chain, draw])
            variances[chain, draw] = variance
    return variances
