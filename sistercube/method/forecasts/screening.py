"""Notice forecasts and observations that are unlike the training.

The checks of a simulation are given one series along the valid times: at each, the forecast that
was issued last. Members are exchangeable, so absent ones matter only if too few are left.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sistercube.cube.names import LEAD_TIME
from sistercube.cube.problems import Output
from sistercube.cube.time import time_step
from sistercube.error_models.updating import MOST_OVERDUE
from sistercube.method import findings
from sistercube.method.findings import Finding, Flag
from sistercube.method.forecasts.predictors import Predictors
from sistercube.method.mean_sister import SisterSums, summarise_chunk
from sistercube.method.screening import (
    Evidence,
    Usual,
    observations,
    quality_flags,
    scale,
    screen_training,
)
from sistercube.method.screening.evidence import Found, value_range
from sistercube.method.screening.sisters import junk_sisters
from sistercube.method.screening.training_length import extreme_levels, unseen_seasons

#: A junk member lies so many times the training's range from the others, or varies so much more.
_JUNK = 10.0
#: Fewer members than this show no spread.
_FEWEST_MEMBERS = 5
#: The steps before the latest observation in which a spike still moves a band.
_FOLLOWED = 7
#: A `_departure` beyond this, a factor of 8 in flow, is no weather unless training had the like.
_DEPARTURE = 2.1
#: What `screen_archive` keeps for `screen_forecasts`, beside the `findings` and the `usual`.
SCREENING_LAYOUT = {"usual_members": Output(dtype="int32"), "largest_departure": Output()}


def screen_archive(predictors: Predictors, labels: np.ndarray) -> dict[str, Any]:
    """The findings of a train period, and what is usual in it."""
    settings, evidence = predictors.settings, _along_valid_times("train", predictors)
    issues, probabilities = _along_issues("train", predictors), settings.design.probabilities
    found, usual = screen_training(_without_early_years(evidence), probabilities)
    junk = _member_spikes(predictors.members, labels, issues, usual)
    junk = junk or _junk_members(predictors, labels, evidence, usual)
    found = [finding for finding in found if not junk or finding.flag != Flag.SCALE_CHANGE]
    found += [finding for finding, _ in junk]
    pooled = LEAD_TIME in settings.error_model.learns_across
    if not pooled and not _holds(found, Flag.SHORT_TRAINING):
        found += [finding for finding, _ in extreme_levels(issues, probabilities)]
    return {
        "findings": findings.encode(found),
        "usual": usual,
        "usual_members": np.median(predictors.count[predictors.count > 0]),
        "largest_departure": np.fmax.reduce(_departure(predictors, usual), initial=0),
    }


def screen_forecasts(
    predictors: Predictors, labels: np.ndarray, fit: Mapping[str, Any]
) -> dict[str, Any]:
    """The `findings` of the training and of a predict period, and the `quality_flag`."""
    in_training, usual = findings.decode(fit["findings"]), Usual(*fit["usual"])
    evidence, present = _along_valid_times("predict", predictors), predictors.count > 0
    issues = _along_issues("predict", predictors)

    def by_issue(found: list[Found]) -> list[Found]:
        return [(finding, where[:, None] & present) for finding, where in found]

    def by_valid_time(found: list[Found]) -> list[Found]:
        return [(finding, where[predictors.axes.position] & present) for finding, where in found]

    # Each of these faults would set off the checks after it.
    found = (
        by_issue(_member_spikes(predictors.members, labels, issues, usual))
        or by_valid_time(scale.scale_changes_in_prediction(evidence, usual))
        or _followed_spikes(evidence, predictors, usual)
        or by_issue(_departures(issues, predictors, usual, fit["largest_departure"]))
    )
    found += by_issue(_few_members(issues, predictors.count, int(fit["usual_members"])))
    if not _holds(in_training, Flag.SHORT_TRAINING):
        found += by_valid_time(unseen_seasons(evidence, usual))
    flags = quality_flags([(one, where.ravel()) for one, where in found], in_training, present.size)
    return {
        "findings": findings.encode([*in_training, *(finding for finding, _ in found)]),
        "quality_flag": flags.reshape(present.shape) * present,
    }


def _holds(found: list[Finding], flag: Flag) -> bool:
    return any(finding.flag == flag for finding in found)


def _latest_issued(values: np.ndarray, predictors: Predictors) -> np.ndarray:
    """Forecasts (..., issue, lead) over (..., time), from the shortest lead time that has one."""
    axes = predictors.axes
    series = np.full((*values.shape[:-2], len(axes.time)), np.nan)
    for lead in reversed(range(len(axes.lead))):
        present = ~np.isnan(predictors.mean[:, lead])
        series[..., axes.position[present, lead]] = values[..., present, lead]
    return series


def _along_valid_times(period: str, predictors: Predictors) -> Evidence:
    settings, mean = predictors.settings, _latest_issued(predictors.mean, predictors)
    per_year, signed = settings.step.per_year, settings.quantity.signed
    return Evidence(period, predictors.axes.time, per_year, signed, predictors.observed, mean)


def _without_early_years(evidence: Evidence) -> Evidence:
    """Observations before the archive only shape climatology, so only gross ones are looked at."""
    observed = evidence.observed
    early = np.cumsum(~np.isnan(evidence.mean_sister)) == 0
    lowest, highest = value_range(observed[~early])
    gross = np.maximum(observed - highest, lowest - observed) > _JUNK * (highest - lowest)
    return replace(evidence, observed=np.where(early & ~gross, np.nan, observed))


def _along_issues(period: str, predictors: Predictors) -> Evidence:
    """The first lead time as a series."""
    axes = predictors.axes
    per_year = (time_step(axes.issues) or predictors.settings.step).per_year
    observed, signed = predictors.observed[axes.position[:, 0]], predictors.settings.quantity.signed
    return Evidence(period, axes.issues, per_year, signed, observed, predictors.mean[:, 0])


def _junk_members(
    predictors: Predictors, labels: np.ndarray, evidence: Evidence, usual: Usual
) -> list[Found]:
    """A member that is stuck or in other units. Lesser differences are weather."""
    series, wanted = _latest_issued(predictors.members, predictors), ~np.isnan(evidence.mean_sister)
    sums = summarise_chunk(series, False, wanted, evidence.observed, None, evidence.time)
    ensemble = SisterSums(**sums).ensemble(labels)
    return [
        (finding, where)
        for finding, where in junk_sisters(evidence, ensemble, usual._replace(longest_run=np.nan))
        if finding.code == "stuck_sister"
        or (finding.code == "sister_scale" and not 1 / _JUNK < finding.values["ratio"] < _JUNK)
    ]


def _member_spikes(
    members: np.ndarray, labels: np.ndarray, issues: Evidence, usual: Usual
) -> list[Found]:
    """Issues with a member far from the others and from all that was observed."""
    ordered = np.sort(members, axis=0)
    middle = np.maximum(np.count_nonzero(~np.isnan(members), axis=0) - 1, 0) // 2
    median = np.take_along_axis(ordered, middle[None], axis=0)[0]
    width = np.maximum(usual.highest - usual.lowest, np.abs(median - usual.median))
    junk = np.abs(members - median) > _JUNK * width
    if not issues.signed and usual.lowest >= 0:  # A code for missing values, such as −999.
        junk |= members < -usual.deviation
    if not junk.any():
        return []
    issue, member, lead = np.argwhere(junk.transpose(1, 0, 2))[0]
    values = {"sister": labels[member], "value": members[member, issue, lead]}
    return [issues.found("sister_spike", junk.any(axis=(0, 2)), **values)]


def _followed_spikes(evidence: Evidence, predictors: Predictors, usual: Usual) -> list[Found]:
    """Spikes among the observations that update reads, and the bands that read them."""
    if not predictors.settings.update:
        return []
    latest = predictors.latest
    updated = (predictors.overdue < MOST_OVERDUE) & ~np.isnan(predictors.mean)
    oldest = np.maximum(latest - _FOLLOWED, 0)
    ends = np.zeros(len(evidence.time) + 1, int)
    np.add.at(ends, oldest[updated], 1)
    np.add.at(ends, latest[updated] + 1, -1)
    read = np.cumsum(ends)[:-1] > 0
    # An observation that no forecast was valid for is compared with the start of the next one.
    start, mean = np.full(len(read), np.nan), evidence.mean_sister
    start[latest[updated]] = np.broadcast_to(predictors.mean[:, :1], latest.shape)[updated]
    observed = np.where(read, evidence.observed, np.nan)
    seen = replace(evidence, observed=observed, mean_sister=np.where(np.isnan(mean), start, mean))
    found = []
    for finding, where in observations.sensor_spikes(seen, usual):
        passed = np.concatenate([[0], np.cumsum(where)])
        found.append((finding, updated & (passed[latest + 1] > passed[oldest])))
    return found


def _few_members(issues: Evidence, count: np.ndarray, usual_count: int) -> list[Found]:
    few: np.ndarray = (count > 0) & (count < min(_FEWEST_MEMBERS, usual_count / 2))
    if not few.any():
        return []
    values = {"count": count[few].min(), "n_sisters": usual_count}
    return [issues.found("few_members", np.any(few, axis=1), **values)]


def _departure(predictors: Predictors, usual: Usual) -> np.ndarray:
    """How far each issue's latest observation lies outside all its members at all lead times.

    For flows it is a log ratio, and otherwise a number of the observations' deviations.
    """
    members, latest = predictors.members, predictors.latest_observed[:, -1]
    ends = np.array([np.fmin.reduce(members, (0, 2)), np.fmax.reduce(members, (0, 2)), latest])
    if predictors.settings.quantity.signed:
        ends /= usual.deviation or np.nan
    else:
        ends = np.log(np.maximum(ends, 0) + (0.05 * usual.deviation or np.nan))
    return np.maximum(ends[0] - ends[2], ends[2] - ends[1])


def _departures(issues: Evidence, predictors: Predictors, usual: Usual, most: float) -> list[Found]:
    """Forecasts that start on another scale than the gauge, though both may look plausible."""
    apart = _departure(predictors, usual) > max(_DEPARTURE, most + _DEPARTURE / 3)
    if not apart.any():
        return []
    value, sisters = predictors.latest_observed[apart, -1], np.nanmean(predictors.mean[apart])
    return [issues.found("observations_change_scale", apart, value=value.mean(), usual=sisters)]
