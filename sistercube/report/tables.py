"""The rows of a problem's tables of diagnostics, and the map of a grid."""

import re
from typing import Any

import numpy as np

from sistercube.cube.names import PERIODS, SISTER, TIME
from sistercube.cube.time import label
from sistercube.plot.labels import map_dims, readable_units
from sistercube.report.run_files import Problem, Run, label_text

_MOST_MISSES = 8
_BINS = 24
# Misses as a multiple of their nominal share, and ColorBrewer's RdYlBu between those edges.
_MAP_EDGES = (0.4, 0.7, 1.3, 2, 3)
_MAP_COLOURS = ("#4575b4", "#abd9e9", "#ffffbf", "#fdae61", "#f46d43", "#a50026")


def step_counts(run: Run, problem: Problem) -> dict[str, int]:
    """The counts of steps that a summary lacks."""
    present = problem.prediction.get("sister_count", np.zeros(0))
    short = (present > 0) & (present < run.settings.get("n_sisters", 0))
    return {
        "trained": int(np.max(run.n_trained[problem.number])),
        "short_of_sisters": int(short.sum()),
    }


def largest_misses(run: Run, problem: Problem) -> list[dict[str, Any]]:
    """The steps that lay furthest outside the main band. Of one time's forecasts, the worst."""
    observed, (low, high) = problem.series.observed, problem.series.main_band(run.layout)
    distance = np.maximum(low - observed, observed - high)
    times = problem.prediction[TIME].transpose(*run.layout.step_dims).values.ravel()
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
            "text": ", ".join(
                re.sub(r"^([^:]+):([^:]+)$", r"\1 to \2", part) for part in text.split(",")
            ),
            **{score: values[at] for score, values in efficiencies.items()},
        }
        for at, name in enumerate(PERIODS)
        if f"{name}_period" in scores and (text := str(scores[f"{name}_period"].values.flat[0]))
    ]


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


def coverage_map(run: Run) -> dict[str, Any] | None:
    """A grid's coverage, as one SVG path for each colour. Further dimensions are averaged."""
    dims, summaries = map_dims(run.layout.dims), run.summaries
    if dims is None or not summaries.n_scored.any():
        return None
    totals = np.array([np.nan_to_num(summaries.below + summaries.above), summaries.n_scored > 0])
    axes = [1 + run.layout.dims.index(dim) for dim in dims]
    totals = np.moveaxis(totals.reshape(2, *run.sizes.values()), axes, (1, 2))
    # North is up and east is right, whichever way the coordinates run.
    y, x = (np.argsort(run.prediction.get_index(dim)) for dim in dims)
    missed, count = totals.reshape(*totals.shape[:3], -1).sum(axis=-1)[:, y[::-1]][:, :, x]
    edges = np.array(_MAP_EDGES) * (1 - run.layout.level)
    classes = np.where(count > 0, np.searchsorted(edges, missed / np.maximum(count, 1)), -1)
    held = np.clip(1 - np.r_[0, edges, 1], 0, 1)
    layers = [
        {
            "colour": colour,
            "range": (held[at + 1], held[at]),
            "path": "".join(f"M{j} {i}h1v1h-1z" for i, j in np.argwhere(classes == at)),
        }
        for at, colour in enumerate(_MAP_COLOURS)
        if held[at] > 0
    ]
    ends = [
        (dim, *map(label_text, run.prediction.get_index(dim)[o[[0, -1]]]))
        for dim, o in zip(dims, (y, x), strict=True)
    ]
    return {"layers": layers[::-1], "shape": classes.shape, "axes": ends}
