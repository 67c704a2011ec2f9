import numpy as np
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.linear_model import QuantileRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sistercube as sc
from tests.samples import river


def bands(model, **options):
    sisters, observed = river(n_sisters=2, length=300)
    fit = sc.fit(sisters, observed, error_model=model, levels=[0.8], floor=None, **options)
    return fit.predict(sisters)["predictive_quantile"].values, observed.values


class AtOnce:
    def fit(self, x, y):
        self.y = y

    def predict(self, x, quantiles=None):
        return np.tile(np.quantile(self.y, quantiles), (len(x), 1))


class Plain:
    def __init__(self):
        self.quantile = 0.5

    def fit(self, x, y):
        self.value = np.quantile(y, self.quantile)

    def predict(self, x):
        return np.full(len(x), self.value)


@pytest.mark.parametrize("variant", [1, 2, 3])
def test_scikit_learns_quantile_regression_gives_the_built_in_ones_band(variant):
    found, _ = bands(QuantileRegressor(alpha=0), variant=variant)
    np.testing.assert_allclose(found, bands("quantile", variant=variant)[0], atol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        HistGradientBoostingRegressor(loss="quantile", max_iter=5),
        GradientBoostingRegressor(loss="quantile", n_estimators=5, max_depth=1),
        make_pipeline(StandardScaler(), QuantileRegressor(alpha=0)),
        TransformedTargetRegressor(QuantileRegressor(alpha=0), transformer=StandardScaler()),
        DummyRegressor(strategy="quantile"),
        AtOnce(),
        Plain(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_the_probability_is_found_and_the_users_object_is_untouched(estimator):
    before = repr(vars(estimator))
    found, observed = bands(estimator)
    np.testing.assert_allclose((observed[:, None] < found).mean(0), [0.1, 0.5, 0.9], atol=0.04)
    assert repr(vars(estimator)) == before


@pytest.mark.parametrize(
    "estimator",
    [
        Ridge(),
        RandomForestRegressor(),
        GradientBoostingRegressor(),
        HistGradientBoostingRegressor(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_an_estimator_of_the_mean_is_refused(estimator):
    with pytest.raises(sc.InputError, match="does not predict quantiles"):
        bands(estimator)


def test_an_unseeded_estimator_follows_the_fits_seed():
    estimator = GradientBoostingRegressor(loss="quantile", n_estimators=3, subsample=0.5)
    first, again, other = (bands(estimator, seed=seed)[0] for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()


def test_it_works_over_lazy_stations_with_updating_and_cannot_be_saved(tmp_path):
    sisters, observed = river(n_sisters=2, length=200, station=2)
    options = {"update": 1, "levels": [0.8], "variant": 2}
    fit = sc.fit(
        sisters.chunk(station=1), observed, error_model=QuantileRegressor(alpha=0), **options
    )
    found, expected = (
        one.predict(sisters, observed=observed)["predictive_quantile"]
        for one in (fit, sc.fit(sisters, observed, **options))
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(sc.InputError, match="without a pickle"):
        fit.save(tmp_path / "fit.nc")
