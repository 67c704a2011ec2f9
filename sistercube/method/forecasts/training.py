"""Learn the errors of an archive: one error model for each lead time, or one across them all."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.arrays import as_array
from sistercube.cube.forecasts import at_valid_times, lead_label
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    QUANTILE,
    SISTER,
    TIME,
    describe,
    is_lazy,
    listing,
)
from sistercube.cube.periods import PeriodLike, period_text
from sistercube.cube.probabilities import quantile_coordinate
from sistercube.cube.problems import Output, first_outcome, map_problems, problem_coords
from sistercube.cube.seeds import key, repetition_labels
from sistercube.cube.time import time_step, water_years
from sistercube.cube.transforms import OFFSET_SHARE
from sistercube.error_models import Context, ErrorModel, Sample, State
from sistercube.error_models.learning.river_predictors import OF_CLIMATOLOGY
from sistercube.errors import InputError, Status, warn
from sistercube.method import equations, findings
from sistercube.method.dry import DRY_LAYOUT, learn_dry
from sistercube.method.forecasts.archive import (
    Archive,
    Axes,
    Problem,
    align_gauge,
    mark_period,
    select_issues,
    station_dims,
)
from sistercube.method.forecasts.climatology import CLIMATOLOGY, learn_climatology
from sistercube.method.forecasts.layouts import Forecasts
from sistercube.method.forecasts.predictors import Predictors
from sistercube.method.forecasts.screening import SCREENING_LAYOUT, screen_archive
from sistercube.method.inputs import COVARIATE, as_floats, named_covariates, outcome_of
from sistercube.method.settings import FitOptions, Settings, choose_settings
from sistercube.method.training_summary import FACTS, describe_facts

#: However many lead times they have, fewer issues than this teach nothing.
_FEWEST_ISSUES = 10


def fit_forecasts(
    given: Any, observed: Any, covariates: Any, period: PeriodLike, options: FitOptions
) -> tuple[xr.Dataset, Settings]:
    """Do the work of `fit` for forecasts: the fit's Dataset, and its settings."""
    step = time_step(as_array(observed, "observed", "the observations"))
    if step is None:
        raise InputError("there is one observation, too few", Status.TOO_FEW_OBSERVATIONS)
    forecasts, named = Forecasts.parse(given, step), named_covariates(covariates)
    sisters = forecasts.sisters
    observed = align_gauge(observed, sisters)
    at_valid_times(observed, sisters, "the observations", "the sisters")  # Refuses other stamps.
    context = Context(tuple(named), step.per_year, dated=True, forecasts=True)
    options = _for_exchangeable_members(options, context)
    settings = choose_settings(options, sisters, observed, named, step)
    shared, dims = settings.variant == "mean", station_dims(sisters)
    settings = replace(settings, shared_error_quantiles=shared, sister_dims=dims)
    wanted = forecasts.mark(period, "train period")
    archive = select_issues(sisters, observed, named, wanted, settings)
    return _learn(
        _hide_later_observations(archive, period), settings, period_text(period)
    ), settings


def _learn(archive: Archive, settings: Settings, period: str) -> xr.Dataset:
    """Train each problem, and gather the fit's Dataset."""
    sisters, before = archive.sisters, outcome_of(archive.sisters)
    labels = sisters[SISTER].values.astype(str)
    learnt = map_problems(
        _Trainer(settings, archive.axes, labels, period),
        {
            "problem": archive.fields(before["status"]),
            "repetition": repetition_labels(sisters, archive.observed),
        },
        _outputs(settings, archive.axes),
        problems=archive.problems,
        explain=True,
        problems_per_task=1,
    )
    told = findings.with_warnings(learnt["findings"], "train", settings.units)
    added = {name: array.variable for name, array in first_outcome(before, learnt).items()}
    coords = {dim: sisters[dim].variable for dim in (SISTER, ISSUE_TIME, LEAD_TIME)}
    coords[QUANTILE] = quantile_coordinate(settings.design.probabilities)
    dataset = describe_facts(learnt.assign(added | {"findings": told.variable}), settings)
    dataset["trained"].attrs = describe("the forecast was used in training")
    dataset.attrs = {"title": "sistercube fit", "content": "fit", "settings": settings.to_json()}
    dataset = dataset.assign_coords(coords)
    warn_of_untrained_leads(dataset)
    return dataset


