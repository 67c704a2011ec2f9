"""Between values and normal scores, through each step's own band.

Between its quantiles a band's quantile function is taken as linear in the normal score. Beyond the
outermost it goes straight on, which gives normal tails.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import few_per_task
from sistercube.cube.names import SISTER, TIME, describe, problem_dims
from sistercube.cube.problems import Fields, Input, Output, map_problems
from sistercube.method.dry import DRY_LAYOUT, dry_probability
from sistercube.method.fused import Predictor, Problem
from sistercube.method.inputs import PeriodData
from sistercube.method.settings import Settings
from sistercube.method.training_summary import dry_predictors

#: Under variant 1, the bands of the training are averaged over so many sisters.
_SISTERS = 4
#: A larger score would let one observation outweigh hundreds.
_LARGEST_SCORE = 3.5
#: A tail's slope is measured over at least this range of scores, as neighbouring quantiles may tie.
_TAIL_RANGE = 0.6


@dataclass(frozen=True)
class Distributions:
    """Each step's predictive distribution: ``bands`` (time, quantile) at the ``probabilities``.

    ``floor`` is NaN for none, and ``dry`` is each step's probability of zero flow.
    """

    bands: np.ndarray
    probabilities: np.ndarray
    floor: float
    dry: np.ndarray

    def to_scores(self, observed: np.ndarray) -> np.ndarray:
        """The observations' normal scores. One on a point mass gets the mean score of that mass."""
        from scipy.special import ndtr, ndtri

        knots, values = self._knots
        lowest, highest = (
            _interpolate(observed, values, knots, (compare(values, observed[:, None])).sum(axis=1))
            for compare in (np.less, np.less_equal)
        )
        on_floor = observed <= self.floor
        lowest = np.where(on_floor, -np.inf, lowest)
        highest = np.where(on_floor, np.fmax(highest, ndtri(self.dry)), highest)
        mass = ndtr(highest) - ndtr(lowest)
        density = np.exp(-0.5 * np.square([lowest, highest])) / np.sqrt(2 * np.pi)
        mean = (density[0] - density[1]) / np.where(mass > 1e-6, mass, np.nan)
        scores = np.clip(np.where(mass > 1e-6, mean, highest), -_LARGEST_SCORE, _LARGEST_SCORE)
        return np.where(np.isnan(observed + values[:, 0]), np.nan, scores)

    def to_values(self, scores: np.ndarray) -> np.ndarray:
        """The values (trace, time) that have these normal scores."""
        from scipy.special import ndtri

        knots, (intercepts, slopes) = self._knots[0], self._pieces
        piece = np.zeros(scores.shape, "int16")
        for knot in knots[1:-1].astype(scores.dtype):
            piece += scores > knot
        flat = piece + np.arange(len(slopes)) * slopes.shape[1]
        result = slopes.take(flat)
        result *= scores
        result += intercepts.take(flat)
        if np.any(self.dry > 0):
            np.minimum(result, 0, out=result, where=scores <= ndtri(self.dry))
        return result if np.isnan(self.floor) else np.maximum(result, self.floor, out=result)

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """The intercepts and slopes (time, piece) of the lines between the knots."""
        knots, values = self._knots
        slopes = np.ascontiguousarray(np.diff(values, axis=1) / np.diff(knots))
        return np.ascontiguousarray(values[:, :-1] - slopes * knots[:-1]), slopes

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores and values (time, knot) of the quantiles, and of one far out in each tail."""
        from scipy.special import ndtri

        scores, bands = ndtri(self.probabilities), np.sort(self.bands, axis=1)
        inner = min(np.searchsorted(scores, scores[0] + _TAIL_RANGE), max(len(scores) // 2, 1))
        further = 4 / (scores[inner] - scores[0])
        low = bands[:, 0] - further * (bands[:, inner] - bands[:, 0])
        high = bands[:, -1] + further * (bands[:, -1] - bands[:, -1 - inner])
        knots = np.concatenate([[scores[0] - 4], scores, [scores[-1] + 4]])
        return knots, np.column_stack([low, bands, high])


def _interpolate(
    observed: np.ndarray, values: np.ndarray, knots: np.ndarray, passed: np.ndarray
) -> np.ndarray:
    """Each observation's score, on the piece that follows the ``passed`` knots."""
    left, steps = np.clip(passed - 1, 0, len(knots) - 2), np.arange(len(values))
    low, width = values[steps, left], values[steps, left + 1] - values[steps, left]
    share = np.where(width > 0, (observed - low) / np.where(width > 0, width, 1), passed > left + 1)
    return knots[left] + np.clip(share, 0, 1) * np.diff(knots)[left]


def training_scores(
    fit: xr.Dataset, state: Input, data: PeriodData, settings: Settings, mean: xr.DataArray
) -> dict[str, xr.Variable]:
    """What traces take their memory from: each step's `normal_score` and mean sister."""
    sisters, rows = mean.expand_dims(SISTER), None
    if settings.variant == 1:
        count = data.sisters.sizes[SISTER]
        some = {SISTER: slice(None, None, -(-count // _SISTERS))}
        sisters, rows = data.sisters.isel(some), fit["sister_rows"].isel(some)
        state = {name: fit[name].isel(some) for name in settings.layout}
    given = {"sisters": sisters, "state": state, "sister_rows": rows, "status": fit["status"]}
    attrs = {
        "normal_score": describe("normal score of the observation in its band", "1"),
        "training_mean_sister": settings.describe("mean prediction of the sisters in training"),
    }
    costly = settings.error_model.costly
    scores = map_problems(
        _Scorer(Predictor(settings, data.axis)),
        {
            "problem": Fields(Problem, data=data.fields(fit), **given),
            "mean": mean,
            "floor": fit["floor"],
            "dry_state": {name: fit[name] for name in DRY_LAYOUT},
        },
        dict.fromkeys(attrs, Output({TIME: fit.sizes[TIME]}, "float32")),
        problems=problem_dims(fit["status"]),
        problems_per_task=few_per_task(4, fit["status"].size) if costly else None,
    )
    return {name: scores[name].assign_attrs(own).variable for name, own in attrs.items()}


@dataclass(frozen=True)
class _Scorer:
    tasks: Predictor

    def __call__(
        self, problem: Problem, mean: np.ndarray, floor: float, dry_state: dict[str, Any]
    ) -> dict[str, np.ndarray]:
        settings, axis = self.tasks.settings, self.tasks.axis
        observed = problem.data.observed[axis.first :]
        if len(settings.quantiles) < 2 or np.isnan(observed).all():
            return {}
        sums = self.tasks.sum_quantiles(problem)
        if not sums or not sums["count"].any():
            return {}
        predictors = dry_predictors(mean, problem.data, axis, settings)
        dry = dry_probability(dry_state, predictors)[axis.first :]
        bands = self.tasks.average(sums["total"], sums["count"], floor, dry)
        distributions = Distributions(bands, settings.design.probabilities, floor, dry)
        scores = distributions.to_scores(observed.astype(float))
        return {"normal_score": scores, "training_mean_sister": mean[axis.first :]}
