"""What an error model learns from, and what it made of it."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sistercube.cube.align import align_observed, match_problems, match_time
from sistercube.cube.names import QUANTILE, SISTER, TIME, listing
from sistercube.cube.periods import PeriodLike, period_mask
from sistercube.cube.probabilities import intervals
from sistercube.errors import InputError
from sistercube.method import Fit
from sistercube.method.inputs import checked_sisters
from sistercube.plot import style
from sistercube.plot.labels import percent, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (style.VERMILION, style.INK, style.GREEN, style.PURPLE, style.ORANGE)
_DASHES = ("-", (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 2)), (0, (1, 1.5)))
_SISTERS = "the sisters"


def training_errors(
    sisters: xr.DataArray,
    observed: Any,
    fit: Fit | Mapping[str, Fit] | None = None,
    *,
    period: PeriodLike = None,
    sister: Hashable | None = None,
    levels: Iterable[float] | float | None = None,
    covariates: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one sister's errors against its predictions, with the fitted error quantiles.

    Where the error model has further predictors, a line is the quantile's median among steps with
    similar predictions.

    Parameters
    ----------
    sisters, observed
        One problem's sisters over (sister, time), and its observations.
    fit
        The fit whose quantiles to draw, or several by name, as in ``{"linear": ..., ...}``.
    period
        The steps to draw. By default those that the fit was trained on, or else all.
    sister
        The sister's label. By default, the first.
    levels
        The intervals whose ends to draw. By default, all.
    covariates
        Those that the fit was trained with.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sistercube as sc
    >>> sister = xr.DataArray(np.linspace(1, 9, 400), dims="time")
    >>> observed = sister * np.random.default_rng(0).lognormal(0, 0.2, 400)
    >>> fit = sc.fit(sister, observed, levels=[0.9])
    >>> sc.plot.training_errors(sister, observed, fit).get_ylabel()
    'Error: sister − observed'
    """
    sisters = style.select_single(checked_sisters(sisters), (SISTER, TIME), _SISTERS)
    labels = sisters.get_index(SISTER)
    if sister is not None and sister not in labels:
        raise InputError(f"sister {sister!r} is not among {listing(labels)}; choose one of those")
    one = {SISTER: labels[0] if sister is None else sister}
    aligned = style.select_single(
        align_observed(observed, sisters, _SISTERS), (TIME,), "the observations"
    )
    fits = fit if isinstance(fit, Mapping) else {} if fit is None else {"": fit}
    shown = period_mask(period, sisters).values
    if period is None and fits:
        shown = _trained(next(iter(fits.values())), sisters)
    x = sisters.sel(one).values[shown]

    ax = style.axes(ax)
    style.density_scatter(ax, x, x - aligned.values[shown])
    for (name, each), colour in zip(fits.items(), cycle(_COLOURS)):
        known = aligned if json.loads(each.dataset.attrs["settings"])["update"] else None
        cube = each.predict(sisters, covariates=covariates, observed=known)["error_quantile"]
        errors = style.select_single(cube.sel(one), (TIME, QUANTILE), "the fit")[shown].compute()
        _draw_quantiles(ax, x, errors, levels, style.literal(name), colour)
    units = sisters.attrs.get("units") or aligned.attrs.get("units")
    ax.set_xlabel(style.literal(with_units("Sister prediction", units)))
    ax.set_ylabel(style.literal(with_units("Error: sister − observed", units)))
    style.legend_below(ax)
    return ax


def _trained(fit: Fit, sisters: xr.DataArray) -> np.ndarray:
    trained = match_problems(fit.dataset["trained"], sisters, "the fit", _SISTERS)
    trained = style.select_single(trained, (TIME,), "the fit").astype(float)
    return match_time(trained, sisters, "the training period", _SISTERS).values > 0


def _smoothed(rows: np.ndarray) -> np.ndarray:
    """Sorted rows as they are if they form lines already, and otherwise their medians in bins."""
    if np.all(np.abs(np.diff(rows, axis=0)).sum(axis=0) <= 3 * np.ptp(rows, axis=0)):
        return rows
    # The bins shrink toward the ends, so that the lines span nearly all of the points.
    shares = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2
    bins = np.split(rows, (shares[1:-1] * len(rows)).astype(int))
    return np.array([np.median(part, axis=0) for part in bins if len(part)])


def _draw_quantiles(
    ax: Axes,
    x: np.ndarray,
    errors: xr.DataArray,
    levels: Iterable[float] | float | None,
    name: str,
    colour: str,
) -> None:
    held, lower, upper = intervals(errors[QUANTILE].values)
    rows = np.column_stack([x, errors.values])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return
    lines = _smoothed(rows[np.argsort(rows[:, 0])])
    along, lines = lines[:, 0], lines[:, 1:]
    for at, dashes in zip(style.chosen_levels(held, levels), cycle(_DASHES)):
        label = f"{name} {percent(held[at])}".strip()
        ax.plot(along, lines[:, lower[at]], color=colour, ls=dashes, lw=1.2, label=label)
        ax.plot(along, lines[:, upper[at]], color=colour, ls=dashes, lw=1.2)
    if not name and 0.5 in errors[QUANTILE]:
        median = lines[:, errors.get_index(QUANTILE).get_loc(0.5)]
        ax.plot(along, median, color=style.INK, lw=1.2, label="median")
