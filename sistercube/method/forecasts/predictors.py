"""The predictors of forecasts, from nothing that was unknown when they were issued.

Operations on the sister and on covariates run along the lead time, and those on observations along
the gauge's record. The `error` is the first lead time's forecast less the latest observation.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sistercube.error_models.learning.river_predictors import LEAD, OF_CLIMATOLOGY, OF_ENSEMBLE
from sistercube.error_models.updating import MOST_OVERDUE, OVERDUE, is_error_predictor, latest_known
from sistercube.method.dry import DryPredictors
from sistercube.method.forecasts.archive import Axes, Problem
from sistercube.method.forecasts.climatology import summarise_samples
from sistercube.method.inputs import as_floats
from sistercube.method.predictors import apply_operations, reach, season_sources
from sistercube.method.settings import Settings

#: Running means of the observations reach across a gap of so many steps.
_BRIDGED = 7


@dataclass(frozen=True)
class Predictors:
    """What one problem's predictors are made from.

    ``observed`` and its transformed ``gauge`` lie along `Axes.time`, and the others over (...,
    issue, lead). The ``members``, with their ``count`` and ``mean``, are NaN outside the period.
    ``sisters`` are those whose errors are learnt, the members or their mean; they and ``sources``
    are transformed. ``latest`` is the position of the latest known observation.
    """

    settings: Settings
    axes: Axes
    members: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    sisters: np.ndarray
    observed: np.ndarray
    gauge: np.ndarray
    latest: np.ndarray
    overdue: np.ndarray
    sources: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls, problem: Problem, axes: Axes, facts: Mapping[str, Any], settings: Settings
    ) -> "Predictors":
        """``facts`` holds the fit's `offset` and `covariate_mean`. Climatology is added later."""
        forward = partial(settings.transform.forward, offset=facts["offset"])
        members, observed = problem.members.astype(float), problem.observed.astype(float)
        count = np.count_nonzero(~np.isnan(members), axis=0)
        mean = np.nansum(members, axis=0) / np.where(count > 0, count, np.nan)
        sources = {LEAD: np.broadcast_to(axes.lead, mean.shape), **season_sources(axes.season)}
        for name, values, usual in zip(
            settings.covariates, problem.covariates, facts["covariate_mean"], strict=True
        ):
            sources[name] = np.where(np.isnan(values), usual, values)
        if set(OF_ENSEMBLE) & set(settings.predictors):
            sources.update(zip(OF_ENSEMBLE, summarise_samples(forward(members)), strict=True))
        latest, overdue = latest_known(observed, axes.number, axes.due)
        return cls(
            settings,
            axes,
            members=np.where(problem.wanted, members, np.nan),
            count=count * problem.wanted,
            mean=np.where(problem.wanted, mean, np.nan),
            sisters=forward(mean[None] if settings.variant == "mean" else members),
            observed=observed,
            gauge=forward(observed),
            latest=latest,
            # Stamps need not fall on the times of issue, and months differ in length.
            overdue=np.floor(overdue + 0.1),
            sources=sources,
        )

    @cached_property
    def latest_observed(self) -> np.ndarray:
        """The latest known observation (issue, lead); NaN if it is too old to count."""
        return np.where(self.overdue < MOST_OVERDUE, self.observed[self.latest], np.nan)

    def columns(self, climatology: np.ndarray | None, has_first_lead: bool = True) -> np.ndarray:
        """The predictors (sister, predictor, issue, lead), given the climatology at those times."""
        sisters, names = self.sisters, self.settings.predictors
        sources = {**self.sources, "sister": sisters}
        if climatology is not None:
            sources.update(zip(OF_CLIMATOLOGY, climatology, strict=True))
        first = sisters[..., :1] if has_first_lead else np.nan
        sources[OVERDUE] = overdue = np.where(np.isnan(first), MOST_OVERDUE, self.overdue)
        jump = np.diff(self.axes.lead, prepend=0) > 1.5
        columns = np.empty((len(sisters), len(names), *sisters.shape[1:]))
        for position, name in enumerate(names):
            if is_error_predictor(name):
                known = self._from_observations(name, first)
                columns[:, position] = np.where(overdue < MOST_OVERDUE, known, 0)
            elif name in sources:
                columns[:, position] = sources[name]
            else:
                source = sources[name.split(":")[0]]
                series = as_floats(source.reshape(-1, len(jump)))
                columns[:, position] = apply_operations(series, name, jump).reshape(source.shape)
        return columns

    def _from_observations(self, name: str, first: np.ndarray | float) -> np.ndarray:
        """A predictor at the latest observation. An error is taken against ``first`` throughout."""
        present = np.flatnonzero(~np.isnan(self.gauge))
        if not present.size:
            return np.zeros(self.latest.shape)
        gauge, at = self.gauge[present], np.searchsorted(present, self.latest)
        jump = np.diff(self.axes.number[present], prepend=-np.inf) > _BRIDGED + 1.5
        if name.startswith("observed"):
            return apply_operations(gauge[None], name, jump)[0, at]
        steps = np.arange(MOST_OVERDUE - reach([name], 0), 1)
        errors = first - gauge[np.maximum(at + steps[:, None, None, None], 0)]
        series = as_floats(errors.reshape(len(steps), -1).T)
        last = apply_operations(series, name, np.zeros(len(steps), bool))[:, -1]
        return last.reshape(errors.shape[1:])

    def for_dry(self, lead: int) -> DryPredictors:
        """What tells the probability of zero flow at one lead time."""
        mean, season = self.mean[:, lead], self.axes.season[:, lead]
        if not self.settings.update:
            return DryPredictors(mean, season)
        return DryPredictors(mean, season, self.latest_observed[:, lead], self.overdue[:, lead])
