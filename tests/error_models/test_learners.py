"""What `forest`, `blend` and `boosting` promise. All data is synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import sistercube as sc
from tests.samples import river

pytestmark = pytest.mark.filterwarnings("ignore:the level .* too extreme")
each_model = pytest.mark.parametrize("model", ["forest", "blend", "boosting"])


def bands(sisters, observed, model="blend", train="2000:2001", predict="2002", **options):
    fit = sc.fit(sisters, observed, period=train, error_model=model, **options)
    given = {"observed": observed, "covariates": options.get("covariates")}
    return fit.predict(sisters, period=predict, **given)["predictive_quantile"].compute()


def series(values, freq="D"):
    return xr.DataArray(values, {"time": pd.date_range("2000", periods=len(values), freq=freq)})


def changed_from(observed, day):
    return observed.where(observed["time"] < np.datetime64(day), observed * 3 + 1)


def first_change(before, after):
    return before["time"].values[(before != after).any("quantile").values][0]


def coverage(found, observed, tail=0.05):
    known = observed.sel(time=found["time"])
    lower, upper = found.sel(quantile=tail), found.sel(quantile=1 - tail)
    return float(((lower <= known) & (known <= upper)).mean())


@each_model
def test_without_update_later_observations_change_nothing(model):
    sisters, observed = river()
    changed = bands(sisters, changed_from(observed, "2002-01-01"), model)
    xr.testing.assert_identical(bands(sisters, observed, model), changed)


@pytest.mark.parametrize(("model", "update"), [("forest", 1), ("blend", 3), ("boosting", 2)])
def test_an_observation_counts_exactly_update_steps_later(model, update):
    sisters, observed = river()
    before, after = (
        bands(sisters, known, model, update=update)
        for known in (observed, changed_from(observed, "2002-03-01"))
    )
    assert first_change(before, after) == np.datetime64("2002-03-01") + update


def test_each_lead_time_knows_only_what_was_known_at_issue():
    sisters, observed = river()
    sisters = sisters.expand_dims(lead_time=[1, 5])
    before = bands(sisters, observed, update=1)
    after = bands(sisters, changed_from(observed, "2002-03-01"), update=1)
    for lead in (1, 5):
        found = first_change(before.sel(lead_time=lead), after.sel(lead_time=lead))
        assert found == np.datetime64("2002-03-01") + lead


def test_updating_narrows_the_band_and_a_gap_widens_it_back():
    sisters, observed = river()
    known = observed.where(observed["time"] < np.datetime64("2002-03-01"))
    updated, plain = bands(sisters, known, update=1), bands(sisters, known)
    spread = np.log(updated.sel(quantile=0.95) / updated.sel(quantile=0.05))
    # The logarithm of the error has innovations with a deviation of 0.3 · 0.44.
    true = 2 * norm.ppf(0.95) * 0.3 * 0.44
    assert spread.sel(time=slice(None, "2002-02")).median() == pytest.approx(true, rel=0.2)
    assert spread.sel(time="2002-06").median() > 2 * true
    xr.testing.assert_allclose(updated.sel(time="2002-06"), plain.sel(time="2002-06"))


@each_model
def test_a_saved_fit_is_small_and_predicts_the_same(model, tmp_path):
    sisters, observed = river()
    fit = sc.fit(sisters, observed, error_model=model, update=1)
    fit.save(tmp_path / "fit.nc")
    before, after = (
        one.predict(sisters, observed=observed)["predictive_quantile"].compute()
        for one in (fit, sc.load_fit(tmp_path / "fit.nc"))
    )
    xr.testing.assert_identical(before, after)
    assert fit.dataset.nbytes < 4e6
    assert (tmp_path / "fit.nc").stat().st_size < 2e6


def test_a_station_is_the_same_alone_as_among_others_in_any_chunks(no_compute):
    sisters, observed = river(station=3)
    observed[:, 2] = np.nan
    rain = xr.Dataset({"precipitation": sisters[0].drop_vars("sister").diff("time").clip(min=0)})
    rain = rain.reindex(time=sisters["time"], fill_value=0.0).where(rain["station"] != 1)
    with no_compute():
        lazy = sisters.chunk(sister=4, station=1)
        options = {"period": "2000:2001", "error_model": "blend", "covariates": rain.chunk()}
        fit = sc.fit(lazy, observed.chunk(), **options)
        prediction = fit.predict(lazy, period="2002", covariates=rain.chunk())
    together = prediction[["predictive_quantile", "status"]].compute()
    assert together["status"].values.tolist() == [0, 0, 1]
    assert together["predictive_quantile"].sel(station=1).notnull().all()
    alone = bands(sisters[..., 0], observed[:, 0], covariates=rain.isel(station=0))
    np.testing.assert_allclose(together["predictive_quantile"][..., 0], alone, atol=1e-9)


@each_model
def test_units_do_not_matter(model):
    sisters, observed = river()
    scaled = bands(sisters * 86.4e3, observed * 86.4e3, model) / 86.4e3
    np.testing.assert_allclose(scaled, bands(sisters, observed, model), atol=1e-9)


def test_the_seed_matters_and_the_other_levels_do_not():
    sisters, observed = river()
    usual = bands(sisters, observed)
    assert (bands(sisters, observed, seed=1) != usual).any()
    others = bands(sisters, observed, levels=[0.5, 0.9, 0.9999])
    shared = {"quantile": [0.05, 0.5, 0.95]}
    xr.testing.assert_allclose(others.sel(shared), usual.sel(shared))
    assert (others[:, -1] > usual[:, -1]).all()


@each_model
def test_known_quantiles_that_depend_on_a_covariate_are_found(model):
    rng = np.random.default_rng(0)
    sister, wind = series(rng.uniform(20, 30, 8000)), series(rng.uniform(-1, 1, 8000))
    deviation = 0.3 + wind**2
    observed = sister + wind + deviation * rng.normal(size=8000)
    found = bands(sister, observed, model, ":2009", "2010:", covariates={"wind": wind})
    for tail in (0.1, 0.05, 0.005):
        # Four standard errors, from 3,653 rows of training and 4,347 of prediction.
        allowed = 4 * np.sqrt(2 * tail * (1 - 2 * tail) * (1 / 3653 + 1 / 4347))
        assert coverage(found, observed, tail) == pytest.approx(1 - 2 * tail, abs=allowed)
    true = sister + wind + deviation * norm.ppf(0.95)
    blind = sister + (observed - sister).quantile(0.95).item()
    assert abs(found.sel(quantile=0.95) - true).mean() < 0.4 * abs(blind - true).mean()


def test_a_bias_that_changes_by_the_year_is_covered():
    rng, covered = np.random.default_rng(0), []
    for _ in range(4):
        sister = series(20 + np.convolve(rng.normal(size=10_099), np.ones(100) / 5, "valid"))
        bias = rng.normal(size=30)[(sister["time"] + pd.Timedelta("92D")).dt.year.values - 2000]
        observed = sister + bias + 0.3 * rng.normal(size=sister.size)
        covered.append(coverage(bands(sister, observed, "blend", ":2005", "2006:"), observed))
    assert np.mean(covered) > 0.85


@each_model
def test_the_band_keeps_growing_in_floods_beyond_training(model):
    rng = np.random.default_rng(0)
    flow = np.exp(np.convolve(rng.normal(size=3019), np.ones(20) / 7, "valid"))
    flow[2557:] = flow[:2557].max() * np.geomspace(1, 10, 443)
    sister, observed = series(flow), series(flow * rng.lognormal(0, 0.2, 3000))
    found = bands(sister, observed, model, ":2006", "2007-02:")
    width = (found.sel(quantile=0.95) - found.sel(quantile=0.05)) / sister
    true = 2 * np.sinh(0.2 * norm.ppf(0.95))
    assert 0.6 * true < width.min() <= width.max() < 2 * true
    assert coverage(found, observed) > 0.75


@each_model
@pytest.mark.parametrize(("freq", "rows"), [("MS", 84), ("YS", 40), ("h", 14_000), (None, 300)])
def test_any_time_step_gives_a_sound_band(model, freq, rows):
    rng = np.random.default_rng(0)
    flow = rng.gamma(3.0, size=rows + 200)
    sister = series(flow, freq) if freq else xr.DataArray(flow, {"time": np.arange(flow.size)})
    observed = sister * rng.lognormal(0, 0.2, flow.size)
    fit = sc.fit(sister[:rows], observed[:rows], error_model=model)
    found = fit.predict(sister)["predictive_quantile"].compute()[rows:]
    assert (found.diff("quantile") >= 0).all()
    assert coverage(found, observed) > 0.75
    width = (found.sel(quantile=0.95) - found.sel(quantile=0.05)) / sister
    # Short records give cautious bands, but the width must tend to the true one.
    assert width.median() < 2 * np.sinh(0.2 * norm.ppf(0.95)) * (1.1 + 8 / rows**0.5)


@each_model
def test_a_constant_error_of_a_constant_sister_gives_a_closed_band(model):
    sister = series(np.full(900, 4.0))
    found = bands(sister, sister + 5, model, covariates={"pet": sister * 0}, update=1)
    np.testing.assert_allclose(found, 9.0)
    np.testing.assert_array_equal(bands(sister * 0, sister * 0, model), 0.0)


def test_a_dry_rivers_band_reaches_zero():
    sisters, observed = river(length=2500)
    observed = (observed - 1).clip(min=0)
    found = bands((sisters - 0.9).clip(min=0.01), observed, train=":2003", predict="2004:")
    assert found.min() == 0
    assert (found.sel(quantile=0.05) > observed).mean() < 0.07
    assert (found.sel(quantile=0.95) < observed).mean() < 0.1


@each_model
def test_negative_values_with_the_users_predictors_and_transform(model):
    rng = np.random.default_rng(0)
    sister = series(rng.normal(size=3000))
    observed = sister + sister.shift(time=2, fill_value=0) + 0.3 * rng.normal(size=3000)
    found = bands(sister, observed, model, ":2004", "2005:", predictors=["lag2"], transform="none")
    # Without the lag the 90 % band would be 3.4 wide, and at best it is 1.0.
    assert (found.sel(quantile=0.95) - found.sel(quantile=0.05)).mean() < 1.7
    assert coverage(found, observed) == pytest.approx(0.9, abs=0.05)


@each_model
def test_the_papers_variants_are_refused_by_name(model):
    with pytest.raises(sc.InputError, match="choose mean"):
        sc.fit(*river(), error_model=model, variant=1)


def test_blend_beats_the_default_on_a_real_river(shared):
    table = pd.read_csv(shared / "data/sisters/minam.csv", index_col=0, parse_dates=True)
    table = table.rename_axis("time").to_xarray()
    sisters, observed = table.drop_vars("observed").to_dataarray("sister"), table["observed"]
    default, blend, updated = (
        sc.score(bands(sisters, observed, model, ":1995", "1996:", **options), observed).compute()
        for model, options in (("quantile", {}), ("blend", {}), ("blend", {"update": 1}))
    )
    assert (blend["interval_score"] < 0.9 * default["interval_score"]).all()
    assert (updated["interval_score"] < 0.5 * default["interval_score"]).all()
    assert updated["coverage"].sel(level=0.9) == pytest.approx(0.9, abs=0.025)
