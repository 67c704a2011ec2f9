"""One problem's verdict and the figures behind it, as a row of numbers of fixed length.

A run works these out beside its scores, so that a report need not read every station's series.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sistercube.cube.names import describe
from sistercube.cube.problems import Fields, Output, map_problems
from sistercube.report.series import Layout, Series
from sistercube.report.verdict import (
    FEWEST_STEPS,
    Verdict,
    is_too_frequent,
    judge_band,
    sides_missed,
)
from sistercube.scores.coverage import FLOW_CLASSES, SEASONS, flow_classes
from sistercube.scores.distribution import median_of
from sistercube.scores.intervals import BY_LEVEL, mean_scores

#: The groups whose misses a summary counts.
GROUPS = {"flow": FLOW_CLASSES, "season": SEASONS}
_GROUP_NAMES, _GROUP_COUNTS = (*FLOW_CLASSES, *SEASONS), ("count", "below", "above")
_ERROR_RATE_OF_A_GROUP = 0.05 / len(_GROUP_NAMES)
#: From this share of observations on the band's lower end, a river counts as dry.
_DRY = 0.02


class Group(NamedTuple):
    """How the band did on some of the steps. ``significant`` means worse than chance explains."""

    name: str
    steps: int
    below: float
    above: float
    significant: bool = False

    @property
    def missed(self) -> float:
        return self.below + self.above

    @property
    def side(self) -> str:
        """The side with most of the misses, or ``"both"``."""
        sides = {"above": self.above > 2 * self.below, "below": self.below > 2 * self.above}
        return next((side for side, leads in sides.items() if leads), "both")


class Summary(NamedTuple):
    """A problem's figures for the main band. Those of several problems are arrays over them."""

    verdict: Any = Verdict.NO_BANDS
    #: The coverages that chance explains, and how many independent steps the scored ones are worth.
    chance_low: Any = np.nan
    chance_high: Any = np.nan
    n_independent: Any = np.nan
    #: Steps with a band, and how many of them were observed or carry each flag.
    n_banded: Any = 0
    n_scored: Any = 0
    n_in_sample: Any = 0
    n_extrapolated: Any = 0
    n_flagged: Any = 0
    #: Means over the steps with a band, observed or not.
    mean_width: Any = np.nan
    mean_median: Any = np.nan
    #: Shares of the scored steps, and how far the two are from nominal together.
    below: Any = np.nan
    above: Any = np.nan
    off_by: Any = np.nan
    #: The shares of observations on the band's lower end, and at zero below the band.
    dry: Any = 0
    dry_missed: Any = 0
    errors_persist: Any = False
    has_negative: Any = False
    #: Over (group, `_GROUP_COUNTS`), and over (`BY_LEVEL`, level).
    group_counts: Any = None
    scores: Any = None

    @classmethod
    def blank(cls, layout: Layout) -> "Summary":
        """That of a problem without bands."""
        counts = np.zeros((len(_GROUP_NAMES), len(_GROUP_COUNTS)))
        return cls(group_counts=counts, scores=np.full((len(BY_LEVEL), len(layout.levels)), np.nan))

    @classmethod
    def labels(cls, layout: Layout) -> list[str]:
        """What each number in a row is."""
        groups = [f"{name} {count}" for name in _GROUP_NAMES for count in _GROUP_COUNTS]
        scores = [f"{name} {level:g}" for name in BY_LEVEL for level in layout.levels]
        return [*cls._fields[:-2], *groups, *scores]

    @classmethod
    def from_rows(cls, rows: np.ndarray) -> "Summary":
        """The summaries of several problems, from a row for each."""
        sizes = [len(cls._fields) - 2, 3 * len(_GROUP_NAMES)]
        single, groups, scores = np.split(rows, np.cumsum(sizes), axis=-1)
        groups = groups.reshape(len(rows), len(_GROUP_NAMES), len(_GROUP_COUNTS))
        scores = scores.reshape(len(rows), len(BY_LEVEL), scores.shape[-1] // len(BY_LEVEL))
        return cls._make([*single.T, groups, scores])

    def to_row(self) -> np.ndarray:
        """One problem's summary as the numbers that `labels` names."""
        return np.concatenate([np.ravel(values) for values in self]).astype(float)

    def select(self, which: Any) -> "Summary":
        """One or some of several problems."""
        return Summary(*(values[which] for values in self))

    def pooled_groups(self) -> dict[str, list[Group]]:
        """The groups of several problems' steps together."""
        counts = dict(zip(_GROUP_NAMES, self.group_counts.sum(axis=0), strict=True))
        groups = {
            kind: as_groups(names, [counts[n] for n in names]) for kind, names in GROUPS.items()
        }
        return {kind: found for kind, found in groups.items() if found}


def summarise(prediction: xr.Dataset) -> xr.Dataset:
    """Each problem's `verdict`, and its `summary` over `figure`; lazy if the prediction is.

    The prediction holds its observations. The lead times of forecasts are judged together.
    """
    layout = Layout(prediction["predictive_quantile"])
    labels = Summary.labels(layout)
    result = map_problems(
        partial(_summarise, layout=layout),
        Fields(Series, **Series.inputs(prediction, layout)),
        {
            "verdict": Output(dtype="int8", fill=Verdict.NO_BANDS),
            "summary": Output({"figure": len(labels)}, "float32"),
        },
        problems=layout.dims,
        coords={"figure": xr.Variable("figure", labels, describe("what the number is"))},
    )
    result["summary"].attrs = describe("figures behind the report's verdict")
    result["verdict"].attrs = describe("verdict on the band nearest to 90 %") | {
        "flag_values": np.array(list(Verdict), dtype="int8"),
        "flag_meanings": " ".join(verdict.name.lower() for verdict in Verdict),
    }
    return result[["verdict", "summary"]]


def _summarise(series: Series, layout: Layout) -> dict[str, Any]:
    summary = summarise_series(series, layout)
    return {"verdict": summary.verdict, "summary": summary.to_row()}


def summarise_series(series: Series, layout: Layout) -> Summary:
    """One problem's summary."""
    summary = Summary.blank(layout)
    if (banded := series.banded).any():
        low, high = series.main_band(layout)
        summary = summary._replace(
            verdict=Verdict.NOT_VERIFIED,
            n_banded=banded.sum(),
            n_in_sample=np.count_nonzero(series.in_sample[series.scored]),
            n_extrapolated=np.count_nonzero(series.extrapolated[banded]),
            n_flagged=np.count_nonzero(series.quality_flag[banded]),
            mean_width=np.mean((high - low)[banded]),
            mean_median=median_of(series.bands[banded], layout.probabilities).mean(),
        )
    if layout.main is not None and series.scored.any():
        summary = summary._replace(**_verify(series, layout))
    return summary


def _verify(series: Series, layout: Layout) -> dict[str, Any]:
    """The fields of a summary that take observations."""
    medians = median_of(series.bands, layout.probabilities)
    steps = (series.observed, *series.main_band(layout), medians)
    observed, low, high, median = (values[series.scored] for values in steps)
    years, tail = layout.years(len(observed)), (1 - layout.level) / 2
    below, above = sides_missed(observed, low, high)
    on_floor, over = np.mean(observed == low), observed > median
    changes_side = np.count_nonzero(over[1:] != over[:-1]) / len(over)
    scores = mean_scores(
        series.bands, series.observed, probabilities=layout.probabilities, ends=layout.ends
    )
    counts = count_misses(series, layout)
    return judge_band(observed, low, median, high, level=layout.level, years=years)._asdict() | {
        "n_scored": len(observed),
        "below": below.mean(),
        "above": above.mean(),
        "off_by": sum(
            max(missed.mean() - tail, tail - reached.mean(), 0)
            for missed, reached in ((below, observed <= low), (above, observed >= high))
        ),
        "dry": on_floor if on_floor >= _DRY else 0,
        "dry_missed": np.mean(below & (observed == 0)),
        # Independent errors would change sides on 2 p (1 − p) of the steps.
        "errors_persist": len(over) >= FEWEST_STEPS
        and changes_side < 1.4 * over.mean() * (1 - over.mean()),
        "has_negative": observed.min() < 0,
        "group_counts": np.vstack([counts.get(kind, np.zeros((4, 3))) for kind in GROUPS]),
        "scores": np.array([scores[name] for name in BY_LEVEL]),
    }


def _groupings(series: Series, layout: Layout) -> dict[str, tuple[Sequence[str], np.ndarray]]:
    classes = flow_classes(median_of(series.bands, layout.probabilities))
    groupings = {"flow": (FLOW_CLASSES, classes), **layout.groupings}
    return {kind: (names, which[series.scored]) for kind, (names, which) in groupings.items()}


def _misses(series: Series, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    steps = (series.observed, *series.main_band(layout))
    return sides_missed(*(values[series.scored] for values in steps))


def count_misses(series: Series, layout: Layout) -> dict[str, np.ndarray]:
    """For each grouping, its groups' numbers of scored steps and of those below and above."""
    flags = (None, *_misses(series, layout))
    return {
        kind: np.column_stack([np.bincount(which, each, len(names)) for each in flags])
        for kind, (names, which) in _groupings(series, layout).items()
    }


def as_groups(names: Sequence[str], counts: Any) -> list[Group]:
    """The groups that have steps, from rows of `count_misses`."""
    rows = zip(names, counts, strict=True)
    return [Group(name, int(n), below / n, above / n) for name, (n, below, above) in rows if n]


def examine_groups(series: Series, layout: Layout) -> dict[str, list[Group]]:
    """One problem's groups. Flow classes and seasons are tested against chance."""
    missed, counts = np.logical_or(*_misses(series, layout)), count_misses(series, layout)
    test = partial(is_too_frequent, nominal=1 - layout.level, error_rate=_ERROR_RATE_OF_A_GROUP)
    return {
        kind: [
            group._replace(
                significant=kind in GROUPS and test(missed[which == names.index(group.name)])
            )
            for group in as_groups(names, counts[kind])
        ]
        for kind, (names, which) in _groupings(series, layout).items()
    }
