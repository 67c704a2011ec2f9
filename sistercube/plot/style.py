"""The look that the plots share. The colours are Okabe and Ito's, for colour-blind readers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sistercube.cube.names import LEVEL, listing
from sistercube.errors import InputError
from sistercube.scores.inputs import level_position

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, VERMILION, GREEN, ORANGE, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
NAVY, INK, GREY = "#08306b", "#1a1a1a", "#767676"
#: Behind steps whose input is unlike the training.
FLAG = "#fbdf9d"


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """The given axes, or those of a new figure of ``size`` inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """A label from the data, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def select_single(cube: xr.DataArray, dims: Iterable[str], what: str) -> xr.DataArray:
    """An array over ``dims`` alone, in that order. Any other dimension must have length one."""
    dims = tuple(dims)
    for dim in set(cube.dims) - set(dims):
        if cube.sizes[dim] > 1:
            raise InputError(
                f"there are {cube.sizes[dim]} of {dim!r} in {what} "
                f"({listing(cube.get_index(dim), 3)}), and this plot shows one; "
                f"choose it with .sel({dim}=...)"
            )
        cube = cube.squeeze(dim)
    if lacking := [dim for dim in dims if dim not in cube.dims]:
        raise InputError(f"this plot needs the dimension {lacking[0]!r}, which is not in {what}")
    return cube.transpose(*dims)


def variable(given: xr.Dataset | xr.DataArray, name: str, source: str) -> xr.DataArray:
    """A DataArray itself, or the variable ``name`` of a Dataset."""
    if isinstance(given, xr.Dataset) and name in given:
        return given[name]
    if not isinstance(given, xr.DataArray):
        held = f", only {listing(given.data_vars, 12)}" if isinstance(given, xr.Dataset) else ""
        raise InputError(f"there is no {name!r} to plot{held}; give the result of {source}")
    return given


def at_level(cube: xr.DataArray, level: float | None) -> xr.DataArray:
    """One level of an array that has any."""
    if LEVEL not in cube.coords:
        return cube
    at = level_position(np.atleast_1d(cube[LEVEL].values), level)
    return cube.isel({LEVEL: at}) if LEVEL in cube.dims else cube


def chosen_levels(held: np.ndarray, levels: Iterable[float] | float | None) -> list[int]:
    """The positions of the levels to draw, ascending. By default, all."""
    if levels is None:
        return list(range(len(held)))
    wanted = levels if isinstance(levels, Iterable) else [levels]
    return sorted({level_position(held, level) for level in wanted})


def density_scatter(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Points that are darker where they crowd."""
    from matplotlib import colormaps
    from scipy.ndimage import gaussian_filter

    shown = np.isfinite(x) & np.isfinite(y)
    x, y = x[shown], y[shown]
    counts, *edges = np.histogram2d(x, y, bins=80)
    cell = tuple(np.searchsorted(edge[1:-1], v) for edge, v in zip(edges, (x, y), strict=True))
    density = gaussian_filter(counts, 2)[cell]
    order = np.argsort(density)
    colours = colormaps["Blues"](0.35 + 0.55 * np.sqrt(density[order] / density.max(initial=1e-9)))
    ax.scatter(x[order], y[order], s=8, c=colours, linewidths=0, rasterized=True)


def legend_below(ax: Axes) -> None:
    """A legend below the axes, clear of data and title, in as many columns as fit."""
    from matplotlib.transforms import ScaledTranslation

    labels = ax.get_legend_handles_labels()[1]
    if not labels:
        return
    inches = sum(0.45 + 0.062 * len(label) for label in labels)
    rows = np.ceil(inches / (ax.bbox.width / ax.figure.dpi))
    drop = 0.45 if ax.get_xlabel() else 0.3
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans),
        ncols=int(np.ceil(len(labels) / rows)),
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.0,
        handlelength=1.4,
        handletextpad=0.5,
    )
