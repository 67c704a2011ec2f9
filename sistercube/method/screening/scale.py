"""Checks for a change of scale: other units, another datum, or a new rating from some day on.

Flows are compared as ratios. Signed quantities are compared as differences, in units of their own
range, so that no datum matters.
"""

from dataclasses import dataclass

import numpy as np

from sistercube.method.screening.evidence import Evidence, Found, Usual, shifted, value_range

#: Flows below these shares of the mean count as alike: of sisters, and against observations.
_TRICKLE, _LOW_FLOW = 1e-3, 0.05
#: Two stretches are apart if their means differ by so many deviations of their monthly values.
_APART_FOR_A_YEAR, _APART_FOR_MONTHS = 3.5, 6.0
#: And flows must differ by these factors.
_FACTOR_FOR_A_YEAR, _FACTOR_FOR_MONTHS = 2.0, 5.0
#: The sisters' fall in one step is so many times the steepest in training.
_FALL = 2.5


@dataclass(frozen=True)
class _Margin:
    """How far beyond its range in training a mean may lie: two factors, and a share of a range."""

    up: float
    down: float
    share: float


_STEP, _MONTH, _YEAR = _Margin(8, 40, 6), _Margin(5, 12, 2), _Margin(3, 5, 0.75)
_DISAGREEMENT = _Margin(5, 5, 2)


def usual_scales(evidence: Evidence) -> dict[str, float]:
    """The fields of `Usual` that `scale_changes_in_prediction` compares with."""
    sister = evidence.mean_sister
    scales = {}
    for name, steps in _windows(evidence).items():
        scales[f"{name}_low"], scales[f"{name}_high"] = value_range(_running_mean(sister, steps))
    size = _flow_size(evidence.signed, scales["month_low"], scales["month_high"])
    monthly = _running_mean(disagreement(evidence, size), evidence.month)
    scales["disagreement_low"], scales["disagreement_high"] = value_range(monthly)
    scales["steepest_fall"] = value_range(_falls(sister, size))[1]
    return scales


def disagreement(evidence: Evidence, size: float | None) -> np.ndarray:
    """Observations against the mean sister: a log ratio for flows of that size, or a difference."""
    if size is None:
        return evidence.observed - evidence.mean_sister
    return _log(evidence.observed, _LOW_FLOW * size) - _log(evidence.mean_sister, _LOW_FLOW * size)


