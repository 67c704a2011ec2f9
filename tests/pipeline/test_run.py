import csv
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.storage.versions import FORMAT_VERSION
from tests.samples import PERIODS, QUICK, sister_record

BANDS = "predictive_quantile"


def test_run_is_the_same_steps_in_one_call(record, result):
    parameters = sc.sample_parameters(
        "gr4j", record, period="2001:2003", n_sisters=12, method="perturb"
    )
    sisters = sc.simulate("gr4j", parameters, record)
    prediction = sc.fit(sisters, record["observed"], period="2004:2005").predict(
        sisters, period="2006:"
    )
    xr.testing.assert_equal(result.parameters, parameters)
    xr.testing.assert_allclose(result.prediction[list(prediction.data_vars)], prediction)
    scores = sc.score(prediction, record["observed"])
    xr.testing.assert_allclose(result.scores[list(scores.data_vars)], scores)
    error = (sisters.mean("sister") - record["observed"]).sel(time=slice("2006", None))
    nse = 1 - (error**2).mean() / record["observed"].sel(time=slice("2006", None)).var()
    assert result.scores["nse"].sel(period="predict") == pytest.approx(float(nse))


def test_each_sister_is_simulated_once(record, tmp_path):
    calls = []

    def share(precipitation, k):
        calls.append(k)
        return k * precipitation

    model = sc.Model(share, bounds={"k": (0.1, 0.5)}, inputs=["precipitation"])
    options = {"n_sisters": 40, "method": "random"}
    with pytest.warns(sc.SistercubeWarning, match="worse than the mean flow"):
        sc.sample_parameters(model, record, period="2001:2003", **options)
    in_calibration = len(calls)
    with pytest.warns(sc.SistercubeWarning, match="worse than the mean flow"):
        sc.run(record, model=model, **options, **PERIODS).save(tmp_path, cubes=True, report=False)
    assert len(calls) - 2 * in_calibration == 40 + 1  # The first sister is also tried at once.


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, ("2002:2003", "2004:2005", "2006:2007")),
        ({"train": "2003:2004"}, ("2002:2002", "2003:2004", "2005:2007")),
        ({"predict": "2006:"}, ("2002:2003", "2004:2005", "2006:")),
        ({"calibrate": "2006:"}, ("2006:", "2002:2003", "2004:2005")),
        ({"calibrate": "2001:2002", "predict": "2007"}, ("2001:2002", "2003:2006", "2007")),
    ],
)
def test_periods_left_out_share_the_free_years_after_the_warm_up(record, given, expected):
    scores = sc.run(record, **QUICK, **given).scores
    assert tuple(scores[f"{name}_period"].item() for name in PERIODS) == expected


def test_predict_runs_to_the_end_of_the_input_observed_or_not():
    record = sister_record(length=2200)
    record["observed"] = record["observed"].where(record["time"].dt.year < 2004)
    result = sc.run(record)
    assert result.scores["train_period"] == "2000:2001"
    assert result.prediction[BANDS].notnull().all()
    assert result.prediction["time"][-1] == record["time"][-1]
    assert sc.run(record, train=":2003").scores["n_observed"] == 0


def test_short_and_undated_records_are_halved():
    record = sister_record(length=500, start="2000-02-01").isel(time=slice(330))
    with pytest.warns(sc.SistercubeWarning, match="too extreme"):
        assert sc.run(record).scores["train_period"] == "2000-02-01:2000-07-14"
    undated = sister_record().assign_coords(time=np.arange(900))
    assert sc.run(undated).scores["predict_period"] == "450:899"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train": "2003:2005"}, "calibrate period 2001:2003 and train period 2003:2005 overlap"),
        ({"predict": "2030:"}, "predict period 2030: holds no data"),
        ({"calibrate": None, "train": "2002:", "predict": None}, "no observed steps are left"),
        ({"levels": [1.5]}, "between 0 and 1"),
        ({"varient": 2}, "varient is no option"),
        ({"model": None}, "has no sisters.*--model"),
        ({"step": "weekly"}, "must be 'daily', 'monthly'"),
    ],
)
def test_run_names_the_fault(record, changes, message):
    with pytest.raises(sc.InputError, match=message):
        sc.run(record, **QUICK | PERIODS | changes)


