"""The best estimate, and the paper's two ways to sisters that need no likelihood.

The search is differential evolution (Storn and Price 1997) in the unit cube. SciPy has the
algorithm, but the posterior sampler starts from the populations met on the way, and a population
here is a whole number of the kernels' blocks.
"""

import math
from dataclasses import dataclass

import numpy as np

from sistercube.errors import InputError, Status
from sistercube.hydrology.calibration.objective import Draws, Objective
from sistercube.hydrology.calibration.settings import Settings
from sistercube.kernels.runoff.sampler import BLOCK

_EDGE = 1e-9  # How far points stay from the faces of the unit cube.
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


def require_finite(objective: Objective, points: np.ndarray, losses: np.ndarray) -> None:
    """Refuse a model that failed at every point tried."""
    if not np.isfinite(losses).any():
        raise InputError(
            f"{objective.model.name} gave NaN or infinite values on the calibration period for all "
            f"{len(points)} parameter sets tried, such as {objective.describe(points[0])}; check "
            "the function and its bounds",
            Status.FAILED,
        )


def search(
    objective: Objective, measure: str, tolerance: float, rng: np.random.Generator
) -> list[Search]:
    """Several independent searches, the best first: on real rivers one often finds a lesser mode.

    Each evolves until the better half of its losses lie within a share ``tolerance`` of its best.
    They advance together, as arrays (search, member, ...).
    """
    free = len(objective.bounds.free)
    # A Python function is too slow for as many searches as a compiled model gets.
    count, size = min(2 * free - 1, 8 if objective.compiled else 3), BLOCK * (1 + free // 4)
    point, loss = _first_generation(objective, measure, (count, size, free), rng)
    points, losses, lengths = [point], [loss], np.ones(count, int)
    for _ in range(_MOST_GENERATIONS):
        ranked = np.sort(loss, axis=1)
        # Where the model explains little, even the differences between modes are small.
        best = ranked[:, 0]
        scale = np.clip(1 - best, 0.1 * best, best)
        going = ranked[:, size // 2] > np.maximum(best + tolerance * scale, PERFECT_FIT)
        if not going.any():
            break
        trial, trial_loss = point.copy(), loss.copy()
        trial[going] = _offspring(point[going], loss[going], rng)
        trial_loss[going] = objective.shortfall(trial[going].reshape(-1, free), measure).reshape(
            -1, size
        )
        better = trial_loss <= loss
        point, loss = np.where(better[..., None], trial, point), np.where(better, trial_loss, loss)
        points.append(point)
        losses.append(loss)
        lengths += going
    histories = zip(np.stack(points, axis=1), np.stack(losses, axis=1), lengths, strict=True)
    searches = [Search(own[:length], fits[:length]) for own, fits, length in histories]
    return sorted(searches, key=lambda found: found.losses.min())


def _first_generation(
    objective: Objective, measure: str, shape: tuple[int, int, int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The best quarter of a Latin hypercube, which leaves no stretch of any parameter untried."""
    count, size, free = shape
    strata = rng.permuted(np.tile(np.arange(4 * size)[:, None], (count, 1, free)), axis=1)
    point = np.clip((strata + rng.random(strata.shape)) / (4 * size), _EDGE, 1 - _EDGE)
    loss = objective.shortfall(point.reshape(-1, free), measure).reshape(count, -1)
    require_finite(objective, point.reshape(-1, free), loss)
    kept = np.arange(count)[:, None], np.argsort(loss, axis=1, kind="stable")[:, :size]
    return point[kept], loss[kept]


def _offspring(point: np.ndarray, loss: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each member's trial: towards one of the best quarter, and along the difference of two others.

    A tenth of the parameters stay as they are. A move out of the unit cube goes half way there.
    """
    count, size = loss.shape
    own, chance = np.arange(count)[:, None], rng.random((4, count, size))
    leader, first, second = (chance[:3] * [[[size // 4]], [[size]], [[size]]]).astype(int)
    leader = np.argsort(loss, axis=1, kind="stable")[own, leader]
    move = point[own, leader] - point + point[own, first] - point[own, second]
    trial = point + (0.4 + 0.6 * chance[3, ..., None]) * move * (rng.random(point.shape) < 0.9)
    trial = np.where(trial < 0, point / 2, np.where(trial > 1, (point + 1) / 2, trial))
    return np.clip(trial, _EDGE, 1 - _EDGE)


def perturb(objective: Objective, settings: Settings, rng: np.random.Generator) -> Draws:
    """The best estimate as the first sister, and normal noise around it for the others."""
    best = search(objective, settings.objective, 1e-6, rng)[0].best
    points = best + settings.spread * rng.standard_normal((settings.n_sisters, len(best)))
    points[0] = best
    reflected = 1 - np.abs(1 - np.abs(points) % 2)
    return Draws(objective.bounds.values(reflected))


def draw_at_random(objective: Objective, settings: Settings, rng: np.random.Generator) -> Draws:
    """Uniform draws within the bounds, or the best share of correspondingly more."""
    tries = math.ceil(round(settings.n_sisters / settings.keep, 6))
    points = rng.random((BLOCK * math.ceil(tries / BLOCK), len(objective.bounds.free)))
    if settings.keep == 1:
        return Draws(objective.bounds.values(points[:tries]))
    loss = objective.shortfall(points, settings.objective)[:tries]
    require_finite(objective, points[:tries], loss)
    best = np.argsort(loss, kind="stable")[: settings.n_sisters]
    if np.isinf(loss[best[-1]]):
        raise InputError(
            f"{objective.model.name} gave finite values for only {np.isfinite(loss).sum()} of "
            f"{tries} parameter sets, and not for {objective.describe(points[best[-1]])}; narrow "
            "the bounds or lower keep=",
            Status.FAILED,
        )
    return Draws(objective.bounds.values(points[np.sort(best)]))
