"""The distribution of the observations in each season, as a predictor of forecasts."""

import numpy as np

from sistercube.cube.problems import Output
from sistercube.cube.time import water_years, year_fraction
from sistercube.error_models.learning.river_predictors import OF_CLIMATOLOGY
from sistercube.error_models.learning.table import KNOTS
from sistercube.method.forecasts.archive import Axes
from sistercube.method.settings import Settings

_SEASONS = 36
#: A season's climatology takes the observations within this share of a year, 15 days.
_WINDOW = 0.042
#: Fewer years than this do not show a season, and the whole record stands in for it.
_FEWEST_YEARS = 3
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

    ``observed`` is transformed and lies along `Axes.time`. ``year`` is each issue's water year.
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
