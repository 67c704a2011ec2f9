import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sistercube as sc
from tests.samples import river

OPTIONS = {"error_model": "knn", "floor": None, "levels": [0.5, 0.8]}
PROBABILITIES = [0.1, 0.25, 0.5, 0.75, 0.9]
both_models = pytest.mark.parametrize("model", ["knn", "meta-gaussian"])


def series(values):
    return xr.DataArray(values, dims="time")


@settings(max_examples=10)
@given(st.integers(0, 99), st.integers(40, 400), st.integers(0, 2))
def test_it_matches_scikit_learns_neighbours(seed, length, further):
    from sklearn.neighbors import NearestNeighbors

    rng = np.random.default_rng(seed)
    known, new = (rng.gamma(2, [1, 50, 0.01][: 1 + further], (n, 1 + further)) for n in (length, 9))
    error = rng.normal(size=length)

    def given_as(table):
        return series(table[:, 0]), {f"c{j}": series(table[:, 1 + j]) for j in range(further)}

    sister, covariates = given_as(known)
    fit = sc.fit(sister, sister - error, covariates=covariates, **OPTIONS)
    sister, covariates = given_as(new)
    found = fit.predict(sister, covariates=covariates)["error_quantile"][0]
    search = NearestNeighbors(n_neighbors=round(length ** (2 / 3))).fit(known / known.std(axis=0))
    nearest = search.kneighbors(new / known.std(axis=0), return_distance=False)
    expected = np.quantile(error[nearest], PROBABILITIES, axis=1, method="weibull").T
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("length", [3000, 30_000])
@pytest.mark.parametrize("further", [{}, {"predictors": ["abs"]}])
def test_tied_sisters_give_a_fair_sample_of_their_errors(length, further):
    """Errors rise with time, so that neither the first, last nor middle ties would do."""
    dry = np.arange(length) % 4 > 0
    sister, error = np.where(dry, 0, 5 + np.linspace(0, 1, length)), np.linspace(0, 1, length)
    fit = sc.fit(series(sister), series(sister - error), **OPTIONS, **further)
    found = fit.predict(series([-1.0, 0.0, 0.1]))["error_quantile"][0]
    np.testing.assert_allclose(found, [PROBABILITIES] * 3, atol=0.1 if further else 0.02)


def test_pooled_sisters_are_thinned_without_bias():
    rng = np.random.default_rng(0)
    flow = series(rng.uniform(1, 9, 5000))
    sisters = flow + xr.DataArray(rng.normal(0, 0.01, 20), dims="sister")
    fit = sc.fit(sisters, flow * (1 + 0.2 * rng.normal(size=5000)), variant=2, **OPTIONS)
    at = np.linspace(2, 8, 50)
    bands = fit.predict(series(at))["predictive_quantile"] / at[:, None]
    expected = 1 + 0.2 * stats.norm.ppf(PROBABILITIES)
    np.testing.assert_allclose(bands.mean("time"), expected, atol=0.025)


@pytest.mark.filterwarnings("ignore:the level")
def test_levels_beyond_the_neighbours_ranks_keep_widening():
    sister, observed = map(series, np.random.default_rng(0).normal(size=(2, 100)))
    fit = sc.fit(sister, observed, error_model="knn", levels=[0.95, 0.99, 0.999])
    assert (fit.predict(sister)["predictive_quantile"].diff("quantile") > 0).all()


@both_models
@pytest.mark.filterwarnings("ignore:.*sisters are missing")
@pytest.mark.parametrize(
    "options",
    [
        {"variant": 1},
        {"variant": 2, "transform": "sqrt"},
        {"variant": 3, "transform": "log", "predictors": ["change", "season"]},
        {"variant": "mean", "update": 1},
    ],
    ids=str,
)
def test_the_precursors_models_work_over_stations_and_can_be_saved(model, options, tmp_path):
    sisters, observed = river(n_sisters=3, length=2400, station=2)
    observed[100:130], sisters[1, 300:320] = np.nan, np.nan
    options = {"error_model": model, "period": ":2003", "levels": [0.8], **options}

    def bands(fit, at):
        return fit.predict(sisters.sel(at), period="2004:", observed=observed.sel(at))

    sc.fit(sisters.chunk(sister=2, station=1), observed, **options).save(tmp_path / "fit.nc")
    together = bands(sc.load_fit(tmp_path / "fit.nc"), {})[["predictive_quantile"]].compute()
    np.testing.assert_allclose(sc.score(together, observed)["coverage"], 0.8, atol=0.12)
    at = {"station": 1}
    alone = bands(sc.fit(sisters.sel(at), observed.sel(at), **options), at)
    xr.testing.assert_allclose(
        together["predictive_quantile"].sel(at), alone["predictive_quantile"]
    )


@both_models
def test_knowing_the_last_error_narrows_the_bands(model):
    sisters, observed = river(n_sisters=2, length=2400)
    scores = []
    for update in (None, 1):
        fit = sc.fit(sisters, observed, period=":2003", error_model=model, update=update)
        prediction = fit.predict(sisters, period="2004:", observed=observed)
        scores.append(float(sc.score(prediction, observed)["interval_score"].sel(level=0.8)))
    assert scores[1] < 0.8 * scores[0]


@both_models
def test_a_constant_record_gives_its_constant(model):
    sister, observed = series(np.full(300, 2.0)), series(np.zeros(300))
    bands = sc.fit(sister, observed, error_model=model).predict(sister)["predictive_quantile"]
    assert (bands == 0).all()
