"""The options of `sample_parameters`, checked once."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from sistercube.cube.checks import one_of, whole_number
from sistercube.errors import InputError
from sistercube.hydrology.efficiencies import kge, nse

OBJECTIVES = {"nse": nse, "kge": kge}
_FLOW_TRANSFORMS = ("raw", "sqrt", "log")
_OPTIONS_OF_METHOD = {
    "posterior": ("flow_transform", "autocorrelation", "max_generations"),
    "perturb": ("flow_transform", "objective", "spread"),
    "random": ("flow_transform", "objective", "keep"),
}


def _number(value: Any) -> float:
    return float(value) if isinstance(value, Real) else math.nan


@dataclass(frozen=True)
class Settings:
    """How sisters are drawn. `sample_parameters` describes the fields."""

    n_sisters: int
    method: str
    flow_transform: str | None = None
    objective: str = "nse"
    spread: float = 0.02
    keep: float = 1.0
    autocorrelation: float | None = None
    max_generations: int = 5000

    def __post_init__(self) -> None:
        whole_number(self.n_sisters, "n_sisters= (--sisters)", 1)
        whole_number(self.max_generations, "max_generations=", 40)
        one_of(self.method, "method= (--method)", _OPTIONS_OF_METHOD)
        one_of(self.objective, "objective=", OBJECTIVES)
        if self.flow_transform is not None:
            one_of(self.flow_transform, "flow_transform=", _FLOW_TRANSFORMS)
        if not 0 <= _number(self.spread) <= 1:
            raise InputError(f"spread= is {self.spread!r}; give a share of the range, from 0 to 1")
        if not 0 < _number(self.keep) <= 1:
            raise InputError(f"keep= is {self.keep!r}; give a share above 0 and at most 1")
        if self.autocorrelation is not None and not 0 <= _number(self.autocorrelation) < 1:
            raise InputError(
                f"autocorrelation= is {self.autocorrelation!r}; give at least 0 and less than 1, "
                "or None to estimate it"
            )
        for option in fields(self):
            if option.name not in self.in_use() and getattr(self, option.name) != option.default:
                users = [m for m, names in _OPTIONS_OF_METHOD.items() if option.name in names]
                raise InputError(
                    f"{option.name}= has no effect with method={self.method!r}; leave it out, or "
                    f"use method={' or '.join(map(repr, users))}"
                )

    def in_use(self) -> dict[str, Any]:
        """The settings that bear on the chosen method."""
        names = ("method", "n_sisters", *_OPTIONS_OF_METHOD[self.method])
        return {name: getattr(self, name) for name in names}

    @property
    def needs_observations(self) -> bool:
        return self.method != "random" or self.keep < 1
