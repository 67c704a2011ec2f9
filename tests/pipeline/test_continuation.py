import pickle

import numpy as np
import pytest
import xarray as xr

import sistercube as sc
from sistercube.pipeline import stages
from tests.samples import PERIODS, QUICK, sister_record

BANDS = "predictive_quantile"


def through_a_folder(result, folder):
    result.save(folder, report=False)
    return sc.load_run(folder)


@pytest.mark.parametrize(
    "options",
    [{}, {"model": "cemaneige-gr4j", "error_model": "blend", "update": 1}, {"transform": "log"}],
)
def test_month_after_month_equals_one_unbroken_run(record, tmp_path, options):
    options = QUICK | PERIODS | options
    unbroken = sc.run(record, **options).prediction
    saved = sc.run(record.sel(time=slice("2006-12")), **options)
    new = record if "update" in options else record.drop_vars("observed")
    for number, steps in enumerate(
        [slice("2007-01", "2007-01"), slice("2007-02-01", "2007-02-01")]
    ):
        saved = through_a_folder(saved, tmp_path / str(number)).predict(new.sel(time=steps))
        for name in (BANDS, "auxiliary_quantile", "in_sample"):
            xr.testing.assert_allclose(saved.prediction[name], unbroken[name].sel(time=steps))


def test_sisters_from_a_file_keep_what_their_predictors_look_back_to(tmp_path):
    record = sister_record(station=2)
    options = {"train": "2000", "predictors": ["mean30"], "update": 2}
    unbroken = sc.run(record, **options).prediction[BANDS]
    saved = through_a_folder(sc.run(record.sel(time=slice("2001")), **options), tmp_path)
    new = record.sel(time="2002").isel(sister=slice(None, None, -1), station=[1])
    xr.testing.assert_allclose(
        saved.predict(new).prediction[BANDS], unbroken.sel(time="2002", station=[1])
    )


def test_each_station_continues_from_its_own_end(three_stations, tmp_path):
    year = three_stations["time"].dt.year
    last = year.where(three_stations["pet"].notnull()).max("time")
    periods = {"calibrate": "2002:2004", "train": "2005"}
    unbroken = sc.run(three_stations, **QUICK, **periods).prediction[BANDS]
    saved = through_a_folder(
        sc.run(three_stations.where(year < last), **QUICK, **periods), tmp_path
    )
    new = three_stations.where(year == last).dropna("time", how="all").isel(station=[2, 0, 1])
    bands = saved.predict(new).prediction[BANDS]
    expected = unbroken.where(year == last).sel(time=bands["time"], station=bands["station"])
    xr.testing.assert_allclose(bands, expected)


def test_input_that_does_not_connect_brings_its_own_warm_up_or_is_refused(record, result):
    def later(steps):
        part = record.isel(time=slice(steps))
        return part.assign_coords(time=xr.date_range("2020-01-01", periods=steps))

    with pytest.raises(sc.InputError, match="ends on 2007-12-31, and is too short"):
        result.predict(later(31))
    with pytest.warns(sc.SistercubeWarning, match="first 365 steps are warm-up"):
        bands = result.predict(later(400)).prediction[BANDS]
    np.testing.assert_array_equal(bands.notnull().all("quantile"), np.arange(400) >= 365)
    with pytest.warns(sc.SistercubeWarning, match="warm-up"):
        other = result.predict(later(400).convert_calendar("noleap", use_cftime=True))
    assert other.prediction[BANDS][-1].notnull().all()
    with pytest.raises(sc.InputError, match="has no pet"):
        result.predict(later(400).drop_vars("pet"))


def test_the_whole_record_again_gives_the_runs_own_bands(record, result):
    again = result.predict(record, period="2006:")
    xr.testing.assert_allclose(again.prediction[BANDS], result.prediction[BANDS])


def test_files_of_two_runs_are_not_mixed(result, tmp_path):
    for name in "ab":
        result.save(tmp_path / name, report=False)
    (tmp_path / "b" / "parameters.nc").replace(tmp_path / "a" / "parameters.nc")
    with pytest.raises(sc.InputError, match="from another run"):
        sc.load_run(tmp_path / "a")


