"""What the paper says of its method, and a cut-down reproduction with a real verdict."""

import dask
import numpy as np
import pytest
import xarray as xr

import sistercube as sc
from sistercube.hydrology.models.polynomial import Polynomial
from sistercube.paper.experiments import Trial

# The number of sisters hardly moves the scores, and the full 1,000 take minutes.
CUT_DOWN = {
    "toy1": {"repetitions": 12, "n_sisters": 10},
    "toy2": {"repetitions": 12, "n_sisters": 10},
    "toy3": {"repetitions": 12, "n_sisters": 10},
    "toy4": {"repetitions": 12, "n_sisters": 10},
    "short": {"repetitions": 60, "n_sisters": 100},
    "noninformative": {"repetitions": 60, "n_sisters": 100},
}
pytestmark = pytest.mark.xdist_group("claims")  # One process makes the scores for all.


@pytest.fixture(scope="module")
def scores():
    return {name: sc.paper.experiment(name, **size) for name, size in CUT_DOWN.items()}


def mean_score(scores):
    return scores["interval_score"].mean("repetition")


def test_all_published_values_are_met(scores):
    verdict = sc.paper.compare(*scores.values())
    assert verdict.passed, verdict.values.query("outcome == 'misses'")
    assert verdict.values["outcome"].value_counts().to_dict() == {"agrees": 720, "exempt": 60}
    assert len(verdict.rankings) == 20


def test_quantile_regression_wins_on_dataset_2(scores):
    score = mean_score(scores["toy2"])
    linear = score.sel(scheme=["linear_regression", "ensemble_1", "ensemble_2", "ensemble_3"])
    quantile = score.drop_sel(scheme=linear["scheme"].values)
    assert (quantile.max("scheme") < 0.95 * linear.min("scheme")).all()


def test_scheme_5_beats_schemes_4_and_6_on_short_records(scores):
    for name in ("short", "noninformative"):
        score = mean_score(scores[name])
        others = score.sel(scheme=["ensemble_4", "ensemble_6"])
        assert (score.sel(scheme="ensemble_5") < others).all()


@pytest.mark.parametrize(
    ("scheme", "model"), [("ensemble_1", "linear"), ("ensemble_4", "quantile")]
)
@pytest.mark.parametrize(("name", "equal"), [("toy3", True), ("toy4", False)])
def test_variant_1_is_basic_post_processing_only_under_the_linear_model(scheme, model, name, equal):
    trial = Trial(name, seed=0, n_sisters=20)
    ensemble = trial.prediction(scheme)["predictive_quantile"]
    sister = sc.simulate(trial.setup.model, trial.parameters, trial.data).isel(sister=7, drop=True)
    options = {"crossing": "keep", "floor": None}
    basic = sc.fit(sister, trial.observed, period="1001:2000", error_model=model, **options)
    bands = basic.predict(sister, period="2001:")["predictive_quantile"]
    difference = float(abs(ensemble - bands).max())
    assert difference < 1e-8 if equal else difference > 1e-2


@pytest.mark.parametrize("scheme", ["ensemble_4", "ensemble_5"])
def test_the_mean_improves_on_its_sisters_by_about_a_thousandth(scheme):
    trial = Trial("toy4", seed=0, n_sisters=100)
    crowd = sc.crowd(trial.prediction(scheme), trial.observed).compute()
    improvement = crowd["relative_improvement"].mean("sister")
    assert (improvement > 0).all()
    assert 1e-3 / np.sqrt(10) < improvement.mean() < 1e-3 * np.sqrt(10)
    assert (crowd["relative_improvement"] < 0).any()


def test_dataset_2_as_printed_misses_table_5():
    widths = {}
    for reading in ("tables", "printed"):
        data = sc.toy.dataset(2, repetitions=12, length=2100, reading=reading)
        bands = sc.baselines.linear_regression(
            data["predictor"], data["observed"], train="1001:2000", predict="2001:"
        )
        width = sc.score(bands, data["observed"])["width"].sel(level=0.99).compute()
        widths[reading] = abs(width.mean() - 7.44) / width.std()
    assert widths["tables"] < 4 < widths["printed"]


def test_one_draw_is_the_first_repetition_and_its_sisters_are_made_once(scores, monkeypatch):
    made, run = [], Polynomial.run

    def counted(self, values, stores, forcing, *output):
        made.append((values.shape[1], forcing[-1].item()))
        return run(self, values, stores, forcing, *output)

    monkeypatch.setattr(Polynomial, "run", counted)
    with dask.config.set(scheduler="synchronous"):
        one = sc.paper.experiment("short", n_sisters=100)
    assert one["coverage"].dims == ("scheme", "level")
    xr.testing.assert_allclose(one, scores["short"].sel(repetition=0, drop=True))
    ends = sc.toy.dataset(1, length=300)["predictor"].sel(time=[200, 300]).values
    assert [made.count((100, end)) for end in ends] == [1, 1]
