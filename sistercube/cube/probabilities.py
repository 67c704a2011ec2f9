"""Levels of central intervals, and the probabilities of their ends."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from sistercube.cube.names import QUANTILE, describe
from sistercube.errors import InputError

DEFAULT_LEVELS = (0.8, 0.9, 0.95, 0.975, 0.99)
_DIGITS = 10


def rounded(probabilities: Iterable[float] | np.ndarray) -> np.ndarray:
    """Labels rounded so that ``.sel(quantile=0.025)`` finds them."""
    return np.array([round(float(value), _DIGITS) for value in probabilities])


def _fractions(values: Iterable[float] | float, name: str) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float)).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers such as 0.8 and 0.95, not {values!r}") from None
    if array.size == 0:
        raise InputError(f"{name} is empty; give at least one, such as 0.9")
    for value in array:
        if not 1e-9 < value < 1 - 1e-9:
            hint = f"write {value:g} % as {value / 100:g}" if 1 < value < 100 else "0.9 means 90 %"
            raise InputError(f"{name} must lie between 0 and 1, and {value:g} does not; {hint}")
    return array


def probabilities_for(
    levels: Iterable[float] | float | None = None, quantiles: Iterable[float] | float | None = None
) -> np.ndarray:
    """Ascending probabilities that are symmetric, so that 1 − p is found by reversing them.

    ``levels`` give their ends and the median; ``quantiles`` give themselves and their mirrors.
    """
    lower: list[float] = []
    if quantiles is not None:
        given = _fractions(quantiles, "quantiles")
        lower += list(np.minimum(given, 1 - given))
    if levels is not None or quantiles is None:
        given = _fractions(DEFAULT_LEVELS if levels is None else levels, "levels")
        lower += [*((1 - given) / 2), 0.5]
    half = rounded(lower)
    return np.unique(rounded([*half, *(1 - half)]))


def intervals(probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The central levels whose two ends are present, ascending, and the positions of those ends."""
    labels = np.asarray(probabilities, dtype=float)
    # The tolerance lets in labels that were stored in single precision.
    lower, upper = np.nonzero((abs(labels[:, None] + labels - 1) < 1e-7) & (labels < 0.5)[:, None])
    order = np.argsort(-labels[lower])
    lower, upper = lower[order], upper[order]
    return rounded(1 - 2 * labels[lower]), lower, upper


def quantile_coordinate(probabilities: np.ndarray) -> xr.Variable:
    """The `quantile` coordinate."""
    return xr.Variable(QUANTILE, probabilities, describe("non-exceedance probability", "1"))
