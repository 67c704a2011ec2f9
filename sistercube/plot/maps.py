"""Maps of a score, or of the bands' width, at stations or on a grid. They need no base map."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sistercube.cube.grids import horizontal_axes
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, LEVEL, QUANTILE, TIME, problem_dims
from sistercube.cube.probabilities import intervals
from sistercube.cube.quantities import quantity_of
from sistercube.errors import InputError
from sistercube.plot import style
from sistercube.plot.labels import with_units
from sistercube.plot.scores import nominal_share, score_title
from sistercube.scores.inputs import bands_of, level_position

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCORE = "sistercube.score"
_POSITIONS = (("latitude", "longitude"), ("lat", "lon"), ("y", "x"), ("northing", "easting"))


def map(
    score: xr.Dataset | xr.DataArray, *, level: float | None = None, ax: Axes | None = None
) -> Axes:
    """Map one score at the stations' coordinates, or on a grid. Stations without it are hollow.

    Parameters
    ----------
    score
        Any score over stations that have `latitude` and `longitude`, or over a grid. Of scores,
        `coverage` is drawn. Of a prediction it is the band's mean width, which needs no gauge;
        for flows, as a multiple of the mean median.
    level
        The interval. By default, the one nearest to 0.9.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> where = {"latitude": ("station", [46.2, 47.4]), "longitude": ("station", [7.1, 9.3])}
    >>> sc.plot.map(xr.DataArray([0.91, 0.84], where, "station", "coverage")).get_xlabel()
    'Longitude (°)'
    """
    if "predictive_quantile" in getattr(score, "data_vars", [getattr(score, "name", None)]):
        score = _mean_width(bands_of(score), level)
    score = style.at_level(style.variable(score, "coverage", _SCORE), level)
    position = position_of(score)
    if position is None:
        raise InputError(
            "the score has no 'latitude' and 'longitude' and is on no grid; give the stations "
            "those coordinates (--stations TABLE), or use plot.stations"
        )
    north, east = position
    if north.dims != east.dims:
        return grid(score, ax=ax)
    score, ax = style.select_single(score, [str(north.dims[0])], "the score"), style.axes(ax)
    values, size = score.values, float(np.clip(6000 / score.size, 4, 60))
    known = np.isfinite(values)
    hollow: dict[str, Any] = {"facecolors": "none", "edgecolors": style.GREY, "linewidths": 0.6}
    ax.scatter(east.values[~known], north.values[~known], size / 2, **hollow)
    dots = (east.values[known], north.values[known], size, values[known])
    _add_colour_bar(ax, ax.scatter(*dots, edgecolors=style.INK, lw=0.3, **_colours(score)), score)
    _label_axes(ax, north, east)
    return ax


def grid(
    score: xr.Dataset | xr.DataArray, *, level: float | None = None, ax: Axes | None = None
) -> Axes:
    """Map one score on a grid. Shares with a nominal value get colours that diverge from it.

    Parameters
    ----------
    score
        Any score over two dimensions, such as (y, x). Of a Dataset, `coverage` is drawn.
    level
        The interval. By default, the one nearest to 0.9.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> width = xr.DataArray([[2.5, 1.0], [1.5, 2.0]], dims=("y", "x"), name="width")
    >>> sc.plot.grid(width).get_xlabel()
    'x'
    """
    score = style.at_level(style.variable(score, "coverage", _SCORE), level)
    dims = problem_dims(score)
    if len(dims) < 2:
        raise InputError(f"a grid has two dimensions, and the score has {dims}; use plot.stations")
    y, x = grid_dims(score) or dims[-2:]
    score, ax = style.select_single(score, (y, x), "the score"), style.axes(ax)
    centres = (score[x].values, score[y].values)
    _add_colour_bar(
        ax, ax.pcolormesh(*centres, score.values, rasterized=True, **_colours(score)), score
    )
    _label_axes(ax, score[y], score[x])
    return ax


def grid_dims(cube: xr.DataArray | xr.Dataset) -> tuple[str, str] | None:
    """The dimensions that run north and east, if there are both."""
    axes = [str(dim) for dim in horizontal_axes(cube)]
    north = [
        dim for dim in axes if re.search(r"\by\b|_y_|lat\b|latitude|north|_n\b", _words(cube[dim]))
    ]
    east = [dim for dim in axes if dim not in north]
    return (north[0], east[0]) if north and east else None


def position_of(cube: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The coordinates north and east: a grid's axes, or two over the same stations."""
    if dims := grid_dims(cube):
        return cube[dims[0]], cube[dims[1]]
    for names in _POSITIONS:
        north, east = (cube.coords.get(name) for name in names)
        if north is not None and east is not None and north.ndim == 1 and north.dims == east.dims:
            is_numeric = {north.dtype.kind, east.dtype.kind} <= set("fiu")
            if is_numeric and np.isfinite(north.values + east.values).any():
                return north, east
    return None


