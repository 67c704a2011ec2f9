"""`predict`: from sisters and a fit to the lazy cube."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sistercube.cube.align import check_units, dated_like, match_problems, match_time
from sistercube.cube.arrays import as_array
from sistercube.cube.checks import one_of
from sistercube.cube.chunks import CHUNK_BYTES, few_per_task, limit_problems, pieces
from sistercube.cube.names import (
    QUANTILE,
    SISTER,
    STATUS_ATTRS,
    TIME,
    describe,
    in_order,
    is_lazy,
    problem_dims,
)
from sistercube.cube.periods import PeriodLike
from sistercube.cube.probabilities import quantile_coordinate
from sistercube.cube.problems import (
    Fields,
    Input,
    Output,
    first_outcome,
    map_problems,
    over_chunks,
    problem_coords,
)
from sistercube.cube.time import calendar, span
from sistercube.error_models.pooled import PooledModel
from sistercube.errors import InputError, Status, warn
from sistercube.method import equations
from sistercube.method.findings import FINDINGS_ATTRS, FLAG_ATTRS
from sistercube.method.fused import Predictor, Problem
from sistercube.method.inputs import (
    PeriodData,
    checked_sisters,
    is_single,
    refuse_infinite,
    select_period,
)
from sistercube.method.matching import MatchedFit, match_fit
from sistercube.method.mean_sister import SisterSummary, summarise_sisters
from sistercube.method.pooling import with_ungauged
from sistercube.method.prediction_summary import ALL_STEPS, summarise_prediction
from sistercube.method.settings import Settings

#: The variables over `sister`, which are large.
CUBES = ("sister_prediction", "error_quantile", "auxiliary_quantile")
# The period's own steps, where they meet those with the look-back in one task.
_OWN_STEPS = "time of the period"
# A task for a costly error model predicts about so many steps, over all its problems.
_STEPS_PER_TASK = 16_000
_FLOWS = {
    "sister_prediction": "prediction of each sister",
    "error_quantile": "quantile of the sister's prediction less the observation",
    "auxiliary_quantile": "predictive quantile from one sister",
    "predictive_quantile": "predictive quantile",
    "mean_sister": "mean prediction of the sisters",
    "training_maximum": "largest observation in training",
}
_OTHERS = {
    "extrapolated": describe("the mean sister lies outside its range in training"),
    "in_sample": describe("the step was used in calibration or training"),
    "dry_probability": describe("probability of zero flow", "1"),
    "sister_count": describe("number of sisters in the mean", "1"),
    "quality_flag": FLAG_ATTRS,
    "findings": FINDINGS_ATTRS,
    "status": STATUS_ATTRS,
}


def predict(
    fit: xr.Dataset,
    settings: Settings,
    sisters: Any,
    *,
    period: PeriodLike,
    covariates: Any,
    observed: Any,
    combine: str,
    cubes: bool = True,
) -> xr.Dataset:
    """Do the work of `Fit.predict`. Without ``cubes``, input in memory is computed at once."""
    check_combine(combine, settings)
    sisters = checked_sisters(sisters)
    matched = match_fit(fit, settings, sisters, covariates)
    facts = matched.facts
    known = _known_observations(observed, sisters, settings)
    data = select_period(sisters, known, covariates, period, settings, "predict period")
    problems = problem_dims(data.sisters, facts["status"], data.wanted, data.observed)
    totals = summarise_sisters(
        data.sisters,
        problems,
        skip=_early_status(facts, settings) != Status.OK,
        wanted=data.wanted,
        trained=matched.sister_moments if settings.shared_error_quantiles else None,
    )
    _check_in_memory(data, totals)
    unused = None if settings.update else _unused_observations(observed, data, settings)
    summary = summarise_prediction(data, settings, matched, totals, unused, problems)
    if cubes:
        data = replace(data, sisters=_chunked(data.sisters, len(settings.quantiles)))
    variables = _predict_quantiles(data, settings, matched, totals.mean, summary, combine, cubes)

    own = data.sisters.isel(data.own_steps)
    flags = settings.error_model.flags if isinstance(settings.error_model, PooledModel) else {}
    variables |= {name: facts[name].variable for name in ("training_maximum", *flags)}
    variables |= {"in_sample": _in_sample(facts, own), "findings": summary["findings"].variable}
    coords: dict[Any, Any] = {
        **({SISTER: own[SISTER].variable} if cubes else {}),
        TIME: own[TIME].variable,
        QUANTILE: quantile_coordinate(settings.design.probabilities),
        **problem_coords(problems, sisters, facts["status"], data.observed),
    }
    coords = {name: values for name, values in coords.items() if name not in variables}
    attrs = {"title": "sistercube prediction", "settings": settings.to_json(), "combine": combine}
    prediction = in_order(xr.Dataset(variables, coords, attrs))
    return describe_prediction(prediction, settings, own.sizes[SISTER])


def _predict_quantiles(
    data: PeriodData,
    settings: Settings,
    fit: MatchedFit,
    mean: xr.DataArray,
    summary: xr.Dataset,
    combine: str,
    cubes: bool,
) -> dict[Any, xr.Variable]:
    """The bands with their series and outcome, and the cubes if they are wanted."""
    tasks, facts = Predictor(settings, data.axis), fit.facts
    problems = problem_dims(summary["status"])
    outcome = {name: summary[name] for name in ("status", "message")}
    inputs: dict[str, Input] = {"sisters": data.sisters, "data": data.fields(facts)}
    if settings.shared_error_quantiles:
        shared = _share_errors(tasks, data, fit, mean, summary)
        inputs["shared"], outcome = shared["shared"], first_outcome(summary, shared)
    else:
        inputs |= {"state": fit.state, "sister_rows": facts.get("sister_rows")}
    variables: dict[Any, xr.Variable] = {}
    if cubes:
        problem = Fields(Problem, **inputs, status=outcome["status"])
        sisters = data.sisters.variable.isel(data.own_steps)
        variables |= _cubes(tasks, problem, sisters, summary["dry_probability"], problems)
    problem = Fields(Problem, **inputs, status=_early_status(facts, settings))
    sums = _sum_over_sisters(tasks, problem, summary.sizes[TIME], problems, combine)
    outcome = first_outcome(outcome, sums)
    bands = _average(tasks, sums, mean.isel(data.own_steps), summary, facts, outcome["status"])
    variables |= {name: bands.variables[name] for name in bands.data_vars}
    return variables | {n: array.variable for n, array in first_outcome(outcome, bands).items()}


def check_combine(combine: str, settings: Settings) -> None:
    """Refuse a way of combining the sisters that is unknown, or that the fit cannot serve."""
    one_of(combine, "combine=", ("quantiles", "distributions"))
    if combine == "distributions" and len(settings.quantiles) < 2:
        raise InputError("a distribution takes two quantiles or more; fit with a level")


def describe_prediction(prediction: xr.Dataset, settings: Settings, n_sisters: int) -> xr.Dataset:
    """The prediction with fresh attributes, so that none of the input's leak."""
    attrs = {name: settings.describe(text) for name, text in _FLOWS.items()} | _OTHERS
    attrs["sister_count"] = attrs["sister_count"] | {"n_sisters": n_sisters}
    prediction = prediction.copy()
    for name in prediction.data_vars:
        variable = prediction.variables[name]
        variable.attrs, variable.encoding = dict(attrs.get(str(name), variable.attrs)), {}
    return prediction


