"""Traces across lead times, by ensemble copula coupling (Schefzik et al. 2013).

Of m members, trace k follows member k mod m. Where that member has the rank r, the trace lies
between the probabilities r / m and (r + 1) / m, at a random place that holds for all lead times.
Any number of traces thus keeps the members' order, and agrees with the bands.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, QUANTILE, SISTER, TIME, problem_dims
from sistercube.cube.periods import sortable_times
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.seeds import generator, repetition_labels
from sistercube.errors import InputError
from sistercube.method.forecasts.layouts import Forecasts
from sistercube.method.settings import Settings
from sistercube.method.traces.normal_scores import Distributions

_MEMBER = "raw member"


def draw_forecast_traces(
    fit: xr.Dataset,
    settings: Settings,
    prediction: xr.Dataset,
    numbers: xr.DataArray,
    seed: int,
    sisters: Any,
) -> xr.Variable:
    """The lazy values (sister, issue_time or time, lead_time, ...) of the numbered traces."""
    if sisters is None:
        raise InputError("traces of forecasts follow the raw members; pass those to Fit.traces")
    given, bands = Forecasts.parse(sisters, settings.step), prediction["predictive_quantile"]
    steps = (ISSUE_TIME if ISSUE_TIME in bands.dims else TIME, LEAD_TIME)
    members = given.sisters.drop_vars([TIME, SISTER]).rename({SISTER: _MEMBER})
    places = [dim for dim in problem_dims(members) if dim not in (_MEMBER, ISSUE_TIME, LEAD_TIME)]
    matched = [*places, *steps] if given.by_valid_time is None else places
    members = match_problems(members, bands, "the sisters", "the prediction", matched)
    axes = {dim: members.sizes[dim] for dim in (ISSUE_TIME, LEAD_TIME)}
    scores = map_problems(
        partial(_couple, issues=sortable_times(members.indexes[ISSUE_TIME]), seed=seed),
        {"numbers": numbers, "members": members, "repetition": repetition_labels(members)},
        {"score": Output({SISTER: numbers.size, **axes})},
        problems=[dim for dim in places if dim in members.dims],
        split_sisters=True,
        lazy=True,
        coords={dim: members[dim].variable for dim in axes},
    )[["score"]]
    if given.by_valid_time is not None:
        scores = given.as_given(scores.assign_coords({TIME: given.sisters[TIME].variable}), None)
        scores = scores.sel({TIME: bands.indexes[TIME]})
    floor = match_problems(fit["floor"], bands, "the fit", "the prediction")
    return map_problems(
        partial(_to_values, probabilities=settings.design.probabilities),
        {
            "scores": scores["score"].transpose(SISTER, *steps, ...),
            "bands": bands.transpose(*steps, QUANTILE, ...),
            "dry": prediction["dry_probability"].transpose(*steps, ..., missing_dims="ignore"),
            "floor": floor,
        },
        {"traces": Output({SISTER: numbers.size, **{dim: bands.sizes[dim] for dim in steps}})},
        problems=[dim for dim in problem_dims(bands) if dim not in steps],
        split_sisters=True,
    ).variables["traces"]


def _couple(
    numbers: np.ndarray, members: np.ndarray, repetition: Any, issues: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    """The traces' normal scores (trace, issue, lead time), from members in the same layout."""
    from scipy.special import ndtri

    scores = np.empty((len(numbers), *members.shape[1:]))
    for issue, label in enumerate(issues):
        ranks = _rank_members(members[:, issue])
        within = generator(seed, "traces", repetition, label).random(numbers.max() + 1)[numbers]
        probability = (ranks[numbers % len(ranks)] + within[:, None]) / len(ranks)
        scores[:, issue] = ndtri(np.clip(probability, 1e-12, 1 - 1e-12))
    return {"score": scores}


def _rank_members(members: np.ndarray) -> np.ndarray:
    """The ranks (member, lead time) of the members that reach furthest. Their sums break ties."""
    present = np.count_nonzero(~np.isnan(members), axis=1)
    members = members[present == present.max()]
    order = np.argsort(np.nansum(members, axis=1), kind="stable")
    ranks = np.empty(members.shape, int)
    ranks[order] = members[order].argsort(axis=0, kind="stable").argsort(axis=0)
    return ranks


def _to_values(
    scores: np.ndarray, bands: np.ndarray, dry: np.ndarray, floor: float, probabilities: np.ndarray
) -> dict[str, np.ndarray]:
    flat = bands.reshape(-1, len(probabilities))
    distributions = Distributions(flat, probabilities, floor, np.ravel(dry))
    values = distributions.to_values(scores.reshape(len(scores), -1))
    return {"traces": values.reshape(scores.shape)}
