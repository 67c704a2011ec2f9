"""Transforms of flow, in which errors are learnt. Each is odd, so zero and below do no harm."""

import re
from dataclasses import dataclass

import numpy as np

from sistercube.errors import InputError

#: The offset of the log and Box-Cox transforms, as a share of the mean observation in training.
OFFSET_SHARE = 0.01
_BOX_COX = re.compile(r"box-?cox(?::(\d*\.?\d+))?")
_BOX_COX_POWER = 0.2


@dataclass(frozen=True)
class Transform:
    """``"none"``, ``"sqrt"``, ``"log"`` or ``"box-cox:POWER"``."""

    name: str
    power: float

    @classmethod
    def parse(cls, text: str | None) -> "Transform":
        """The transform of that name."""
        name = "none" if text is None else str(text).lower()
        powers = {"none": 1.0, "sqrt": 0.5, "log": 0.0}
        if name in powers:
            return cls(name, powers[name])
        found = _BOX_COX.fullmatch(name)
        if found is None:
            raise InputError(
                f"transform {text!r} is unknown; choose none, sqrt, log, box-cox, or box-cox "
                "with its power, as in box-cox:0.3"
            )
        power = float(found[1] or _BOX_COX_POWER)
        return cls(f"box-cox:{power!r}", power)

    def forward(self, flow: np.ndarray, offset: float) -> np.ndarray:
        """From flow to the transformed scale."""
        if self.name == "none":
            return flow
        if self.name == "sqrt":
            return np.copysign(np.sqrt(np.abs(flow)), flow)
        size = np.log1p(np.abs(flow) / offset)
        return np.copysign(np.expm1(self.power * size) / self.power if self.power else size, flow)

    def backward(self, value: np.ndarray, offset: float) -> np.ndarray:
        """From the transformed scale to flow."""
        if self.name == "none":
            return value
        if self.name == "sqrt":
            return value * np.abs(value)
        size = np.log1p(self.power * np.abs(value)) / self.power if self.power else np.abs(value)
        return np.copysign(offset * np.expm1(size), value)
