import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import sistercube as sc
from sistercube.hydrology import calibration_warnings, to_monthly
from sistercube.hydrology.calibration.diagnostics import convergence
from tests.hydrology.catchment import TRUE, catchment, plain_gr2m, plain_gr4j, plain_snow


def line(predictor, a, b):
    return a + b * predictor


LINE = sc.Model(line, bounds={"a": (-20, 20), "b": (-20, 20)}, inputs=["predictor"])


def regression(length, seed=0, memory=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 1, length)
    y = -1 + 2 * x + lfilter([1], [1, -memory], rng.normal(size=length))
    return xr.Dataset({"predictor": ("time", x), "observed": ("time", y)})


def closed_form(data, degree=1):
    """Under a flat prior, Student-t coefficients and an inverse-gamma variance."""
    design = np.vander(data["predictor"].values, degree + 1, increasing=True)
    estimate, (squares,), *_ = np.linalg.lstsq(design, data["observed"].values)
    freedom = len(design) - degree - 1
    scales = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / freedom)
    marginals = [stats.t(freedom, *pair) for pair in zip(estimate, scales, strict=True)]
    return marginals, stats.invgamma(freedom / 2, scale=squares / 2)


def assert_follows(draws, cdf):
    # The distance that independent draws exceed once in a thousand times.
    assert stats.kstest(draws, cdf).statistic < 1.95 / np.sqrt(len(draws))


def test_metropolis_matches_the_posterior_of_a_regression():
    data = regression(12)
    parameters = sc.sample_parameters(LINE, data, n_sisters=4000, autocorrelation=0)
    for name, marginal in zip("ab", closed_form(data)[0], strict=True):
        assert_follows(parameters[name], marginal.cdf)


def test_a_bound_truncates_the_posterior_and_warns():
    data = regression(40)
    slope = closed_form(data)[0][1]
    with pytest.warns(sc.SistercubeWarning, match=r"b is piled on its upper bound.*wider bounds"):
        parameters = sc.sample_parameters(
            LINE, data, bounds={"b": (-5, slope.median())}, autocorrelation=0
        )
    assert_follows(parameters["b"], lambda value: 2 * slope.cdf(value))


def test_the_compiled_sampler_matches_a_posterior_integrated_on_a_grid():
    record = to_monthly(catchment(years=4))
    parameters = sc.sample_parameters("gr2m", record, n_sisters=4000, autocorrelation=0)
    grid = {
        name: np.geomspace(draws.min().item() * 0.9, draws.max().item() * 1.1, 60)
        for name, draws in parameters.items()
    }
    rain, pet, observed = (record[name].values for name in ("precipitation", "pet", "observed"))
    roots = np.sqrt([[plain_gr2m(rain, pet, a, b) for b in grid["x2"]] for a in grid["x1"]])
    density = np.sum((roots - np.sqrt(observed))[..., 12:] ** 2, axis=-1) ** (-36 / 2)
    for name, other in (("x1", 1), ("x2", 0)):
        mass = density.sum(axis=other) / density.sum()
        below = np.cumsum(mass) - mass / 2
        assert_follows(parameters[name], lambda v, x=grid[name], p=below: np.interp(v, x, p))


def test_two_separate_modes_get_their_weights():
    def folded(predictor, a, b):
        return a + (b if b > 0 else -b / 3) * predictor

    # The negative mode is three times as wide, and so holds three quarters of the mass.
    model = sc.Model(folded, bounds={"a": (-20, 20), "b": (-20, 20)}, inputs=["predictor"])
    parameters = sc.sample_parameters(model, regression(60))
    assert (parameters["b"] < 0).mean() == pytest.approx(0.75, abs=0.05)


def test_persistent_errors_widen_the_posterior():
    data = regression(2000, memory=0.8)
    parameters = sc.sample_parameters(LINE, data)
    assert parameters["error_autocorrelation"] == pytest.approx(0.8, abs=0.04)
    widening = parameters["a"].std() / closed_form(data)[0][0].std()
    assert widening == pytest.approx(np.sqrt(1.8 / 0.2), rel=0.15)