def test_observations_on_another_scale_are_refused_or_warned_of(record, result):
    with pytest.raises(sc.InputError, match=r"1e\+03 times those that the run saved"):
        result.predict(record.assign(observed=record["observed"] * 1000))
    later = record.isel(time=slice(40)).assign_coords(time=xr.date_range("2008", periods=40))
    with pytest.warns(sc.SistercubeWarning, match="times the sisters on average"):
        result.predict(later.assign(observed=later["observed"] * 1000))


def test_sisters_that_repeat_more_than_was_kept_warn(recwarn):
    record = sister_record()
    options = {"train": "2000", "predictors": ["mean30"], "levels": [0.8]}
    unbroken = sc.run(record, **options).prediction[BANDS]
    saved = sc.run(record.isel(time=slice(800)), **options)
    again = pickle.loads(pickle.dumps(saved.predict(record.isel(time=slice(760, None)))))
    xr.testing.assert_allclose(again.prediction[BANDS], unbroken[-140:])
    assert not recwarn
    with pytest.warns(sc.SistercubeWarning, match="first 20 bands differ"):
        saved.predict(record.isel(time=slice(740, None)))


def test_standard_dates_held_by_cftime_are_continued(tmp_path):
    record = sister_record().convert_calendar("standard", use_cftime=True)
    options = {"train": "2000", "predictors": ["lag1"]}
    saved = through_a_folder(sc.run(record.isel(time=slice(800)), **options), tmp_path)
    bands = saved.predict(record.isel(time=slice(800, None))).prediction[BANDS]
    xr.testing.assert_allclose(bands, sc.run(record, **options).prediction[BANDS][-100:])


def test_a_station_that_misses_a_day_can_catch_up(tmp_path):
    record = sister_record(station=2)
    options = {"train": "2000", "predictors": ["mean7"]}
    saved = sc.run(record.isel(time=slice(800)), **options)
    with pytest.warns(sc.SistercubeWarning, match="station 1 is no_data"):
        saved = saved.predict(record.isel(time=[800]).where(record["station"] == 0))
    bands = (
        through_a_folder(saved, tmp_path).predict(record.isel(time=[800, 801])).prediction[BANDS]
    )
    xr.testing.assert_allclose(
        bands, sc.run(record, **options).prediction[BANDS].sel(time=bands.time)
    )


def test_after_a_skipped_day_updating_still_knows_the_days_before():
    record = sister_record()
    options = {"train": "2000", "update": 1}
    unbroken = sc.run(record.drop_isel(time=800), **options).prediction[BANDS]
    saved = sc.run(record.isel(time=slice(800)), **options)
    bands = saved.predict(record.isel(time=slice(801, None))).prediction[BANDS]
    xr.testing.assert_allclose(bands, unbroken[-99:])


def test_carrying_on_simulates_only_from_the_saved_state(record, result, tmp_path, monkeypatch):
    saved = through_a_folder(
        sc.run(record.sel(time=slice("2007-11")), **QUICK, **PERIODS), tmp_path
    )
    lengths, simulate = [], stages.simulate_with_state

    def counting(model, parameters, data, **options):
        lengths.append(data.sizes["time"])
        return simulate(model, parameters, data, **options)

    monkeypatch.setattr(stages, "simulate_with_state", counting)
    later = saved.predict(record.sel(time="2007-12"))
    assert lengths[-1] < 31 + 450 < record.sizes["time"] / 5
    expected = result.prediction[BANDS].sel(time="2007-12")
    xr.testing.assert_allclose(later.prediction[BANDS], expected)
    earlier = {"period": ["calibrate", "train"]}
    xr.testing.assert_allclose(later.scores["nse"].sel(earlier), result.scores["nse"].sel(earlier))

    wetter = record.copy(deep=True)  # A revision from before the state must not be ignored.
    wetter["precipitation"].loc["2006-06"] += 5
    revised = saved.predict(wetter.sel(time=slice("2006-06", None))).prediction[BANDS]
    unbroken = sc.run(wetter, **QUICK, **PERIODS).prediction[BANDS]
    xr.testing.assert_allclose(revised, unbroken.sel(time=revised["time"]))


def test_revised_observations_count_and_are_not_taken_for_another_unit(record, result):
    new = record.sel(time=slice("2007-12-29", None))
    new["observed"] = new["observed"] * xr.DataArray([1, 1, 1 / 50], dims="time")
    np.testing.assert_array_equal(result.predict(new).prediction["observed"], new["observed"])
