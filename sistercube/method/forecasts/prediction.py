"""From forecasts and a fit to their bands, over (issue_time, lead_time, quantile)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import check_units, dated_like
from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.forecasts import lead_label, valid_times, with_valid_time
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, QUANTILE, SISTER, TIME, listing
from sistercube.cube.periods import PeriodLike
from sistercube.cube.problems import (
    Output,
    first_fault,
    first_outcome,
    map_problems,
    problem_coords,
)
from sistercube.cube.time import Step, calendar, label, span, time_step
from sistercube.error_models.updating import MOST_OVERDUE, is_error_predictor
from sistercube.errors import InputError, Status, warn
from sistercube.kernels.mixture import mixture_quantiles
from sistercube.method import equations, findings
from sistercube.method.dry import DRY_LAYOUT, dry_probability
from sistercube.method.forecasts.archive import (
    Archive,
    Axes,
    Problem,
    align_gauge,
    select_issues,
    station_dims,
    step_seconds,
)
from sistercube.method.forecasts.climatology import at_seasons
from sistercube.method.forecasts.layouts import Forecasts
from sistercube.method.forecasts.predictors import Predictors
from sistercube.method.forecasts.screening import screen_forecasts
from sistercube.method.forecasts.training import learns_across_leads, warn_of_untrained_leads
from sistercube.method.inputs import as_floats, outcome_of
from sistercube.method.matching import match_fit_problems
from sistercube.method.prediction import CUBES, check_combine, describe_prediction
from sistercube.method.predictors import reach
from sistercube.method.settings import Settings


def predict_forecasts(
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
    """Do the work of `Fit.predict` for a fit to forecasts. The cubes are always lazy."""
    check_combine(combine, settings)
    forecasts = Forecasts.parse(sisters, settings.step)
    sisters, first_lead = forecasts.sisters, fit.indexes[LEAD_TIME][0]
    fit = _match_fit(fit, settings, sisters)
    gauge = _recent_observations(observed, sisters, settings)
    wanted = forecasts.mark(period, "predict period")
    archive = select_issues(sisters, gauge, covariates, wanted, settings)
    sisters, before = archive.sisters, outcome_of(archive.sisters)

    labels, has_first_lead = sisters[SISTER].values.astype(str), fit[LEAD_TIME][0] == first_lead
    tasks = _Predictor(settings, archive.axes, labels, bool(has_first_lead), combine)
    inputs: dict[str, Any] = {
        "problem": archive.fields(first_fault(before["status"], fit["status"])),
        "fit": {
            str(name): fit[name] for name in fit.data_vars if name not in ("trained", "message")
        },
    }
    problems = tuple(dict.fromkeys((*archive.problems, *station_dims(fit["status"]))))
    sizes = {dim: sisters.sizes[dim] for dim in (ISSUE_TIME, LEAD_TIME)}
    outputs = _outputs(sizes, len(settings.quantiles))
    bands = map_problems(tasks.deliver, inputs, outputs, problems=problems, explain=True)
    variables: dict[Any, xr.Variable] = {name: bands.variables[name] for name in bands.data_vars}
    variables |= {name: one.variable for name, one in first_outcome(before, fit, bands).items()}
    variables |= _warn_of_findings(bands, settings)
    used = _in_sample(fit, sisters)
    by_issue = forecasts.by_valid_time is None and LEAD_TIME in used.dims
    variables["in_sample"] = used.any(LEAD_TIME) if by_issue else used
    variables["training_maximum"] = fit["training_maximum"].variable
    coords: dict[Any, Any] = {
        dim: sisters[dim].variable for dim in ((SISTER, *sizes) if cubes else sizes)
    }
    coords |= {QUANTILE: fit[QUANTILE].variable}
    coords |= problem_coords(problems, sisters, fit["status"], archive.observed)
    if cubes:
        variables |= _cubes(tasks, inputs, archive, problems)
    coords = {name: values for name, values in coords.items() if name not in variables}
    attrs = {"title": "sistercube prediction", "settings": settings.to_json(), "combine": combine}
    order = (SISTER, ISSUE_TIME, LEAD_TIME, QUANTILE, ...)
    prediction = xr.Dataset(variables, coords, attrs).transpose(*order, missing_dims="ignore")
    prediction = describe_prediction(with_valid_time(prediction), settings, sisters.sizes[SISTER])
    return forecasts.as_given(prediction, period)


def _match_fit(fit: xr.Dataset, settings: Settings, sisters: xr.DataArray) -> xr.Dataset:
    """The fit for the problems and lead times that are given. Others are refused."""
    check_units(sisters.attrs.get("units"), settings.units, "the sisters", "the fit")
    given, held = sisters.indexes[LEAD_TIME], fit.indexes[LEAD_TIME]
    found = held.get_indexer(given)
    if (found < 0).any():
        raise InputError(
            f"the fit has never seen the lead times {listing(map(lead_label, given[found < 0]))}; "
            f"it has {len(held)}, from {lead_label(held[0])} to {lead_label(held[-1])}. Check "
            "their unit, select those with .sel(lead_time=...) (--horizon), or fit to an archive "
            "that has them"
        )
    if settings.update and found[0]:
        warn(
            f"update compares the observations with the lead time of {lead_label(held[0])}, which "
            "the sisters lack, so the bands are not updated; pass that lead time too"
        )
    own = [name for name in settings.predictors if not is_error_predictor(name)]
    if reach(own, 0) and found[-1] >= len(found):
        warn("the predictors look back along the lead times, and some are left out; pass them all")
    fit = match_fit_problems(fit.isel({LEAD_TIME: found}), settings, sisters)
    warn_of_untrained_leads(fit)
    return fit


def _recent_observations(
    observed: Any, sisters: xr.DataArray, settings: Settings
) -> xr.DataArray | None:
    """The observations that update may read for these issues."""
    if not settings.update:
        return None
    if observed is None:
        warn("the fit updates from observations, and none were given; pass observed= to predict")
        return None
    gauge, issues = align_gauge(observed, sisters), sisters.indexes[ISSUE_TIME]
    check_units(gauge.attrs.get("units"), settings.units, "the observations", "the fit")
    _check_stamps(gauge.indexes[TIME], sisters, settings.step)
    time, step = gauge.indexes[TIME], timedelta(seconds=step_seconds(settings.step))
    known = time <= issues[-1]
    if not (known & (time > issues[0] - MOST_OVERDUE * step)).any():
        warn(
            f"the observations ({span(time)}) hold none of the {MOST_OVERDUE} steps up to an issue "
            f"({span(issues)}), so the bands are not updated; pass recent ones"
        )
    # Gaps stretch a running mean, so it is given room.
    earliest = issues[0] - 8 * reach(settings.predictors, settings.update) * step
    return gauge.isel({TIME: np.flatnonzero(known & (time >= earliest))})


def _check_stamps(time: pd.Index, sisters: xr.DataArray, step: Step) -> None:
    """Refuse observations at shorter steps than in training, or between the valid times' steps."""
    own = time_step(time)
    if own and own.per_year > step.per_year:
        raise InputError(
            f"the time steps differ: {own} in the observations, {step} in the fit; resample the "
            "observations"
        )
    valid = type(time)(valid_times(sisters).ravel())
    if step.unit == "second" and np.all((valid - time[-1]).total_seconds() % step.size):
        raise InputError(
            f"the stamps differ: {label(time[-1])} in the observations, {label(valid[-1])} in the "
            "sisters' valid times; give both the same, for example with .dt.floor('D')"
        )


