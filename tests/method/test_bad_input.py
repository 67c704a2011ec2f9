import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from tests.samples import river, stations

SISTERS, OBSERVED = river()


def with_value(array, value, step=40):
    array = array.copy()
    array[{"time": step}] = value
    return array


def shifted(array, by):
    return array.assign_coords(time=array["time"] + pd.Timedelta(by))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"period": "2019:2025"}, "2019:2025 holds no data; the input covers 2000-01-01 to 2002"),
        ({"period": "2001:2000"}, "ends before it starts"),
        ({"period": "last year"}, "not understood"),
        ({"period": "2000-01-01:2000-01-05"}, "too few observations: 5"),
        ({"observed": OBSERVED[:300], "period": "2001:"}, "no observations.*to 2000-10-26"),
        ({"observed": shifted(OBSERVED, "5000D")}, "no common time steps"),
        ({"observed": shifted(OBSERVED, "6h")}, "stamps differ"),
        ({"observed": OBSERVED.resample(time="MS").mean()}, "time steps differ: 1 month"),
        ({"observed": OBSERVED.convert_calendar("noleap")}, "calendars differ"),
        ({"observed": OBSERVED[[0, 0, 1]]}, "2000-01-01 is duplicated in the observations"),
        (
            {"observed": with_value(OBSERVED, np.inf)},
            "infinite value in the observations at 2000-02-10",
        ),
        ({"sisters": with_value(SISTERS, -np.inf)}, "infinite value in the sisters at 2000-02-10"),
        ({"sisters": SISTERS.chunk(), "observed": with_value(OBSERVED, np.inf)}, "infinite"),
        ({"observed": OBSERVED.assign_attrs(units="m3/s")}, "units differ"),
        ({"sisters": SISTERS[[0, 0]]}, "sister 0 is duplicated"),
        ({"sisters": SISTERS.rename(sister="member")}, "rename"),
        ({"sisters": SISTERS.values}, "must be an xarray.DataArray"),
        ({"sisters": OBSERVED, "observed": SISTERS}, "order of the arguments"),
        ({"levels": [90]}, "write 90 % as 0.9"),
        ({"levels": [0.0]}, "between 0 and 1"),
        ({"variant": 4}, "choose 1 or 2 or 3 or mean"),
        ({"error_model": "quantil"}, "choose one of quantile"),
        ({"transform": "cube"}, "transform 'cube' is unknown"),
        ({"predictors": ["rain:mean7"]}, "not understood at 'rain'"),
        ({"covariates": OBSERVED.to_dataset(name="observed")}, "give the answer away"),
        ({"update": 0}, "at least 1"),
        ({"floor": "zero"}, "floor must be"),
        ({"crossing": "fix"}, "choose among sort, keep"),
        ({"seed": -1}, "--seed.* at least 0"),
    ],
)
def test_fit_names_the_fault(changes, message):
    with pytest.raises(sc.InputError, match=message):
        sc.fit(**{"sisters": SISTERS, "observed": OBSERVED} | changes)


@pytest.mark.parametrize(
    ("sisters", "message"),
    [
        (SISTERS.assign_coords(sister=np.arange(1, 7)), "does not know the sisters 6"),
        (SISTERS.assign_coords(fingerprint=("sister", np.arange(1.0, 7))), "fingerprint"),
        (SISTERS.assign_attrs(units="m3 s-1"), "units differ"),
        (SISTERS.resample(time="MS").mean(), "time steps differ"),
        (SISTERS.assign_coords(time=np.arange(900)), "time steps differ"),
        (with_value(SISTERS, np.inf), "infinite value"),
        (SISTERS * np.nan, "no values in the predict period"),
    ],
)
@pytest.mark.filterwarnings("ignore:the sisters have lost their fingerprint")
def test_predict_names_the_fault(sisters, message):
    fit = sc.fit(SISTERS.assign_coords(fingerprint=("sister", np.arange(6.0))), OBSERVED)
    with pytest.raises(sc.InputError, match=message):
        fit.predict(sisters)


def test_a_lazy_fingerprint_that_differs_gives_a_status():
    marked = SISTERS.assign_coords(fingerprint=("sister", np.arange(6.0))).chunk(sister=2)
    prediction = sc.fit(marked, OBSERVED).predict(
        marked.assign_coords(fingerprint=marked.fingerprint + 1)
    )
    assert prediction["status"] == 3
    assert prediction["predictive_quantile"].isnull().all()


def test_missing_observations_are_left_out_and_counted():
    gappy = with_value(OBSERVED, np.nan, slice(10, 60))
    fit = sc.fit(SISTERS, gappy)
    assert (fit.dataset["n_observed"], fit.dataset["n_missing"]) == (850, 50)
    kept = gappy.dropna("time")
    without = sc.fit(SISTERS.sel(time=kept["time"]), kept)
    xr.testing.assert_allclose(fit.dataset["coefficient"], without.dataset["coefficient"])


def test_a_level_too_extreme_for_the_training_length_warns():
    with pytest.warns(sc.SistercubeWarning, match="99 % is too extreme for 121 .*Train on 200"):
        sc.fit(SISTERS, OBSERVED, period=":2000-04")


