"""The bounds within which parameters are sought, and their map from the unit cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sistercube.errors import InputError
from sistercube.hydrology.models.definition import Definition, Parameter, read_bounds
from sistercube.kernels.runoff.sampler import ASINH, LINEAR, LOG

# Each scale's number in the kernels, the way to it, and the way back.
_SCALES: dict[str, tuple[int, Any, Any]] = {
    "linear": (LINEAR, np.asarray, np.asarray),
    "log": (LOG, np.log, np.exp),
    "asinh": (ASINH, np.arcsinh, np.sinh),
}


class Bounds:
    """A model's bounds with the user's changes. A parameter whose ends meet is fixed."""

    def __init__(self, model: Definition, bounds: Mapping[str, Any] | None) -> None:
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError(
                f"bounds is {bounds!r}; give a mapping like bounds={{{model.names[0]!r}: (1, 10)}}"
            )
        self.ends = {parameter.name: parameter.bounds for parameter in model.parameters}
        for name, given in (bounds or {}).items():
            if name not in self.ends:
                raise InputError(
                    f"bounds= (--bounds) names {name!r}, but the parameters of {model.name} are "
                    f"{', '.join(model.names)}"
                )
            self.ends[name] = read_bounds(name, given)
            limits = model.parameters[model.names.index(name)].limits
            what = f"an end of bounds= (--bounds) for {name}"
            model.check_limits(what, np.array(self.ends[name]), limits)
        self.low, self.high = np.array(list(self.ends.values()), float).T
        self.rows = np.flatnonzero(self.low < self.high).astype(np.int64)
        self.free: list[Parameter] = [model.parameters[row] for row in self.rows]
        #: The table that the compiled sampler takes as `Problem.free`.
        self.scaled = np.array(
            [
                (row, _SCALES[p.scale][0], *_SCALES[p.scale][1](self.ends[p.name]))
                for row, p in zip(self.rows, self.free, strict=True)
            ]
        )

    def values(self, points: np.ndarray) -> np.ndarray:
        """All parameters (parameter, set) at points of the unit cube (set, free parameter)."""
        values = np.repeat(self.low[:, None], len(points), axis=1)
        for k, (row, parameter) in enumerate(zip(self.rows, self.free, strict=True)):
            low, high = self.scaled[k, 2:]
            values[row] = _SCALES[parameter.scale][2](low + points[:, k] * (high - low))
        return np.clip(values, self.low[:, None], self.high[:, None])

    def piled(self, row: int, values: np.ndarray) -> int:
        """-1 or 1 if a parameter's draws press on its lower or upper bound, and otherwise 0.

        They do if they lie close to it and do not thin out towards it. A bound that is also the
        limit of the equations does not count: there is nothing beyond it.
        """
        parameter = self.free[int(np.searchsorted(self.rows, row))]
        ends = self.ends[parameter.name]
        low, high, *deciles = _SCALES[parameter.scale][1](
            [*ends, *np.quantile(values, [0.1, 0.5, 0.9])]
        )
        first, median, last = (np.array(deciles) - low) / (high - low)
        distances = ((first, median), (1 - last, 1 - median))
        for side, (near, middle) in enumerate(distances):
            if ends[side] != parameter.limits[side] and middle < 0.1 and near < 0.3 * middle + 1e-4:
                return 2 * side - 1
        return 0