def scale_changes_in_training(evidence: Evidence) -> list[Found]:
    """A stretch in which the observations, the sisters or both are on another scale."""
    observed, sister = evidence.observed, evidence.mean_sister
    steps = np.flatnonzero(~np.isnan(observed + sister))
    month = max(evidence.month, len(steps) // 240)
    if len(steps) < 6 * month:
        return []
    months = steps[: len(steps) // month * month].reshape(-1, month)
    # The quartile is a size that holds even where most of the record is on too large a scale.
    means = np.sort(sister[months].mean(axis=1))
    size = _flow_size(evidence.signed, means[0], 4 * means[len(means) // 4])
    year = max(round(evidence.steps_per_year / month), 12)
    against = _odd_stretch(disagreement(evidence, size), months, year, size is not None)
    # Seasons and droughts move the sisters themselves, so only a stark change counts.
    own = sister if size is None else _log(sister, _LOW_FLOW * size) / 2
    alone = _odd_stretch(own, months, len(months), size is not None)
    if alone is not None:
        return [
            _sisters_change(evidence, "sisters_change_scale", alone, np.nanmean(sister[~alone]))
        ]
    return [] if against is None else [_observations_change(evidence, against)]


def scale_changes_in_prediction(evidence: Evidence, usual: Usual) -> list[Found]:
    """A stretch in which the sisters, or the observations against them, leave the training's."""
    size = _flow_size(evidence.signed, usual.month_low, usual.month_high)
    return _sisters_beyond(evidence, usual, size) or _observations_beyond(evidence, usual, size)


def _sisters_beyond(evidence: Evidence, usual: Usual, size: float | None) -> list[Found]:
    sister = held = evidence.mean_sister
    side = np.zeros(len(sister))
    limits = _limits(usual, size)
    for window, (low, high) in zip(_windows(evidence).values(), limits, strict=True):
        side = np.where(side, side, _side(_running_mean(held, window), low, high, window))
        held = np.clip(sister, *limits[0])  # So that one wild step does not make a wild month.
    falls = _falls(sister, size)
    fallen = falls > _FALL * usual.steepest_fall
    # A sudden fall dates a change best, unless it only ends one.
    if side.any() and not (fallen.any() and (side <= 0).all()):
        anomaly = sister - usual.sister_median
        if size is not None:
            anomaly = _log(sister, _TRICKLE * size) - _log(usual.sister_median, _TRICKLE * size)
        stretch = _delimited(anomaly, side)
    elif fallen.any():
        # The change ends with a step back up of about its size. Later on, a flood might be one.
        first, steps = int(fallen.argmax()), np.arange(len(sister))
        month = slice(first, first + evidence.month)
        before = shifted(sister, 1)[month]
        back = np.flatnonzero(sister[month] > np.abs(before) * falls[first] / 1.5)
        stretch = (steps >= first) & (steps < (first + back[0] if back.size else len(steps)))
    else:
        return []
    return [_sisters_change(evidence, "sisters_beyond_training", stretch, usual.sister_mean)]


def _limits(usual: Usual, size: float | None) -> list[tuple[float, float]]:
    """The range that the mean sister may take over a step, a month and a year."""
    # A short training has not seen all seasons, or both wet and dry years.
    seasons, years = _slack(usual), 1 if usual.years >= 2.99 else 2
    months = usual.month_high - usual.month_low
    limits = []
    for low, high, width, margin, slack in (
        (usual.step_low, usual.step_high, usual.step_high - usual.step_low, _STEP, seasons),
        (usual.month_low, usual.month_high, months, _MONTH, seasons),
        (usual.year_low, usual.year_high, months, _YEAR, years),
    ):
        if size is None:
            limits.append((low - slack * margin.share * width, high + slack * margin.share * width))
            continue
        trickle = _TRICKLE * size
        least, most = (low + trickle) / (slack * margin.down) - trickle, high * slack * margin.up
        if margin is _YEAR:  # A river whose years differ much may have still drier and wetter ones.
            spread = min(high / (low + trickle), 100)
            least, most = min(least, low / spread), max(most, high * np.sqrt(spread))
        limits.append((least if least > 0 else -np.inf, most))
    return limits


def _slack(usual: Usual) -> int:
    return 1 if usual.years >= 0.99 else 3


def _observations_beyond(evidence: Evidence, usual: Usual, size: float | None) -> list[Found]:
    if np.isnan(evidence.observed).all():
        return []
    against = disagreement(evidence, size)
    low, high = usual.disagreement_low, usual.disagreement_high
    margin, slack = _DISAGREEMENT, _slack(usual)
    allowed = slack * margin.share * (high - low) if size is None else np.log(slack * margin.up)
    # Most of a month's steps must be beyond, so that one absurd value does not count for a month.
    beyond = np.where(np.isnan(against), np.nan, _side(against, low - allowed, high + allowed, 1))
    side = _side(_running_mean(beyond, evidence.month), -0.5, 0.5, evidence.month)
    if not side.any():
        return []
    found = _observations_change(evidence, _delimited(against - (low + high) / 2, side))
    # For a season, a model may miss an ordinary flood.
    ordinary = usual.lowest <= found[0].values["value"] <= usual.highest
    return [] if ordinary and found[1].sum() < 4 * evidence.month else [found]


def _sisters_change(evidence: Evidence, code: str, stretch: np.ndarray, usual: float) -> Found:
    stretch = stretch & ~np.isnan(evidence.mean_sister)
    return evidence.found(code, stretch, value=evidence.mean_sister[stretch].mean(), usual=usual)


def _observations_change(evidence: Evidence, stretch: np.ndarray) -> Found:
    stretch = stretch & ~np.isnan(evidence.observed + evidence.mean_sister)
    value, usual = evidence.observed[stretch].mean(), evidence.mean_sister[stretch].mean()
    return evidence.found("observations_change_scale", stretch, value=value, usual=usual)


def _windows(evidence: Evidence) -> dict[str, int]:
    return {"step": 1, "month": evidence.month, "year": max(round(evidence.steps_per_year), 12)}


def _flow_size(signed: bool, lowest_month: float, high_month: float) -> float | None:
    """About the mean flow; None for a series that cannot be compared by ratios."""
    return high_month / 4 if not signed and lowest_month >= 0 and high_month > 0 else None


def _log(flow: np.ndarray | float, offset: float) -> np.ndarray:
    return np.log(np.maximum(flow, 0) + offset)


def _falls(sister: np.ndarray, size: float | None) -> np.ndarray:
    """By what factor each flow lies below the three before it. A recession is never abrupt."""
    if size is None:
        return np.full(len(sister), np.nan)
    flow = np.maximum(sister, 0) + 10 * _TRICKLE * size
    return np.minimum.reduce([shifted(flow, lag) for lag in (1, 2, 3)]) / flow


def _running_mean(values: np.ndarray, steps: int) -> np.ndarray:
    """The mean of the last so many steps, where four in five have a value."""
    if steps == 1:
        return values
    present = ~np.isnan(values)
    sums = np.zeros((2, steps + len(values)))
    np.cumsum([np.where(present, values, 0), present], axis=1, out=sums[:, steps:])
    total, count = sums[:, steps:] - sums[:, :-steps]
    return total / np.where(count >= 0.8 * steps, count, np.nan)


def _side(means: np.ndarray, low: float, high: float, steps: int) -> np.ndarray:
    """1 or −1 at the steps of each window whose mean lies above or below a range; else 0."""
    side = (means > high).astype(float) - (means < low)
    if steps == 1 or not side.any():
        return side
    sums = np.concatenate([[0], np.cumsum(side), np.full(steps - 1, side.sum())])
    return np.sign(sums[steps:] - sums[:-steps])


def _delimited(anomaly: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The stretch that best holds the change which some windows have shown."""
    sign = side[np.abs(side).argmax()]
    anomaly, shown = sign * anomaly, side == sign
    steps, stretch = np.arange(len(side)), shown
    for _ in range(3):  # The windows reach beyond the change, so its size is first underrated.
        # Each step counts for the stretch by how far it is past half of the change.
        gain = np.nan_to_num(anomaly - np.nanmean(anomaly[stretch]) / 2)
        sums = np.concatenate([[0], np.cumsum(gain)])
        stop = int((sums - np.minimum.accumulate(sums)).argmax())
        stretch = (steps >= sums[: stop + 1].argmin()) & (steps < stop)
        if not (stretch & shown).any():
            return shown
    # The same change may show again, apart from the longest stretch.
    return stretch | (shown & (np.nan_to_num(anomaly) > np.nanmean(anomaly[stretch])))


def _odd_stretch(
    values: np.ndarray, months: np.ndarray, year: int, logs: bool
) -> np.ndarray | None:
    """The run of months (month, step) that lies furthest apart from the others, if any does."""
    medians = np.sort(values[months], axis=1)[:, months.shape[1] // 2]
    medians, count = medians - medians.mean(), len(medians)
    sums = np.concatenate([[0], np.cumsum(medians)])
    inside = np.arange(count + 1) - np.arange(count + 1)[:, None]
    sizes = np.where((inside >= 2) & (inside <= count - 2), inside * (count - inside), np.inf)
    first, stop = np.unravel_index(((sums - sums[:, None]) ** 2 / sizes).argmax(), sizes.shape)
    within = (np.arange(count) >= first) & (np.arange(count) < stop)
    within = within if 2 * within.sum() <= count else ~within
    odd, rest = medians[within], medians[~within]
    if len(odd) < 2:
        return None
    change = odd.mean() - rest.mean()
    spread = np.sqrt((odd.var() * len(odd) + rest.var() * len(rest)) / count)
    apart = _APART_FOR_A_YEAR if len(odd) >= year else _APART_FOR_MONTHS
    factor = _FACTOR_FOR_A_YEAR if len(odd) >= year else _FACTOR_FOR_MONTHS
    # A steady bias is no change of scale unless it stands out from the noise of single steps too.
    least = np.log(factor) if logs else 2 * np.diff(values[~np.isnan(values)]).std()
    if abs(change) <= max(apart * spread, least):
        return None
    side = np.zeros(len(values))
    side[months[within]] = np.sign(change)
    return _delimited(values - np.median(values[months[~within]]), side)
