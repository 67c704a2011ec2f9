"""The weather that forecasts are driven by: an ensemble that the user has, or other years'."""

from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.arrays import as_dataset
from sistercube.cube.forecasts import (
    as_forecasts,
    is_forecast,
    lead_label,
    valid_times,
    with_valid_time,
)
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    MEMBER_NAMES,
    SISTER,
    TIME,
    listing,
    problem_dims,
)
from sistercube.cube.periods import sortable_times
from sistercube.cube.time import MONTHLY, Step, checked_time, label, step_numbers, time_step
from sistercube.errors import InputError, warn
from sistercube.hydrology.evaporation import oudin
from sistercube.hydrology.forcing import NEGATIVE_NOISE, plausible_range, shifted
from sistercube.hydrology.models.definition import Definition
from sistercube.hydrology.record import in_model_units

MEMBER = MEMBER_NAMES[0]
_WHAT = "the weather"
# Of the digits that `sortable_times` gives, those that hold the year.
_YEAR = 10**10


def ensemble_weather(model: Definition, given: Any, record: xr.Dataset, issues: Any) -> xr.Dataset:
    """Those of the model's inputs that the weather has, over (member, issue_time, lead_time, ...).

    They are in the model's units, and the lead times are whole steps that follow one another.
    Weather that lies along plain `time` is cut at the ``issues``, or else follows the step before.
    """
    weather, step = as_dataset(given, _WHAT), time_step(record)
    assert step is not None
    from_temperature = "pet" in model.inputs and "pet" not in weather and "pet" not in record
    names = [n for n in (*model.inputs, *["temperature"] * from_temperature) if n in weather]
    if model.inputs[0] not in names:
        raise InputError(
            f"{model.name} needs {model.inputs[0]}, but the weather has only "
            f"{listing(weather.data_vars, 10)}; rename it (--column {model.inputs[0]}=NAME)"
        )
    arrays = {name: _by_issue(weather[name], step, issues) for name in names}
    if from_temperature and "temperature" in arrays:
        arrays["pet"] = _evaporation(arrays["temperature"], record)
    inputs = {}
    for name in (name for name in model.inputs if name in arrays):
        array = match_problems(arrays[name], record, _WHAT, "the record", _places(arrays[name]))
        array = in_model_units(model, with_valid_time(array).rename(name), step)
        array = array.reset_coords(drop=True)
        inputs[name] = array if model.units is None else _plausible(array, 365.25 / step.per_year)
    if lacking := [name for name in model.inputs if name not in inputs]:
        warn(f"the weather has no {' or '.join(lacking)}, so other years' is used")
    return xr.Dataset(inputs)


def _places(array: xr.DataArray) -> list[str]:
    return [dim for dim in problem_dims(array) if dim not in (MEMBER, ISSUE_TIME, LEAD_TIME)]


def _by_issue(array: xr.DataArray, step: Step, issues: Any) -> xr.DataArray:
    name = str(array.name)
    if not is_forecast(array) and ISSUE_TIME not in array.coords:
        array = checked_time(array, _WHAT)
        time = array.indexes[TIME]
        issues = shifted(time[:1], step, -1) if issues is None else issues
        cuts = [array.isel({TIME: time > at}).assign_coords({ISSUE_TIME: at}) for at in issues]
    else:
        cuts = [array]
    filed = [as_forecasts(cut, name, _WHAT, step).drop_vars(TIME) for cut in cuts]
    array = filed[0] if len(filed) == 1 else xr.concat(filed, ISSUE_TIME, join="inner")
    array = array.rename({SISTER: MEMBER}) if SISTER in array.dims else array
    leads = array.indexes[LEAD_TIME]
    # Amounts that accumulate since the issue have no value at its time.
    if len(leads) > 1 and not leads[0] and array.chunks is None:
        array = array.isel({LEAD_TIME: slice(int(array.isel({LEAD_TIME: 0}).isnull().all()), None)})
    steps = array.indexes[LEAD_TIME].total_seconds() * step.per_year / (365.25 * 86400)
    whole = np.arange(len(steps)) + (steps[0] > 0)
    wrong = abs(steps - whole) > (0.1 if step == MONTHLY else 1e-6)
    if wrong.any():
        raise InputError(
            f"the lead times of the weather, {listing(map(lead_label, leads))}, do not follow the "
            f"issue in steps of {step}; give every step from the first on, aggregated to the "
            "model's. If they start late, bring the record up to date"
        )
    return array


def _evaporation(temperature: xr.DataArray, record: xr.Dataset) -> xr.DataArray:
    """Oudin's, as in the record, which has none of its own."""
    valid = valid_times(temperature)
    days = type(temperature.indexes[ISSUE_TIME])(valid.ravel())
    series = temperature.stack({TIME: (ISSUE_TIME, LEAD_TIME)}, create_index=False)
    pet = oudin(series.assign_coords({TIME: days}), record["latitude"])
    pet = pet.drop_vars(TIME).set_index({TIME: (ISSUE_TIME, LEAD_TIME)}).unstack(TIME)
    return pet.assign_attrs(units="mm d-1")


def _plausible(array: xr.DataArray, days: float) -> xr.DataArray:
    """Refuse implausible weather or, if it is lazy, make it missing."""
    low, high = plausible_range(str(array.name), days)
    wrong = (array < min(low, -NEGATIVE_NOISE)) | (array > high)
    if array.chunks is not None:
        return array.where(~wrong)
    if wrong.any():
        one = array[tuple(np.argwhere(wrong.values)[0])]
        when = f"{lead_label(one[LEAD_TIME].values)} after {label(one[ISSUE_TIME].values[()])}"
        raise InputError(
            f"the weather's {array.name} is {one.item():g} at {when}, which cannot be; give its "
            f"unit with --units {array.name}=UNIT (attrs['units'] in Python), or mark it missing"
        )
    return array


def other_years(time: Any, first: np.ndarray, horizon: int) -> np.ndarray:
    """For each forecast (issue, year), where the same days start in each year of the record.

    ``first`` is the position of each forecast's first step, which may lie just beyond the record.
    A year is -1 if the record does not hold all its days, or if they meet those being forecast.
    """
    step = time_step(time)
    assert step is not None
    stamps, numbers = sortable_times(time), step_numbers(time)
    days = shifted(time[first - 1], step, 1)
    season = sortable_times(days) % _YEAR
    wanted = np.arange(stamps[0] // _YEAR, stamps[-1] // _YEAR + 1) * _YEAR + season[:, None]
    # A date that a year lacks, such as the 29th of February, falls on the next step.
    found = np.searchsorted(stamps, wanted)
    exact = stamps[np.minimum(found, len(stamps) - 1)] == wanted
    follows = np.diff(numbers, prepend=-2, append=-2)[found] == 1
    fits = (exact | follows) & (found + horizon <= len(stamps))
    return np.where(fits & (abs(found - first[:, None]) >= horizon), found, -1)
