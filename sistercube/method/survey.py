"""What the training period holds: counts, ranges, the floor, and whether it is enough."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import TIME, describe, is_lazy, problem_dims
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Output, map_problems, problem_coords
from sistercube.cube.time import span
from sistercube.errors import InputError, Status, warn
from sistercube.method.inputs import COVARIATE, Frame, is_single, refuse_infinite
from sistercube.method.mean_sister import summary
from sistercube.method.settings import Settings
from sistercube.method.transforms import OFFSET_SHARE

_COUNTS = {
    "n_observed": "observations that were trained on",
    "n_missing": "missing observations in the train period, which were left out",
}
_FLOWS = {
    "floor": "least predictive quantile; NaN for none",
    "offset": "offset of the log and Box-Cox transforms",
    "training_maximum": "largest observation in training",
    "sister_minimum": "least value of the mean sister in training",
    "sister_maximum": "largest value of the mean sister in training",
}


@dataclass(frozen=True)
class _Surveyor:
    settings: Settings
    time: pd.Index
    period: str
    covered: str

    def check(self, observed: np.ndarray, usable: np.ndarray, what: str) -> None:
        refuse_infinite(observed, self.time, "the observations")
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

    def __call__(
        self, observed: np.ndarray, wanted: np.ndarray, mean: np.ndarray, **given: Any
    ) -> dict[str, Any]:
        if given["status"] != Status.OK:
            return {"status": given["status"]}
        usable = wanted & ~np.isnan(observed)
        self.check(observed, usable, "observations")
        usable &= ~np.isnan(mean)
        self.check(observed, usable, "observations at steps where there are sisters")
        flow, floor = observed[usable].astype(float), self.settings.floor
        if floor == "auto":
            floor = None if flow.min() < 0 or given["negative"][wanted].any() else 0.0
        covariates = given["covariates"][:, usable].astype(float)
        known = np.isfinite(covariates)
        return {
            "n_observed": usable.sum(),
            "n_missing": (wanted & np.isnan(observed) & ~np.isnan(mean)).sum(),
            "floor": np.nan if floor is None else floor,
            "offset": OFFSET_SHARE * np.abs(flow).mean() or 1.0,
            "training_maximum": flow.max(),
            "sister_minimum": mean[usable].min(),
            "sister_maximum": mean[usable].max(),
            "covariate_mean": covariates.sum(1, where=known) / np.maximum(known.sum(1), 1),
        }


def survey(
    frame: Frame, settings: Settings, record: xr.DataArray, period: str
) -> tuple[xr.Dataset, xr.DataArray]:
    """Each problem's facts and status, and the mean sister. ``record`` is all the observations."""
    observed, wanted = frame.observed, frame.wanted
    problems = problem_dims(frame.sisters, observed, wanted)
    covered = ""
    if is_single(record):
        held = record.indexes[TIME][record.notnull().values.ravel()]
        covered = f"; beside the sisters, the observations cover {span(held)}. Choose another"
    surveyor = _Surveyor(settings, frame.time, period, covered)
    usable = xr.DataArray(wanted.variable & observed.variable.notnull())
    if is_single(observed, wanted) and is_lazy(frame.sisters):
        surveyor.check(observed.values.ravel(), usable.values, "observations")
    sisters = summary(frame.sisters, ~usable.any(TIME), problems)
    facts = map_problems(
        surveyor,
        {
            "observed": observed,
            "wanted": wanted,
            "covariates": frame.covariates,
            **{name: sisters[name] for name in ("mean", "negative", "status")},
        },
        {
            **dict.fromkeys(_COUNTS, Output(dtype="int32")),
            **dict.fromkeys(_FLOWS, Output()),
            "covariate_mean": Output({COVARIATE: len(settings.covariates)}),
        },
        problems=problems,
        coords=problem_coords(problems, frame.sisters, observed),
    )
    for names, units in ((_COUNTS, "1"), (_FLOWS, settings.units)):
        for name, long_name in names.items():
            facts.variables[name].attrs = describe(long_name, units)
    # The period's length bounds the number of observations where they cannot be counted yet.
    for counts in (facts["n_observed"], usable.sum(TIME), xr.DataArray(len(frame.time))):
        if not is_lazy(counts):
            warn_of_extreme_levels(counts.values, settings)
            break
    return facts, sisters["mean"]


def warn_of_extreme_levels(counts: np.ndarray, settings: Settings) -> None:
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
