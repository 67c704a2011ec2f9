import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scores.continuous import interval_score

import sistercube as sc


def peer(bands, observed):
    lower, upper = (bands.sel(quantile=p, drop=True) for p in (0.1, 0.9))
    return interval_score(lower, upper, observed, 0.8, reduce_dims=["time"])["total"]


@pytest.mark.parametrize("chunks", [None, {"sister": 2, "station": 1}])
def test_the_crowd_is_scored_where_every_sister_is_present(make, chunks):
    bands, observed = make(sister=5, station=2)
    bands.loc[{"sister": "sister3", "station": "station0", "time": bands.time[10:40]}] = np.nan
    common = observed.where(bands.notnull().all(["sister", "quantile"]))
    each, mean = peer(bands, common), peer(bands.mean("sister"), common)
    got = sc.crowd(bands.chunk(chunks) if chunks else bands, observed)
    assert got["relative_improvement"].dims == ("sister", "level", "station")
    got = got.sel(level=0.8, drop=True)
    xr.testing.assert_allclose(got["relative_improvement"], (each - mean) / each, rtol=1e-10)
    xr.testing.assert_allclose(got["wisdom"], 1 - mean / each.mean("sister"), rtol=1e-10)
    np.testing.assert_array_equal(got["n_observed"], common.count("time"))


def test_a_large_cube_keeps_its_accuracy(make, monkeypatch):
    bands, observed = make(sister=4)
    exact = sc.crowd(bands, observed)
    gappy = bands.where((bands.time != bands.time[3]) | (bands.sister != "sister0"))
    exact_gappy = sc.crowd(gappy, observed)
    monkeypatch.setattr("sistercube.scores.averaging.CHUNK_BYTES", 0)
    xr.testing.assert_identical(sc.crowd(bands, observed), exact)
    xr.testing.assert_allclose(sc.crowd(gappy, observed), exact_gappy, rtol=0, atol=1e-7)


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_the_mean_never_scores_worse_than_the_sisters_on_average(make, seed, sisters):
    assert (sc.crowd(*make(seed, steps=12, sister=sisters))["wisdom"] >= -1e-12).all()


def test_each_chunk_of_the_cube_is_read_once(make):
    bands, observed = make(sister=6)
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    lazy = bands.chunk(sister=2)
    sc.crowd(lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data._meta)), observed).compute()
    assert len(reads) == 3


def test_the_cube_is_not_held_while_the_status_is_awaited(make):
    bands, observed = make(sister=2)
    status = da.from_delayed(dask.delayed(np.int8)(3, dask_key_name="status"), (), "int8")
    prediction = xr.Dataset({"auxiliary_quantile": bands.chunk(), "status": ((), status)})
    result = sc.crowd(prediction, observed)
    graph = result["wisdom"].data.dask
    (first,) = (name for name in graph.layers if name.startswith("score_steps"))
    assert "status" not in graph.cull_layers([first]).layers
    assert "status" in graph.layers
    assert result["status"] == 3


def test_bands_without_sisters_are_refused(make):
    with pytest.raises(sc.InputError, match="no 'sister' dimension"):
        sc.crowd(*make())
