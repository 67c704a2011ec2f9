"""Bands around simulations that another program made.

The simulations here are synthetic. Yours come from `sc.read("simulations.csv")`, or are any
DataArray over (sister, time).
"""

import numpy as np
import xarray as xr

import sistercube as sc


def main() -> None:
    """Fit on nine years, and verify on the next nine."""
    observed = sc.synthetic_river()["observed"]
    # Five simulations that respond too late and too weakly, each in its own way.
    runs = [0.9 * observed.rolling(time=days, min_periods=1).mean() for days in range(3, 8)]
    sisters = xr.concat(runs, "sister").assign_coords(sister=np.arange(5))

    fit = sc.fit(sisters, observed, period="2001:2009")
    prediction = fit.predict(sisters, period="2010:")

    scores = sc.score(prediction, observed)
    print(scores[["coverage", "width", "interval_score"]].to_dataframe().round(3))
    gain = sc.crowd(prediction, observed)["wisdom"].sel(level=0.9)
    print(f"Averaging beats the typical sister by {float(gain):.1%} at the 90 % level.")


if __name__ == "__main__":
    main()
