"""What the mean sister tells of a predict period: what is amiss, and how likely a dry river is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.names import TIME
from sistercube.cube.problems import Output, first_outcome, map_problems
from sistercube.error_models.updating import MOST_OVERDUE, is_error_predictor, latest_known
from sistercube.errors import Status
from sistercube.method import findings
from sistercube.method.dry import DRY_LAYOUT, dry_probability
from sistercube.method.findings import Finding, Flag
from sistercube.method.inputs import PeriodData, ProblemData, TimeAxis
from sistercube.method.matching import MatchedFit
from sistercube.method.mean_sister import SisterSummary, SisterSums
from sistercube.method.predictors import reach
from sistercube.method.screening import Usual, quality_flags, screen_prediction
from sistercube.method.screening.evidence import Found
from sistercube.method.screening.sisters import are_alike
from sistercube.method.settings import Settings
from sistercube.method.training_summary import dry_predictors, evidence_of

#: The time axis of a `PeriodData`, where it meets the period's own in one task.
ALL_STEPS = "time with look-back"


def summarise_prediction(
    data: PeriodData,
    settings: Settings,
    fit: MatchedFit,
    sisters: SisterSummary,
    observed: xr.DataArray | None,
    problems: Sequence[str],
) -> xr.Dataset:
    """Each problem's `findings`, `quality_flag`, `dry_probability` and `restored` mean sister.

    The `status` and `message` cover all that came before.
    ``observed`` are observations that are only looked over, as the fit does not update.
    """
    facts, steps = fit.facts, len(data.axis.time)
    own = {TIME: steps - data.axis.first}
    outcome = first_outcome(data.outcome, facts, sisters.dataset)
    summary = map_problems(
        _Summariser(settings, data.axis, data.labels, fit.absent),
        {
            "data": data.fields(facts),
            "sisters": sisters.fields(),
            "status": outcome["status"],
            "observed": data.observed if observed is None else observed,
            "floor": facts["floor"],
            "dry_state": {name: facts[name] for name in DRY_LAYOUT if name in facts},
            "trained": fit.sister_moments,
            "usual": facts.get("usual"),
            "in_training": facts.get("findings"),
        },
        {
            "findings": Output(dtype=object, fill=""),
            "quality_flag": Output(own, "int8"),
            "dry_probability": Output(own),
            "restored": Output({ALL_STEPS: steps}),
        },
        problems=problems,
        explain=True,
    )
    added = first_outcome(outcome, summary)
    added["findings"] = findings.with_warnings(summary["findings"], "predict", settings.units)
    return summary.assign({name: array.variable for name, array in added.items()})


@dataclass(frozen=True)
class _Summariser:
    settings: Settings
    axis: TimeAxis
    labels: np.ndarray
    absent: Sequence[str]

    def __call__(
        self,
        data: ProblemData,
        sisters: SisterSums,
        status: int,
        observed: np.ndarray,
        floor: float,
        dry_state: Mapping[str, Any],
        trained: np.ndarray,
        usual: np.ndarray | None,
        in_training: str | None,
    ) -> dict[str, Any]:
        settings, axis = self.settings, self.axis
        if status != Status.OK or not (data.wanted & (sisters.sums[1] > 0)).any():
            return {}
        known = Usual() if usual is None else Usual(*usual)
        mean = _restored(sisters, known, floor) if settings.shared_error_quantiles else sisters.mean
        found = self._screen(mean, observed, data, sisters, trained, known)
        earlier = findings.decode(in_training)
        found = [one for one in found if not _is_known(one[0], earlier)]
        dry = dry_probability(dry_state, dry_predictors(mean, data, axis, settings))
        return {
            "findings": findings.encode([*earlier, *(finding for finding, _ in found)]),
            "quality_flag": quality_flags(found, earlier, len(mean))[axis.first :],
            "dry_probability": dry[axis.first :],
            "restored": mean,
        }

    def _screen(
        self,
        mean: np.ndarray,
        observed: np.ndarray,
        data: ProblemData,
        sisters: SisterSums,
        trained: np.ndarray,
        usual: Usual,
    ) -> list[Found]:
        settings, axis = self.settings, self.axis
        evidence = evidence_of("predict", mean, observed, data.wanted, axis, settings)
        ensemble = sisters.ensemble(self.labels)
        given: dict[str, Any] = {"ensemble": ensemble, "trained": trained, "absent": self.absent}
        if not settings.update:
            return screen_prediction(evidence, usual, **given)
        # A band reads the observations from `oldest` to `latest`.
        latest, overdue = latest_known(observed - mean, axis.number, axis.number - data.lag)
        updated = data.wanted & (overdue < MOST_OVERDUE)
        names = [name for name in settings.predictors if is_error_predictor(name)]
        oldest = np.maximum(latest - (reach(names, 0) - MOST_OVERDUE), 0)
        steps = np.arange(len(mean))
        # Two steps more show whether the first of them is a spike.
        seen = steps >= oldest[updated].min(initial=len(mean)) - 2
        seen &= steps <= latest[updated].max(initial=-1)
        followed = evidence_of("predict", mean, observed, seen, axis, settings)
        found = []
        for finding, where in screen_prediction(evidence, usual, followed=followed, **given):
            if finding.flag == Flag.SENSOR_SPIKE:
                passed = np.concatenate([[0], np.cumsum(where)])
                where = updated & (passed[latest + 1] > passed[oldest])
            found += [(finding, where)] if where.any() else []
        return found


def _is_known(finding: Finding, in_training: Sequence[Finding]) -> bool:
    """Whether the training has told of it already, and flags every step for it."""
    if finding.flag == Flag.SHORT_TRAINING:
        return any(one.flag == Flag.SHORT_TRAINING for one in in_training)
    if finding.flag != Flag.JUNK_SISTER or finding.code == "sister_spike":
        return False
    # A sister that was junk then has no sound moments to be compared with.
    junk = [one.values["sister"] for one in in_training if one.flag == Flag.JUNK_SISTER]
    return finding.values["sister"] in junk


def _restored(sisters: SisterSums, usual: Usual, floor: float) -> np.ndarray:
    """The mean sister as it would be with all the sisters of the training.

    An error model of the mean has learnt that mean's bias. Where some sisters are missing, the
    mean of the others is shifted and stretched to the mean and deviation that all had then.
    """
    mean, deviation = sisters.trained_moments
    unlike = (deviation > 0) & ~are_alike(mean, deviation, usual) & (usual.sister_deviation > 0)
    stretch = usual.sister_deviation / np.where(unlike, deviation, np.nan)
    restored = np.fmax(usual.sister_mean + (sisters.mean - mean) * stretch, floor)
    return np.where(unlike, restored, sisters.mean)
