import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sistercube as sc
from sistercube.cube.periods import period_mask
from sistercube.hydrology import to_monthly
from sistercube.hydrology.forcing import usable_steps
from sistercube.hydrology.repair import Repair, repair_forcing, repairs_of
from sistercube.hydrology.simulation import simulate_with_state
from tests.hydrology.catchment import TRUE, catchment, plain_gr4j, stations, with_value

RECORD = catchment(years=4)
SPRING = slice("2002-03-01", "2002-05-31")


def plain(record):
    return plain_gr4j(record["precipitation"].values, record["pet"].values, **TRUE)


def repaired(record):
    with pytest.warns(sc.SistercubeWarning, match="repaired"):
        return repair_forcing(record)


@pytest.mark.parametrize("rows_absent", [False, True])
def test_a_long_gap_restarts_the_model_with_a_new_warm_up(rows_absent):
    record = with_value(RECORD, "pet", SPRING, np.nan)
    record = record.dropna("time") if rows_absent else record
    with pytest.warns(sc.SistercubeWarning, match="long gap between 2002-02-28 and 2002-06-01"):
        sisters = sc.simulate("gr4j", TRUE, record)[0].compute()
    assert sisters.sel(time=SPRING).isnull().all()
    for steps in (slice(None, "2002-02"), slice("2002-06", None)):
        part = sisters.sel(time=steps)
        np.testing.assert_allclose(part, plain(RECORD.sel(time=steps)), atol=1e-8)
        assert np.flatnonzero(part["warmup"]).tolist() == list(range(365))
    usable = usable_steps(record["pet"].notnull().values, record, 365)
    np.testing.assert_array_equal(usable, sisters.notnull() & ~sisters["warmup"])


@pytest.mark.parametrize("transform", ["sqrt", "raw"])
def test_calibration_leaves_out_a_long_gap_and_the_warm_up_after_it(transform):
    record = with_value(RECORD, "precipitation", SPRING, np.nan)
    for steps in (slice(None, "2002-02"), slice("2002-06", None)):
        record["observed"].loc[steps] = plain(RECORD.sel(time=steps))
    record["observed"].loc["2002-03-01":"2002-06-30"] = 9
    options = {"method": "perturb", "n_sisters": 1, "warmup": 30, "flow_transform": transform}
    with pytest.warns(sc.SistercubeWarning, match="calibration leaves out 122 steps"):
        best = sc.sample_parameters("gr4j", record, **options)
    for name, value in TRUE.items():
        assert best[name].item() == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("value", [np.nan, -999])
@pytest.mark.parametrize(
    ("day", "refused"),
    [("2001-12-31", False), ("2002-01-01", True), ("2003-12-31", True), ("2004-01-01", False)],
)
def test_a_fault_is_refused_only_if_a_needed_step_depends_on_it(day, refused, value):
    record = with_value(RECORD, "precipitation", day, value)
    calls = (
        lambda: simulate_with_state("gr4j", TRUE, record, needed=period_mask("2003", record)),
        lambda: sc.sample_parameters("gr4j", record, period="2003", method="random", n_sisters=2),
    )
    for call in calls:
        if refused:
            with pytest.raises(sc.InputError, match=f"precipitation.*{day}.*--repair"):
                call()
        else:
            call()


@pytest.mark.parametrize(
    ("name", "value"),
    [("precipitation", 9999), ("pet", 99.9), ("pet", -0.6), ("temperature", 61), ("pet", np.inf)],
)
def test_repair_cures_what_its_refusal_names(name, value):
    record, snowy = with_value(RECORD, name, "2002-07-01", value), TRUE | {"ctg": 0.5, "kf": 3}
    snowy["snow_threshold"] = 100
    with pytest.raises(sc.InputError, match=f"{name} at 2002-07-01 is {value:g}.*--repair"):
        sc.simulate("cemaneige-gr4j", snowy, record)
    assert sc.simulate("cemaneige-gr4j", snowy, repaired(record)).notnull().all()


