"""A synthetic catchment, and the models' published equations in plain Python, to test against."""

import math

import numpy as np
import pandas as pd
import xarray as xr

TRUE = {"x1": 350.0, "x2": -1.0, "x3": 90.0, "x4": 2.2}


def plain_gr4j(precipitation, pet, x1, x2, x3, x4, production=0.3, routing=0.5):
    days = np.arange(math.ceil(2 * x4) + 1) / x4
    slow = np.diff(np.minimum(days, 1) ** 2.5)
    quick = np.diff(np.where(days < 1, days**2.5 / 2, 1 - np.maximum(2 - days, 0) ** 2.5 / 2))
    store, routed = production * x1, []
    for net in np.subtract(precipitation, pet):
        f, s = math.tanh(abs(net) / x1), store / x1
        gain = x1 * (1 - s * s) * f / (1 + s * f) if net > 0 else 0
        store += gain if net > 0 else -store * (2 - s) * f / (1 + (1 - s) * f)
        percolation = store * (1 - (1 + (4 * store / 9 / x1) ** 4) ** -0.25)
        store -= percolation
        routed.append(max(net, 0) - gain + percolation)
    q9, q1 = (np.convolve(routed, weights)[: len(routed)] for weights in (0.9 * slow, 0.1 * quick))
    store, flow = routing * x3, []
    for into, past in zip(q9, q1, strict=True):
        exchange = x2 * (store / x3) ** 3.5
        store = max(0, store + into + exchange)
        drained = store * (1 - (1 + (store / x3) ** 4) ** -0.25)
        store -= drained
        flow.append(drained + max(0, past + exchange))
    return np.array(flow)


def plain_gr2m(precipitation, pet, x1, x2):
    store, routing, flow = 0.3 * x1, 30, []
    for rain, demand in zip(precipitation, pet, strict=True):
        phi, psi = math.tanh(rain / x1), math.tanh(demand / x1)
        wet = (store + x1 * phi) / (1 + phi * store / x1)
        excess = rain + store - wet
        dry = wet * (1 - psi) / (1 + psi * (1 - wet / x1))
        store = dry / (1 + (dry / x1) ** 3) ** (1 / 3)
        routing = x2 * (routing + excess + dry - store)
        flow.append(routing**2 / (routing + 60))
        routing -= flow[-1]
    return np.array(flow)


def plain_snow(precipitation, temperature, ctg, kf, threshold):
    pack, thermal, liquid = 0.0, 0.0, []
    for fall, warmth in zip(precipitation, temperature, strict=True):
        snow = fall * np.interp(warmth, [-1, 3], [1, 0])
        pack += snow
        thermal = min(0, ctg * thermal + (1 - ctg) * warmth)
        melt = 0
        if thermal == 0 and warmth > 0:
            melt = min(pack, kf * warmth) * (0.1 + 0.9 * min(1, pack / threshold))
        pack -= melt
        liquid.append(fall - snow + melt)
    return np.array(liquid)


def catchment(years=3, seed=0, noise=0.03):
    """Daily forcing from 2001, and GR4J's flow with independent noise on its square root."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("2001-01-01", f"{2000 + years}-12-31")
    summer = -np.cos(2 * np.pi * time.day_of_year.to_numpy() / 365)
    forcing = {
        "precipitation": rng.gamma(0.4, 8, len(time)),
        "pet": 1.6 + 1.3 * summer,
        "temperature": 6 + 10 * summer + rng.normal(0, 3, len(time)),
    }
    flow = plain_gr4j(forcing["precipitation"], forcing["pet"], **TRUE)
    forcing["observed"] = (np.sqrt(flow) + rng.normal(0, noise, len(time))) ** 2
    return xr.Dataset({name: ("time", values) for name, values in forcing.items()}, {"time": time})


def stations(**records):
    """Records side by side, each padded to the others' dates."""
    labels = xr.DataArray(list(records), dims="station", name="station")
    return xr.concat(
        list(records.values()), labels, join="outer", coords="different", compat="equals"
    )


def with_value(record, name, date, value):
    changed = record.copy(deep=True)
    changed[name].loc[{"time": date}] = value
    return changed
