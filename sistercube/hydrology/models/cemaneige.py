"""GR4J behind the CemaNeige snow routine (Valéry et al. 2014), with one elevation layer."""

import math

import numpy as np

from sistercube.hydrology.models.definition import Constant, Parameter, Store
from sistercube.hydrology.models.gr4j import GR4J
from sistercube.kernels.runoff.cemaneige import ALL_RAIN, ALL_SNOW, cemaneige_gr4j


def snow_threshold(forcing: np.ndarray) -> float:
    """Nine tenths of the mean annual snowfall, from forcing (time, input)."""
    precipitation, _, temperature = forcing.T
    solid = np.interp(temperature, [ALL_SNOW, ALL_RAIN], [1, 0])
    return 0.9 * 365.25 * float(np.mean(precipitation * solid))


class CemaNeigeGR4J(GR4J):
    name = "cemaneige-gr4j"
    kernel = staticmethod(cemaneige_gr4j)
    inputs = (*GR4J.inputs, "temperature")
    parameters = (
        *GR4J.parameters,
        Parameter("ctg", (0, 1), "thermal inertia of the snow pack", "1", limits=(0, 1)),
        # Near kf = 0 snow never melts, and a calibration would use the pack to dispose of water.
        Parameter("kf", (0.5, 20), "degree-day melt factor", "mm K-1 d-1", "asinh", (0, math.inf)),
    )
    constants = (
        Constant("snow_threshold", snow_threshold, "snow pack that covers the catchment", "mm"),
    )
    stores = (
        *GR4J.stores,
        Store("snow_pack", 0, "mm", (0, math.inf)),
        Store("snow_temperature", 0, "°C", (-math.inf, 0)),
    )
