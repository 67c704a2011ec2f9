"""Real schedulers and worker processes, all on loopback, and runs that are cut short."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import dask
import psutil
import pytest
import xarray as xr
from distributed import Client

import sistercube as sc
from sistercube.cli.cluster import connected
from tests.samples import QUICK, sister_record, stations

COUNT = 10
FLAGS = "--model gr4j --sisters 12 --method perturb --no-report"
pytestmark = pytest.mark.xdist_group("clusters")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stations")
    for n in range(COUNT):
        sc.synthetic_river(years=7, seed=n).to_dataframe().to_csv(folder / f"s{n}.csv")
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def undisturbed(files):
    with dask.config.set(scheduler="synchronous"):
        return sc.run(sc.read(files), **QUICK)


@pytest.fixture(scope="module")
def cluster():
    with connected(2, None) as client:
        yield client.cluster


def assert_same(folder, expected):
    assert not [path for path in folder.iterdir() if path.name.startswith(".")]
    found = sc.load_run(folder)
    xr.testing.assert_equal(found.scores, expected.scores)
    xr.testing.assert_equal(found.parameters, expected.parameters)
    xr.testing.assert_equal(found.fit.dataset, expected.fit.dataset)
    xr.testing.assert_equal(found.prediction, expected.prediction[list(found.prediction)])


@contextmanager
def under_way(files, out, *flags):
    """A run in a process of its own, once it has finished its first station."""
    line = [sys.executable, "-m", "sistercube", "run", *files, *FLAGS.split(), "--out", out, *flags]
    process = subprocess.Popen(
        line,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test runner in the background would hand down its deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        deadline = time.monotonic() + 240
        while not list(out.glob(".unfinished/part-*.npz")):
            assert process.poll() is None, process.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.01)
        yield process
    finally:
        process.kill()
        process.communicate()


@pytest.mark.parametrize(
    ("stop", "flags"), [(signal.SIGKILL, []), (signal.SIGINT, ["--workers=2"])]
)
def test_a_run_that_is_cut_short_resumes(cli, files, undisturbed, tmp_path, stop, flags):
    out = tmp_path / "out"
    with under_way(files, out, *flags) as process:
        os.killpg(process.pid, stop)  # As a terminal does, to the command and to its workers.
        said = process.communicate(timeout=120)[1]
    if stop == signal.SIGINT:
        assert process.returncode == 1
        assert "--resume" in said
        assert "Traceback" not in said
    finished = len(list(out.glob(".unfinished/part-*.npz")))
    assert 0 < finished < COUNT
    assert not list(out.glob("*.nc"))
    line = f"run {FLAGS} --out out"
    assert "add --resume" in cli(line, *files).err
    assert "settings changed" in cli(line, *files, "--resume", "--seed", 1).err
    assert "input changed" in cli(line, *files[:-1], "--resume").err
    resumed = cli(line, *files, "--resume")
    assert resumed.status == 0
    assert resumed.err.index(f"Stations {finished}/{COUNT}") == resumed.err.index("Stations")
    assert_same(out, undisturbed)


def test_a_killed_worker_costs_nothing_but_time(files, undisturbed, cluster, tmp_path):
    out = tmp_path / "out"
    with under_way(files, out, "--scheduler", cluster.scheduler_address) as process:
        victim = cluster.workers[0].pid
        os.kill(victim, signal.SIGKILL)
        assert len(list(out.glob(".unfinished/part-*.npz"))) < COUNT
        assert process.wait(timeout=240) == 0
    assert_same(out, undisturbed)


def test_an_active_client_is_used_and_gives_the_numbers_of_threads(cluster, tmp_path):
    record, options = stations(), QUICK | {"error_model": "blend"}
    expected = sc.run(record, **options)

    def elsewhere(precipitation, k, caller=os.getpid()):  # noqa: B008
        assert os.getpid() != caller
        return k * precipitation

    model = sc.Model(elsewhere, bounds={"k": (0.1, 0.5)}, inputs=["precipitation"])
    with Client(cluster):
        sc.run(record, **options).save(tmp_path, cubes=True, report=False)
        with pytest.warns(sc.SistercubeWarning):
            own = sc.run(record, model=model, n_sisters=3, method="random")
    assert not own.scores["status"].any()
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "prediction.nc"), expected.prediction)


@pytest.mark.parametrize("variant", [1, 2, 3])
def test_the_lazy_cube_is_the_same_on_a_cluster(cluster, tmp_path, variant):
    record = sister_record(y=2, x=3)
    sisters, observed = record["sister_prediction"], record["observed"]
    expected = sc.fit(sisters, observed, variant=variant).predict(sisters).compute()
    with Client(cluster):
        lazy = sisters.chunk(sister=4, x=2)
        sc.save(sc.fit(lazy, observed, variant=variant).persist().predict(lazy), tmp_path / "p.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "p.nc"), expected)


def test_a_cluster_that_we_start_listens_on_loopback_only():
    with connected(1, None) as client:
        processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
        sockets = [c for process in processes for c in process.net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_an_unreachable_scheduler_is_a_clear_error(cli, files, tmp_path, monkeypatch):
    monkeypatch.setattr("sistercube.cli.cluster._CONNECT_SECONDS", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        done = cli(f"run {FLAGS} --out out --scheduler {address}", *files[:2])
    assert (done.status, f"no Dask scheduler answers at {address}" in done.err) == (2, True)
    assert not list(tmp_path.iterdir())
