"""The numbers behind the report's tables and small pictures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sistercube.cube.names import PERIODS
from sistercube.cube.time import label
from sistercube.plot.labels import map_dims, readable_units
from sistercube.report.findings import Findings, observations
from sistercube.report.reading import Run, Values

_MOST_MISSES = 8
_BINS = 24
# Misses as a multiple of their nominal share, and ColorBrewer's RdYlBu between those edges.
_MAP_EDGES = (0.4, 0.7, 1.3, 2, 3)
_MAP_COLOURS = ("#4575b4", "#abd9e9", "#ffffbf", "#fdae61", "#f46d43", "#a50026")


def largest_misses(run: Run, values: Values) -> list[dict[str, Any]]:
    """The steps that lay furthest outside the main band."""
    if run.main is None:
        return []
    observed = observations(values)
    low, high = (values["predictive_quantile"][:, end[run.main]] for end in run.ends[1:])
    distance = np.maximum(low - observed, observed - high)
    return [
        {"time": label(run.time[at]), "observed": observed[at], "low": low[at], "high": high[at]}
        for at in np.argsort(-distance)[:_MOST_MISSES]
        if distance[at] > 0
    ]


def periods(values: Values) -> list[dict[str, Any]]:
    """Each period that the run had, with the mean sister's efficiency in it."""
    unknown = np.full(len(PERIODS), np.nan)
    return [
        {
            "name": name,
            "text": text.replace(":", " to ") if text.count(":") == 1 and text[-1] != ":" else text,
            **{score: values.get(score, unknown)[at] for score in ("nse", "kge")},
        }
        for at, name in enumerate(PERIODS)
        if (text := str(values.get(f"{name}_period", "")))
    ]


def parameters(run: Run, values: Values) -> list[dict[str, Any]]:
    """Each parameter's median, its middle 90 %, and its histogram as an SVG path."""
    rows = []
    for name, described in run.parameters.items():
        drawn = values[f"parameter {name}"]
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
                "meaning": described.attrs.get("long_name", ""),
                "units": readable_units(described.attrs.get("units")),
                "quantiles": np.interp(ranks, np.arange(drawn.size), drawn),
                "path": "M0 20" + "".join(f"V{20 - height}h4" for height in heights) + "V20z",
            }
        )
    return rows


def coverage_chart(levels: np.ndarray, coverage: np.ndarray) -> dict[str, Any]:
    """Points and ticks, on a square from 0 to 1, for actual against nominal coverage."""
    lowest = 100 * min(levels.min(), coverage.min()) - 1
    step = 5 if lowest >= 70 else 10 if lowest >= 40 else 20
    start = max(int(lowest // step) * step, 0)
    points = (100 * np.column_stack([levels, coverage]) - start) / (100 - start)
    ticks = [(tick, (tick - start) / (100 - start)) for tick in range(start, 101, step)]
    return {"points": points.tolist(), "ticks": ticks}


def coverage_map(run: Run, verified: Sequence[Findings]) -> dict[str, Any] | None:
    """A grid's coverage, as one SVG path for each colour. Further dimensions are averaged."""
    dims = map_dims(run.dims)
    if dims is None or not verified:
        return None
    axes = [run.dims.index(dim) for dim in dims]
    totals = np.zeros((2, *(run.shape[axis] for axis in axes)))
    for found in verified:
        totals[:, found.place[axes[0]], found.place[axes[1]]] += (found.overall.missed, 1)
    # North is up and east is right, whichever way the coordinates run.
    y, x = (np.argsort(run.prediction.get_index(dim)) for dim in dims)
    missed, count = totals[:, y[::-1]][:, :, x]
    edges = np.array(_MAP_EDGES) * (1 - run.level)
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
        (dim, run.labels[dim][o[0]], run.labels[dim][o[-1]])
        for dim, o in zip(dims, (y, x), strict=True)
    ]
    return {"layers": layers[::-1], "shape": classes.shape, "axes": ends}
