"""`predict`: from sisters and a fit to the lazy cube."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sistercube.cube.align import check_units, dated_like, match_problems, match_time
from sistercube.cube.arrays import as_array
from sistercube.cube.checks import one_of
from sistercube.cube.chunks import CHUNK_BYTES, limit_problems, pieces
from sistercube.cube.faults import warn_of_lost_sisters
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
from sistercube.cube.probabilities import mirror, quantile_coordinate
from sistercube.cube.problems import PARTIAL, Output, first_fault, map_problems, problem_coords
from sistercube.cube.time import calendar, span
from sistercube.errors import InputError, Status, warn
from sistercube.method.inputs import (
    Clock,
    Frame,
    checked_sisters,
    is_single,
    make_frame,
    refuse_infinite,
)
from sistercube.method.matching import matched_fit
from sistercube.method.mean_sister import summary
from sistercube.method.quantiles import STATE, Quantiles
from sistercube.method.settings import Settings

#: The variables over `sister`, which are large.
CUBES = ("sister_prediction", "error_quantile", "auxiliary_quantile")
# For an input whose steps differ from the others', under a name that no user's dimension has.
_OTHER_TIME = "other time"
_FLOWS = {
    "sister_prediction": "prediction of each sister",
    "error_quantile": "quantile of the sister's prediction less the observation",
    "auxiliary_quantile": "predictive quantile from one sister",
    "predictive_quantile": "predictive quantile",
    "mean_sister": "mean prediction of the sisters",
    "training_maximum": "largest observation in training",
}
_FLAGS = {
    "extrapolated": "the mean sister lies outside its range in training",
    "in_sample": "the step was used in calibration or training",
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
    one_of(combine, "combine=", ("quantiles", "distributions"))
    if combine == "distributions" and len(settings.quantiles) < 2:
        raise InputError("a distribution takes two quantiles or more; fit with a level")
    sisters = checked_sisters(sisters)
    fit = matched_fit(fit, settings, sisters)
    known = _known_observations(observed, sisters, settings)
    frame = make_frame(sisters, known, covariates, period, settings, "predict period")
    problems = problem_dims(frame.sisters, fit["status"], frame.wanted, frame.observed)
    totals = summary(frame.sisters, _early_status(fit, settings) != Status.OK, problems)
    _check_in_memory(frame, totals)
    if cubes:
        frame = replace(frame, sisters=_chunked(frame.sisters, len(settings.quantiles)))

    tasks = Quantiles(Clock.of(frame, settings))
    own = frame.sisters.isel({TIME: slice(frame.first, None)})
    sizes = {TIME: own.sizes[TIME], QUANTILE: len(settings.quantiles)}
    inputs = _inputs(tasks, frame, fit, totals, problems)
    averaged = _averaged(tasks, inputs, fit, totals, problems, sizes, combine)
    variables: dict[Any, xr.Variable] = {
        **(_cubes(tasks, inputs, own.variable, problems, sizes) if cubes else {}),
        **{name: averaged.variables[name] for name in averaged.data_vars},
        "in_sample": _in_sample(fit, own),
        "training_maximum": fit["training_maximum"].variable,
    }
    coords: dict[Any, Any] = {
        **({SISTER: own[SISTER].variable} if cubes else {}),
        TIME: own[TIME].variable,
        QUANTILE: quantile_coordinate(settings.design.probabilities),
        **problem_coords(problems, sisters, fit["status"], frame.observed),
    }
    coords = {name: values for name, values in coords.items() if name not in variables}
    attrs = {"title": "sistercube prediction", "settings": settings.to_json(), "combine": combine}
    prediction = in_order(xr.Dataset(variables, coords, attrs))
    return _described(prediction, settings.units, own.sizes[SISTER])


def _cubes(
    tasks: Quantiles,
    inputs: dict[str, xr.DataArray],
    sisters: xr.Variable,
    problems: Sequence[str],
    sizes: dict[str, int],
) -> dict[str, xr.Variable]:
    """The method as the paper writes it.

    The predictive quantile is the mean of ``auxiliary`` over the sisters, which `_averaged` gives
    without ever building it.
    """
    error_quantile = map_problems(
        tasks.error_cube,
        inputs,
        {"error_quantile": Output({SISTER: sisters.sizes[SISTER], **sizes})},
        problems=problems,
        split_sisters=True,
    ).variables["error_quantile"]
    sisters = sisters.chunk({dim: error_quantile.chunksizes[dim] for dim in sisters.dims})
    auxiliary = sisters - mirror(error_quantile)
    return dict(zip(CUBES, (sisters, error_quantile, auxiliary), strict=True))


def _known_observations(observed: Any, sisters: xr.DataArray, settings: Settings) -> xr.DataArray:
    if settings.update and observed is not None:
        what = "the observations"
        known = as_array(observed, "observed", what)
        check_units(known.attrs.get("units"), settings.units, what, "the fit")
        known = match_problems(known, sisters, what, "the sisters")
        return match_time(known, sisters, what, "the sisters", overlap=False)
    if settings.update:
        warn("the fit updates from observations, and none were given; pass observed= to predict")
    return xr.DataArray(np.full(sisters.sizes[TIME], np.nan), coords={TIME: sisters[TIME].variable})


def _check_in_memory(frame: Frame, totals: xr.Dataset) -> None:
    """Tell at once of the faults that can be seen without computing."""
    if is_single(frame.observed):
        refuse_infinite(frame.observed.values, frame.time, "the observations")
    if is_single(frame.covariates):
        for values in frame.covariates.values:
            refuse_infinite(values, frame.time, "the covariates")
    if is_lazy(totals, frame.wanted):
        return
    count = totals["count"].variable * frame.wanted.variable
    if is_single(frame.sisters, frame.wanted) and not count.any():
        raise InputError(
            f"the sisters have no values in the predict period, {span(frame.time[frame.first :])}; "
            "choose another",
            Status.NO_DATA,
        )
    warn_of_lost_sisters(xr.DataArray(count), frame.sisters.sizes[SISTER])


def _chunked(sisters: xr.DataArray, n_quantiles: int) -> xr.DataArray:
    """Sisters in memory as a Dask array, in chunks whose cubes have a handy size."""
    if is_lazy(sisters):
        return sisters
    series = max(CHUNK_BYTES // (8 * n_quantiles * sisters.sizes[TIME]), 1)
    own = pieces((sisters.sizes[SISTER],), series)
    rest = limit_problems({d: (sisters.sizes[d],) for d in problem_dims(sisters)}, series // own[0])
    chunks = (own, -1, *(rest[str(dim)] for dim in sisters.dims[2:]))
    return sisters.copy(deep=False, data=da.from_array(sisters.values, chunks, name=False))


def _inputs(
    tasks: Quantiles, frame: Frame, fit: xr.Dataset, totals: xr.Dataset, problems: Sequence[str]
) -> dict[str, xr.DataArray]:
    """What the tasks that go over the sisters need."""
    settings = tasks.clock.settings
    inputs = {
        **frame.context(),
        "status": first_fault(frame.status, fit["status"], totals["status"]),
        **{n: fit[n] for n in ("offset", "covariate_mean", "sister_rows") if n in fit},
    }
    state = {STATE + name: fit[name] for name in settings.state_names}
    if not settings.shared_error_quantiles:
        return {"sisters": frame.sisters, **inputs, **state}
    sizes = {QUANTILE: len(settings.quantiles), TIME: len(frame.time) - frame.first}
    shared = map_problems(
        tasks.shared,
        {"mean": totals["mean"], **inputs, **state},
        {"shared": Output(sizes)},
        problems=problems,
        lazy=is_lazy(frame.sisters),
        problems_per_task=4,
    )
    inputs["status"] = first_fault(inputs["status"], shared["status"])
    return {"sisters": frame.sisters, **inputs, "shared": shared["shared"].rename(time=_OTHER_TIME)}


def _early_status(fit: xr.Dataset, settings: Settings) -> xr.DataArray:
    """What is known of the status without waiting for all sisters, and so holding them in memory.

    Under variant 1, a sister without an error model is told by its `sister_rows`.
    """
    return xr.DataArray(0) if settings.variant == 1 and is_lazy(fit["status"]) else fit["status"]


def _averaged(
    tasks: Quantiles,
    inputs: dict[str, xr.DataArray],
    fit: xr.Dataset,
    totals: xr.Dataset,
    problems: Sequence[str],
    sizes: dict[str, int],
    combine: str,
) -> xr.Dataset:
    """The variables that are reductions over the sisters."""
    fused, steps = combine == "quantiles", {TIME: sizes[TIME]}
    sums = map_problems(
        tasks.partial_sums if fused else tasks.mixture,
        inputs | {"status": _early_status(fit, tasks.clock.settings)},
        {
            "total": Output({QUANTILE: sizes[QUANTILE], **steps}, fill=0.0, partial=fused),
            "count": Output(steps, "int32", partial=fused),
        },
        problems=problems,
        split_sisters=fused,
    )
    total, count = (
        sums[n].sum(PARTIAL, skipna=False) if fused else sums[n] for n in ("total", "count")
    )
    return map_problems(
        tasks.deliver,
        {
            "total": total,
            "count": count,
            "mean": totals["mean"].rename(time=_OTHER_TIME),
            "status": first_fault(inputs["status"], sums["status"]),
            **{name: fit[name] for name in ("floor", "sister_minimum", "sister_maximum")},
        },
        {
            "predictive_quantile": Output(sizes),
            "mean_sister": Output(steps),
            "sister_count": Output(steps, "int32"),
            "extrapolated": Output(steps, bool),
        },
        problems=problems,
    )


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


def _described(prediction: xr.Dataset, units: str | None, n_sisters: int) -> xr.Dataset:
    attrs = {name: describe(text, units) for name, text in _FLOWS.items()}
    attrs |= {name: describe(text) for name, text in _FLAGS.items()}
    attrs["sister_count"] = describe("number of sisters in the mean", "1") | {
        "n_sisters": n_sisters
    }
    attrs["status"] = dict(STATUS_ATTRS.items())
    prediction = prediction.copy()
    for name in prediction.data_vars:
        prediction.variables[name].attrs, prediction.variables[name].encoding = attrs[str(name)], {}
    return prediction
