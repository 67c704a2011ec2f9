"""Cutting, checkpoints and Zarr regions, with a job that costs nothing."""

import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from sistercube.errors import InputError, Status, warn
from sistercube.pipeline.batches import Job, RunContext, run_step
from sistercube.pipeline.batches.cutting import cut, split, tiles

SOLVED = []


@dataclass(frozen=True)
class Doubling(Job):
    """Doubles each station's values from its `start` on."""

    full_disk_at: int = -1

    def steps(self, inputs, sizes=None):
        record = inputs["record"]
        return {"twice": {"time": record.indexes["time"][int(record["start"].min()) :]}}

    def __call__(self, inputs, progress):
        record = inputs["record"]
        if record["flow"].chunks is None:
            SOLVED.append(int(record["station"]))
            if record["station"] == self.full_disk_at:
                raise OSError(28, "No space left on device")
            if record["station"] == 3:
                raise InputError("it is dry", Status.NO_DATA)
            warn("mind the weir")
        flow = record["flow"].sel(self.steps(inputs)["twice"])
        return {"twice": xr.Dataset({"flow": 2 * flow, "total": flow.sum("time")})}


@pytest.fixture
def record(monkeypatch):
    """Six stations, which make three batches of two blocks."""
    monkeypatch.setattr("sistercube.pipeline.batches.cutting._ENOUGH_BATCHES", 3)
    monkeypatch.setattr("sistercube.pipeline.batches.checkpoints.CHUNK_BYTES", 4096)
    SOLVED.clear()
    coords = {"time": pd.date_range("2001", periods=200), "station": np.arange(6)}
    flow = xr.DataArray(np.arange(1200.0).reshape(200, 6), coords)
    return xr.Dataset({"flow": flow}, {"start": ("station", [30, 20, 40, 25, 50, 60])})


def step(record, job=None, name="run", **context):
    context = RunContext({}, **context)
    return run_step(
        job or Doubling(), {"record": record}, context, n_sisters=1, calibrating=True, name=name
    )


def assert_doubled(outcome, record):
    steps = xr.DataArray(np.arange(200), dims="time")
    expected = (2 * record["flow"]).where((steps >= record["start"]) & (record["station"] != 3))
    xr.testing.assert_equal(outcome.groups["twice"]["flow"], expected[20:])
    np.testing.assert_array_equal(
        outcome.groups["twice"]["total"], expected.sum("time", min_count=1) / 2
    )
    assert outcome.failures == ["station 3 is no_data: it is dry"]
    assert outcome.warnings == ["station 0 and 4 more: mind the weir"]


@pytest.mark.parametrize("place", ["memory", "files", "regions"])
def test_results_are_joined_on_one_time_axis_and_nothing_is_run_twice(record, tmp_path, place):
    folder = None if place == "memory" else tmp_path
    outcome = step(record, checkpoints=folder, regions=place == "regions")
    assert_doubled(outcome, record)
    assert sorted(SOLVED) == list(range(6))
    assert (outcome.groups["twice"]["flow"].chunks is None) == (place == "memory")


@pytest.mark.parametrize(
    ("regions", "pattern", "damage", "redone"),
    [
        (False, "part-*-2.npz", lambda p: p.write_bytes(p.read_bytes()[:900]), [2, 3]),
        (
            False,
            "part-*-4.npz",
            lambda p: p.write_bytes(p.read_bytes().replace(b"@", b"A")),
            [4, 5],
        ),
        (True, "*.zarr/0/c/0/1", lambda p: p.unlink(), [2, 3]),
        (True, "*.zarr/0/c/0/0", lambda p: p.write_bytes(b""), [0, 1]),
        (True, "*.zarr", shutil.rmtree, list(range(6))),
        (False, "run.json", lambda p: p.write_text("{"), list(range(6))),
    ],
)
def test_only_damaged_batches_are_done_again(record, tmp_path, regions, pattern, damage, redone):
    step(record, checkpoints=tmp_path, regions=regions)
    (path,) = tmp_path.glob(pattern)
    damage(path)
    SOLVED.clear()
    assert_doubled(step(record, checkpoints=tmp_path, regions=regions), record)
    assert sorted(SOLVED) == redone


def test_a_failure_that_may_pass_is_tried_again_and_bad_input_is_not(record, tmp_path):
    first = step(record, Doubling(full_disk_at=5), checkpoints=tmp_path)
    assert first.status.values.tolist() == [0, 0, 0, 1, 0, 4]
    assert "No space left" in first.message.values[5]
    SOLVED.clear()
    assert_doubled(step(record, checkpoints=tmp_path), record)
    assert SOLVED == [4, 5]


def test_a_later_step_is_done_again_only_if_an_earlier_one_changes(record, tmp_path):
    def both(first):
        SOLVED.clear()
        step(record, first, name="first", checkpoints=tmp_path)
        step(record, checkpoints=tmp_path)
        return len(SOLVED)

    assert [both(Doubling(full_disk_at=5)), both(Doubling()), both(Doubling())] == [12, 2 + 6, 0]


@given(
    sizes=st.lists(st.integers(1, 150), min_size=1, max_size=2),
    chunk=st.integers(1, 150),
    n_sisters=st.sampled_from([1, 50, 2000]),
    calibrating=st.booleans(),
)
def test_blocks_fill_batches_and_batches_hold_each_problem_once(
    sizes, chunk, n_sisters, calibrating
):
    dims = ["y", "x"][: len(sizes)]
    values = np.broadcast_to(0.0, (1000, *sizes))
    record = xr.Dataset({"flow": (("time", *dims), values)}).chunk(
        y=chunk, name_prefix="", token=""
    )
    cutting = cut(record, dims, n_sisters, calibrating)
    count = np.zeros(sizes, int)
    for batch in cutting.batches:
        for block in tiles(batch, cutting.block):
            assert all(block[dim].start % cutting.block[dim] == 0 for dim in dims)
            count[tuple(block.values())] += 1
    for piece in split(cutting.whole):
        count[tuple(piece.values())] += 1
    assert (count == 2).all()
    assert 8 * 1000 * n_sisters * np.prod(list(cutting.block.values())) <= 32 * 2**20
