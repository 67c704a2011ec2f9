from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

from sistercube.cube.problems import Fields, Output, first_message, map_problems
from sistercube.errors import InputError, Status

FLOW = xr.DataArray(np.arange(24.0).reshape(4, 2, 3), dims=("sister", "time", "station"))


@dataclass(frozen=True)
class Problem:
    flow: np.ndarray
    state: dict
    absent: None


def scaled_sum(problem):
    if 19 in problem.flow:
        raise InputError("19 is too much", Status.TOO_FEW_OBSERVATIONS)
    assert problem.absent is None
    return {"total": problem.flow.sum(axis=1) * problem.state["scale"]}


@pytest.mark.parametrize("chunks", [None, {"sister": 1}, {"station": 2}])
def test_a_problem_gets_one_object_and_its_failure_keeps_its_message(chunks):
    flow, scale = FLOW.chunk(chunks) if chunks else FLOW, xr.DataArray([1, 2, 3], dims="station")
    result = map_problems(
        scaled_sum,
        Fields(Problem, flow=flow, state={"scale": scale}, absent=None),
        {"total": Output({"sister": 4})},
        problems=["station"],
        split_sisters=True,
        explain=True,
    ).compute()
    assert result["message"].values.tolist() == ["", "19 is too much", ""]
    assert result["status"].values.tolist() == [0, 2, 0]
    np.testing.assert_array_equal(result["total"][:, 2], FLOW[..., 2].sum("time") * 3)


def test_one_lazy_problem_keeps_its_message_too():
    inputs = Fields(Problem, flow=FLOW[..., 1].chunk(sister=2), state={}, absent=None)
    outputs = {"total": Output({"sister": 4})}
    result = map_problems(scaled_sum, inputs, outputs, problems=[], explain=True)
    later = xr.DataArray(np.array("later", object))
    assert first_message(result["message"], later).compute().item() == "19 is too much"


def test_blas_is_serial_in_dasks_threads_and_restored_afterwards():
    def blas_threads(x=None):
        pools = threadpool_info()
        return {"threads": min(p["num_threads"] for p in pools if p["user_api"] == "blas")}

    inputs, outputs = {"x": xr.DataArray(np.arange(4), dims="station")}, {"threads": Output()}
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        found = map_problems(
            blas_threads, inputs, outputs, problems=["station"], problems_per_task=1
        )
        assert (found["threads"] == 1).all()
        assert blas_threads() == before
