import numpy as np
import pytest
import xarray as xr

import sistercube as sc
from sistercube.error_models import Output
from sistercube.error_models.pooled import PooledModel
from tests.samples import river


class RegionalBias(PooledModel):
    """The error is a line in the attribute `height`, and a station's own mean where it has one."""

    name = "regional bias"
    flags = {"gauged": "has its own bias"}  # noqa: RUF012

    def attributes(self, sisters, covariates, names):
        return {"height": sisters["height"].reset_coords(drop=True)}

    def shared_layout(self, design):
        return {"line": Output({"term": 2})}

    def layout(self, design):
        return {"bias": Output()}

    def contribute(self, sample, station):
        errors = sample.rows()[1]
        return (station.attributes[0], errors.mean()) if errors.size else None

    def train_across(self, contributions, design, seed):
        points = [point for point in contributions if point]
        if len(points) < 2:
            raise sc.InputError("too few gauges")
        return {"line": np.polyfit(*np.transpose(points), 1)}

    def train_own(self, shared, sample, station):
        errors = sample.rows()[1]
        return {"bias": errors.mean()} if errors.size else {}

    def localise(self, state, attributes, design):
        gauged = not np.isnan(state["bias"])
        bias = state["bias"] if gauged else np.polyval(state["line"], attributes[0])
        return {"bias": bias, "gauged": gauged}

    def predict(self, state, predictors, design):
        return np.full((len(predictors), len(design.probabilities)), state["bias"])


@pytest.fixture(scope="module")
def region():
    """Three gauges whose biases 1, 3 and 2 have the trend 1 + height / 2, and one without."""
    sisters = river(n_sisters=2, length=60, station=4)[0] + 10
    sisters = sisters.assign_coords(height=("station", [1.0, 2.0, 3.0, 8.0]))
    bias = xr.DataArray([1.0, 3.0, 2.0], {"station": [0, 1, 2]})
    return sisters, sisters.mean("sister") - bias


def trained(sisters, observed):
    return sc.fit(sisters, observed, error_model=RegionalBias(), levels=[0.8])


def bias_of(prediction):
    median = prediction["predictive_quantile"].sel(quantile=0.5)
    return (prediction["mean_sister"] - median).mean("time")


@pytest.mark.parametrize("chunks", [None, {"station": 3}])
def test_a_station_without_observations_learns_from_the_others(region, chunks, tmp_path):
    sisters, observed = region
    sisters = sisters.chunk(chunks) if chunks else sisters
    fit = trained(sisters, observed)
    if chunks:
        fit.save(tmp_path / "fit.nc")
        fit = sc.load_fit(tmp_path / "fit.nc", error_model=RegionalBias())
    prediction = fit.predict(sisters[:, :, ::-1]).compute()
    np.testing.assert_allclose(bias_of(prediction), [5, 2, 3, 1])
    np.testing.assert_array_equal(prediction["gauged"], [False, True, True, True])
    assert not prediction["status"].any()


def test_a_grid_is_predicted_lazily_and_knows_its_gauged_cells(region, no_compute):
    sisters, observed = region
    cells = {"y": ("station", [0.0, 0.0, 9.0, 9.0]), "x": ("station", [5.0, 7.0, 5.0, 7.0])}
    fit = trained(sisters.assign_coords(cells), observed)
    grid = sisters.isel(station=0, drop=True).expand_dims(y=[0.0, 1.0], x=[6.0, 7.0])
    grid = grid.assign_coords(height=(("y", "x"), [[2.0, 4.0], [6.0, 10.0]]))
    with no_compute():
        prediction = fit.predict(grid.chunk(x=1))
    np.testing.assert_allclose(bias_of(prediction.compute()), [[2, 3], [4, 6]])


def test_other_dimensions_stay_independent_pools(region):
    sisters, observed = region
    shift = xr.DataArray([0.0, 1.0], {"repetition": [0, 1]})
    prediction = trained(sisters, observed - shift).predict(sisters)
    np.testing.assert_allclose(bias_of(prediction), [[1, 3, 2, 5], [2, 4, 3, 6]])


def test_a_pool_that_cannot_be_trained_says_why(region):
    sisters, observed = region
    with pytest.raises(sc.InputError, match="too few gauges"):
        trained(sisters, observed[:, :1])
    prediction = trained(sisters.chunk(), observed[:, :1]).predict(sisters)
    assert (prediction["message"] == "too few gauges").all()
    assert prediction["predictive_quantile"].isnull().all()


def test_attributes_are_refused_for_a_model_that_ignores_them(region):
    with pytest.raises(sc.InputError, match="serves the error model 'regional'"):
        sc.fit(region[0][:, :, :3], region[1], attributes=["height"])
