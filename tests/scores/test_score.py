import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scores.continuous import interval_score, quantile_score

import sistercube as sc
from sistercube.errors import Status


@pytest.mark.parametrize("sizes", [{}, {"sister": 3}, {"y": 2, "x": 3, "sister": 2}])
def test_scores_agree_with_the_scores_package(make, sizes):
    bands, observed = make(**sizes)
    ours = sc.score(bands, observed)
    for level, (low, high) in {0.8: (0.1, 0.9), 0.95: (0.025, 0.975)}.items():
        lower, upper = (bands.sel(quantile=p, drop=True).where(observed > -99) for p in (low, high))
        theirs = interval_score(lower, upper, observed, level, reduce_dims=["time"])
        count = observed.count("time")
        expected = {
            "interval_score": theirs["total"],
            "width": theirs["interval_width_penalty"],
            "coverage": ((lower <= observed) & (observed <= upper)).sum("time") / count,
            "below": (observed < lower).sum("time") / count,
            "above": (observed > upper).sum("time") / count,
        }
        for name, values in expected.items():
            got = ours[name].sel(level=level, drop=True)
            xr.testing.assert_allclose(got, values.transpose(*got.dims), rtol=1e-12)
    for p in bands["quantile"].values:
        theirs = quantile_score(bands.sel(quantile=p), observed, p, reduce_dims=["time"])
        got = ours["quantile_score"].sel(quantile=p)
        np.testing.assert_allclose(got, theirs.transpose(*got.dims), rtol=1e-12)
    assert (ours["n_observed"] == observed.count("time")).all()
    assert (ours["n_missing"] == observed.isnull().sum("time")).all()


@given(st.integers(1, 5), st.integers(1, 3), st.integers(40, 120), st.integers(2, 5))
def test_chunking_changes_nothing(make, sister, repetition, time, quantile):
    bands, observed = make(repetition=3, sister=5)
    chunks = {"sister": sister, "repetition": repetition, "time": time, "quantile": quantile}
    lazy = sc.score(bands.chunk(chunks), observed.chunk(repetition=2))
    assert lazy["coverage"].dims == ("sister", "level", "repetition")
    xr.testing.assert_identical(lazy.compute(), sc.score(bands, observed))


def test_building_from_lazy_input_computes_nothing(make, no_compute):
    bands, observed = make(sister=4, station=2)
    prediction = xr.Dataset(
        {"auxiliary_quantile": bands, "predictive_quantile": bands.mean("sister")}
    ).assign(in_sample=observed.notnull())
    prediction, observed = prediction.chunk(sister=2), observed.chunk()
    with no_compute():
        scores = sc.score(prediction, observed)
        results = [scores["width"], sc.relative_improvement(scores, scores)]
        results.append(sc.crowd(prediction, observed)["wisdom"])
    assert all(result.chunks for result in results)
    np.testing.assert_array_equal(scores["n_in_sample"], observed.count("time"))


def test_attributes_do_not_leak(make):
    scores = sc.score(*make())
    assert scores["width"].attrs == {"long_name": "mean width of the band", "units": "mm d-1"}
    assert scores["coverage"].attrs["units"] == "1"
    assert not any("standard_name" in v.attrs for v in scores.variables.values())


def test_observations_are_matched_by_label(make):
    bands, observed = make(station=3)
    shuffled = observed.isel(station=[2, 0, 1], time=slice(None, None, -1))
    late = bands.isel(time=slice(20, None), quantile=[4, 0, 2, 1, 3])
    expected = sc.score(bands.isel(time=slice(20, None)), observed.isel(time=slice(20, None)))
    xr.testing.assert_identical(sc.score(late, shuffled), expected)


def test_single_precision_labels_give_the_usual_levels(make):
    bands, observed = make()
    bands = bands.assign_coords(quantile=bands["quantile"].astype("float32"))
    assert sc.score(bands, observed)["level"].values.tolist() == [0.8, 0.95]


def test_a_zero_flow_on_a_zero_floor_is_inside():
    bands = xr.DataArray([[0.0, 0.0], [0.0, 1.0]], {"time": [0, 1], "quantile": [0.05, 0.95]})
    scores = sc.score(bands, xr.DataArray([0, 0], {"time": [0, 1]}))
    assert (scores["coverage"].item(), scores["interval_score"].item()) == (1, 0.5)


def test_a_lone_quantile_is_scored_without_levels(make):
    bands, observed = make(station=2)
    median = bands.sel(quantile=0.5)
    scores = sc.score(median, observed)
    assert scores.sizes["level"] == 0
    np.testing.assert_allclose(scores["quantile_score"][0], abs(median - observed).mean("time") / 2)


def test_in_sample_steps_are_warned_of_and_counted(make):
    bands, observed = make()
    used = bands["time"] < np.datetime64("2001-01-31")
    prediction = xr.Dataset({"predictive_quantile": bands.chunk(), "in_sample": used})
    count = int(observed[:30].count())
    with pytest.warns(sc.SistercubeWarning, match=f"^{count} steps were used in calibration"):
        assert sc.score(prediction, observed)["n_in_sample"] == count
    assert "n_in_sample" not in sc.score(bands, observed)


def test_an_infinite_observation_is_refused_alone_and_flagged_among_many(make):
    bands, observed = make(station=3)
    observed[4, 1] = np.inf
    observed[:, 2] = np.nan
    with pytest.raises(sc.InputError, match="inf at 2001-01-05"):
        sc.score(bands.isel(station=1), observed)
    scores = sc.score(bands, observed)
    assert scores["status"].values.tolist() == [Status.OK, Status.INVALID_VALUES, Status.NO_DATA]
    assert scores["coverage"].notnull().all("level").values.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b, o: (o, b), "no 'quantile' coordinate"),
        (lambda b, o: (b.assign_coords(quantile=b["quantile"] * 100), o), "write 5 % as 0.05"),
        (lambda b, o: (b, o.assign_attrs(units="m3 s-1")), "units differ"),
        (lambda b, o: (b, o.assign_coords(time=o.time + np.timedelta64(6, "h"))), "stamps differ"),
        (lambda b, o: (b[:50], o[60:]), "no common time steps"),
    ],
)
def test_bad_input_is_refused(make, change, message):
    with pytest.raises(sc.InputError, match=message):
        sc.score(*change(*make()))


def test_relative_improvement_is_equation_10_matched_by_label():
    coords = {"level": [0.8, 0.9], "scheme": [1, 4]}
    scores = xr.DataArray([[4.0, 3.0], [10.0, 5.0]], coords, attrs={"units": "mm"})
    first = scores.sel(scheme=1).isel(level=[1, 0])
    got = sc.relative_improvement(scores.to_dataset(name="interval_score"), first)
    np.testing.assert_allclose(got, [[0, 0.25], [0, 0.5]])
    assert got.attrs["units"] == "1"
    np.testing.assert_allclose(
        sc.relative_improvement(scores.sel(scheme=4), scores)[:, 0], got[:, 1]
    )
    assert sc.relative_improvement(scores.sel(level=0.9, scheme=4), first) == 0.5
    with pytest.raises(sc.InputError, match=r"level 0\.8 is .* not in the benchmark"):
        sc.relative_improvement(scores, first[:1])


def test_relative_improvement_warns_of_scores_on_other_steps(make):
    bands, observed = make()
    with pytest.warns(sc.SistercubeWarning, match="different numbers of steps"):
        sc.relative_improvement(sc.score(bands, observed), sc.score(bands[:60], observed))
