"""What the observations say of one problem's bands, in numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from sistercube.cube.names import LEAD_TIME
from sistercube.cube.time import is_dated, water_years
from sistercube.errors import Status
from sistercube.report.chance import FEWEST_STEPS, effective_size, limit
from sistercube.report.reading import Place, Run, Values
from sistercube.scores.coverage import FLOW_CLASSES, SEASONS, flow_classes, seasons
from sistercube.scores.distribution import median_of
from sistercube.scores.inputs import scorable
from sistercube.scores.intervals import mean_scores

# One-sided error rates. Together the first two flag about one sound band in twenty.
_OVERALL, _EACH_SIDE, _EACH_GROUP = 0.025, 0.0125, 0.05 / 8
#: From this share of observations on the band's lower end, a river counts as dry.
_DRY = 0.02


class Outcome(Enum):
    """The verdict on a band. The values are what the overview shows."""

    NARROW = "too narrow"
    LOW = "too low"
    HIGH = "too high"
    WIDE = "too wide"
    DOUBTFUL = "doubtful"
    HELD = "held"
    SHORT = "too short to judge"
    UNVERIFIED = "not verified"
    FAILED = "failed"


@dataclass(frozen=True)
class Group:
    """How the band did on some of the steps. ``clear`` means worse than chance explains."""

    name: str
    count: int
    below: float
    above: float
    clear: bool = False

    @property
    def missed(self) -> float:
        return self.below + self.above


@dataclass
class Findings:
    """One problem's results. The shares are for the run's main level."""

    place: Place
    outcome: Outcome
    status: Status = Status.OK
    message: str = ""
    #: Steps with a band, and among them those with each kind of caveat; steps of training.
    counts: Mapping[str, int] = field(default_factory=dict)
    scores: Mapping[str, Any] = field(default_factory=dict)
    overall: Group = field(default_factory=lambda: Group("all", 0, np.nan, np.nan))
    groups: Mapping[str, Sequence[Group]] = field(default_factory=dict)
    #: The lowest and highest coverage that chance explains, and the steps' worth behind them.
    chance: tuple[float, float] = (np.nan, np.nan)
    independent: float = np.nan
    #: The share of observations on the band's lower end, where that makes a dry river.
    dry: float = 0.0
    #: The share of observations that are zero while the band lies above zero.
    dry_missed: float = 0.0
    #: How far the shares below and above are from nominal, together.
    distance: float = np.nan
    persistent: bool = False
    negative: bool = False


class Examiner:
    """Finds each problem's `Findings`."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.calendar: dict[str, tuple[Sequence[str], np.ndarray]] = {}
        if is_dated(run.time):
            years, which = np.unique(water_years(run.time, 1), return_inverse=True)
            self.calendar = {"season": (SEASONS, seasons(run.time))}
            self.calendar["year"] = (list(map(str, years)), which)

    def __call__(self, place: Place, values: Values) -> Findings:
        run, bands = self.run, values["predictive_quantile"]
        status, message = Status(int(values.get("status", 0))), str(values.get("message", ""))
        banded = ~np.isnan(bands[:, 0])
        if not banded.any():
            return Findings(place, Outcome.FAILED, status or Status.NO_DATA, message)
        found = Findings(place, Outcome.UNVERIFIED, status, message, self._counts(values, banded))
        observed = observations(values)
        scored = scorable(bands, observed)
        if run.main is None or not scored.any():
            return found
        median = median_of(bands, run.probabilities)
        groupings = {"flow": (FLOW_CLASSES, flow_classes(median)), **self.calendar}
        found.scores = mean_scores(bands, observed, probabilities=run.probabilities, ends=run.ends)
        observed = observed[scored]
        low, high = (bands[scored, end[run.main]] for end in run.ends[1:])
        # Where crossed quantiles were kept, a step can lie beyond both ends; it is one miss.
        above = observed > high
        below = (observed < low) & ~above
        found.groups = {
            kind: _groups(names, which[scored], below, above, None if kind == "year" else run.level)
            for kind, (names, which) in groupings.items()
        }
        found.overall = Group("all", len(observed), below.mean(), above.mean())
        found.dry_missed = float(np.mean(below & (observed == 0)))
        found.negative = bool(observed.min() < 0)
        self._judge(
            found, below, above, observed <= low, observed >= high, observed > median[scored]
        )
        return found

    def _counts(self, values: Values, banded: np.ndarray) -> dict[str, int]:
        flags = {name: values.get(name, False) for name in ("extrapolated", "in_sample")}
        flags["short_of_sisters"] = values.get("sister_count", np.inf) < self.run.settings.get(
            "n_sisters", 0
        )
        counts = {name: int(np.count_nonzero(banded & flag)) for name, flag in flags.items()}
        trained = int(np.max(values.get("n_trained", 0)))
        return counts | {"banded": int(banded.sum()), "trained": trained}

    def _judge(
        self,
        found: Findings,
        below: np.ndarray,
        above: np.ndarray,
        at_or_below: np.ndarray,
        at_or_above: np.ndarray,
        over_median: np.ndarray,
    ) -> None:
        """An observation on the band's end is no miss, but is no sign of too wide a band either."""
        nominal, count = 1 - self.run.level, len(below)
        on_floor = np.mean(at_or_below & ~below)
        found.dry = float(on_floor) if on_floor >= _DRY else 0.0
        found.distance = sum(
            max(strict.mean() - nominal / 2, nominal / 2 - loose.mean(), 0)
            for strict, loose in ((below, at_or_below), (above, at_or_above))
        )
        found.outcome = Outcome.SHORT
        if count < FEWEST_STEPS:
            return
        share = over_median.mean()
        found.persistent = np.mean(over_median[1:] != over_median[:-1]) < 1.4 * share * (1 - share)
        if self.run.years(count) < 0.9:
            return
        found.independent = effective_size(below | above)
        most = limit(nominal, found.independent, 1 - _OVERALL)
        # Rare misses cannot show how long runs last, so the runs about the median speak too.
        fewest = limit(nominal, min(found.independent, effective_size(over_median)), _OVERALL)
        found.chance = (1 - most, 1 - fewest)
        overall = found.overall
        narrow = overall.missed > most
        low, high = (_too_many(side, nominal / 2, _EACH_SIDE) for side in (above, below))
        # Misses on one side alone show a band that is shifted rather than narrow.
        shifted = (low or high) and min(overall.below, overall.above) <= nominal / 2
        verdicts = {
            Outcome.NARROW: (narrow and not shifted) or (low and high),
            Outcome.LOW: low,
            Outcome.HIGH: high,
            Outcome.WIDE: np.mean(at_or_below | at_or_above) < fewest,
            Outcome.DOUBTFUL: is_poor(overall, nominal, 1.5),
        }
        found.outcome = next((outcome for outcome, so in verdicts.items() if so), Outcome.HELD)


