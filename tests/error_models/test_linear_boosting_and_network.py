"""The two further error models that the paper proposes. All data is synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss

import sistercube as sc
from sistercube.error_models.learning.table import KNOTS
from sistercube.error_models.linear_boosting import boost


def test_boosting_moves_one_term_a_round_toward_the_linear_programs_optimum():
    rng = np.random.default_rng(0)
    terms = np.column_stack([np.ones(400), rng.normal(size=(400, 3))])
    response = terms @ [1, 2, 0, -1] + rng.normal(size=400)
    path = boost(terms, response, 300)
    assert np.count_nonzero(np.diff(path, axis=0), axis=2).max() == 1
    for knot in (4, 6, 8):
        exact = QuantileRegressor(quantile=KNOTS[knot], alpha=0).fit(terms, response)
        ours, least = (
            mean_pinball_loss(response, line, alpha=KNOTS[knot])
            for line in (terms @ path[-1, knot], exact.predict(terms))
        )
        assert ours == pytest.approx(least, rel=0.01)


@pytest.mark.parametrize(("model", "power"), [("linear-boosting", 1), ("network", 2)])
def test_a_saved_fit_finds_the_one_covariate_that_matters(model, power, tmp_path):
    rng, time = np.random.default_rng(0), {"time": pd.date_range("2000", periods=2400)}
    sister = xr.DataArray(rng.uniform(20, 30, 2400), time)
    given = {name: xr.DataArray(rng.uniform(-1, 1, 2400), time) for name in "abc"}
    median = sister + 3 * given["b"] ** power
    observed = median + 0.3 * rng.normal(size=2400)
    options = {"error_model": model, "transform": "none", "predictors": [], "covariates": given}
    sc.fit(sister, observed, period=":2004", **options).save(tmp_path / "fit.nc")
    found = sc.load_fit(tmp_path / "fit.nc").predict(sister, period="2005:", covariates=given)
    for probability in (0.05, 0.5, 0.95):
        true = median + 0.3 * norm.ppf(probability)
        assert abs(found["predictive_quantile"].sel(quantile=probability) - true).mean() < 0.15
