import os
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

from sistercube.storage import folder
from tests.samples import sister_record

RUN = "run sisters.nc --levels 0.9 --no-report"


@pytest.fixture
def record(cli):
    record = sister_record(length=1600)
    record.to_netcdf("sisters.nc")
    return record


def test_a_run_writes_the_settings_that_repeat_it_and_names_a_better_error_model(cli, record):
    first = cli(f"{RUN} --transform sqrt --variant 3 --seed 4 --threshold 2.5 --out a")
    assert "--error-model blend" in first.out.splitlines()[-1]
    os.chdir("a")
    assert cli("run --config settings.toml --out ../b").status == 0
    assert "linear" in cli("compare --config settings.toml --error-model quantile,linear").out
    xr.testing.assert_equal(xr.load_dataset("prediction.nc"), xr.load_dataset("../b/prediction.nc"))


def test_resume_sees_a_change_behind_a_pattern(cli, record):
    line = "run s*.nc --levels 0.9 --no-report --out out --resume"
    assert cli(line).status == 0
    assert "nothing is left to do" in cli(line).out
    record.assign(observed=record["observed"] + 1).to_netcdf("sisters.nc")
    done = cli(line)
    assert (done.status, "input changed" in done.err) == (2, True)


def test_overwrite_spares_a_users_file_in_every_command(cli, record):
    assert cli(f"{RUN} --out run").status == 0
    Path("out").mkdir()
    for name in ("scores.csv", "comparison.nc"):
        Path("out", name).write_text("mine")
    for line in (RUN, "score run sisters.nc", "compare sisters.nc"):
        done = cli(f"{line} --out out --overwrite")
        assert (done.status, "move it" in done.err) == (2, True)
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine", "mine"]


def test_a_large_run_is_carried_on_in_place_where_open_files_cannot_be_moved(
    cli, record, monkeypatch
):
    def replace_as_windows_does(source, target, replace=os.replace):
        if str(Path(source).resolve()) in {file.path for file in psutil.Process().open_files()}:
            raise PermissionError(f"{source} is open")
        replace(source, target)

    record.isel(time=slice(-5)).to_netcdf("sisters.nc")
    record.isel(time=slice(-5, None)).to_netcdf("new.nc")
    assert cli(f"{RUN} --out out").status == 0
    monkeypatch.setattr(folder, "_MOST_LOADED_BYTES", 0)
    monkeypatch.setattr(os, "replace", replace_as_windows_does)
    done = cli("predict out new.nc --out out --overwrite --no-report")
    assert done.status == 0, done.err
    np.testing.assert_array_equal(xr.load_dataset("out/prediction.nc")["time"], record["time"][-5:])
