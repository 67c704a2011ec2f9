import numpy as np
import pytest

from sistercube.kernels.sisters import sort_quantiles, summarise

STEPS = (1, 15, 16, 17, 50)


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f8", "F"), ("f4", "C")])
def test_quantiles_are_sorted_in_place(steps, dtype, order):
    quantiles = np.random.default_rng(steps).normal(size=(3, 7, steps)).astype(dtype, order=order)
    quantiles[1, :, steps // 2] = np.nan
    expected = np.sort(quantiles, axis=1)
    sort_quantiles(quantiles)
    np.testing.assert_array_equal(quantiles, expected)


@pytest.mark.parametrize("steps", STEPS)
def test_the_summary_leaves_out_missing_sisters(steps):
    rng = np.random.default_rng(steps)
    sisters = rng.integers(-9, 9, (6, steps)).astype(float)
    sisters[1:][rng.random((5, steps)) < 0.4] = np.nan
    found = np.repeat([[0], [0], [np.inf], [-np.inf]], steps, axis=1)
    summarise(sisters, *found)
    count = np.isfinite(sisters).sum(axis=0)
    expected = np.nansum(sisters, 0), count, np.nanmin(sisters, 0), np.nanmax(sisters, 0)
    np.testing.assert_array_equal(found, expected)
