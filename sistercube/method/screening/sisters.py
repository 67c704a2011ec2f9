"""Checks of each sister against the others, and against itself in training."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sistercube.kernels.sister_moments import (
    CORRELATION,
    COUNT,
    DEVIATION,
    MEAN,
    ROUGHNESS,
    RUN_LENGTH,
    RUN_START,
    SHORTEST_RUN,
)
from sistercube.method.screening.evidence import Evidence, Found, SistersInBrief, Usual, value_range

#: The moments that a fit keeps of each sister.
KEPT = slice(MEAN, ROUGHNESS + 1)
#: A spike lies so many times the observations' range from the other sisters.
_SPIKE = 5.0
#: Sisters stand in for the absent ones as they are, if their moments differ by less than this.
_ALIKE = 0.05


class _Tolerance(NamedTuple):
    """By what ``ratio`` a sister's deviation may differ, and by how many deviations its mean."""

    ratio: float
    shift: float


#: In training, models may differ much. Later, only a change against the others counts.
_IN_TRAINING, _LATER = _Tolerance(4, 10), _Tolerance(2.5, 1.5)


def missing_sisters(evidence: Evidence, ensemble: SistersInBrief) -> list[Found]:
    """Steps at which some sisters are NaN."""
    n_sisters = len(ensemble.labels)
    short = ~np.isnan(evidence.mean_sister) & (ensemble.count < n_sisters)
    if not short.any():
        return []
    sister = ensemble.labels[ensemble.moments[:, COUNT].argmin()]
    return [evidence.found("missing_sister", short, sister=sister, n_sisters=n_sisters)]


def absent_sisters(
    evidence: Evidence, absent: Sequence[str], trained: np.ndarray, usual: Usual
) -> list[Found]:
    """Sisters of the training that were left out, unless those given make up for them."""
    known = trained[~np.isnan(trained[:, 0])]
    if not len(absent) or (len(known) and are_alike(known[:, 0].mean(), known[:, 1].mean(), usual)):
        return []
    values = {"sister": absent[0], "absent": len(absent), "n_sisters": len(absent) + len(trained)}
    return [evidence.found("absent_sister", ~np.isnan(evidence.mean_sister), **values)]


def are_alike(mean: np.ndarray, deviation: np.ndarray, usual: Usual) -> np.ndarray:
    """Whether some of the sisters had in training about the moments of all."""
    difference = np.abs(mean - usual.sister_mean) + np.abs(deviation - usual.sister_deviation)
    return difference <= _ALIKE * usual.sister_deviation


def longest_run(values: np.ndarray) -> slice:
    """The longest run of equal values."""
    edges = np.concatenate([[0], 1 + np.flatnonzero(values[1:] != values[:-1]), [len(values)]])
    longest = np.diff(edges).argmax()
    return slice(edges[longest], edges[longest + 1])


def junk_sisters(
    evidence: Evidence, ensemble: SistersInBrief, usual: Usual, trained: np.ndarray | None = None
) -> list[Found]:
    """The first kind of junk that any sister shows. ``trained`` holds their `KEPT` moments."""
    if len(ensemble.labels) > 1:
        found = _stuck(evidence, ensemble, usual) or _spikes(evidence, ensemble, usual)
        found = found or _unlike_the_others(evidence, ensemble, usual, trained)
        if found or trained is None:
            return found
    run = longest_run(evidence.mean_sister)
    if run.stop - run.start > np.maximum(evidence.month, 4 * usual.longest_run):
        steps = _mask(evidence, run)
        return [evidence.found("stuck_sister", steps, sister=ensemble.labels[0])]
    return []


def _stuck(evidence: Evidence, ensemble: SistersInBrief, usual: Usual) -> list[Found]:
    """A sister that stands still while the others move."""
    moments, mean = ensemble.moments, evidence.mean_sister
    steps = moments[:, COUNT].max()
    long = moments[:, RUN_LENGTH] >= max(min(evidence.month, steps / 2), SHORTEST_RUN)
    for k in np.flatnonzero(long):
        start, length = moments[k, [RUN_START, RUN_LENGTH]].astype(int)
        run = slice(start, start + length)
        # In a dry spell, one model may miss a small flood that the others have.
        needed = (0.5 if length > steps / 2 else 2) * _scale(moments, usual)
        if np.ptp(value_range(mean[run])) > needed:
            return [evidence.found("stuck_sister", _mask(evidence, run), sister=ensemble.labels[k])]
    return []


