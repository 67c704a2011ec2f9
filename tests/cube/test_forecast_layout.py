import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sistercube.cube.forecasts import (
    as_forecasts,
    at_valid_times,
    is_forecast,
    issues_as_time,
    time_as_issues,
)
from sistercube.errors import InputError

ISSUES, LEADS = pd.to_datetime(["2001-01-01", "2001-01-04"]), pd.to_timedelta([1, 2, 4], "D")
VALID = [["2001-01-02", "2001-01-03", "2001-01-05"], ["2001-01-05", "2001-01-06", "2001-01-08"]]
ARCHIVE = xr.DataArray(
    np.arange(12.0).reshape(2, 2, 3), {"sister": [1, 2], "issue_time": ISSUES, "lead_time": LEADS}
)
GAUGE = xr.DataArray(np.arange(1.0, 8), {"time": pd.date_range("2001-01-01", periods=7)})


def marked(array, name, **attrs):
    return array.assign_coords({name: array[name].assign_attrs(attrs)})


def as_ecmwf(array):
    array = array.rename(sister="number", issue_time="time", lead_time="step")
    return array.assign_coords(valid_time=array["time"] + array["step"])


@pytest.mark.parametrize(
    "given",
    [
        ARCHIVE.isel(issue_time=[1, 0], lead_time=[2, 0, 1]).T.rename(sister="member"),
        ARCHIVE.rename(issue_time="forecast_reference_time", lead_time="forecast_period"),
        marked(ARCHIVE.rename(issue_time="time"), "time", standard_name="forecast_reference_time"),
        marked(ARCHIVE.assign_coords(lead_time=[24, 48, 96]), "lead_time", units="hours"),
        as_ecmwf(ARCHIVE),
        as_ecmwf(ARCHIVE).assign_coords(step=[1, 2, 4]),
        ARCHIVE.to_series().unstack("sister").reset_index(),
        time_as_issues(issues_as_time(ARCHIVE)),
    ],
)
def test_an_archive_under_any_of_its_names(given):
    assert is_forecast(given)
    forecasts = as_forecasts(given, "sister_prediction", "the sisters")
    xr.testing.assert_equal(forecasts.drop_vars("time"), ARCHIVE)
    np.testing.assert_array_equal(forecasts["time"], np.array(VALID, "M8[D]"))
    assert not is_forecast(issues_as_time(forecasts))


def test_one_issue_may_lie_along_its_lead_times_or_its_valid_times():
    one = ARCHIVE.isel(issue_time=1)
    by_valid_time = one.rename(lead_time="time").assign_coords(time=pd.to_datetime(VALID[1]))
    assert (is_forecast(one), is_forecast(by_valid_time)) == (True, False)
    padded = by_valid_time.reindex(time=pd.date_range("2000-12-30", "2001-01-20"))
    for given in (one, by_valid_time, padded, as_ecmwf(ARCHIVE).isel(time=1)):
        forecasts = as_forecasts(given, "sister_prediction", "the sisters")
        xr.testing.assert_equal(forecasts.drop_vars("time"), ARCHIVE.isel(issue_time=[1]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (ARCHIVE.assign_coords(lead_time=[1, 2, 4]), "hours or days"),
        (ARCHIVE.isel(issue_time=[0, 0]), "issue_time 2001-01-01 is duplicated"),
        (ARCHIVE.isel(lead_time=[1, 1]), "lead time 2 days"),
        (as_ecmwf(ARCHIVE).assign_coords(step=LEADS * 2), "valid times"),
        (ARCHIVE.rename(issue_time="time"), "no 'issue_time'"),
    ],
)
def test_a_doubtful_archive_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        as_forecasts(given, "sister_prediction", "the sisters")


@pytest.mark.parametrize("gauge", [GAUGE, GAUGE.chunk(), GAUGE.to_series()])
def test_observations_are_found_at_the_valid_times(gauge):
    observed = at_valid_times(gauge, ARCHIVE, "the observations", "the sisters")
    np.testing.assert_array_equal(observed, [[2, 3, 5], [5, 6, np.nan]])
    xr.testing.assert_equal(at_valid_times(observed, ARCHIVE, "them", "it"), observed)


def test_observations_at_another_hour_are_refused():
    gauge = GAUGE.assign_coords(time=GAUGE["time"] + pd.Timedelta(hours=6))
    with pytest.raises(InputError, match="same stamps"):
        at_valid_times(gauge, ARCHIVE, "the observations", "the sisters", overlap=False)


def test_observations_are_found_in_another_calendar():
    days = xr.date_range("2001-02-27", periods=12, calendar="360_day")
    archive = ARCHIVE.assign_coords(issue_time=days[[0, 3]])
    observed = at_valid_times(xr.DataArray(np.arange(12.0), {"time": days}), archive, "them", "it")
    np.testing.assert_array_equal(observed, [[1, 2, 4], [4, 5, 7]])
