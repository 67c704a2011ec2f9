"""The paper's toy hydrological models: polynomials in one predictor."""

import numpy as np

from sistercube.hydrology.models.definition import UNBOUNDED, Definition, Parameter


class Polynomial(Definition):
    """Linear in its parameters, so that the Gibbs sampler of appendix C gives the posterior."""

    inputs = ("predictor",)
    warmup = 0

    def __init__(self, name: str, degree: int) -> None:
        self.name = name
        self.parameters = tuple(
            Parameter(f"theta{power}", UNBOUNDED, f"coefficient of the predictor's power {power}")
            for power in range(degree + 1)
        )

    def design(self, forcing: np.ndarray) -> np.ndarray:
        """The regression's matrix (time, parameter), from forcing (time, input)."""
        return np.vander(forcing[:, 0], len(self.parameters), increasing=True)

    def run(
        self, values: np.ndarray, stores: np.ndarray, forcing: np.ndarray, flow: np.ndarray, at: int
    ) -> None:
        # Horner's rule: a matrix product would round differently from one chunk size to another.
        predictor, total = forcing[:, 0].T, flow[:, at : at + len(forcing)]
        np.multiply(values[-1, :, None], predictor, out=total)
        for coefficient in values[-2:0:-1]:
            total += coefficient[:, None]
            total *= predictor
        total += values[0, :, None]
