"""One calibration problem on plain arrays: how well any point of the unit cube fits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from sistercube.cube.transforms import OFFSET_SHARE, Transform
from sistercube.hydrology.calibration.bounds import Bounds
from sistercube.hydrology.calibration.settings import OBJECTIVES
from sistercube.hydrology.models.definition import CompiledModel, Definition
from sistercube.kernels.lanes import new_table
from sistercube.kernels.runoff.blocks import around_model
from sistercube.kernels.runoff.sampler import BLOCK, Problem, squared_errors


@dataclass(frozen=True)
class Draws:
    """A sampler's answer: ``values`` (parameter, sister), and its diagnostics by name."""

    values: np.ndarray
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Objective:
    """A model with its forcing (time, input) and the observations (time) that it should match.

    ``observed`` is NaN on every step that does not count. The model starts afresh at each of the
    ``edges`` but the last, which is the end. Compiled models run in single precision here, which is
    over twice as fast and moves flows by about a millionth.
    """

    def __init__(
        self,
        model: Definition,
        bounds: Bounds,
        forcing: np.ndarray,
        edges: np.ndarray,
        observed: np.ndarray,
        constants: list[float],
        flow_transform: str,
    ) -> None:
        self.model, self.bounds, self.forcing, self._edges = model, bounds, forcing, edges
        self.used = np.flatnonzero(~np.isnan(observed))
        self._constants, self._initial = np.array(constants), model.initial_stores(bounds.high)
        self._transform = Transform.parse(None if flow_transform == "raw" else flow_transform)
        self._offset = OFFSET_SHARE * float(observed[self.used].mean()) if len(self.used) else 1.0
        self.observed = self._transform.forward(observed[self.used], self._offset)
        self.compiled = isinstance(model, CompiledModel)
        #: Whether the kernels can judge a fit by themselves.
        self.in_kernel = self.compiled and flow_transform == "sqrt"

    @cached_property
    def variation(self) -> float:
        """The sum of squared errors of the mean flow."""
        return float(self.observed.var() * len(self.observed))

    @cached_property
    def problem(self) -> Problem:
        """The arrays that the kernels work on."""
        steps, fixed = len(self.forcing), np.append(self.bounds.low, self._constants)
        root_observed = np.full(steps, np.nan, np.float32)
        root_observed[self.used] = self.observed
        return Problem(
            free=self.bounds.scaled,
            forcing=np.ascontiguousarray(self.forcing, np.float32),
            root_observed=root_observed,
            edges=self._edges,
            initial=self._initial.astype(np.float32),
            parameters=np.repeat(fixed[:, None], BLOCK, axis=1).astype(np.float32),
            stores=new_table(len(self._initial), np.float32),
            flow=new_table(steps, np.float32),
            work=new_table(steps + 3 * len(self._initial), np.float32),
        )

    def kernel(self, loop: Any, *arguments: Any) -> Callable[..., None]:
        """One of the compiled loops on this problem, for ``arguments`` of just these kinds."""
        assert isinstance(self.model, CompiledModel)
        model, problem = self.model.kernel, self.problem
        return partial(around_model(loop, model, problem.forcing, problem, *arguments), problem)

    @cached_property
    def _squared_errors(self) -> Callable[[np.ndarray, np.ndarray], None]:
        return self.kernel(squared_errors, np.empty((2, 2)), np.empty(2))

    def _simulate(self, values: np.ndarray) -> np.ndarray:
        """Flows (set, time) for at most a block of values (parameter, set), until the next call."""
        count = values.shape[1]
        if isinstance(self.model, CompiledModel):
            _, forcing, _, _, initial, parameters, stores, block, work = self.problem
            parameters[: len(values)] = values[:, np.arange(BLOCK) % count]
            for start, stop in pairwise(self._edges):
                stores[:] = initial[:, None]
                self.model.kernel(parameters, forcing[start:stop], stores, block[start:stop], work)
            return block.T[:count]
        flow = np.empty((count, len(self.forcing)))
        for start, stop in pairwise(self._edges):
            self.model.run(values, np.empty((0, count)), self.forcing[start:stop], flow, start)
        return flow

    def mean_flow(self, values: np.ndarray) -> np.ndarray:
        """The mean sister on the counted steps, untransformed, for values (parameter, sister)."""
        size = BLOCK if self.compiled else 8 * BLOCK
        blocks = (values[:, start : start + size] for start in range(0, values.shape[1], size))
        total = np.zeros(len(self.forcing))
        for block in blocks:
            total += np.einsum("st->t", self._simulate(block))
        return total[self.used] / values.shape[1]

    def flows(self, points: np.ndarray) -> np.ndarray:
        """Transformed flows (set, counted step) at up to a block of points."""
        flows = self._simulate(self.bounds.values(points))[:, self.used]
        return self._transform.forward(flows, self._offset)

    def squared_error(self, points: np.ndarray) -> np.ndarray:
        """The sum of squared errors at whole blocks of points; infinite where the model fails."""
        if self.in_kernel:
            # A block takes as long as its set with the longest memory, so like goes with like.
            values = dict(zip(self.model.names, self.bounds.values(points), strict=True))
            order = np.argsort(np.broadcast_to(self.model.memory(values), len(points)))
            errors = np.empty(len(points))
            self._squared_errors(np.ascontiguousarray(points[order], float), errors)
            errors[order] = errors.copy()
        else:
            errors = self._by_block(points, lambda a, b: np.sum((a - b) ** 2, axis=1))
        return np.where(np.isnan(errors), np.inf, errors)

    def shortfall(self, points: np.ndarray, measure: str) -> np.ndarray:
        """One minus NSE or KGE, at whole blocks of points; infinite where the model fails."""
        if measure == "nse":
            return self.squared_error(points) / self.variation
        fits = self._by_block(points, OBJECTIVES[measure])
        return np.where(np.isnan(fits), np.inf, 1 - fits)

    def _by_block(self, points: np.ndarray, measure: Any) -> np.ndarray:
        blocks = np.split(points, len(points) // BLOCK)
        with np.errstate(all="ignore"):
            return np.hstack([measure(self.flows(block), self.observed) for block in blocks])

    def describe(self, point: np.ndarray) -> str:
        """A point's parameters, for messages."""
        return self.model.describe(self.bounds.values(point[None])[:, 0])