def _early_status(facts: xr.Dataset, settings: Settings) -> xr.DataArray:
    """What is known of the status without waiting for all sisters, and so holding them in memory.

    Under variant 1, a sister without an error model is told by its `sister_rows`.
    """
    waits = settings.variant == 1 and is_lazy(facts["status"])
    return xr.DataArray(0) if waits else facts["status"]


def _align_observations(observed: Any, sisters: xr.DataArray, settings: Settings) -> xr.DataArray:
    what = "the observations"
    if isinstance(settings.error_model, PooledModel):
        observed = with_ungauged(observed, sisters)
    known = as_array(observed, "observed", what)
    check_units(known.attrs.get("units"), settings.units, what, "the fit")
    known = match_problems(known, sisters, what, "the sisters")
    return match_time(known, sisters, what, "the sisters", overlap=False)


def _known_observations(observed: Any, sisters: xr.DataArray, settings: Settings) -> xr.DataArray:
    """The observations that update may use."""
    if settings.update and observed is not None:
        return _align_observations(observed, sisters, settings)
    if settings.update:
        warn("the fit updates from observations, and none were given; pass observed= to predict")
    return xr.DataArray(np.full(sisters.sizes[TIME], np.nan), coords={TIME: sisters[TIME].variable})


def _unused_observations(
    observed: Any, data: PeriodData, settings: Settings
) -> xr.DataArray | None:
    """Observations that no band depends on: looked over if they suit, and never refused."""
    if observed is None:
        return None
    try:
        aligned = _align_observations(observed, data.sisters, settings)
    except InputError:
        return None
    return aligned if set(aligned.dims) <= set(data.sisters.dims) - {SISTER} else None