@pytest.mark.parametrize("options", [{}, {"error_model": "blend", "update": 1}, {"variant": 3}])
def test_a_station_is_the_same_alone_as_among_others(three_stations, options):
    together = sc.run(three_stations, **QUICK, **options)
    alone = sc.run(
        three_stations.sel(station="Loire", drop=True).dropna("time"), **QUICK, **options
    )
    own = together.prediction.sel(station="Loire", drop=True)
    xr.testing.assert_allclose(own.sel(time=alone.prediction["time"]), alone.prediction)
    assert own[BANDS].count() == alone.prediction[BANDS].size
    xr.testing.assert_equal(together.scores.sel(station="Loire", drop=True), alone.scores)


def test_a_bad_station_gets_a_status_and_a_reason_and_the_others_finish(three_stations, tmp_path):
    broken = three_stations.copy(deep=True)
    broken["precipitation"].loc["b", "2005-03-04"] = np.nan
    with pytest.warns(sc.SistercubeWarning, match="station b is invalid_values.*2005-03-04"):
        result = sc.run(broken, **QUICK)
    np.testing.assert_array_equal(result.scores["status"], [0, 0, 3])
    result.save(tmp_path, cubes=True, report=False)
    saved = xr.load_dataset(tmp_path / "prediction.nc")
    assert saved.attrs["featureType"] == "timeSeries"
    for name in (BANDS, "auxiliary_quantile"):
        assert saved[name].sel(station="b").isnull().all()
        assert saved[name].sel(station="007", time="2007").notnull().all()
    with pytest.raises(sc.InputError, match="no problem could be solved"):
        sc.run(broken.assign(observed=broken["observed"] * np.nan), **QUICK)


def test_a_masked_grid_keeps_its_coordinates_and_mapping(tmp_path):
    record = sister_record(n_sisters=3, y=6, x=12)
    land = (record["x"] + record["y"]) % 3 != 0
    record = record.where(land).assign_coords(
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"})
    )
    record["sister_prediction"][0, 3, 1, 1] = np.inf
    with pytest.warns(sc.SistercubeWarning) as caught:
        result = sc.run(record.chunk(sister=2, time=300), train=":2001")
    assert [str(warning.message)[:62] for warning in caught] == [
        "y 1, x 1 is invalid_values: there is an infinite value in the ",
        "24 of 72 problems are no_data, and hold NaN",
    ]
    result.save(tmp_path, report=False)
    saved = xr.load_dataset(tmp_path / "prediction.nc")
    assert saved[BANDS].attrs["grid_mapping"] == "crs"
    assert saved["status"].where(~land, 1).all()
    cell = sc.run(record.sel(y=2, x=5), train=":2001").prediction[BANDS]
    xr.testing.assert_allclose(saved[BANDS].sel(y=2, x=5), cell)


def test_repetitions_are_independent_draws(record):
    result = sc.run(record, **QUICK, **PERIODS, repetitions=2)
    assert result.prediction[BANDS].dims == ("time", "quantile", "repetition")
    drawn = sc.sample_parameters(
        "gr4j", record, period="2001:2003", n_sisters=12, method="perturb", repetitions=2
    )
    xr.testing.assert_equal(result.parameters["x1"], drawn["x1"])


def test_monthly_bands_come_back_in_the_users_units(record):
    flow = (record["observed"] * 500 / 86.4).assign_attrs(units="m3/s")
    volume = record.assign(observed=flow).assign_coords(area=500.0)
    options = QUICK | PERIODS | {"model": "gr2m", "step": "monthly", "levels": [0.8]}
    result = sc.run(volume, **options)
    assert result.prediction[BANDS].attrs["units"] == "m3 s-1"
    expected = flow.resample(time="MS").mean().sel(time=slice("2006", None))
    np.testing.assert_allclose(result.prediction["observed"], expected)
    assert result.scores["nse"].sel(period="predict") > 0.7


def test_the_folder_holds_plain_files_that_record_their_making(result, tmp_path):
    result.save(tmp_path / "new" / "out")
    folder = tmp_path / "new" / "out"
    netcdf = {"prediction.nc", "scores.nc", "fit.nc", "parameters.nc", "record.nc"}
    assert {p.name for p in folder.iterdir()} == netcdf | {
        "prediction.csv",
        "scores.csv",
        "report.html",
    }
    for name in netcdf:
        attrs = xr.load_dataset(folder / name).attrs
        assert attrs["sistercube_version"] == sc.__version__
        assert attrs["format_version"] == FORMAT_VERSION
        assert attrs["seed"] == 0
        assert json.loads(attrs["settings"])
    saved = xr.load_dataset(folder / "prediction.nc")
    assert "sister" not in saved.dims
    table = pd.read_csv(folder / "prediction.csv", parse_dates=["time"], index_col="time")
    assert list(table)[:3] == ["observed", "q0.005", "q0.0125"]
    np.testing.assert_array_equal(table.index, saved["time"])
    np.testing.assert_allclose(table, np.column_stack([saved["observed"], saved[BANDS]]), rtol=1e-8)
    scores = pd.read_csv(folder / "scores.csv")
    np.testing.assert_allclose(scores["coverage"], result.scores["coverage"], rtol=1e-8)
    with pytest.raises(sc.InputError, match="already holds a run"):
        result.save(folder)