def north_stretch(north: xr.DataArray) -> float:
    """How much longer a unit northward is than one eastward."""
    if not _is_degrees(north):
        return 1.0
    return float(1 / max(np.cos(np.radians(np.nanmean(north.values))), 0.1))


def position_title(coordinate: xr.DataArray) -> str:
    """The title of a map's axis."""
    name = str(coordinate.name)
    name = {"lat": "latitude", "lon": "longitude"}.get(name, name)
    units = "°" if _is_degrees(coordinate) else coordinate.attrs.get("units")
    return with_units(name.capitalize() if len(name) > 4 else name, units)


def _words(coordinate: xr.DataArray) -> str:
    told = (coordinate.attrs.get(key, "") for key in ("standard_name", "units", "axis"))
    return " ".join(str(text) for text in (coordinate.name, *told)).lower()


def _is_degrees(coordinate: xr.DataArray) -> bool:
    return re.search(r"\b(lat|lon|degree)", _words(coordinate)) is not None


def _mean_width(bands: xr.DataArray, level: float | None) -> xr.DataArray:
    levels, lower, upper = intervals(bands[QUANTILE].values)
    at = level_position(levels, level)
    mean = bands.mean([dim for dim in (TIME, ISSUE_TIME, LEAD_TIME) if dim in bands.dims]).compute()
    low, high = (mean.isel({QUANTILE: end[at]}, drop=True) for end in (lower, upper))
    width = (high - low).assign_coords({LEVEL: levels[at]}).drop_attrs(deep=False)
    if quantity_of(bands).signed or 0.5 not in bands[QUANTILE]:
        return width.rename("width").assign_attrs(units=bands.attrs.get("units"))
    median = mean.sel({QUANTILE: 0.5}, drop=True).variable
    return width.copy(data=(width.variable / median.where(median > 0)).data).rename(
        "width_over_median"
    )


def _colours(score: xr.DataArray) -> dict[str, Any]:
    from matplotlib.colors import TwoSlopeNorm

    if (target := nominal_share(score)) is not None:
        # The colours run from no misses at all, through the nominal share, to four times that.
        if str(score.name).endswith("coverage"):
            return {"cmap": "RdYlBu", "norm": TwoSlopeNorm(target, max(4 * target - 3, 0), 1)}
        return {"cmap": "RdYlBu_r", "norm": TwoSlopeNorm(target, 0, min(4 * target, 1))}
    values = score.values[np.isfinite(score.values)]
    # A few dry streams would otherwise take the whole range of colours.
    return {"cmap": "viridis", "vmax": np.quantile(values, 0.98) if values.size > 100 else None}


def _add_colour_bar(ax: Axes, drawn: Any, score: xr.DataArray) -> None:
    values, norm = score.values[np.isfinite(score.values)], drawn.norm
    cut = np.any(values < norm.vmin) + 2 * np.any(values > norm.vmax) if values.size else 0
    extend = ("neither", "min", "max", "both")[cut]
    ax.figure.colorbar(drawn, ax=ax, label=score_title(score), extend=extend)


def _label_axes(ax: Axes, north: xr.DataArray, east: xr.DataArray) -> None:
    ax.set(xlabel=style.literal(position_title(east)), ylabel=style.literal(position_title(north)))
    if north.dims == east.dims:
        ax.set_aspect(north_stretch(north), adjustable="datalim")
    elif min(north.size, east.size) > 3:
        ax.set_aspect(north_stretch(north))
