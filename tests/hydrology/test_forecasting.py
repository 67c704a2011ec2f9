import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import sistercube as sc
from sistercube.hydrology import forecast, to_monthly
from sistercube.hydrology.evaporation import oudin
from tests.hydrology.catchment import TRUE, catchment, plain_gr2m, plain_gr4j, stations, with_value

RECORD = catchment(years=5)
LEADS = pd.to_timedelta([1, 2, 3, 4], "D")
ISSUES = pd.to_datetime(["2003-05-01", "2005-12-31"])
RAIN = np.random.default_rng(0).gamma(0.5, 20, (3, 2, 4))
WEATHER = xr.Dataset(
    {
        "precipitation": (("member", "issue_time", "lead_time"), RAIN),
        "pet": (("issue_time", "lead_time"), np.full((2, 4), 2.0)),
    },
    {"member": [7, 8, 9], "issue_time": ISSUES, "lead_time": LEADS},
)


def onward(issue, rain, pet, record=RECORD, **changes):
    """The plain equations through the record up to an issue, and on through some weather."""
    past = record.sel(time=slice(None, issue))
    forcing = np.append(past["precipitation"], rain), np.append(past["pet"], pet)
    return plain_gr4j(*forcing, **TRUE | changes)[-len(rain) :]


def test_each_member_goes_on_from_the_state_at_issue(no_compute):
    with no_compute():
        sisters = forecast("gr4j", TRUE | {"x1": [350, 700]}, RECORD, weather=WEATHER)
    assert sisters.dims == ("sister", "issue_time", "lead_time")
    assert sisters["sister"].values.tolist() == [7, 8, 9]
    assert sisters["time"][1, 0] == pd.Timestamp("2006-01-01")
    expected = [
        [onward(issue, rain, [2] * 4, x1=x1) for issue, rain in zip(ISSUES, member, strict=True)]
        for member, x1 in zip(RAIN, (350, 700, 350), strict=True)
    ]
    np.testing.assert_allclose(sisters, expected, atol=1e-8)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda one: one.swap_dims(lead_time="time").drop_vars(["issue_time", "lead_time"]),
        lambda one: one.swap_dims(lead_time="time").drop_vars("lead_time").rename(member="number"),
        lambda one: one.drop_vars("time").assign_coords(
            issue_time=ISSUES[1] + LEADS[0], lead_time=LEADS - LEADS[0]
        ),
        lambda one: one.assign(pet=(one["pet"] / 86400).assign_attrs(units="kg m-2 s-1")),
    ],
)
def test_weather_as_people_have_it_gives_the_same_forecast(relabel):
    one = WEATHER.isel(issue_time=1).assign_coords(time=("lead_time", ISSUES[1] + LEADS))
    sisters = forecast("gr4j", TRUE, RECORD, weather=relabel(one))[:, 0]
    np.testing.assert_array_equal(sisters["time"], one["time"])
    np.testing.assert_allclose(sisters[2], onward(ISSUES[1], RAIN[2, 1], [2] * 4), atol=1e-8)


@pytest.mark.parametrize(("value", "lazy"), [(np.nan, False), (-999, True)])
def test_an_absent_member_is_missing_and_spoils_no_other(value, lazy):
    weather = WEATHER.copy(deep=True)
    weather["precipitation"][0, 0, 2] = value
    sisters = forecast("gr4j", TRUE, RECORD, weather=weather.chunk() if lazy else weather)
    assert np.argwhere(sisters.isnull().values).tolist() == [[0, 0, 2], [0, 0, 3]]


def test_weather_without_evaporation_gets_it_as_the_record_did():
    record = RECORD.assign_coords(latitude=45)
    warmth = WEATHER.drop_vars("pet").assign(temperature=WEATHER["pet"] * 6)
    with pytest.warns(sc.SistercubeWarning, match="no pet, so other years"):
        assert forecast("gr4j", TRUE, record, weather=warmth).notnull().all()
    sisters = forecast("gr4j", TRUE, record.drop_vars("pet"), weather=warmth)
    record["pet"] = oudin(record["temperature"], record["latitude"])
    pet = oudin(xr.DataArray([12.0] * 4, {"time": ISSUES[0] + LEADS}), record["latitude"])
    np.testing.assert_allclose(sisters[1, 0], onward(ISSUES[0], RAIN[1, 0], pet, record), atol=1e-8)


