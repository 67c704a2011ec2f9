"""30-day forecasts from other years' weather (ESP) on the forty rivers, beside climatology.

    python benchmarks/esp.py

Forecasts are issued every week from 100 posterior sets of cemaneige-gr4j. The error model
"forecast" learns from the train years and is scored on the predict years. Climatology is the
quantiles of all earlier observations within 15 days of the date. A ratio is the geometric mean,
over the five levels and the rivers, of the bands' interval score over climatology's. Scores are
worked out here, not by the package.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import DEFAULT_MODEL, River, parser, rivers

import sistercube as sc
from sistercube.hydrology import forecast

HORIZON, SETS = 30, 100
SHOWN = [1, 2, 3, 5, 7, 10, 15, 20, 25, 30]


def climatology(observed: pd.Series, probabilities: np.ndarray) -> np.ndarray:
    """Quantiles (day of the year from 0, quantile)."""
    day = observed.index.dayofyear.to_numpy() - 1
    near = (abs((day - middle + 183) % 366 - 183) <= 15 for middle in range(366))
    return np.array([np.quantile(observed[window], probabilities) for window in near])


def judge(bands: np.ndarray, observed: np.ndarray, probabilities: np.ndarray) -> tuple:
    """Interval scores (lead, level), and the 90 % band's coverage (lead)."""
    half = len(probabilities) // 2
    low, high, flow = bands[..., :half], bands[..., :half:-1], observed[..., None]
    beyond = np.maximum(low - flow, 0) + np.maximum(flow - high, 0)
    inside = np.where(np.isnan(beyond), np.nan, beyond == 0)
    score = np.nanmean(high - low + beyond / probabilities[:half], axis=0)
    return score, np.nanmean(inside[..., np.isclose(probabilities[:half], 0.05).argmax()], axis=0)


def study(river: River, parameters: xr.Dataset) -> dict[str, tuple]:
    """For each kind of band, its scores over climatology's and its coverage."""
    record = river.record()
    time, gauge = record.indexes["time"], record["observed"]
    issued = time[time >= river.train.split(":")[0]][:-HORIZON:7]
    sets = parameters.isel(sister=slice(SETS))
    sisters = forecast(DEFAULT_MODEL, sets, record, issued=issued, horizon=HORIZON).compute()
    later = sisters.sel(issue_time=slice(*river.predict.split(":")))
    bands = {}
    for name, update in (("with update=1", 1), ("without update", None)):
        fit = sc.fit(sisters, gauge, period=river.train, error_model="forecast", update=update)
        quantiles = fit.predict(later, observed=gauge)["predictive_quantile"]
        bands[name] = quantiles.transpose(..., "quantile").to_numpy()
    probabilities = quantiles["quantile"].to_numpy()
    bands["raw ensemble"] = np.moveaxis(np.quantile(later, probabilities, axis=0), 0, -1)

    observed = gauge.sel(time=later["time"].variable).to_numpy()
    earlier = gauge.to_series()[: river.train.split(":")[1]].dropna()
    usual = climatology(earlier, probabilities)[later["time"].dt.dayofyear - 1]
    reference = judge(usual, observed, probabilities)[0]
    judged = {name: judge(own, observed, probabilities) for name, own in bands.items()}
    return {name: (score / reference, coverage) for name, (score, coverage) in judged.items()}


def main() -> None:
    options = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    chosen = rivers(options.data, options.rivers)
    results = [study(river, river.parameters(cache=options.cache)) for river in chosen]
    print(f"| Bands | Day {' | '.join(map(str, SHOWN))} | Worst day | The 90 % band covers |")
    print("| --- " * (len(SHOWN) + 3) + "|")
    for name in results[0]:
        ratios, coverage = (np.array([own[name][k] for own in results]) for k in (0, 1))
        by_lead, covered = np.exp(np.log(ratios).mean(axis=(0, 2))), coverage.mean(axis=0)
        shown = " | ".join(f"{by_lead[day - 1]:.2f}" for day in SHOWN)
        print(
            f"| {name} | {shown} | {by_lead.max():.3f} "
            f"| {covered.mean():.3f} ({covered.min():.3f} to {covered.max():.3f}) |"
        )
    last = {
        r.name: np.exp(np.log(own["with update=1"][0][-1]).mean())
        for r, own in zip(chosen, results, strict=True)
    }
    worse = ", ".join(f"{name} {ratio:.2f}" for name, ratio in last.items() if ratio > 1)
    print(f"\nWorse than climatology on day {HORIZON}, with update: {worse or 'none'}")


if __name__ == "__main__":
    main()
