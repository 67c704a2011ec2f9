"""What describes a place: the user's attributes, and the regime of its sisters and covariates."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.arrays import as_array
from sistercube.cube.cells import as_texts
from sistercube.cube.names import REPETITION, SISTER, STATION, TIME, describe, listing, problem_dims
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.units import same_units
from sistercube.errors import InputError, warn

#: The attribute that scales a river's flows. It needs no observations.
TYPICAL_FLOW = "regime_flow"
#: The attributes that are measured on the sisters and on the covariates start with this.
REGIME = "regime_"
FLOW_REGIME = {
    TYPICAL_FLOW: "square of the mean root of the simulated flow",
    "regime_variability": "standard deviation of the root of the simulated flow, over its mean",
    "regime_flashiness": "mean change of the root of the simulated flow, over its mean",
}
# Coordinates that label a place or tell of its gauge, and say nothing of its river.
_NOT_ATTRIBUTES = (STATION, REPETITION, "status")
_OF_THE_GAUGE = ("gauge_", "match_")


def describe_places(
    sisters: xr.DataArray, covariates: Mapping[str, Any], names: Sequence[str] | None
) -> dict[str, xr.DataArray]:
    """The attributes of the sisters' places: those named, or else all, and then the regime.

    Names that include the regime's are a fit's own, and are all taken as they are. A regime that
    is among the sisters' coordinates is not measured again.
    """
    _refuse_mixed_units(sisters)
    given = {name: _labelled(name, values) for name, values in covariates.items()}
    available = available_attributes(sisters, *given.values())
    available |= {name: array for name, array in given.items() if TIME not in array.dims}
    series = {name: array for name, array in given.items() if TIME in array.dims}
    is_fitted = names is not None and TYPICAL_FLOW in names
    chosen = {}
    for name in _chosen_names(available, names):
        attribute = _at_places(f"the attribute {name!r}", available[name], sisters)
        if is_fitted or _is_informative(name, attribute):
            _warn_of_gaps(name, attribute)
            chosen[name] = attribute
    wanted = names if names and is_fitted else [*FLOW_REGIME, *(REGIME + name for name in series)]
    wanted = [name for name in wanted if name.startswith(REGIME)]
    if not all(name in available for name in wanted):
        series = {name: array for name, array in series.items() if REGIME + name in wanted}
        available = measure_regime(sisters, series) | available
    # A covariate that is absent is refused where the covariates are selected.
    regime = {name: available.get(name, xr.DataArray(np.nan)) for name in wanted}
    return chosen | {name: _at_places(name, array, sisters) for name, array in regime.items()}


def available_attributes(*sources: xr.DataArray | xr.Dataset) -> dict[str, xr.DataArray]:
    """The numeric coordinates that are over places alone. The first source wins."""
    found: dict[str, xr.DataArray] = {}
    for source in sources:
        for name, array in source.coords.items():
            over_places = set(array.dims) <= set(problem_dims(array))
            if over_places and array.dtype.kind in "fiub" and name not in _NOT_ATTRIBUTES:
                found.setdefault(str(name), array)
    return found


def _chosen_names(available: Mapping[str, xr.DataArray], names: Sequence[str] | None) -> list[str]:
    """The user's attributes: those that are named, or else all that have a value for each place."""
    others = [name for name in available if not name.startswith((REGIME, *_OF_THE_GAUGE))]
    if names is None:
        return [name for name in others if available[name].dims]
    names = [name for name in names if not name.startswith(REGIME)]
    if absent := [name for name in names if name not in available]:
        raise InputError(
            f"the attribute {listing(map(repr, absent))} is missing: the input's numeric "
            f"coordinates and variables without time are {listing(others, 12) or 'none'}. Bring "
            "it with assign_coords or --stations, or fit with other attributes (--attributes)"
        )
    return names


