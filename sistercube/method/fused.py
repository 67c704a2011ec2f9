"""The fast path of `equations`, on one problem's plain arrays: the tasks that `predict` runs.

A few sisters at a time get their error quantiles, which are subtracted and summed at once, so the
cubes over (sister, time, quantile) are built only if they are asked for.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.transforms import Transform
from sistercube.errors import InputError, Status
from sistercube.kernels.mixture import mixture_quantiles
from sistercube.kernels.sisters import accumulate, sort_quantiles
from sistercube.method.inputs import ProblemData, TimeAxis, as_floats
from sistercube.method.predictors import Surroundings, build
from sistercube.method.settings import Settings

# So many values stay in the cache between the passes over a batch of sisters. Smaller batches
# would have threads wait for the interpreter's lock after each pass.
_BATCH_VALUES = 250_000
_COSTLY_BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class Problem:
    """One problem's sisters (sister, time), or a chunk of them, with what predicts their errors.

    That is either the error model's ``state``, or the ``shared`` error quantiles (quantile, time)
    in the data's units. Under variant 1, ``sister_rows`` is 0 for a sister without an error model.
    """

    sisters: np.ndarray
    data: ProblemData
    status: int
    state: Mapping[str, Any] | None = None
    shared: np.ndarray | None = None
    sister_rows: np.ndarray | None = None

    def usable(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the sisters that have an error model, and of the steps to predict."""
        rows = np.ones(len(self.sisters)) if self.sister_rows is None else self.sister_rows
        steps = np.flatnonzero(self.data.wanted)
        skip = self.status != Status.OK or not steps.size
        return np.flatnonzero(0 if skip else rows), steps


