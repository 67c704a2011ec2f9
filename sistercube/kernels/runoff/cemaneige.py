"""CemaNeige (Valéry et al. 2014) with one layer, ahead of GR4J."""

import numpy as np

from sistercube.kernels.jit import lean_kernel
from sistercube.kernels.lanes import (
    Lanes,
    formula,
    keep_loops_plain,
    load,
    maximum,
    minimum,
    store,
    where,
)
from sistercube.kernels.runoff.gr4j import produce, route

ALL_SNOW, ALL_RAIN = -1.0, 3.0  # °C


@formula
def _melt(
    pack: Lanes, thermal: Lanes, fall: Lanes, warmth: Lanes, ctg: Lanes, kf: Lanes, threshold: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """One step of the snow pack: its new depth and temperature, and rain plus melt."""
    snow = fall * minimum(maximum((ALL_RAIN - warmth) * (1 / (ALL_RAIN - ALL_SNOW)), 0), 1)
    pack = pack + snow
    thermal = minimum(ctg * thermal + (1 - ctg) * warmth, 0)
    potential = minimum(pack, where(thermal < 0, 0, kf * maximum(warmth, 0)))
    melt = potential * minimum(0.1 + 0.9 / maximum(threshold, 1e-12) * pack, 1)
    # Long summers would decay into subnormal numbers, which are slow.
    return maximum(pack - melt, 1e-20), thermal, (fall - snow) + melt


@lean_kernel
def cemaneige_gr4j(
    parameters: np.ndarray,
    forcing: np.ndarray,
    stores: np.ndarray,
    flow: np.ndarray,
    work: np.ndarray,
) -> None:
    """After GR4J's: ctg, kf and the snow threshold; temperature; the pack and its temperature."""
    keep_loops_plain()
    x1, level = load(parameters, 0), load(stores, 0)
    ctg, kf, threshold = load(parameters, 4), load(parameters, 5), load(parameters, 6)
    pack, thermal = load(stores, 2), load(stores, 3)
    for step in range(len(flow)):
        weather = forcing[step]
        fall, warmth = load(weather, 0), load(weather, 2)
        pack, thermal, liquid = _melt(pack, thermal, fall, warmth, ctg, kf, threshold)
        store(flow, step, liquid)
    for step in range(len(flow)):
        level, routed = produce(level, load(flow, step), load(forcing[step], 1), x1)
        store(flow, step, routed)
    store(stores, 0, level)
    store(stores, 2, pack)
    store(stores, 3, thermal)
    route(parameters, stores, 4, flow, work)
