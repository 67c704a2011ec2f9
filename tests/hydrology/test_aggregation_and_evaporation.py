import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.hydrology import to_daily, to_monthly
from sistercube.hydrology.evaporation import oudin
from sistercube.hydrology.record import as_record
from tests.hydrology.catchment import TRUE, catchment, plain_gr2m, plain_gr4j, stations, with_value

RECORD = catchment()


def with_units(record, **units):
    return record.assign({name: record[name].assign_attrs(units=u) for name, u in units.items()})


def test_oudin_is_within_three_per_cent_of_airgr(shared):
    table = pd.read_csv(shared / "data/references/oudin_airgr.csv")
    years = 1984 + np.cumsum(np.diff(table["day_of_year"], prepend=0) < 0)
    time = pd.to_datetime(
        (years * 1000 + table["day_of_year"]).astype(str), format="%Y%j"
    ).to_numpy()
    pet = oudin(xr.DataArray(table["temperature"].values, {"time": time}), xr.DataArray(45.8366))
    assert pet.sum() == pytest.approx(table["pet"].sum(), rel=0.03)
    np.testing.assert_allclose(pet, table["pet"], atol=0.12)


def test_oudin_uses_the_radiation_of_the_fao_example_and_knows_the_polar_night():
    warmth = xr.DataArray([20.0, 20.0], {"time": pd.to_datetime(["2001-09-03", "2001-12-21"])})
    pet = oudin(warmth, xr.DataArray([-20.0, 80.0], dims="station"))
    assert pet[0, 0] == pytest.approx(32.2 / 2.45 * 0.25, rel=2e-3)  # FAO-56, example 8.
    assert pet[1, 1] == 0
    with pytest.raises(sc.InputError, match="latitude is 145"):
        oudin(warmth, xr.DataArray(145.0))


@pytest.mark.parametrize("lazy", [False, True])
def test_only_stations_without_pet_get_oudins(lazy):
    many = stations(own=RECORD, none=RECORD.assign(pet=RECORD["pet"] * np.nan))
    many = many.assign_coords(latitude=("station", [10.0, 47.0]))
    sisters = sc.simulate("gr4j", TRUE, many.chunk() if lazy else many)
    pets = RECORD["pet"], oudin(RECORD["temperature"], xr.DataArray(47.0))
    expected = [plain_gr4j(RECORD["precipitation"].values, pet.values, **TRUE) for pet in pets]
    np.testing.assert_allclose(sisters[0].T, expected, atol=1e-8)
    absent = RECORD.drop_vars("pet").assign_coords(latitude=47.0)
    np.testing.assert_allclose(sc.simulate("gr4j", TRUE, absent)[0], expected[1], atol=1e-8)


def test_oudin_on_monthly_temperature_is_near_the_sum_of_the_days():
    daily = RECORD.drop_vars("pet").assign_coords(latitude=47.0)
    model = sc.Model(lambda pet, k: k * pet, bounds={"k": 1}, inputs=["pet"], units="mm")
    summed = to_monthly(daily)
    direct = sc.simulate(model, {"k": 1}, summed.drop_vars("pet"))[0]
    np.testing.assert_allclose(direct, summed["pet"], rtol=0.03, atol=2)


def test_depths_are_summed_and_rates_averaged(no_compute):
    record = with_units(RECORD, precipitation="mm/d", observed="m3 s-1", temperature="degC")
    record["sister_prediction"] = RECORD["observed"].expand_dims(sister=2)
    with no_compute():
        monthly = to_monthly(record.chunk(time=100).assign_coords(area=12.0))
    months = RECORD.to_dataframe().resample("MS")
    for name in ("precipitation", "pet"):
        np.testing.assert_allclose(monthly[name], months.sum()[name])
    for name in ("observed", "temperature"):
        np.testing.assert_allclose(monthly[name], months.mean()[name])
    np.testing.assert_allclose(monthly["sister_prediction"][1], months.mean()["observed"])
    units = [monthly[name].attrs.get("units") for name in RECORD]
    assert units == ["mm month-1", None, "degC", "m3 s-1"]
    assert monthly.get_index("time").equals(months.sum().index)
    assert monthly["area"] == 12


def test_a_month_with_a_gap_is_missing_not_short():
    record = with_value(RECORD, "observed", "2001-03-09", np.nan).drop_sel(time="2001-05-20")
    record = record.sel(time=(record["time"].dt.month != 7)).sel(
        time=slice("2001-01-02", "2001-09-29")
    )
    monthly = to_monthly(record)
    missing = {name: monthly["time"].dt.month[monthly[name].isnull()] for name in monthly}
    assert missing["observed"].values.tolist() == [1, 3, 5, 7, 9]
    assert missing["temperature"].values.tolist() == [1, 5, 7, 9]


def test_hourly_rates_in_another_calendar_become_monthly_depths():
    time = xr.date_range("2001-01-01", periods=60 * 24, freq="h", calendar="360_day")
    rain = xr.DataArray(np.full(len(time), 2.0), {"time": time}, attrs={"units": "mm d-1"})
    np.testing.assert_allclose(to_monthly(xr.Dataset({"precipitation": rain}))["precipitation"], 60)


def test_monthly_sisters_keep_their_warm_up():
    sisters = sc.simulate("gr4j", TRUE, RECORD, warmup=40).to_dataset()
    assert np.flatnonzero(to_monthly(sisters)["warmup"]).tolist() == [0, 1]


def test_monthly_input_is_left_alone_and_undated_input_refused():
    monthly = to_monthly(RECORD)
    xr.testing.assert_identical(to_monthly(monthly), monthly)
    with pytest.raises(sc.InputError, match="1 undated step"):
        to_monthly(RECORD.drop_vars("time"))


def test_monthly_volumes_allow_for_each_months_length():
    monthly = to_monthly(with_units(RECORD, observed="m3 s-1").assign_coords(area=86.4))
    sisters = sc.simulate("gr2m", {"x1": 300, "x2": 0.9}, monthly)
    depth = plain_gr2m(monthly["precipitation"].values, monthly["pet"].values, 300, 0.9)
    np.testing.assert_allclose(sisters[0], depth / monthly["time"].dt.days_in_month, rtol=1e-9)
    assert sisters["warmup"].sum() == 12


def test_hours_add_up_to_the_local_day():
    time = pd.date_range("2001-01-01", periods=72, freq="h", tz="Etc/GMT-10")
    values = np.arange(72.0)
    table = pd.DataFrame(dict.fromkeys(("precipitation", "observed", "temperature"), values), time)
    record = as_record(table.drop(time[50]))
    record["precipitation"].attrs["units"], record["observed"].attrs["units"] = "mm/h", "m3/s"
    days = to_daily(record)
    assert days.indexes["time"].equals(pd.date_range("2001-01-01", periods=3))
    assert days["precipitation"].attrs["units"] == "mm d-1"
    np.testing.assert_array_equal(days["precipitation"], [276, 852, np.nan])
    for name in ("observed", "temperature"):
        np.testing.assert_array_equal(days[name], [11.5, 35.5, np.nan])
