import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc

KEYS = ["experiment", "metric", "scheme", "level"]


def scores_around_the_published(name, repetitions):
    """Scores with the published means and a standard deviation of exactly 1."""
    values = sc.paper.published().query("experiment == @name").set_index(KEYS[1:])["published"]
    noise = np.arange(repetitions) - (repetitions - 1) / 2
    noise = xr.DataArray(noise / noise.std(ddof=1), dims="repetition")
    return (values.to_xarray() + noise).to_dataset("metric").assign_attrs(experiment=name)


def test_the_published_values_are_the_papers(shared):
    theirs = pd.read_csv(shared / "paper" / "tables.csv", dtype={"table": str})
    both = sc.paper.published().merge(theirs, on=["table", *KEYS], validate="1:1")
    assert len(both) == len(theirs) == len(sc.paper.published()) == 780
    assert (both["published"] == both["value"]).all()


@pytest.mark.parametrize(
    ("name", "repetitions", "spread"),
    [("toy1", 50, 1), ("short", 500, np.sqrt(2 / 500)), ("short", 125, 0.1)],
)
@pytest.mark.parametrize(("metric", "rounding"), [("coverage", 0.0005), ("width", 0.005)])
def test_the_tolerance_is_four_spreads_and_the_rounding(
    name, repetitions, spread, metric, rounding
):
    for shift, passes in ((-1e-6, True), (1e-6, False)):
        scores = scores_around_the_published(name, repetitions).copy(deep=True)
        scores[metric].loc["ensemble_2", 0.9] -= 4 * spread + rounding + shift
        verdict = sc.paper.compare(scores)
        assert verdict.passed == passes
        assert f"{int(not passes)} miss" in str(verdict)


@pytest.mark.parametrize(("name", "passes"), [("toy2", False), ("short", True)])
def test_schemes_3_and_6_are_exempt_on_short_records_only(name, passes):
    scores = scores_around_the_published(name, 50).copy(deep=True)
    scores["width"].loc[["ensemble_3", "ensemble_6"]] += 100
    assert sc.paper.compare(scores).passed == passes


def test_a_wrong_ranking_fails():
    scores = scores_around_the_published("noninformative", 500).copy(deep=True)
    assert sc.paper.compare(scores).passed
    scores["interval_score"].loc["ensemble_6", 0.8] -= 3.05
    verdict = sc.paper.compare(scores)
    assert not verdict.passed
    assert "0 miss, 30 exempt; 19 of 20 rankings hold" in str(verdict)


@pytest.mark.parametrize("scheme", ["ensemble_1", "ensemble_3"])
def test_one_failed_repetition_is_a_miss(scheme):
    scores = scores_around_the_published("short", 500).copy(deep=True)
    scores["width"].loc[scheme, 0.9][3] = np.nan
    assert not sc.paper.compare(scores).passed


def test_one_draw_cannot_be_judged():
    with pytest.raises(sc.InputError, match="repetitions="):
        sc.paper.compare(scores_around_the_published("toy1", 2).isel(repetition=0))
