"""GR2M (Mouelhi et al. 2006): monthly discharge from rain and evaporation."""

from sistercube.hydrology.models.definition import POSITIVE, CompiledModel, Parameter, Store
from sistercube.kernels.runoff.gr2m import gr2m


class GR2M(CompiledModel):
    name = "gr2m"
    step = "monthly"
    warmup = 12
    kernel = staticmethod(gr2m)
    inputs = ("precipitation", "pet")
    parameters = (
        Parameter("x1", (10, 4000), "capacity of the production store", "mm", "log", POSITIVE),
        Parameter("x2", (0.1, 2), "groundwater exchange factor", "1", "log", POSITIVE),
    )
    stores = (
        Store("production", 0.3, "a share of x1", (0, 1)),
        Store("routing", 0.5, "a share of 60 mm", (0, 1)),
    )