def test_a_missing_sister_is_left_out_counted_and_warned_of(tmp_path):
    fit, gappy = sc.fit(SISTERS, OBSERVED), SISTERS.copy()
    gappy[2, :5] = np.nan
    with pytest.warns(sc.SistercubeWarning, match="missing at 5 steps"):
        prediction = fit.predict(gappy)
    np.testing.assert_array_equal(prediction["sister_count"][:6], [5, 5, 5, 5, 5, 6])
    others = fit.predict(SISTERS.drop_sel(sister=2))["predictive_quantile"]
    xr.testing.assert_allclose(prediction["predictive_quantile"][:5], others[:5])
    with pytest.warns(sc.SistercubeWarning, match="missing at 5 steps"):
        sc.save(fit.predict(gappy.chunk()), tmp_path / "bands.nc")


@pytest.mark.parametrize("variant", [1, 2, 3, "mean"])
def test_a_sister_that_is_absent_in_training_spoils_nothing(variant, recwarn):
    gappy = SISTERS.where(SISTERS["sister"] == 3)
    bands = sc.fit(gappy, OBSERVED, variant=variant).predict(gappy)["predictive_quantile"]
    xr.testing.assert_allclose(
        bands, sc.fit(SISTERS[[3]], OBSERVED).predict(SISTERS[[3]])[bands.name]
    )
    assert any("missing" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize("variant", [1, 2, 3, "mean"])
def test_one_bad_problem_gets_a_status_and_the_rest_finish(tmp_path, variant):
    sisters, observed = river(station=5)
    observed[:, 1] = np.nan
    observed[5:, 2] = np.nan
    sisters[4, 7, 3] = np.inf
    sisters[0, -1, 4] = np.inf
    lazy = sisters.chunk(sister=2, station=2)
    prediction = sc.fit(lazy, observed, period=":2001", variant=variant).predict(lazy)
    with pytest.warns(sc.SistercubeWarning) as caught:
        sc.save(prediction, tmp_path / "bands.nc")
    assert [str(w.message)[:17] for w in caught][:2] == ["station 1 is no_d", "station 2 is too_"]
    saved = xr.load_dataset(tmp_path / "bands.nc")
    np.testing.assert_array_equal(saved["status"], [0, 1, 2, 3, 3])
    for name in ("predictive_quantile", "auxiliary_quantile"):
        assert saved[name].sel(station=0).notnull().all()
        assert saved[name].sel(station=slice(1, None)).isnull().all()


def test_stations_are_matched_by_label():
    sisters, observed = river(station=3)
    fit = sc.fit(sisters, observed)
    expected = fit.predict(sisters)["predictive_quantile"]
    for chosen in ([2, 0], 1):
        bands = fit.predict(sisters.sel(station=chosen))["predictive_quantile"]
        xr.testing.assert_allclose(bands, expected.sel(station=chosen))
    with pytest.raises(sc.InputError, match="do not say which station"):
        fit.predict(sisters.sel(station=1, drop=True))
    with pytest.raises(sc.InputError, match="station 2 is in the sisters but not in the obs"):
        sc.fit(sisters, observed.sel(station=[0, 1]))
    with pytest.raises(sc.InputError, match="labels each station"):
        sc.fit(sisters, observed.drop_vars("station"))


def test_load_fit_refuses_what_is_not_a_whole_fit_of_a_known_version(tmp_path):
    path = tmp_path / "fit.nc"
    sc.fit(SISTERS, OBSERVED).save(path)
    whole, content = xr.load_dataset(path), path.read_bytes()
    for write, message in [
        (lambda: whole.assign_attrs(format_version=99).to_netcdf(path), "upgrade sistercube"),
        (lambda: whole.drop_vars("coefficient").to_netcdf(path), "lacks 'coefficient'"),
        (lambda: OBSERVED.to_netcdf(path), "not a saved fit"),
        (lambda: sc.save(OBSERVED, path), "not a saved fit"),
        (lambda: path.write_bytes(content[: len(content) // 2]), "not a whole NetCDF file"),
        (path.unlink, "there is no file"),
    ]:
        write()
        with pytest.raises(sc.InputError, match=message):
            sc.load_fit(path)


def test_the_reason_why_sisters_are_absent_reaches_the_prediction():
    record = stations(["sound", "gappy"]).chunk(station=1)
    record["pet"].loc["gappy", "2003-01-01"] = np.nan
    sisters = sc.simulate("gr4j", {"x1": [300], "x2": 0, "x3": 80, "x4": 2}, record)
    prediction = sc.fit(sisters, record["observed"]).predict(sisters)
    np.testing.assert_array_equal(prediction["status"], [0, 3])


def test_one_stations_fit_is_not_applied_to_another_by_accident():
    sisters, observed = river(station=2)
    with pytest.raises(sc.InputError, match="stations differ"):
        sc.fit(sisters.sel(station=0), observed.sel(station=1))
    fit = sc.fit(sisters.sel(station=0), observed.sel(station=0))
    with pytest.raises(sc.InputError, match="0 in the fit, 1 in the sisters"):
        fit.predict(sisters)
