"""Uncertainty bands for a model of your own: a leaky bucket, on a synthetic river."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import sistercube as sc


def bucket(precipitation: np.ndarray, share: float, recession: float) -> np.ndarray:
    """A share of the rain enters a store, which keeps ``recession`` of its water each day."""
    return lfilter([share * (1 - recession)], [1, -recession], precipitation)


def synthetic_river() -> xr.Dataset:
    """Twelve years of made-up rain, and the bucket's flow with errors that grow with it."""
    rng = np.random.default_rng(1)
    time = pd.date_range("2001-01-01", "2012-12-31")
    rain = rng.gamma(0.4, 7, len(time))
    flow = bucket(rain, share=0.45, recession=0.85) * rng.lognormal(0, 0.15, len(time))
    return xr.Dataset({"precipitation": ("time", rain), "observed": ("time", flow)}, {"time": time})


def print_scores(sisters: xr.DataArray, river: xr.Dataset) -> None:
    """Learn the sisters' errors on four years, and score the bands on the next four."""
    fit = sc.fit(sisters, river["observed"], period="2005:2008")
    scores = sc.score(fit.predict(sisters, period="2009:2012"), river["observed"])
    print(scores[["coverage", "width", "interval_score"]].to_dataframe().round(3))


def main() -> None:
    river = synthetic_river()
    bounds = {"share": (0, 1), "recession": (0, 0.99)}
    model = sc.Model(bucket, bounds=bounds, inputs=["precipitation"])

    parameters = sc.sample_parameters(model, river, period="2001:2004", n_sisters=200)
    for name, draws in parameters.items():
        print(f"{name} = {draws.mean():.3f} ± {draws.std():.3f}")
    print(f"R-hat {parameters['r_hat']:.3f}, NSE {parameters['calibration_nse']:.2f}")
    print_scores(sc.simulate(model, parameters, river), river)


if __name__ == "__main__":
    main()
