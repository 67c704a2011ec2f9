"""Size a reservoir for a river whose flow is known only from a model.

The river is synthetic. Each trace is a course that it may have taken, so running the reservoir
through all of them gives the chance that a capacity was enough.
"""

import numpy as np
import xarray as xr

import sistercube as sc


def storage_needed(inflow: xr.DataArray, demand: float) -> xr.DataArray:
    """The capacity that never runs dry: the deepest fall of the mass curve (Rippl's method)."""
    mass = (inflow - demand).cumsum("time")
    return (mass.cumulative("time").max().clip(min=0) - mass).max("time")


def main() -> None:
    """Learn the errors on nine gauged years, and design for the nine that follow."""
    river = sc.synthetic_river()
    parameters = {"x1": [280, 330, 380], "x2": 0, "x3": [80, 100, 120], "x4": 2}
    sisters = sc.simulate("gr4j", parameters, river)
    fit = sc.fit(sisters, river["observed"], period="2002:2009", transform="sqrt")
    traces = fit.traces(sisters, period="2010:", n_traces=500)

    demand = 0.7 * float(river["observed"].sel(time=slice("2002", "2009")).mean())
    monthly = traces.resample(time="MS").sum().compute()
    needed = storage_needed(monthly, demand * 365.25 / 12)
    low, middle, high = sc.bands(needed, levels=[0.9]).values
    print(f"To supply {demand:.2f} mm a day takes {middle:.0f} mm of storage over the catchment,")
    print(f"and with 90 % certainty between {low:.0f} and {high:.0f} mm.")
    for capacity in np.linspace(low, high, 5).round():
        print(f"  {capacity:.0f} mm never runs dry in {float((needed <= capacity).mean()):.1%}")

    came = river["observed"].sel(time=traces["time"]).resample(time="MS").sum()
    print(
        f"The river's true flows took {float(storage_needed(came, demand * 365.25 / 12)):.0f} mm."
    )


if __name__ == "__main__":
    main()
