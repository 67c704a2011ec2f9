"""A synthetic river and a synthetic region, for the demo and the examples."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.names import SISTERS, STATION, TIME, describe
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
    record = _weather(rng, years)
    rain, time = record["precipitation"].values, record.indexes[TIME]
    true_rain = record["precipitation"].copy(data=rain * rng.lognormal(-0.03, 0.25, len(time)))
    ranges = {"x1": (250, 450), "x2": (-1, 0.5), "x3": (60, 120), "x4": (1.5, 3)}
    truth = {name: [rng.uniform(*ends)] for name, ends in ranges.items()}
    sister = simulate("gr4j", truth, record.assign(precipitation=true_rain))
    flow = sister.data.compute(scheduler="synchronous")[0]
    flow = np.round(flow * np.exp(0.12 * _persistent(rng, len(time), 0.93)), 4)
    return record.assign(observed=(TIME, flow, describe("synthetic discharge", "mm d-1")))


def synthetic_region(*, stations: int = 30, years: int = 10, seed: int = 0) -> xr.Dataset:
    """Daily records of rivers that do not exist, and a regional model's simulation of them.

    Higher catchments are wetter and flashier. The simulation knows of neither, and each river has
    a lasting bias of its own besides, as rivers do under a national model.

    Returns
    -------
    xarray.Dataset
        The variables of `synthetic_river` and `sister_prediction`, over (time, station), with the
        coordinates `latitude`, `longitude`, `area` (km²) and `elevation` (m).

    Examples
    --------
    >>> from sistercube.synthetic import synthetic_region
    >>> dict(synthetic_region(stations=3, years=2).sizes)
    {'time': 730, 'station': 3}
    """
    rng = generator(checked_seed(seed), "synthetic region")
    count = whole_number(stations, "stations=", 1)
    record, (east, north, rough, size) = _weather(rng, years), rng.random((4, count))
    height = 0.7 * (1 - north) + 0.3 * rough
    places = {
        "latitude": (46 + 2 * north, "degrees_north"),
        "longitude": (6 + 4 * east, "degrees_east"),
        "area": (np.round(30 * 100**size), "km2"),
        "elevation": (np.round(300 + 1500 * height), "m"),
    }
    record = record.assign_coords(
        {STATION: [f"S{number:03d}" for number in range(1, count + 1)]}
        | {name: (STATION, own, describe(name, units)) for name, (own, units) in places.items()}
    )
    shape = (record.sizes[TIME], count)
    for name, series in record.data_vars.items():
        record[name] = (TIME, STATION), np.repeat(series.values[:, None], count, 1), series.attrs
    record["precipitation"].values *= (0.9 + 0.4 * east) * rng.lognormal(-0.04, 0.3, shape)

    def flow(parameters: dict[str, Any], rain: Any) -> np.ndarray:
        forcing = record.assign(precipitation=record["precipitation"].copy(data=rain))
        sets = xr.Dataset(parameters, {STATION: record[STATION].variable})
        return simulate("gr4j", sets, forcing).compute(scheduler="synchronous").values[0]

    rain, usual = record["precipitation"].values, {"x1": 350, "x2": 0, "x3": 90, "x4": 2}
    own = {"x1": (STATION, 500 - 300 * height), "x4": (STATION, 1.4 + 1.2 * size)}
    wetter = (0.9 + 0.2 * height) * rng.lognormal(-0.02, 0.05, count)
    truth = flow(usual | own, rain * wetter * rng.lognormal(0, 0.2, shape))
    truth *= np.exp(0.12 * np.column_stack([_persistent(rng, len(truth), 0.93) for _ in height]))
    flows = {"observed": (truth, "discharge"), SISTERS: (flow(usual, rain), "simulation")}
    for name, (values, what) in flows.items():
        record[name] = (TIME, STATION), values.round(4), describe(f"synthetic {what}", "mm d-1")
    return record.assign_attrs(source="a synthetic region; no value in it was measured")


def _weather(rng: np.random.Generator, years: int) -> xr.Dataset:
    """The forcing of a temperate place, from 2001 on."""
    time = pd.date_range("2001-01-01", f"{2000 + whole_number(years, 'years=', 1)}-12-31")
    summer = -np.cos(2 * np.pi * (time.day_of_year.to_numpy() - 15) / 365.25)
    wet = _persistent(rng, len(time), 0.55) > 0.2 + 0.25 * summer
    rain = np.round(wet * rng.gamma(0.8, 8.0, len(time)), 1)
    temperature = np.round(11 + 7.5 * summer + 2.5 * _persistent(rng, len(time), 0.8), 1)
    pet = np.round(np.maximum(temperature + 5, 0) * (0.105 + 0.06 * summer), 2)
    return xr.Dataset(
        {
            "precipitation": (TIME, rain, describe("precipitation", "mm d-1")),
            "pet": (TIME, pet, describe("potential evaporation", "mm d-1")),
            "temperature": (TIME, temperature, describe("air temperature", "degC")),
        },
        coords={TIME: time},
        attrs={"source": SOURCE},
    )


def _persistent(rng: np.random.Generator, length: int, persistence: float) -> np.ndarray:
    """A first-order autoregression of unit variance."""
    values = rng.normal(size=length)
    values[1:] *= np.sqrt(1 - persistence**2)
    for t in range(1, length):
        values[t] += persistence * values[t - 1]
    return values
