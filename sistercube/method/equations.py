"""The method of Papacharalampous, Koutsoyiannis and Montanari, as the paper writes it.

1. In training, each sister's errors are ε = ζ − y. An error model regresses them on the sister.
2. Later it gives the error quantiles e(p), and so the auxiliary quantiles z(p) = ζ − e(1 − p).
3. The predictive quantile is the mean of z(p) over the sisters.

`fused` takes steps 2 and 3 in one pass, without the cubes, and is tested against these functions.

>>> import xarray as xr
>>> sisters = xr.DataArray([4.0, 6.0], dims="sister")
>>> error_quantile = xr.DataArray([-1.0, 0.0, 7.0], dims="quantile")
>>> predictive_quantiles(auxiliary_quantiles(sisters, error_quantile), floor=0).values
array([0., 5., 6.])
"""

from typing import TypeVar

import numpy as np
import xarray as xr

from sistercube.cube.names import QUANTILE, SISTER

Array = TypeVar("Array", xr.DataArray, xr.Variable)


def errors(sisters: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Each sister less the observation."""
    return sisters - observed


def auxiliary_quantiles(sisters: Array, error_quantile: Array) -> Array:
    """Each sister's own band. A large error means a low flow, so p takes the error at 1 − p."""
    return sisters - mirror(error_quantile)


def predictive_quantiles(auxiliary: Array, floor: float | None = None) -> Array:
    """The mean of the sisters' bands, raised to the floor."""
    return auxiliary.mean(SISTER).clip(min=-np.inf if floor is None else floor)


def mirror(cube: Array) -> Array:
    """Put the value at 1 − p in the place of p. The probabilities are symmetric."""
    return cube.copy(deep=False, data=cube.isel({QUANTILE: slice(None, None, -1)}).data)
