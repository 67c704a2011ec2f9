"""The predictors that tell of a river's errors, at any time step."""

from sistercube.error_models.learning.table import KNOTS
from sistercube.error_models.protocol import Context

# What only forecasts have: the lead time in steps, and two distributions on the transformed scale.
LEAD = "forecast:lead_time"
ENSEMBLE_MEAN, ENSEMBLE_SPREAD = "ensemble:mean", "ensemble:spread"
CLIMATOLOGY_MEAN, CLIMATOLOGY_SPREAD = "climatology:mean", "climatology:spread"
ENSEMBLE_QUANTILES = tuple(f"ensemble:q{p:g}" for p in KNOTS)
CLIMATOLOGY_QUANTILES = tuple(f"climatology:q{p:g}" for p in KNOTS)
OF_ENSEMBLE = (ENSEMBLE_MEAN, ENSEMBLE_SPREAD, *ENSEMBLE_QUANTILES)
OF_CLIMATOLOGY = (CLIMATOLOGY_MEAN, CLIMATOLOGY_SPREAD, *CLIMATOLOGY_QUANTILES)
OF_FORECASTS = (LEAD, *OF_ENSEMBLE, *OF_CLIMATOLOGY)

_DAYS_PER_YEAR = 365.25
_LONGEST_WINDOW = 5000


def _is_coarse(context: Context) -> bool:
    """Monthly records have few rows, and so get few predictors."""
    return context.dated and context.steps_per_year < 30


def windows(operation: str, days: tuple[int, ...], context: Context) -> list[str]:
    """An operation over so many days, in steps. An undated step counts as a day."""
    per_day = context.steps_per_year / _DAYS_PER_YEAR if context.dated else 1
    steps = (min(round(length * per_day), _LONGEST_WINDOW) for length in days)
    return [f"{operation}{count}" for count in steps if count > 1]


def from_sister_and_covariates(context: Context) -> list[str]:
    """How the sister has moved, the season, and the covariates with their recent past."""
    if context.forecasts:  # Issues are few, and a forecast has no past of its own.
        return [ENSEMBLE_SPREAD, CLIMATOLOGY_MEAN, "season", *context.covariates]
    names = ["sister:change", *windows("sister:anomaly", (1, 7, 30, 180), context)]
    if not _is_coarse(context):
        names += ["sister:change:abs", *windows("sister:change:abs:mean", (7,), context)]
        names += windows("sister:mean", (365,), context)
    if context.dated and context.steps_per_year > 1.5:
        names.append("season")
    for name in context.covariates:
        if name == "precipitation":
            names += [f"{name}:sqrt", f"{name}:sqrt:lag1"]
            names += windows(f"{name}:sqrt:mean", (7,), context)
            days = (180,) if _is_coarse(context) else (1, 3, 20, 60, 180)
            names += windows(f"{name}:mean", days, context)
        else:
            names += [name, *windows(f"{name}:mean", (7, 30), context)]
    return list(dict.fromkeys(names))


def for_many_rivers(context: Context) -> list[str]:
    """Those of one river and a longer past, which only the rows of many rivers can make use of."""
    names = from_sister_and_covariates(context)
    if _is_coarse(context):
        return names
    names += ["sister:change:lag1", *windows("sister:anomaly", (3, 90), context)]
    for name in context.covariates:
        if name == "precipitation":
            names += [f"{name}:sqrt:lag2", f"{name}:sqrt:lag3"]
            names += windows(f"{name}:mean", (10, 365), context)
        elif name == "temperature":
            names += [f"{name}:lag1", *windows(f"{name}:mean", (3, 90, 180), context)]
    return list(dict.fromkeys(names))


def from_observations(context: Context) -> list[str]:
    """The latest known error and observation, and how they have moved."""
    names = ["error", "observed", "error:abs"]
    if context.forecasts:
        return [*names, "observed:change", *windows("observed:anomaly", (30,), context)]
    if _is_coarse(context):
        return [*names, *windows("error:mean", (365,), context)]
    names += ["error:change", "observed:change", "observed:change:abs"]
    for operation, days in (
        ("error:mean", 30),
        ("error:anomaly", 7),
        ("error:change:abs:mean", 7),
        ("observed:change:abs:mean", 7),
    ):
        names += windows(operation, (days,), context)
    return names
