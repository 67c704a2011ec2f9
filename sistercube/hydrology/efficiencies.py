"""How well simulations fit: NSE and KGE. On plain arrays, the last axis is time."""

from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import align_observed, match_problems
from sistercube.cube.arrays import as_array
from sistercube.cube.names import SISTER, describe, problem_dims
from sistercube.cube.periods import PeriodLike, period_mask
from sistercube.cube.problems import Output, map_problems


def nse(simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The Nash-Sutcliffe efficiency: 1 is a perfect fit, and 0 that of the mean flow."""
    return 1 - np.mean((simulated - observed) ** 2, axis=-1, dtype=float) / observed.var()


def kge(simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The Kling-Gupta efficiency (Gupta et al. 2009). A constant simulation has no correlation."""
    mean, spread = simulated.mean(axis=-1, dtype=float), simulated.std(axis=-1, dtype=float)
    covariance = np.mean(simulated * (observed - observed.mean()), axis=-1)
    correlation = covariance / np.where(spread > 0, spread * observed.std(), np.inf)
    misses = (correlation - 1, spread / observed.std() - 1, mean / observed.mean() - 1)
    return 1 - np.sqrt(sum(miss**2 for miss in misses))


def efficiencies(simulated: np.ndarray, observed: np.ndarray) -> tuple[float, float]:
    """NSE and KGE of one series. Both are NaN if the observations do not vary."""
    if len(observed) == 0 or observed.min() == observed.max():
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        return float(nse(simulated, observed)), float(kge(simulated, observed))


def efficiency(simulated: xr.DataArray, observed: Any, period: PeriodLike = None) -> xr.Dataset:
    """The `nse` and `kge` of a simulation, or of the mean of sisters, for each problem.

    Warm-up steps and steps at which either series is missing are left out. Lazy input stays lazy.

    Parameters
    ----------
    simulated
        Over (time, ...), or sisters over (sister, time, ...).
    observed
        Over (time, ...), in the same units.
    period
        ``"2006:2012"``, a slice, or a DataArray with a string for each problem. By default, all.

    Examples
    --------
    >>> import xarray as xr
    >>> observed = xr.DataArray([1.0, 2.0, 3.0], dims="time")
    >>> round(float(efficiency(observed + 0.5, observed)["nse"]), 3)
    0.625
    """
    what = "the simulation"
    simulated = as_array(simulated, "sister_prediction", what)
    observed = align_observed(observed, simulated, what)
    counted = match_problems(period_mask(period, simulated), simulated, "the periods", what)
    if "warmup" in simulated.coords:
        counted = counted & ~simulated["warmup"].variable
    if SISTER in simulated.dims:
        simulated = simulated.mean(SISTER)
    result = map_problems(
        _efficiency,
        {"simulated": simulated, "observed": observed, "counted": counted},
        {"nse": Output(), "kge": Output()},
        problems=problem_dims(simulated, observed, counted),
    ).drop_vars("status")
    result["nse"].attrs = describe("Nash-Sutcliffe efficiency", "1")
    result["kge"].attrs = describe("Kling-Gupta efficiency", "1")
    return result


def _efficiency(simulated: np.ndarray, observed: np.ndarray, counted: np.ndarray) -> dict:
    used = counted & ~np.isnan(simulated) & ~np.isnan(observed)
    nse, kge = efficiencies(simulated[used].astype(float), observed[used].astype(float))
    return {"nse": nse, "kge": kge}