def _spikes(evidence: Evidence, ensemble: SistersInBrief, usual: Usual) -> list[Found]:
    """A few steps at which one sister is far from the mean of the others."""
    mean, count = evidence.mean_sister, np.where(ensemble.count > 1, ensemble.count, np.nan)
    extreme = np.where(
        ensemble.largest - mean >= mean - ensemble.least, ensemble.largest, ensemble.least
    )
    if len(ensemble.labels) == 2:  # Their mean lies half way, and does not tell which is off.
        higher = ensemble.largest - usual.median >= usual.median - ensemble.least
        extreme = np.where(higher, ensemble.largest, ensemble.least)
    others = mean + (mean - np.where(count > 1, extreme, np.nan)) / (count - 1)
    width = np.maximum(usual.highest - usual.lowest, np.abs(others - usual.median))
    spike = np.abs(extreme - others) > _SPIKE * width
    typical = np.median(np.abs(extreme - others)[~np.isnan(others)]) if spike.any() else np.nan
    if not typical < usual.deviation * _IN_TRAINING.ratio or spike.sum() > evidence.month:
        return []
    sister = ensemble.labels[np.nanargmax(ensemble.moments[:, DEVIATION])]
    return [evidence.found("sister_spike", spike, sister=sister, value=extreme[spike.argmax()])]


def _unlike_the_others(
    evidence: Evidence, ensemble: SistersInBrief, usual: Usual, trained: np.ndarray | None
) -> list[Found]:
    """A sister whose moments stand out, once its own ways in training are allowed for."""
    moments, steps = ensemble.moments, ensemble.moments[:, COUNT].max()
    own, tolerance = moments[:, KEPT], _IN_TRAINING
    if trained is not None and not np.isnan(trained).all():
        own, tolerance = _as_usual(own, trained, usual), _LATER
    compared = (moments[:, COUNT] >= 0.8 * steps) & ~np.isnan(own[:, 1])
    if compared.sum() < 2:
        return []
    own, moments, labels = own[compared], moments[compared], ensemble.labels[compared]
    voters = own[:, :2]
    if len(own) == 2 and not np.isnan(usual.median):  # The training's observations break the tie.
        voters = np.vstack([voters, [usual.median, usual.deviation]])
    (mean, deviation), scale = np.median(voters, axis=0), _scale(moments, usual)
    # Sisters differ by any factor in a dry spell or over a few steps, and it does not matter.
    lively = steps >= evidence.month and deviation > scale / 2

    def name(code: str, k: np.integer, **values: float) -> list[Found]:
        return [evidence.found(code, ~np.isnan(evidence.mean_sister), sister=labels[k], **values)]

    size = np.fmax(max(scale, deviation), abs(mean - usual.sister_mean))
    off = np.abs(own[:, 0] - mean) > tolerance.shift * size
    off |= own[:, 1] > tolerance.ratio * max(deviation, scale / 2)
    off |= lively & (own[:, 1] < deviation / tolerance.ratio)
    if not evidence.signed and usual.lowest >= 0 and mean > usual.sister_mean / 3:
        off |= moments[:, MEAN] < np.median(moments[:, MEAN]) / 100
    if off.any():
        k, rest = off.argmax(), np.median(moments if off.all() else moments[~off], axis=0)
        ratio = moments[k, DEVIATION] / rest[DEVIATION] if rest[DEVIATION] else 1.0
        return name("sister_scale", k, value=moments[k, MEAN], usual=rest[MEAN], ratio=ratio)

    correlation = np.nan_to_num(moments[:, CORRELATION])
    k, middle = correlation.argmin(), np.sort(correlation)[len(own) // 2]
    if lively and middle > 0.5 and correlation[k] < middle / 3:
        return name("unrelated_sister", k, value=correlation[k], usual=middle)

    k, middle = np.nan_to_num(own[:, 2]).argmax(), np.sort(own[:, 2])[(len(own) - 1) // 2]
    if tolerance is _LATER and lively and own[k, 2] > tolerance.ratio * middle > 0:
        return name("noisy_sister", k, ratio=own[k, 2] / middle)
    return []


def _as_usual(moments: np.ndarray, trained: np.ndarray, usual: Usual) -> np.ndarray:
    """Moments as they would be if each sister had been the average one in training."""
    known = trained[~np.isnan(trained[:, 0])]
    mean, deviation, roughness = np.where(np.isnan(trained), np.median(known, axis=0), trained).T
    factor = usual.sister_deviation / np.where(deviation > 0, deviation, np.nan)
    return np.column_stack(
        [
            usual.sister_mean + (moments[:, 0] - mean) * factor,
            moments[:, 1] * factor,
            moments[:, 2] / np.where(roughness > 0, roughness, np.nan),
        ]
    )


def _scale(moments: np.ndarray, usual: Usual) -> float:
    """How much the series varies: by the training's observations, or else by the sisters."""
    return usual.deviation if usual.deviation > 0 else np.nanmedian(moments[:, DEVIATION])


def _mask(evidence: Evidence, run: slice) -> np.ndarray:
    steps = np.zeros(len(evidence.time), bool)
    steps[run] = True
    return steps
