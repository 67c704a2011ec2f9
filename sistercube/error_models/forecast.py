"""An error model for ensemble forecasts, of the EMOS family (Gneiting et al. 2005).

A regression across lead times corrects the members' mean and gives a scale. An archive holds few
floods, so that band is averaged with two that need no learning: the members' own quantiles, and
climatology's as far as the forecast resembles it. The shape of the regression's band is then set
so that the average holds on years that were held out.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sistercube.cube.folds import year_folds
from sistercube.cube.names import LEAD_TIME
from sistercube.cube.problems import Output
from sistercube.error_models.learning import river_predictors as named
from sistercube.error_models.learning.calibration import interpolate
from sistercube.error_models.learning.lead_regression import (
    DEGREES_OF_FREEDOM,
    MOST_NODES,
    LeadRegression,
    Terms,
    choose_nodes,
    node_shares,
)
from sistercube.error_models.learning.table import KNOTS, MEDIAN, years_or_blocks
from sistercube.error_models.protocol import Context, Design, ErrorModel, Sample, State
from sistercube.error_models.updating import is_error_predictor

_FOLDS = 6
_MOST_ROWS = 40_000
#: The members' share in the band, and the most that climatology has.
_ENSEMBLE_SHARE, _CLIMATOLOGY_SHARE = 0.35, 0.4
#: The deviation of Student's t over its scale.
_DEVIATION = (DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM - 2)) ** 0.5
#: How far the band's shape follows the held-out errors, and not Student's t.
_EMPIRICAL = 0.5
_EXCESS = "excess:climatology"
_Columns = Mapping[str, np.ndarray]


class Forecast(ErrorModel):
    """The recommended error model for ensemble forecasts. Further predictors enter its centre."""

    name = "forecast"
    variants = ("mean",)
    costly = True
    transform = "box-cox"
    learns_across = (LEAD_TIME,)

    def predictors(self, context: Context) -> Sequence[str]:
        return [*named.OF_FORECASTS, *context.covariates]

    def error_predictors(self, context: Context) -> Sequence[str]:
        return ["error", "observed", *named.windows("observed:anomaly", (7, 30), context)]

    def layout(self, design: Design) -> Mapping[str, Output]:
        columns = dict.fromkeys(design.predictors, np.zeros(1))
        sizes, terms = {"node": MOST_NODES}, {"term": len(_centre_terms(columns))}
        return {
            **dict.fromkeys(("unit", "lowest"), Output()),
            **dict.fromkeys(("term_mean", "term_scale"), Output(terms)),
            "log_lead": Output(sizes),
            "coefficient": Output(sizes | terms),
            "log_variance": Output(sizes | {"variance_term": len(_scale_terms(columns, 0.0))}),
            "shape": Output(sizes | {"knot": len(KNOTS)}),
        }

    def train(self, sample: Sample) -> State:
        predictors, error, year = sample.rows()
        columns = dict(zip(sample.design.predictors, predictors.T, strict=True))
        observed = columns["sister"] - error
        state = _standardisation(columns, observed)
        kept, weight = _weigh_rows(columns, state, np.random.default_rng(sample.seed))
        columns = {name: values[kept] for name, values in columns.items()}
        terms, observed = _terms(columns, state), observed[kept]
        response = (observed - columns[named.ENSEMBLE_MEAN]) / state["unit"]

        fold = year_folds(years_or_blocks(year[kept]), _FOLDS)
        held_out = np.empty((2, len(fold)))
        for held in (fold == number for number in np.unique(fold)):
            others = LeadRegression.fit(terms.select(~held), response[~held], weight[~held])
            held_out[:, held] = others.predict(terms.select(held))
        base, slope = _average_bands(columns, state["unit"], *held_out)
        needed = (observed[:, None] - base) / slope
        shape = _calibrate_shape(needed, terms.shares, state["log_lead"])

        regression = LeadRegression.fit(terms, response, weight)
        by_node = {
            "log_lead": state["log_lead"],
            "coefficient": regression.centre,
            "log_variance": regression.log_variance,
            "shape": shape,
        }
        return state | {name: _pad_nodes(values) for name, values in by_node.items()}

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        columns = dict(zip(design.predictors, predictors.T, strict=True))
        terms, used = _terms(columns, state), ~np.isnan(state["log_lead"])
        regression = LeadRegression(state["coefficient"][used], state["log_variance"][used])
        base, slope = _average_bands(columns, state["unit"], *regression.predict(terms))
        bands = np.sort(base + slope * (terms.shares @ state["shape"][used]), axis=1)
        return interpolate(columns["sister"][:, None] - bands[:, ::-1], design.probabilities)


def _centre_terms(columns: _Columns) -> dict[str, np.ndarray]:
    """What corrects the members' mean: that mean, how far others lie from it, and the rest."""
    mean = columns[named.ENSEMBLE_MEAN]
    terms = {"intercept": np.ones(len(mean)), named.ENSEMBLE_MEAN: mean}
    # A model's bias in floods is not that of its low flows.
    terms[_EXCESS] = np.maximum(mean - columns[named.CLIMATOLOGY_MEAN], 0)
    for name, values in columns.items():
        if name in (named.CLIMATOLOGY_MEAN, "observed"):
            terms[name] = values - mean
        elif name not in ("sister", *named.OF_FORECASTS):
            terms[name] = values
    return terms


