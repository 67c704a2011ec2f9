"""What sampling and simulation need to know of a model, on plain arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sistercube.kernels.lanes import LANE_BYTES
from sistercube.kernels.transpose import unpack

UNBOUNDED = (-math.inf, math.inf)
POSITIVE = (1e-6, math.inf)


@dataclass(frozen=True)
class Parameter:
    """A parameter: its default ``bounds``, and the ``limits`` within which the equations hold.

    Draws are uniform, and steps even, on its ``scale``.
    """

    name: str
    bounds: tuple[float, float]
    long_name: str
    units: str | None = None
    scale: Literal["linear", "log", "asinh"] = "linear"
    limits: tuple[float, float] = UNBOUNDED


@dataclass(frozen=True)
class Constant:
    """A number measured on the calibration period's forcing and kept with the parameters."""

    name: str
    measure: Callable[[np.ndarray], float]
    long_name: str
    units: str


@dataclass(frozen=True)
class Store:
    """A state variable, and where it starts unless the user says otherwise."""

    name: str
    initial: float
    units: str
    limits: tuple[float, float]


class Definition(ABC):
    """A deterministic model. Built-in ones are subclasses, so that they reach workers by name."""

    name: str
    inputs: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    constants: tuple[Constant, ...] = ()
    stores: tuple[Store, ...] = ()
    step: Literal["daily", "monthly"] | None = None  # None: any.
    units: str | None = None  # Of what it returns. None: whatever the observations are in.
    warmup: int | None = None  # None: a year of dated steps.

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return [parameter.name for parameter in self.parameters]

    def describe(self, values: np.ndarray) -> str:
        """One parameter set, for messages."""
        return ", ".join(f"{n}={v:.6g}" for n, v in zip(self.names, values, strict=False))

    def usable(self, values: np.ndarray) -> np.ndarray:
        """Which of the sets, in ``values`` as `run` takes them, the equations hold for."""
        limits = [parameter.limits for parameter in self.parameters]
        limits += [UNBOUNDED] * len(self.constants) + [store.limits for store in self.stores]
        low, high = np.array(limits).T[:, :, None]
        return (np.isfinite(values) & (values >= low) & (values <= high)).all(axis=0)

    @abstractmethod
    def run(self, values: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        """Simulate (set, time) from forcing (input, time, 1 or set).

        ``values`` (row, set) holds the parameters, then the constants, then the initial stores.
        """


class CompiledModel(Definition):
    """A rainfall-runoff model whose kernel advances a block of sisters in lanes."""

    kernel: Callable[..., None]
    units = "mm"

    def run(self, values: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        """Simulate in the precision of ``forcing``."""
        count, steps = values.shape[1], forcing.shape[1]
        lanes = LANE_BYTES // forcing.itemsize
        first_store = len(values) - len(self.stores)
        flow = np.empty((count, steps), forcing.dtype)
        block = np.empty((steps, lanes), forcing.dtype)
        shared = forcing.shape[2] == 1
        if shared:
            forcing = np.array(forcing, order="C")
        for start in range(0, count, lanes):
            sets = np.minimum(np.arange(start, start + lanes), count - 1)  # Pad with the last.
            table = values[:, sets].astype(forcing.dtype, order="C")
            own = forcing if shared else np.ascontiguousarray(forcing[:, :, sets])
            self.kernel(table[:first_store], own, table[first_store:], block)
            unpack(block, flow[start : start + lanes])
        return flow
