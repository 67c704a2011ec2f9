"""`bands`: the quantiles of anything that was computed from traces."""

from collections.abc import Iterable

import xarray as xr

from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, QUANTILE, TIME, TRACE, listing
from sistercube.cube.probabilities import probabilities_for, quantile_coordinate
from sistercube.errors import InputError, warn


def bands(
    values: xr.DataArray,
    *,
    levels: Iterable[float] | None = None,
    quantiles: Iterable[float] | None = None,
) -> xr.DataArray:
    """Bands for volumes, peaks, days below a limit, or whatever else is computed from traces.

    Parameters
    ----------
    values
        Numbers over (trace, ...), such as ``traces.resample(time="YE").max()``. Where any trace is
        NaN, so is the band.
    levels, quantiles
        As in `fit`.

    Returns
    -------
    xarray.DataArray
        `predictive_quantile`, with `quantile` in place of `trace` and in the units of ``values``.
        `score` and the plots take it. Lazy if ``values`` is.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sistercube as sc
    >>> traces = xr.DataArray(np.outer(np.arange(101.0), [1, 2]), dims=("trace", "time"))
    >>> sc.bands(traces.sum("time"), levels=[0.8]).values
    array([ 30., 150., 270.])
    """
    values = _checked_values(values)
    probabilities, count = probabilities_for(levels, quantiles), values.sizes[TRACE]
    if count * probabilities[0] < 1 - 1e-9:
        warn(
            f"{count} traces cannot reach the quantile {probabilities[0]:g}, so the widest bands "
            f"are too narrow; draw {round(1 / probabilities[0])} or more, or ask for lower levels"
        )
    variable = values.variable.astype(float)
    if variable.chunks is not None:
        variable = variable.chunk(dict.fromkeys(variable.dims, "auto") | {TRACE: -1})
    found = variable.quantile(probabilities, TRACE, skipna=False, keep_attrs=False)
    coords = {name: c.variable for name, c in values.coords.items() if TRACE not in c.dims}
    coords[QUANTILE] = quantile_coordinate(probabilities)
    attrs = {name: values.attrs[name] for name in ("units", "quantity") if name in values.attrs}
    attrs["long_name"] = "predictive quantile"
    result = xr.DataArray(found.data, coords, found.dims, "predictive_quantile", attrs)
    return result.transpose(TIME, ISSUE_TIME, LEAD_TIME, QUANTILE, ..., missing_dims="ignore")


def _checked_values(values: object) -> xr.DataArray:
    if isinstance(values, xr.Dataset):
        held = [name for name in values.data_vars if TRACE in values[name].dims]
        if len(held) != 1:
            raise InputError(
                f"bands takes one variable over 'trace', and this Dataset has {len(held)} "
                f"({listing(held or values.data_vars)}); select one"
            )
        values = values[held[0]]
    if not isinstance(values, xr.DataArray):
        raise InputError(
            f"bands takes a DataArray that was computed from traces, not {type(values).__name__}"
        )
    if not values.sizes.get(TRACE) or QUANTILE in values.dims:
        raise InputError(
            f"bands takes values over 'trace' and not over 'quantile', and these have "
            f"{dict(values.sizes)}; reduce over time or stations only, as in traces.max('time'), "
            "and rename a 'quantile' dimension of your own"
        )
    if values.dtype.kind not in "fiub":
        raise InputError(f"bands takes numbers, not {values.dtype}; for dates, take .dt.dayofyear")
    return values
