"""An ensemble of quantile regression networks that many stations share.

Each member has two hidden layers of rectifiers. Its outputs are the median m and the logarithms of
a lower and an upper scale; the quantile at a knot is m ∓ scale · exp(shape[knot]). A station may
have *adapters* of its own: a bias for the first layer, and an addition to the output layer.

Every array has the member first, so that one matrix product serves the whole ensemble.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.learning.table import KNOTS, MEDIAN
from sistercube.kernels.pinball import pinball_slope

#: Each member misses one of so many folds, of stations or of years.
MEMBERS = 5
_FIRST, _SECOND, _OUTPUTS = 64, 32, 3
_SIZES = {"first_unit": _FIRST, "second_unit": _SECOND, "network_output": _OUTPUTS}
_DIMS = {
    "first": ("network_input", "first_unit"),
    "second": ("first_unit", "second_unit"),
    "second_bias": ("second_unit",),
    "output": ("second_unit", "network_output"),
    "output_bias": ("network_output",),
    "shape": ("knot",),
}
#: Each adapter's dimensions, and the weight to which it adds.
_ADAPTERS = {
    "own_first_bias": (("first_unit",), "first"),
    "own_output": (_DIMS["output"], "output"),
    "own_output_bias": (_DIMS["output_bias"], "output_bias"),
}
_DECAY = {"first": 0.05, "second": 0.05, "output": 0.05, "own_first_bias": 0.1, "own_output": 0.1}
#: A station's output layer has few rows to learn from, and takes shorter steps.
_PACE = {"own_output": 0.3}
_WARM_UP = 20
_LARGEST_LOG_SCALE = 6.0
_SIGN = np.sign(KNOTS - 0.5).astype("float32")
#: Which of the two scales each knot takes, as (scale, knot).
_SCALE_OF_KNOT = np.array([KNOTS <= 0.5, KNOTS > 0.5], "float32")

Weights = dict[str, np.ndarray]


@dataclass(frozen=True)
class Batch:
    """``inputs`` (member, group, row, input) and ``response`` (member, group, row).

    The rows of a group are from one ``station`` (member, group). The last input is ones.
    """

    inputs: np.ndarray
    response: np.ndarray
    station: np.ndarray


def weight_layout(width: int) -> Mapping[str, Output]:
    """The shared weights, for so many inputs."""
    sizes = {**_SIZES, "network_input": width, "knot": len(KNOTS)}
    return {
        name: Output({"network_fold": MEMBERS, **{dim: sizes[dim] for dim in dims}}, "float32")
        for name, dims in _DIMS.items()
    }


ADAPTER_LAYOUT: Mapping[str, Output] = {
    name: Output({"network_fold": MEMBERS, **{dim: _SIZES[dim] for dim in dims}}, "float32")
    for name, (dims, _) in _ADAPTERS.items()
}


def initial_weights(width: int, rng: np.random.Generator) -> Weights:
    """Small random weights, and the shape of a logistic distribution."""
    spread = {"first": width**-0.5, "second": _FIRST**-0.5, "output": 0.03}
    weights = {
        name: rng.normal(0, spread.get(name, 0), tuple(output.sizes.values())).astype("float32")
        for name, output in weight_layout(width).items()
    }
    weights["shape"][:] = np.log(0.6 * np.abs(np.log(KNOTS / (1 - KNOTS))) + 0.01)
    return weights


def initial_adapters(stations: int) -> Weights:
    """Adapters (member, station, ...) that change nothing."""
    return {
        name: np.zeros((MEMBERS, stations, *(_SIZES[dim] for dim in dims)), "float32")
        for name, (dims, _) in _ADAPTERS.items()
    }


def add_adapters(weights: Mapping[str, np.ndarray], adapters: Mapping[str, np.ndarray]) -> Weights:
    """The weights that do what the shared ones do with one station's adapters (member, ...)."""
    added = {name: np.array(weights[name]) for name in _DIMS}
    for name, (_, target) in _ADAPTERS.items():
        added[target][(slice(None), -1) if target == "first" else ...] += adapters[name]
    return added


def evaluate(weights: Mapping[str, np.ndarray], inputs: np.ndarray, member: int) -> np.ndarray:
    """One member's quantiles (row, knot), in ascending order."""
    one = {name: weights[name][member : member + 1].astype(float) for name in _DIMS}
    return np.sort(_forward(one, {}, inputs[None, None].astype(float)).quantiles[0], axis=1)


def evaluate_mean(weights: Mapping[str, np.ndarray], inputs: np.ndarray) -> np.ndarray:
    """The mean of the members' quantiles (row, knot)."""
    return np.mean([evaluate(weights, inputs, member) for member in range(MEMBERS)], axis=0)


