"""Can a calibration be trusted? Its warnings, and the mean sister's efficiency in any period."""

import json
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import align_observed, match_problems
from sistercube.cube.arrays import as_array
from sistercube.cube.faults import problem_name
from sistercube.cube.names import SISTER, describe, listing, problem_dims
from sistercube.cube.periods import PeriodLike, period_mask
from sistercube.cube.problems import Output, map_problems
from sistercube.hydrology.objectives import efficiencies

_R_HAT_LIMIT = 1.05
_LEAST_EFFECTIVE_DRAWS = 100
_WORSE_THAN_THE_MEAN = -0.005  # A model that is the mean flow scores zero, give or take noise.


def calibration_warnings(parameters: xr.Dataset) -> list[str]:
    """What deserves a look in computed parameters: one message for each kind of trouble."""
    messages = []
    model = parameters.attrs.get("model", "the model")
    if "r_hat" in parameters.coords:
        r_hat, size = parameters["r_hat"], parameters["effective_sample_size"]
        unsettled = (r_hat >= _R_HAT_LIMIT) | (size < _LEAST_EFFECTIVE_DRAWS)
        if unsettled.any():
            messages.append(
                f"the sampler did not converge{_where(unsettled)}: R-hat is "
                f"{float(r_hat.max()):.2f} (it should be below {_R_HAT_LIMIT}) and the effective "
                f"sample size {float(size.min()):.0f}. Try a larger max_generations=, narrower "
                "bounds= (--bounds), or fixing a parameter that the data cannot tell"
            )
    for name, ends in json.loads(parameters.attrs.get("bounds", "{}")).items():
        for side, word, end in zip((-1, 1), ("lower", "upper"), ends, strict=True):
            flag = parameters.coords.get(f"on_bound_{name}")
            if flag is not None and (flag == side).any():
                messages.append(
                    f"{name} is piled on its {word} bound, {end:g}{_where(flag == side)}. Try "
                    f"wider bounds= (--bounds {name}=LOW:HIGH); if it follows, it makes up "
                    f"for biased forcing or for a process that {model} lacks"
                )
    nse = parameters.coords.get("calibration_nse")
    if nse is not None and (nse < _WORSE_THAN_THE_MEAN).any():
        remedy = {"gr4j": "cemaneige-gr4j if snow matters"}.get(model, "another model")
        if parameters.attrs.get("method") == "random":
            remedy = "keep= or another method= (--method)"
        messages.append(
            f"{model} fits worse than the mean flow{_where(nse < _WORSE_THAN_THE_MEAN)}: the mean "
            f"sister's NSE in calibration is {float(nse.min()):.2f}. Check the units and dates of "
            f"forcing and discharge, and try {remedy}"
        )
    return messages


def _where(flagged: xr.DataArray) -> str:
    if not flagged.dims:
        return ""
    places = (dict(zip(flagged.dims, at, strict=True)) for at in np.argwhere(flagged.values))
    return f" at {listing(problem_name(flagged, place) for place in places)}"


def efficiency(simulated: xr.DataArray, observed: Any, period: PeriodLike = None) -> xr.Dataset:
    """The `nse` and `kge` of a simulation, or of the mean of sisters, for each problem.

    Warm-up steps and steps at which either series is missing are left out. Lazy input stays lazy.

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