@dataclass(frozen=True)
class Predictor:
    """The tasks for the problems of one period. Their results start at the period's first step."""

    settings: Settings
    axis: TimeAxis

    def share_errors(self, problem: Problem, mean: np.ndarray) -> dict[str, np.ndarray]:
        """Error quantiles (quantile, time) that give the ``mean`` sister the one sister's band.

        That one is the mean sister itself, or what it would be if none were missing.
        """
        usable, steps = problem.usable()
        if not usable.size:
            return {}
        columns = self._columns(problem, usable, steps, self._surroundings(problem))
        auxiliary = self._auxiliary(problem, columns[:, 0], self._errors(problem, columns, usable))
        shared = np.full(self._shape, np.nan)
        shared[:, steps - self.axis.first] = mean[steps] - auxiliary[0, ::-1]
        return {"shared": shared}

    def error_cube(self, problem: Problem, dry: np.ndarray) -> dict[str, np.ndarray]:
        """The error quantiles (sister, time, quantile), in the data's units."""
        usable, steps = problem.usable()
        if not usable.size:
            return {}
        flow, placed = problem.sisters[:, self.axis.first :], self._placed(steps)
        cube = np.full((len(flow), *self._shape[::-1]), np.nan)
        for which, sisters, error in self._batches(problem, usable, steps):
            mirrored = self._auxiliary(problem, sisters, error)[:, ::-1]
            cube[which, placed] = (flow[which, None, placed] - mirrored).transpose(0, 2, 1)
        if (is_dry := self._is_dry(dry)).any():
            np.maximum(cube, flow[:, :, None], out=cube, where=is_dry[:, ::-1])
        return {"error_quantile": cube}

    def sum_quantiles(self, problem: Problem) -> dict[str, np.ndarray]:
        """The fused pass: the sum (quantile, time) and count of the auxiliary quantiles."""
        usable, steps = problem.usable()
        if not usable.size:
            return {}
        transform, placed = self._transform(problem).name, self._placed(steps)
        total, count = np.zeros(self._shape), np.zeros(self._shape[1])
        own_total, own_count = total[:, placed].copy(), count[placed]
        for _, sisters, error in self._batches(problem, usable, steps):
            if transform not in ("none", "sqrt"):
                # The kernel cannot undo this one, so it is given z as 0 − (−z).
                error = -self._auxiliary(problem, sisters, error)[:, ::-1]
                sisters = np.zeros_like(sisters)
            accumulate(sisters, as_floats(error), transform == "sqrt", own_total, own_count)
        total[:, placed] = own_total
        return {"total": total, "count": count}

    def mix_distributions(self, problem: Problem) -> dict[str, np.ndarray]:
        """As `sum_quantiles`, for the quantiles of the mean of all the sisters' distributions."""
        from scipy.special import ndtri

        usable, steps = problem.usable()
        if not usable.size:
            return {}
        probabilities = self.settings.design.probabilities
        bands, count = np.full(self._shape, np.nan), np.zeros(self._shape[1])
        columns = self._columns(problem, usable, steps, self._surroundings(problem))
        batch = max(CHUNK_BYTES // (8 * len(usable) * len(probabilities)), 1)
        for start in range(0, len(steps), batch):
            some = columns[:, :, start : start + batch]
            placed = steps[start : start + batch] - self.axis.first
            if problem.shared is None:
                error = self._errors(problem, some, usable)
            else:
                error = problem.shared[None, :, placed]
            auxiliary = as_floats(self._auxiliary(problem, some[:, 0], error))
            sort_quantiles(auxiliary)
            bands[:, placed] = mixture_quantiles(auxiliary, probabilities, ndtri(probabilities))
            count[placed] = (~np.isnan(auxiliary[:, 0])).sum(axis=0)
        return {"total": bands * count, "count": count}

    def average(
        self, total: np.ndarray, count: np.ndarray, floor: float, dry: np.ndarray
    ) -> np.ndarray:
        """From the sums over all sisters to the predictive quantiles (time, quantile)."""
        if not count.any():
            raise InputError("the period has no sisters to predict from", Status.NO_DATA)
        bands = (total / np.where(count > 0, count, np.nan)).T
        return np.where((bands < floor) | (self._is_dry(dry) & (bands > 0)), floor, bands)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.settings.quantiles), len(self.axis.time) - self.axis.first

    def _is_dry(self, dry: np.ndarray) -> np.ndarray:
        """Which quantiles (time, quantile) the probability of zero flow reaches."""
        return self.settings.design.probabilities <= dry[:, None]

    def _placed(self, steps: np.ndarray) -> slice:
        """Where the stretch from a problem's first step to its last lies in the result."""
        return slice(steps[0] - self.axis.first, steps[-1] + 1 - self.axis.first)

    def _transform(self, problem: Problem) -> Transform:
        """The scale on which errors meet sisters."""
        return self.settings.transform if problem.shared is None else Transform.parse(None)

    def _surroundings(self, problem: Problem) -> Surroundings:
        return problem.data.surroundings(self.axis, self.settings)

    def _columns(
        self, problem: Problem, which: np.ndarray, steps: Any, around: Surroundings
    ) -> np.ndarray:
        """The predictors of some sisters at some steps; the first is the sister itself."""
        names, forward = self.settings.predictors, self._transform(problem).forward
        offset = problem.data.offset
        if len(names) == 1 or problem.shared is not None:
            return forward(as_floats(problem.sisters[:, steps][which]), offset)[:, None]
        return build(names, forward(as_floats(problem.sisters[which]), offset), around)[:, :, steps]

    def _errors(self, problem: Problem, columns: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Error quantiles (sister, quantile, time), transformed, of the sisters ``which``."""
        settings, state = self.settings, problem.state or {}
        each = settings.variant == 1
        state = {name: value[which] for name, value in state.items()} if each else state
        error = settings.model.predict_sisters(
            state, as_floats(columns), settings.design, each=each
        )
        if settings.crossing == "sort":
            sort_quantiles(error)
        return error

    def _auxiliary(self, problem: Problem, sisters: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Auxiliary quantiles (sister, quantile, time) in the data's units."""
        transformed = sisters[:, None] - error[:, ::-1]
        return self._transform(problem).backward(transformed, problem.data.offset)

    def _batches(
        self, problem: Problem, usable: np.ndarray, steps: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few sisters at a time: their positions, and their transformed values and errors."""
        settings, own = self.settings, slice(steps[0], steps[-1] + 1)
        around, shared = self._surroundings(problem), problem.shared
        if shared is not None:
            shared = as_floats(shared[None, :, self._placed(steps)])
        values = _BATCH_VALUES if len(settings.predictors) == 1 else _COSTLY_BATCH_VALUES
        batch = max(values // (len(settings.quantiles) * (own.stop - own.start)), 1)
        for start in range(0, len(usable), batch):
            which = usable[start : start + batch]
            columns = self._columns(problem, which, own, around)
            sisters = as_floats(columns[:, 0])
            if steps.size < own.stop - own.start:
                sisters = np.where(problem.data.wanted[own], sisters, np.nan)
            error = self._errors(problem, columns, which) if shared is None else shared
            yield which, sisters, error
