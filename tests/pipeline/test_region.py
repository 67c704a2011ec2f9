import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.cli import main
from sistercube.pipeline.regional.gauges import put_gauges_in_grid
from sistercube.pipeline.verification import score_prediction
from tests.regions import REGIONAL, brief_training, gauges_at, region, river_grid  # noqa: F401

pytestmark = [
    pytest.mark.usefixtures("brief_training"),
    pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning"),
]
MODEL = {"model": "gr4j", "n_sisters": 5, "method": "random", "warmup": 60}
PERIODS = {"calibrate": ":2001-06-30", "train": "2001-07-01:2001-10-31", "predict": "2001-11-01:"}


@pytest.fixture(scope="module")
def rivers():
    """Five gauges, a river whose record starts after the training, and one for later."""
    record = sc.synthetic_region(stations=7, years=1)[["precipitation", "pet", "observed"]]
    record["observed"].loc[:"2001-10", "S006"] = np.nan
    return record.assign_coords(gauge=("station", list("ABCDEFG")))  # A name, and not a grid's.


@pytest.fixture(scope="module")
def result(rivers, brief_training):  # noqa: F811
    record = rivers.isel(station=slice(6)).sel(time=slice("2001-11"))
    return sc.run(record, **MODEL, **PERIODS, **REGIONAL)


def test_a_river_without_a_gauge_takes_its_sisters_from_donors(result):
    assert (result.scores["status"] == 0).all()
    assert result.prediction["gauged"].values.tolist() == [True] * 5 + [False]
    assert result.prediction["predictive_quantile"].notnull().all()
    assert result.scores["left_out_coverage"].notnull().values.tolist() == [[True] * 5 + [False]]
    donors = result.parameters["donors"].values[-1].split(", ")
    lent = [result.parameters["x1"].sel(station=name, sister=k) for k, name in enumerate(donors)]
    np.testing.assert_array_equal(result.parameters["x1"].sel(station="S006"), lent)


def test_a_saved_run_carries_on_without_a_break_and_serves_new_rivers(result, rivers, tmp_path):
    result.save(tmp_path / "run", report=False)
    saved, forcing = sc.load_run(tmp_path / "run"), rivers.drop_vars("observed")
    again = saved.predict(
        forcing.sel(station=["S006"], time=slice("2001-11-20", None)).reset_coords(drop=True)
    )
    xr.testing.assert_allclose(
        *xr.align(
            *(r.prediction["predictive_quantile"].reset_coords(drop=True) for r in (again, result))
        )
    )
    new = saved.predict(forcing.sel(station=["S007"]), period="2001-12-01:")
    assert new.prediction["predictive_quantile"].notnull().all()
    assert sorted(new.parameters["donors"].item().split(", ")) == [f"S00{n}" for n in range(1, 6)]


def test_compare_ranks_the_gauges_and_scores_them_left_out():
    sisters, observed = region(6, length=300)
    record = xr.Dataset(
        {"sister_prediction": sisters, "observed": observed.where(observed["station"] != "s05")}
    )
    periods = {"train": ":2000-09-30", "predict": "2000-10-01:", "water_year_start": 5}
    found = sc.compare(record, error_models=["linear", "regional"], levels=[0.8], **periods)
    assert found["station"].size == 5
    assert found["quantile_score"].notnull().all()
    # Biases of up to 65 % are known at a gauge, and not without it.
    gauged = found["interval_score"].sel(error_model="regional").mean()
    assert found["left_out_interval_score"].mean() > 1.2 * gauged


def test_the_command_writes_bands_for_every_land_cell_of_a_grid(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    whole = river_grid().isel(y=slice(6), x=[2, 6, 8]).assign_coords(x=[0.0, 5000, 10_000])
    cells = [(0, 0), (2, 0), (5, 0), (1, 1), (4, 1)]
    gauges = gauges_at(whole, [*cells, (3, 0)], (0.2, 0.4))
    gauges["area"] = gauges["area"] * [1, 1, 1, 1, 1, 40]
    whole.to_netcdf("grid.nc")
    gauges.to_netcdf("gauges.nc")
    line = (
        "run grid.nc --observed gauges.nc --error-model regional --levels 0.8 --out run --no-report"
    )
    assert main(line.split()) == 0
    assert "g5: the upstream area" in "".join(capsys.readouterr())
    assert pd.read_csv("run/gauges.csv")["matched"].tolist() == [True] * 5 + [False]

    run = sc.load_run("run")
    bands = run.prediction["predictive_quantile"].reset_coords(drop=True)
    np.testing.assert_array_equal(
        bands.notnull().all(["time", "quantile"]), whole["area"].notnull()
    )
    assert sorted(map(tuple, np.argwhere(run.prediction["gauged"].values))) == sorted(cells)
    # Later observations come as gauges too, and are scored in their own cells alone.
    later = score_prediction(run.prediction, sc.read("gauges.nc"))
    np.testing.assert_array_equal(later["coverage"], run.scores["coverage"])
    # `at_gauges`, `fit` and `predict` are the same job in steps.
    gauged, periods = sc.at_gauges(whole, gauges), run.scores.isel(y=0, x=0)
    fit = sc.fit(
        gauged["sister_prediction"],
        gauged["observed"],
        period=periods["train_period"].item(),
        **REGIONAL,
    )
    steps = fit.predict(
        whole["sister_prediction"].chunk(y=4), period=periods["predict_period"].item()
    )
    np.testing.assert_allclose(steps["predictive_quantile"], bands, rtol=1e-6)


def test_gauges_without_names_keep_their_positions_when_read_beside_a_grid(tmp_path):
    grid = river_grid()
    grid.to_netcdf(tmp_path / "grid.nc")
    gauges_at(grid, [(0, 2), (4, 2)]).drop_vars("station").to_netcdf(tmp_path / "gauges.nc")
    record = put_gauges_in_grid(sc.read(tmp_path / "grid.nc", observed=tmp_path / "gauges.nc"))
    assert np.argwhere(record["gauge"].values != "").tolist() == [[0, 2], [4, 2]]


def test_training_reads_only_the_gauged_cells():
    grid, read = river_grid(), set()

    def note(block, block_id=None):
        read.add(block_id[2])
        return block

    flow = grid["sister_prediction"].chunk(x=1)
    lazy = grid.assign(
        sister_prediction=flow.copy(data=flow.data.map_blocks(note, meta=flow.data._meta))
    )
    gauged = sc.at_gauges(lazy, gauges_at(grid, [(row, 2) for row in range(5)]))
    sc.fit(gauged["sister_prediction"], gauged["observed"], **REGIONAL).compute()
    assert read == {2}


def test_one_river_is_too_few(record):
    with pytest.raises(sc.InputError, match=r"too few gauges.* choose the error model 'blend'"):
        sc.run(record, model="gr4j", error_model="regional")
