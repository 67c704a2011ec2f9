"""The inner loops of calibration: how well parameter sets fit, and the chains that draw them.

A *point* is each free parameter's place between its bounds, from 0 to 1, and a chain's *position*
is the logit of that. The random numbers are drawn beforehand, so these loops are deterministic.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sistercube.kernels.jit import kernel, lean_kernel
from sistercube.kernels.lanes import (
    Lanes,
    formula,
    keep_loops_plain,
    lane_count,
    load,
    sqrt,
    store,
    zeros_like,
)

LINEAR, LOG, ASINH = 0, 1, 2
#: The parameter sets that a model runs at once in single precision.
BLOCK = lane_count(np.float32)
TAIL_FREEDOM = 6  # Of the Student-t components that propose independent draws.


class Problem(NamedTuple):
    """A record to match, and room for a model to run on it, in single precision."""

    free: np.ndarray  # For each free parameter: its row, its scale, and its bounds on that scale.
    forcing: np.ndarray  # (time, input)
    root_observed: np.ndarray  # NaN on the steps that do not count
    edges: np.ndarray  # The model starts afresh at each but the last, which is the record's end.
    initial: np.ndarray  # (store)
    parameters: np.ndarray  # (parameter, lane), with the fixed ones in place
    stores: np.ndarray
    flow: np.ndarray
    work: np.ndarray


class Chains(NamedTuple):
    """Where the Metropolis chains stand, and their likelihood."""

    position: np.ndarray  # (chain, free parameter)
    log_density: np.ndarray  # of the posterior
    mixture_density: np.ndarray  # of the present plan's mixture; NaN until it is needed
    sample_size: float
    least_error: float  # All fits with a smaller squared error are alike.


class Plan(NamedTuple):
    """All that is random in a round of generations."""

    moves: np.ndarray  # (generation, chain, free parameter)
    independent: np.ndarray  # Whether a generation's moves are draws from the mixture, or jumps.
    thresholds: np.ndarray  # (generation, chain), logarithms of uniform draws
    heights: np.ndarray  # (component)
    centres: np.ndarray  # (component, free parameter)
    whiteners: np.ndarray  # Each component's inverse Cholesky factor.


@formula
def _add_square(total: Lanes, flow: Lanes, root_observed: Lanes) -> Lanes:
    error = sqrt(flow) - root_observed
    return total + error * error


@lean_kernel
def squared_errors(model: Any, problem: Problem, points: np.ndarray, errors: np.ndarray) -> None:
    """The sums of squared errors in square-root flow, at whole blocks of points (set, free)."""
    keep_loops_plain()
    free, forcing, root_observed, edges, initial, parameters, stores, flow, work = problem
    for first in range(0, len(points), BLOCK):
        for lane in range(BLOCK):
            errors[first + lane] = 0
            for k in range(len(free)):
                value = free[k, 2] + points[first + lane, k] * (free[k, 3] - free[k, 2])
                if free[k, 1] != LINEAR:
                    value = math.exp(value)
                parameters[int(free[k, 0]), lane] = (
                    (value - 1 / value) / 2 if free[k, 1] == ASINH else value
                )
        for k in range(len(edges) - 1):
            for row in range(len(stores)):
                store(stores, row, load(initial, row))
            steps = slice(edges[k], edges[k + 1])
            model(parameters, forcing[steps], stores, flow[steps], work)
        # Short sums in single precision, added up in double precision.
        for start in range(0, len(flow), 128):
            total = zeros_like(load(flow, start))
            for step in range(start, min(start + 128, len(flow))):
                if not math.isnan(root_observed[step]):
                    total = _add_square(total, load(flow, step), root_observed[step])
            store(work, 0, total)
            for lane in range(BLOCK):
                errors[first + lane] += work[0, lane]


@lean_kernel
def propose(position: np.ndarray, moves: np.ndarray, independent: bool, points: np.ndarray) -> None:
    """Turn one generation's ``moves`` into candidate positions, and give their points."""
    keep_loops_plain()
    for chain in range(len(position)):
        for k in range(position.shape[1]):
            if not independent:
                moves[chain, k] += position[chain, k]
            points[chain, k] = 1 / (1 + math.exp(-moves[chain, k]))


@lean_kernel
def _mixture_density(
    position: np.ndarray, heights: np.ndarray, centres: np.ndarray, whiteners: np.ndarray
) -> float:
    """The density of a mixture of Student-t distributions, up to a constant."""
    keep_loops_plain()
    density = 0.0
    for component in range(len(heights)):
        distance = 0.0
        for row in range(len(position)):
            whitened = 0.0
            for column in range(row + 1):
                offset = position[column] - centres[component, column]
                whitened += whiteners[component, row, column] * offset
            distance += whitened * whitened
        # A whole power takes a few products, and any other a logarithm.
        nearness = 1 / math.sqrt(1 + distance / TAIL_FREEDOM)
        density += heights[component] * nearness ** (TAIL_FREEDOM + len(position))
    return density


@lean_kernel
def decide(
    chains: Chains, plan: Plan, generation: int, points: np.ndarray, errors: np.ndarray
) -> None:
    """Accept or reject each chain's candidate, by the Metropolis-Hastings rule.

    The candidates, in the plan's moves, are overwritten by where the chains now stand.
    """
    keep_loops_plain()
    position, log_density, mixture_density, sample_size, least_error = chains
    moves, independent, thresholds, heights, centres, whiteners = plan
    for chain in range(len(position)):
        here, candidate, density = position[chain], moves[generation, chain], math.nan
        error = least_error if errors[chain] < least_error else errors[chain]
        # Gaussian errors with their variance integrated out; the prior is uniform over the points.
        proposed = -0.5 * sample_size * math.log(error)
        for k in range(len(here)):
            proposed += math.log(points[chain, k] * (1 - points[chain, k]))
        gain = proposed - log_density[chain]
        if independent[generation]:
            if math.isnan(mixture_density[chain]):
                mixture_density[chain] = _mixture_density(here, heights, centres, whiteners)
            density = _mixture_density(candidate, heights, centres, whiteners)
            gain += math.log(mixture_density[chain] / density)
        if gain > thresholds[generation, chain]:
            log_density[chain], mixture_density[chain] = proposed, density
            for k in range(len(here)):
                here[k] = candidate[k]
        for k in range(len(here)):
            candidate[k] = here[k]


@lean_kernel
def advance(
    model: Any, problem: Problem, chains: Chains, plan: Plan, points: np.ndarray, errors: np.ndarray
) -> None:
    """A whole round of a block of chains. ``points`` and ``errors`` are room for a generation."""
    keep_loops_plain()
    for generation in range(len(plan.moves)):
        propose(chains.position, plan.moves[generation], plan.independent[generation], points)
        squared_errors(model, problem, points, errors)
        decide(chains, plan, generation, points, errors)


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
