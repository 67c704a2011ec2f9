"""Checks of each sister against the others, and against itself in training."""

from collections.abc import Sequence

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
from sistercube.method.screening.evidence import Ensemble, Evidence, Found, Usual, value_range

#: The moments that a fit keeps of each sister.
KEPT = slice(MEAN, ROUGHNESS + 1)
#: A sister may vary so many times more or less than the others: in training, and beyond that later.
_RATIO_IN_TRAINING, _RATIO_LATER = 4.0, 2.5
#: Its mean may differ from theirs by so many deviations.
_SHIFT_IN_TRAINING, _SHIFT_LATER = 10.0, 1.5
#: A spike lies so many times the observations' range from the other sisters.
_SPIKE = 5.0
#: Sisters stand in for the absent ones as they are, if their moments differ by less than this.
_ALIKE = 0.05


def missing_sisters(evidence: Evidence, ensemble: Ensemble) -> list[Found]:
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
    evidence: Evidence, ensemble: Ensemble, usual: Usual, trained: np.ndarray | None = None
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


def _stuck(evidence: Evidence, ensemble: Ensemble, usual: Usual) -> list[Found]:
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


def _spikes(evidence: Evidence, ensemble: Ensemble, usual: Usual) -> list[Found]:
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
    if not typical < usual.deviation * _RATIO_IN_TRAINING or spike.sum() > evidence.month:
        return []
    sister = ensemble.labels[np.nanargmax(ensemble.moments[:, DEVIATION])]
    return [evidence.found("sister_spike", spike, sister=sister, value=extreme[spike.argmax()])]


def _unlike_the_others(
    evidence: Evidence, ensemble: Ensemble, usual: Usual, trained: np.ndarray | None
) -> list[Found]:
    """A sister whose moments stand out, once its own ways in training are allowed for."""
    steps = ensemble.moments[:, COUNT].max()
    own = ensemble.moments[:, KEPT]
    later = trained is not None and not np.isnan(trained).all()
    own = _as_usual(own, trained, usual) if trained is not None and later else own
    compared = np.flatnonzero((ensemble.moments[:, COUNT] >= 0.8 * steps) & ~np.isnan(own[:, 1]))
    if len(compared) < 2:
        return []
    own, moments, scale = own[compared], ensemble.moments[compared], _scale(ensemble.moments, usual)
    mean, deviation, roughness = own.T
    voters = own[:, :2]
    if len(own) == 2 and not np.isnan(usual.median):  # The training's observations break the tie.
        voters = np.vstack([voters, [usual.median, usual.deviation]])
    usual_mean, usual_deviation = np.median(voters, axis=0)
    ratio = _RATIO_LATER if later else _RATIO_IN_TRAINING
    shift = _SHIFT_LATER if later else _SHIFT_IN_TRAINING
    # Sisters differ by any factor in a dry spell or over a few steps, and it does not matter.
    lively = steps >= evidence.month and usual_deviation > scale / 2
    size = np.fmax(max(scale, usual_deviation), abs(usual_mean - usual.sister_mean))
    off = (deviation > ratio * max(usual_deviation, scale / 2)) | (
        np.abs(mean - usual_mean) > shift * size
    )
    off |= lively & (deviation < usual_deviation / ratio)
    if not evidence.signed and usual.lowest >= 0 and usual_mean > usual.sister_mean / 3:
        off |= np.abs(moments[:, MEAN]) < np.median(moments[:, MEAN]) / 100

    def finding(code: str, which: np.ndarray, **values: np.ndarray | float) -> list[Found]:
        k = which.argmax()
        picked = {name: np.broadcast_to(value, len(which))[k] for name, value in values.items()}
        period, sister = ~np.isnan(evidence.mean_sister), ensemble.labels[compared[k]]
        return [evidence.found(code, period, sister=sister, **picked)]

    if off.any():
        rest = np.median(moments[~off] if not off.all() else moments, axis=0)
        times = moments[:, DEVIATION] / rest[DEVIATION] if rest[DEVIATION] else 1.0
        return finding("sister_scale", off, value=moments[:, MEAN], usual=rest[MEAN], ratio=times)
    correlation = np.nan_to_num(moments[:, CORRELATION])
    middle = np.sort(correlation)[len(correlation) // 2]
    if lively and middle > 0.5 and (unrelated := correlation < middle / 3).any():
        return finding("unrelated_sister", unrelated, value=correlation, usual=middle)
    middle = np.sort(roughness)[(len(roughness) - 1) // 2]
    if later and lively and middle > 0 and (noisy := roughness > ratio * middle).any():
        return finding("noisy_sister", noisy, ratio=roughness / middle)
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
