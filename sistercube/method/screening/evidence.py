"""What the checks look at: one problem's series in a period, and what was usual in training."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sistercube.cube.time import label
from sistercube.method.findings import Finding

#: A finding, and a mask of the steps at which it was made.
Found = tuple[Finding, np.ndarray]


@dataclass(frozen=True)
class Evidence:
    """One problem's ``"train"`` or ``"predict"`` period, as series in the data's units.

    ``observed`` and ``mean_sister`` are NaN at the steps that do not count. ``signed`` says that
    zero is an arbitrary datum.
    """

    period: str
    time: pd.Index
    steps_per_year: float
    signed: bool
    observed: np.ndarray
    mean_sister: np.ndarray

    @property
    def month(self) -> int:
        """The steps of a month, or a few if they are long."""
        return max(round(self.steps_per_year / 12), 3)

    def found(self, code: str, steps: np.ndarray, **values: Any) -> Found:
        """A finding at some steps. Values are rounded, so that chunking cannot change them."""
        where = np.flatnonzero(steps)
        ends = {"time": label(self.time[where[0]]), "end": label(self.time[where[-1]])}
        plain = {
            name: float(f"{value:.{3 if name == 'ratio' else 6}g}")
            if isinstance(value, float | np.floating)
            else np.asarray(value).item()
            for name, value in values.items()
        }
        return Finding(code, self.period, {"steps": len(where), **ends, **plain}), steps


@dataclass(frozen=True)
class SistersInBrief:
    """One problem's sisters in brief.

    ``count``, ``least`` and ``largest`` are over time, and ``moments`` (sister, moment) come from
    `sister_moments`.
    """

    labels: np.ndarray
    count: np.ndarray
    least: np.ndarray
    largest: np.ndarray
    moments: np.ndarray


class Usual(NamedTuple):
    """What a problem's training showed. NaN stands for unknown, and passes every check."""

    years: float = np.nan
    #: The bit m − 1 is set if the month m was trained on.
    months: float = np.nan
    # Of the observations.
    median: float = np.nan
    deviation: float = np.nan
    lowest: float = np.nan
    highest: float = np.nan
    # Of the mean sister's errors: the largest, and a change between steps that 1 % exceed.
    largest_error: float = np.nan
    error_change: float = np.nan
    # The least and largest monthly mean of `scale.disagreement`.
    disagreement_low: float = np.nan
    disagreement_high: float = np.nan
    # The sisters' moments, averaged over them.
    sister_mean: float = np.nan
    sister_deviation: float = np.nan
    # Of the mean sister: the median, and the least and largest value, monthly and yearly mean.
    sister_median: float = np.nan
    step_low: float = np.nan
    step_high: float = np.nan
    month_low: float = np.nan
    month_high: float = np.nan
    year_low: float = np.nan
    year_high: float = np.nan
    # Its steepest fall as a ratio, and its longest run of equal values.
    steepest_fall: float = np.nan
    longest_run: float = np.nan


def value_range(values: np.ndarray) -> tuple[float, float]:
    """The least and the largest value that is not NaN; NaN if there is none."""
    return np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)


def shifted(values: np.ndarray, steps: int) -> np.ndarray:
    """The value so many steps earlier, or later if negative; NaN beyond the ends."""
    padding = np.full(min(abs(steps), len(values)), np.nan)
    kept = len(values) - len(padding)
    return np.concatenate([padding, values[:kept]] if steps > 0 else [values[-steps:], padding])
