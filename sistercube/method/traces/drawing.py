"""`draw`: normal scores that depend on each other as errors do, mapped through the bands."""

from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.names import ISSUE_TIME, QUANTILE, SISTER, TRACE, describe
from sistercube.cube.seeds import checked_seed
from sistercube.errors import InputError
from sistercube.method.settings import Settings
from sistercube.method.traces.forecasts import draw_forecast_traces
from sistercube.method.traces.series import draw_series_traces

DEFAULT_TRACES = 500


def check_fit_for_traces(fit: xr.Dataset, settings: Settings) -> None:
    """Refuse a fit that cannot give traces, and say how to get one that can."""
    if len(settings.quantiles) < 2:
        raise InputError("traces need two quantiles or more; fit with a level (--levels)")
    if "normal_score" not in fit and ISSUE_TIME not in fit.dims:
        raise InputError(
            "this fit was stored by an earlier sistercube, and lacks the errors' memory that "
            "traces need. It still predicts; for traces, fit again (or repeat the run)"
        )


def draw(
    fit: xr.Dataset,
    settings: Settings,
    prediction: xr.Dataset,
    *,
    n_traces: int,
    seed: int,
    sisters: Any,
) -> xr.DataArray:
    """Do the work of `Fit.traces`. Only forecasts need their raw members, as ``sisters``."""
    count, seed = whole_number(n_traces, "n_traces= (--traces)", 1), checked_seed(seed)
    check_fit_for_traces(fit, settings)
    bands = prediction["predictive_quantile"]
    if "dry_probability" not in prediction:
        prediction = prediction.assign(dry_probability=0.0)
    numbers = xr.DataArray(np.arange(count), dims=SISTER)  # Traces are chunked as sisters are.
    if ISSUE_TIME in fit.dims:
        values = draw_forecast_traces(fit, settings, prediction, numbers, seed, sisters)
    else:
        values = draw_series_traces(fit, settings, prediction, numbers, seed)
    coords = {name: c.variable for name, c in bands.coords.items() if QUANTILE not in c.dims}
    attrs = describe("number of the trace", "1") | {"standard_name": "realization"}
    coords[TRACE] = xr.Variable(TRACE, numbers.values, attrs)
    described = settings.describe("equally likely series") | {"seed": seed}
    return xr.DataArray(values.data, coords, (TRACE, *values.dims[1:]), "trace_value", described)