def evaluate_held_out(
    weights: Mapping[str, np.ndarray], inputs: np.ndarray, fold: np.ndarray
) -> np.ndarray:
    """Each row's quantiles from the member that missed its fold."""
    quantiles = np.empty((len(inputs), len(KNOTS)))
    for member in np.unique(fold):
        quantiles[fold == member] = evaluate(weights, inputs[fold == member], member)
    return quantiles


def descend(
    weights: Weights,
    adapters: Weights,
    batches: Iterable[Batch],
    steps: int,
    rate: float,
    *,
    adapters_only: bool = False,
) -> None:
    """Lower the pinball loss in place, by Adam with weight decay. The rate ends at zero."""
    trained = adapters if adapters_only else weights | adapters
    means = {name: np.zeros_like(value) for name, value in trained.items()}
    squares = {name: np.zeros_like(value) for name, value in trained.items()}
    for step, batch in enumerate(batches):
        stations = np.arange(MEMBERS)[:, None], batch.station
        own = {name: value[stations] for name, value in adapters.items()}
        pace = rate * min((step + 1) / _WARM_UP, 1, 2 * (1 - step / steps))
        for name, slope in gradient(weights, own, batch, adapters_only=adapters_only).items():
            at = stations if name in adapters else ...
            mean = means[name][at] = 0.9 * means[name][at] + 0.1 * slope
            square = squares[name][at] = 0.99 * squares[name][at] + 0.01 * slope**2
            change = _PACE.get(name, 1) * mean / (np.sqrt(square) + 1e-6)
            trained[name][at] = (1 - pace * _DECAY.get(name, 0)) * trained[name][at] - pace * change


def gradient(
    weights: Weights, own: Weights, batch: Batch, *, adapters_only: bool = False
) -> Weights:
    """The summed pinball loss's slopes, by the weights and by each group's ``own`` adapters."""

    def grouped(values: np.ndarray) -> np.ndarray:
        return values.reshape(*batch.response.shape, -1)

    layers = _forward(weights, own, batch.inputs)
    excess = batch.response.reshape(MEMBERS, -1, 1) - layers.quantiles
    by_quantile = -pinball_slope(excess, KNOTS.astype(excess.dtype))
    by_shape = by_quantile * (layers.quantiles - layers.quantiles[..., MEDIAN, None])
    by_median = by_quantile @ np.ones((len(KNOTS), 1), excess.dtype)
    by_output = np.concatenate([by_median, by_shape @ _SCALE_OF_KNOT.T], axis=-1)
    by_second = by_output @ weights["output"].mT
    if own:
        by_second += (grouped(by_output) @ own["own_output"].mT).reshape(by_second.shape)
    by_second *= layers.second > 0
    by_first = by_second @ weights["second"].mT
    by_first *= layers.first > 0

    slopes = {}
    if own:
        slopes["own_first_bias"] = _sum_rows(grouped(by_first))
        slopes["own_output"] = grouped(layers.second).mT @ grouped(by_output)
        slopes["own_output_bias"] = _sum_rows(grouped(by_output))
    if not adapters_only:
        slopes["first"] = batch.inputs.reshape(MEMBERS, -1, batch.inputs.shape[-1]).mT @ by_first
        slopes["second"], slopes["second_bias"] = layers.first.mT @ by_second, _sum_rows(by_second)
        slopes["output"], slopes["output_bias"] = layers.second.mT @ by_output, _sum_rows(by_output)
        slopes["shape"] = _sum_rows(by_shape)
    return slopes


def _sum_rows(values: np.ndarray) -> np.ndarray:
    """As a matrix product, which is several times faster than `sum` over an inner axis."""
    return np.ones(values.shape[-2], values.dtype) @ values


@dataclass(frozen=True)
class _Layers:
    """The activations and the quantiles, each (member, row, ...) with the groups run together."""

    first: np.ndarray
    second: np.ndarray
    quantiles: np.ndarray


def _forward(weights: Weights, own: Weights, inputs: np.ndarray) -> _Layers:
    members, groups, rows, width = inputs.shape
    first = inputs.reshape(members, -1, width) @ weights["first"]
    if own:
        first.reshape(members, groups, rows, -1)[...] += own["own_first_bias"][:, :, None]
    np.maximum(first, 0, out=first)
    second = first @ weights["second"]
    second += weights["second_bias"][:, None]
    np.maximum(second, 0, out=second)
    output = second @ weights["output"] + weights["output_bias"][:, None]
    if own:
        added = second.reshape(members, groups, rows, -1) @ own["own_output"]
        output += (added + own["own_output_bias"][:, :, None]).reshape(output.shape)
    shapes = _SCALE_OF_KNOT * (_SIGN * np.exp(weights["shape"]))[:, None]
    scales = np.exp(np.minimum(output[..., 1:], _LARGEST_LOG_SCALE))
    return _Layers(first, second, output[..., :1] + scales @ shapes)
