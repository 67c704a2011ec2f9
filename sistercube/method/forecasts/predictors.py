"""The predictors of forecasts, from nothing that was unknown when they were issued.

Operations on the sister and on covariates run along the lead time, and those on observations along
the gauge's record. The `error` is the first lead time's forecast less the latest observation.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sistercube.cube.problems import Output
from sistercube.cube.time import water_years, year_fraction
from sistercube.error_models.learning.river_predictors import LEAD, OF_CLIMATOLOGY, OF_ENSEMBLE
from sistercube.error_models.learning.table import KNOTS
from sistercube.error_models.updating import MOST_OVERDUE, OVERDUE, is_error_predictor, latest_known
from sistercube.method.dry import DryPredictors
from sistercube.method.forecasts.archive import Axes, Problem
from sistercube.method.inputs import as_floats, refuse_infinite
from sistercube.method.predictors import apply_operations, reach, season_sources
from sistercube.method.settings import Settings

_SEASONS = 36
#: A season's climatology takes the observations within this share of a year, 15 days.
_WINDOW = 0.042
#: Fewer years than this do not show a season, and the whole record stands in for it.
_FEWEST_YEARS = 3
#: Running means of the observations reach across a gap of so many steps.
_BRIDGED = 7
CLIMATOLOGY = Output({"season": _SEASONS, "climatology_statistic": len(OF_CLIMATOLOGY)})


def summarise_samples(values: np.ndarray) -> np.ndarray:
    """The mean, deviation and `KNOTS` quantiles of samples along the first axis, NaN aside."""
    ordered = np.sort(values, axis=0)
    count = np.count_nonzero(~np.isnan(ordered), axis=0)
    mean = np.nansum(ordered, axis=0) / np.where(count > 0, count, np.nan)
    deviation = np.sqrt(np.nansum((ordered - mean) ** 2, axis=0) / np.maximum(count - 1, 1))
    rank = np.multiply.outer(KNOTS, np.maximum(count - 1, 0))
    low, high = (
        np.take_along_axis(ordered, end(rank).astype(int), 0) for end in (np.floor, np.ceil)
    )
    return np.concatenate([[mean, deviation], low + rank % 1 * (high - low)])


def learn_climatology(
    observed: np.ndarray, axes: Axes, year: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Climatology as `CLIMATOLOGY`, and at each (statistic, issue, lead) without its own year.

    ``observed`` is transformed, and ``year`` is each issue's water year.
    """
    present = ~np.isnan(observed)
    values, season = observed[present], year_fraction(axes.time)[present]
    years = water_years(axes.time, settings.water_year_start)[present]
    windows = []
    for middle in np.arange(_SEASONS) / _SEASONS:
        near = np.flatnonzero(np.abs((season - middle + 0.5) % 1 - 0.5) <= _WINDOW)
        windows.append(near if len(np.unique(years[near])) >= _FEWEST_YEARS else None)

    def table(left_out: int | None) -> np.ndarray:
        others = years != left_out
        whole = summarise_samples(values) if any(near is None for near in windows) else None
        return np.array(
            [whole if at is None else summarise_samples(values[at[others[at]]]) for at in windows]
        )

    held_out = np.empty((len(OF_CLIMATOLOGY), *axes.season.shape))
    for own in np.unique(year):
        held_out[:, year == own] = at_seasons(table(own), axes.season[year == own])
    return table(None), held_out


def at_seasons(climatology: np.ndarray, season: np.ndarray) -> np.ndarray:
    """A `CLIMATOLOGY` at some fractions of the year, along a new first axis."""
    middles = np.arange(_SEASONS) / _SEASONS
    return np.array([np.interp(season, middles, column, period=1) for column in climatology.T])


@dataclass(frozen=True)
class Predictors:
    """One problem's predictors. All but ``gauge`` and ``observed`` are over (..., issue, lead).

    ``sisters`` are those whose errors are learnt: the members or their ``mean``. They, ``gauge``
    and ``sources`` are transformed. ``latest`` is the position of the latest known observation.
    """

    settings: Settings
    axes: Axes
    mean: np.ndarray
    sisters: np.ndarray
    observed: np.ndarray
    gauge: np.ndarray
    latest: np.ndarray
    overdue: np.ndarray
    sources: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls,
        problem: Problem,
        members: np.ndarray,
        axes: Axes,
        facts: Mapping[str, Any],
        settings: Settings,
    ) -> "Predictors":
        """``facts`` holds the fit's `offset` and `covariate_mean`. Climatology is added later."""
        refuse_infinite(problem.observed, axes.time, "the observations")
        observed, forward = problem.observed.astype(float), settings.transform.forward
        count = np.count_nonzero(~np.isnan(members), axis=0)
        mean = np.nansum(members, axis=0) / np.where(count > 0, count, np.nan)
        sisters = forward(mean[None] if settings.variant == "mean" else members, facts["offset"])
        sources = {LEAD: np.broadcast_to(axes.lead, mean.shape), **season_sources(axes.season)}
        for name, values, usual in zip(
            settings.covariates, problem.covariates, facts["covariate_mean"], strict=True
        ):
            sources[name] = np.where(np.isnan(values), usual, values)
        if set(OF_ENSEMBLE) & set(settings.predictors):
            summary = summarise_samples(forward(members, facts["offset"]))
            sources.update(zip(OF_ENSEMBLE, summary, strict=True))
        latest, overdue = latest_known(observed, axes.number, axes.due)
        # Stamps need not fall on the times of issue, and months differ in length.
        overdue = np.floor(overdue + 0.1)
        gauge = forward(observed, facts["offset"])
        return cls(settings, axes, mean, sisters, observed, gauge, latest, overdue, sources)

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
        mean, season, latest = self.mean[:, lead], self.axes.season[:, lead], self.latest[:, lead]
        if not self.settings.update:
            return DryPredictors(mean, season)
        known = np.where(latest < 0, np.nan, self.observed[latest])
        return DryPredictors(mean, season, known, self.overdue[:, lead])
