"""A problem's bands and observations as plain arrays over steps, whatever the layout."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.forecasts import lead_label
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, QUANTILE, TIME, problem_dims
from sistercube.cube.probabilities import intervals
from sistercube.cube.time import is_dated, time_step, water_years
from sistercube.scores.coverage import SEASONS, seasons
from sistercube.scores.inputs import level_position, scorable, time_index

_FLAGS = ("in_sample", "extrapolated", "quality_flag")


class Layout:
    """The steps and the quantiles that all problems of a prediction share.

    The steps of forecasts are all lead times of the first issue, then those of the next.
    """

    def __init__(self, bands: xr.DataArray) -> None:
        self.is_forecast = ISSUE_TIME in bands.dims
        self.step_dims = (ISSUE_TIME, LEAD_TIME) if self.is_forecast else (TIME,)
        self.dims = tuple(dim for dim in problem_dims(bands) if dim not in self.step_dims)
        #: The times along the first of `step_dims`.
        self.time = bands.get_index(self.step_dims[0])
        self.step = time_step(self.time)
        self.leads = list(map(lead_label, bands.indexes[LEAD_TIME])) if self.is_forecast else []
        self.probabilities = bands[QUANTILE].values
        self.ends = intervals(self.probabilities)
        self.levels = self.ends[0]
        #: The position of the band that the verdict is on; None if there is only a median.
        self.main = level_position(self.levels) if len(self.levels) else None
        self.level = np.nan if self.main is None else float(self.levels[self.main])
        #: For each way to group the steps: the groups' names, and each step's group.
        self.groupings: dict[str, tuple[Sequence[str], np.ndarray]] = {}
        self.valid_times = valid = time_index(bands[TIME].transpose(*self.step_dims).values)
        if is_dated(self.time):
            years, year = np.unique(water_years(valid, 1), return_inverse=True)
            self.groupings = {
                "season": (SEASONS, seasons(valid)),
                "year": ([*map(str, years)], year),
            }

    def years(self, count: float) -> float:
        """How many years so many steps make; NaN if time is undated."""
        if not is_dated(self.time):
            return np.nan
        if self.step and self.is_forecast:  # An archive may hold only a season of each year.
            per_issue = (self.time[-1] - self.time[0]).days / 365.25 / (len(self.time) - 1)
            return count / len(self.leads) * per_issue
        return count / self.step.per_year if self.step else 0.0


class Series:
    """One problem's bands over (step, quantile), and its observations and flags over the steps."""

    def __init__(
        self,
        predictive_quantile: np.ndarray,
        observed: Any = np.nan,
        in_sample: Any = False,
        extrapolated: Any = False,
        quality_flag: Any = 0,
    ) -> None:
        *shape, count = predictive_quantile.shape
        self.bands = predictive_quantile.reshape(-1, count)
        self.observed, self.in_sample, self.extrapolated, self.quality_flag = (
            np.broadcast_to(np.transpose(values), shape[::-1]).T.ravel()
            for values in (observed, in_sample, extrapolated, quality_flag)
        )
        self.observed = np.where(np.isfinite(self.observed), self.observed, np.nan)
        self.banded, self.scored = ~np.isnan(self.bands[:, 0]), scorable(self.bands, self.observed)

    @staticmethod
    def inputs(prediction: xr.Dataset, layout: Layout) -> dict[str, xr.DataArray]:
        """The variables that a series is made from, with their steps first."""
        names = [n for n in ("predictive_quantile", "observed", *_FLAGS) if n in prediction]
        order = (*layout.step_dims, ...)
        return {name: prediction[name].transpose(*order, missing_dims="ignore") for name in names}

    def main_band(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """The two ends of the band that the verdict is on; NaN if there is none."""
        if layout.main is None:
            return self.bands[:, 0] * np.nan, self.bands[:, 0] * np.nan
        return self.bands[:, layout.ends[1][layout.main]], self.bands[
            :, layout.ends[2][layout.main]
        ]
