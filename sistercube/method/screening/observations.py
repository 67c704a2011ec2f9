"""Checks of single observations.

A real flood may be several times any before it, but the sisters rise with it or its recession
follows. A fault stands alone. The factors lie above nearly all that real records reach.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from sistercube.method.screening.evidence import Evidence, Found, Usual, shifted, value_range

#: An absurd value is so many times as far from the median as the sisters ever are, ...
_FAR = 5.0
#: ... and so many times as far as the next value.
_GAP = 3.0
#: A lone value is so many times as far as its neighbours, the sisters and the rare floods explain.
_LONE = 2.5
#: A spike's error is so many times the largest in training.
_LARGE_ERROR = 2.5
#: A spike that comes straight back is so many times a rare change of the error.
_NEEDLE = 4.0
#: A sensor has dropped out below this share of the lowest flow in training.
_DROPOUT = 0.1


def absurd_in_training(evidence: Evidence) -> list[Found]:
    """Observations that stand apart from all the others and from the sisters."""
    observed, sister = evidence.observed, evidence.mean_sister
    ordered = np.sort(observed[~np.isnan(observed)])
    median, rare = ordered[len(ordered) // 2], max(len(ordered) // 500, 2)
    low, high = ordered[len(ordered) // 20], ordered[-1 - len(ordered) // 20]
    sister_low, sister_high = value_range(sister)
    reach = max(max(high, sister_high) - median, median - min(low, sister_low))
    absurd = (observed - median >= _first_beyond_gap(ordered - median, reach)) | (
        median - observed >= _first_beyond_gap(median - ordered[::-1], reach)
    )
    flood = ordered[-1 - rare] - median
    if ordered[-1] - median > _LONE * flood > 0:
        neighbours = _GAP * (_largest_near(observed, (-1, 1)) - median)
        explained = np.fmax(neighbours, _largest_near(sister, range(-3, 4)) - median)
        absurd |= observed - median > _LONE * np.fmax(explained, flood)
    if not evidence.signed and min(ordered[rare], sister_low) >= 0:
        # Even −1, as a code for missing values, would cost the bands their floor.
        absurd |= observed < -(high or reach) / 4
    return _absurd(evidence, absurd, *value_range(observed[~absurd]))


def absurd_in_prediction(evidence: Evidence, usual: Usual) -> list[Found]:
    """Observations far outside the training's range. Without update they spoil only the scores."""
    width = np.fmax(usual.highest, _largest_near(evidence.mean_sister, range(4))) - usual.lowest
    beyond = np.maximum(evidence.observed - usual.highest, usual.lowest - evidence.observed)
    return _absurd(evidence, beyond > 2 * _FAR * width, usual.lowest, usual.highest)


def sensor_spikes(evidence: Evidence, usual: Usual) -> list[Found]:
    """Observations that updating should not follow: huge errors, needles and dropouts."""
    observed, sister = evidence.observed, evidence.mean_sister
    # In a flood that the sisters see, errors grow with it.
    flood = _GAP * (_largest_near(sister, range(3)) - usual.median)
    spike = np.abs(observed - sister) > _LARGE_ERROR * np.maximum(usual.largest_error, flood)

    before, after = shifted(observed, 1), shifted(observed, -1)
    height = np.maximum(observed - np.maximum(before, after), np.minimum(before, after) - observed)
    moving = _largest_near(np.abs(sister - shifted(sister, 1)), range(-2, 3))
    spike |= height > _NEEDLE * np.maximum(
        usual.error_change, 5 * np.fmax(np.abs(after - before), moving)
    )

    if not evidence.signed and usual.lowest >= 0:
        below = observed < _DROPOUT * usual.lowest
        last_sound = np.maximum.accumulate(
            np.where(observed >= 0, ~below, 0) * np.arange(len(below))
        )
        spike |= below & (observed[last_sound] > 2 * usual.lowest)  # A drought comes gradually.
    if not spike.any():
        return []
    first = spike.argmax()
    return [evidence.found("sensor_spike", spike, value=observed[first], usual=sister[first])]


def _absurd(evidence: Evidence, steps: np.ndarray, lowest: float, highest: float) -> list[Found]:
    if not steps.any():
        return []
    value = evidence.observed[steps.argmax()]
    return [
        evidence.found("absurd_observation", steps, value=value, lowest=lowest, highest=highest)
    ]


def _first_beyond_gap(distance: np.ndarray, reach: float) -> float:
    """The least of ascending distances that is far, and apart from those before it."""
    apart = (distance[1:] > _GAP * distance[:-1]) & (distance[1:] > _FAR * reach)
    return distance[1:][apart.argmax()] if reach > 0 and apart.any() else np.inf


def _largest_near(values: np.ndarray, lags: Iterable[int]) -> np.ndarray:
    return reduce(np.fmax, (shifted(values, lag) for lag in lags))