@pytest.mark.parametrize(
    ("issue", "starts"),
    [
        ("2003-12-29", ["2001-12-30", "2002-12-30", "2004-12-30"]),
        ("2004-02-28", ["2001-03-01", "2002-03-01", "2003-03-01", "2005-03-01"]),
    ],
)
def test_without_weather_the_members_are_the_same_days_of_the_other_years(issue, starts):
    sisters = forecast("gr4j", TRUE, RECORD, issued=issue, horizon=5)[:, 0].values
    years = [RECORD.sel(time=slice(start, None)).isel(time=slice(5)) for start in starts]
    expected = [onward(issue, year["precipitation"].values, year["pet"]) for year in years]
    np.testing.assert_allclose(np.sort(sisters, axis=0), np.sort(expected, axis=0), atol=1e-8)


@settings(max_examples=6)
@given(st.integers(0, 1800), st.sampled_from([1, 30, 366]))
def test_the_days_being_forecast_have_no_bearing(last, horizon):
    changed = RECORD.copy(deep=True)
    changed["precipitation"][last + 1 : last + 1 + horizon] += 30
    how = {"issued": RECORD["time"][[last]], "horizon": horizon}
    first, second = (forecast("gr4j", TRUE, record, **how) for record in (RECORD, changed))
    assert first.notnull().all()
    xr.testing.assert_equal(first, second)


def test_stations_chunks_and_other_issues_change_nothing(no_compute):
    sets = TRUE | {"x1": np.linspace(200, 500, 20)}
    holed = with_value(RECORD, "pet", slice("2002-04", "2002-06"), np.nan)
    many = stations(a=RECORD, b=holed).chunk(station=1)
    with no_compute():
        lazy = forecast("gr4j", sets, many, issued=["2002-05-01", *ISSUES], horizon=4)
    sisters = lazy.compute()
    alone = forecast("gr4j", pd.DataFrame(sets).to_xarray().chunk(index=7), RECORD, horizon=4)
    np.testing.assert_array_equal(sisters.sel(station="a")[:, -1:], alone)
    assert sisters.sel(station="b").notnull().all(["sister", "lead_time"]).values.tolist() == [
        0,
        1,
        1,
    ]
    assert sisters["warmup"].values.tolist() == [[0, 0], [0, 1], [0, 0]]


def test_a_model_of_ones_own_and_a_monthly_one_forecast_too():
    def bucket(precipitation, k):
        return lfilter([1 - k], [1, -k], precipitation)

    own = sc.Model(bucket, {"k": (0, 1)}, ["precipitation"], units="mm")
    rain = np.append(RECORD["precipitation"], RAIN[0, 1, 0])
    record = RECORD.assign(observed=RECORD["observed"].assign_attrs(units="mm h-1"))
    weather = WEATHER.assign(precipitation=WEATHER["precipitation"].assign_attrs(units="mm/d"))
    sisters = forecast(own, {"k": 0.9}, record, weather=weather, horizon=1)
    np.testing.assert_allclose(sisters[0, 1], bucket(rain, 0.9)[-1] / 24)

    months = to_monthly(RECORD.sel(time=slice("2004", None)))
    sisters = forecast("gr2m", {"x1": 300, "x2": 1}, months.isel(time=slice(15)), horizon=3)
    forcing = (np.append(months[name][:15], months[name][3:6]) for name in ("precipitation", "pet"))
    np.testing.assert_allclose(sisters[0, 0], plain_gr2m(*forcing, 300, 1)[-3:], atol=1e-8)
    np.testing.assert_array_equal(sisters["time"][0], months["time"][15:18])


@pytest.mark.parametrize(
    ("record", "how", "message"),
    [
        (RECORD, {"issued": ["2006-01-05"]}, "state on 2006-01-05.*give the forcing up to then"),
        (RECORD, {"issued": [3]}, "give dates"),
        (RECORD, {"horizon": 0}, "horizon"),
        (RECORD.sel(time="2001"), {"issued": "2001-06-01"}, "no other year"),
        (RECORD.drop_vars("time"), {}, "record with dates"),
        (with_value(RECORD, "pet", "2005-12-31", np.nan), {}, "lacks 2005-12-31"),
        (with_value(RECORD, "pet", "2005-12-01", np.nan), {}, "--repair"),
        (RECORD, {"weather": WEATHER, "horizon": 5}, "reaches 4 steps"),
        (RECORD, {"weather": WEATHER, "issued": ["2004-01-01"]}, "no issue 2004-01-01"),
        (RECORD, {"weather": WEATHER[["pet"]]}, "needs precipitation"),
        (RECORD, {"weather": WEATHER.isel(lead_time=[0, 2])}, "steps of 1 day"),
        (RECORD, {"weather": WEATHER * 1000}, "precipitation is .*--units"),
    ],
)
def test_bad_input_is_refused_at_once(record, how, message):
    with pytest.raises(sc.InputError, match=message):
        forecast("gr4j", TRUE, record, **how)
