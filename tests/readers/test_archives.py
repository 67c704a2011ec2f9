"""Archives of forecasts, in the forms that centres keep them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.readers import understand

ISSUES = pd.to_datetime(["2001-01-01", "2001-01-04", "2001-01-08", "2001-01-11"])
LEADS = pd.to_timedelta([1, 2, 3, 5], "D")
DIMS = ("sister", "issue_time", "lead_time")
GAUGE = xr.DataArray(200.0 + np.arange(20), {"time": pd.date_range("2000-12-29", periods=20)})


@pytest.fixture
def archive():
    """The hundreds tell the member, the tens the issue, and the ones the lead time."""
    values = 100.0 * np.arange(1, 4)[:, None, None] + 10 * np.arange(4)[:, None] + np.arange(4)
    coords = {"member": [1, 2, 3], "issue_time": ISSUES, "lead_time": LEADS}
    return xr.DataArray(values, coords, name="forecast", attrs={"units": "m3/s"})


@pytest.fixture
def rows(archive):
    rows = archive.to_series().reset_index()
    rows["valid_time"] = rows["issue_time"] + rows["lead_time"]
    return rows


@pytest.fixture
def store(tmp_path):
    def store_file(data, name="archive.nc"):
        if isinstance(data, pd.DataFrame):
            data.to_csv(path := tmp_path / name.replace(".nc", ".csv"), index=False)
        else:
            data.to_netcdf(path := tmp_path / name)
        return path

    return store_file


def assert_is(record, archive):
    sisters = record["sister_prediction"]
    assert sisters.dims[:3] == DIMS
    np.testing.assert_array_equal(sisters, archive)
    for dim in DIMS[1:]:
        np.testing.assert_array_equal(sisters[dim], archive[dim])


def as_cf(archive):
    hours = (archive.indexes["lead_time"] / pd.Timedelta("1h")).to_numpy()
    archive = archive.assign_coords(lead_time=("lead_time", hours, {"units": "hours"}))
    return archive.rename(
        member="realization", issue_time="forecast_reference_time", lead_time="forecast_period"
    )


def as_grib(archive):
    archive = archive.rename(member="number", issue_time="time", lead_time="step")
    return archive.assign_coords(valid_time=archive["time"] + archive["step"])


def over_valid_time(archive):
    issues = [
        one.assign_coords(lead_time=one.issue_time.values + LEADS)
        for one in archive.transpose("issue_time", ...)
    ]
    return xr.concat(issues, "issue_time", join="outer").rename(lead_time="time")


def shuffled(archive):
    return archive.isel(issue_time=[2, 0, 3, 1], lead_time=[3, 2, 1, 0]).transpose(
        *archive.dims[::-1]
    )


@pytest.mark.parametrize("form", [xr.DataArray.copy, as_cf, as_grib, over_valid_time, shuffled])
def test_an_archive_in_netcdf(archive, store, form):
    record = sc.read(store(form(archive)))
    assert_is(record, archive)
    assert record["time"].values[1, 3] == np.datetime64("2001-01-09")


def test_observations_keep_their_own_time(archive, store):
    gauge = GAUGE.assign_attrs(units="l/s") * 1000
    path = store(xr.Dataset({"forecast": archive, "observed": gauge.assign_attrs(units="l/s")}))
    reading = understand(path)
    assert_is(reading.dataset, archive * 1000)
    xr.testing.assert_equal(reading.dataset["observed"], gauge)
    assert "4 issues, 2001-01-01 to 2001-01-11; lead times 1 day to 5 days" in reading.details()
    sc.save(reading.dataset, path.with_name("saved.nc"))
    xr.testing.assert_equal(sc.read(path.with_name("saved.nc")), reading.dataset)


@pytest.mark.parametrize("form", ["lead_time", "time", "grib", "attribute", "table"])
def test_a_file_for_each_issue(archive, rows, store, form):
    paths = []
    for n in (2, 0, 3, 1):
        one = archive.isel(issue_time=n, member=slice(2 if n == 0 else 3))
        if form == "time":
            one = one.assign_coords(lead_time=ISSUES[n] + LEADS).rename(lead_time="time")
        elif form == "attribute":
            one = one.drop_vars("issue_time").to_dataset()
            one.attrs["forecast_reference_time"] = f"{ISSUES[n]:%FT%TZ}"
        elif form == "table":
            one = rows[(rows["issue_time"] == ISSUES[n]) & (rows["member"] <= 2 + (n > 0))]
            one = one.drop(columns="lead_time")
        paths.append(store(as_grib(one) if form == "grib" else one, f"{n}.nc"))
    gauge = store(GAUGE.rename("Q").to_dataframe().reset_index(), "gauge.nc")
    archive[2, 0] = np.nan
    for record in (sc.read(paths, observed=gauge), sc.read([*paths, gauge])):
        assert_is(record, archive)
        np.testing.assert_array_equal(record["observed"], GAUGE)


def test_one_forecast_over_its_valid_times_keeps_its_issue(archive, store):
    one = archive.isel(issue_time=1, lead_time=[0, 1]).rename(issue_time="reference_time")
    one = one.assign_coords(lead_time=ISSUES[1] + LEADS[:2]).rename(lead_time="time")
    sisters = sc.read(store(one))["sister_prediction"]
    assert sisters.dims == ("sister", "time")
    assert sisters["issue_time"] == ISSUES[1]


@pytest.mark.parametrize("lead", ["valid_time", "lead_time", "lead_h", "both"])
@pytest.mark.parametrize("is_wide", [False, True])
def test_an_archive_in_a_table(archive, rows, store, lead, is_wide):
    rows["lead_h"] = rows["lead_time"].dt.days * 24
    rows["obs"] = GAUGE.to_series()[rows["valid_time"]].to_numpy()
    keys = ["issue_time", *(["valid_time", "lead_h"] if lead == "both" else [lead]), "obs"]
    rows = rows[[*keys, "member", "forecast"]]
    if is_wide:
        rows = rows.pivot(index=keys, columns="member", values="forecast").add_prefix("m")
    record = sc.read(store(rows.reset_index(drop=not is_wide)))
    assert_is(record, archive)
    observed = record["observed"].dropna("time")
    assert observed.size == 13
    xr.testing.assert_equal(observed, GAUGE.sel(time=observed["time"]))


def test_a_column_for_each_lead_time(archive, rows, store):
    rows["lead_time"] = "day_" + rows["lead_time"].dt.days.astype(str)
    wide = rows.pivot(index=["issue_time", "member"], columns="lead_time", values="forecast")
    assert_is(sc.read(store(wide.reset_index())), archive)


def test_stations_in_one_file_in_a_table_and_in_files_of_their_own(archive, store):
    both = xr.concat([archive, archive + 5], pd.Index(["a", "b"], name="station"))
    expected = both.transpose(..., "station")
    assert_is(sc.read(store(both)), expected)
    assert_is(sc.read(store(both.to_series().reset_index())), expected)
    by_issue = [store(both.isel(issue_time=n), f"{n}.nc") for n in range(4)]
    assert_is(sc.read(by_issue), expected)
    alone = [store(both[0], "a.nc"), store(both[1, :, 1:], "b.nc")]
    expected[:, 0, :, 1] = np.nan
    assert_is(sc.read(alone), expected)


def test_daily_forecasts_are_dated_as_daily_observations_are(archive, store):
    noon = archive.assign_coords(issue_time=ISSUES + pd.Timedelta("12h"))
    assert_is(sc.read(store(noon)), archive)
    hourly = GAUGE.resample(time="h").ffill()
    assert_is(sc.read(store(xr.Dataset({"forecast": noon, "observed": hourly}))), noon)


def test_an_issue_between_two_steps_counts_from_the_earlier(write):
    text = "issue_time,valid_time,qsim\n" + "".join(
        f"2001-01-0{day} 06:{day}3,2001-01-0{day} {hour}:00,{hour}\n"
        for day in (1, 2)
        for hour in (12, 18)
    )
    record = sc.read(write(text))
    assert record.indexes["issue_time"].strftime("%d %H:%M").tolist() == ["01 06:00", "02 06:00"]
    assert record.indexes["lead_time"].equals(pd.to_timedelta([6, 12], "h"))


def test_steps_that_are_stamped_at_their_end_move_with_their_issue(archive, store):
    earlier = archive.assign_coords(issue_time=ISSUES - pd.Timedelta("1D"))
    assert_is(sc.read(store(archive), stamp="end"), earlier)


def test_ensemble_weather_has_members(archive, store):
    rain = (archive % 2 / 1000).assign_attrs(units="m")
    weather = sc.read(
        store(xr.Dataset({"tp": rain, "t2m": (archive * 0 + 280).assign_attrs(units="K")}))
    )
    assert weather["precipitation"].dims == ("member", "issue_time", "lead_time")
    np.testing.assert_allclose(weather["precipitation"], archive % 2)
    np.testing.assert_allclose(weather["temperature"], 6.85)
    with pytest.warns(sc.SistercubeWarning, match="total since the issue"):
        sc.read(store(archive.rename("tp").assign_attrs(units="mm")))


def test_lead_times_need_a_unit(archive, rows, store):
    rows["lead_time"] = rows["lead_time"].dt.days
    bare = archive.assign_coords(lead_time=LEADS.days)
    for path in (store(bare), store(rows.drop(columns="valid_time"))):
        with pytest.raises(sc.InputError, match=r"hours or days.*--units lead_time="):
            sc.read(path)
        assert_is(sc.read(path, units={"lead_time": "d"}), archive)


def test_duplicate_issues_are_refused(archive, rows, store):
    first = archive.isel(issue_time=0)
    for paths in (
        store(archive.isel(issue_time=[0, 1, 1])),
        store(pd.concat([rows, rows[:1]])),
        [store(first, "a.nc"), store(first, "b.nc")],
        [store(first, "c.nc"), store(archive, "d.nc")],
    ):
        with pytest.raises(sc.InputError, match=r"duplicate issue.*keep one"):
            sc.read(paths)


def test_an_issue_time_is_never_taken_for_a_valid_time(archive, rows, store):
    archive = archive[:, :2]
    rows = rows[rows["issue_time"] < ISSUES[2]]
    first = rows.loc[rows["lead_time"] == LEADS[0], ["issue_time", "member", "forecast"]]
    for path in (store(archive.isel(lead_time=0, drop=True)), store(first)):
        with pytest.raises(sc.InputError, match=r"--column '?time=issue_time"):
            sc.read(path)
        assert sc.read(path, columns={"time": "issue_time"}).sizes["time"] == 2
    vague = store(rows.drop(columns="valid_time").rename(columns={"issue_time": "forecast_date"}))
    with pytest.raises(sc.InputError, match="--column 'issue_time=forecast_date'"):
        sc.read(vague)
    assert_is(sc.read(vague, columns={"issue_time": "forecast_date"}), archive)


def test_observations_of_the_day_of_issue_do_not_pass_for_those_of_the_valid_time(rows, store):
    rows["obs"] = GAUGE.to_series()[rows["issue_time"]].to_numpy()
    with pytest.raises(sc.InputError, match="'obs' is both 203 and 206 for 2001-01-06"):
        sc.read(store(rows))


@pytest.mark.parametrize(
    "header", ["lead_time [days],qsim", "lead_days,qsim", "lead,qsim\n,d,m3/s"]
)
def test_a_table_by_valid_time_keeps_the_unit_of_its_lead_times(write, header):
    lines = (f"2001-01-01 {hour:02d}:00,{lead},1.5\n" for hour in (0, 6, 12) for lead in (1, 2))
    lead = sc.read(write(f"time,{header}\n" + "".join(lines)))["lead_time"]
    assert (lead.values.tolist(), lead.attrs) == ([1, 2], {"units": "days"})


def test_the_gauge_may_end_before_the_forecast_begins(write):
    gauge = write("date,Q\n2000-12-27,1\n2000-12-28,2\n", "gauge.csv")
    record = sc.read(write("date,P\n2000-12-31,5\n2001-01-01,6\n"), observed=gauge)
    np.testing.assert_equal(record["observed"].values, [1, 2, *[np.nan] * 4])


@pytest.mark.parametrize("seed", range(6))
def test_any_archive_comes_back_from_its_rows_in_any_order(store, seed):
    rng = np.random.default_rng(seed)
    hours = int(rng.choice([1, 6, 24]))
    issues = pd.Timestamp("2001") + pd.to_timedelta(np.sort(rng.choice(400, 5, False)) * hours, "h")
    leads = pd.to_timedelta(np.r_[1, 2, np.sort(rng.choice(30, 2, False)) + 3] * hours, "h")
    coords = {"member": [0, 1], "issue_time": issues, "lead_time": leads}
    archive = xr.DataArray(rng.integers(1, 99, (2, 5, 4)) / 4, coords, name="flow")
    archive[1, rng.integers(5)] = np.nan
    rows = archive.to_series().dropna().sample(frac=1, random_state=seed).reset_index()
    rows["date"] = rows["issue_time"] + rows.pop("lead_time")
    assert_is(sc.read(store(rows)).sortby("sister"), archive)


def test_a_plain_discharge_beside_members_is_the_observation(archive, rows, store):
    wide = rows.pivot(index=["issue_time", "valid_time"], columns="member", values="forecast")
    wide = wide.add_prefix("m").reset_index()
    record = sc.read(store(wide.assign(Q=GAUGE.to_series()[wide["valid_time"]].to_numpy())))
    assert_is(record, archive)
    assert record["observed"][0] == 204


def test_dimensions_with_vague_names_are_not_taken_for_valid_times(archive, store):
    assert_is(sc.read(store(archive.rename(issue_time="start_date"))), archive)
    path = store(archive.rename(issue_time="forecast_time"))
    with pytest.raises(sc.InputError, match="--column 'issue_time=forecast_time'"):
        sc.read(path)
    assert_is(sc.read(path, columns={"issue_time": "forecast_time"}), archive)
