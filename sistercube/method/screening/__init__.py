"""Notice input that is unlike the training. The checks take one problem's plain arrays.

They change no value. Each gives a `Finding` and the steps at which it was made.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sistercube.kernels.sister_moments import DEVIATION, MEAN
from sistercube.method.findings import Finding, Flag
from sistercube.method.screening import observations, scale, sisters, training_length
from sistercube.method.screening.evidence import Evidence, Found, SistersInBrief, Usual, value_range

__all__ = [
    "Evidence",
    "SistersInBrief",
    "Usual",
    "quality_flags",
    "screen_prediction",
    "screen_training",
]


def screen_training(
    evidence: Evidence, probabilities: np.ndarray, ensemble: SistersInBrief | None = None
) -> tuple[list[Finding], Usual]:
    """The findings of a train period, and what is usual in it, absurd observations aside."""
    found = scale.scale_changes_in_training(evidence) or observations.absurd_in_training(evidence)
    sound = evidence
    if found and found[0][0].flag == Flag.ABSURD_OBSERVATION:
        sound = replace(evidence, observed=np.where(found[0][1], np.nan, evidence.observed))
    usual = _usual(sound, ensemble)
    if ensemble is not None:
        junk = sisters.junk_sisters(sound, ensemble, usual._replace(longest_run=np.nan))
        found = _without_consequences(junk, found) + sisters.missing_sisters(evidence, ensemble)
    found += training_length.extreme_levels(evidence, probabilities)
    return [finding for finding, _ in found], usual


def screen_prediction(
    evidence: Evidence,
    usual: Usual,
    *,
    followed: Evidence | None = None,
    ensemble: SistersInBrief | None = None,
    trained: np.ndarray | None = None,
    absent: Sequence[str] = (),
) -> list[Found]:
    """The findings of a predict period.

    With update, ``followed`` holds the observations that it sees, which start before the period.
    ``trained`` (sister, moment) holds the given sisters' kept moments, NaN where unknown, and
    ``absent`` names those of the training that are not given.
    """
    found = scale.scale_changes_in_prediction(evidence, usual)
    if ensemble is not None and trained is not None:
        found = _without_consequences(
            sisters.junk_sisters(evidence, ensemble, usual, trained), found
        )
    if not found and followed is not None:
        found = observations.sensor_spikes(followed, usual)
    elif not found and not np.isnan(evidence.observed).all():
        found = observations.absurd_in_prediction(evidence, usual)
    if ensemble is not None and trained is not None:
        found += sisters.missing_sisters(evidence, ensemble)
        found += sisters.absent_sisters(evidence, absent, trained, usual)
    return found + training_length.unseen_seasons(evidence, usual)


def quality_flags(found: Sequence[Found], in_training: Sequence[Finding], steps: int) -> np.ndarray:
    """The `quality_flag` of each step. What spoils the training bears on every band."""
    flags = np.zeros(steps, "int8")
    for finding in in_training:
        flags |= np.int8(finding.flag & ~Flag.MISSING_SISTER)
    for finding, where in found:
        flags[where] |= np.int8(finding.flag)
    return flags


def _without_consequences(junk: list[Found], others: list[Found]) -> list[Found]:
    """A junk sister moves the mean sister, which is then no news."""
    return junk + [one for one in others if not junk or one[0].flag != Flag.SCALE_CHANGE]


def _usual(evidence: Evidence, ensemble: SistersInBrief | None) -> Usual:
    error = evidence.mean_sister - evidence.observed
    observed = np.sort(evidence.observed[~np.isnan(error)])
    changes = np.sort(np.abs(np.diff(error[~np.isnan(error)])))
    mean_sister = evidence.mean_sister[~np.isnan(error)]
    mean, deviation = mean_sister.mean(), mean_sister.std()
    if ensemble is not None:
        mean, deviation = np.nanmean(ensemble.moments[:, [MEAN, DEVIATION]], axis=0)
    run = sisters.longest_run(evidence.mean_sister)
    return Usual(
        years=len(observed) / evidence.steps_per_year,
        months=training_length.months_seen(evidence),
        median=observed[len(observed) // 2],
        deviation=observed.std(),
        lowest=observed[0],
        highest=observed[-1],
        largest_error=value_range(np.abs(error))[1],
        error_change=changes[-1 - len(changes) // 100],
        sister_median=np.median(mean_sister),
        sister_mean=mean,
        sister_deviation=deviation,
        longest_run=run.stop - run.start,
        **scale.usual_scales(evidence),
    )
