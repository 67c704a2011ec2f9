"""Scores against their levels, across stations, and by lead time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sistercube.cube.names import LEAD_TIME, LEVEL, STATION, problem_dims
from sistercube.errors import InputError
from sistercube.plot import style
from sistercube.plot.labels import lead_axis, percent, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 60
_MOST_LINES = 100
_SCORE = "sistercube.score"
_REFERENCES = (("raw", "raw ensemble", style.ORANGE), ("climatology", "climatology", style.GREY))


def coverage(scores: xr.Dataset | xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw actual against nominal coverage. Below the diagonal, the bands are too narrow.

    Parameters
    ----------
    scores
        The result of `score`. Many problems are drawn in grey behind their mean.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> held = xr.DataArray([0.76, 0.87], coords={"level": [0.8, 0.9]})
    >>> sc.plot.coverage(held).get_xlabel()
    'Nominal coverage (%)'
    """
    held = style.variable(scores, "coverage", _SCORE)
    if LEVEL not in held.coords:
        raise InputError(f"the coverage has no 'level'; give the result of {_SCORE}")
    held = held if LEVEL in held.dims else held.expand_dims(LEVEL)
    nominal = 100 * held[LEVEL].values
    actual = 100 * held.transpose(LEVEL, ...).values.reshape(len(nominal), -1)
    actual = actual[:, np.isfinite(actual).all(axis=0)]
    ax = style.axes(ax, (4.8, 4.4))
    ends = [max(nominal.min() - 2, 0), 100]
    ax.plot(ends, ends, color=style.INK, lw=0.9, ls="--", label="perfect")
    count = actual.shape[1]
    if count > _MOST_LINES:
        low, high = np.quantile(actual, [0.05, 0.95], axis=1)
        ax.fill_between(nominal, low, high, color="0.85", label="middle 90 %")
    elif count > 1:
        ax.plot(nominal, actual, color="0.72", lw=0.6, marker=".", ms=2, zorder=1)
    if count:
        label = f"mean of {count}" if count > 1 else "actual"
        ax.plot(nominal, actual.mean(axis=1), "o-", color=style.BLUE, label=label)
    ax.set(xlabel="Nominal coverage (%)", ylabel="Actual coverage (%)")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax


def stations(
    score: xr.Dataset | xr.DataArray, *, level: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one score for each station, in order of size. Up to 60 stations are named.

    Parameters
    ----------
    score
        Any score over `station`, or over one other dimension. Of a Dataset, `coverage` is drawn.
    level
        The interval. By default, the one nearest to 0.9.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> width = xr.DataArray([2.5, 1.0], coords={"station": ["Aube", "Ill"]}, name="width")
    >>> [name.get_text() for name in sc.plot.stations(width).get_yticklabels()]
    ['Ill', 'Aube']
    """
    score = style.at_level(style.variable(score, "coverage", _SCORE), level)
    dim = STATION if STATION in score.dims else next(iter(problem_dims(score)), STATION)
    values = style.select_single(score, (dim,), "the score").values
    order, named = np.argsort(values), len(values) <= _MOST_NAMED
    ax = style.axes(ax, (6, 1.3 + 0.17 * len(values) if named else 4))
    rows = np.arange(1, len(values) + 1)
    ax.plot(values[order], rows, "o", color=style.BLUE, ms=5 if named else 2.5)
    if named:
        names = [style.literal(name) for name in score.get_index(dim)[order]]
        ax.set_yticks(rows, names, fontsize="small")
        ax.grid(axis="y", color="0.92")
        look: dict[str, Any] = {"color": style.GREY, "va": "center", "size": "small"}
        for row in rows[np.isnan(values[order])]:
            ax.text(0.01, row, "no score", transform=ax.get_yaxis_transform(), **look)
    else:
        ax.set_ylabel(f"Rank of {dim}")
    ax.set_ylim(len(values) + 0.7, 0.3)
    if (target := nominal_share(score)) is not None:
        ax.axvline(target, color=style.VERMILION, ls="--", label=f"nominal {target:.4g}")
        ax.legend(frameon=False, fontsize="small", loc="best")
    ax.set_xlabel(score_title(score))
    return ax


def lead_times(
    scores: xr.Dataset | xr.DataArray,
    name: str = "interval_score",
    *,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one score against lead time, as the mean over any stations.

    Parameters
    ----------
    scores
        The scores of forecasts, or one of them. A run's also hold those of the raw ensemble and of
        climatology, which are drawn beside them.
    name
        The score to take from a Dataset, such as ``"coverage"``.
    level
        The interval. By default, the one nearest to 0.9.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, sistercube as sc
    >>> width = xr.DataArray([2.5, 4.0], {"lead_time": pd.to_timedelta([6, 12], "h")}, name="width")
    >>> sc.plot.lead_times(width).get_xlabel()
    'Lead time (hours)'
    """
    score = style.at_level(style.variable(scores, name, _SCORE), level)
    if LEAD_TIME not in score.dims:
        raise InputError(f"the score has no 'lead_time', only {list(score.dims)}; score forecasts")
    lines = {"bands": (score, style.BLUE)}
    for kind, label, colour in _REFERENCES if isinstance(scores, xr.Dataset) else ():
        if f"{kind}_{name}" in scores:
            lines[label] = (style.at_level(scores[f"{kind}_{name}"], level), colour)
    ax, (x, title) = style.axes(ax), lead_axis(score[LEAD_TIME])
    for label, (values, colour) in lines.items():
        mean = values.mean([dim for dim in values.dims if dim != LEAD_TIME])
        ax.plot(x, mean, color=colour, marker="o" if len(x) <= 40 else "", ms=4, label=label)
    if (target := nominal_share(score)) is not None:
        ax.axhline(target, color=style.INK, lw=0.9, ls="--", label=f"nominal {target:.4g}")
    ax.set(xlabel=style.literal(title), ylabel=score_title(score))
    ax.legend(frameon=False, fontsize="small")
    return ax


def nominal_share(score: xr.DataArray) -> float | None:
    """The value that a share should have."""
    if LEVEL not in score.coords:
        return None
    level = float(score[LEVEL])
    tail = (1 - level) / 2
    return {"coverage": level, "below": tail, "above": tail}.get(
        str(score.name).removeprefix("left_out_")
    )


def score_title(score: xr.DataArray) -> str:
    """A score's name, level and units, for an axis."""
    name = str(score.name or "score").replace("_", " ").capitalize()
    name = {"Below": "Share below", "Above": "Share above", "Crps": "CRPS"}.get(name, name)
    band = f", {percent(float(score[LEVEL]))} band" if LEVEL in score.coords else ""
    return style.literal(with_units(name + band, score.attrs.get("units")))
