"""What the training period holds: counts, ranges, the floor, and whether it is enough.

What comes from the observations alone is found first. Variant 1 needs no more than that, so each
chunk of its sisters can be trained and let go without waiting for the others.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import TIME, describe, is_lazy, problem_dims
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Output, first_fault, map_problems, problem_coords
from sistercube.cube.time import span
from sistercube.cube.transforms import OFFSET_SHARE
from sistercube.errors import InputError, Status, warn
from sistercube.method.inputs import COVARIATE, Frame, is_single, refuse_infinite
from sistercube.method.mean_sister import summary
from sistercube.method.settings import Settings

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


@dataclass(frozen=True)
class Survey:
    """Each problem's ``facts``, and its ``mean_sister``.

    ``observed_status`` is the part of the facts' status that needs no look at the sisters.
    """

    facts: xr.Dataset
    mean_sister: xr.DataArray
    observed_status: xr.DataArray


@dataclass(frozen=True)
class _Surveyor:
    settings: Settings
    time: pd.Index
    period: str
    covered: str

    def _check(self, usable: np.ndarray, what: str) -> None:
        count, fewest = int(usable.sum()), self.settings.design.fewest_rows
        place = f"train period {self.period}" if self.period != ":" else "the train period"
        if count == 0:
            raise InputError(f"{place} has no {what}{self.covered}", Status.NO_DATA)
        if count < fewest:
            raise InputError(
                f"{place} has too few {what}: {count}, where at least {fewest} are needed; "
                "lengthen it",
                Status.TOO_FEW_OBSERVATIONS,
            )

    def observations(
        self, observed: np.ndarray, wanted: np.ndarray, covariates: np.ndarray
    ) -> dict[str, Any]:
        refuse_infinite(observed, self.time, "the observations")
        usable = wanted & ~np.isnan(observed)
        self._check(usable, "observations")
        covariates = covariates[:, usable].astype(float)
        known = np.isfinite(covariates)
        return {
            "offset": OFFSET_SHARE * np.abs(observed[usable]).mean(dtype=float) or 1.0,
            "covariate_mean": covariates.sum(1, where=known) / np.maximum(known.sum(1), 1),
        }

    def sisters(
        self, observed: np.ndarray, wanted: np.ndarray, mean: np.ndarray, **given: Any
    ) -> dict[str, Any]:
        if given["status"] != Status.OK:
            return {"status": given["status"]}
        present = wanted & ~np.isnan(mean)
        usable = present & ~np.isnan(observed)
        self._check(usable, "observations at steps where there are sisters")
        flow, floor = observed[usable], self.settings.floor
        if floor == "auto":
            floor = None if flow.min() < 0 or given["negative"][wanted].any() else 0.0
        return {
            "n_observed": usable.sum(),
            "n_missing": present.sum() - usable.sum(),
            "floor": np.nan if floor is None else floor,
            "training_maximum": flow.max(),
            "sister_minimum": mean[usable].min(),
            "sister_maximum": mean[usable].max(),
        }


def survey(frame: Frame, settings: Settings, record: xr.DataArray, period: str) -> Survey:
    """Look the train period over. ``record``, all the observations, serves the messages."""
    observed, wanted = frame.observed, frame.wanted
    problems = problem_dims(frame.sisters, observed, wanted)
    covered = ""
    if is_single(record):
        held = record.indexes[TIME][record.notnull().values.ravel()]
        covered = f"; beside the sisters, the observations cover {span(held)}. Choose another"
    surveyor = _Surveyor(settings, frame.time, period, covered)
    own = {"observed": observed, "wanted": wanted, "covariates": frame.covariates}
    first = map_problems(
        surveyor.observations,
        own,
        {"offset": Output(), "covariate_mean": Output({COVARIATE: len(settings.covariates)})},
        problems=[dim for dim in problem_dims(*own.values()) if dim != COVARIATE],
    )
    sisters = summary(frame.sisters, first["status"] != Status.OK, problems)
    facts = map_problems(
        surveyor.sisters,
        {
            "observed": observed,
            "wanted": wanted,
            "mean": sisters["mean"],
            "negative": sisters["negative"],
            "status": first_fault(frame.status, first["status"], sisters["status"]),
        },
        {**dict.fromkeys(_COUNTS, Output(dtype="int32")), **dict.fromkeys(_FLOWS, Output())},
        problems=problems,
        coords=problem_coords(problems, frame.sisters, observed),
    )
    early = {name: first.variables[name] for name in ("offset", "covariate_mean")}
    facts = facts.drop_vars(list(early), errors="ignore").assign(early)
    flows = {**_FLOWS, "offset": "offset of the log and Box-Cox transforms"}
    for names, units in ((_COUNTS, "1"), (flows, settings.units)):
        for name, long_name in names.items():
            facts.variables[name].attrs = describe(long_name, units)
    _warn_of_extreme_levels(_known_counts(facts, frame), settings)
    return Survey(facts, sisters["mean"], first["status"])


def _known_counts(facts: xr.Dataset, frame: Frame) -> np.ndarray:
    """The numbers of observations, or the closest bound on them that needs no computing."""
    if not is_lazy(facts):
        return facts["n_observed"].values
    usable = xr.DataArray(frame.wanted.variable & frame.observed.variable.notnull())
    return np.array([len(frame.time) - frame.first]) if is_lazy(usable) else usable.sum(TIME).values


def _warn_of_extreme_levels(counts: np.ndarray, settings: Settings) -> None:
    """Warn of levels whose ends lie beyond the most extreme error that training can show."""
    enough = counts[counts >= settings.design.fewest_rows]
    levels, _, _ = intervals(settings.design.probabilities)
    extreme = levels[enough.min() * (1 - levels) / 2 < 1 - 1e-9] if enough.size else []
    if len(extreme):
        named = ", ".join(f"{100 * level:g} %" for level in extreme)
        warn(
            f"the level {named} is too extreme for {enough.min()} training observations: less "
            f"than one is expected beyond each end. Train on {round(2 / (1 - extreme[-1]))} or "
            "more, or ask for lower levels (--levels)"
        )
