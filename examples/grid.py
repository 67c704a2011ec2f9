"""Bands for every cell of a masked grid. All the data is synthetic.

A real grid comes from `sc.read("grid.nc")` or `xarray.open_zarr`, and stays lazy in the same way.
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import sistercube as sc


def synthetic_grid() -> xr.Dataset:
    """Twenty sisters and observations on 8 × 10 cells, of which the corners are sea."""
    rng = np.random.default_rng(0)
    y, x = (xr.DataArray(5.0 * np.arange(n), dims=dim) for dim, n in (("y", 8), ("x", 10)))
    land = np.hypot(y - y.mean(), x - x.mean()) < 21
    flow = (sc.synthetic_river(years=4)["observed"] * (1 + y / 50 + x / 90)).where(land)
    sisters = xr.DataArray(rng.uniform(0.8, 1.2, 20), dims="sister") * flow
    observed = flow * rng.lognormal(0, 0.2, flow.shape)
    record = xr.Dataset({"sister_prediction": sisters, "observed": observed}, {"y": y, "x": x})
    return record.chunk(y=4)


def main() -> None:
    """Nothing is computed until `save`, which works chunk by chunk."""
    record = synthetic_grid()
    sisters, observed = record["sister_prediction"], record["observed"]
    prediction = sc.fit(sisters, observed, period="2001:2002").predict(sisters, period="2003:")

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "bands.nc"
        sc.save(prediction[["predictive_quantile", "status"]], path)  # Warns of the sea's cells.
        bands = xr.load_dataset(path)

    coverage = sc.score(bands, observed)["coverage"].sel(level=0.9).compute()
    print(f"{int((bands['status'] == 0).sum())} cells have bands.")
    print(f"The 90 % band held on {float(coverage.mean()):.1%} of their days.")


if __name__ == "__main__":
    main()
