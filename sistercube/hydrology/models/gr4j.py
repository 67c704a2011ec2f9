"""GR4J (Perrin, Michel and Andréassian 2003): daily discharge from rain and evaporation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sistercube.hydrology.models.definition import POSITIVE, CompiledModel, Parameter, Store
from sistercube.kernels.runoff.gr4j import gr4j


class GR4J(CompiledModel):
    name = "gr4j"
    step = "daily"
    warmup = 365
    kernel = staticmethod(gr4j)
    inputs: tuple[str, ...] = ("precipitation", "pet")
    parameters: tuple[Parameter, ...] = (
        Parameter("x1", (10, 4000), "capacity of the production store", "mm", "log", POSITIVE),
        Parameter("x2", (-20, 10), "groundwater exchange coefficient", "mm d-1", "asinh"),
        Parameter("x3", (2, 2000), "capacity of the routing store", "mm", "log", POSITIVE),
        Parameter("x4", (0.5, 15), "time base of the unit hydrograph", "d", "log", (0.01, 365)),
    )
    stores: tuple[Store, ...] = (
        Store("production", 0.3, "a share of x1", (0, 1)),
        Store("routing", 0.5, "a share of x3", (0, 1)),
    )

    def memory(self, parameters: Mapping[str, Any]) -> Any:
        """Water stays in the quick unit hydrograph for twice x4."""
        return np.floor(2 * parameters["x4"]) + 1
