import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from tests.samples import PERIODS, QUICK, river

MODEL = "--model gr4j --sisters 12 --method perturb"
RUN = f"run river.csv {MODEL} --calibrate 2001:2003 --train 2004:2005 --predict 2006: --out out"
BANDS = "predictive_quantile"


def sister_table():
    sisters, observed = river(n_sisters=3)
    columns = {f"sim_{k}": sisters[k].to_series() for k in range(3)}
    return pd.DataFrame({"observed": observed.to_series(), **columns}).rename_axis("date")


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from sistercube.cli import main; main(['--help']); main(['run', '--help']); "
        "assert not {'numpy', 'xarray', 'dask', 'numba'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "demo" in done.stdout
    assert "--resume" in done.stdout


def test_the_demo_says_that_it_is_synthetic_and_can_be_run_again(cli, tmp_path):
    first = cli("demo")
    assert first.status == 0
    assert "synthetic" in first.out
    assert "synthetic" in xr.load_dataset("sistercube-demo/prediction.nc").attrs["source"]
    assert (tmp_path / "sistercube-demo" / "report.html").exists()
    assert cli("demo --no-report").status == 0
    assert not (tmp_path / "sistercube-demo" / "report.html").exists()


def test_run_prints_the_scores_and_gives_the_numbers_of_the_python_call(cli, table):
    table.to_csv("river.csv")
    done = cli(RUN, "--cubes", "--no-report")
    assert done.status == 0
    assert "Calibrating" in done.err
    expected = sc.run(sc.read("river.csv"), **QUICK, **PERIODS)
    saved = xr.load_dataset("out/prediction.nc")
    for name in (BANDS, "error_quantile", "observed"):
        xr.testing.assert_allclose(saved[name], expected.prediction[name])
    assert saved.attrs["command"] == f"sistercube {RUN} --cubes --no-report"
    for level, coverage in zip((80, 90, 95, 97.5, 99), expected.scores["coverage"], strict=True):
        assert [str(level), "%", f"{coverage:.3f}"] in [
            x.split()[:3] for x in done.out.splitlines()
        ]
    assert cli("report out").status == 0


def test_predict_on_the_next_month_then_score_when_it_is_observed(cli, table):
    table = table.rename(columns={"observed": "gauge"})
    table.to_csv("whole.csv")
    table[:"2006"].to_csv("river.csv")
    table.loc["2007-01"].drop(columns="gauge").to_csv("january.csv")
    assert cli(RUN, "--no-report", "--column", "observed=gauge").status == 0
    done = cli("predict out january.csv --out next")
    assert (done.status, "nothing was verified" in done.out) == (0, True)
    unbroken = sc.run(sc.read("whole.csv", columns={"observed": "gauge"}), **QUICK, **PERIODS)
    january = unbroken.prediction.sel(time="2007-01")
    np.testing.assert_allclose(xr.load_dataset("next/prediction.nc")[BANDS], january[BANDS])
    assert cli("score next/prediction.nc whole.csv --column observed=gauge --out s").status == 0
    expected = sc.score(january, january["observed"])["interval_score"]
    np.testing.assert_allclose(pd.read_csv("s/scores.csv")["interval_score"], expected, rtol=1e-8)
    early = cli("score next river.csv --column observed=gauge")
    assert (early.status, "no common time steps" in early.err) == (2, True)


