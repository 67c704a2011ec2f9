"""Which cell of a grid is a gauge's, and when that is too doubtful to say.

A model's rivers are a cell or two away from the real ones, so the cell under a gauge is often a
hillside beside the river. The right cell is near the gauge and matches it in upstream area, or
else in mean flow.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.cells import cells_at, take_cells
from sistercube.cube.names import SISTERS, STATION, TIME
from sistercube.cube.places import Nearby, nearby_cells
from sistercube.cube.units import parse

#: A gauge's cell lies at most so many cells from it.
_REACH = 2.6
_AREA, _FLOW, _RUNOFF, _POSITION = "upstream area", "mean flow", "mean runoff", "position"
_LARGEST_RATIO = {_AREA: 1.3, _FLOW: 2.0, _RUNOFF: 2.0, _POSITION: np.inf}
#: The standard deviation of the logarithm of a model's bias in mean flow.
_USUAL_BIAS = 0.22
_LEAST_CORRELATION = 0.3
_FEWEST_STEPS = 10
#: So many of the gauges' steps are compared at a time, which bounds the memory for their cells.
_STEPS_AT_ONCE = 500_000
_AREA_NAMES = ("area", "uparea", "upstream_area", "drainage_area")


def upstream_area(cube: xr.Dataset | xr.DataArray) -> xr.DataArray | None:
    """The upstream area in km², if it is among the coordinates."""
    name = next((name for name in cube.coords if str(name).lower() in _AREA_NAMES), None)
    if name is None or not cube[name].dims:
        return None
    in_square_metres = cube[name].attrs.get("units") in ("m2", "m²", "m^2", "m**2")
    return cube[name].reset_coords(drop=True) / (1e6 if in_square_metres else 1)


def match_gauges(
    grid: xr.Dataset, axes: tuple[Hashable, Hashable], observed: xr.DataArray
) -> pd.DataFrame:
    """For each gauge of ``observed`` (time, station): its cell's `row` and `column`, and the match.

    `match_note` tells why a gauge is refused, and is empty for the others.
    """
    nearby = nearby_cells(grid, axes, observed.to_dataset(name="observed"), int(_REACH))
    ratio, correlation = (
        _area_ratios(grid, axes, observed, nearby),
        np.full(nearby.rows.shape, np.nan),
    )
    by_area = ~np.isnan(ratio).all(axis=1)
    others = np.flatnonzero(~by_area)
    for some in np.array_split(others, len(others) * grid.sizes[TIME] // _STEPS_AT_ONCE + 1):
        for (gauge, cell), series in _series_nearby(grid, axes, nearby, some).items():
            if SISTERS in grid:
                ratio[gauge, cell], correlation[gauge, cell] = _likeness(
                    series, observed.values[:, gauge]
                )
            elif np.isfinite(series).any():
                ratio[gauge, cell] = 1
    ratio[~(nearby.steps <= _REACH)] = np.nan
    kinds = np.where(by_area, _AREA, _kind_of_flow(grid))
    counts = observed.notnull().sum(TIME).values
    rows = [
        _Candidates(str(kinds[k]), ratio[k], correlation[k], nearby.of_station(k)).choose(counts[k])
        for k in range(len(kinds))
    ]
    table = pd.DataFrame(rows, observed.indexes[STATION])
    _refuse_shared_cells(table)
    return table.assign(matched=table["match_note"] == "")


def _kind_of_flow(grid: xr.Dataset) -> str:
    if SISTERS not in grid:
        return _POSITION
    unit = parse(str(grid[SISTERS].attrs.get("units")))
    return _RUNOFF if unit is not None and unit.kind == "depth" else _FLOW


def _area_ratios(
    grid: xr.Dataset, axes: tuple[Hashable, Hashable], observed: xr.DataArray, nearby: Nearby
) -> np.ndarray:
    """Each nearby cell's upstream area over the gauge's; NaN where either is not known."""
    of_cells, of_gauges = upstream_area(grid), upstream_area(observed)
    if of_cells is None or of_gauges is None:
        return np.full(nearby.rows.shape, np.nan)
    field = of_cells.variable.set_dims({dim: grid.sizes[dim] for dim in axes}).values
    return field[nearby.rows, nearby.columns] / of_gauges.where(of_gauges > 0).values[:, None]


def _series_nearby(
    grid: xr.Dataset, axes: tuple[Hashable, Hashable], nearby: Nearby, gauges: np.ndarray
) -> dict[tuple[int, int], np.ndarray]:
    """The mean sister, or else some forcing, for each (gauge, cell) within reach."""
    which, cell = np.nonzero(nearby.steps[gauges] <= _REACH)
    if not cell.size:
        return {}
    at = gauges[which], cell
    cells = cells_at(axes, (nearby.rows[at], nearby.columns[at]), np.arange(cell.size))
    source = grid[SISTERS] if SISTERS in grid else max(grid.values(), key=lambda own: own.size)
    series = take_cells(source.reset_coords(drop=True), cells)
    series = series.mean([dim for dim in series.dims if dim not in (TIME, STATION)])
    return dict(zip(zip(*at, strict=True), series.transpose(STATION, TIME).values, strict=True))


def _likeness(simulated: np.ndarray, observed: np.ndarray) -> tuple[float, float]:
    """The ratio of the means, and the correlation of the roots, at the steps that both have."""
    both = np.isfinite(simulated) & np.isfinite(observed)
    if both.sum() < _FEWEST_STEPS or observed[both].mean() <= 0:
        return np.nan, np.nan
    roots = np.sqrt(np.abs([simulated[both], observed[both]]))
    correlation = np.corrcoef(roots)[0, 1] if np.ptp(roots, axis=1).all() else 0.0
    return simulated[both].mean() / observed[both].mean(), correlation


@dataclass(frozen=True)
class _Candidates:
    """The cells around one gauge, with their ``ratio`` to it in what ``kind`` names."""

    kind: str
    ratio: np.ndarray
    correlation: np.ndarray
    nearby: Nearby

    @property
    def mismatch(self) -> np.ndarray:
        """How far each ratio is from one, as a logarithm; infinite where there is none."""
        return np.abs(np.log(np.where(self.ratio > 0, self.ratio, np.inf)))

    @property
    def cost(self) -> np.ndarray:
        """How unlikely each cell is."""
        steps = self.nearby.steps
        if self.kind == _AREA:  # Areas are all but exact, so a close match outweighs a near cell.
            return np.log(self.mismatch + 0.01) + 0.2 * steps**2
        if self.kind == _FLOW:
            unexplained = np.log(1.001 - np.nan_to_num(self.correlation))
            return ((self.mismatch / _USUAL_BIAS) ** 2 + steps**2) / 2 + 3 * unexplained
        # A depth does not mark the river. To choose by it would only hide the model's bias.
        return steps

    def choose(self, n_observed: int) -> dict[str, Any]:
        """The likeliest cell of those that pass, or else the one that comes closest to passing."""
        passes = self.mismatch < np.log(_LARGEST_RATIO[self.kind])
        passes &= ~(self.correlation < _LEAST_CORRELATION)
        best = int(
            (np.where(passes, self.cost, np.inf) if passes.any() else self.mismatch).argmin()
        )
        return {
            "row": self.nearby.rows[best],
            "column": self.nearby.columns[best],
            "cost": self.nearby.steps[best] if self.kind == _POSITION else self.mismatch[best],
            "match_by": self.kind,
            "match_ratio": np.nan if self.kind == _POSITION else self.ratio[best],
            "match_distance": self.nearby.distance[best],
            "match_note": self._doubt(best, n_observed),
        }

    def _doubt(self, best: int, n_observed: int) -> str:
        if np.isnan(self.nearby.steps[0]):
            return "it has no position"
        if self.nearby.steps[0] > 1:
            return (
                f"it lies outside the grid, {self.nearby.distance[0]:.3g} km from the nearest cell"
            )
        if n_observed < _FEWEST_STEPS:
            return f"it has {n_observed} observations at the grid's steps"
        if np.isinf(self.mismatch[best]):
            return "no cell near it has a river to compare it with"
        if self.mismatch[best] >= np.log(_LARGEST_RATIO[self.kind]):
            ratio = self.ratio[best]
            return f"the {self.kind} of the likeliest cell near it is {ratio:.3g} times its own"
        if self.correlation[best] < _LEAST_CORRELATION:
            return (
                f"no cell rises and falls with it: the correlation is {self.correlation[best]:.2f}"
            )
        return ""


def _refuse_shared_cells(table: pd.DataFrame) -> None:
    """Of the gauges that chose one cell, only the one that fits it best keeps it."""
    accepted = table[table["match_note"] == ""].sort_index().sort_values("cost", kind="stable")
    for _, sharing in accepted.groupby(["row", "column"]):
        table.loc[sharing.index[1:], "match_note"] = (
            f"gauge {sharing.index[0]} fits its cell better"
        )
