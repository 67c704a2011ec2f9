import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import sistercube as sc

OPTIONS = {"train": "1:200", "predict": "201:", "levels": [0.8, 0.95]}
PROBABILITIES = np.array([0.025, 0.1, 0.5, 0.9, 0.975])
REGRESSIONS = ["linear_regression", "quantile_regression", "bayesian_regression"]


@pytest.fixture
def data():
    return sc.toy.dataset(2, length=230)


def call(name, data, **options):
    series = [data["predictor"], data["observed"]][name == "bayesian_nonregression" :]
    return getattr(sc.baselines, name)(*series, **(OPTIONS | options))


def student_bands(data):
    """The prediction interval of statsmodels, which is also the Bayesian one."""
    from statsmodels.regression.linear_model import OLS

    table = np.column_stack([np.ones(230), data["predictor"]])
    found = OLS(data["observed"].values[:200], table[:200]).fit().get_prediction(table[200:])
    return stats.t.ppf(PROBABILITIES, 198, found.predicted_mean[:, None], found.se_obs[:, None])


def test_linear_regression_matches_statsmodels(data):
    bands = call("linear_regression", data)["predictive_quantile"]
    np.testing.assert_allclose(bands, student_bands(data), rtol=1e-9)


def test_bayesian_regression_tends_to_the_student_interval(data):
    bands = call("bayesian_regression", data, n_draws=40_000)["predictive_quantile"]
    exact = student_bands(data)
    deviation = (exact[0, -1] - exact[0, 0]) / 3.92
    # Four standard errors of the 2.5 % quantile of 40,000 normal draws.
    np.testing.assert_allclose(bands, exact, atol=4 * 0.0134 * deviation)


def test_quantile_regression_reaches_the_optimum_of_a_linear_program(data):
    bands = call("quantile_regression", data, predict="1:200", crossing="keep")
    x, y = data["predictor"].values[:200], data["observed"].values[:200]
    for p, line in zip(PROBABILITIES, bands["predictive_quantile"].values.T, strict=True):
        dual = optimize.linprog(-y, A_eq=[np.ones(200), x], b_eq=[0, 0], bounds=(p - 1, p))
        assert np.maximum(p * (y - line), (p - 1) * (y - line)).sum() == pytest.approx(-dual.fun)


def test_quantile_regression_sorts_crossed_lines_unless_told(data):
    data["predictor"][-1] = -9
    for crossing, ordered in (("sort", True), ("keep", False)):
        bands = call("quantile_regression", data, crossing=crossing)["predictive_quantile"]
        assert (bands.diff("quantile") >= 0).all() == ordered


def test_bayesian_nonregression_is_the_student_posterior_of_appendix_d(data):
    y = data["observed"].values[:200]
    exact = stats.t.ppf(PROBABILITIES, 199, y.mean(), np.sqrt(1 + 1 / 200) * y.std(ddof=1))
    bands = call("bayesian_nonregression", data)["predictive_quantile"]
    np.testing.assert_allclose(bands, np.tile(exact, (30, 1)), rtol=1e-9)


@pytest.mark.parametrize("name", [*REGRESSIONS, "bayesian_nonregression"])
def test_a_repetition_gives_the_same_alone_as_among_others(name, no_compute):
    data = sc.toy.dataset(1, length=230, repetitions=3).chunk(repetition=2)
    with no_compute():
        together = call(name, data)["predictive_quantile"]
    assert together.dims == ("time", "quantile", "repetition")
    alone = call(name, data.sel(repetition=2).compute())["predictive_quantile"]
    xr.testing.assert_allclose(together.sel(repetition=2), alone)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_gaps_are_left_out_and_the_units_are_the_observations(name, data):
    data["predictor"].attrs["units"], data["observed"].attrs["units"] = "mm d-1", "m3 s-1"
    data["predictor"][[5, 210]] = np.nan
    unobserved = data.copy(deep=True)
    unobserved["predictor"][5], unobserved["observed"][5] = 77.0, np.nan
    prediction = call(name, data, predict="199:").compute()
    bands = prediction["predictive_quantile"]
    assert bands.attrs["units"] == "m3 s-1"
    assert bands["time"][bands.isnull().any("quantile")].values.tolist() == [211]
    assert bands["time"][prediction["in_sample"]].values.tolist() == [199, 200]
    xr.testing.assert_allclose(bands, call(name, unobserved, predict="199:")[bands.name])


@pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_station_without_observations_does_not_stop_the_rest(name, data):
    factor = xr.DataArray([1.0, np.nan], coords={"station": ["gauged", "not"]})
    prediction = call(name, data.assign(observed=data["observed"] * factor)).compute()
    assert prediction["status"].values.tolist() == [0, 1]
    gauged = prediction["predictive_quantile"].sel(station="gauged", drop=True)
    xr.testing.assert_allclose(gauged, call(name, data)["predictive_quantile"])


@pytest.mark.parametrize("name", REGRESSIONS)
def test_bad_input_is_refused(name, data):
    with pytest.raises(sc.InputError, match="holds no data"):
        call(name, data, predict="900:")
    with pytest.raises(sc.InputError, match="one series"):
        call(name, data.assign(predictor=data["predictor"].expand_dims(sister=2)))
    data["predictor"][220] = np.inf
    with pytest.raises(sc.InputError, match="infinite"):
        call(name, data)