def with_cell(table, column, value):
    table = table.copy()
    table.loc["2001-05-06", column] = value
    return table


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (None, "--train 2003:2005", "overlap"),
        (None, "--predict 2030:2031", "holds no data"),
        (None, "--levels 95", "between 0 and 1"),
        (None, "--levels high", "write it like 0.8,0.95"),
        (None, "--bounds x1", "write it like x1=10:2000"),
        (None, "--model hbv", "there is no model 'hbv'"),
        (None, "--train 2004-01-01:2004-01-04", "too few observations"),
        (None, "--workers 2 --scheduler tcp://127.0.0.1:1", "only one"),
        (lambda t: with_cell(t, "pet", np.nan), "", "pet is missing at 2001-05-06"),
        (lambda t: with_cell(t, "observed", np.inf), "", "inf"),
        (lambda t: pd.concat([t, t[5:6] + 1]), "", "2001-01-06"),
        (lambda t: t.drop(columns="observed"), "", "--column observed"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(
    cli, table, tmp_path, change, flags, message
):
    (change(table) if change else table).to_csv("river.csv")
    done = cli(f"{RUN}/deep {flags}")
    assert done.status == 2
    (error,) = [line for line in done.err.splitlines() if line.startswith("error: ")]
    assert message in error
    assert [path.name for path in tmp_path.iterdir()] == ["river.csv"]


def test_an_earlier_run_is_replaced_only_on_request_and_only_by_a_whole_one(cli, tmp_path):
    sister_table().to_csv("sisters.csv")
    line = "run sisters.csv --no-report --out out"
    assert cli(line).status == 0
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    refused = cli(line)
    assert (refused.status, "--overwrite" in refused.err) == (2, True)
    assert cli(line, "--overwrite", "--train", "1990").status == 2
    assert "nothing is left to do" in cli(line, "--resume").out
    assert "settings changed" in cli(line, "--resume", "--seed", 1).err
    assert "without cubes" in cli(line, "--resume", "--cubes").err
    assert "would replace the input" in cli("run out/record.nc --out out --overwrite").err
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
    assert cli(line, "--overwrite", "--levels", "0.5").status == 0
    assert xr.load_dataset("out/scores.nc")["level"].values.tolist() == [0.5]
    assert cli("run sisters.csv --out sisters.csv/out").status == 2


def test_saved_sisters_are_known_by_name(cli):
    table = sister_table()
    table.to_csv("sisters.csv")
    table.rename(columns={"sim_2": "sim_9"}).to_csv("others.csv")
    assert cli("run sisters.csv --no-report --out out").status == 0
    done = cli("predict out others.csv --out next")
    assert (done.status, "does not know the sisters sim_9" in done.err) == (2, True)


def test_a_failed_station_is_in_the_summary_and_the_exit_status(cli, table, tmp_path):
    table.to_csv("0042.csv")
    with_cell(table, "precipitation", np.nan).to_csv("gappy.csv")
    (tmp_path / "empty.csv").write_text("")
    (tmp_path / "list.txt").write_text("station,train\ngappy,\n0042,2004:2006\nempty,\n")
    done = cli(f"run 0042.csv gappy.csv empty.csv {MODEL} --stations list.txt --out out")
    assert done.status == 3
    assert "station gappy is invalid_values: the forcing has a gap" in done.err
    assert "station empty is invalid_values" in done.err
    scores = xr.load_dataset("out/scores.nc")
    assert scores["train_period"].sel(station="0042") == "2004:2006"
    assert scores["coverage"].sel(station="0042").notnull().all()
    assert cli("predict out 0042.csv --predict 2007 --out one --no-report").status == 0
    assert cli("score out 0042.csv --out scored").status == 0
    for folder in ("one", "scored"):
        again = xr.load_dataset(f"{folder}/scores.nc")["interval_score"].squeeze()
        np.testing.assert_allclose(again, scores["interval_score"].sel(station="0042"))


def test_compare_names_the_best(cli):
    sister_table().to_csv("sisters.csv")
    done = cli("compare sisters.csv --train :2002-03 --error-model linear,quantile --out out")
    best = xr.load_dataset("out/comparison.nc")["rank"].idxmin("error_model").item()
    assert (done.status, f"Best: --error-model {best}." in done.out) == (0, True)


def test_inspect_shows_the_columns(cli, table):
    table.to_csv("river.csv")
    done = cli("inspect river.csv")
    assert done.status == 0
    assert all(word in done.out for word in ("precipitation", "2001-01-01", "2007-12-31"))


@pytest.mark.parametrize(
    "line",
    [
        "rivers/K134181001.csv --model gr4j --calibrate 1999:2005 --train 2006:2012",
        "sisters/minam.csv --train 1996:2002 --predict 2003:2010",
    ],
)
def test_real_rivers_get_useful_bands(cli, shared, line):
    file, flags = line.split(" ", 1)
    assert cli(f"run {flags} --out out", shared / "data" / file).status == 0
    assert 0.75 < xr.load_dataset("out/scores.nc")["coverage"].sel(level=0.9) < 0.97


def test_a_days_file_is_read_as_the_runs_files_were_and_its_band_is_shown(cli, table):
    form = {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y"}
    table[:"2007-01-01"].to_csv("river.csv", **form)
    day = table.loc[["2007-01-02"]].assign(precipitation=1.234, pet=1, temperature=2, observed=1)
    day.to_csv("day.csv", **form)
    assert cli(RUN, "--no-report").status == 0
    assert cli("inspect day.csv").status == 2
    done = cli("predict out day.csv --out next --no-report")
    assert xr.load_dataset("next/record.nc")["precipitation"].sel(time="2007-01-02") == 1.234
    median = xr.load_dataset("next/prediction.nc")[BANDS].sel(quantile=0.5).item()
    (row,) = [line.split() for line in done.out.splitlines() if line.startswith("2007-01-02")]
    assert float(row[6]) == pytest.approx(median, rel=1e-3)
    assert cli("score next day.csv").status == 0
