"""Close guesses for each sister's coefficients, from the sisters that were fitted before it.

Sisters are visited so that each resembles the one before. What still differs between the two is
nearly linear in their responses at a few time steps, the probes; recursive least squares learns
how. None of this bears on the answer, only on how soon it is found.
"""

from typing import NamedTuple

import numpy as np

from sistercube.kernels.jit import inner_kernel, lean_kernel
from sistercube.kernels.lanes import (
    Lanes,
    add_product,
    formula,
    keep_loops_plain,
    load,
    store,
    total,
    zeros,
)
from sistercube.kernels.quantile.arrays import CHUNK

#: The tour runs within groups of sisters, as its cost is quadratic.
PROBES, GROUP = CHUNK, 1024
#: The prior variance of the effect of a standardised probe, over the variance of a guess's error.
PRIOR = 10.0


class Trend(NamedTuple):
    """How the coefficients change with the probes."""

    probes: np.ndarray  # (model, probe), standardised
    effect: np.ndarray  # (quantile and column, probe)
    covariance: np.ndarray  # (probe, probe), of the effects
    gain: np.ndarray  # (1, probe): how the effects answer to an error of this model's guess


def probe(response: np.ndarray) -> np.ndarray:
    """The response (sister, time) at a few steps, standardised over sisters; 0 where it fails."""
    sisters, steps = response.shape
    probes = np.zeros((sisters, PROBES))
    if sisters > 2 and steps:
        with np.errstate(all="ignore"):
            some = np.nan_to_num(response[:, :: -(-steps // PROBES)])
            some = (some - some.mean(axis=0)) / some.std(axis=0)
        probes[:, : some.shape[1]] = np.nan_to_num(some, posinf=0.0, neginf=0.0)
    return probes


def new_trend(probes: np.ndarray, quantiles: int, columns: int) -> Trend:
    effect = np.zeros((quantiles * columns, PROBES))
    return Trend(probes, effect, PRIOR * np.eye(PROBES), np.zeros((1, PROBES)))


def similar_order(probes: np.ndarray) -> np.ndarray:
    """A nearest-neighbour tour through the sisters."""
    order = np.arange(len(probes), dtype=np.int64)
    for start in range(0, len(order) if probes.any() else 0, GROUP):
        _tour(probes[start : start + GROUP].copy(), order[start : start + GROUP])
    return order


@formula
def _less(first: Lanes, second: Lanes) -> Lanes:
    return first - second


@formula
def _inner(first: Lanes, second: Lanes) -> float:
    return total(first * second)


@lean_kernel
def _tour(probes: np.ndarray, order: np.ndarray) -> None:
    """Reorder in place, from the back: the sisters not yet visited stay together at the front."""
    keep_loops_plain()
    for last in range(len(order) - 1, 0, -1):
        here, nearest, least = load(probes, last), 0, np.inf
        for i in range(last):
            step = _less(load(probes, i), here)
            distance = _inner(step, step)
            if distance < least:
                nearest, least = i, distance
        order[nearest], order[last - 1] = order[last - 1], order[nearest]
        found = load(probes, nearest)
        store(probes, nearest, load(probes, last - 1))
        store(probes, last - 1, found)


@inner_kernel
def guess_from_previous(trend: Trend, fitted: np.ndarray, previous: int, model: int) -> None:
    """Write the guess for ``model`` into ``fitted`` (model, quantile, column)."""
    keep_loops_plain()
    probes, effect, covariance, gain = trend
    step = _less(load(probes, model), load(probes, previous))
    for j in range(PROBES):
        gain[0, j] = _inner(load(covariance, j), step)
    scaled = add_product(zeros(), 1.0 / (1.0 + _inner(load(gain, 0), step)), load(gain, 0))
    for j in range(PROBES):
        store(covariance, j, add_product(load(covariance, j), -gain[0, j], scaled))
    store(gain, 0, scaled)
    for q in range(fitted.shape[1]):
        for k in range(fitted.shape[2]):
            change = _inner(load(effect, q * fitted.shape[2] + k), step)
            fitted[model, q, k] = fitted[previous, q, k] + change


@inner_kernel
def learn_trend(trend: Trend, fitted: np.ndarray, previous: int, model: int) -> None:
    """Learn from the error of the guess, once ``fitted`` holds the answer for ``model``."""
    keep_loops_plain()
    probes, effect, _, gain = trend
    step = _less(load(probes, model), load(probes, previous))
    for q in range(fitted.shape[1]):
        for k in range(fitted.shape[2]):
            row, change = q * fitted.shape[2] + k, fitted[model, q, k] - fitted[previous, q, k]
            own = load(effect, row)
            own = add_product(own, change - _inner(own, step), load(gain, 0))
            # A line through zero flows is the same for all sisters: guess it to the last bit.
            store(effect, row, zeros() if change == 0.0 and _inner(step, step) > 0.0 else own)
