"""Where the observations fell: against each quantile, and outside a band."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import QUANTILE, TIME
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Output
from sistercube.scores.inputs import Prediction, described, level_position, paired

_NAMES = {
    "below": ("share of observations below the quantile", "1"),
    "at_or_below": ("share of observations at or below the quantile", "1"),
}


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
    pairs = paired(prediction, observed)
    outputs = dict.fromkeys(_NAMES, Output({QUANTILE: len(pairs.probabilities)}))
    return described(pairs.map_series(_shares, outputs), _NAMES)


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
        One row a miss, problem by problem and in order of time: `time`, any further dimension,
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
    pairs = paired(prediction, observed)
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
    return pd.DataFrame(
        {
            TIME: labels.pop(TIME),
            **labels,
            "level": levels[at],
            "observed": value[found],
            "lower": low[found],
            "upper": high[found],
            "side": np.where(value[found] > high[found], "above", "below"),
            "distance": distance[found],
        }
    )
