"""Zero flow is a probability. All data is synthetic, but for the last test's."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

import sistercube as sc
from tests.method.forecasts.archives import LATER, archive, gauge, trained
from tests.samples import river

LIMIT = 1.2
SISTERS, FLOW = river(length=2900)
OBSERVED = FLOW.copy(data=np.maximum(FLOW.values - LIMIT, 0))


def predicted(error_model="quantile", observed=OBSERVED, **options):
    fit = sc.fit(SISTERS, OBSERVED, period=":2004", error_model=error_model, **options)
    return fit.predict(SISTERS, period="2005:", observed=observed)


def brier(chance_of_flow, observed=OBSERVED):
    return float(((chance_of_flow - (observed > 0)) ** 2).mean())


@pytest.mark.parametrize("model", ["quantile", "linear", "knn", "network"])
def test_the_chance_of_flow_is_near_the_true_one(model):
    prediction = predicted(model)
    # The observation is the hidden flow times exp(0.3 · noise), and the sisters are its powers.
    true = ndtr(np.log(SISTERS.mean("sister") / LIMIT) / 0.3).sel(time=prediction["time"])
    assert brier(sc.exceedance_probability(prediction, 0)) < 1.1 * brier(true)
    from_bands_alone = sc.exceedance_probability(prediction["predictive_quantile"], 0)
    assert brier(from_bands_alone) < (OBSERVED > 0).var()


def test_quantiles_within_the_dry_probability_are_zero_in_every_cube():
    prediction = predicted().compute()
    found = prediction["predictive_quantile"]
    within = prediction["quantile"] <= prediction["dry_probability"]
    assert within.sel(quantile=0.5).mean() > 0.4
    assert (found.where(within, 0) == 0).all()
    xr.testing.assert_allclose(found, prediction["auxiliary_quantile"].mean("sister").clip(min=0))


def test_the_latest_observation_helps_until_it_is_long_overdue():
    plain = predicted()["dry_probability"]
    assert brier(1 - predicted(update=1)["dry_probability"]) < 0.9 * brier(1 - plain)
    stale = predicted(update=1, observed=OBSERVED.sel(time=slice(None, "2005")))
    xr.testing.assert_allclose(stale["dry_probability"].loc["2006-04":], plain.loc["2006-04":])


def test_a_perennial_river_and_a_fit_without_a_floor_are_left_alone():
    assert not sc.fit(SISTERS, FLOW).predict(SISTERS)["dry_probability"].any()
    assert not predicted(floor=None)["dry_probability"].any()


def test_forecasts_know_when_the_river_will_be_dry():
    forecasts, observed = archive(gauge()), (gauge() - 10).clip(min=0)
    prediction = trained(forecasts, observed).predict(forecasts.sel(LATER), observed=observed)
    came = observed.sel(time=prediction["time"])
    assert brier(sc.exceedance_probability(prediction, 0), came) < 0.3 * (came > 0).var()


def test_it_beats_climatology_on_a_real_dry_river(shared):
    table = pd.read_csv(shared / "data/rivers/11224500.csv", index_col=0, parse_dates=True)
    record = table.rename_axis("time").to_xarray()
    sisters = sc.simulate("gr4j", {"x1": 300, "x2": -1, "x3": 40, "x4": 1.5}, record)
    observed = record["observed"]
    prediction = sc.fit(sisters, observed, period="1973:1984").predict(sisters, period="1985:")
    later, usual = observed.loc["1985":], (observed.loc["1973":"1984"] > 0).mean()
    assert brier(sc.exceedance_probability(prediction, 0), later) < brier(usual, later)