def measure_regime(
    sisters: xr.DataArray, covariates: Mapping[str, xr.DataArray]
) -> dict[str, xr.DataArray]:
    """The size, variability and flashiness of the mean sister, and the mean of each covariate."""
    flow = _mean_sister(sisters)
    series = {
        name: _at_places(f"the covariate {name!r}", _mean_sister(array), sisters)
        for name, array in covariates.items()
    }
    warmup = sisters.coords.get("warmup")
    steps = [({"flow": flow, "warmup": warmup}, _measure_flow, FLOW_REGIME)]
    steps += [
        ({"values": array}, partial(_measure_mean, REGIME + name), {REGIME + name: f"mean {name}"})
        for name, array in series.items()
    ]
    regime = {}
    for given, measure, long_names in steps:
        problems = problem_dims(*(array for array in given.values() if array is not None))
        found = map_problems(measure, given, dict.fromkeys(long_names, Output()), problems=problems)
        for name, long_name in long_names.items():
            regime[name] = found[name].reset_coords(drop=True).assign_attrs(describe(long_name))
    return regime


def _mean_sister(array: xr.DataArray) -> xr.DataArray:
    if array.sizes.get(SISTER, 1) == 1:
        return array.isel({SISTER: 0}, drop=True, missing_dims="ignore")
    return array.mean(SISTER)


def _measure_flow(flow: np.ndarray, warmup: np.ndarray | None) -> dict[str, float]:
    usable = np.isfinite(flow) if warmup is None else np.isfinite(flow) & ~warmup.astype(bool)
    if not usable.any():
        return {}
    root = np.sqrt(np.abs(flow[usable].astype(float)))
    mean, change = root.mean(), np.abs(np.diff(root)).sum() / max(len(root) - 1, 1)
    measured = mean**2, root.std() / (mean or 1), change / (mean or 1)
    return dict(zip(FLOW_REGIME, measured, strict=True))


def _measure_mean(name: str, values: np.ndarray) -> dict[str, float]:
    known = values[np.isfinite(values)]
    return {name: known.mean(dtype=float)} if known.size else {}


def _labelled(name: str, values: Any) -> xr.DataArray:
    if isinstance(values, xr.DataArray) and TIME not in values.dims:
        return values
    return as_array(values, name, f"the covariate {name!r}")


def _at_places(what: str, array: xr.DataArray, sisters: xr.DataArray) -> xr.DataArray:
    """An array in the order of the sisters' places, with no other coordinates than its labels."""
    labels: dict[Hashable, Any] = {dim: array[dim].variable for dim in array.indexes}
    plain = xr.DataArray(array.variable.to_base_variable(), labels)
    matched = match_problems(plain, sisters, what, "the sisters").reset_coords(drop=True)
    if extra := [dim for dim in matched.dims if dim not in sisters.dims]:
        raise InputError(f"{what} has the dimension {extra[0]!r}, and the sisters do not")
    return matched


def _refuse_mixed_units(sisters: xr.DataArray) -> None:
    """Stations that were put together from several files may each carry their own unit."""
    for name in ("units", "unit"):
        if name in sisters.coords and sisters[name].dims == (STATION,):
            units = as_texts(sisters[name])
            other = next((k for k, own in enumerate(units) if not same_units(own, units[0])), 0)
            if other:
                first, second = sisters.get_index(STATION)[[0, other]]
                raise InputError(
                    f"the stations are in different units: {units[0]} at station {first}, "
                    f"{units[other]} at station {second}; convert them all to one"
                )


def _warn_of_gaps(name: str, attribute: xr.DataArray) -> None:
    """Name the stations that lack an attribute. A grid's cells lack it wherever they are masked."""
    if attribute.chunks is None and attribute.dims == (STATION,):
        missing = attribute.get_index(STATION)[~np.isfinite(attribute.values)]
        if len(missing):
            warn(
                f"the attribute {name!r} is missing at station {listing(missing)}. The region's "
                "median stands in for it, and without a gauge such a station is flagged as "
                "unlike_training; fill it in, or choose other attributes (--attributes)"
            )


def _is_informative(name: str, attribute: xr.DataArray) -> bool:
    """Whether an attribute tells stations apart. One that does not is warned of."""
    if attribute.chunks is not None:
        return True
    values = np.unique(attribute.values[np.isfinite(attribute.values)].astype(float))
    if len(values) < 2:
        fault = f"is constant, {values[0]:g}," if len(values) else "is missing"
        warn(
            f"the attribute {name!r} {fault} at every station, so it tells nothing and is left "
            "out; mend it, or name the attributes to use (--attributes)"
        )
    return len(values) > 1
