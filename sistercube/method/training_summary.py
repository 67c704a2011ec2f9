"""The facts of each problem's train period: counts, ranges, the floor, and what is amiss in it.

What comes from the observations alone is found first. Variant 1 needs no more than that, so each
chunk of its sisters can be trained and let go without waiting for the others.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.names import SISTER, TIME, describe, problem_dims
from sistercube.cube.problems import (
    Output,
    first_fault,
    first_outcome,
    map_problems,
    problem_coords,
)
from sistercube.cube.time import span
from sistercube.cube.transforms import OFFSET_SHARE
from sistercube.error_models.pooled import PooledModel
from sistercube.error_models.updating import latest_known
from sistercube.errors import InputError, Status
from sistercube.method import findings
from sistercube.method.dry import DRY_LAYOUT, DryPredictors, learn_dry
from sistercube.method.inputs import (
    COVARIATE,
    PeriodData,
    ProblemData,
    TimeAxis,
    is_single,
    refuse_infinite,
)
from sistercube.method.mean_sister import MOMENT, SisterSums, summarise_sisters
from sistercube.method.screening import Evidence, Usual, screen_training
from sistercube.method.screening.sisters import KEPT
from sistercube.method.settings import Settings

STATISTIC = "statistic"
_COUNTS = {
    "n_observed": "observations that were trained on",
    "n_missing": "missing observations in the train period, which were left out",
}
_FLOWS = {
    "floor": "least predictive quantile; NaN for none",
    "training_maximum": "largest observation in training",
    "sister_minimum": "least value of the mean sister in training",
    "sister_maximum": "largest value of the mean sister in training",
}
#: What every fit records of each problem.
FACTS = {
    **dict.fromkeys(_COUNTS, Output(dtype="int32")),
    **dict.fromkeys(_FLOWS, Output()),
    **DRY_LAYOUT,
    "usual": Output({STATISTIC: len(Usual._fields)}),
    "findings": Output(dtype=object, fill=""),
}


@dataclass(frozen=True)
class TrainingSummary:
    """Each problem's ``facts``, and its ``mean_sister``.

    ``observed_status`` is the part of the facts' status that needs no look at the sisters.
    """

    facts: xr.Dataset
    mean_sister: xr.DataArray
    observed_status: xr.DataArray


def summarise_training(
    data: PeriodData, settings: Settings, record: xr.DataArray, period: str
) -> TrainingSummary:
    """Look the train period over. ``record``, all the observations, serves the messages."""
    observed, wanted = data.observed, data.wanted
    problems = problem_dims(data.sisters, observed, wanted)
    covered = ""
    if is_single(record):
        held = record.indexes[TIME][record.notnull().values.ravel()]
        covered = f"; beside the sisters, the observations cover {span(held)}. Choose another"
    tasks = _Tasks(settings, data.axis, data.labels, period, covered)
    own = {"observed": observed, "wanted": wanted, "covariates": data.covariates}
    first = map_problems(
        tasks.summarise_observations,
        own,
        {"offset": Output(), "covariate_mean": Output({COVARIATE: len(settings.covariates)})},
        problems=[dim for dim in problem_dims(*own.values()) if dim != COVARIATE],
        explain=True,
    )
    sisters = summarise_sisters(
        data.sisters, problems, skip=first["status"] != Status.OK, wanted=wanted, observed=observed
    )
    stages = (data.outcome, first, sisters.dataset)
    facts = map_problems(
        tasks.summarise_errors,
        {
            "data": data.fields(first),
            "sisters": sisters.fields(),
            "status": first_fault(*(stage["status"] for stage in stages)),
        },
        FACTS,
        problems=problems,
        explain=True,
        coords=problem_coords(problems, data.sisters, observed),
    )
    moments = sisters.dataset["moments"].variable[:, KEPT]
    added = {
        **{name: first.variables[name] for name in ("offset", "covariate_mean")},
        **{name: array.variable for name, array in first_outcome(*stages, facts).items()},
        "sister_moment": xr.Variable((SISTER, MOMENT, *moments.dims[2:]), moments.data),
        "findings": findings.with_warnings(facts["findings"], "train", settings.units).variable,
    }
    facts = facts.drop_vars(list(added), errors="ignore").assign(added)
    facts["sister_moment"].attrs = settings.describe("mean, deviation and mean change in training")
    return TrainingSummary(describe_facts(facts, settings), sisters.mean, first["status"])


def describe_facts(facts: xr.Dataset, settings: Settings) -> xr.Dataset:
    """Give the `FACTS` and the `offset` their attributes."""
    attrs = {name: describe(long_name, "1") for name, long_name in _COUNTS.items()}
    attrs |= {name: settings.describe(long_name) for name, long_name in _FLOWS.items()}
    attrs["offset"] = settings.describe("offset of the log and Box-Cox transforms")
    attrs["usual"] = describe("what the training showed") | {"entries": " ".join(Usual._fields)}
    for name, described in attrs.items():
        facts.variables[name].attrs = described
    return facts


def evidence_of(
    period: str,
    mean_sister: np.ndarray,
    observed: np.ndarray,
    steps: np.ndarray,
    axis: TimeAxis,
    settings: Settings,
) -> Evidence:
    """One problem's series at some steps, as the screening takes them."""
    observed = np.where(steps & np.isfinite(observed), observed, np.nan).astype(float)
    sister = np.where(steps, mean_sister, np.nan)
    per_year, signed = settings.step.per_year, settings.quantity.signed
    return Evidence(period, axis.time, per_year, signed, observed, sister)


