"""One calibration problem on plain arrays: how well any point of the unit cube fits."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sistercube.hydrology.box import Box
from sistercube.hydrology.definition import CompiledModel, Definition
from sistercube.hydrology.objectives import FLOW_TRANSFORMS, OBJECTIVES
from sistercube.kernels.lanes import LANE_BYTES
from sistercube.kernels.sampler import root_squared_error

BLOCK = LANE_BYTES // 4  # The parameter sets that a kernel runs at once in single precision.


@dataclass(frozen=True)
class Draws:
    """A sampler's answer: ``values`` (parameter, sister), and what else it has to tell, by name."""

    values: np.ndarray
    notes: dict[str, Any] = field(default_factory=dict)


class Target:
    """A model with its forcing (input, time) and the observations (time) that it should match.

    ``observed`` is NaN on every step that does not count. Compiled models run in single precision
    here, which is three times as fast and moves flows by about a millionth.
    """

    def __init__(
        self,
        model: Definition,
        box: Box,
        forcing: np.ndarray,
        observed: np.ndarray,
        constants: list[float],
        flow_transform: str,
    ) -> None:
        self.model, self.box = model, box
        compiled = isinstance(model, CompiledModel)
        self.forcing = forcing[:, :, None].astype(np.float32 if compiled else float, order="C")
        self.used = np.flatnonzero(~np.isnan(observed))
        self._rest = np.array([*constants, *(store.initial for store in model.stores)], float)
        self._transform = FLOW_TRANSFORMS[flow_transform]
        self._mean = float(observed[self.used].mean()) if len(self.used) else np.nan
        self.observed = self._transform(observed[self.used], self._mean)
        self.in_kernel = compiled and flow_transform == "sqrt"
        if self.in_kernel:
            self._root_observed = np.sqrt(observed).astype(np.float32)

    @cached_property
    def variation(self) -> float:
        """The sum of squared errors of the mean flow."""
        return float(self.observed.var() * len(self.observed))

    def _table(self, values: np.ndarray) -> np.ndarray:
        return np.vstack([values, np.repeat(self._rest[:, None], values.shape[1], axis=1)])

    def mean_flow(self, values: np.ndarray) -> np.ndarray:
        """The mean sister on the counted steps, untransformed, for values (parameter, sister)."""
        table = self._table(values)
        pieces = np.array_split(table, range(8 * BLOCK, table.shape[1], 8 * BLOCK), axis=1)
        sums = [self.model.run(piece, self.forcing).sum(axis=0, dtype=float) for piece in pieces]
        return np.sum(sums, axis=0)[self.used] / table.shape[1]

    def flows(self, unit: np.ndarray) -> np.ndarray:
        """Transformed flows (set, counted step) at points (set, free parameter)."""
        flows = self.model.run(self._table(self.box.values(unit)), self.forcing)
        return self._transform(flows.take(self.used, axis=1), self._mean)

    def _blocks(self, unit: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The parameters and the stores of each block of points, as the kernels take them."""
        rows = len(self.box.low)
        table = np.empty((len(unit) // BLOCK, rows + len(self._rest), BLOCK), np.float32)
        table[:, :rows] = self.box.values(unit).reshape(rows, -1, BLOCK).swapaxes(0, 1)
        table[:, rows:] = self._rest[:, None]
        first_store = table.shape[1] - len(self.model.stores)
        return [(block[:first_store], block[first_store:]) for block in table]

    def kernel_problem(self, unit: np.ndarray) -> tuple:
        """The arrays that the compiled sampler takes, set to one block of points."""
        ((parameters, stores),) = self._blocks(unit)
        return self.box.arrays, parameters, self.forcing, stores, self._root_observed

    def squared_error(self, unit: np.ndarray) -> np.ndarray:
        """The sum of squared errors at whole blocks of points; infinite where the model fails."""
        errors = np.empty((len(unit) // BLOCK, BLOCK))
        if self.in_kernel:
            assert isinstance(self.model, CompiledModel)
            flow = np.empty((len(self._root_observed), BLOCK), np.float32)
            for (parameters, stores), result in zip(self._blocks(unit), errors, strict=True):
                self.model.kernel(parameters, self.forcing, stores, flow)
                root_squared_error(flow, self._root_observed, result)
        else:
            with np.errstate(all="ignore"):
                for block, result in zip(np.split(unit, len(errors)), errors, strict=True):
                    result[:] = np.sum((self.flows(block) - self.observed) ** 2, axis=1)
        return np.where(np.isnan(errors), np.inf, errors).ravel()

    def shortfall(self, unit: np.ndarray, objective: str) -> np.ndarray:
        """One minus the objective, at whole blocks of points; infinite where the model fails."""
        if objective == "nse":
            return self.squared_error(unit) / self.variation
        blocks = np.split(unit, len(unit) // BLOCK)
        with np.errstate(all="ignore"):
            fits = np.hstack([OBJECTIVES[objective](self.flows(b), self.observed) for b in blocks])
        return np.where(np.isnan(fits), np.inf, 1 - fits)

    def describe(self, point: np.ndarray) -> str:
        """A point's parameters, for messages."""
        return self.model.describe(self.box.values(point[None])[:, 0])
