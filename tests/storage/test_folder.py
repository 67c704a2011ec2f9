import os
import shutil
import subprocess
import sys
import threading

import netCDF4
import numpy as np
import pytest
import xarray as xr

import sistercube as sc
from sistercube.storage.folder import open_run
from sistercube.storage.lock import locked
from sistercube.storage.opening import load_stored
from tests.samples import sister_record


@pytest.fixture(scope="module")
def result():
    return sc.run(sister_record())


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    result.save(folder)
    return folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "run")


def test_a_busy_folder_is_refused_until_its_holder_is_killed(result, tmp_path):
    script = (
        "import sys, pathlib; from sistercube.storage.lock import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as holder:
        try:
            holder.stdout.readline()
            with pytest.raises(sc.InputError, match="another run is writing"):
                result.save(tmp_path, report=False, overwrite=True)
        finally:
            holder.kill()
    result.save(tmp_path, report=False)
    assert [name for name in os.listdir(tmp_path) if name.startswith(".")] == []


def test_another_thread_is_refused_too(tmp_path):
    said = []

    def enter():
        with pytest.raises(sc.InputError) as refusal, locked(tmp_path):
            pass
        said.append(str(refusal.value))

    with locked(tmp_path), locked(tmp_path):
        thread = threading.Thread(target=enter)
        thread.start()
        thread.join()
    assert "in use" in said[0]


def test_overwriting_removes_the_earlier_run_and_nothing_else(result, folder):
    xr.Dataset({"mine": 1}).to_netcdf(folder / "parameters.nc")
    (folder / "gauges.csv").write_text("id,x,y\n")
    result.save(folder, report=False, overwrite=True)
    assert xr.load_dataset(folder / "parameters.nc")["mine"] == 1
    assert (folder / "gauges.csv").read_text() == "id,x,y\n"
    assert not (folder / "report.html").exists()
    assert set(open_run(folder, ["fit"], ["parameters", "scores"])) == {"fit", "scores"}


@pytest.mark.parametrize("name", ["scores.csv", "prediction.csv", "record.nc"])
def test_a_users_file_of_the_same_name_is_never_replaced(result, folder, name):
    (folder / name).write_text("my notes")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(sc.InputError, match=f"would replace .*{name}"):
        result.save(folder, report=False, overwrite=True)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("name", ["record", "fit", "scores", "prediction"])
def test_damage_anywhere_is_refused_and_the_run_can_be_replaced(result, folder, name):
    path = folder / f"{name}.nc"
    whole = path.read_bytes()
    for start in np.linspace(0, len(whole) - 300, 40).astype(int):
        if any(whole[start : start + 256]):
            path.write_bytes(whole[:start] + bytes(256) + whole[start + 256 :])
            with pytest.raises(sc.InputError, match=f"{name}.nc is damaged"):
                load_stored(path, "a run's file")
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(sc.InputError, match=f"{name}.nc"):
        sc.load_run(folder)
    result.save(folder, report=False, overwrite=True)
    xr.testing.assert_equal(sc.load_run(folder).scores["coverage"], result.scores["coverage"])


def test_a_file_that_a_user_edited_is_not_called_damaged(folder):
    with netCDF4.Dataset(folder / "prediction.nc", "a") as file:
        file["observed"][0] = 7
    assert load_stored(folder / "prediction.nc", "it")["observed"][0] == 7
