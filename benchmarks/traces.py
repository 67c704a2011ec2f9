"""How often the 90 % intervals of volumes, peaks and droughts hold, and how fast traces are drawn.

    pip install scoringrules
    python benchmarks/traces.py

The traces are compared with two simpler ways through the same bands: independent days, and AR(1)
errors with the lag-one correlation of the training. The memory was developed on the first, third,
... river of rivers.csv; docs/traces.md says what was adjusted later.
"""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import scoringrules
import xarray as xr
from common import parser, rivers
from scipy.signal import lfilter

import sistercube as sc
from sistercube.method.fitted import draw_traces
from sistercube.method.traces.normal_scores import Distributions

FORCING = ["precipitation", "pet", "temperature"]
N_TRACES = 500
#: The energy and variogram scores judge windows of so many days, with so many traces.
WINDOW, SCORED_TRACES = 30, 50
OWN = "Traces"


def blend(sisters: xr.DataArray, record: xr.Dataset, train: str, predict: str) -> tuple:
    """The fit of one river, and its bands in memory."""
    given = {"covariates": record[FORCING]}
    fit = sc.fit(sisters, record["observed"], period=train, error_model="blend", **given)
    prediction = fit.predict(sisters, period=predict, **given)
    return fit, prediction[["predictive_quantile", "dry_probability", "mean_sister"]].compute()


def through_bands(prediction: xr.Dataset, floor: float, rho: float, seed: int) -> np.ndarray:
    """Values (trace, ...) whose normal scores are AR(1) along the last axis but `quantile`."""
    bands, dry = prediction["predictive_quantile"].values, prediction["dry_probability"].values
    noise = np.random.default_rng(seed).normal(size=(N_TRACES, *dry.shape))
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    scores = lfilter([1], [1, -rho], noise).reshape(N_TRACES, -1)
    flat, probabilities = bands.reshape(dry.size, -1), prediction["quantile"].values
    values = Distributions(flat, probabilities, floor, dry.ravel()).to_values(scores)
    return values.reshape(noise.shape)


def three_ways(fit: sc.Fit, prediction: xr.Dataset, seed: int) -> dict[str, np.ndarray]:
    """One river's series (trace, time) by each way. ``seed`` serves the two simple ones."""
    rho = pd.Series(fit.dataset["normal_score"].values).autocorr()
    floor = float(fit.dataset["floor"])
    return {
        "Independent days": through_bands(prediction, floor, 0, seed),
        "AR(1) errors": through_bands(prediction, floor, rho, seed),
        OWN: draw_traces(fit, prediction, n_traces=N_TRACES).values,
    }


def aggregates(flow: np.ndarray, days: pd.DatetimeIndex) -> dict[str, np.ndarray]:
    """Statistics of daily flows (..., time) over calendar periods; NaN where a day is missing."""
    weeks = np.arange(0, len(days), 7)
    months, years = (np.flatnonzero(np.diff(part, prepend=0)) for part in (days.month, days.year))
    running = sum(flow[..., k : len(days) - 6 + k] for k in range(7)) / 7
    means = {
        name: np.add.reduceat(flow, starts, -1) / np.diff(starts, append=len(days))
        for name, starts in (("Weekly mean", weeks), ("Monthly", months), ("Yearly", years))
    }
    return means | {
        "Annual maximum": np.maximum.reduceat(flow, years, -1),
        "Annual 7-day minimum": np.minimum.reduceat(running, years, -1),
    }


def coverage(values: np.ndarray, came: np.ndarray) -> float:
    """The share of known outcomes within the 90 % interval of values (trace, case)."""
    bands = sc.bands(xr.DataArray(values, dims=("trace", "case")), levels=[0.9]).values
    known = ~np.isnan(came + bands[0])
    return np.mean(((bands[0] <= came) & (came <= bands[-1]))[known]) if known.any() else np.nan


def joint_scores(values: np.ndarray, came: np.ndarray) -> dict[str, float]:
    """Mean scores of series (trace, case, variable), where the outcome is known whole."""
    known = ~np.isnan(came + values[0]).any(axis=1)
    given = came[known], values[:SCORED_TRACES, known].transpose(1, 0, 2)
    return {
        "Energy score": scoringrules.es_ensemble(*given, backend="numpy").mean(),
        "Variogram score": scoringrules.vs_ensemble(*given, backend="numpy").mean(),
    }


def in_windows(flow: np.ndarray) -> np.ndarray:
    whole = flow.shape[-1] // WINDOW * WINDOW
    return flow[..., :whole].reshape(*flow.shape[:-1], -1, WINDOW)


