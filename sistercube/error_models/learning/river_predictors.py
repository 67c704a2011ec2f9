"""The predictors that tell of a river's errors, at any time step."""

from sistercube.error_models.protocol import Context

_DAYS_PER_YEAR = 365.25
_LONGEST_WINDOW = 5000


def _is_coarse(context: Context) -> bool:
    """Monthly records have few rows, and so get few predictors."""
    return context.dated and context.steps_per_year < 30


def _windows(operation: str, days: tuple[int, ...], context: Context) -> list[str]:
    """An operation over so many days, in steps. An undated step counts as a day."""
    per_day = context.steps_per_year / _DAYS_PER_YEAR if context.dated else 1
    steps = (min(round(length * per_day), _LONGEST_WINDOW) for length in days)
    return [f"{operation}{count}" for count in steps if count > 1]


def from_sister_and_covariates(context: Context) -> list[str]:
    """How the sister has moved, the season, and the covariates with their recent past."""
    names = ["sister:change", *_windows("sister:anomaly", (1, 7, 30, 180), context)]
    if not _is_coarse(context):
        names += ["sister:change:abs", *_windows("sister:change:abs:mean", (7,), context)]
        names += _windows("sister:mean", (365,), context)
    if context.dated and context.steps_per_year > 1.5:
        names.append("season")
    for name in context.covariates:
        if name == "precipitation":
            names += [f"{name}:sqrt", f"{name}:sqrt:lag1"]
            names += _windows(f"{name}:sqrt:mean", (7,), context)
            days = (180,) if _is_coarse(context) else (1, 3, 20, 60, 180)
            names += _windows(f"{name}:mean", days, context)
        else:
            names += [name, *_windows(f"{name}:mean", (7, 30), context)]
    return list(dict.fromkeys(names))


def from_observations(context: Context) -> list[str]:
    """The latest known error and observation, and how they have moved."""
    names = ["error", "observed", "error:abs"]
    if _is_coarse(context):
        return [*names, *_windows("error:mean", (365,), context)]
    names += ["error:change", "observed:change", "observed:change:abs"]
    for operation, days in (
        ("error:mean", 30),
        ("error:anomaly", 7),
        ("error:change:abs:mean", 7),
        ("observed:change:abs:mean", 7),
    ):
        names += _windows(operation, (days,), context)
    return names