def assert_recovers(parameters, truth):
    for name, value in truth.items():
        assert abs(parameters[name].mean() - value) < 4 * parameters[name].std(), name
        assert parameters[name].std() < 0.15 * abs(value), name
    assert parameters["r_hat"] < 1.05
    assert calibration_warnings(parameters) == []


def test_gr4j_parameters_are_recovered_through_gaps_in_the_observations():
    record = catchment()
    record["observed"][500:600] = record["observed"][::7] = np.nan
    parameters = sc.sample_parameters("gr4j", record)
    assert_recovers(parameters, TRUE)
    assert len(np.unique(parameters["x1"])) > 900
    assert parameters["effective_sample_size"] >= 1000


def test_snow_parameters_are_recovered():
    record = catchment(years=4)
    rain, pet, warmth = (record[name].values for name in ("precipitation", "pet", "temperature"))
    threshold = 0.9 * 365.25 * np.mean(rain * np.clip((3 - warmth) / 4, 0, 1))
    flow = plain_gr4j(plain_snow(rain, warmth, 0.6, 3.5, threshold), pet, **TRUE)
    record["observed"][:] = (
        np.sqrt(flow) + np.random.default_rng(1).normal(0, 0.03, len(flow))
    ) ** 2
    parameters = sc.sample_parameters("cemaneige-gr4j", record)
    assert_recovers(parameters, TRUE | {"ctg": 0.6, "kf": 3.5})
    assert parameters["snow_threshold"] == pytest.approx(threshold)


def test_flows_without_noise_give_the_very_parameters():
    parameters = sc.sample_parameters("gr4j", catchment(noise=0), n_sisters=50)
    for name, value in TRUE.items():
        np.testing.assert_allclose(parameters[name], value, rtol=1e-3)
    assert parameters["r_hat"] < 1.05


@pytest.mark.filterwarnings("ignore:.*piled")
def test_chains_cut_short_warn():
    with pytest.warns(sc.SistercubeWarning, match="did not converge.*max_generations"):
        parameters = sc.sample_parameters("cemaneige-gr4j", catchment(), max_generations=40)
    assert parameters["generations"] == 40
    assert parameters["r_hat"] > 1.05


def test_r_hat_and_effective_size_match_arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arviz = pytest.importorskip("arviz")
    rng = np.random.default_rng(0)
    mixing = lfilter([1], [1, -0.7], rng.normal(size=(6, 401)))
    chains = np.arange(6)[:, None]
    draws = np.array([mixing, mixing.round(), mixing + 0.3 * chains, mixing * (1 + chains)])
    r_hat, size = convergence(draws)
    np.testing.assert_allclose(r_hat, [arviz.rhat(each) for each in draws], rtol=1e-10)
    np.testing.assert_allclose(size, [arviz.ess(each) for each in draws], rtol=0.02)


@pytest.mark.parametrize(("model", "degree"), [("linear", 1), ("quadratic", 2)])
def test_gibbs_matches_the_posterior_of_a_regression(model, degree):
    data = regression(12)
    parameters = sc.sample_parameters(model, data, n_sisters=20_000)
    marginals, variance = closed_form(data, degree)
    for power, marginal in enumerate(marginals):
        assert_follows(parameters[f"theta{power}"], marginal.cdf)
    assert_follows(parameters["error_variance"][::4], variance.cdf)


def test_gibbs_honours_bounds_and_fixed_parameters():
    data = regression(40)
    slope = closed_form(data)[0][1]
    bounds = {"theta1": (slope.median(), np.inf), "theta2": 0}
    parameters = sc.sample_parameters("quadratic", data, bounds=bounds)
    assert (parameters["theta2"] == 0).all()
    assert_follows(parameters["theta1"], lambda value: 2 * slope.cdf(value) - 1)
    with pytest.raises(sc.InputError, match="leave out nearly all of the posterior"):
        sc.sample_parameters("linear", data, bounds={"theta1": (50, 60)})


def test_gibbs_refuses_a_constant_predictor():
    data = regression(40)
    with pytest.raises(sc.InputError, match="too few different values"):
        sc.sample_parameters("linear", data.assign(predictor=data["predictor"] * 0 + 3))
