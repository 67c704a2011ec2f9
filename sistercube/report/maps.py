"""The maps of a region: coverage where it is known, and the band's width everywhere."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr

from sistercube.plot.labels import percent, with_units
from sistercube.plot.maps import north_stretch, position_of, position_title
from sistercube.report.charts import Axis, Chart, Link, tick_label
from sistercube.report.run_files import Run

#: Misses as a multiple of their nominal share, between the colours of coverage.
_MISS_EDGES = (0.4, 0.7, 1.3, 2, 3)
_WIDTH_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
#: A larger grid is drawn in blocks of cells.
_MOST_CELLS = 200
_ASPECTS = (0.7, 2.2)


def draw_maps(run: Run, ranks: Mapping[int, int]) -> list[Chart]:
    """The maps of a run with several located problems. ``ranks`` says which have a page."""
    position = position_of(run.prediction)
    if position is None or not run.has_many or run.layout.main is None or not ranks:
        return []
    region, summaries = _Region(run, *position), run.summaries
    banded = region.mean(summaries.n_banded) > 0
    missed = region.mean(summaries.below + summaries.above)
    # A few gauged cells would be lost on a grid, so they are drawn like stations.
    as_dots = not region.is_grid or np.isfinite(missed).sum() < 0.2 * banded.sum()
    maps = [_coverage_map(region, banded, missed, as_dots)] if np.isfinite(missed).any() else []
    maps.append(_width_map(region, banded))
    dotted = [n for n in ranks if not region.is_grid or (as_dots and summaries.n_scored[n])]
    links = [Link(*region.locate(number), ranks[number], run.name(number)) for number in dotted]
    return [replace(chart, links=links) for chart in maps]


def _coverage_map(
    region: "_Region", banded: np.ndarray, missed: np.ndarray, as_dots: bool
) -> Chart:
    level = region.run.layout.level
    chart, edges = (
        region.chart(f"How often the {percent(level)} band held"),
        np.multiply(_MISS_EDGES, 1 - level),
    )
    ends = [tick_label(round(100 * end, 1)) for end in np.clip(1 - np.r_[0, edges, 1], 0, 1)]
    labels = [f"{low} to {high}\N{NO-BREAK SPACE}%" for high, low in pairwise(ends)]
    region.draw(chart, banded & np.isnan(missed), "unknown", "not verified")
    region.draw_classes(chart, missed, edges, "held", labels, as_dots)
    return chart


def _width_map(region: "_Region", banded: np.ndarray) -> Chart:
    """Rivers of different sizes compare by their bands' width over their median."""
    run, summaries = region.run, region.run.summaries
    title, width = f"Mean width of the {percent(run.layout.level)} band", summaries.mean_width
    if run.quantity.signed:
        title = with_units(title, run.attrs.get("units"))
    else:
        title = f"{title}, over the median"
        width = width / np.where(summaries.mean_median > 0, summaries.mean_median, np.nan)
    chart, values = region.chart(title), region.mean(width)
    region.draw(chart, banded & np.isnan(values), "unknown", "dry")
    if np.isfinite(values).any():
        quantiles = np.quantile(values[np.isfinite(values)], _WIDTH_SHARES)
        edges = np.unique([float(f"{edge:.2g}") for edge in quantiles])
        ends = list(map(tick_label, edges))
        labels = [f"up to {ends[0]}", *map(" to ".join, pairwise(ends)), f"over {ends[-1]}"]
        region.draw_classes(chart, values, edges, "width", labels)
    unlike = region.mean(run.column(run.prediction, "unlike_training", False)) > 0
    label = "paler: unlike the gauges" if region.is_grid else "unlike the gauges"
    region.draw(chart, banded & unlike, "unlike", label)
    return chart