def _outputs(sizes: dict[str, int], n_quantiles: int) -> dict[str, Output]:
    return {
        "predictive_quantile": Output({**sizes, QUANTILE: n_quantiles}),
        "mean_sister": Output(sizes),
        "sister_count": Output(sizes, "int32"),
        "extrapolated": Output(sizes, bool),
        "dry_probability": Output(sizes),
        "quality_flag": Output(sizes, "int8"),
        "findings": Output(dtype=object, fill=""),
    }


def _warn_of_findings(bands: xr.Dataset, settings: Settings) -> dict[str, xr.Variable]:
    """The findings, and bands that cannot be computed without their warnings."""
    told = findings.with_warnings(bands["findings"], "predict", settings.units).variable
    quantiles = bands["predictive_quantile"].variable
    return {"findings": told, "predictive_quantile": quantiles.where(told == told)}


def _in_sample(fit: xr.Dataset, sisters: xr.DataArray) -> xr.Variable:
    issues, trained = sisters.indexes[ISSUE_TIME], fit["trained"].rename({ISSUE_TIME: TIME})
    used = xr.Variable(ISSUE_TIME, np.zeros(len(issues), bool))
    if calendar(trained) == calendar(issues):
        trained = dated_like(trained, issues).rename({TIME: ISSUE_TIME})
        used = trained.reindex({ISSUE_TIME: issues}, fill_value=False).variable
    if "calibrated" in sisters.coords:
        return used | sisters["calibrated"].variable.astype(bool)
    return used


