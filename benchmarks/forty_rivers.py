"""The paper's six schemes on forty real rivers, from rain to scores.

    python benchmarks/forty_rivers.py --model cemaneige-gr4j
    python benchmarks/forty_rivers.py --model gr2m

Each river gets 1,000 posterior sisters and the periods of rivers.csv. With --out, each river's
result is kept in that folder, so that a study can be run in parts or taken up again.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import DEFAULT_MODEL, River, parser, rivers

import sistercube as sc
from sistercube.hydrology import efficiency

SCHEMES = [(errors, variant) for errors in ("linear", "quantile") for variant in (1, 2, 3)]
REFERENCE_SCHEME = 4


def study(river: River, model: str, cache: Path | None) -> xr.Dataset:
    """One river's scores over (scheme, level), with the diagnostics of its calibration."""
    record = river.record(model)
    observed = record["observed"]
    start = time.process_time()
    parameters = river.parameters(model, cache)
    seconds = time.process_time() - start
    sisters = sc.simulate(model, parameters, record).compute()

    results = []
    for error_model, variant in SCHEMES:
        fit = sc.fit(
            sisters, observed, period=river.train, error_model=error_model, variant=variant
        )
        prediction = fit.predict(sisters, period=river.predict)
        result = sc.score(prediction, observed)[["coverage", "width", "interval_score"]]
        crowd = sc.crowd(prediction, observed)
        result["wisdom"] = crowd["wisdom"]
        result["sisters_beaten"] = (crowd["relative_improvement"] > 0).mean("sister")
        # A band is due wherever there is forcing, so only the padding after a record may lack one.
        forced = sisters.isel(sister=0, drop=True).notnull().sel(time=prediction["time"])
        result["unexplained_nan"] = (prediction["predictive_quantile"].isnull() & forced).sum()
        results.append(result.compute().reset_coords(drop=True))

    return xr.concat(results, pd.Index(range(1, 7), name="scheme")).assign(
        r_hat=parameters["r_hat"].item(),
        effective_sample_size=parameters["effective_sample_size"].item(),
        calibration_nse=parameters["calibration_nse"].item(),
        prediction_nse=efficiency(sisters, observed, river.predict)["nse"].item(),
        seconds=seconds,
    )


def kept_study(river: River, model: str, cache: Path | None, out: Path | None) -> xr.Dataset:
    path = out and out / f"{river.name}-{model}.nc"
    if path and path.exists():
        return xr.load_dataset(path)
    print(river.name, end=" ", file=sys.stderr, flush=True)
    result = study(river, model, cache)
    if path:
        sc.save(result, path)
    return result


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")


def score_ratio(results: xr.Dataset) -> xr.DataArray:
    """The geometric mean over levels of each scheme's interval score over that of scheme 4."""
    score = results["interval_score"]
    return np.exp(np.log(score / score.sel(scheme=REFERENCE_SCHEME, drop=True)).mean("level"))


def report_schemes(results: xr.Dataset) -> None:
    levels = [f"{100 * level:g} %" for level in results["level"].values]
    rows = []
    for number, (error_model, variant) in enumerate(SCHEMES, 1):
        own, ratio = results.sel(scheme=number), score_ratio(results).sel(scheme=number)
        gain = 100 * own["wisdom"].mean("level")
        rows.append(
            [
                f"{number}: {error_model}, variant {variant}",
                *(f"{coverage:.3f}" for coverage in own["coverage"].mean("river").values),
                f"{np.exp(np.log(ratio).mean()):.3f}",
                f"{gain.median():.2f} % ({gain.min():.2f} to {gain.max():.1f})",
                f"{100 * own['sisters_beaten'].mean():.0f} %",
            ]
        )
    print_table(["Scheme", *levels, "Score ratio", "Gain from averaging", "Sisters beaten"], rows)


def report_rivers(results: xr.Dataset, chosen: list[River]) -> None:
    formats = {
        "r_hat": ("R-hat", ".3f"),
        "effective_sample_size": ("Effective draws", ".0f"),
        "calibration_nse": ("NSE, calibration", ".2f"),
        "prediction_nse": ("NSE, prediction", ".2f"),
        "coverage": ("Coverage", ".2f"),
        "interval_score": ("Interval score", ".3g"),
    }
    at = results.sel(scheme=REFERENCE_SCHEME, level=0.9)
    rows = [
        [river.name, river.group]
        + [format(at[name].sel(river=river.name).item(), f) for name, (_, f) in formats.items()]
        for river in chosen
    ]
    print_table(["River", "Group", *(title for title, _ in formats.values())], rows)


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--model", default=DEFAULT_MODEL, choices=[DEFAULT_MODEL, "gr4j", "gr2m"])
    command.add_argument("--out", type=Path, help="folder in which to keep each river's result")
    options = command.parse_args()
    warnings.simplefilter("ignore", sc.SistercubeWarning)

    chosen = rivers(options.data, options.rivers)
    results = xr.concat(
        [kept_study(river, options.model, options.cache, options.out) for river in chosen],
        pd.Index([river.name for river in chosen], name="river", dtype=object),
    )
    report_schemes(results)
    report_rivers(results, chosen)
    missing = int(results["unexplained_nan"].sum()) + int(results["interval_score"].isnull().sum())
    seconds = results["seconds"]
    print(f"\nR-hat below 1.05 on {int((results['r_hat'] < 1.05).sum())} of {len(chosen)} rivers")
    print(
        f"Sampling: median {seconds.median():.2f} s of CPU a river, at most {seconds.max():.2f} s"
    )
    print(f"Unexplained NaN: {missing}")
    sys.exit(1 if missing else 0)


if __name__ == "__main__":
    main()