def dry_predictors(
    mean_sister: np.ndarray, data: ProblemData, axis: TimeAxis, settings: Settings
) -> DryPredictors:
    """What tells one problem's probability of zero flow."""
    if not settings.update:
        return DryPredictors(mean_sister, axis.season)
    latest, overdue = latest_known(data.observed, axis.number, axis.number - data.lag)
    # Where none is known, the position −1 would pick the last of the future's observations.
    known = np.where(latest < 0, np.nan, data.observed[latest])
    return DryPredictors(mean_sister, axis.season, known, overdue)


@dataclass(frozen=True)
class _Tasks:
    settings: Settings
    axis: TimeAxis
    labels: np.ndarray
    period: str
    covered: str

    def summarise_observations(
        self, observed: np.ndarray, wanted: np.ndarray, covariates: np.ndarray
    ) -> dict[str, Any]:
        refuse_infinite(observed, self.axis.time, "the observations")
        usable = wanted & ~np.isnan(observed)
        gauged = self._has_enough(usable, "observations")
        covariates = covariates[:, usable if gauged else wanted].astype(float)
        known = np.isfinite(covariates)
        size = np.abs(observed[usable]).mean(dtype=float) if usable.any() else 0.0
        return {
            "offset": OFFSET_SHARE * size or 1.0,
            "covariate_mean": covariates.sum(1, where=known) / np.maximum(known.sum(1), 1),
        }

    def summarise_errors(
        self, data: ProblemData, sisters: SisterSums, status: int
    ) -> dict[str, Any]:
        if status != Status.OK:
            return {}
        settings, mean, observed = self.settings, sisters.mean, data.observed
        present = data.wanted & ~np.isnan(mean)
        usable = present & ~np.isnan(observed)
        gauged = self._has_enough(usable, "observations at steps where there are sisters")
        if not present.any():
            raise InputError("the train period has no sisters", Status.NO_DATA)
        floor = settings.floor
        if floor == "auto":
            negative = (observed[usable] < 0).any() or (sisters.extremes[0, data.wanted] > 0).any()
            floor = None if negative else 0.0
        facts = {
            "n_observed": usable.sum(),
            "n_missing": present.sum() - usable.sum(),
            "floor": np.nan if floor is None else floor,
        }
        if not gauged:
            return facts
        evidence = evidence_of("train", mean, observed, usable, self.axis, settings)
        ensemble = sisters.ensemble(self.labels)
        found, usual = screen_training(evidence, settings.design.probabilities, ensemble)
        if floor == 0:
            facts |= learn_dry(dry_predictors(mean, data, self.axis, settings), evidence.observed)
        return facts | {
            "training_maximum": observed[usable].max(),
            "sister_minimum": mean[usable].min(),
            "sister_maximum": mean[usable].max(),
            "usual": usual,
            "findings": findings.encode(found),
        }

    def _has_enough(self, usable: np.ndarray, what: str) -> bool:
        """Too few observations are refused, unless the error model learns from other stations."""
        count, fewest = int(usable.sum()), self.settings.design.fewest_rows
        if count >= fewest or isinstance(self.settings.error_model, PooledModel):
            return count >= fewest
        place = f"train period {self.period}" if self.period != ":" else "the train period"
        if count == 0:
            raise InputError(f"{place} has no {what}{self.covered}", Status.NO_DATA)
        raise InputError(
            f"{place} has too few {what}: {count}, where at least {fewest} are needed; lengthen it",
            Status.TOO_FEW_OBSERVATIONS,
        )
