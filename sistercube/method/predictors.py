"""Predictors, named as a source followed by operations: ``"precipitation:sqrt:mean7"``."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sistercube.error_models import Context
from sistercube.error_models.learning.river_predictors import OF_FORECASTS
from sistercube.error_models.updating import MOST_OVERDUE, OVERDUE, is_error_predictor, latest_known
from sistercube.errors import InputError
from sistercube.kernels.history import lag, running_mean

_OPERATION = re.compile(r"(lag|mean|anomaly)([1-9]\d*)|(change|abs|sqrt)")
_SEASON = ("season_sine", "season_cosine")
RESERVED = ("sister", "season", "error", OVERDUE, *_SEASON)


def _operations(name: str) -> list[tuple[str, int]]:
    found = []
    for text in [] if name in OF_FORECASTS else name.split(":")[1:]:
        match = _OPERATION.fullmatch(text)
        if match is None:
            raise InputError(
                f"predictor {name.removeprefix('sister:')!r} is not understood at {text!r}. Start "
                "with sister, season or a covariate that was passed; go on with lagN, meanN, "
                "anomalyN, change, abs or sqrt, as in 'lag1' or 'precipitation:mean7'"
            )
        found.append((match[1] or match[3], int(match[2] or text == "change")))
    return found


def column_names(given: Iterable[str], context: Context, updating: bool) -> tuple[str, ...]:
    """The full name of each column: the sister first, and those that need observations last."""
    names = ["sister"]
    for name in map(str, given):
        if name == "season":
            if not context.dated:
                raise InputError("the predictor 'season' needs dates, and time is undated; drop it")
            names += _SEASON
            continue
        if name in OF_FORECASTS:
            if not context.forecasts:
                raise InputError(f"the predictor {name!r} needs forecasts by issue_time; drop it")
            names.append(name)
            continue
        if name.split(":")[0] not in ("sister", "error", "observed", *context.covariates):
            name = f"sister:{name}"
        if is_error_predictor(name) and not updating:
            raise InputError(f"the predictor {name!r} needs observations; set update (--update)")
        _operations(name)
        names.append(name)
    ordered = sorted(dict.fromkeys(names), key=is_error_predictor)
    return (*ordered, OVERDUE) if updating else tuple(ordered)


def reach(names: Sequence[str], delay: int) -> int:
    """How many steps before a period its predictors look, if observations come ``delay`` late."""
    return max(
        sum(steps for _, steps in _operations(name))
        + (delay + MOST_OVERDUE if is_error_predictor(name) else 0)
        for name in names
    )


@dataclass(frozen=True)
class Surroundings:
    """What one problem's predictors are made from, beside the sisters. All are over time.

    ``number`` counts the steps, so that it skips at a gap. ``observed`` is transformed, and is
    known ``lag`` steps after its time.
    """

    number: np.ndarray
    season: np.ndarray
    covariates: Mapping[str, np.ndarray]
    observed: np.ndarray
    lag: int


def apply_operations(values: np.ndarray, name: str, jump: np.ndarray) -> np.ndarray:
    """A predictor from its source (series, step). ``jump`` marks the steps that follow a gap."""
    for operation, steps in _operations(name):
        if operation == "abs":
            values = np.abs(values)
        elif operation == "sqrt":
            values = np.copysign(np.sqrt(np.abs(values)), values)
        else:
            past = (lag if operation in ("lag", "change") else running_mean)(values, jump, steps)
            values = past if operation in ("lag", "mean") else values - past
    return values


def season_sources(season: np.ndarray) -> dict[str, np.ndarray]:
    """The two predictors that stand for the fraction of the year."""
    angle = 2 * np.pi * season
    return dict(zip(_SEASON, (np.sin(angle), np.cos(angle)), strict=True))


def build(names: Sequence[str], sisters: np.ndarray, around: Surroundings) -> np.ndarray:
    """The predictors (sister, predictor, time) of transformed sisters (sister, time)."""
    if len(names) == 1:
        return sisters[:, None]
    jump = np.diff(around.number, prepend=around.number[0]) != 1
    sources = {name: values[None] for name, values in around.covariates.items()}
    sources["sister"] = sisters
    if _SEASON[0] in names:
        sources |= season_sources(around.season[None])
    if OVERDUE in names:
        sources["observed"], sources["error"] = around.observed[None], sisters - around.observed
        due = around.number - around.lag
        latest, sources[OVERDUE] = latest_known(sources["error"], around.number, due)
    columns = np.empty((len(sisters), len(names), sisters.shape[1]))
    for position, name in enumerate(names):
        values = apply_operations(sources[name.split(":")[0]], name, jump)
        if is_error_predictor(name):
            values = np.take_along_axis(values, latest, axis=1)
            values[sources[OVERDUE] == MOST_OVERDUE] = 0.0
        columns[:, position] = values
    return columns
