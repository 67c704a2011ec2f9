"""The networks for rivers without a gauge, and their width, earned on stations left out whole.

Without a gauge, most of the error is the river's own lasting bias. Networks learn the biases of
their training stations by heart, so only stations that they never saw show the true width. Each
member therefore misses a fifth of the stations, and its errors there stretch the quantiles.
"""

from collections.abc import Mapping, Sequence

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
from sistercube.error_models.regional.pool import Pool, Rows, station_key
from sistercube.kernels.pinball import pinball_loss

_GROUPS, _ROWS = 48, 4
_STEPS_PER_STATION, _FEWEST_STEPS, _MOST_STEPS = 5, 200, 1200
_RATE = 0.005
_ATTRIBUTE_NOISE = 0.6
#: So many of each station's rows calibrate the width.
_CALIBRATION_ROWS = 1000
#: A station whose misses lie this many interquartile ranges above the upper quartile is odd.
_FENCE = 1.5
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
    return {
        **inputs.layout(design),
        **networks.weight_layout(inputs.input_count(design)),
        "unit": Output(),
        "stretch": Output(knots),
        "fold_stretch": Output(folds | knots),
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
    share = np.maximum(errors, 0.25) ** -0.5
    steps = min(max(_STEPS_PER_STATION * count, _FEWEST_STEPS), _MOST_STEPS)
    row_fold = np.repeat(fold.astype("int8"), np.diff(pool.starts))
    batches = pool.draw_batches(row_fold, share, (steps, _GROUPS, _ROWS), _ATTRIBUTE_NOISE, rng)
    weights = networks.initial_weights(pool.inputs.shape[1], rng)
    networks.descend(weights, {}, batches, steps, _RATE)

    misses = []
    for member, own in zip(fold, pool.spans(), strict=True):
        quantiles = networks.evaluate(weights, pool.inputs[own][:_CALIBRATION_ROWS], member)
        misses.append(_relative_misses(pool.response[own][:_CALIBRATION_ROWS], quantiles))
    # A fold's own stretch leaves it out too, so that its stations' scores owe nothing to them.
    chosen = [np.flatnonzero(fold != member).tolist() for member in (*range(MEMBERS), None)]
    *of_folds, stretch = (
        _calibrate([misses[k] for k in some], [pool.stations[k] for k in some]) for some in chosen
    )
    calibrated = {"stretch": stretch, "fold_stretch": np.array(of_folds), "fold_end": fold_end}
    return {**pool.state, **weights, **calibrated}


def _relative_misses(response: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The stretch (row, knot) at which each quantile would just reach the response."""
    median = quantiles[:, [MEDIAN]]
    reach = np.maximum(np.abs(quantiles - median), 1e-9)
    return (_SIDE * (response[:, None] - median) / reach).astype("float32")


def _calibrate(misses: Sequence[np.ndarray], stations: Sequence[Rows]) -> np.ndarray:
    """The stretch (knot) that leaves the right share of the stations' steps beyond each quantile.

    Odd stations do not count. A river that gains or loses most of its water underground would set
    the outer quantiles alone, and widen every other river's band to no purpose.
    """
    from scipy.special import ndtri, stdtrit

    weights = [rows.weight[: len(own)] for rows, own in zip(stations, misses, strict=True)]
    beyond_quartile = (own[:, [MEDIAN - 1, MEDIAN + 1]].max(axis=1) for own in misses)
    size = np.log(
        [np.average(m, weights=w) + 1e-9 for m, w in zip(beyond_quartile, weights, strict=True)]
    )
    lower, upper = np.quantile(size, [0.25, 0.75])
    usual = np.flatnonzero(size <= upper + _FENCE * max(upper - lower, np.log(2))).tolist()
    missed = np.concatenate([misses[k] for k in usual])
    weight = np.concatenate([weights[k] / weights[k].sum() for k in usual])
    stretch = np.ones(len(KNOTS))
    for knot in np.flatnonzero(_SIDE):
        inside = max(KNOTS[knot], 1 - KNOTS[knot])
        found = np.quantile(missed[:, knot], inside, weights=weight, method="inverted_cdf")
        # The stations are themselves a sample, and the next one may lie beyond them all.
        stretch[knot] = max(found, 0) * stdtrit(len(usual) - 1, inside) / ndtri(inside)
    return stretch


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
        quantiles, stretch = networks.evaluate_mean(state, values), state["stretch"]
    else:
        quantiles, stretch = networks.evaluate(state, values, fold), state["fold_stretch"][fold]
    median = quantiles[:, [MEDIAN]]
    widened = np.sort(median + stretch * (quantiles - median), axis=1)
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