class _Region:
    """Where a run's problems lie: at points, or in the cells of a grid with ascending axes."""

    def __init__(self, run: Run, north: xr.DataArray, east: xr.DataArray) -> None:
        self.run, self.north, self.east = run, north, east
        self.is_grid = north.dims != east.dims
        self.dims = [str(dim) for dim in dict.fromkeys((*north.dims, *east.dims))]
        self._north, self._east = (axis.values.astype(float) for axis in (north, east))
        self.y, self.x = self._north, self._east
        if self.is_grid:
            self.block = -(-max(north.size, east.size) // _MOST_CELLS)
            self.y_edges, self.x_edges = (_cell_edges(v, self.block) for v in (self.y, self.x))
            middles = ((edges[1:] + edges[:-1]) / 2 for edges in (self.x_edges, self.y_edges))
            self.x, self.y = np.meshgrid(*middles)

    def locate(self, number: int) -> tuple[float, float]:
        """A problem's position east and north."""
        place = self.run.place(number)
        return self._east[place[self.dims[-1]]], self._north[place[self.dims[0]]]

    def mean(self, column: np.ndarray) -> np.ndarray:
        """A value for each place, from one for each problem. Further dimensions are averaged."""
        values = xr.DataArray(
            column.reshape(*self.run.sizes.values()).astype(float), dims=list(self.run.sizes)
        )
        values = values.mean([dim for dim in values.dims if dim not in self.dims]).transpose(
            *self.dims
        )
        if self.is_grid:
            values = values[np.argsort(self._north), np.argsort(self._east)]
            values = values.coarsen(dict.fromkeys(self.dims, self.block), boundary="pad").mean()  # type: ignore[attr-defined]
        return values.values

    def chart(self, title: str) -> Chart:
        """An empty map on which distances north and east look alike."""
        extents = (self.x_edges, self.y_edges) if self.is_grid else (self.x, self.y)
        middles = np.array([(np.nanmin(values) + np.nanmax(values)) / 2 for values in extents])
        wide, high = (1.04 * (np.nanmax(values) - np.nanmin(values)) for values in extents)
        stretch = north_stretch(self.north)
        wide = max(wide, _ASPECTS[0] * stretch * high) or 1.0
        high = max(high, wide / _ASPECTS[1] / stretch)
        x, y = (
            Axis.around(
                position_title(axis), middle - length / 2, middle + length / 2, most_ticks=5
            )
            for axis, middle, length in zip(
                (self.east, self.north), middles, (wide, high), strict=True
            )
        )
        x, y = (_in_kilometres(axis) for axis in (x, y))
        size = float(np.clip(130 / np.sqrt(self.x.size), 3, 10)) if not self.is_grid else 9
        return Chart(title, x, y, aspect=wide / high / stretch, dot_size=size)

    def draw_classes(
        self,
        chart: Chart,
        values: np.ndarray,
        edges: np.ndarray,
        palette: str,
        labels: Sequence[str],
        as_dots: bool = False,
    ) -> None:
        """Colour each place by where its value lies among the edges."""
        classes = np.where(np.isnan(values), -1, np.searchsorted(edges, values))
        for at, label in enumerate(labels):
            self.draw(chart, classes == at, f"{palette}-{at}", label, as_dots)

    def draw(
        self, chart: Chart, chosen: np.ndarray, style: str, label: str, as_dots: bool = False
    ) -> None:
        """Draw some of the places in one style."""
        if as_dots or not self.is_grid:
            if style != "unlike":
                chart.add_dots(self.x[chosen], self.y[chosen], "rim")
            chart.add_dots(self.x[chosen], self.y[chosen], style, label)
            return
        # Neighbours in a row become one rectangle.
        changes = np.diff(chosen.astype(int), axis=1, prepend=0, append=0)
        (rows, starts), ends = np.nonzero(changes > 0), np.nonzero(changes < 0)[1]
        x, y = self.x_edges, self.y_edges
        chart.add_boxes(x[starts], x[ends], y[rows], y[rows + 1], style, label)


def _cell_edges(centres: np.ndarray, block: int) -> np.ndarray:
    """The edges of blocks of cells along one axis, ascending."""
    centres = np.sort(centres)
    padded = (
        np.pad(centres, 1, "reflect", reflect_type="odd")
        if len(centres) > 1
        else centres + np.arange(-1, 2)
    )
    edges = (padded[1:] + padded[:-1]) / 2
    return np.r_[edges[:-1:block], edges[-1]]


def _in_kilometres(axis: Axis) -> Axis:
    """Projected coordinates in metres have too many digits for a tick."""
    if not axis.title.endswith("(m)"):
        return axis
    ticks = [(value, tick_label(value / 1000)) for value, _ in axis.ticks]
    return replace(axis, title=axis.title.removesuffix("(m)") + "(km)", ticks=ticks)