def _cubes(
    tasks: "_Predictor", inputs: Mapping[str, Any], archive: Archive, problems: tuple[str, ...]
) -> dict[str, xr.Variable]:
    """The method as the paper writes it. Error quantiles that all share are computed once."""
    sisters, n_quantiles = archive.sisters.variable, len(tasks.settings.quantiles)
    dims = (SISTER, ISSUE_TIME, LEAD_TIME)[tasks.settings.shared_error_quantiles :]
    sizes = {dim: sisters.sizes[dim] for dim in dims} | {QUANTILE: n_quantiles}
    outputs = {"error_quantile": Output(sizes)}
    error = map_problems(tasks.error_cube, inputs, outputs, problems=problems, lazy=True)
    each = 8 * n_quantiles * archive.axes.position.size
    chunks = dict.fromkeys(sisters.dims[3:], 1) | {SISTER: max(CHUNK_BYTES // each, 1)}
    sisters = sisters.chunk(chunks)
    error_quantile = error["error_quantile"].variable.where(sisters.notnull())
    auxiliary = equations.auxiliary_quantiles(sisters, error_quantile)
    return dict(zip(CUBES, (sisters, error_quantile, auxiliary), strict=True))


@dataclass(frozen=True)
class _Predictor:
    """The tasks that predict one problem. ``fit`` is its part of the fit's variables."""

    settings: Settings
    axes: Axes
    labels: np.ndarray
    has_first_lead: bool
    combine: str

    def deliver(self, problem: Problem, fit: Mapping[str, Any]) -> dict[str, Any]:
        """The bands, and all that goes with them."""
        if problem.status != Status.OK:
            return {}
        predictors = self._prepare(problem, fit)
        (auxiliary, dry), mean = self._auxiliary(predictors, fit), predictors.mean
        if self.combine == "distributions":
            bands = self._mix_distributions(auxiliary, predictors)
        else:
            present = np.count_nonzero(~np.isnan(auxiliary), axis=0)
            bands = np.nansum(auxiliary, axis=0) / np.where(present > 0, present, np.nan)
        return screen_forecasts(predictors, self.labels, fit) | {
            "predictive_quantile": np.where(bands < fit["floor"], fit["floor"], bands),
            "mean_sister": mean,
            "sister_count": predictors.count,
            "extrapolated": (mean < fit["sister_minimum"]) | (mean > fit["sister_maximum"]),
            "dry_probability": dry,
        }

    def error_cube(self, problem: Problem, fit: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The error quantiles in the data's units: of each member, or of their mean."""
        if problem.status != Status.OK:
            return {}
        predictors = self._prepare(problem, fit)
        mirrored = self._auxiliary(predictors, fit)[0][..., ::-1]
        if self.settings.shared_error_quantiles:
            return {"error_quantile": predictors.mean[..., None] - mirrored[0]}
        return {"error_quantile": predictors.members[..., None] - mirrored}

    def _prepare(self, problem: Problem, fit: Mapping[str, Any]) -> Predictors:
        problem.refuse_infinite(self.axes)
        trained = replace(problem, wanted=problem.wanted & (fit["lead_rows"] > 0))
        predictors = Predictors.of(trained, self.axes, fit, self.settings)
        if not predictors.count.any():
            raise InputError(
                f"the sisters have no values in the predict period, {span(self.axes.issues)}; "
                "choose another",
                Status.NO_DATA,
            )
        return predictors

    def _auxiliary(
        self, predictors: Predictors, fit: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The auxiliary quantiles (sister, issue, lead, quantile), and the dry probability."""
        settings, design = self.settings, self.settings.design
        seasons = at_seasons(fit["climatology"], self.axes.season) if "climatology" in fit else None
        columns = predictors.columns(seasons, self.has_first_lead)
        auxiliary = np.full((*predictors.sisters.shape, len(design.probabilities)), np.nan)
        dry = np.full(predictors.mean.shape, np.nan)
        for lead in np.flatnonzero(fit["lead_rows"]):
            at = ... if learns_across_leads(settings) else lead
            state = {name: np.asarray(fit[name])[at] for name in settings.layout}
            own = as_floats(columns[..., lead])
            error = settings.model.predict_sisters(state, own, design, each=False)
            error = np.sort(error, axis=1) if settings.crossing == "sort" else error
            bands = settings.transform.backward(own[:, :1] - error[:, ::-1], fit["offset"])
            auxiliary[:, :, lead] = bands.transpose(0, 2, 1)
            dry_state = {name: fit[name][lead] for name in DRY_LAYOUT}
            dry[:, lead] = dry_probability(dry_state, predictors.for_dry(int(lead)))
        auxiliary[:, predictors.count == 0] = np.nan
        is_dry = design.probabilities <= dry[..., None]
        return np.minimum(auxiliary, 0, out=auxiliary, where=is_dry), dry

    def _mix_distributions(self, auxiliary: np.ndarray, predictors: Predictors) -> np.ndarray:
        """Quantiles (issue, lead, quantile) of the mean of the members' distributions."""
        from scipy.special import ndtri

        probabilities = self.settings.design.probabilities
        if self.settings.shared_error_quantiles:
            auxiliary = auxiliary + (predictors.members - predictors.mean)[..., None]
        each = np.sort(auxiliary, axis=-1)
        rows = as_floats(each.reshape(len(each), -1, len(probabilities)).transpose(0, 2, 1))
        return mixture_quantiles(rows, probabilities, ndtri(probabilities)).T.reshape(
            each.shape[1:]
        )
