import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sistercube as sc


@pytest.mark.parametrize(
    ("name", "reading", "mean", "deviation"),
    [
        (1, "tables", lambda x: 5 + 2 * x, lambda x: 3),
        (2, "tables", lambda x: 5 + 2 * x, lambda x: (1 + 0.4 * x) ** 2),
        (2, "printed", lambda x: 5 + 2 * x, lambda x: abs(1 + 0.4 * x)),
        (3, "tables", lambda x: 5 + 2 * x + x**2, lambda x: 1),
        ("noninformative", "tables", lambda x: 0 * x, lambda x: 1),
    ],
)
def test_datasets_follow_the_papers_table_1(name, reading, mean, deviation):
    data = sc.toy.dataset(name, reading=reading)
    x, y = data["predictor"].values, data["observed"].values
    noise = (y - mean(x)) / deviation(x)
    assert data["time"].values[[0, -1]].tolist() == [1, 12000]
    assert stats.kstest(x, "norm").pvalue > 1e-3
    assert stats.kstest(noise, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(abs(noise), x)[0, 1]) < 4 / np.sqrt(len(x))
    np.testing.assert_allclose(data["expected"], mean(x), atol=1e-12)


@settings(max_examples=5)
@given(st.integers(1, 50), st.integers(1, 70), st.integers(0, 9))
def test_a_draw_depends_only_on_the_seed_and_the_repetitions_label(length, repetitions, seed):
    large = sc.toy.dataset(3, length=50, repetitions=70, seed=seed).compute()
    small = sc.toy.dataset(3, length=length, repetitions=repetitions, seed=seed)
    xr.testing.assert_equal(small, large.isel(time=slice(length), repetition=slice(repetitions)))
    alone = sc.toy.dataset(3, length=50, seed=seed)
    xr.testing.assert_equal(alone, large.sel(repetition=0, drop=True))
    assert len(np.unique(large["predictor"])) == 50 * 70


def test_seeds_differ():
    first, second = (sc.toy.dataset(1, length=9, seed=seed)["observed"] for seed in (0, 1))
    assert (first != second).all()


def test_repetitions_are_lazy_and_chunked(no_compute):
    with no_compute():
        data = sc.toy.dataset(1, length=300, repetitions=500)
    assert data["observed"].dims == ("time", "repetition")
    assert len(data.chunksizes["repetition"]) > 1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (4, {}, "1, 2, 3 or 'noninformative'"),
        (1, {"length": 0}, "length"),
        (1, {"repetitions": 2.5}, "repetitions"),
        (1, {"seed": -1}, "seed"),
        (2, {"reading": "both"}, "choose among tables, printed"),
    ],
)
def test_bad_settings_are_refused(name, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.toy.dataset(name, **options)
