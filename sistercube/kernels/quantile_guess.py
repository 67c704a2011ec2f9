"""Close guesses for each sister's coefficients, from the sisters that were fitted before it.

Sisters are visited so that each resembles the one before. What still differs between the two is
nearly linear in their responses at a few time steps, the probes; recursive least squares learns
how. None of this bears on the answer, only on how soon it is found.
"""

from typing import NamedTuple

import numpy as np

from sistercube.kernels.quantile_frame import add_multiple, dot
from sistercube.kernels.quantile_state import entry, inner, prefer_wide_vectors

#: The tour runs within groups of sisters, as its cost is quadratic.
PROBES, GROUP = 16, 1024
#: The prior variance of the effect of a standardised probe, over the variance of a guess's error.
PRIOR = 10.0


class Trend(NamedTuple):
    """How the coefficients change with the probes."""

    probes: np.ndarray  # (model, probe), standardised
    effect: np.ndarray  # (quantile, column, probe)
    covariance: np.ndarray  # (probe, probe), of the effects
    step: np.ndarray  # the probes' change since the model before
    gain: np.ndarray  # how the effects answer to an error of this model's guess


def probe(response: np.ndarray) -> np.ndarray:
    """The response (sister, time) at a few steps, standardised over sisters; 0 where it fails."""
    sisters, steps = response.shape
    if sisters < 3 or steps == 0:
        return np.zeros((sisters, 0))
    with np.errstate(all="ignore"):
        probes = np.nan_to_num(response[:, :: -(-steps // PROBES)])
        probes -= probes.mean(axis=0)
        return np.nan_to_num(probes / probes.std(axis=0), posinf=0.0, neginf=0.0)


def new_trend(probes: np.ndarray, quantiles: int, columns: int) -> Trend:
    count = probes.shape[1]
    return Trend(
        probes=np.ascontiguousarray(probes),
        effect=np.zeros((quantiles, columns, count)),
        covariance=PRIOR * np.eye(count),
        step=np.zeros(count),
        gain=np.zeros(count),
    )


def similar_order(probes: np.ndarray) -> np.ndarray:
    """A nearest-neighbour tour through the sisters."""
    order = np.arange(len(probes), dtype=np.int64)
    for start in range(0, order.size if probes.size else 0, GROUP):
        features = np.ascontiguousarray(probes[start : start + GROUP].T, np.float32)
        _tour(features, order[start : start + GROUP], np.empty(features.shape[1], np.float32))
    return order


@entry
def _tour(features: np.ndarray, order: np.ndarray, distance: np.ndarray) -> None:
    """Reorder in place, from the back: the sisters not yet visited stay together at the front."""
    prefer_wide_vectors()
    for last in range(order.size - 1, 0, -1):
        for i in range(last):
            distance[i] = 0
        for k in range(len(features)):
            here = features[k, last]
            for i in range(last):
                step = features[k, i] - here
                distance[i] += step * step
        nearest, least = 0, distance[0]
        for i in range(last):
            if distance[i] < least:
                nearest, least = i, distance[i]
        order[nearest], order[last - 1] = order[last - 1], order[nearest]
        for k in range(len(features)):
            feature = features[k]
            feature[nearest], feature[last - 1] = feature[last - 1], feature[nearest]


@inner
def guess_from_previous(trend: Trend, fitted: np.ndarray, previous: int, model: int) -> None:
    """Write the guess for ``model`` into ``fitted`` (model, quantile, column)."""
    probes, effect, covariance, step, gain = trend
    for j in range(step.size):
        step[j] = probes[model, j] - probes[previous, j]
    for j in range(step.size):
        gain[j] = dot(covariance[j], step)
    scale = 1.0 / (1.0 + dot(gain, step))
    for j in range(step.size):
        add_multiple(covariance[j], -scale * gain[j], gain)
    for j in range(step.size):
        gain[j] *= scale
    for q in range(fitted.shape[1]):
        for k in range(fitted.shape[2]):
            fitted[model, q, k] = fitted[previous, q, k] + dot(effect[q, k], step)


@inner
def learn_trend(trend: Trend, fitted: np.ndarray, previous: int, model: int) -> None:
    """Learn from the error of the guess, once ``fitted`` holds the answer for ``model``."""
    for q in range(fitted.shape[1]):
        for k in range(fitted.shape[2]):
            effect, change = trend.effect[q, k], fitted[model, q, k] - fitted[previous, q, k]
            if change == 0.0 and dot(trend.step, trend.step) > 0.0:
                # A line through zero flows is the same for all sisters: guess it to the last bit.
                for j in range(effect.size):
                    effect[j] = 0.0
            else:
                add_multiple(effect, change - dot(effect, trend.step), trend.gain)
