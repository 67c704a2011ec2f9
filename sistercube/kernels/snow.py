"""CemaNeige (Valéry et al. 2014) with one layer, ahead of GR4J. Arrays are as in `gr4j`."""

import numpy as np

from sistercube.kernels.gr4j import run_gr4j
from sistercube.kernels.jit import kernel
from sistercube.kernels.lanes import load, store, where

ALL_SNOW, ALL_RAIN = -1.0, 3.0  # °C


@kernel()
def run_snow(
    parameters: np.ndarray,
    precipitation: np.ndarray,
    temperature: np.ndarray,
    stores: np.ndarray,
    liquid: np.ndarray,
) -> None:
    """Rain plus melt. Parameters ctg, kf and the snow threshold; stores pack and thermal state."""
    ctg, kf = load(parameters, 0), load(parameters, 1)
    per_threshold = 1 / max(load(parameters, 2), 1e-12)
    pack, thermal = load(stores, 0), load(stores, 1)
    for step in range(liquid.shape[0]):
        fall, warmth = load(precipitation, step), load(temperature, step)
        snow = fall * min(max((ALL_RAIN - warmth) * (1 / (ALL_RAIN - ALL_SNOW)), 0), 1)
        pack = pack + snow
        thermal = min(ctg * thermal + (1 - ctg) * warmth, 0)
        potential = min(pack, where(thermal < 0, 0, kf * max(warmth, 0)))
        melt = potential * min(0.1 + 0.9 * per_threshold * pack, 1)
        pack = pack - melt
        pack = where(pack > 1e-20, pack, 0)  # Long summers would decay into slow subnormals.
        store(liquid, step, fall - snow + melt)
    store(stores, 0, pack)
    store(stores, 1, thermal)


@kernel()
def cemaneige_gr4j(
    parameters: np.ndarray, forcing: np.ndarray, stores: np.ndarray, flow: np.ndarray
) -> None:
    """GR4J's parameters, forcing and stores, each followed by those of the snow routine."""
    run_snow(parameters[4:], forcing[0], forcing[2], stores[2:], flow)
    run_gr4j(parameters, flow, forcing[1], stores, flow)
