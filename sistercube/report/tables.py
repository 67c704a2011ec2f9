"""The rows of the report's tables: a problem's diagnostics, and a region's gauges."""

from typing import Any

import numpy as np
import pandas as pd

from sistercube.cube.names import LEVEL, PERIODS, SISTER, STATION
from sistercube.cube.time import label
from sistercube.method import findings
from sistercube.plot.labels import readable_units
from sistercube.report.run_files import Problem, Run
from sistercube.storage.folder import is_own

_MOST_MISSES = 8
_BINS = 24


def step_counts(run: Run, problem: Problem) -> dict[str, int]:
    """The counts of steps that a summary lacks."""
    present = np.asarray(problem.prediction.variables.get("sister_count", 0))
    due = 0 if run.layout.is_forecast else run.settings.get("n_sisters", 0)  # Ensembles may vary.
    short = np.count_nonzero((present > 0) & (present < due))
    return {"trained": int(np.max(run.n_trained[problem.number])), "short_of_sisters": int(short)}


def doubts(run: Run, problem: Problem) -> list[str]:
    """What was unusual in a problem's input, and what else the run warned of for it."""
    units = run.attrs.get("units")
    found = [findings.explain(finding, units) for finding in findings.read(problem.prediction)]
    lines = str(np.ravel(problem.scores.get("message", ""))[0]).splitlines()
    return found + [line for line in lines if not any(text in line for text in found)]


def repairs(run: Run) -> list[Any]:
    """The changes that were made to the forcing."""
    if "repairs" not in run.prediction.attrs:
        return []
    from sistercube.hydrology.repair import repairs_of  # Its package loads Numba.

    return repairs_of(run.prediction)


def largest_misses(run: Run, problem: Problem) -> list[dict[str, Any]]:
    """The steps that lay furthest outside the main band. Of one time's forecasts, the worst."""
    observed, (low, high) = problem.series.observed, problem.series.main_band(run.layout)
    distance = np.maximum(low - observed, observed - high)
    times = run.layout.valid_times
    rows: dict[str, dict[str, Any]] = {}
    for at in np.argsort(-distance):
        if len(rows) == _MOST_MISSES or not distance[at] > 0:
            break
        lead = run.layout.leads[at % len(run.layout.leads)] if run.layout.is_forecast else None
        row = {"lead": lead, "observed": observed[at], "low": low[at], "high": high[at]}
        rows.setdefault(label(times[at]), row)
    return [{"time": time, **row} for time, row in rows.items()]


def periods(problem: Problem) -> list[dict[str, Any]]:
    """Each period that the run had, with the mean sister's efficiency in it."""
    scores = problem.scores.variables
    efficiencies = {
        n: scores[n].values for n in ("nse", "kge") if n in scores and scores[n].ndim == 1
    }
    return [
        {
            "name": name,
            "text": ", ".join(map(_range_in_words, text.split(","))),
            **{score: values[at] for score, values in efficiencies.items()},
        }
        for at, name in enumerate(PERIODS)
        if f"{name}_period" in scores and (text := str(scores[f"{name}_period"].values.flat[0]))
    ]


def _range_in_words(text: str) -> str:
    if text.count(":") != 1:  # One time, or times of day.
        return text
    first, last = text.split(":")
    return f"{first} to {last}".strip() if last else f"from {first}" if first else "all"


def parameters(problem: Problem) -> list[dict[str, Any]]:
    """Each parameter's median, its middle 90 %, and its histogram as an SVG path."""
    rows = []
    for name, parameter in problem.parameters.items():
        drawn = parameter.values if parameter.dims == (SISTER,) else np.zeros(0)
        drawn = np.sort(drawn[np.isfinite(drawn)])
        if not drawn.size:
            continue
        position = (drawn - drawn[0]) / (np.ptp(drawn) or 1)
        counts = np.bincount(np.minimum(position * _BINS, _BINS - 1).astype(int))
        heights = np.ceil(20 * counts / counts.max()).astype(int).tolist()
        ranks = np.array([0.05, 0.5, 0.95]) * (drawn.size - 1)
        rows.append(
            {
                "name": name,
                "meaning": parameter.attrs.get("long_name", ""),
                "units": readable_units(parameter.attrs.get("units")),
                "quantiles": np.interp(ranks, np.arange(drawn.size), drawn),
                "path": "M0 20" + "".join(f"V{20 - height}h4" for height in heights) + "V20z",
            }
        )
    return rows


def left_out_scores(run: Run) -> dict[str, Any] | None:
    """For each level, how the gauged stations fared when each was treated as having no gauge."""
    source = run.scores if "left_out_coverage" in run.scores else run.fit
    if "left_out_coverage" not in source:
        return None
    coverage, width, score = (
        source[f"left_out_{name}"].transpose(..., LEVEL).values.reshape(-1, source.sizes[LEVEL])
        for name in ("coverage", "width", "interval_score")
    )
    scored = ~np.isnan(coverage).any(axis=1)
    if not scored.any():
        return None
    rows = [
        {"level": level, "mean": held.mean(), "range": np.quantile(held, [0.1, 0.9])}
        | {"poor": np.mean(1 - held > 3 * (1 - level))}
        | {"width": np.median(width[scored, at]), "score": np.median(score[scored, at])}
        for at, (level, held) in enumerate(
            zip(source[LEVEL].values, coverage[scored].T, strict=True)
        )
    ]
    return {"count": scored.sum(), "rows": rows}


def gauge_matches(run: Run) -> list[dict[str, Any]]:
    """Each gauge and the cell that it was put in: the refused ones first, then the furthest."""
    if not (path := run.folder / "gauges.csv").is_file() or not is_own(path):
        return []
    table = pd.read_csv(path, dtype={STATION: str}, keep_default_na=False, na_values=[""])
    table = table.sort_values(["matched", "match_distance"], ascending=[True, False])
    return table.fillna({"match_note": ""}).to_dict("records")
