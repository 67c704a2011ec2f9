"""The box in which parameters are sought, and its map from the unit cube."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sistercube.errors import InputError
from sistercube.hydrology.definition import Definition, Parameter
from sistercube.kernels.sampler import ASINH, LINEAR, LOG, place_parameters

Bounds = Mapping[str, Any]
_SCALES: dict[str, tuple[int, Any]] = {
    "linear": (LINEAR, np.asarray),
    "log": (LOG, np.log),
    "asinh": (ASINH, np.arcsinh),
}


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


def check_limits(
    what: str, values: np.ndarray, limits: tuple[float, float], model: Definition
) -> None:
    """Refuse values for which the model's equations make no sense."""
    low, high = limits
    outside = (values < low) | (values > high)
    if outside.any():
        span = f"between {low:g} and {high:g}"
        if math.isinf(low) or math.isinf(high):
            span = f"at most {high:g}" if math.isinf(low) else f"at least {low:g}"
        raise InputError(f"{what} is {values[outside][0]:g}, but {model.name} needs it {span}")


class Box:
    """A model's bounds with the user's changes. A parameter whose ends meet is fixed."""

    def __init__(self, model: Definition, bounds: Bounds | None) -> None:
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError(
                f"bounds is {bounds!r}; give a mapping like bounds={{{model.names[0]!r}: (1, 10)}}"
            )
        self.bounds = {parameter.name: parameter.bounds for parameter in model.parameters}
        for name, given in (bounds or {}).items():
            if name not in self.bounds:
                raise InputError(
                    f"bounds= (--bounds) names {name!r}, but the parameters of {model.name} are "
                    f"{', '.join(model.names)}"
                )
            self.bounds[name] = read_bounds(name, given)
            limits = model.parameters[model.names.index(name)].limits
            what = f"an end of bounds= (--bounds) for {name}"
            check_limits(what, np.array(self.bounds[name]), limits, model)
        self.low, self.high = np.array(list(self.bounds.values()), float).T
        self.rows = np.flatnonzero(self.low < self.high).astype(np.int64)
        self.free: list[Parameter] = [model.parameters[row] for row in self.rows]
        scales = np.array([_SCALES[parameter.scale][0] for parameter in self.free], np.int64)
        self.arrays = (self.rows, scales, self._scaled(self.low), self._scaled(self.high))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(self.free, values[self.rows], strict=True)
        return np.array([_SCALES[parameter.scale][1](value) for parameter, value in pairs], float)

    def values(self, unit: np.ndarray) -> np.ndarray:
        """All parameters (parameter, set) at points of the unit cube (set, free parameter)."""
        values = np.repeat(self.low[:, None], len(unit), axis=1)
        place_parameters(np.ascontiguousarray(unit), self.arrays, values)
        return np.minimum(np.maximum(values, self.low[:, None]), self.high[:, None])

    def piled(self, row: int, values: np.ndarray) -> int:
        """-1 or 1 if a parameter's draws press on its lower or upper bound, and otherwise 0.

        They do if they lie close to it and do not thin out towards it. A bound that is also the
        limit of the equations does not count: there is nothing beyond it.
        """
        parameter = self.free[int(np.searchsorted(self.rows, row))]
        ends = self.bounds[parameter.name]
        low, high, *deciles = _SCALES[parameter.scale][1](
            [*ends, *np.quantile(values, [0.1, 0.5, 0.9])]
        )
        first, median, last = (np.array(deciles) - low) / (high - low)
        distances = ((first, median), (1 - last, 1 - median))
        for side, (near, middle) in enumerate(distances):
            if ends[side] != parameter.limits[side] and middle < 0.1 and near < 0.3 * middle + 1e-4:
                return 2 * side - 1
        return 0
