"""The paper's two ways to sisters that need no likelihood."""

import math

import numpy as np

from sistercube.errors import InputError, Status
from sistercube.hydrology.search import require_finite, search
from sistercube.hydrology.settings import Settings
from sistercube.hydrology.target import BLOCK, Draws, Target


def perturb(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """The best estimate as the first sister, and normal noise around it for the others."""
    best = search(target, settings.objective, 1e-6, rng)[0].best
    unit = best + settings.spread * rng.standard_normal((settings.n_sisters, len(best)))
    unit[0] = best
    reflected = 1 - np.abs(1 - np.abs(unit) % 2)
    return Draws(target.box.values(reflected))


def draw_at_random(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """Uniform draws within the bounds, or the best share of correspondingly more."""
    tries = math.ceil(round(settings.n_sisters / settings.keep, 6))
    unit = rng.random((BLOCK * math.ceil(tries / BLOCK), len(target.box.free)))
    if settings.keep == 1:
        return Draws(target.box.values(unit[:tries]))
    loss = target.shortfall(unit, settings.objective)[:tries]
    require_finite(target, unit[:tries], loss)
    best = np.argsort(loss, kind="stable")[: settings.n_sisters]
    if np.isinf(loss[best[-1]]):
        raise InputError(
            f"{target.model.name} gave finite values for only {np.isfinite(loss).sum()} of {tries} "
            f"parameter sets, and not for {target.describe(unit[best[-1]])}; narrow the bounds or "
            "lower keep=",
            Status.FAILED,
        )
    return Draws(target.box.values(unit[np.sort(best)]))