def _scale_terms(columns: _Columns, lowest: float) -> list[np.ndarray]:
    """What the errors' scale grows with. The first is the place of the constant."""
    mean = columns[named.ENSEMBLE_MEAN]
    return [
        np.zeros(len(mean)),
        np.maximum(mean - lowest, 0),
        columns[named.ENSEMBLE_SPREAD],
        columns[named.CLIMATOLOGY_SPREAD],
        columns[named.CLIMATOLOGY_MEAN] - mean,
        *([columns["error"]] if "error" in columns else []),
    ]


def _standardisation(columns: _Columns, observed: np.ndarray) -> dict[str, Any]:
    """The part of the state that makes the terms free of units and datum, and the nodes."""
    mean = columns[named.ENSEMBLE_MEAN]
    unit = max(observed.std(), 1e-9 * np.abs(mean).max()) or 1.0
    centres, scales = [], []
    for name, values in _centre_terms(columns).items():
        is_difference = name in (named.CLIMATOLOGY_MEAN, _EXCESS) or is_error_predictor(name)
        is_flow = is_difference or name == named.ENSEMBLE_MEAN
        centres.append(0.0 if is_difference or name == "intercept" else values.mean())
        scales.append(unit if is_flow else values.std() if np.ptp(values) else 1.0)
    return {
        "unit": unit,
        "lowest": mean.min(),
        "term_mean": np.array(centres),
        "term_scale": np.array(scales),
        "log_lead": choose_nodes(_log_lead(columns)),
    }


def _log_lead(columns: _Columns) -> np.ndarray:
    """Lead time zero counts as half a step."""
    return np.log(np.maximum(columns[named.LEAD], 0.5))


def _terms(columns: _Columns, state: State) -> Terms:
    nodes = state["log_lead"][~np.isnan(state["log_lead"])]
    centre = np.column_stack(list(_centre_terms(columns).values()))
    variance = (np.column_stack(_scale_terms(columns, state["lowest"])) / state["unit"]) ** 2
    variance[:, 0] = 1
    centre = (centre - state["term_mean"]) / state["term_scale"]
    return Terms(node_shares(_log_lead(columns), nodes), centre, variance)


def _weigh_rows(
    columns: _Columns, state: State, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to learn from, and their weights.

    The lead times of one issue say much the same, so n of them around a node count as √n. High
    flows count more, as they do in the interval score. A large archive is thinned at random.
    """
    leads, which, rows = np.unique(_log_lead(columns), return_inverse=True, return_counts=True)
    shares = node_shares(leads, state["log_lead"])
    weight = (shares @ (rows @ shares) / rows.max())[which] ** -0.5
    level = (columns[named.ENSEMBLE_MEAN] - state["lowest"]) / state["unit"] + 1
    chance = np.minimum(weight**2 * _MOST_ROWS / (weight**2).sum(), 1)
    chance = chance if len(weight) > _MOST_ROWS else np.ones(len(weight))
    kept = rng.random(len(weight)) < chance
    return kept, (weight * level / level.mean() / chance)[kept]


def _average_bands(
    columns: _Columns, unit: float, correction: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The average of the three bands (row, knot), as base + slope · the regression's shape."""
    mean, correction, scale = columns[named.ENSEMBLE_MEAN], unit * correction, unit * scale
    centre, deviation = mean + correction, _DEVIATION * scale

    # Members that are biased or spread by more than the regression's scale are brought to it.
    members = np.column_stack([columns[name] - mean for name in named.ENSEMBLE_QUANTILES])
    members *= (deviation / np.maximum(columns[named.ENSEMBLE_SPREAD], deviation))[:, None]
    members += (centre - np.clip(correction, -scale, scale))[:, None]

    # Bhattacharyya's overlap of two normal distributions, to a power that leaves only close ones.
    usual = np.column_stack([columns[name] for name in named.CLIMATOLOGY_QUANTILES])
    spread, distance = columns[named.CLIMATOLOGY_SPREAD], centre - columns[named.CLIMATOLOGY_MEAN]
    variance = deviation**2 + spread**2
    overlap = np.sqrt(2 * deviation * spread / variance) * np.exp(-(distance**2) / (4 * variance))
    share = (_CLIMATOLOGY_SHARE * overlap**16)[:, None]

    own = 1 - _ENSEMBLE_SHARE - share
    return _ENSEMBLE_SHARE * members + share * usual + own * centre[:, None], own * scale[:, None]


def _calibrate_shape(needed: np.ndarray, shares: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The shape (node, knot), from the value (row, knot) at which each row would be reached.

    Each node takes quantiles over the rows of the lead times around it. Their tails rest on few
    floods, and are drawn toward a Student's t with the same 90 % band.
    """
    from scipy.special import stdtrit

    nearness = np.exp(-0.5 * (shares @ nodes - nodes[:, None]) ** 2)
    weight = nearness / (shares @ shares.sum(axis=0))
    shape = np.empty((len(nodes), len(KNOTS)))
    for knot, values in enumerate(needed.T):
        order = np.argsort(values)
        for node, own in enumerate(weight[:, order]):
            passed = (np.cumsum(own) - own / 2) / own.sum()
            shape[node, knot] = np.interp(KNOTS[knot], passed, values[order])
    student, median = stdtrit(DEGREES_OF_FREEDOM, KNOTS), shape[:, [MEDIAN]]
    low, high = np.searchsorted(KNOTS, [0.049, 0.949])
    matched = student * (shape[:, [high]] - shape[:, [low]]) / (2 * student[high])
    return median + _EMPIRICAL * (shape - median) + (1 - _EMPIRICAL) * matched


def _pad_nodes(values: np.ndarray) -> np.ndarray:
    padding = np.full((MOST_NODES - len(values), *values.shape[1:]), np.nan)
    return np.concatenate([values, padding])