def test_names_stay_text_in_the_csv_files(tmp_path):
    names = ["=1+1", "@x", 'nan,"%s"', "../../up"]
    record = sister_record(n_sisters=2, station=4).assign_coords(station=names)
    sc.run(record).save(tmp_path, report=False)
    for file in ("prediction.csv", "scores.csv"):
        with (tmp_path / file).open(newline="") as opened:
            found = {row["station"] for row in csv.DictReader(opened)}
        assert found == {"'=1+1", "'@x", *names[2:]}


@pytest.mark.parametrize("stage", ["prediction.nc", "prediction.csv"])
def test_a_write_that_fails_leaves_the_earlier_run_intact(result, tmp_path, monkeypatch, stage):
    result.save(tmp_path, report=False)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    from sistercube.storage import files

    def replace(source, target, real=files.os.replace):
        if target.name == stage and target.parent != tmp_path:
            raise OSError(28, "No space left on device")
        real(source, target)

    monkeypatch.setattr(files.os, "replace", replace)
    with pytest.raises(OSError, match="No space"):
        result.save(tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_fit_that_needs_a_pickle_says_so_and_writes_nothing(tmp_path):
    class Zero(sc.ErrorModel):
        def train(self, sample):
            return {"learner": [1, 2]}

        def predict(self, state, predictors, design):
            return np.zeros((len(predictors), len(design.probabilities)))

    result = sc.run(sister_record(station=2), error_model=Zero())
    xr.testing.assert_allclose(
        result.prediction[BANDS].sel(quantile=0.5, drop=True), result.prediction["mean_sister"]
    )
    with pytest.raises(sc.InputError, match="without a pickle"):
        result.save(tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("time", "second"),
    [
        (pd.date_range("2000", periods=900, freq="h"), "2000-01-19T19:00"),
        (xr.date_range("2000-12-02", periods=900, calendar="360_day"), "2002-03-03"),
        (np.arange(900), "451"),
    ],
)
def test_the_csv_writes_each_kind_of_time(tmp_path, time, second):
    record = sister_record(n_sisters=1).assign_coords(time=time)
    sc.run(record, train=slice(None, time[449])).save(tmp_path, report=False)
    assert (tmp_path / "prediction.csv").read_text().splitlines()[2].split(",")[0] == second


def test_stacked_cells_sets_of_levels_and_periods_left_blank(tmp_path):
    cells = sister_record(n_sisters=2, y=1, x=2).stack(cell=["y", "x"])
    sc.run(cells, levels={0.8}).save(tmp_path, report=False)
    assert xr.load_dataset(tmp_path / "scores.nc")["x"].values.tolist() == [0, 1]
    record = sister_record(n_sisters=2, station=2)
    train = xr.DataArray(np.array(["2001", None]), {"station": [0, 1]})
    assert sc.run(record, train=train).scores["train_period"].values.tolist() == [
        "2001",
        "2000:2000",
    ]
    with pytest.raises(sc.InputError, match="station 0 is duplicated"):
        sc.run(record.isel(station=[0, 0]))


def test_a_file_that_cannot_be_replaced_leaves_the_earlier_run_intact(result, tmp_path):
    result.save(tmp_path, report=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "report.html").mkdir()
    with pytest.raises(sc.InputError, match="would replace"):
        result.save(tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == before


def test_names_in_the_input_do_not_clash_with_those_of_the_results():
    plain = sister_record(n_sisters=2, station=2, step=1)
    named = plain.assign_coords(
        {name: ("station", [7.0, 8.0]) for name in ("status", "width", "offset", "floor")}
    )
    expected = sc.run(plain).scores
    xr.testing.assert_equal(sc.run(named).scores["width"].variable, expected["width"].variable)
    sisters, observed = named["sister_prediction"], named["observed"]
    prediction = sc.fit(sisters, observed, period="2000").predict(sisters, period="2001:")
    np.testing.assert_allclose(sc.score(prediction, observed)["width"], expected["width"])
