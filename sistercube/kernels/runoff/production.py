"""The production store that the GR models share."""

import numpy as np

from sistercube.kernels.lanes import Lanes, approximate, maximum, minimum, rarely, where

# Demands up to this share of the store's capacity need no more than a short polynomial.
_USUAL_DEMAND = 0.5
_HALVINGS = 5


def floored(level: Lanes) -> Lanes:
    """A store's level, kept above where its fifth power is a subnormal number, which is slow."""
    return maximum(level, 1e-6 if level.single else 1e-20)


def _over_tanh(square: Lanes) -> Lanes:
    """x / tanh(x), from the square of a usual demand x. Doubles are right to 1e-11."""
    degree = 2 if square.single else 4
    return approximate(lambda s: np.sqrt(s) / np.tanh(np.sqrt(s)), square, _USUAL_DEMAND**2, degree)


def _large_over_tanh(demand: Lanes) -> Lanes:
    """The same for any demand, by halving it and doubling back. Beyond 16, tanh is 1."""
    half = minimum(abs(demand) * 0.5**_HALVINGS, _USUAL_DEMAND)
    square = half * half
    ratio = _over_tanh(square)
    for _ in range(_HALVINGS):
        ratio, square = ratio + square / ratio, square * 4
    return maximum(ratio, abs(demand))


def moisture_change(level: Lanes, demand: Lanes) -> Lanes:
    """How far net rain (demand > 0) or net evaporation (demand < 0) moves the store.

    Level, demand and result are all shares of the store's capacity. With f = tanh(demand), and u
    the level for rain and the level less 1 for evaporation, the gain and the loss are one formula:
    (1 - u²) f / (1 + u f).
    """
    square = demand * demand
    ratio = rarely(square > _USUAL_DEMAND**2, lambda: _large_over_tanh(demand), _over_tanh(square))
    u = level - where(demand < 0, level.constant(1), 0)
    return (1 - u * u) * demand / (ratio + u * demand)