def test_a_missing_code_in_temperature_does_not_pass_for_no_evaporation():
    record = with_value(RECORD, "temperature", "2002-07-01", -999).drop_vars("pet")
    with pytest.raises(sc.InputError, match=r"pet is missing at 2002-07-01.*--repair"):
        sc.simulate("gr4j", TRUE, record.assign_coords(latitude=45))


def test_repairs_have_the_right_values_and_are_listed():
    record = with_value(RECORD, "temperature", "2002-01-10", 61)
    record = record.drop_sel(time=["2003-05-05", "2003-05-06"])
    record["temperature"] = (record["temperature"] + 273.15).assign_attrs(units="K")
    with pytest.warns(sc.SistercubeWarning) as caught:
        mended = repair_forcing(record)
    assert "3 values of temperature: 2002-01-10 (334.15, replaced" in str(caught[2].message)

    warmth = RECORD["temperature"].sel(time=["2002-01-09", "2002-01-11"]).mean().item() + 273.15
    may = record["precipitation"].groupby("time.month").mean().sel(month=5).item()
    ends = RECORD["pet"].sel(time=["2003-05-04", "2003-05-07"]).values
    np.testing.assert_allclose(mended["precipitation"].loc["2003-05-05":"2003-05-06"], may)
    np.testing.assert_allclose(mended["pet"].loc["2003-05-04":"2003-05-07"], np.linspace(*ends, 4))
    assert mended["observed"].isnull().sum() == 2
    day, found, filled = "2002-01-10", pytest.approx(334.15), pytest.approx(warmth)
    assert repairs_of(mended)[2] == Repair(
        {}, "temperature", day, day, 1, "implausible", found, filled
    )
    xr.testing.assert_identical(repair_forcing(mended), mended)


@pytest.mark.filterwarnings("ignore:repaired")
@given(st.lists(st.tuples(st.integers(0, 380), st.integers(1, 20), st.booleans()), max_size=4))
def test_repair_changes_only_what_it_lists_and_leaves_nothing_to_refuse(faults):
    record = RECORD.isel(time=slice(400)).copy(deep=True)
    for start, length, missing in faults:
        record["pet"][start : start + length] = np.nan if missing else -99
    mended, listed = repair_forcing(record), xr.zeros_like(record["pet"], bool)
    for repair in repairs_of(mended):
        listed.loc[repair.first : repair.last] = True
    same = (mended["pet"] == record["pet"]) | (mended["pet"].isnull() & record["pet"].isnull())
    np.testing.assert_array_equal(~same, listed)
    assert sc.simulate("gr4j", TRUE, mended.chunk())["status"] == 0


def test_long_gaps_padding_and_wrong_units_are_not_repaired():
    record = with_value(with_value(RECORD, "pet", SPRING, np.nan), "pet", "2001-01-01", np.nan)
    record["temperature"] += 273.15
    xr.testing.assert_identical(repair_forcing(record), record)


def test_lazy_stations_stay_lazy_and_know_their_own_repairs():
    many = stations(a=RECORD, b=with_value(RECORD, "precipitation", "2002-02-02", -0.01))
    mended = repaired(many.chunk(time=500, station=1))
    assert mended["precipitation"].chunks is not None
    assert mended["precipitation"].sel(station="b", time="2002-02-02") == 0
    assert [repair.place for repair in repairs_of(mended)] == [{"station": "b"}]
    assert repairs_of(mended.sel(station="a")) == []


def test_a_month_or_some_hours_are_filled_along_their_cycle():
    months = to_monthly(RECORD)
    mended = repaired(months.drop_sel(time="2003-07-01"))
    xr.testing.assert_allclose(mended["pet"], months["pet"], rtol=1e-2)
    time = pd.date_range("2001-06-01", periods=240, freq="h")
    hours = xr.Dataset({"temperature": ("time", 15 - 5 * np.cos(time.hour / 4))}, {"time": time})
    mended = repaired(hours.drop_isel(time=range(100, 130)))
    xr.testing.assert_allclose(mended, hours)
