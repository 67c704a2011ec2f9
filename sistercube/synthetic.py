"""A synthetic river, for the demo and the examples."""

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.names import TIME, describe
from sistercube.cube.seeds import checked_seed, generator
from sistercube.hydrology import simulate

SOURCE = "a synthetic river; no value in it was measured"


def synthetic_river(*, years: int = 18, seed: int = 0) -> xr.Dataset:
    """A daily record of a temperate river that does not exist, from 2001 on.

    Its discharge comes from GR4J, but from rain that the record holds only roughly, and with
    persistent errors of its own. No model fits it exactly, as with a real river.

    Returns
    -------
    xarray.Dataset
        `precipitation`, `pet` and `observed` in mm a day, and `temperature` in °C, over `time`.

    Examples
    --------
    >>> import sistercube as sc
    >>> dict(sc.synthetic_river(years=2).sizes)
    {'time': 730}
    """
    rng = generator(checked_seed(seed), "synthetic river")
    time = pd.date_range("2001-01-01", f"{2000 + whole_number(years, 'years=', 1)}-12-31")
    summer = -np.cos(2 * np.pi * (time.day_of_year.to_numpy() - 15) / 365.25)
    wet = _persistent(rng, len(time), 0.55) > 0.2 + 0.25 * summer
    rain = np.round(wet * rng.gamma(0.8, 8.0, len(time)), 1)
    temperature = np.round(11 + 7.5 * summer + 2.5 * _persistent(rng, len(time), 0.8), 1)
    pet = np.round(np.maximum(temperature + 5, 0) * (0.105 + 0.06 * summer), 2)
    record = xr.Dataset(
        {
            "precipitation": (TIME, rain, describe("precipitation", "mm d-1")),
            "pet": (TIME, pet, describe("potential evaporation", "mm d-1")),
            "temperature": (TIME, temperature, describe("air temperature", "degC")),
        },
        coords={TIME: time},
        attrs={"source": SOURCE},
    )
    true_rain = record["precipitation"].copy(data=rain * rng.lognormal(-0.03, 0.25, len(time)))
    ranges = {"x1": (250, 450), "x2": (-1, 0.5), "x3": (60, 120), "x4": (1.5, 3)}
    truth = {name: [rng.uniform(*ends)] for name, ends in ranges.items()}
    sister = simulate("gr4j", truth, record.assign(precipitation=true_rain))
    flow = sister.data.compute(scheduler="synchronous")[0]
    flow = np.round(flow * np.exp(0.12 * _persistent(rng, len(time), 0.93)), 4)
    return record.assign(observed=(TIME, flow, describe("synthetic discharge", "mm d-1")))


def _persistent(rng: np.random.Generator, length: int, persistence: float) -> np.ndarray:
    """A first-order autoregression of unit variance."""
    values = rng.normal(size=length)
    values[1:] *= np.sqrt(1 - persistence**2)
    for t in range(1, length):
        values[t] += persistence * values[t - 1]
    return values
