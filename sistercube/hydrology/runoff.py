"""Discharge beside the rain: whether it is plausible, and what that tells of its unit."""

import numpy as np
import xarray as xr

from sistercube.cube.names import SISTER, TIME, is_lazy
from sistercube.cube.time import is_dated
from sistercube.cube.units import convert
from sistercube.errors import InputError, warn

# Runoff over precipitation. Glaciers, and gauges that miss snow, can take it well above one, so
# discharge whose unit is stated gets more room.
_MOST_RUNOFF, _MOST_STATED_RUNOFF = 1.5, 4.0
_USUAL_RUNOFF = 0.05  # And upwards: only deserts give less.
_SAY_SO = "state its unit with --units observed={} (units= in Python)"


def check_runoff(runoff: float, rain: float, *, units_known: bool) -> None:
    """Refuse mean discharge that the mean precipitation, both in mm a step, cannot have given."""
    if runoff <= (_MOST_STATED_RUNOFF if units_known else _MOST_RUNOFF) * rain:
        return
    remedy = (
        "check the units of both (--units) and the area, in km² (--area)"
        if units_known
        else "it is probably in m³/s: give --units observed=m3/s and --area KM2 (units= and "
        "area= in Python). If it truly is in mm, say so with --units observed=mm"
    )
    raise InputError(
        f"observed discharge is implausible beside the rain: it averages {runoff:.3g} mm a step "
        f"against {rain:.3g} of precipitation; {remedy}"
    )


def with_discharge_units(record: xr.Dataset) -> xr.Dataset:
    """Take discharge of no stated unit for m³/s if there is an area and only that reading fits.

    Where either reading fits, it stays mm a step. Both cases warn. Lazy records are left alone.
    """
    names = ("observed", "precipitation", "area")
    if not all(name in record and record[name].dtype.kind in "fiu" for name in names):
        return record
    observed, rain, area = (record[name] for name in names)
    datable = TIME in observed.dims and observed.sizes[TIME] > 1 and is_dated(record)
    if "units" in observed.attrs or is_lazy(observed, rain, area) or not datable:
        return record
    volume = observed.assign_attrs(units="m3 s-1")
    rain = convert(rain, "mm")
    as_depth, as_volume = (
        _ratio(flow, rain) for flow in (observed, convert(volume, "mm", area=area))
    )
    if as_volume <= _MOST_RUNOFF < as_depth:
        warn(
            "observed discharge has no stated unit and is too large for mm a step, so it is taken "
            f"for m³/s; to be sure, {_SAY_SO.format('m3/s')}"
        )
        return record.assign(observed=volume)
    if _USUAL_RUNOFF <= as_volume <= _MOST_RUNOFF:
        warn(
            "observed discharge has no stated unit and is taken for mm a step, although with this "
            f"area m³/s would fit the rain too; {_SAY_SO.format('mm or observed=m3/s')}"
        )
    return record


def _ratio(flow: xr.DataArray, rain: xr.DataArray) -> float:
    """The median problem's runoff over its precipitation."""
    ratios = (flow.mean(TIME) / rain.mean([d for d in (SISTER, TIME) if d in rain.dims])).values
    return float(np.nanmedian(ratios)) if np.isfinite(ratios).any() else np.nan
