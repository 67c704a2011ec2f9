"""The formats of a run's folder."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.cli import main
from sistercube.pipeline import stages
from sistercube.pipeline.saving import advise_on_formats, choose_formats
from tests.samples import sister_record

BANDS = "predictive_quantile"
STORES = {f"{name}.zarr" for name in ("prediction", "scores", "fit", "record")}


@pytest.fixture(scope="module")
def rivers():
    """Three stations with their own first and last days, of which one has no observations."""
    record = sister_record(n_sisters=2, length=1300, station=3).assign_coords(station=list("aéc"))
    step = xr.DataArray(np.arange(1300), dims="time")
    record = record.where(step >= xr.DataArray([0, 0, 200], dims="station"))
    record["observed"].loc[:, "é"] = np.nan
    return record


@pytest.fixture(scope="module")
def in_memory(rivers):
    with pytest.warns(
        sc.SistercubeWarning, match="station é is no_data.*no observations.*regional"
    ):
        return sc.run(rivers.isel(time=slice(1200)), update=1, thresholds=[2, 0.5])


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def assert_same_run(found, expected):
    xr.testing.assert_equal(found.prediction, expected.prediction[list(found.prediction)])
    xr.testing.assert_equal(found.scores, expected.scores)
    xr.testing.assert_equal(found.fit.dataset, expected.fit.dataset)


def test_zarr_regions_hold_what_a_run_in_memory_gives_and_every_command_takes_them(
    rivers, in_memory, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    rivers.isel(time=slice(1200)).to_netcdf("past.nc")
    rivers.isel(time=slice(1200, None)).to_netcdf("new.nc")
    flags = "--update 1 --threshold 0.5 --threshold 2 --format zarr --no-report --out out"
    assert main(f"run past.nc {flags}".split()) == 3
    assert names_in(tmp_path / "out") == STORES | {"scores.csv", "settings.toml"}
    assert_same_run(sc.load_run("out"), in_memory)
    plain = xr.open_zarr("out/prediction.zarr")
    xr.testing.assert_equal(plain[BANDS], in_memory.prediction[BANDS])
    assert plain[BANDS].attrs["units"] == "mm d-1"

    assert main(f"run past.nc {flags} --resume".split()) == 3
    assert main(["report", "out"]) == 0
    monkeypatch.setattr("sistercube.storage.folder._MOST_LOADED_BYTES", 0)  # As for a large run.
    assert main(["score", "out", "past.nc"]) == 0
    assert (
        main(["predict", "out", "new.nc", "--format", "zarr", "--no-report", "--out", "next"]) == 3
    )
    with pytest.warns(sc.SistercubeWarning, match="it failed in the saved run"):
        expected = in_memory.predict(rivers.isel(time=slice(1200, None)))
    assert_same_run(sc.load_run("next"), expected)


def test_formats_are_added_to_one_another(in_memory, tmp_path):
    in_memory.save(tmp_path, cubes=True, format=["zarr", "csv", "pi-xml"], n_traces=3, report=False)
    assert names_in(tmp_path) == STORES | {
        "traces.zarr",
        "scores.csv",
        "prediction.csv",
        "prediction.xml",
    }
    xr.testing.assert_equal(
        xr.open_zarr(tmp_path / "traces.zarr")["trace_value"], in_memory.traces(3)
    )
    saved = sc.load_run(tmp_path)
    assert "auxiliary_quantile" in saved.prediction
    assert_same_run(saved, in_memory)
    table = pd.read_csv(tmp_path / "prediction.csv", index_col=["station", "time"]).loc["c"]
    chance = sc.exceedance_probability(in_memory.prediction.sel(station="c"), 2)
    np.testing.assert_allclose(table["p_above_2"], chance, rtol=1e-8)

    saved.save(tmp_path, report=False, overwrite=True)
    assert not STORES & names_in(tmp_path)
    with pytest.raises(sc.InputError, match="format hdf is not known; choose from netcdf, zarr"):
        saved.save(tmp_path, format="hdf")


def test_only_a_large_netcdf_run_is_told_of_zarr(rivers):
    many = rivers.isel(station=np.zeros(600, int), time=slice(10))
    assert "--format zarr" in advise_on_formats(many, choose_formats(None))
    assert advise_on_formats(many, choose_formats("zarr")) is None
    assert advise_on_formats(rivers, choose_formats(None)) is None


def test_resume_redoes_a_station_that_met_a_full_disk(rivers, in_memory, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rivers.isel(time=slice(1200), station=[0, 2]).to_netcdf("past.nc")
    tried, score_bands = [], stages.score_bands

    def failing_once(bands, sisters, record):
        if not record["station"].ndim:  # Otherwise it is the dry run, which has no values.
            tried.append(record["station"].item())
            if tried[-1] == "c" and tried.count("c") == 1:
                raise OSError(28, "No space left on device")
        return score_bands(bands, sisters, record)

    monkeypatch.setattr(stages, "score_bands", failing_once)
    line = ["run", "past.nc", "--update", "1", "--no-report", "--resume", "--out", "out"]
    with dask.config.set(scheduler="synchronous"):
        assert [main(line), main(line)] == [3, 0]
    assert sorted(tried) == ["a", "c", "c"]
    assert not (tmp_path / "out" / ".unfinished").exists()
    expected = in_memory.prediction[BANDS].sel(station=["a", "c"])
    xr.testing.assert_equal(sc.load_run("out").prediction[BANDS], expected)
