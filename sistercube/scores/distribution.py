"""A distribution from a few quantiles: straight lines between them, and nothing beyond."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import check_units, match_problems, match_time
from sistercube.cube.forecasts import at_valid_times, is_forecast
from sistercube.cube.names import QUANTILE, TIME, describe, in_order
from sistercube.cube.problems import Output
from sistercube.cube.time import checked_time
from sistercube.errors import InputError
from sistercube.scores.inputs import (
    PREDICTION,
    Prediction,
    bands_of,
    pair_up,
    selected_dims,
    set_attrs,
)


def crps(prediction: Prediction, observed: Any) -> xr.DataArray:
    """The mean continuous ranked probability score, approximated from the quantiles.

    It is the exact CRPS of the distribution that runs straight from each quantile to the next and
    puts the tails' probability on the outermost two. Crossed quantiles are sorted first. Compare
    predictions only on the same probabilities.

    Parameters
    ----------
    prediction, observed
        As for `score`.

    Returns
    -------
    xarray.DataArray
        In the data's units, over any further dimensions; lazy if any input is.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> bands = xr.DataArray([[1.0, 3.0]], coords={"time": [0], "quantile": [0.25, 0.75]})
    >>> round(float(sc.crps(bands, xr.DataArray([2.0], dims="time"))), 4)
    0.2917
    """
    pairs = pair_up(prediction, observed)
    function = partial(_crps, probabilities=pairs.probabilities)
    name = "mean continuous ranked probability score"
    scores = pairs.map_series(function, {"crps": Output()})
    return set_attrs(scores, {"crps": (name, pairs.units)})["crps"]


def _crps(
    bands: np.ndarray, observed: np.ndarray, scored: np.ndarray, *, probabilities: np.ndarray
) -> dict[str, float]:
    return {"crps": mean_crps(bands[scored], observed[scored], probabilities)}


def mean_crps(bands: np.ndarray, observed: np.ndarray, probabilities: np.ndarray) -> float:
    """Twice the integral over p of the pinball loss, max(excess, 0) − p · excess."""
    if np.isinf(bands).any():
        return np.inf
    excess = np.pad(np.sort(bands, axis=1) - observed[:, None], ((0, 0), (1, 1)), mode="edge")
    first, last = excess[:, :-1], excess[:, 1:]
    start, end = np.r_[0, probabilities], np.r_[probabilities, 1]
    crosses = (first < 0) & (last > 0)
    positive = np.maximum(first, 0) + np.maximum(last, 0)
    positive[crosses] *= last[crosses] / (last - first)[crosses]
    weighted = (2 * start + end) * first + (start + 2 * end) * last
    return float(np.mean((positive - weighted / 3) @ (end - start)))


def median_of(bands: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The median of bands over (..., quantile), interpolated where it is not among them."""
    position = np.interp(0.5, probabilities, np.arange(len(probabilities)))
    low, share = int(position), position % 1
    return (1 - share) * bands[..., low] + share * bands[..., low + 1] if share else bands[..., low]


def exceedance_probability(
    prediction: Prediction, threshold: float | Sequence[float] | xr.DataArray
) -> xr.DataArray:
    """The probability, at each step, that the true value is strictly above a threshold.

    It is interpolated linearly between the quantiles. They say nothing of what lies beyond the
    outermost, so the result stops there: with the default levels, 0.005 means "at most 0.005"
    and 0.995 "at least 0.995". Where several quantiles equal the threshold, as on a zero floor,
    the highest of them counts. A threshold of zero gives the probability that the river flows,
    from the prediction's `dry_probability` if the river ran dry in training.

    Parameters
    ----------
    prediction
        The result of `Fit.predict`, or any DataArray over (time, quantile, ...).
    threshold
        In the data's units: a number; several, which give the dimension `threshold`; or a
        DataArray, such as one warning level a station, matched by label.

    Returns
    -------
    xarray.DataArray
        Over (time, ...), or the forecasts' (issue_time, lead_time, ...); NaN where there is no
        band or no threshold; lazy if any input is.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> bands = xr.DataArray([[0.0, 0.0, 4.0]], coords={"time": [0], "quantile": [0.1, 0.5, 0.9]})
    >>> sc.exceedance_probability(bands, [0, 3, 50]).values.round(6)
    array([[0.5, 0.2, 0.1]])
    """
    bands = bands_of(prediction, companions=["dry_probability"])
    if bands.chunks is not None:
        bands = bands.chunk({QUANTILE: -1})
    dry = bands.coords.get("dry_probability")
    bands = bands.drop_vars("dry_probability", errors="ignore")
    probability = xr.apply_ufunc(
        partial(_exceedance, probabilities=bands[QUANTILE].values),
        bands,
        _threshold(threshold, bands),
        0.0 if dry is None else dry.variable,
        input_core_dims=[[QUANTILE], [], []],
        join="exact",
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs="override",  # Those of the coordinates.
    )
    probability = probability.squeeze(selected_dims(prediction))
    probability.attrs = describe("probability of exceeding the threshold", "1")
    return in_order(probability).rename("exceedance_probability")


def _threshold(given: Any, bands: xr.DataArray) -> xr.DataArray:
    what = "the threshold"
    values = given if isinstance(given, xr.DataArray) else np.asarray(given)
    if values.dtype.kind not in "fiu" or (values is not given and values.ndim > 1):
        raise InputError(
            f"{what} must be a number, a list of numbers or a DataArray, not {given!r}"
        )
    if not isinstance(given, xr.DataArray):
        dims = ("threshold",)[: values.ndim]
        label = xr.Variable(dims, values, describe("threshold", bands.attrs.get("units")))
        return xr.DataArray(values, dims=dims, coords={"threshold": label})
    if QUANTILE in given.dims:
        raise InputError(f"{what} has a 'quantile' dimension; rename it, as to 'threshold'")
    check_units(given.attrs.get("units"), bands.attrs.get("units"), what, PREDICTION)
    given = match_problems(given, bands, what, PREDICTION).reset_coords(drop=True)
    if TIME in given.dims and is_forecast(bands):
        return at_valid_times(given, bands, what, PREDICTION).drop_vars(TIME)
    if TIME in given.dims:
        return match_time(checked_time(given, what), bands, what, PREDICTION)
    return given


def _exceedance(
    bands: np.ndarray, threshold: np.ndarray, dry: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    bands, threshold = np.sort(bands, axis=-1), np.asarray(threshold, dtype=float)
    missing = np.isnan(bands[..., -1]) | np.isnan(threshold)
    reached = np.full(missing.shape, probabilities[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        for at, step in enumerate(np.diff(probabilities)):
            low, high = bands[..., at], bands[..., at + 1]
            part = np.nan_to_num((threshold - low) / (high - low), posinf=0, neginf=0).clip(0, 1)
            reached += step * np.where(threshold >= high, 1, part)
    reached = np.where(threshold > 0, np.fmax(reached, dry), reached)
    reached = np.where((threshold <= 0) & (dry > 0), dry * (threshold == 0), reached)
    return np.where(missing, np.nan, 1 - reached)
