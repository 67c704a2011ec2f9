"""The best estimate, by differential evolution (Storn and Price 1997) in the unit cube.

SciPy has the algorithm, but the posterior sampler starts from the populations met on the way, and
a population here is a whole number of the kernels' blocks.
"""

from dataclasses import dataclass

import numpy as np

from sistercube.errors import InputError, Status
from sistercube.hydrology.definition import CompiledModel
from sistercube.hydrology.target import BLOCK, Target
from sistercube.kernels.proposals import EDGE, offspring

_MOST_GENERATIONS = 300
# A fit this close, as 1 - NSE, counts as perfect. Synthetic flows without noise would otherwise
# give a posterior of no width, which no chain can explore.
PERFECT_FIT = 1e-8


@dataclass(frozen=True)
class Search:
    """Each generation's ``points`` (generation, member, free parameter) and their ``losses``."""

    points: np.ndarray
    losses: np.ndarray

    @property
    def best(self) -> np.ndarray:
        return self.points[-1, np.argmin(self.losses[-1])]


def require_finite(target: Target, points: np.ndarray, losses: np.ndarray) -> None:
    """Refuse a model that failed at every point tried."""
    if not np.isfinite(losses).any():
        raise InputError(
            f"{target.model.name} gave NaN or infinite values on the calibration period for all "
            f"{len(points)} parameter sets tried, such as {target.describe(points[0])}; check the "
            "function and its bounds",
            Status.FAILED,
        )


def search(
    target: Target, objective: str, tolerance: float, rng: np.random.Generator
) -> list[Search]:
    """Several independent searches, the best first: on real rivers one often finds a lesser mode.

    A Python function is too slow for as many as a compiled model gets.
    """
    count = min(2 * len(target.box.free) - 1, 8 if isinstance(target.model, CompiledModel) else 3)
    searches = [_evolve(target, objective, tolerance, rng) for _ in range(count)]
    return sorted(searches, key=lambda found: found.losses.min())


def _evolve(target: Target, objective: str, tolerance: float, rng: np.random.Generator) -> Search:
    """Evolve until the better half of the losses lie within a share ``tolerance`` of the best."""
    free = len(target.box.free)
    size = BLOCK * (1 + free // 4)
    # A Latin hypercube, four times the population, leaves no stretch of any parameter untried.
    strata = rng.permuted(np.tile(np.arange(4 * size), (free, 1)), axis=1).T
    point = np.clip((strata + rng.random(strata.shape)) / (4 * size), EDGE, 1 - EDGE)
    loss = target.shortfall(point, objective)
    require_finite(target, point, loss)
    kept = np.argsort(loss, kind="stable")[:size]
    points, losses = [point[kept]], [loss[kept]]
    for _ in range(_MOST_GENERATIONS):
        point, loss = points[-1], losses[-1]
        order = np.argsort(loss, kind="stable")
        if loss[order[size // 2]] <= max(loss[order[0]] * (1 + tolerance), PERFECT_FIT):
            break
        leaders = order[rng.integers(size // 4, size=size)]
        partners = (leaders, rng.permutation(size), rng.permutation(size))
        trial = offspring(point, partners, rng.uniform(0.4, 1, size), rng.random(point.shape))
        trial_loss = target.shortfall(trial, objective)
        better = trial_loss <= loss
        points.append(np.where(better[:, None], trial, point))
        losses.append(np.where(better, trial_loss, loss))
    return Search(np.array(points), np.array(losses))
