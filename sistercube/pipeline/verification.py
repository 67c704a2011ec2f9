"""Observations that arrive after a run: are they what the run knows, and how did its bands do?"""

import numpy as np
import xarray as xr

from sistercube.cube.align import align_observed
from sistercube.cube.arrays import as_array
from sistercube.cube.execution import compute
from sistercube.cube.forecasts import at_valid_times
from sistercube.cube.names import ISSUE_TIME, QUANTILE, STATION, TIME
from sistercube.cube.time import DAILY, MONTHLY, span, time_step
from sistercube.cube.units import convert
from sistercube.errors import InputError, warn
from sistercube.hydrology.aggregation import aggregate
from sistercube.pipeline.records import require
from sistercube.pipeline.regional.gauges import put_known_gauges
from sistercube.scores import score

# A river can be far from its model, or from an earlier reading, for some days but not for a month.
_MONTH = 30


def score_prediction(prediction: xr.Dataset, record: xr.Dataset) -> xr.Dataset:
    """The scores of a stored prediction against a record's observations, in memory.

    The observations are brought to the prediction's time step and units. They may be for some of
    its stations only, or for others too.
    """
    if QUANTILE not in getattr(prediction.get("predictive_quantile"), "dims", ()):
        raise InputError("the prediction has no predictive_quantile; give a run's prediction.nc")
    record = put_known_gauges(record, prediction)
    require(record, "observed", "observations", "name them with --column observed=NAME")
    if TIME in prediction.dims:
        step, own = time_step(prediction), time_step(record)
        if step in (DAILY, MONTHLY) and own is not None and own.per_year > step.per_year:
            record = aggregate(record, "daily" if step == DAILY else "monthly")
    observed = as_array(record, "observed", "the observations")
    if STATION in prediction.dims and STATION in observed.coords:
        observed = observed if STATION in observed.dims else observed.expand_dims(STATION)
        common = prediction.indexes[STATION].isin(observed.indexes[STATION])
        prediction = prediction.isel({STATION: common}) if common.any() else prediction
    units = prediction["predictive_quantile"].attrs.get("units")
    if units and "units" in observed.attrs:
        observed = convert(observed, units, area=record.get("area", prediction.get("area")))
    scores = score(prediction, observed).compute()
    if "mean_sister" in prediction:
        warn_of_another_scale(observed, prediction["mean_sister"])
    if not scores["n_observed"].any():
        steps = prediction.indexes[ISSUE_TIME if ISSUE_TIME in prediction.dims else TIME]
        raise InputError(
            f"no step of the prediction ({span(steps)}) has a band and an observation, or some are "
            "infinite; check the file of observations"
        )
    if "n_in_sample" in scores and scores["n_in_sample"].any():
        count = int(scores["n_in_sample"].sum())
        warn(f"{count} scored steps were used in calibration or training")
    inherited = [name for name in ("settings", "seed") if name in prediction.attrs]
    return scores.assign_attrs({name: prediction.attrs[name] for name in inherited})


def warn_of_another_scale(observed: xr.DataArray, mean_sister: xr.DataArray) -> None:
    """Later observations may come without a unit, and in another one than the run's."""
    if ISSUE_TIME in mean_sister.dims:
        what, other = "the observations", "the prediction"
        observed = at_valid_times(observed, mean_sister, what, other, overlap=False)
    else:
        observed = align_observed(observed, mean_sister, "the prediction")
    first, second = abs(observed.variable), abs(mean_sister.variable)
    both = first.notnull() & second.notnull()
    a, b, count = compute(first.where(both).sum(), second.where(both).sum(), both.sum())
    ratio = float(a / b) if a > 0 and b > 0 else 1.0
    if max(ratio, 1 / ratio) > (8 if count >= _MONTH else 100):
        units = mean_sister.attrs.get("units", "those of the run")
        warn(
            f"the observations are {ratio:.3g} times the sisters on average; if their units are "
            f"not {units}, give them with --units observed=UNIT"
        )


def check_revisions(new: xr.DataArray, saved: xr.DataArray) -> None:
    """Tell revised observations, which simply count, from the same ones in another unit.

    Another unit multiplies all of them by one factor, and is refused. A revision does not.
    """
    (ratios,) = compute(new.variable / saved.variable.where(saved.variable != 0))
    logs = np.log(ratios.values[np.isfinite(ratios.values) & (ratios.values > 0)])
    if len(logs) < 3:
        return
    low, middle, high = np.quantile(logs, [0.25, 0.5, 0.75])
    if abs(middle) <= np.log(1.5 if len(logs) >= _MONTH else 8):
        return
    fault = (
        f"the new observations are {np.exp(middle):.3g} times those that the run saved for the "
        "same steps"
    )
    if high - low < 0.05:
        raise InputError(f"{fault}; give their units with --units observed=UNIT, or leave them out")
    if len(logs) >= _MONTH:
        warn(f"{fault}, and take their place. If the gauge's rating has changed, train again")
