"""Potential evaporation from temperature and latitude (Oudin et al. 2005)."""

import numpy as np
import xarray as xr

from sistercube.cube.names import TIME, describe
from sistercube.cube.time import MONTHLY, index_of, is_dated, time_step, year_fraction
from sistercube.cube.units import convert
from sistercube.errors import InputError

#: The coldest and the hottest that air has been measured, rounded outwards, in °C.
AIR_TEMPERATURE = (-90, 60)
_SOLAR_CONSTANT = 0.0820 * 24 * 60  # MJ m⁻² d⁻¹
_LATENT_HEAT = 2.45  # MJ kg⁻¹


def oudin(temperature: xr.DataArray, latitude: xr.DataArray) -> xr.DataArray:
    """Evaporation in mm/d, with the extraterrestrial radiation of FAO-56 (equations 21 to 25)."""
    if latitude.chunks is None and (abs(latitude) > 90).any():
        worst = latitude.values.flat[np.nanargmax(abs(latitude.values))]
        raise InputError(f"latitude is {worst:g}; give degrees from -90 to 90 (--latitude)")
    index = index_of(temperature)
    day = year_fraction(index) * 365.25 + 1
    if time_step(index) == MONTHLY:
        day = day - np.asarray(index.day) + 15.5
    season = xr.DataArray(2 * np.pi * day / 365, coords={TIME: index})
    place = np.radians(latitude.reset_coords(drop=True))
    declination = 0.409 * np.sin(season - 1.39)
    sunset = np.arccos(np.clip(-np.tan(declination) * np.tan(place), -1, 1))
    height = sunset * np.sin(declination) * np.sin(place)
    height = height + np.cos(declination) * np.cos(place) * np.sin(sunset)
    radiation = _SOLAR_CONSTANT / np.pi * (1 + 0.033 * np.cos(season)) * height
    warmth = convert(temperature, "degC")
    # A code such as -999 must leave a gap, and not pass for a day without evaporation.
    warmth = warmth.where(warmth >= AIR_TEMPERATURE[0])
    pet = ((warmth + 5) / 100 * radiation / _LATENT_HEAT).clip(min=0)
    pet.name, pet.attrs = "pet", describe("potential evaporation after Oudin", "mm d-1")
    return pet


def with_evaporation(record: xr.Dataset) -> xr.Dataset:
    """Give Oudin's `pet` to each problem that has none, if temperature and latitude allow it."""
    if "temperature" not in record or "latitude" not in record or not is_dated(record):
        return record
    if "pet" not in record:
        return record.assign(pet=oudin(record["temperature"], record["latitude"]))
    given = record["pet"]
    has_pet = given.notnull().any([dim for dim in given.dims if dim == TIME])
    if has_pet.chunks is None and has_pet.all():
        return record
    estimate = oudin(record["temperature"], record["latitude"])
    estimate = convert(estimate, given.attrs.get("units", "mm"))
    return record.assign(pet=given.where(has_pet, estimate).assign_attrs(given.attrs))