def table(title: str, rows: pd.DataFrame) -> str:
    """Coverages and scores over (case, way) as Markdown. Scores become ratios to the traces'."""
    scores = [name for name in rows if name.endswith("score")]
    rows = rows.copy()
    rows[scores] = np.log(rows[scores] / rows[scores].xs(OWN, level=1))
    means = rows.groupby(level=1, sort=False).mean()
    means[scores] = np.exp(means[scores])
    lines = [f"| | {' | '.join(means)} |", "| --- |" + " --- |" * means.shape[1]]
    lines += [f"| {way} | {' | '.join(f'{v:.3f}' for v in row)} |" for way, row in means.iterrows()]
    return "\n".join([f"\n{title}\n", *lines])


def forty(data: Path, cache: Path | None) -> Iterator[str]:
    rows = {}
    for seed, river in enumerate(rivers(data)):
        record = river.record()
        fit, prediction = blend(river.sisters(cache=cache), record, river.train, river.predict)
        days = prediction.indexes["time"]
        observed = record["observed"].sel(time=days).values
        came = aggregates(observed, days)
        for way, flow in three_ways(fit, prediction, seed).items():
            held = {n: coverage(values, came[n]) for n, values in aggregates(flow, days).items()}
            rows[seed, way] = held | joint_scores(in_windows(flow), in_windows(observed))
    found = pd.DataFrame(rows).T
    odd = found.index.get_level_values(0) % 2 == 1
    for title, part in (("All", found), ("Development", found[~odd]), ("Held out", found[odd])):
        yield table(f"{title}: {len(part) // 3} rivers", part)


def swiss(data: Path, cache: Path | None) -> Iterator[str]:
    """Each day's sum, in m³/s, is over the stations that have an observation on it."""
    region, totals, came = xr.load_dataset(data / "regions" / "switzerland.nc"), {}, 0.0
    for seed in range(region.sizes["station"]):
        river = region.isel(station=seed)
        fit, prediction = blend(river["simulated"], river, "1992:2008", "2009:2020")
        observed = river["observed"].sel(time=prediction["time"]).values
        weight = (
            float(river["area"]) / 86.4 * ~np.isnan(observed + prediction["mean_sister"].values)
        )
        came = came + weight * np.nan_to_num(observed)
        for way, flow in three_ways(fit, prediction, seed).items():
            totals[way] = totals.get(way, 0) + weight * np.nan_to_num(flow)
    rows = {
        (0, way): {"Daily sum": coverage(flow, came)}
        | joint_scores(in_windows(flow), in_windows(came))
        for way, flow in totals.items()
    }
    yield table(f"The sum of {region.sizes['station']} Swiss stations", pd.DataFrame(rows).T)


def folsom(data: Path, cache: Path | None) -> Iterator[str]:
    archive = xr.load_dataset(data / "forecasts" / "folsom.nc")
    members, gauge = archive["forecast"], archive["observed"]
    fit = sc.fit(members, gauge, period=":2019-09-30", error_model="forecast", update=1)
    trained = fit.predict(members, period=":2019-09-30", observed=gauge)
    bands = trained["predictive_quantile"].values.reshape(-1, trained.sizes["quantile"])
    floor, probabilities = float(fit.dataset["floor"]), trained["quantile"].values
    scores = Distributions(bands, probabilities, floor, np.zeros(len(bands))).to_scores(
        gauge.to_series().reindex(trained["time"].values.ravel()).to_numpy(float)
    )
    scores = scores.reshape(trained["time"].shape)
    rho = pd.Series(scores[:, 1:].ravel()).corr(pd.Series(scores[:, :-1].ravel()))

    later = {"period": "2019-10-01:", "observed": gauge}
    prediction = fit.predict(members, **later)
    valid = prediction["time"]
    came = gauge.to_series().reindex(valid.values.ravel()).to_numpy(float).reshape(valid.shape)
    ways = {
        "Independent days": through_bands(prediction, floor, 0, 0),
        "AR(1) errors": through_bands(prediction, floor, rho, 0),
        OWN: fit.traces(members, n_traces=N_TRACES, **later).values,
    }
    rows = {
        (0, way): {"14-day volume": coverage(flow.sum(-1), came.sum(-1))} | joint_scores(flow, came)
        for way, flow in ways.items()
    }
    yield table(f"Folsom, {len(came)} later issues", pd.DataFrame(rows).T)


def speed(data: Path, cache: Path | None) -> Iterator[str]:
    river = rivers(data, ["01608500"])[0]
    sisters, record = river.sisters(cache=cache), river.record()
    given = {"covariates": record[FORCING]}
    fit = sc.fit(sisters, record["observed"], period=river.train, error_model="blend", **given)
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        traces = fit.traces(sisters, period=river.predict, n_traces=1000, **given).compute()
        seconds.append(time.perf_counter() - start)
    yield f"\n{dict(traces.sizes)}, with the prediction: median {np.median(seconds):.2f} s"


def main() -> None:
    parts = {part.__name__: part for part in (forty, swiss, folsom, speed)}
    options = parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = options.parse_args()
    warnings.simplefilter("ignore", sc.SistercubeWarning)
    for name in arguments.parts:
        for text in parts[name](arguments.data, arguments.cache):
            print(text, flush=True)


if __name__ == "__main__":
    main()
