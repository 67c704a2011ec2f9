"""Where the bands held: by quantile, by flow class, season and year, and step by step."""

from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.forecasts import is_forecast
from sistercube.cube.names import ISSUE_TIME, LEVEL, QUANTILE, TIME, describe, in_order
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Output
from sistercube.cube.time import is_dated, water_years
from sistercube.errors import InputError
from sistercube.scores.distribution import median_of
from sistercube.scores.inputs import (
    Prediction,
    level_coordinate,
    level_position,
    pair_up,
    set_attrs,
)
from sistercube.scores.intervals import BY_LEVEL, mean_scores, score_names

FLOW_CLASSES = ("low", "medium", "high", "flood")
#: The shares of steps at which one flow class ends and the next begins.
FLOW_EDGES = (0.25, 0.75, 0.95)
SEASONS = ("DJF", "MAM", "JJA", "SON")
_SHARES = {
    "below": ("share of observations below the quantile", "1"),
    "at_or_below": ("share of observations at or below the quantile", "1"),
}


def coverage_by(
    prediction: Prediction,
    observed: Any,
    *,
    by: Literal["flow", "season", "year"] = "flow",
    water_year_start: int = 1,
) -> xr.Dataset:
    """Coverage, width and interval score within each flow class, season or year.

    Flow classes follow the predicted median, not the observation. Days picked for their high
    observation would lie above even a perfect band too often.

    Parameters
    ----------
    prediction, observed
        As for `score`.
    by
        ``"flow"`` gives the dimension `flow_class`: ``low`` (the lowest 25 % of each problem's
        predicted medians), ``medium`` (to 75 %), ``high`` (to 95 %) and ``flood``. Equal medians
        share the lower class. ``"season"`` gives `season`: DJF, MAM, JJA and SON. ``"year"``
        gives `year`; undated steps are cut into ten equal blocks.
    water_year_start
        The month in which a year starts. A year is named for the calendar year it ends in.

    Returns
    -------
    xarray.Dataset
        `coverage`, `below`, `above`, `width` and `interval_score` over (level, group, ...), with
        `n_observed` for each group, and `status`. An empty group holds NaN.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, sistercube as sc
    >>> time = pd.date_range("2001-12-30", periods=4)
    >>> bands = xr.DataArray([[1.0, 3.0]] * 4, coords={"time": time, "quantile": [0.05, 0.95]})
    >>> observed = xr.DataArray([2.0, 2.0, 2.0, 9.0], coords={"time": time})
    >>> sc.coverage_by(bands, observed, by="year")["coverage"].sel(level=0.9).values
    array([1. , 0.5])
    """
    pairs = pair_up(prediction, observed)
    coordinate, groups = _groups(by, pairs.times, water_year_start)
    ends, sizes = intervals(pairs.probabilities), {str(coordinate.dims[0]): coordinate.size}
    outputs = dict.fromkeys(BY_LEVEL, Output({LEVEL: len(ends[0])} | sizes))
    outputs["n_observed"] = Output(sizes, "int32")
    settings: dict[str, Any] = {"probabilities": pairs.probabilities, "ends": ends}
    scores = pairs.map_series(
        partial(_score_groups, count=coordinate.size, **settings),
        outputs,
        coords={LEVEL: level_coordinate(ends[0]), coordinate.dims[0]: coordinate},
        groups=None if groups is None else pairs.by_step(groups),
    )
    return in_order(set_attrs(scores, score_names(pairs.units)))


def flow_classes(median: np.ndarray) -> np.ndarray:
    """Each step's position in `FLOW_CLASSES`, from the predicted median; −1 without a band."""
    held = ~np.isnan(median)
    edges = np.quantile(median[held], FLOW_EDGES, method="inverted_cdf")
    return np.where(held, np.searchsorted(edges, median), -1)


def seasons(time: Any) -> np.ndarray:
    """Each date's position in `SEASONS`."""
    return np.asarray(time.month) % 12 // 3


def _groups(by: str, time: Any, start: int) -> tuple[xr.Variable, np.ndarray | None]:
    if by == "flow":
        attrs = describe("class of the predicted median")
        return xr.Variable("flow_class", list(FLOW_CLASSES), attrs), None
    if by == "season":
        if not is_dated(time):
            raise InputError("seasons need dates, and time is undated; use by='flow' or by='year'")
        return xr.Variable("season", list(SEASONS), describe("season")), seasons(time)
    if by != "year":
        raise InputError(f"by={by!r} is not known; use 'flow', 'season' or 'year'")
    if start not in range(1, 13):
        raise InputError(f"water_year_start is {start!r}; give a month from 1 to 12")
    years, groups = np.unique(water_years(time, int(start)), return_inverse=True)
    name = "year" if start == 1 else f"water year, starting in month {start}"
    return xr.Variable("year", years, describe(name if is_dated(time) else "block")), groups


