"""The skill of the error models and of their peers on the forty rivers.

    pip install bluecat quantile-forest mapie
    python benchmarks/skill.py

The ratio is the geometric mean, over rivers and the five levels, of the interval score over that
of `sistercube.fit` with its defaults, on the same 1,000 sisters. The models were developed on the
first, third, ... river of rivers.csv; the others are held out.
"""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import River, parser, rivers
from skill_peers import Bluecat, Mapie, QuantileForest

import sistercube as sc

YARDSTICK = "quantile"
OWN = (YARDSTICK, "forest", "boosting", "linear-boosting", "network", "blend")
PEERS = {"bluecat": Bluecat, "quantile_forest": QuantileForest, "mapie": Mapie}
FORCING = ["precipitation", "pet", "temperature"]


def entries(chosen: list[str]) -> dict[str, dict[str, Any]]:
    """The rows of the table, each with its options for `fit`."""
    rows: dict[str, dict[str, Any]] = {YARDSTICK: {"covariates": False}}
    for name in chosen:
        model = PEERS[name]() if name in PEERS else name
        label = getattr(model, "name", name)
        if name != YARDSTICK:
            rows[label] = {"error_model": model}
        if name == "blend":
            rows["blend, no forcing"] = {"error_model": model, "covariates": False}
        if name != "bluecat":
            rows[f"{label}, update=1"] = {**rows[label], "update": 1}
    return dict(sorted(rows.items(), key=lambda row: "update" in row[1]))


def scores(
    river: River, record: xr.Dataset, sisters: xr.DataArray, covariates: bool = True, **options: Any
) -> pd.DataFrame:
    """One error model's scores on one river, by level."""
    given = {"covariates": record[FORCING] if covariates else None}
    fit = sc.fit(sisters, record["observed"], period=river.train, **given, **options)
    prediction = fit.predict(sisters, period=river.predict, observed=record["observed"], **given)
    found = sc.score(prediction[["predictive_quantile"]], record["observed"])
    return found[["interval_score", "coverage", "below", "above"]].compute().to_pandas()


def study(river: River, chosen: list[str], cache: Path | None, kept: Path | None) -> pd.DataFrame:
    """The scores of each entry on one river. Those in the folder ``kept`` are not made again."""
    record, sisters, found = river.record(), None, {}
    for label, options in entries(chosen).items():
        path = kept / f"{river.name} {label}.csv" if kept else None
        if path and path.exists():
            found[label] = pd.read_csv(path, index_col="level")
            continue
        sisters = river.sisters(cache=cache) if sisters is None else sisters
        found[label] = scores(river, record, sisters, **options)
        if path:
            found[label].to_csv(path)
    table = pd.concat(found, names=["entry"])
    return table.assign(ratio=table["interval_score"] / found[YARDSTICK]["interval_score"])


def summary(table: pd.DataFrame) -> str:
    """A Markdown table of scores over (river, entry, level)."""
    lines = [
        "| Error model | Ratio | Worst river | Coverage | Distance from 0.90 | Below | Above |",
        "| --- |" + " --- |" * 6,
    ]
    for label, own in table.groupby("entry", sort=False):
        ratio, band = np.log(own["ratio"]).groupby("river").mean(), own.xs(0.9, level="level")
        figures = [np.exp(ratio.mean()), np.exp(ratio.max()), band["coverage"].mean()]
        figures += [(band["coverage"] - 0.9).abs().mean(), *band[["below", "above"]].mean()]
        lines.append(f"| {label} | " + " | ".join(f"{value:.3f}" for value in figures) + " |")
    return "\n".join(lines)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", choices=[*OWN, *PEERS], help="these only")
    options.add_argument("--keep", type=Path, help="folder in which to keep scores, and to resume")
    arguments = options.parse_args()
    chosen = arguments.models or [*OWN, *PEERS]
    for name in [name for name in chosen if name in PEERS and not find_spec(name)]:
        print(f"{name} is not installed, and is left out")
        chosen.remove(name)
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", sc.SistercubeWarning)
    studied = {
        river.name: study(river, chosen, arguments.cache, arguments.keep)
        for river in rivers(arguments.data, arguments.rivers)
    }
    names = [river.name for river in rivers(arguments.data)]
    for title, half in (("All", names), ("Development", names[::2]), ("Held out", names[1::2])):
        part = {name: studied[name] for name in half if name in studied}
        if part:
            print(f"\n{title}: {len(part)} rivers\n\n{summary(pd.concat(part, names=['river']))}")


if __name__ == "__main__":
    main()
