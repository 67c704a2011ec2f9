"""What sampling and simulation need to know of a model, on plain arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sistercube.errors import InputError
from sistercube.kernels.runoff.blocks import run_sets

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

    def check_limits(self, what: str, values: np.ndarray, limits: tuple[float, float]) -> None:
        """Refuse values for which the equations make no sense."""
        low, high = limits
        outside = (values < low) | (values > high)
        if outside.any():
            span = f"between {low:g} and {high:g}"
            if math.isinf(low) or math.isinf(high):
                span = f"at most {high:g}" if math.isinf(low) else f"at least {low:g}"
            raise InputError(f"{what} is {values[outside][0]:g}, but {self.name} needs it {span}")

    def usable(self, values: np.ndarray, stores: np.ndarray) -> np.ndarray:
        """Which of the sets, given as `run` takes them, the equations hold for."""
        limits = [parameter.limits for parameter in self.parameters]
        limits += [UNBOUNDED] * len(self.constants)
        limits += [store.limits for store in self.stores[: len(stores)]]
        low, high = np.array(limits).T[:, :, None]
        table = np.vstack([values, stores[: len(self.stores)]])
        return (np.isfinite(table) & (table >= low) & (table <= high)).all(axis=0)

    def memory(self, parameters: Mapping[str, Any]) -> Any:
        """How many past steps the model remembers beside its stores, with these parameters."""
        return 0

    def initial_stores(self, largest: np.ndarray) -> np.ndarray:
        """The usual stores, and an empty memory long enough for the ``largest`` parameters."""
        memory = int(self.memory(dict(zip(self.names, largest, strict=False))))
        return np.array([store.initial for store in self.stores] + [0] * memory, float)

    @abstractmethod
    def run(
        self, values: np.ndarray, stores: np.ndarray, forcing: np.ndarray, flow: np.ndarray, at: int
    ) -> None:
        """Simulate into ``flow`` (set, time), from its step ``at`` on.

        ``values`` (row, set) holds the parameters and then the constants. ``stores`` (row, set)
        holds the stores and then the memory, and is left as it is after the last step. ``forcing``
        is (time, input), or (time, input, set).
        """


class CompiledModel(Definition):
    """A rainfall-runoff model whose kernel advances a block of sisters in lanes."""

    kernel: Callable[..., None]
    units = "mm"

    def run(
        self, values: np.ndarray, stores: np.ndarray, forcing: np.ndarray, flow: np.ndarray, at: int
    ) -> None:
        run_sets(self.kernel, values, stores, forcing, flow, at)


def read_bounds(name: str, given: Any) -> tuple[float, float]:
    """The two ends, from a pair or from the one value of a fixed parameter."""
    try:
        low, high = np.broadcast_to(np.asarray(given, float), 2).tolist()
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high or (low == high and math.isinf(low)):
        raise InputError(
            f"the bounds of {name} are {given!r}; give the lower end and then the upper, as in "
            f"bounds={{{name!r}: (1, 10)}} (--bounds {name}=1:10), or one value to fix it"
        )
    return low, high