def _score_groups(
    bands: np.ndarray,
    observed: np.ndarray,
    scored: np.ndarray,
    groups: np.ndarray | None = None,
    *,
    count: int,
    probabilities: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> dict[str, Any]:
    if groups is None:
        groups = flow_classes(median_of(bands, probabilities))
    each = [
        mean_scores(bands[chosen], observed[chosen], probabilities=probabilities, ends=ends)
        for chosen in (scored & (groups == group) for group in range(count))
    ]
    names = (*BY_LEVEL, "n_observed")
    return {name: np.stack([scores[name] for scores in each], axis=-1) for name in names}


def reliability(prediction: Prediction, observed: Any) -> xr.Dataset:
    """How often the observations fell below each quantile.

    The quantile for p is reliable if ``below <= p <= at_or_below``. The two shares differ only
    where observations equal the quantile, as zero flows do on a zero floor.

    Parameters
    ----------
    prediction, observed
        As for `score`.

    Returns
    -------
    xarray.Dataset
        The shares `below` and `at_or_below` over (quantile, ...), `n_observed` and `status`.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> bands = xr.DataArray([[0.0, 3.0]] * 4, coords={"time": range(4), "quantile": [0.25, 0.75]})
    >>> shares = sc.reliability(bands, xr.DataArray([0.0, 0.0, 2.0, 4.0], dims="time"))
    >>> shares["below"].values, shares["at_or_below"].values
    (array([0.  , 0.75]), array([0.5 , 0.75]))
    """
    pairs = pair_up(prediction, observed)
    outputs = dict.fromkeys(_SHARES, Output({QUANTILE: len(pairs.probabilities)}))
    return set_attrs(pairs.map_series(_shares, outputs), _SHARES)


def _shares(bands: np.ndarray, observed: np.ndarray, scored: np.ndarray) -> dict[str, Any]:
    bands, values = bands[scored], observed[scored, None]
    return {"below": (values < bands).mean(axis=0), "at_or_below": (values <= bands).mean(axis=0)}


def misses(prediction: Prediction, observed: Any, *, level: float | None = None) -> pd.DataFrame:
    """The steps at which the observation lay outside a band, as a table. This computes.

    Parameters
    ----------
    prediction, observed
        As for `score`.
    level
        The band. By default, the one nearest to 0.9.

    Returns
    -------
    pandas.DataFrame
        One row a miss, problem by problem and in order of time: `time`, which for forecasts is the
        valid time and is followed by `issue_time`; any further dimension;
        `level`, `observed`, the band's `lower` and `upper` ends, the `side` (``"below"`` or
        ``"above"``) and the `distance` from the band, in the data's units.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> bands = xr.DataArray([[1.0, 3.0]] * 3, coords={"time": range(3), "quantile": [0.05, 0.95]})
    >>> sc.misses(bands, xr.DataArray([0.5, 2.0, 7.0], dims="time"))
       time  level  observed  lower  upper   side  distance
    0     0    0.9       0.5    1.0    3.0  below       0.5
    1     2    0.9       7.0    1.0    3.0  above       4.0
    """
    pairs = pair_up(prediction, observed)
    levels, lower, upper = intervals(pairs.probabilities)
    at = level_position(levels, level)
    series = xr.Dataset(
        {
            "observed": pairs.observed.reset_coords(drop=True),
            "lower": pairs.bands.isel({QUANTILE: lower[at]}).reset_coords(drop=True),
            "upper": pairs.bands.isel({QUANTILE: upper[at]}).reset_coords(drop=True),
        }
    ).compute()
    dims = (*pairs.problems, *pairs.sisters, TIME)
    value, low, high = (array.transpose(*dims).values for array in xr.broadcast(*series.values()))
    distance = np.maximum(low - value, value - high)
    found = np.nonzero((distance > 0) & np.isfinite(value))
    labels = {dim: series[dim].values[where] for dim, where in zip(dims, found, strict=True)}
    when = pairs.labels.variable.set_dims(dict(zip(dims, value.shape, strict=True))).values[found]
    issues = labels.pop(TIME)
    if is_forecast(prediction) and pairs.labels.name == TIME:
        labels = {ISSUE_TIME: issues, **labels}
    return pd.DataFrame(
        {
            str(pairs.labels.name): when,
            **labels,
            "level": levels[at],
            "observed": value[found],
            "lower": low[found],
            "upper": high[found],
            "side": np.where(value[found] > high[found], "above", "below"),
            "distance": distance[found],
        }
    )
