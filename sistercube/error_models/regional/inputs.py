"""From predictors and attributes to the networks' inputs, which mean the same on every river.

Flows are divided by the river's typical simulated flow. Attributes become normal scores among the
gauged stations, so that neither their units nor their skew matter.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.protocol import Design, State
from sistercube.error_models.regional.attributes import FLOW_REGIME, REGIME, TYPICAL_FLOW

#: An attribute's distribution over the gauged stations is kept as so many quantiles.
_RANKS = 41
#: Two columns are added for low flows: the flow's logarithm, and its relative change.
_DERIVED = 2
_LOW_FLOW = 0.05
_CONSTANT = 1e-6
# A place is unlike the training if an attribute lies beyond the gauges' range by this share of it.
# Few gauges span less of the true range, so a share that falls with their number is added.
_MARGIN, _MARGIN_OF_FEW = 0.1, 3.0
# The regime varies with the years on which it is measured, by less than this factor.
_REGIME_FACTOR = 1.5
_SKEWED = 20.0


@dataclass(frozen=True)
class ScaledRows:
    """``values`` (row, column) that do not depend on the river's size, and the errors' ``size``."""

    values: np.ndarray
    size: np.ndarray


def scale_rows(predictors: np.ndarray, design: Design, attributes: np.ndarray) -> ScaledRows:
    """Scale the predictors (row, predictor) of a place with these attributes."""
    scale = np.sqrt(attributes[design.attributes.index(TYPICAL_FLOW)]) or 1.0
    of_flow = [name.split(":")[0] == "sister" for name in design.predictors]
    values = predictors / np.where(of_flow, scale, 1)
    flow = np.abs(values[:, 0])
    change = values[:, design.predictors.index("sister:change")] if _has_change(design) else 0
    derived = np.log(flow + _LOW_FLOW), change / (flow + _LOW_FLOW)
    return ScaledRows(np.column_stack([values, *derived]), scale * (flow + 1) / 2)


def _has_change(design: Design) -> bool:
    return "sister:change" in design.predictors


def input_count(design: Design) -> int:
    """The number of the networks' inputs: the columns, the attributes, and ones."""
    return len(design.predictors) + _DERIVED + len(design.attributes) + 1


def layout(design: Design) -> Mapping[str, Output]:
    """The state of `learn_standardisation`."""
    columns = {"scaled_column": len(design.predictors) + _DERIVED}
    count = len(design.attributes)
    return {
        **dict.fromkeys(("centre", "scale", "lowest", "highest"), Output(columns)),
        "attribute_quantile": Output({"attribute": count, "attribute_rank": _RANKS}),
        "attribute_precision": Output({"attribute": count, "other_attribute": count}),
        "farthest_gauge": Output(),
        "n_gauges": Output(dtype="int32"),
    }


def learn_standardisation(rows: Sequence[np.ndarray], attributes: np.ndarray) -> State:
    """From each station's scaled values (row, column), and the attributes (station, attribute)."""
    centre = np.mean([values.mean(axis=0, dtype=float) for values in rows], axis=0)
    deviation = np.sqrt(np.mean([((values - centre) ** 2).mean(axis=0) for values in rows], axis=0))
    varies = deviation > _CONSTANT * np.abs(centre)
    quantiles = np.full((attributes.shape[1], _RANKS), np.nan)
    for own, values in zip(quantiles, attributes.T, strict=True):
        if np.isfinite(values).any():
            own[:] = np.quantile(values[np.isfinite(values)], np.linspace(0, 1, _RANKS))
    state = {
        "centre": centre,
        "scale": varies / np.where(varies, deviation, 1),
        "lowest": np.min([values.min(axis=0) for values in rows], axis=0),
        "highest": np.max([values.max(axis=0) for values in rows], axis=0),
        "attribute_quantile": quantiles,
        "n_gauges": len(rows),
    }
    scores = normal_scores(quantiles, attributes)
    ridge = (0.1 + scores.shape[1] / len(scores)) * np.eye(scores.shape[1])
    precision = np.linalg.inv(scores.T @ scores / len(scores) + ridge)
    farthest = np.sum(scores @ precision * scores, axis=1).max()
    return {**state, "attribute_precision": precision, "farthest_gauge": farthest}


def normal_scores(quantiles: np.ndarray, attributes: np.ndarray) -> np.ndarray:
    """Attributes (..., attribute) as normal scores. One that is missing or constant gives zero."""
    from scipy.special import ndtri

    at_ranks = ndtri((np.arange(quantiles.shape[1]) + 0.5) / quantiles.shape[1])
    scores = np.zeros(attributes.shape)
    for column, own in enumerate(quantiles):
        # Single precision merges the values that differ only by rounding.
        distinct, which = np.unique(own.astype("float32"), return_inverse=True)
        if len(distinct) > 1:
            shared = np.bincount(which, at_ranks) / np.bincount(which)
            values = attributes[..., column].astype("float32")
            scores[..., column] = np.interp(values, distinct, shared)
    return np.where(np.isfinite(attributes), scores, 0)


def network_inputs(state: State, values: np.ndarray, attributes: np.ndarray) -> np.ndarray:
    """One place's inputs (row, input). Networks cannot extrapolate, so the values are clipped."""
    held = np.clip(values, state["lowest"], state["highest"])
    columns = np.arcsinh((held - state["centre"]) * state["scale"])
    constants = np.append(normal_scores(state["attribute_quantile"], attributes), 1)
    return np.column_stack([columns, np.broadcast_to(constants, (len(values), len(constants)))])


def is_unlike_training(state: State, attributes: np.ndarray, design: Design) -> bool:
    """Whether an attribute is unknown or well beyond the gauges', or their combination is new."""
    if np.isnan(attributes[design.attributes.index(TYPICAL_FLOW)]):
        return False  # A masked cell, which gets no band.
    margin = _MARGIN + _MARGIN_OF_FEW / state["n_gauges"]
    ends = state["attribute_quantile"][:, [0, -1]]
    for name, value, (low, high) in zip(design.attributes, attributes, ends, strict=True):
        if name in FLOW_REGIME:
            factor = max((high / low) ** margin if low > 0 else 0, _REGIME_FACTOR)
            low, high = low / factor, high * factor
        elif name.startswith(REGIME) or np.isnan(low):
            continue  # The climate counts by what it does to the flow.
        elif high > _SKEWED * low > 0:
            low, high = low * (low / high) ** margin, high * (high / low) ** margin
        else:
            low, high = low - margin * (high - low), high + margin * (high - low)
        if not low <= value <= high:
            return True
    scores = normal_scores(state["attribute_quantile"], attributes)
    distance = scores @ state["attribute_precision"] @ scores
    return bool(distance > (1 + 5 * margin) * state["farthest_gauge"])