def _check_in_memory(data: PeriodData, totals: SisterSummary) -> None:
    """Refuse at once the faults of a single problem that can be seen without computing."""
    time = data.axis.time
    if is_single(data.observed):
        refuse_infinite(data.observed.values, time, "the observations")
    if is_single(data.covariates):
        for values in data.covariates.values:
            refuse_infinite(values, time, "the covariates")
    if is_lazy(totals.dataset) or not is_single(data.sisters, data.wanted):
        return
    if np.isnan(totals.mean.values[data.wanted.values.ravel()]).all():
        raise InputError(
            f"the sisters have no values in the predict period, {span(time[data.axis.first :])}; "
            "choose another",
            Status.NO_DATA,
        )


def _chunked(sisters: xr.DataArray, n_quantiles: int) -> xr.DataArray:
    """Sisters in memory as a Dask array, in chunks whose cubes have a handy size."""
    if is_lazy(sisters):
        return sisters
    series = max(CHUNK_BYTES // (8 * n_quantiles * sisters.sizes[TIME]), 1)
    own = pieces((sisters.sizes[SISTER],), series)
    rest = limit_problems({d: (sisters.sizes[d],) for d in problem_dims(sisters)}, series // own[0])
    chunks = (own, -1, *(rest[str(dim)] for dim in sisters.dims[2:]))
    return sisters.copy(deep=False, data=da.from_array(sisters.values, chunks, name=False))


def _share_errors(
    tasks: Predictor,
    data: PeriodData,
    fit: MatchedFit,
    mean: xr.DataArray,
    summary: xr.Dataset,
) -> xr.Dataset:
    """Predict once from the mean sister, for an error model that is too costly for each."""
    restored = summary["restored"].rename({ALL_STEPS: TIME}).expand_dims(SISTER)
    problem = Fields(
        Problem,
        sisters=restored,
        data=data.fields(fit.facts),
        state=fit.state,
        status=summary["status"],
    )
    steps = len(data.axis.time)
    sizes = {QUANTILE: len(tasks.settings.quantiles), _OWN_STEPS: steps - data.axis.first}
    return map_problems(
        tasks.share_errors,
        {"problem": problem, "mean": mean},
        {"shared": Output(sizes)},
        problems=problem_dims(summary["status"]),
        explain=True,
        lazy=is_lazy(data.sisters),
        problems_per_task=few_per_task(max(_STEPS_PER_TASK // steps, 4), summary["status"].size),
    )


def _cubes(
    tasks: Predictor,
    problem: Fields,
    sisters: xr.Variable,
    dry: xr.DataArray,
    problems: Sequence[str],
) -> dict[str, xr.Variable]:
    """The method as the paper writes it, up to the mean that `_average` gives without them."""
    sizes = {dim: sisters.sizes[dim] for dim in (SISTER, TIME)}
    error_quantile = map_problems(
        tasks.error_cube,
        {"problem": problem, "dry": dry.rename({TIME: _OWN_STEPS})},
        {"error_quantile": Output({**sizes, QUANTILE: len(tasks.settings.quantiles)})},
        problems=problems,
        split_sisters=True,
    ).variables["error_quantile"]
    sisters = sisters.chunk({dim: error_quantile.chunksizes[dim] for dim in sisters.dims})
    auxiliary = equations.auxiliary_quantiles(sisters, error_quantile)
    return dict(zip(CUBES, (sisters, error_quantile, auxiliary), strict=True))


def _sum_over_sisters(
    tasks: Predictor, problem: Fields, steps: int, problems: Sequence[str], combine: str
) -> xr.Dataset:
    """The `total` and `count` of the auxiliary quantiles."""
    fused, n_quantiles = combine == "quantiles", len(tasks.settings.quantiles)
    sums = map_problems(
        tasks.sum_quantiles if fused else tasks.mix_distributions,
        problem,
        {
            "total": Output({QUANTILE: n_quantiles, TIME: steps}, fill=0.0, partial=fused),
            "count": Output({TIME: steps}, "int32", partial=fused),
        },
        problems=problems,
        split_sisters=fused,
        explain=True,
    )
    reduced = ("total", "count") if fused else ()
    return sums.assign({n: over_chunks(sums.variables[n], np.sum) for n in reduced})


def _average(
    tasks: Predictor,
    sums: xr.Dataset,
    mean: xr.DataArray,
    summary: xr.Dataset,
    facts: xr.Dataset,
    status: xr.DataArray,
) -> xr.Dataset:
    """The bands, and the series that go with them."""
    series = {TIME: mean.sizes[TIME]}
    return map_problems(
        partial(_deliver_bands, tasks),
        {
            "sums": {name: sums[name] for name in ("total", "count")},
            "mean": mean,
            "flags": summary["quality_flag"],
            "dry": summary["dry_probability"],
            "floor": facts["floor"],
            "lowest": facts["sister_minimum"],
            "highest": facts["sister_maximum"],
            "status": status,
            "findings": summary["findings"],
        },
        {
            "predictive_quantile": Output({**series, QUANTILE: len(tasks.settings.quantiles)}),
            "mean_sister": Output(series),
            "sister_count": Output(series, "int32"),
            "extrapolated": Output(series, bool),
            "dry_probability": Output(series),
            "quality_flag": Output(series, "int8"),
        },
        problems=problem_dims(summary["status"]),
        explain=True,
    )


def _deliver_bands(
    tasks: Predictor,
    sums: dict[str, np.ndarray],
    mean: np.ndarray,
    flags: np.ndarray,
    dry: np.ndarray,
    floor: float,
    lowest: float,
    highest: float,
    status: int,
    findings: str,
) -> dict[str, Any]:
    """``findings`` is an input only so that no lazy band is computed without their warnings."""
    if status != Status.OK:
        return {}
    present = sums["count"] > 0
    mean = np.where(present, mean, np.nan)
    return {
        "predictive_quantile": tasks.average(sums["total"], sums["count"], floor, dry),
        "mean_sister": mean,
        "sister_count": sums["count"],
        "extrapolated": (mean < lowest) | (mean > highest),
        "dry_probability": np.where(present, dry, np.nan),
        "quality_flag": flags * present,
    }


def _in_sample(fit: xr.Dataset, sisters: xr.DataArray) -> xr.Variable:
    used = xr.Variable(TIME, np.zeros(sisters.sizes[TIME], bool))
    if calendar(fit) == calendar(sisters):
        trained = dated_like(fit["trained"], sisters)
        used = trained.reindex({TIME: sisters.indexes[TIME]}, fill_value=False).variable
    return (
        used | sisters["calibrated"].variable.astype(bool)
        if "calibrated" in sisters.coords
        else used
    )
