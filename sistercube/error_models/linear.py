"""Least squares with the exact Student-t prediction interval.

e(p) = xᵀb + t(p; n − rank) · s · √(1 + xᵀ(XᵀX)⁻¹x)
"""

from collections.abc import Mapping

import numpy as np

from sistercube.cube.names import QUANTILE
from sistercube.cube.problems import Output
from sistercube.error_models.protocol import (
    Design,
    Sample,
    State,
    VectorisedModel,
    with_sister_axis,
)
from sistercube.kernels.sisters import lines

# A predictor, or a mix of them, counts as constant below this share of its size.
_CONSTANT = 1e-12
_COLLINEAR = 1e-13


class LinearRegression(VectorisedModel):
    """Normal errors of one variance about a line.

    The state holds the line's `coefficient`, intercept first; the `spread` t · s for each
    probability; and `leverage`, affine maps of the predictors whose squares sum to xᵀ(XᵀX)⁻¹x.
    """

    name = "linear"

    def layout(self, design: Design) -> Mapping[str, Output]:
        terms = 1 + len(design.predictors)
        return {
            "coefficient": Output({"term": terms}),
            "spread": Output({QUANTILE: len(design.probabilities)}),
            "leverage": Output({"direction": terms, "term": terms}),
        }

    def train(self, sample: Sample) -> State:
        width = sample.predictors.shape[1]
        pooled = sample.predictors.transpose(1, 0, 2).reshape(1, width, -1)
        state = _least_squares(pooled, sample.error.reshape(1, -1), sample.design.probabilities)
        return {name: value[0] for name, value in state.items()}

    def train_each(self, sample: Sample) -> State:
        return _least_squares(sample.predictors, sample.error, sample.design.probabilities)

    def predict_sisters(
        self, state: State, predictors: np.ndarray, design: Design, *, each: bool
    ) -> np.ndarray:
        line = with_sister_axis(state["coefficient"], each)[:, None]
        maps = lines(
            np.concatenate([line, with_sister_axis(state["leverage"], each)], axis=1), predictors
        )
        widening = np.sqrt(1 + np.einsum("kdt,kdt->kt", maps[:, 1:], maps[:, 1:]))
        spread = with_sister_axis(state["spread"], each)
        weights = np.stack([np.zeros_like(spread), np.ones_like(spread), spread], axis=2)
        return lines(weights, np.stack([maps[:, 0], widening], axis=1))


def _least_squares(predictors: np.ndarray, error: np.ndarray, probabilities: np.ndarray) -> State:
    """Fit each sister, on centred and scaled predictors so that units and offsets do no harm."""
    from scipy.special import stdtrit

    missing = np.isnan(error)
    count = (~missing).sum(axis=1)
    x, centre = _centre(predictors, missing[:, None], count[:, None])
    y, mean = _centre(error, missing, count)

    gram = np.einsum("kit,kjt->kij", x, x)
    size = np.sqrt(np.einsum("kii->ki", gram))
    size[size <= _CONSTANT * np.abs(centre) * np.sqrt(count)[:, None]] = np.inf
    values, vectors = np.linalg.eigh(gram / size[:, :, None] / size[:, None, :])
    kept = values > _COLLINEAR * values[:, -1:]
    root = np.sqrt(np.where(kept, values, np.inf))
    whiten = vectors.transpose(0, 2, 1) / root[:, :, None] / size[:, None, :]

    slope = np.einsum("kdi,kdj,kj->ki", whiten, whiten, np.einsum("kit,kt->ki", x, y))
    y -= np.einsum("ki,kit->kt", slope, x)
    freedom = count - 1 - kept.sum(axis=1)
    distinct, which = np.unique(freedom, return_inverse=True)
    deviation = np.sqrt(np.einsum("kt,kt->k", y, y) / np.maximum(freedom, 1))

    leverage = np.zeros((len(x), x.shape[1] + 1, x.shape[1] + 1))
    leverage[:, 0, 0] = 1 / np.sqrt(np.maximum(count, 1))
    leverage[:, 1:, 0] = -np.einsum("kdi,ki->kd", whiten, centre)
    leverage[:, 1:, 1:] = whiten
    return {
        "coefficient": np.column_stack([mean - (slope * centre).sum(axis=1), slope]),
        "spread": stdtrit(distinct[:, None], probabilities)[which] * deviation[:, None],
        "leverage": leverage,
    }


def _centre(
    values: np.ndarray, missing: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A copy less its mean over time, with zero at the missing steps; and that mean."""
    values = np.where(missing, 0.0, values)
    mean = values.sum(axis=-1) / np.maximum(count, 1)
    np.subtract(values, mean[..., None], out=values, where=~missing)
    return values, mean