def observations(values: Values) -> np.ndarray:
    """A problem's observations, with NaN for any that cannot be scored."""
    observed = values.get("observed", np.full(len(values["predictive_quantile"]), np.nan))
    return np.where(np.isfinite(observed), observed, np.nan)


def is_poor(group: Group, nominal: float, factor: float) -> bool:
    """Whether misses are ``factor`` times as common as they should be, or more so on one side."""
    return max(group.missed, group.below / 0.75, group.above / 0.75) >= factor * nominal


def _too_many(flags: np.ndarray, nominal: float, error_rate: float) -> bool:
    if len(flags) < FEWEST_STEPS or (share := np.count_nonzero(flags) / len(flags)) <= nominal:
        return False
    return bool(share > limit(nominal, effective_size(flags), 1 - error_rate))


def _groups(
    names: Sequence[str],
    which: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    level: float | None,
) -> list[Group]:
    counts, under, over = (np.bincount(which, flags, len(names)) for flags in (None, below, above))
    missed = below | above
    return [
        Group(
            name,
            int(count),
            under[at] / count,
            over[at] / count,
            level is not None and _too_many(missed[which == at], 1 - level, _EACH_GROUP),
        )
        for at, (name, count) in enumerate(zip(names, counts, strict=True))
        if count
    ]


def pooled(name: str, groups: Sequence[Group]) -> Group:
    """Several problems' steps as one group."""
    count = sum(group.count for group in groups)
    below = sum(group.below * group.count for group in groups) / count
    return Group(name, count, below, sum(group.above * group.count for group in groups) / count)


def pooled_groups(run: Run, verified: Sequence[Findings]) -> dict[str, list[Group]]:
    """The groups of all problems together, and one for each lead time among other dimensions."""
    gathered: dict[str, dict[str, list[Group]]] = {
        "flow": {name: [] for name in FLOW_CLASSES},
        "season": {name: [] for name in SEASONS},
    }
    for found in verified:
        for kind, groups in found.groups.items():
            for group in groups:
                gathered.setdefault(kind, {}).setdefault(group.name, []).append(group)
    gathered["year"] = dict(sorted(gathered.get("year", {}).items(), key=lambda i: int(i[0])))
    if LEAD_TIME in run.dims and len(run.dims) > 1:
        labels, axis = run.labels[LEAD_TIME], run.dims.index(LEAD_TIME)
        gathered["lead time"] = {label: [] for label in labels}
        for found in verified:
            gathered["lead time"][labels[found.place[axis]]].append(found.overall)
    return {
        kind: [pooled(name, groups) for name, groups in named.items() if groups]
        for kind, named in gathered.items()
        if any(named.values())
    }
