"""Which option to try next, from the findings and the settings that gave them."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from sistercube.cube.names import LEAD_TIME, STATION
from sistercube.cube.time import Step
from sistercube.plot.maps import grid_dims
from sistercube.report.findings import MUCH_EXTRAPOLATED, Assessment, Remark, extrapolated_share
from sistercube.report.run_files import Run

_ENOUGH_YEARS = 5
#: So many gauges are worth pooling; fewer will do where that is the only way to bands for some.
_ENOUGH_GAUGES, _FEWEST_GAUGES = 10, 5
_REASONS = {
    "forecast": "uses the ensemble's spread, and learns across neighbouring lead times",
    "regional": "learns from all gauges together, and gives bands where there is none",
    "blend": "lets the band follow rain and season, and sets its width on held-out years",
}


class Suggestion(NamedTuple):
    """An error model that suits a run's input better than its own. Its text is a sentence."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"For this input, try --error-model {self.name}: it {self.reason}."


def suggest_error_model(prediction: xr.Dataset, fit: xr.Dataset) -> Suggestion | None:
    """The error model that suits a run's input, unless the run used it already."""
    settings = json.loads(prediction.attrs.get("settings", "{}"))
    trained = np.ravel(fit["n_observed"].values) if "n_observed" in fit else np.zeros(0)
    gauges_needed = _ENOUGH_GAUGES if trained.all() else _FEWEST_GAUGES
    trained = trained[trained > 0]
    bands = prediction["predictive_quantile"]
    if LEAD_TIME in bands.dims:
        name = "forecast"
    elif (STATION in bands.dims or grid_dims(bands)) and len(trained) >= gauges_needed:
        name = "regional"
    else:
        name = "blend"
    step = Step.parse(settings.get("step") or "1 day")
    # The learners need some years to hold out, and more rows than a short monthly record has.
    too_short = len(trained) and np.median(trained) < max(2 * step.per_year, 300)
    is_used = settings.get("error_model") in (name, "forecast", "regional")
    if is_used or (too_short and name != "forecast"):
        return None
    return Suggestion(name, _REASONS[name])


def advise(run: Run, assessment: Assessment) -> list[Remark]:
    """Options and commands to try, the most promising first."""
    summaries, settings = run.summaries, run.settings
    if not (is_verified := summaries.n_scored > 0).any():
        has_band = summaries.n_banded.any() and run.layout.main is not None
        return [Remark("score_later")] if has_band else []
    verified, weak = summaries.select(is_verified), {group.name for group in assessment.weak}
    years = run.layout.years(float(np.median(run.n_trained[is_verified])))
    short = 0 < years < _ENOUGH_YEARS and not run.layout.is_forecast
    suggestion = suggest_error_model(run.prediction, run.fit)
    on_plain_flows = (
        settings.get("error_model") in ("quantile", "linear")
        and settings.get("transform") in (None, "none")
        and not (run.quantity.signed or verified.has_negative.any())
    )
    outside = extrapolated_share(summaries) >= MUCH_EXTRAPOLATED
    options = [
        (suggestion, Remark("error_model", **(suggestion._asdict() if suggestion else {}))),
        (settings.get("model") == "gr4j" and weak & {"DJF", "MAM"}, Remark("snow")),
        (not settings.get("update") and verified.errors_persist.mean() >= 0.5, Remark("update")),
        (on_plain_flows and weak & {"low", "flood"}, Remark("roots")),
        (
            outside or (short and assessment.tone in ("bad", "fair")),
            Remark("train_longer", years=years if short else None),
        ),
        (True, Remark("compare")),
        (run.traces is None and run.has_many and run.has_volumes, Remark("traces")),
    ]
    return [finding for applies, finding in options if applies]