def learns_across_leads(settings: Settings) -> bool:
    """Whether one error model serves all lead times. Otherwise its state is over `lead_time`."""
    return LEAD_TIME in settings.error_model.learns_across


def warn_of_untrained_leads(fit: xr.Dataset) -> None:
    """Warn of lead times without an error model, where that can be seen without computing."""
    if is_lazy(fit):
        return
    untrained = (fit["lead_rows"] == 0) & (fit["status"] == Status.OK)
    leads = fit.indexes[LEAD_TIME][untrained.any(fit["status"].dims).values]
    if len(leads):
        warn(
            f"the lead times {listing(map(lead_label, leads))} have too few forecasts with an "
            "observation in the train period, and get no bands; lengthen it, or leave them out"
        )


def _for_exchangeable_members(options: FitOptions, context: Context) -> FitOptions:
    """Only the variants that do not tell members apart, and no fewer predictors than are needed."""
    model: ErrorModel = options.error_model
    if others := [dim for dim in model.learns_across if dim != LEAD_TIME]:
        raise InputError(
            f"the error model {model.name!r} learns across {others[0]}, and takes no forecasts by "
            "issue_time; choose 'forecast' (--error-model forecast)"
        )
    variant = options.variant
    if variant is None:
        variant = next((one for one in ("mean", 2) if one in model.variants), model.variants[0])
    if str(variant) in ("1", "3"):
        raise InputError(
            f"variant {variant} tells sisters apart, and the members of forecasts are "
            "exchangeable; choose 'mean' or 2, or leave it out (--variant)"
        )
    predictors = options.predictors
    if predictors is not None and model.learns_across:
        added = [predictors] if isinstance(predictors, str) else predictors
        predictors = [*model.predictors(context), *added]
    return replace(options, variant=variant, predictors=predictors)


def _hide_later_observations(archive: Archive, period: PeriodLike) -> Archive:
    """Keep the observations in the period, and those before it for climatology and for update."""
    inside = mark_period(period, archive.axes.time, archive.sisters, "train period").variable
    observed = archive.observed.variable.where(inside | (inside.cumsum(TIME) == 0))
    coords = problem_coords(archive.problems, archive.observed)
    return replace(archive, observed=xr.DataArray(observed, coords))


def _needs_climatology(settings: Settings) -> bool:
    return not set(OF_CLIMATOLOGY).isdisjoint(settings.predictors)


def _outputs(settings: Settings, axes: Axes) -> dict[str, Output]:
    def by_lead(layout: Mapping[str, Output]) -> dict[str, Output]:
        leads = {LEAD_TIME: len(axes.lead)}
        return {name: replace(one, sizes={**leads, **one.sizes}) for name, one in layout.items()}

    return {
        **FACTS,
        **SCREENING_LAYOUT,
        **by_lead({**DRY_LAYOUT, "lead_rows": Output(dtype="int32")}),
        **(settings.layout if learns_across_leads(settings) else by_lead(settings.layout)),
        **({"climatology": CLIMATOLOGY} if _needs_climatology(settings) else {}),
        "offset": Output(),
        "covariate_mean": Output({COVARIATE: len(settings.covariates)}),
        "trained": Output({ISSUE_TIME: len(axes.issues), LEAD_TIME: len(axes.lead)}, bool),
    }


