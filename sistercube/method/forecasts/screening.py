"""Notice forecasts and observations that are unlike the training.

The checks of a simulation are given one series along the valid times: at each, the forecast that
was issued last. Members are exchangeable, so absent ones matter only if too few are left.
"""

from dataclasses import replace

import numpy as np

from sistercube.cube.names import LEAD_TIME
from sistercube.cube.time import time_step
from sistercube.error_models.updating import MOST_OVERDUE
from sistercube.method.findings import Finding, Flag
from sistercube.method.forecasts.archive import Axes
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
from sistercube.method.screening.evidence import Found
from sistercube.method.screening.training_length import extreme_levels, unseen_seasons

#: A member is junk if it lies so many times the training's range from the median member.
_JUNK = 10.0
#: Fewer members than this show no spread.
_FEWEST_MEMBERS = 5
#: The steps before the latest observation in which a spike still moves a band.
_FOLLOWED = 7


def screen_archive(
    members: np.ndarray, labels: np.ndarray, predictors: Predictors
) -> tuple[list[Finding], Usual]:
    """The findings of a train period, and what is usual in it."""
    settings, axes = predictors.settings, predictors.axes
    evidence = _along_valid_times("train", predictors)
    series = _latest_issued(members, predictors)
    wanted = ~np.isnan(evidence.mean_sister)
    sums = summarise_chunk(series, False, wanted, evidence.observed, None, axes.time)
    probabilities = settings.design.probabilities
    found, usual = screen_training(evidence, probabilities, SisterSums(**sums).ensemble(labels))
    found = [finding for finding in found if finding.flag != Flag.MISSING_SISTER]
    issues, flags = _along_issues("train", predictors), {finding.flag for finding in found}
    more = [] if Flag.JUNK_SISTER in flags else _junk_members(members, labels, issues, usual)
    if LEAD_TIME not in settings.error_model.learns_across and Flag.SHORT_TRAINING not in flags:
        more += extreme_levels(issues, probabilities)
    return found + [finding for finding, _ in more], usual


def screen_forecasts(
    members: np.ndarray,
    labels: np.ndarray,
    predictors: Predictors,
    usual: Usual,
    usual_count: int,
    in_training: list[Finding],
) -> tuple[list[Finding], np.ndarray]:
    """The findings of the training and of a predict period, and the flags (issue, lead)."""
    axes, present = predictors.axes, ~np.isnan(predictors.mean)
    evidence, issues = (
        _along_valid_times("predict", predictors),
        _along_issues("predict", predictors),
    )
    by_issue = _junk_members(members, labels, issues, usual)
    count = np.count_nonzero(~np.isnan(members), axis=0)
    few = present & (count < min(_FEWEST_MEMBERS, usual_count / 2))
    if few.any():
        values = {"count": count[few].min(), "n_sisters": usual_count}
        by_issue.append(issues.found("few_members", few.any(axis=1), **values))
    found = [(finding, where[:, None] & present) for finding, where in by_issue]

    by_time = [] if by_issue else scale.scale_changes_in_prediction(evidence, usual)
    if not any(finding.flag == Flag.SHORT_TRAINING for finding in in_training):
        by_time += unseen_seasons(evidence, usual)
    found += [(finding, where[axes.position] & present) for finding, where in by_time]
    if predictors.settings.update and not any(one.flag == Flag.SCALE_CHANGE for one, _ in found):
        found += _followed_spikes(evidence, predictors, usual)
    flags = quality_flags([(one, where.ravel()) for one, where in found], in_training, present.size)
    return [*in_training, *(finding for finding, _ in found)], flags.reshape(
        present.shape
    ) * present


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


def _along_issues(period: str, predictors: Predictors) -> Evidence:
    """The first lead time as a series."""
    axes: Axes = predictors.axes
    per_year = (time_step(axes.issues) or predictors.settings.step).per_year
    observed, signed = predictors.observed[axes.position[:, 0]], predictors.settings.quantity.signed
    return Evidence(period, axes.issues, per_year, signed, observed, predictors.mean[:, 0])


def _junk_members(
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
