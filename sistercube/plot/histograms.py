"""Histograms over the sisters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from sistercube.cube.names import LEVEL, SISTER
from sistercube.errors import InputError
from sistercube.plot import style
from sistercube.plot.labels import percent, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def crowd(
    crowd: xr.Dataset | xr.DataArray, *, level: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw how much the mean improves on each sister, as in the paper's Figures 7 and 8.

    Parameters
    ----------
    crowd
        One problem's result of `sistercube.crowd`.
    level
        The interval. By default, the one nearest to 0.9.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> improvement = xr.DataArray([0.01, -0.002, 0.004], dims="sister")
    >>> sc.plot.crowd(improvement).get_legend().get_texts()[0].get_text()
    'mean 0.4 %'
    """
    improvement = style.variable(crowd, "relative_improvement", "sistercube.crowd")
    improvement = style.at_level(improvement, level)
    ax = style.axes(ax)
    values = _histogram(ax, 100 * improvement, "the crowd")
    ax.axvline(0, color=style.INK, lw=0.8)
    _mark(ax, values.mean(), f"mean {values.mean():.2g} %")
    band = f", {percent(float(improvement[LEVEL]))} band" if LEVEL in improvement.coords else ""
    ax.set_xlabel(f"Improvement on a sister{band} (%)")
    return ax


def posterior(parameters: xr.Dataset, name: str, *, ax: Axes | None = None) -> Axes:
    """Draw the sisters' values of one parameter, with their median.

    Parameters
    ----------
    parameters
        One problem's result of `sample_parameters`.
    name
        The parameter.
    ax
        The axes to draw on. By default, those of a new figure.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> parameters = xr.Dataset({"x1": ("sister", [310.0, 350.0, 335.0], {"units": "mm"})})
    >>> sc.plot.posterior(parameters, "x1").get_xlabel()
    'x1 (mm)'
    """
    parameter = style.variable(parameters, name, "sample_parameters")
    ax = style.axes(ax)
    median = np.median(_histogram(ax, parameter, "the parameters"))
    _mark(ax, median, f"median {median:.4g}")
    ax.set_xlabel(style.literal(with_units(name, parameter.attrs.get("units"))))
    return ax


def _histogram(ax: Axes, cube: xr.DataArray, what: str) -> np.ndarray:
    values = style.select_single(cube, (SISTER,), what).values
    values = values[np.isfinite(values)]
    if not values.size:
        raise InputError(f"there are no values to plot in {what}; see the problem's 'status'")
    # Values that differ only by rounding cannot be cut into bins.
    alike = np.ptp(values) <= 1e-12 * np.abs(values).max()
    span = (values[0] - 0.5, values[0] + 0.5) if alike else None
    bins = int(np.clip(np.sqrt(values.size), 5, 40)) | 1
    ax.hist(values, bins, range=span, color=style.BLUE, alpha=0.6, edgecolor="white", lw=0.5)
    ax.locator_params(axis="y", integer=True)
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylabel("Sisters")
    return values


def _mark(ax: Axes, value: float, label: str) -> None:
    ax.axvline(value, color=style.VERMILION, ls="--", lw=1.8, label=label)
    ax.legend(frameon=False, fontsize="small")
