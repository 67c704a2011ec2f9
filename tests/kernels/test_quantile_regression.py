"""The solver is judged by its pinball loss against a linear program, since optima can tie."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from sistercube.kernels.quantile.regression import solve_each, solve_pooled

PROBABILITIES = np.array([0.005, 0.1, 0.5, 0.75, 0.975])


def pinball(residual, probability):
    return np.maximum(probability * residual, (probability - 1) * residual).sum()


def least_loss(predictors, response, probability):
    """The optimum of the dual linear program, which HiGHS is given centred and at unit scale."""
    centred = predictors - np.median(predictors, axis=1, keepdims=True)
    spread = np.abs(centred).max(axis=1, keepdims=True)
    design = np.vstack([np.ones(response.size), centred / np.where(spread > 0, spread, 1)])
    _, singular, axes = np.linalg.svd(design, full_matrices=False)
    axes = axes[singular > 1e-11 * singular[0]] * np.sqrt(response.size)
    response = response - np.median(response)
    scale = np.abs(response).mean() or 1.0
    program = linprog(
        -response / scale,
        A_eq=axes,
        b_eq=np.zeros(len(axes)),
        bounds=(probability - 1, probability),
        options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
    )
    assert program.success
    return pinball(response + scale * program.eqlin.marginals @ axes, probability)


def assert_optimal(predictors, response, coefficients, probabilities=PROBABILITIES):
    usable = ~np.isnan(response) & ~np.isnan(predictors).any(axis=0)
    predictors, response = predictors[:, usable], response[usable]
    if not usable.any():
        assert np.isnan(coefficients).all()
        return
    design = np.vstack([np.ones(response.size), predictors])
    for probability, line in zip(probabilities, coefficients, strict=True):
        rounding = 4 * np.finfo(float).eps * (abs(response) + abs(line) @ abs(design)).sum()
        least = least_loss(predictors, response, probability)
        assert pinball(response - line @ design, probability) <= least * (1 + 1e-9) + rounding


def assert_each_optimal(predictors, response, checked=None):
    fitted = solve_each(predictors, response, PROBABILITIES)
    assert fitted.shape == (len(response), PROBABILITIES.size, 1 + predictors.shape[1])
    for sister in checked or range(len(response)):
        assert_optimal(predictors[sister], response[sister], fitted[sister])


def assert_pooled_optimal(predictors, response):
    fitted = solve_pooled(predictors, response, PROBABILITIES)
    assert_optimal(np.concatenate(predictors, axis=1), response.ravel(), fitted)


def synthetic(seed, sisters=3, predictors=3, steps=120):
    """Skewed predictors, of which the first is the sister, and observed flows."""
    generator = np.random.default_rng(seed)
    shared = generator.normal(size=(predictors, steps))
    values = np.exp(shared + 0.1 * generator.normal(size=(sisters, predictors, steps)))
    return values, np.exp(shared[0] + 0.5 * generator.normal(size=steps))


def with_last(x, column):
    return np.concatenate([x[:, :-1], np.broadcast_to(column, x[:, -1].shape)[:, None]], axis=1)


def every(count, x):
    return np.arange(x.shape[-1]) % count


HARDSHIPS = {
    "zero flows": lambda x, y: (x, np.where(y > 1.2, y, 0)),
    "no flow at all": lambda x, y: (x, 0 * y),
    "rounded": lambda x, y: (x.round(1), y.round(1)),
    "whole numbers": lambda x, y: (x.round(), y.round()),
    "repeated rows": lambda x, y: (x[..., every(7, x)], y[every(7, x)]),
    "constant sister": lambda x, y: (np.concatenate([0 * x[:, :1] + 0.1, x[:, 1:]], axis=1), y),
    "near-zero sister": lambda x, y: (np.where(every(3, x) > 0, 1e-12 * x, x), y),
    "collinear": lambda x, y: (with_last(x, 2 - 0.3 * x[:, 0]), y),
    "nearly collinear": lambda x, y: (with_last(x, x[:, 0] + 1e-7 * x[:, -1]), y),
    "dummy": lambda x, y: (with_last(x, every(11, x) == 0), y),
    "exact fit": lambda x, y: (x, 0.7 * x[0, 0] + 0.1),
    "offset": lambda x, y: (x + 1e6, y - 1e7),
    "scaled down": lambda x, y: (1e-6 * x, 1e-6 * y),
    "scaled up": lambda x, y: (1e6 * x, 1e6 * y),
}


@pytest.mark.parametrize("predictors", [1, 3])
@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_degenerate_data_reaches_the_optimum(hardship, predictors):
    x, observed = HARDSHIPS[hardship](*synthetic(0, predictors=predictors))
    assert_each_optimal(x, x[:, 0] - observed)
    assert_pooled_optimal(x, x[:, 0] - observed)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10_000),
    predictors=st.sampled_from([1, 2, 5, 20]),
    steps=st.sampled_from([1, 2, 4, 10, 37, 150]),
    hardships=st.lists(st.sampled_from(list(HARDSHIPS)), max_size=3, unique=True),
    missing=st.sampled_from([0, 0.3]),
)
def test_any_mix_of_hardships_reaches_the_optimum(seed, predictors, steps, hardships, missing):
    x, observed = synthetic(seed, 3, predictors, steps)
    for hardship in hardships:
        x, observed = HARDSHIPS[hardship](x, observed)
    generator = np.random.default_rng(seed)
    error = np.where(generator.random((3, steps)) < missing, np.nan, x[:, 0] - observed)
    x = np.where(generator.random(x.shape) < missing / predictors, np.nan, x)
    assert_each_optimal(x, error)
    assert_pooled_optimal(x, error)


def test_real_sisters_reach_the_optimum(shared):
    table = pd.read_csv(shared / "data/sisters/minam.csv", index_col=0).loc["1996":"2003"]
    sisters = table.drop(columns="observed").to_numpy().T
    error = sisters - table["observed"].to_numpy()
    assert_each_optimal(sisters[:, None], error)
    assert_pooled_optimal(sisters[:, None], error)


@pytest.mark.parametrize("river", ["11224500", "08340500"])
def test_dry_rivers_reach_the_optimum(shared, river):
    table = pd.read_csv(shared / f"data/rivers/{river}.csv", index_col=0).loc["1973":"1980"]
    # Linear reservoirs, whose recessions fall towards zero without reaching it.
    shares = np.random.default_rng(0).uniform(0.1, 0.3, 40)
    rain = table["precipitation"]
    sisters = np.array([0.1 * rain.ewm(alpha=share).mean() for share in shares])
    error = sisters - table["observed"].to_numpy()
    assert (table["observed"] == 0).mean() > 0.2
    assert_each_optimal(sisters[:, None], error, checked=[0, 17, 39])
    assert_pooled_optimal(sisters[:3, None], error[:3])


@pytest.mark.parametrize("hardship", ["zero flows", "rounded", "dummy", "repeated rows"])
def test_a_pool_that_starts_from_subsamples_reaches_the_optimum(hardship):
    x, observed = HARDSHIPS[hardship](*synthetic(1, sisters=10, predictors=2, steps=700))
    observed[::50] = np.nan
    assert_pooled_optimal(x, x[:, 0] - observed)


def test_a_line_through_zero_flows_is_exact_to_the_last_bit():
    x, observed = HARDSHIPS["zero flows"](*synthetic(2, sisters=30, steps=2000))
    fitted = solve_each(x, x[:, 0] - observed, np.array([0.95, 0.995]))
    np.testing.assert_array_equal(fitted, np.broadcast_to([0, 1, 0, 0], fitted.shape))


def test_without_predictors_the_answer_is_the_sample_quantile():
    response = np.random.default_rng(3).normal(size=(5, 101))
    expected = np.quantile(response, PROBABILITIES, axis=1, method="inverted_cdf").T
    np.testing.assert_array_equal(
        solve_each(np.empty((5, 0, 101)), response, PROBABILITIES), expected[..., None]
    )
    np.testing.assert_array_equal(
        solve_pooled(np.empty((5, 0, 101)), response, PROBABILITIES)[:, 0],
        np.quantile(response, PROBABILITIES, method="inverted_cdf"),
    )


def test_constant_and_collinear_predictors_get_zero():
    x, observed = synthetic(4, predictors=4)
    x[:, 1], x[:, 3] = 0.1, 3 * x[:, 0] - x[:, 2] + 1
    fitted = solve_each(x, x[:, 0] - observed, PROBABILITIES)
    assert (fitted[..., [2, 4]] == 0).all()
    assert (fitted[..., [0, 1, 3]] != 0).all()


def test_dummies_that_sum_to_one_lose_a_column_however_many_rows():
    month = np.arange(2500) % 12
    x = np.broadcast_to(month == np.arange(12)[:, None], (30, 12, 2500))
    response = month + np.random.default_rng(5).normal(size=(30, 2500))
    fitted = solve_pooled(x, response, np.array([0.4321]))[0]
    expected = [
        np.quantile(response[:, month == m], 0.4321, method="inverted_cdf") for m in range(12)
    ]
    assert (fitted == 0).sum() == 1
    np.testing.assert_allclose(fitted[0] + fitted[1:], expected, rtol=1e-12)


def test_a_sister_without_rows_is_nan_and_spoils_no_other():
    x, observed = synthetic(6, sisters=4)
    x[[0, 3], 1] = np.nan
    assert_each_optimal(x, x[:, 0] - observed)
    assert np.isnan(solve_pooled(x[:1], x[:1, 0], PROBABILITIES)).all()
    assert np.isnan(solve_each(x[..., :0], x[:, 0, :0], PROBABILITIES)).all()


def test_unrelated_sisters_on_unlike_scales_reach_the_optimum():
    generator = np.random.default_rng(7)
    x = generator.normal(size=(12, 2, 200)) * 10.0 ** generator.integers(-8, 9, (12, 2, 1))
    response = generator.standard_cauchy((12, 200)) * 10.0 ** generator.integers(-8, 9, (12, 1))
    assert_each_optimal(x, response)


@pytest.mark.parametrize("solve", [solve_each, solve_pooled])
def test_an_infinite_value_is_refused_not_answered(solve):
    x, observed = synthetic(8)
    spoilt = x.copy()
    spoilt[1, 0, 5] = np.inf
    for predictors, response in [(spoilt, x[:, 0] - observed), (x, spoilt[:, 0] - observed)]:
        with pytest.raises(ArithmeticError, match="infinite"):
            solve(predictors, response, PROBABILITIES)


@pytest.mark.parametrize("solve", [solve_each, solve_pooled])
def test_threads_and_memory_layout_do_not_change_the_answer(solve):
    x, observed = HARDSHIPS["rounded"](*synthetic(9, sisters=50, steps=500))
    error = x[:, 0] - observed
    expected = solve(x, error, PROBABILITIES)
    with ThreadPoolExecutor(4) as pool:
        for fitted in pool.map(
            lambda _: solve(np.asfortranarray(x), error, PROBABILITIES), range(8)
        ):
            np.testing.assert_array_equal(fitted, expected)


def test_pooling_takes_less_memory_than_a_copy_of_its_input():
    x, observed = synthetic(10, sisters=300, predictors=1, steps=3000)
    error = x[:, 0] - observed
    solve_pooled(x[:1], error[:1], PROBABILITIES)
    tracemalloc.start()
    try:
        solve_pooled(x, error, PROBABILITIES)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < x.nbytes + error.nbytes
