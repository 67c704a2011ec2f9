"""The networks for rivers without a gauge, and their width, earned on stations left out whole.

Without a gauge, most of the error is the river's own lasting bias. Networks learn the biases of
their training stations by heart, so only stations that they never saw show the true width. Each
member therefore misses a fifth of the stations, and its errors there widen the quantiles.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from sistercube.cube.names import LEVEL
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Output
from sistercube.error_models.learning.calibration import interpolate
from sistercube.error_models.learning.table import KNOTS, MEDIAN
from sistercube.error_models.pooled import Score, Station
from sistercube.error_models.protocol import Design, Sample, State
from sistercube.error_models.regional import inputs, networks
from sistercube.error_models.regional.networks import MEMBERS
from sistercube.error_models.regional.pool import Pool, station_key
from sistercube.kernels.pinball import pinball_loss

_GROUPS, _ROWS = 48, 4
_STEPS_PER_STATION, _FEWEST_STEPS, _MOST_STEPS = 12, 200, 2000
_RATE = 0.005
_ATTRIBUTE_NOISE = 0.6
#: So many of each station's rows calibrate the width.
_CALIBRATION_ROWS = 500
# A station is odd if the logarithm of its mean miss lies beyond Tukey's fence, drawn with at least
# this interquartile range.
_LEAST_RANGE = 0.55
#: Further out, one or two stations would decide. Those knots follow this one's margin.
_OUTERMOST = 0.05
_SIDE = np.sign(KNOTS - 0.5)

#: The scores of a gauged station's bands, made as if it had no gauge.
LEFT_OUT_SCORES = {
    f"left_out_{name}": Score(f"{text} in the train period, with the station left out", in_flow)
    for name, text, in_flow in (
        ("coverage", "share of observations inside the band", False),
        ("below", "share of observations below the band", False),
        ("above", "share of observations above the band", False),
        ("width", "mean width of the band", True),
        ("interval_score", "mean interval score", True),
    )
}


def layout(design: Design) -> Mapping[str, Output]:
    """The state of `train`."""
    knots, folds = {"knot": len(KNOTS)}, {"network_fold": MEMBERS}
    terms = {"widening_term": 2}
    return {
        **inputs.layout(design),
        **networks.weight_layout(inputs.input_count(design)),
        "unit": Output(),
        "widening": Output(terms | knots),
        "fold_widening": Output(folds | terms | knots),
        "fold_end": Output(folds),
    }


def train(pool: Pool, rng: np.random.Generator) -> State:
    """Train the networks, and calibrate them on the stations that each missed."""
    count = len(pool.stations)
    keys = np.array([rows.key for rows in pool.stations])
    fold_end = keys[np.arange(1, MEMBERS + 1) * count // MEMBERS - 1]
    fold = np.searchsorted(fold_end, keys)
    # Scores count relative to each river's own, so a river with large errors must not dominate.
    errors = np.array([np.abs(pool.response[own]).mean() for own in pool.spans()])
    share = 1 / np.maximum(errors, 0.25)
    steps = min(max(_STEPS_PER_STATION * count, _FEWEST_STEPS), _MOST_STEPS)
    row_fold = np.repeat(fold.astype("int8"), np.diff(pool.starts))
    batches = pool.draw_batches(row_fold, share, (steps, _GROUPS, _ROWS), _ATTRIBUTE_NOISE, rng)
    weights = networks.initial_weights(pool.inputs.shape[1], rng)
    networks.descend(weights, {}, batches, steps, _RATE)

    left_out = []
    for member, rows, own in zip(fold, pool.stations, pool.spans(), strict=True):
        first = slice(own.start, min(own.stop, own.start + _CALIBRATION_ROWS))
        quantiles = networks.evaluate(weights, pool.inputs[first], member)
        left_out.append(_LeftOut.of(pool.response[first], quantiles, rows.weight[: len(quantiles)]))
    # A fold's own widening leaves it out too, so that its stations are scored as new ones are.
    of_folds = [_calibrate(list(compress(left_out, fold != member))) for member in range(MEMBERS)]
    calibrated = {"widening": _calibrate(left_out), "fold_widening": np.array(of_folds)}
    return {**pool.state, **weights, **calibrated, "fold_end": fold_end}


@dataclass(frozen=True)
class _LeftOut:
    """How a station's rows fare under the network that missed it.

    ``excess`` (row, knot) is how far the response lies beyond each quantile, and ``mean_miss`` its
    mean distance from the median, in units of the quartile's.
    """

    excess: np.ndarray
    weight: np.ndarray
    mean_miss: float

    @classmethod
    def of(cls, response: np.ndarray, quantiles: np.ndarray, weight: np.ndarray) -> "_LeftOut":
        """From rows with their quantiles (row, knot) and their weights."""
        median = quantiles[:, MEDIAN]
        quartile = np.where(response < median, quantiles[:, MEDIAN - 1], quantiles[:, MEDIAN + 1])
        miss = np.abs(response - median) / np.maximum(np.abs(quartile - median), 1e-9)
        excess = (_SIDE * (response[:, None] - quantiles)).astype("float32")
        return cls(excess, weight / weight.sum(), float(np.average(miss, weights=weight)))


def _calibrate(stations: Sequence[_LeftOut]) -> np.ndarray:
    """A margin and a factor (2, knot) that leave the right share of steps beyond each quantile.

    What the networks lack is a station's lasting bias, which adds to their spread whatever that is.
    Odd stations do not count: a river that gains or loses most of its water underground would
    widen every other river's band to no purpose.
    """
    from scipy.special import ndtri, stdtrit

    size = np.log([station.mean_miss + 1e-9 for station in stations])
    lower, upper = np.quantile(size, [0.25, 0.75])
    usual = list(compress(stations, size <= upper + 1.5 * max(upper - lower, _LEAST_RANGE)))
    excess = np.concatenate([station.excess for station in usual])
    weight = np.concatenate([station.weight for station in usual])
    margin, factor = np.zeros(len(KNOTS)), np.ones(len(KNOTS))
    for knot in np.flatnonzero(_SIDE):
        measured = np.abs(KNOTS - np.clip(KNOTS[knot], _OUTERMOST, 1 - _OUTERMOST)).argmin()
        inside, own = (max(KNOTS[at], 1 - KNOTS[at]) for at in (measured, knot))
        found = np.quantile(excess[:, measured], inside, weights=weight, method="inverted_cdf")
        margin[knot] = found * ndtri(own) / ndtri(inside)
        # The stations are themselves a sample, and the next one may lie beyond them all.
        factor[knot] = stdtrit(len(usual) - 1, own) / ndtri(own)
    return np.array([margin, factor])


def predict(
    state: State,
    predictors: np.ndarray,
    attributes: np.ndarray,
    design: Design,
    fold: int | None = None,
) -> np.ndarray:
    """The error quantiles (row, quantile), from all networks or from the one that missed a fold."""
    scaled = inputs.scale_rows(predictors, design, attributes)
    values = inputs.network_inputs(state, scaled.values, attributes)
    if fold is None:
        quantiles, (margin, factor) = networks.evaluate_mean(state, values), state["widening"]
    else:
        quantiles = networks.evaluate(state, values, fold)
        margin, factor = state["fold_widening"][fold]
    median = quantiles[:, [MEDIAN]]
    distance = np.abs(quantiles - median)
    widened = np.sort(median + _SIDE * factor * np.maximum(distance + margin, distance / 2), axis=1)
    return interpolate(widened, design.probabilities) * (state["unit"] * scaled.size[:, None])


def left_out_layout(design: Design) -> Mapping[str, Output]:
    """The state of `score_left_out`."""
    levels, _, _ = intervals(design.probabilities)
    return dict.fromkeys(LEFT_OUT_SCORES, Output({LEVEL: len(levels)}))


def score_left_out(state: State, sample: Sample, station: Station) -> State:
    """Score a gauged station's train period, with the network and width that did not see it."""
    predictors, error, _ = sample.rows()
    fold = min(int(np.searchsorted(state["fold_end"], station_key(station))), MEMBERS - 1)
    quantiles = predict(state, predictors, station.attributes, sample.design, fold)
    roots = predictors[:, :1] - np.column_stack([error, quantiles[:, ::-1]])
    flows = roots * np.abs(roots)
    observed, bands = flows[:, :1], np.maximum(flows[:, 1:], min(flows[:, 0].min(), 0))
    levels, lower, upper = intervals(sample.design.probabilities)
    loss = pinball_loss(observed - bands, sample.design.probabilities).mean(axis=0)
    below = (observed < bands[:, lower]).mean(axis=0)
    above = (observed > bands[:, upper]).mean(axis=0)
    width = (bands[:, upper] - bands[:, lower]).mean(axis=0)
    scores = 1 - below - above, below, above, width, (loss[lower] + loss[upper]) * 2 / (1 - levels)
    return dict(zip(LEFT_OUT_SCORES, scores, strict=True))
