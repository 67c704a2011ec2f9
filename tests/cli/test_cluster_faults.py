"""What goes wrong on clusters, with real processes on loopback."""

import os
import signal
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import sistercube as sc
from sistercube.cube.execution import ClusterError
from sistercube.pipeline.batches import Workers
from tests.cli.dask_processes import Processes
from tests.samples import sister_record

BANDS = "predictive_quantile"
pytestmark = [
    pytest.mark.xdist_group("clusters"),
    pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and forked workers"),
]


@pytest.fixture
def processes():
    with closing(Processes()) as started:
        yield started


@pytest.fixture(scope="module")
def record():
    return sister_record(n_sisters=2, station=6)


@pytest.fixture(scope="module")
def expected(record):
    return sc.run(record).prediction[BANDS]


@pytest.fixture
def after_first_station(monkeypatch):
    """Have something happen once a command has finished its first station."""

    def arrange(event):
        @contextmanager
        def showing_progress():
            pending = [event]
            yield lambda stage, done=0, total=None: done and pending and pending.pop()()

        monkeypatch.setattr("sistercube.cli.running.showing_progress", showing_progress)

    return arrange


def test_late_workers_with_stale_input_none_or_another_version_change_nothing(
    cli, processes, record, expected, after_first_station, tmp_path
):
    for name, factor in (("own", 1), ("stale", 10), ("old", 10)):
        (tmp_path / name).mkdir()
        (record * factor).to_netcdf(tmp_path / name / "input.nc")
    (tmp_path / "bare").mkdir()
    # Each process finds its own working folder behind this link, as if it had a disk of its own.
    (tmp_path / "disk").symlink_to("/proc/self/cwd")
    first = processes.add_worker("own")

    def change_workers():
        processes.add_worker(tmp_path / "old", version="0.0.1")
        processes.add_worker(tmp_path / "stale")
        processes.add_worker(tmp_path / "bare")
        first.kill()

    after_first_station(change_workers)
    os.chdir("own")
    line = f"run {tmp_path}/disk/input.nc --out {tmp_path}/disk/out --format zarr --no-report"
    done = cli(line, "--scheduler", processes.address)

    assert done.status == 0, done.err
    assert "they have sistercube 0.0.1" in done.err
    assert "input.nc that differs from the one here" in done.err
    np.testing.assert_allclose(xr.open_zarr("out/prediction.zarr")[BANDS], expected)
    assert not any((tmp_path / name / "out").exists() for name in ("old", "stale", "bare"))


def test_only_workers_of_another_version_are_refused_at_once(processes):
    processes.add_worker(version="0.0.1")
    with (
        Client(processes.address) as client,
        pytest.warns(sc.SistercubeWarning),
        pytest.raises(sc.InputError, match=r"no worker can be used: they have sistercube 0\.0\.1"),
    ):
        Workers(client).map(abs, [-1])


def test_a_station_that_kills_its_workers_fails_alone_and_by_name(processes, monkeypatch):
    class Fatal(sc.ErrorModel):
        def train(self, sample):
            if np.abs(sample.error).max() > 1e3:
                os._exit(1)
            return {}

        def predict(self, state, predictors, design):
            return np.zeros((len(predictors), len(design.probabilities)))

    monkeypatch.setattr("sistercube.pipeline.batches.cutting._FEWEST_BLOCKS", 2)
    record = sister_record(n_sisters=1, station=4).assign_coords(station=list("abcd"))
    record["observed"].loc[:, "c"] += 1e4
    for _ in range(3):
        processes.add_worker()
    with (
        Client(processes.address),
        pytest.warns(sc.SistercubeWarning, match="station c is failed: workers died twice"),
    ):
        result = sc.run(record, error_model=Fatal())
    assert result.scores["status"].values.tolist() == [0, 0, 4, 0]
    sound = result.prediction.drop_sel(station="c")
    xr.testing.assert_allclose(sound[BANDS].sel(quantile=0.5, drop=True), sound["mean_sister"])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("workers", "are gone, and none came back within 1 s; the last were at work on station"),
        ("scheduler", "the connection to the Dask scheduler at tcp://127.0.0.1"),
    ],
)
def test_a_lost_cluster_ends_the_run_clearly_and_resume_loses_nothing(
    cli, processes, record, expected, after_first_station, monkeypatch, fault, message
):
    record.to_netcdf("input.nc")
    worker = processes.add_worker()
    after_first_station((worker if fault == "workers" else processes.scheduler).kill)
    line = "run input.nc --out out --no-report"
    done = cli(line, "--scheduler", processes.address, "--wait-for-workers", 1)

    assert (done.status, message in done.err, "--resume" in done.err) == (1, True, True), done.err
    assert "Traceback" not in done.err
    worker.kill()
    worker.join()
    finished = {p: p.stat().st_mtime_ns for p in Path("out/.unfinished").glob("part-*.npz")}
    assert 0 < len(finished) < 6
    after_first_station(
        lambda: finished.update({p: p.stat().st_mtime_ns - finished[p] for p in finished})
    )
    assert cli(line, "--resume").status == 0
    assert not any(finished.values())
    np.testing.assert_allclose(xr.load_dataset("out/prediction.nc")[BANDS], expected)


def test_waiting_has_a_limit_without_workers_and_with_a_silent_scheduler(processes, tmp_path):
    lazy = xr.DataArray(np.ones(4), dims="time").chunk(2)
    with dask.config.set({"sistercube.wait-for-workers": 0.5}), Client(processes.address) as client:
        start = time.monotonic()
        with pytest.raises(ClusterError, match=r"no worker joined .* within 0\.5 s"):
            Workers(client).map(abs, [-1])
        assert time.monotonic() - start >= 0.5
        with pytest.raises(ClusterError, match="no worker joined"):
            sc.save(lazy, tmp_path / "lazy.nc")
        os.kill(processes.scheduler.pid, signal.SIGSTOP)
        with pytest.raises(ClusterError, match="was lost"):
            Workers(client).map(abs, [-1])
        os.kill(processes.scheduler.pid, signal.SIGCONT)
