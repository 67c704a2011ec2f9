"""Records as they come: with gaps, slips, faulty years, finer steps and other quantities."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.hydrology.repair import repairs_of
from tests.samples import PERIODS, QUICK, sister_record

BANDS = "predictive_quantile"


def test_repair_is_told_kept_and_inherited_by_later_predictions(record, tmp_path):
    faulty = record.copy(deep=True)
    faulty["pet"].loc["2005-05-10"] = np.nan
    faulty["pet"].loc["2007-12-20"] = -9
    past = faulty.sel(time=slice("2007-11"))
    with pytest.raises(sc.InputError, match=r"2005-05-10.*repair"):
        sc.run(past, **QUICK, **PERIODS)
    with pytest.warns(sc.SistercubeWarning, match="2005-05-10") as told:
        sc.run(past, **QUICK, **PERIODS, repair=True).save(tmp_path, report=False)
    saved = sc.load_run(tmp_path)
    assert [str(warning.message) for warning in told] == list(saved.warnings)
    assert [(r.variable, r.first) for r in repairs_of(saved.scores)] == [("pet", "2005-05-10")]

    with pytest.warns(sc.SistercubeWarning, match="2007-12-20"):
        later = saved.predict(faulty.sel(time="2007-12"))
    for day in ("2005-05-10", "2007-12-20"):
        neighbours = pd.Timestamp(day) + pd.to_timedelta([-1, 1], "D")
        faulty["pet"].loc[day] = faulty["pet"].sel(time=neighbours).mean()
    by_hand = sc.run(faulty, **QUICK, **PERIODS).prediction[BANDS]
    xr.testing.assert_allclose(later.prediction[BANDS], by_hand.sel(time="2007-12"))


def test_a_gap_that_no_period_needs_changes_nothing_and_a_long_one_is_skipped(record, result):
    periods = PERIODS | {"predict": "2006"}
    found = sc.run(record.where(record["time"] != np.datetime64("2007-06-01")), **QUICK, **periods)
    xr.testing.assert_equal(found.prediction[BANDS], result.prediction[BANDS].sel(time="2006"))

    lost = (record["time"].dt.year == 2005) & (record["time"].dt.month > 9)
    with pytest.warns(sc.SistercubeWarning, match="warm-up"):
        bands = sc.run(record.where(~lost), **QUICK, **PERIODS).prediction[BANDS]
    np.testing.assert_array_equal(bands.notnull().all("quantile"), bands["time"].dt.year == 2007)


def test_periods_of_several_ranges_leave_out_what_lies_between(tmp_path):
    record = sister_record(length=1826, station=2)
    year = record["time"].dt.year
    faulty = record.assign(observed=record["observed"].where(year != 2001, 1.0))
    result = sc.run(faulty, train=["2000", "2002"], predict="2003-01:2003-03,2004")
    by_hand = sc.run(record.assign(observed=record["observed"].where(year != 2001)), train=":2002")
    bands = result.prediction[BANDS]
    wanted = (bands["time"].dt.year == 2004) | (bands["time"].dt.month <= 3)
    xr.testing.assert_allclose(bands, by_hand.prediction[BANDS].where(wanted))
    assert result.scores["train_period"].values.tolist() == ["2000,2002"] * 2

    result.save(tmp_path, report=False)
    again = sc.load_run(tmp_path).predict(record, period=["2003-01:2003-03", "2004"])
    xr.testing.assert_allclose(again.prediction[BANDS], bands)
    with pytest.raises(sc.InputError, match="overlap, from 2002-06-01"):
        sc.run(record, train=["2000", "2002"], predict="2002-06:")


def test_hours_are_aggregated_to_the_days_of_their_own_zone():
    days = sister_record(n_sisters=2)
    hours = days.reindex(time=pd.date_range("2000", periods=900 * 4, freq="6h"), method="ffill")
    hours = hours.assign_coords(time=hours.indexes["time"].tz_localize("+10:00"))
    found = sc.run(hours, step="daily", train="2000")
    xr.testing.assert_allclose(
        found.prediction[BANDS], sc.run(days, train="2000").prediction[BANDS]
    )


def test_a_datum_shifts_the_bands_of_a_water_level_and_its_unit_is_kept(tmp_path):
    flows = sister_record(n_sisters=2)

    def levels(datum, units="m", factor=1):
        heights = (datum + flows**0.5) * factor
        return xr.Dataset({name: v.assign_attrs(units=units) for name, v in heights.items()})

    options = {"train": "2000", "error_model": "linear"}
    low = sc.run(levels(-1.0), **options).prediction
    sc.run(levels(300.0).isel(time=slice(800)), **options).save(tmp_path, report=False)
    high = sc.load_run(tmp_path).predict(levels(300.0, "cm", 100).isel(time=slice(800, None)))
    np.testing.assert_allclose(high.prediction[BANDS] - 301, low[BANDS][-100:], atol=1e-8)
    assert high.prediction["observed"].attrs["long_name"] == "observed water level"
    assert high.prediction[BANDS].attrs["units"] == "m"


def test_pint_quantities_keep_their_units():
    pint = pytest.importorskip("pint")
    plain = sister_record(n_sisters=2)
    quantities = plain.map(lambda v: v.copy(data=pint.Quantity(v.values, "m**3/s")).drop_attrs())
    bands = sc.run(quantities).prediction[BANDS]
    assert bands.attrs["units"] == "m3 s-1"
    np.testing.assert_array_equal(bands, sc.run(plain).prediction[BANDS])


def test_a_finding_is_told_once_for_all_stations_and_kept_in_the_files(tmp_path):
    record = sister_record(n_sisters=2, station=3)
    record["observed"].loc["2000-06-15", [0, 2]] = 99999
    with pytest.warns(sc.SistercubeWarning, match="station 0 and 1 more.*2000-06-15") as told:
        sc.run(record, train=":2001", levels=[0.8]).save(tmp_path, report=False)
    saved = sc.load_run(tmp_path)
    assert saved.warnings == (str(told.pop().message),)
    assert not told.list
    assert ["2000-06-15" in text for text in saved.scores["message"].values] == [True, False, True]