@dataclass(frozen=True)
class _Trainer:
    """The task that trains one problem."""

    settings: Settings
    axes: Axes
    labels: np.ndarray
    period: str

    def __call__(self, problem: Problem, repetition: Any) -> dict[str, Any]:
        if problem.status != Status.OK:
            return {}
        settings, axes = self.settings, self.axes
        problem.refuse_infinite(axes)
        target = problem.target(axes)
        rows = self._count_rows(~np.isnan(target))
        facts = self._summarise_observations(problem, target)
        predictors = Predictors.of(problem, axes, facts, settings)
        facts |= self._summarise_members(predictors, target) | {"lead_rows": rows}
        facts |= screen_archive(predictors, self.labels)
        if facts["floor"] == 0:
            dry = {k: learn_dry(predictors.for_dry(k), target[:, k]) for k in range(len(rows))}
            facts |= _stack_leads(dry, DRY_LAYOUT, len(rows))

        year, seasons = water_years(axes.issues, settings.water_year_start), None
        if _needs_climatology(settings):
            table, seasons = learn_climatology(predictors.gauge, axes, year, settings)
            facts["climatology"] = table
        columns = predictors.columns(seasons)
        observed = np.where(np.isnan(target), np.nan, predictors.gauge[axes.position])
        error = equations.errors(predictors.sisters, observed)
        seed = key(settings.seed, "error model", repetition) % 2**31
        if learns_across_leads(settings):
            columns, error = columns.reshape(*columns.shape[:2], -1), error.reshape(len(error), -1)
            return facts | self._train(columns, error, year.repeat(len(rows)), seed)
        states = {
            k: self._train(columns[..., k], error[..., k], year, seed)
            for k in np.flatnonzero(rows).tolist()
        }
        return facts | _stack_leads(states, settings.layout, len(rows))

    def _train(
        self, columns: np.ndarray, error: np.ndarray, year: np.ndarray, seed: int
    ) -> dict[str, Any]:
        sample = Sample(self.settings.design, as_floats(columns), as_floats(error), year, seed)
        return dict(self.settings.model.train(sample))

    def _count_rows(self, usable: np.ndarray) -> np.ndarray:
        """How many issues each lead time is trained on; 0 if they are too few."""
        rows, fewest = usable.sum(axis=0), self.settings.design.fewest_rows
        if learns_across_leads(self.settings):
            fewest = max(_FEWEST_ISSUES, math.ceil(fewest / (np.count_nonzero(rows) or 1)))
        if rows.max() < fewest:
            raise InputError(
                f"the train period {self.period} has {rows.max()} issues with an observation in "
                f"it, where at least {fewest} are needed; lengthen it, or check the observations",
                Status.TOO_FEW_OBSERVATIONS if rows.any() else Status.NO_DATA,
            )
        return rows if learns_across_leads(self.settings) else rows * (rows >= fewest)

    def _summarise_observations(self, problem: Problem, target: np.ndarray) -> dict[str, Any]:
        usable = ~np.isnan(target)
        covariates = problem.covariates[:, usable].astype(float)
        known = ~np.isnan(covariates)
        return {
            "n_observed": len(np.unique(self.axes.position[usable])),
            "training_maximum": target[usable].max(),
            "offset": OFFSET_SHARE * np.abs(target[usable]).mean() or 1.0,
            "covariate_mean": covariates.sum(1, where=known) / np.maximum(known.sum(1), 1),
            "trained": usable,
        }

    def _summarise_members(self, predictors: Predictors, target: np.ndarray) -> dict[str, Any]:
        usable, floor = ~np.isnan(target), self.settings.floor
        if floor == "auto":
            floor = None if (target < 0).any() or (predictors.members < 0).any() else 0.0
        return {
            "n_missing": len(np.unique(self.axes.position[(predictors.count > 0) & ~usable])),
            "floor": np.nan if floor is None else floor,
            "sister_minimum": predictors.mean[usable].min(),
            "sister_maximum": predictors.mean[usable].max(),
        }


def _stack_leads(
    states: Mapping[int, State], layout: Mapping[str, Output], leads: int
) -> dict[str, np.ndarray]:
    """The states of some lead times along a new first axis, and blank at the others."""
    stacked = {name: one.blank((leads, *one.sizes.values())) for name, one in layout.items()}
    for lead, state in states.items():
        for name, value in state.items():
            stacked[name][lead] = value
    return stacked
